//! How both nodes of a pair can protect messages without etcd, and never use one index twice.
//!
//! Indices that a commit has reserved are even. A standby takes a *loan* of odd ones beforehand, a little ahead of the
//! active node's so that clients take them as newer, and uses those from its first packet until its first commit:
//!
//! ```text
//! each key, counting from its mark:          lead   loan                         next lead
//!                            even:    ├─ spare ─►│                            ├─ spare ─►│
//!                             odd:                  ├── SPARE_BLOCKS ──►├─ LENT ─►│
//!                                                          the loan's block
//! ```
//!
//! So a standby that has missed reservations can at worst be taken for a replay. Two loans never overlap: the later begins
//! above the earlier, marks only grow, and a standby that learns of a later loan gives its own up before any newer mark.
//!
//! The loan has a spare only if the lead has one. Without, both are as in the first release, whose nodes can be in a pair
//! with this one during an upgrade.
//!
//! A node that has never read the store has no loan. It makes one up at a random position, as a node without a store does.

use floorplane_model::IndexBase;

use super::indices::{MAX_SHORT_RUNS, SrtcpIndices};
use super::lanes::{Lanes, borrow};
use super::positions::{BLOCK, Bounds, SPARE_BLOCKS};

/// From the lead to the loan, in blocks: one that is reserved, and one for reservations that the standby may have missed.
const AHEAD: u32 = 2;
/// A loan is named by a block. It has so many from there on, and a spare before it.
const LENT: u32 = 6;
/// Loans that are further than this from the lead have no spare. No active node is there to count them as short runs.
const MAX_AHEAD: u32 = MAX_SHORT_RUNS * (AHEAD + LENT + 2 * SPARE_BLOCKS);
/// A record must fit in one of etcd's requests.
const MOST_SAVED_WINDOWS: usize = 4096;

/// Only its holder knows where it begins. The store has just the `block`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StandbyIndexRange {
    first: u32,
    pub block: u32,
}

/// The lead with which keys begin beyond the loan of this block.
fn lead_after(block: u32, spare: u32) -> u32 {
    block.saturating_add(LENT + spare)
}

impl SrtcpIndices {
    pub(crate) fn of_pair(random: u64) -> Self {
        let alone = Self::new(true, random);
        Self { lanes: Some(Lanes::default()), base: IndexBase { blocks: Some(0), ..alone.base }, ..alone }
    }

    pub(super) fn most_saved_windows(&self) -> usize {
        if self.lanes.is_some() { MOST_SAVED_WINDOWS } else { usize::MAX }
    }

    pub(super) fn is_borrowing(&self) -> bool {
        self.lanes.as_ref().is_some_and(|lanes| lanes.loan.is_some())
    }

    /// For a standby that becomes active. If it knows the store and has no loan, no key sends before the first commit.
    pub(crate) fn fail_over(&mut self, loan: Option<StandbyIndexRange>) {
        let (knows_store, saved_floor) = (self.knows_store(), self.base.min_reserved);
        self.count_short_runs(1);
        self.pass(self.base);
        let (StandbyIndexRange { first, block }, floor) = match loan {
            Some(loan) => (loan, saved_floor),
            None if knows_store => return,
            None => (StandbyIndexRange { first: 0, block: SPARE_BLOCKS }, self.base.min_reserved),
        };
        self.pass_loan(block);
        let [first, last] = [first, block.saturating_add(LENT - 1)].map(u64::from);
        let loan = Bounds { first: first * BLOCK, lead: last * BLOCK, floor };
        self.lanes = Some(Lanes { loan: Some(loan), settled: None, knows_store });
        self.entries.values_mut().for_each(|entry| borrow(entry, loan));
    }

    /// For a node that has served without the store, whose base it has now read.
    pub(super) fn follow_on(&mut self, theirs: IndexBase) {
        if !self.knows_store() {
            // Its keys go on from the indices that they have reached, which their marks will say. Other keys must
            // not get the loan that it has made up, since they may have used those indices.
            self.base = IndexBase { blocks: self.base.blocks, send_limit: 0, ..theirs };
            self.entries.values_mut().for_each(|entry| (entry.lap, entry.mark) = (theirs.segment, 0));
            self.lanes = Some(Lanes { knows_store: true, ..Lanes::default() });
        }
        self.pass(theirs);
    }

    /// Goes on from beyond all that another process had reserved.
    pub(super) fn pass(&mut self, theirs: IndexBase) {
        self.base.min_reserved = self.base.min_reserved.max(theirs.min_reserved);
        self.base.segment = self.base.segment.max(theirs.segment);
        let spare = self.affordable_spare();
        self.raise(theirs.blocks.unwrap_or(0).saturating_add(1 + spare));
        self.set_spare(spare, 0);
        self.lanes.iter_mut().for_each(|lanes| lanes.settled = None);
    }

