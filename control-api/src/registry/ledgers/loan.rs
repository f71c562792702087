//! How both nodes of a pair can protect messages without etcd, and never use one index twice.
//!
//! Indices that a commit has reserved are even. A standby takes a *loan* of odd ones beforehand, a little ahead of the
//! active node's so that clients take them as newer, and uses those from its first packet until its first commit:
//!
//! ```text
//! each key, counting from its mark:          lead   loan                         next lead
//!                            even:    ├─ spare ─►│                            ├─ spare ─►│
//!                             odd:                  ├── SPARE ──►├─ LENT ─►│
//!                                                          the loan's block
//! ```
//!
//! So a standby that has missed reservations can at worst be taken for a replay. Two loans never overlap: the later begins
//! above the earlier, marks only grow, and a standby that learns of a later loan gives its own up before any newer mark.
//!
//! A node that has never read the store has no loan. It makes one up at a random position, as a node without a store does.

use super::{BLOCK, Base, Bounds, Entry, Key, Ledgers, Registry, SPARE};

/// From the lead to the loan, in blocks: one that is reserved, and one for reservations that the standby may have missed.
const AHEAD: u32 = 2;
/// A loan is named by a block. It has so many from there on, and a spare before it.
const LENT: u32 = 6;
/// A record must fit in one of etcd's requests.
const MOST_SAVED_WINDOWS: usize = 4096;

#[derive(Debug, Default)]
pub(super) struct Lanes {
    /// The loan that is in use.
    loan: Option<Bounds>,
    /// The lead that the keys have leapt to.
    settled: Option<u64>,
    /// The base is the store's, or follows on from it.
    pub(super) knows_store: bool,
}

impl Lanes {
    /// For a new key, which would begin at `start`.
    pub(super) fn place(&self, entry: &mut Entry, start: u64) {
        match self.loan {
            Some(loan) => borrow(entry, loan),
            None => entry.skip_to(start.next_multiple_of(2)),
        }
    }
}

fn borrow(entry: &mut Entry, loan: Bounds) {
    entry.skip_to(loan.start(entry.saved) | 1);
    entry.allow(loan.limit(entry.saved));
}

/// The lead with which keys begin beyond the loan.
fn lead_after(loan: u32) -> u32 {
    loan.saturating_add(LENT + SPARE)
}

impl Ledgers {
    pub(in crate::registry) fn of_pair() -> Self {
        let alone = Self::new(true);
        Self { lanes: Some(Lanes::default()), base: Base { blocks: Some(0), ..alone.base }, ..alone }
    }

    pub(super) fn most_saved_windows(&self) -> usize {
        if self.lanes.is_some() { MOST_SAVED_WINDOWS } else { usize::MAX }
    }

    pub(super) fn is_borrowing(&self) -> bool {
        self.lanes.as_ref().is_some_and(|lanes| lanes.loan.is_some())
    }

    /// For a standby that becomes active. If it knows the store and has no loan, no key sends before the first commit.
    pub(in crate::registry) fn begin_term(&mut self, loan: Option<u32>) {
        let (knows_store, saved_floor) = (self.knows_store(), self.base.floor);
        self.pass(self.base);
        let (block, floor) = match loan {
            Some(block) => (block, saved_floor),
            None if knows_store => return,
            None => (SPARE, self.base.floor),
        };
        self.raise(lead_after(block));
        let [first, last] = [block.saturating_sub(SPARE), block.saturating_add(LENT - 1)].map(u64::from);
        let loan = Bounds { first: first * BLOCK, lead: last * BLOCK, floor };
        self.lanes = Some(Lanes { loan: Some(loan), settled: None, knows_store });
        self.entries.values_mut().for_each(|entry| borrow(entry, loan));
    }

    /// For a node that has served without the store, whose base it has now read.
    fn follow_on(&mut self, theirs: Base) {
        if !self.knows_store() {
            // Its keys go on from the indices that they have reached, which their marks will say. Other keys must
            // not get the loan that it has made up, since they may have used those indices.
            self.base = Base { blocks: self.base.blocks, limit: 0, ..theirs };
            self.entries.values_mut().for_each(|entry| (entry.lap, entry.mark) = (theirs.lap, 0));
            self.lanes = Some(Lanes { knows_store: true, ..Lanes::default() });
        }
        self.pass(theirs);
    }

    /// Goes on from beyond all that another process had reserved.
    fn pass(&mut self, theirs: Base) {
        self.base.floor = self.base.floor.max(theirs.floor);
        self.base.lap = self.base.lap.max(theirs.lap);
        self.raise(theirs.blocks.unwrap_or(0).saturating_add(1 + SPARE));
        if self.base.spare.replace(SPARE).is_none() {
            self.choose_floor(self.bounds(0).first);
        }
        self.lanes.iter_mut().for_each(|lanes| lanes.settled = None);
    }

    fn knows_store(&self) -> bool {
        self.lanes.as_ref().is_some_and(|lanes| lanes.knows_store)
    }

    fn next_loan(&self, last: Option<u32>) -> u32 {
        self.base.blocks.max(last.map(lead_after)).unwrap_or(0).saturating_add(AHEAD + SPARE)
    }

    fn can_use_loan(&self, block: u32) -> bool {
        Some(block.saturating_sub(SPARE)) > self.base.blocks
    }

