//! How both nodes of a pair can protect messages without etcd, and never use one index twice.
//!
//! The indices that a commit reserves are even. A standby reserves a range of odd ones in advance. The range lies a
//! little ahead of the active node's indices, so that clients accept it as newer. After a failover, the node sends in
//! that range until its first commit. The positions here are counted from each key's own reservation:
//!
//! ```text
//!             restart offset                          next restart offset
//! even:  ├─ spare ─►│                                   ├─ spare ─►│
//!  odd:                  ├─ spare ─►├── RANGE_BLOCKS ──►│
//!                      first      block
//! ```
//!
//! So the worst that can happen to a standby that has missed reservations is that clients take its messages for
//! replays. Two ranges never overlap: the later begins above the earlier, reservations only grow, and a standby that
//! learns of a later range gives up its own before it applies any newer reservation.
//!
//! A range has a spare only if the restart offset has one. Without a spare, both are laid out as in the first release,
//! whose nodes can be paired with this one during an upgrade.
//!
//! A node that has never read the store has no range. It picks one at a random position, like a node without a store.

use floorplane_model::IndexBase;

use super::indices::{MAX_SHORT_RUNS, SrtcpIndices};
use super::parity::{Parity, use_range};
use super::positions::{BLOCK, Bounds, SPARE_BLOCKS};

/// The blocks between the restart offset and a range: one is reserved, and one covers reservations a standby missed.
const GAP_BLOCKS: u32 = 2;
/// A range consists of a spare, followed by this many blocks. The first of these blocks identifies the range.
const RANGE_BLOCKS: u32 = 6;
/// A range further than this from the restart offset gets no spare. That happens when a standby is in a crash loop and
/// no active node counts its short runs.
const MAX_GAP_BLOCKS: u32 = MAX_SHORT_RUNS * (GAP_BLOCKS + RANGE_BLOCKS + 2 * SPARE_BLOCKS);

/// The odd SRTCP indices that a standby may use after a failover. The store has only `block`, and not where they begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StandbyIndexRange {
    first: u32,
    pub block: u32,
}

/// The restart offset, in blocks, with which keys begin beyond the range that has this `block`.
fn offset_after(block: u32, spare: u32) -> u32 {
    block.saturating_add(RANGE_BLOCKS + spare)
}

impl SrtcpIndices {
    pub(crate) fn of_pair(random: u64) -> Self {
        let alone = Self::new(true, random);
        Self { parity: Some(Parity::default()), base: IndexBase { blocks: Some(0), ..alone.base }, ..alone }
    }

    pub(crate) fn uses_standby_range(&self) -> bool {
        self.parity.as_ref().is_some_and(|parity| parity.range.is_some())
    }

    /// Moves the keys into `range` when a standby becomes active. If the node has read the store but has no range, no
    /// key can send before the first commit.
    pub(crate) fn fail_over(&mut self, range: Option<StandbyIndexRange>) {
        let knows_store = self.knows_store();
        let saved_min_reserved = self.base.min_reserved;
        self.count_short_runs(1);
        self.skip_past(self.base);
        let (StandbyIndexRange { first, block }, min_reserved) = match range {
            Some(range) => (range, saved_min_reserved),
            None if knows_store => return,
            None => (StandbyIndexRange { first: 0, block: SPARE_BLOCKS }, self.base.min_reserved),
        };
        self.skip_range(block);
        let [first, last] = [first, block.saturating_add(RANGE_BLOCKS - 1)].map(u64::from);
        let range = Bounds { start_offset: first * BLOCK, restart_offset: last * BLOCK, min_reserved };
        self.parity = Some(Parity { range: Some(range), committed_offset: None, knows_store });
        for entry in self.entries.values_mut() {
            use_range(entry, range);
        }
    }

    /// Merges the stored base, `theirs`, into a node that has served without the store.
    pub(crate) fn merge_base(&mut self, theirs: IndexBase) {
        if !self.knows_store() {
            // The node's own keys continue from their present indices, which their next reservations will cover. Stored
            // keys must not get the range that the node picked at random, since they may have used those indices.
            self.base = IndexBase { blocks: self.base.blocks, send_limit: 0, ..theirs };
            for entry in self.entries.values_mut() {
                entry.segment = theirs.segment;
                entry.reserved = 0;
            }
            self.parity = Some(Parity { knows_store: true, ..Parity::default() });
        }
        self.skip_past(theirs);
    }

    /// Raises the restart offset beyond everything that the process with the base `theirs` had reserved.
    pub(super) fn skip_past(&mut self, theirs: IndexBase) {
        self.base.min_reserved = self.base.min_reserved.max(theirs.min_reserved);
        self.base.segment = self.base.segment.max(theirs.segment);
        let spare = self.affordable_spare();
        self.raise_offset(theirs.blocks.unwrap_or(0).saturating_add(1 + spare));
        self.set_spare(spare, 0);
        if let Some(parity) = &mut self.parity {
            parity.committed_offset = None;
        }
    }