    pub(super) fn knows_store(&self) -> bool {
        self.lanes.as_ref().is_some_and(|lanes| lanes.knows_store)
    }

    pub(super) fn next_loan(&self, last: Option<u32>) -> StandbyIndexRange {
        let lead = self.base.blocks.unwrap_or(0);
        let spare = if last > Some(lead.saturating_add(MAX_AHEAD)) { 0 } else { self.spare() };
        let first = lead.max(last.map_or(0, |block| lead_after(block, spare))).saturating_add(AHEAD);
        StandbyIndexRange { first, block: first.saturating_add(spare) }
    }

    pub(super) fn can_use_loan(&self, loan: StandbyIndexRange) -> bool {
        Some(loan.first) > self.base.blocks
    }

    /// Returns whether the base has changed.
    pub(super) fn keep_below_loan(&mut self, block: u32) -> bool {
        let is_raised = self.raise(block.saturating_sub(AHEAD + self.spare()));
        if is_raised {
            self.count_short_runs(1);
            self.set_spare(self.spare().min(self.affordable_spare()), 0);
        }
        is_raised
    }

    pub(super) fn pass_loan(&mut self, block: u32) {
        self.raise(lead_after(block, self.spare()));
    }

    /// Returns whether the lead has changed.
    pub(super) fn raise(&mut self, blocks: u32) -> bool {
        let raised = self.base.blocks.max(Some(blocks));
        std::mem::replace(&mut self.base.blocks, raised) != raised
    }