    /// Returns whether the lead has changed.
    fn raise(&mut self, blocks: u32) -> bool {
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

impl Registry {
    /// The block that a standby should borrow from, after the `last` loan.
    pub(crate) fn next_loan(&self, last: Option<u32>) -> u32 {
        self.ledgers.next_loan(last)
    }

    pub(crate) fn can_use_loan(&self, block: u32) -> bool {
        self.ledgers.can_use_loan(block)
    }

    /// For the active node, so that it is past every earlier loan. Those may have been used while it was cut off.
    pub(crate) fn keep_below_loan(&mut self, block: u32) {
        if self.ledgers.raise(block.saturating_sub(AHEAD + SPARE)) {
            self.has_learned(Key::Node);
        }
    }

    pub(crate) fn pass_loan(&mut self, block: u32) {
        self.ledgers.raise(lead_after(block));
    }

    /// For a node that has served without the store. It must come before the stored ledgers are adopted.
    pub(in crate::registry) fn follow_indices(&mut self, theirs: Base) {
        let lap = self.ledgers.base.lap;
        self.ledgers.follow_on(theirs);
        if lap != theirs.lap {
            self.save_all_ledgers();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;
    use crate::registry::Occasion;
    use crate::registry::ledgers::LedgerRecord;

    /// One key's part of etcd.
    #[derive(Clone, Copy, Default)]
    struct Stored {
        base: Base,
        mark: u32,
        loan: Option<(u32, usize)>,
        epoch: u32,
    }

    struct Node {
        ledgers: Ledgers,
        loan: Option<u32>,
        serves: bool,
        epoch: Option<u32>,
    }

    impl Node {
        fn load(stored: &Stored, loan: Option<u32>) -> Self {
            let mut node = Self { ledgers: Ledgers::of_pair(), loan, serves: false, epoch: None };
            node.ledgers.adopt_base(stored.base, 0, Occasion::Follow);
            node.take_mark(stored);
            node
        }

        fn take_mark(&mut self, stored: &Stored) {
            let record = LedgerRecord { mark: stored.mark, ..LedgerRecord::default() };
            self.ledgers.adopt(1, &record, Occasion::Follow);
        }
    }

    #[test]
    fn a_loan_and_a_lead_each_last_a_day_at_two_messages_a_second_and_follow_each_other() {
        let mut node = Node::load(&Stored::default(), None);
        let ledger = node.ledgers.entry(1).ledger.clone();
        node.ledgers.begin_term(Some(node.ledgers.next_loan(None)));
        let lent = ledger.next()..ledger.limit();
        node.ledgers.begin_commit(0, [].iter());
        node.ledgers.has_committed([].iter());

        assert!(ledger.next() >= lent.end);
        assert!([lent, ledger.next()..ledger.limit()].iter().all(|range| range.len() / 2 > 2 * 86_400));
    }

    #[test]
    fn a_key_from_before_the_store_was_read_goes_on_in_any_lap_and_stored_keys_wait_for_the_commit() {
        for lap in [0, 5] {
            let mut ledgers = Ledgers::of_pair();
            ledgers.begin_term(None);
            let own = ledgers.entry(1).ledger.clone();
            let used = own.next();
            assert!(own.limit() > used);

            ledgers.follow_on(Base { blocks: Some(lap * 65_536 + 200), spare: Some(SPARE), lap, ..Base::default() });
            assert_eq!(ledgers.entry(2).ledger.limit(), 0);
            let bounds = ledgers.bounds(0);
            ledgers.entry(1).provide(bounds);
            ledgers.begin_commit(0, [Key::Ledger(1)].iter());
            ledgers.has_committed([Key::Ledger(1)].iter());

            assert!(own.next() >= used && own.next().is_multiple_of(2) && own.limit() > own.next() + 400_000);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(300))]

        /// Three processes follow, borrow, serve, claim and send in any order, however stale each one is.
        #[test]
        fn no_order_of_failovers_uses_an_index_twice(steps in prop::collection::vec((0..3_usize, 0..8_u8), 0..120)) {
            let mut stored = Stored { base: Base { spare: Some(SPARE), ..Base::default() }, ..Stored::default() };
            let mut nodes = [(); 3].map(|()| Node::load(&stored, None));
            let (mut spent, mut used) = (BTreeSet::new(), Vec::<(u32, u32)>::new());
            for (who, step) in steps {
                let node = &mut nodes[who];
                match step {
                    0 => {
                        *node = Node::load(&stored, None);
                        let is_usable = |&(block, holder): &(u32, usize)| holder == who && !spent.contains(&block) && node.ledgers.can_use_loan(block);
                        node.loan = stored.loan.filter(is_usable).map(|loan| loan.0);
                    }
                    1 => stored.loan = Some((Node::load(&stored, None).ledgers.next_loan(stored.loan.map(|loan| loan.0)), who)),
                    2 if !node.serves => {
                        spent.extend(node.loan);
                        node.ledgers.begin_term(node.loan.take());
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
                        node.ledgers.begin_commit(0, [Key::Ledger(1)].iter());
                        node.ledgers.has_committed([Key::Ledger(1)].iter());
                    }
                    _ if node.serves => {
                        let ledger = &node.ledgers.entries[&1].ledger;
                        let (first, end) = (ledger.next(), ledger.limit());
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