    pub(super) fn knows_store(&self) -> bool {
        self.parity.as_ref().is_some_and(|parity| parity.knows_store)
    }

    pub(crate) fn next_range(&self, last: Option<u32>) -> StandbyIndexRange {
        let restart_offset = self.base.blocks.unwrap_or(0);
        let spare = if last > Some(restart_offset.saturating_add(MAX_GAP_BLOCKS)) { 0 } else { self.spare() };
        let first = restart_offset.max(last.map_or(0, |block| offset_after(block, spare))).saturating_add(GAP_BLOCKS);
        StandbyIndexRange { first, block: first.saturating_add(spare) }
    }

    pub(crate) fn can_use_range(&self, range: StandbyIndexRange) -> bool {
        Some(range.first) > self.base.blocks
    }

    /// Raises the restart offset to just below the range that has this `block`. Returns whether the offset has changed.
    pub(crate) fn keep_below_range(&mut self, block: u32) -> bool {
        let is_raised = self.raise_offset(block.saturating_sub(GAP_BLOCKS + self.spare()));
        if is_raised {
            self.count_short_runs(1);
            self.set_spare(self.spare().min(self.affordable_spare()), 0);
        }
        is_raised
    }

    pub(crate) fn skip_range(&mut self, block: u32) {
        self.raise_offset(offset_after(block, self.spare()));
    }

    /// Raises the restart offset to at least `blocks`, and returns whether it has changed.
    pub(super) fn raise_offset(&mut self, blocks: u32) -> bool {
        let raised = self.base.blocks.max(Some(blocks));
        std::mem::replace(&mut self.base.blocks, raised) != raised
    }