    /// Once a commit has saved a new lead, every key goes on from there, in the even lane.
    pub(super) fn leap(&mut self, bounds: Bounds) {
        let Some(lanes) = self.lanes.as_mut().filter(|lanes| lanes.settled != Some(bounds.lead)) else { return };
        *lanes = Lanes { loan: None, settled: Some(bounds.lead), knows_store: true };
        self.start = self.start.max(bounds.start(0));
        for entry in self.entries.values_mut() {
            entry.skip_to(bounds.start(entry.saved));
            entry.ledger.make_even();
            entry.allow(bounds.limit(entry.saved));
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

    /// One key's part of etcd.
    #[derive(Clone, Copy, Default)]
    struct Stored {
        base: IndexBase,
        mark: u32,
        loan: Option<(StandbyIndexRange, usize)>,
        epoch: u32,
    }

    impl Stored {
        fn with_spare() -> Self {
            Self { base: IndexBase { spare: Some(SPARE_BLOCKS), ..IndexBase::default() }, ..Self::default() }
        }

        fn borrow(&mut self, holder: usize) -> StandbyIndexRange {
            let loan = Node::load(self, None).ledgers.next_loan(self.loan.map(|(loan, _)| loan.block));
            self.loan.insert((loan, holder)).0
        }
    }

    struct Node {
        ledgers: SrtcpIndices,
        loan: Option<StandbyIndexRange>,
        serves: bool,
        epoch: Option<u32>,
    }

    impl Node {
        fn load(stored: &Stored, loan: Option<StandbyIndexRange>) -> Self {
            let mut node = Self { ledgers: SrtcpIndices::of_pair(SEED), loan, serves: false, epoch: None };
            node.ledgers.put_base(stored.base, 0, Source::Standby);
            node.take_mark(stored);
            node
        }

        fn take_mark(&mut self, stored: &Stored) {
            let record = SrtcpKeyRecord { reserved: stored.mark, ..SrtcpKeyRecord::default() };
            self.ledgers.put(1, &record, Source::Standby);
        }
    }

    #[test]
    fn a_loan_and_a_lead_each_last_a_day_at_two_messages_a_second_and_follow_each_other() {
        let mut node = Node::load(&Stored::with_spare(), None);
        let ledger = node.ledgers.entry(1).ledger.clone();
        node.ledgers.fail_over(Some(node.ledgers.next_loan(None)));
        let lent = ledger.next_index()..ledger.send_limit();
        node.ledgers.begin_commit(0, [].iter());
        node.ledgers.has_committed([].iter());

        assert!(ledger.next_index() >= lent.end);
        assert!([lent, ledger.next_index()..ledger.send_limit()].iter().all(|range| range.len() / 2 > 2 * 86_400));
    }

    #[test]
    fn a_key_from_before_the_store_was_read_goes_on_in_any_lap_and_stored_keys_wait_for_the_commit() {
        for lap in [0, 5] {
            let mut ledgers = SrtcpIndices::of_pair(SEED);
            ledgers.fail_over(None);
            let own = ledgers.entry(1).ledger.clone();
            let used = own.next_index();
            assert!(own.send_limit() > used);

            ledgers.follow_on(IndexBase {
                blocks: Some(lap * 65_536 + 200),
                spare: Some(SPARE_BLOCKS),
                segment: lap,
                ..IndexBase::default()
            });
            assert_eq!(ledgers.entry(2).ledger.send_limit(), 0);
            let bounds = ledgers.bounds(0);
            ledgers.entry(1).provide(bounds);
            ledgers.begin_commit(0, [Key::SrtcpKey(1)].iter());
            ledgers.has_committed([Key::SrtcpKey(1)].iter());

            assert!(
                own.next_index() >= used
                    && own.next_index().is_multiple_of(2)
                    && own.send_limit() > own.next_index() + 400_000
            );
        }
    }

    #[test]
    fn a_loan_stays_usable_when_an_active_node_of_the_first_release_has_heeded_it() {
        let mut stored = Stored {
            base: serde_json::from_str(r#"{"floor": 0, "limit": 0, "blocks": 9}"#).unwrap(),
            ..Stored::default()
        };
        let loan = stored.borrow(0);
        stored.base.blocks = stored.base.blocks.max(Some(loan.block - AHEAD));

        assert!(Node::load(&stored, None).ledgers.can_use_loan(loan));
    }

    #[test]
    fn a_loop_of_crashes_soon_costs_a_key_little_whether_or_not_the_node_gets_the_address() {
        for gets_address in [false, true] {
            let mut stored = Stored::with_spare();
            let blocks = [(); 1000].map(|()| {
                let loan = stored.borrow(0);
                if gets_address {
                    let mut node = Node::load(&stored, None);
                    node.ledgers.fail_over(Some(loan));
                    stored.base = node.ledgers.base;
                }
                loan.block
            });

            assert!(blocks[999] - blocks[20] < 1000 * (AHEAD + LENT));
        }
    }

    proptest! {
        #![proptest_config(crate::seeded::seeded(300))]

        /// Three processes follow, borrow, serve, claim and send in any order, however stale each one is.
        #[test]
        fn no_order_of_failovers_uses_an_index_twice(steps in prop::collection::vec((0..3_usize, 0..11_u8), 0..200)) {
            let mut stored = Stored::with_spare();
            let mut nodes = [(); 3].map(|()| Node::load(&stored, None));
            let (mut spent, mut used) = (BTreeSet::new(), Vec::<(u32, u32)>::new());
            for (who, step) in steps {
                let node = &mut nodes[who];
                match step {
                    0 => {
                        *node = Node::load(&stored, None);
                        let is_usable = |&(loan, holder): &(StandbyIndexRange, usize)| holder == who && !spent.contains(&loan.block) && node.ledgers.can_use_loan(loan);
                        node.loan = stored.loan.filter(is_usable).map(|loan| loan.0);
                    }
                    1 => _ = stored.borrow(who),
                    2 if !node.serves => {
                        spent.extend(node.loan.map(|loan| loan.block));
                        node.ledgers.fail_over(node.loan.take());
                        node.serves = true;
                    }
                    3 if node.serves => {
                        stored.epoch += 1;
                        node.epoch = Some(stored.epoch);
                        node.ledgers.follow_on(stored.base);
                        node.take_mark(&stored);
                    }
                    4 | 5 if node.epoch == Some(stored.epoch) => {
                        let (bounds, _held) = (node.ledgers.bounds(0), node.ledgers.entries[&1].ledger.clone());
                        node.ledgers.entry(1).provide(bounds);
                        (stored.base, stored.mark) = (node.ledgers.base, node.ledgers.entries[&1].mark);
                        node.ledgers.begin_commit(0, [Key::SrtcpKey(1)].iter());
                        node.ledgers.has_committed([Key::SrtcpKey(1)].iter());
                    }
                    6 if node.serves => _ = stored.loan.map(|(loan, _)| node.ledgers.keep_below_loan(loan.block)),
                    7 if node.serves => node.ledgers.count_short_runs(MAX_SHORT_RUNS),
                    8 if node.serves => {
                        node.ledgers.base.short_runs = 0;
                        node.ledgers.take_spare(&mut 0);
                    }
                    _ if node.serves => {
                        let ledger = &node.ledgers.entries[&1].ledger;
                        let (first, end) = (ledger.next_index(), ledger.send_limit());
                        if first < end {
                            prop_assert!(used.iter().all(|&(from, to)| from % 2 != first % 2 || to <= first || end <= from));
                            used.push((first, end));
                            ledger.skip_to(first + (end - first).next_multiple_of(2));
                        }
                    }
                    _ => {}
                }
            }
        }
    }
}