    /// Once a commit has saved a new restart offset, every key continues from there with even indices.
    pub(super) fn skip_to_committed_offset(&mut self, bounds: Bounds) {
        let Some(parity) = self.parity.as_mut().filter(|parity| parity.committed_offset != Some(bounds.restart_offset))
        else {
            return;
        };
        *parity = Parity { range: None, committed_offset: Some(bounds.restart_offset), knows_store: true };
        self.start = self.start.max(bounds.start(0));
        for entry in self.entries.values_mut() {
            entry.skip_to(bounds.start(entry.saved));
            entry.key_state.make_even();
            entry.raise_send_limit(bounds.limit(entry.saved));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use floorplane_model::{Key, SrtcpKeyRecord};
    use proptest::prelude::*;

    use super::*;
    use crate::source::Source;

    const SEED: u64 = 24_380;

    /// What etcd holds about the indices of one key.
    #[derive(Clone, Copy, Default)]
    struct Stored {
        base: IndexBase,
        reserved: u32,
        range: Option<(StandbyIndexRange, usize)>,
        epoch: u32,
    }

    impl Stored {
        fn with_spare() -> Self {
            Self { base: IndexBase { spare: Some(SPARE_BLOCKS), ..IndexBase::default() }, ..Self::default() }
        }

        fn reserve_range(&mut self, holder: usize) -> StandbyIndexRange {
            let range = Node::load(self, None).indices.next_range(self.range.map(|(range, _)| range.block));
            self.range.insert((range, holder)).0
        }
    }

    struct Node {
        indices: SrtcpIndices,
        range: Option<StandbyIndexRange>,
        serves: bool,
        epoch: Option<u32>,
    }

    impl Node {
        fn load(stored: &Stored, range: Option<StandbyIndexRange>) -> Self {
            let mut node = Self { indices: SrtcpIndices::of_pair(SEED), range, serves: false, epoch: None };
            node.indices.put_base(stored.base, 0, Source::Standby);
            node.load_reserved(stored);
            node
        }

        fn load_reserved(&mut self, stored: &Stored) {
            let record = SrtcpKeyRecord { reserved: stored.reserved, ..SrtcpKeyRecord::default() };
            self.indices.put(1, &record, Source::Standby);
        }
    }

    #[test]
    fn a_standby_range_and_the_reservation_after_it_each_last_a_day_at_two_messages_a_second() {
        let mut node = Node::load(&Stored::with_spare(), None);
        let key_state = node.indices.entry(1).key_state.clone();
        node.indices.fail_over(Some(node.indices.next_range(None)));
        let in_range = key_state.next_index()..key_state.send_limit();
        node.indices.begin_commit(0, [].iter());
        node.indices.has_committed([].iter());

        assert!(key_state.next_index() >= in_range.end);
        assert!(
            [in_range, key_state.next_index()..key_state.send_limit()].iter().all(|span| span.len() / 2 > 2 * 86_400)
        );
    }

    #[test]
    fn a_key_from_before_the_store_was_read_continues_in_any_segment_and_stored_keys_wait_for_the_commit() {
        for segment in [0, 5] {
            let mut indices = SrtcpIndices::of_pair(SEED);
            indices.fail_over(None);
            let own = indices.entry(1).key_state.clone();
            let used = own.next_index();
            assert!(own.send_limit() > used);

            indices.merge_base(IndexBase {
                blocks: Some(segment * 65_536 + 200),
                spare: Some(SPARE_BLOCKS),
                segment,
                ..IndexBase::default()
            });
            assert_eq!(indices.entry(2).key_state.send_limit(), 0);
            let bounds = indices.bounds(0);
            indices.entry(1).extend_reservation(bounds);
            indices.begin_commit(0, [Key::SrtcpKey(1)].iter());
            indices.has_committed([Key::SrtcpKey(1)].iter());

            assert!(
                own.next_index() >= used
                    && own.next_index().is_multiple_of(2)
                    && own.send_limit() > own.next_index() + 400_000
            );
        }
    }

    #[test]
    fn a_standby_range_stays_usable_when_an_active_node_of_the_first_release_has_kept_below_it() {
        let mut stored = Stored {
            base: serde_json::from_str(r#"{"floor": 0, "limit": 0, "blocks": 9}"#).unwrap(),
            ..Stored::default()
        };
        let range = stored.reserve_range(0);
        stored.base.blocks = stored.base.blocks.max(Some(range.block - GAP_BLOCKS));

        assert!(Node::load(&stored, None).indices.can_use_range(range));
    }

    #[test]
    fn a_loop_of_crashes_soon_costs_a_key_little_whether_or_not_the_node_gets_the_address() {
        for gets_address in [false, true] {
            let mut stored = Stored::with_spare();
            let blocks = [(); 1000].map(|()| {
                let range = stored.reserve_range(0);
                if gets_address {
                    let mut node = Node::load(&stored, None);
                    node.indices.fail_over(Some(range));
                    stored.base = node.indices.base;
                }
                range.block
            });

            assert!(blocks[999] - blocks[20] < 1000 * (GAP_BLOCKS + RANGE_BLOCKS));
        }
    }

    proptest! {
        #![proptest_config(crate::seeded::seeded(300))]

        /// Three processes load, reserve a range, fail over, commit and send in any order, however stale each one is.
        #[test]
        fn no_order_of_failovers_uses_an_index_twice(steps in prop::collection::vec((0..3_usize, 0..11_u8), 0..200)) {
            let mut stored = Stored::with_spare();
            let mut nodes = [(); 3].map(|()| Node::load(&stored, None));
            let mut spent = BTreeSet::new();
            let mut used = Vec::<(u32, u32)>::new();
            for (who, step) in steps {
                let node = &mut nodes[who];
                match step {
                    0 => {
                        *node = Node::load(&stored, None);
                        let is_usable = |&(range, holder): &(StandbyIndexRange, usize)| holder == who && !spent.contains(&range.block) && node.indices.can_use_range(range);
                        node.range = stored.range.filter(is_usable).map(|range| range.0);
                    }
                    1 => _ = stored.reserve_range(who),
                    2 if !node.serves => {
                        spent.extend(node.range.map(|range| range.block));
                        node.indices.fail_over(node.range.take());
                        node.serves = true;
                    }
                    3 if node.serves => {
                        stored.epoch += 1;
                        node.epoch = Some(stored.epoch);
                        node.indices.merge_base(stored.base);
                        node.load_reserved(&stored);
                    }
                    4 | 5 if node.epoch == Some(stored.epoch) => {
                        let bounds = node.indices.bounds(0);
                        let _held = node.indices.entries[&1].key_state.clone();
                        node.indices.entry(1).extend_reservation(bounds);
                        stored.base = node.indices.base;
                        stored.reserved = node.indices.entries[&1].reserved;
                        node.indices.begin_commit(0, [Key::SrtcpKey(1)].iter());
                        node.indices.has_committed([Key::SrtcpKey(1)].iter());
                    }
                    6 if node.serves => {
                        if let Some((range, _)) = stored.range {
                            node.indices.keep_below_range(range.block);
                        }
                    }
                    7 if node.serves => node.indices.count_short_runs(MAX_SHORT_RUNS),
                    8 if node.serves => {
                        node.indices.base.short_runs = 0;
                        node.indices.take_spare(&mut 0);
                    }
                    _ if node.serves => {
                        let key_state = &node.indices.entries[&1].key_state;
                        let (first, end) = (key_state.next_index(), key_state.send_limit());
                        if first < end {
                            prop_assert!(used.iter().all(|&(from, to)| from % 2 != first % 2 || to <= first || end <= from));
                            used.push((first, end));
                            key_state.skip_to(first + (end - first).next_multiple_of(2));
                        }
                    }
                    _ => {}
                }
            }
        }
    }
}
