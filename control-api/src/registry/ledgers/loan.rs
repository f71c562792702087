//! How both nodes of a pair can protect messages without etcd, and never use one index twice.
//!
//! Indices that a commit has reserved are even. A standby takes a *loan* of odd ones beforehand, a little ahead of the
//! active node's so that clients take them as newer, and uses those from its first packet until its first commit:
//!
//! ```text
//! each key, counting from its mark:   lead          loan                     next lead
//!                            even:    ├─ reserved ─►                         ├─ reserved ─►
//!                             odd:                  ├───── LENT blocks ─────►│
//! ```
//!
//! So a standby that has missed reservations can at worst be taken for a replay. Two loans never overlap: the later begins
//! above the earlier, marks only grow, and a standby that learns of a later loan gives its own up before any newer mark.

use floorplane_engine::Ledger;

use super::{BLOCK, Base, Key, Ledgers, Registry, limit};

/// From the lead to the loan, in blocks: one that is reserved, and one for reservations that the standby may have missed.
const AHEAD: u32 = 2;
const LENT: u32 = 6;
/// A record must fit in one of etcd's requests.
const MOST_SAVED_WINDOWS: usize = 4096;

#[derive(Debug, Default)]
pub(super) struct Lanes {
    /// The first index of the loan that is in use.
    loan: Option<u32>,
    /// The lead that the keys have leapt to.
    settled: Option<u32>,
}

impl Lanes {
    /// For a new key, which would begin at `next`.
    pub(super) fn ledger(&self, next: u32, floor: u32) -> Ledger {
        let Some(loan) = self.loan else { return Ledger::alternating(even(next)) };
        let ledger = Ledger::alternating(0);
        borrow(&ledger, loan, floor);
        ledger
    }
}

fn even(index: u32) -> u32 {
    index.saturating_add(1) & !1
}

fn borrow(ledger: &Ledger, loan: u32, mark: u32) {
    let first = loan.saturating_add(mark);
    ledger.skip_to(first | 1);
    ledger.allow(first.saturating_add(LENT * BLOCK));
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

    /// For a standby that becomes active. Without a loan, no key sends before the first commit.
    pub(in crate::registry) fn begin_term(&mut self, loan: Option<u32>) {
        self.follow_on(self.base);
        let Some(block) = loan else { return };
        self.raise(block.saturating_add(LENT));
        let loan = block.saturating_mul(BLOCK);
        self.lanes = Some(Lanes { loan: Some(loan), settled: None });
        for entry in self.entries.values_mut() {
            borrow(&entry.ledger, loan, entry.saved.max(self.base.floor));
            entry.swept = entry.stamp();
        }
    }

    /// Goes on from beyond all that another node had reserved.
    pub(in crate::registry) fn follow_on(&mut self, theirs: Base) {
        self.base.floor = self.base.floor.max(theirs.floor);
        self.raise(theirs.blocks.unwrap_or(0).saturating_add(1));
        self.lanes.iter_mut().for_each(|lanes| lanes.settled = None);
    }

    /// Returns whether the lead has changed.
    fn raise(&mut self, blocks: u32) -> bool {
        let raised = self.base.blocks.max(Some(blocks));
        std::mem::replace(&mut self.base.blocks, raised) != raised
    }

    /// Once a commit has saved a new lead, every key goes on from there, in the even lane.
    pub(super) fn leap(&mut self, lead: u32, floor: u32) {
        let Some(lanes) = self.lanes.as_mut().filter(|lanes| lanes.settled != Some(lead)) else { return };
        *lanes = Lanes { loan: None, settled: Some(lead) };
        for entry in self.entries.values_mut() {
            let mark = entry.saved.max(floor);
            entry.ledger.skip_to(even(lead.saturating_add(mark).max(entry.ledger.next())));
            entry.ledger.allow(limit(lead, mark));
            entry.swept.0 = entry.ledger.next();
        }
    }
}

impl Registry {
    /// The block that a standby should borrow from, after the `last` loan.
    pub(crate) fn next_loan(&self, last: Option<u32>) -> u32 {
        self.index_blocks().max(last.map_or(0, |block| block.saturating_add(LENT))).saturating_add(AHEAD)
    }

    pub(crate) fn can_use_loan(&self, block: u32) -> bool {
        block > self.index_blocks()
    }

    /// For the active node, so that it is past every earlier loan. Those may have been used while it was cut off.
    pub(crate) fn keep_below_loan(&mut self, block: u32) {
        if self.ledgers.raise(block.saturating_sub(AHEAD)) {
            self.has_learned(Key::Node);
        }
    }

    pub(crate) fn pass_loan(&mut self, block: u32) {
        self.ledgers.raise(block.saturating_add(LENT));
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
            node.ledgers.adopt_base(stored.base, Occasion::Follow);
            node.take_mark(stored);
            node
        }

        fn lead(&self) -> u32 {
            self.ledgers.base.blocks.unwrap() * BLOCK
        }

        fn take_mark(&mut self, stored: &Stored) {
            let record = LedgerRecord { mark: stored.mark, windows: Vec::new(), next: 0, limit: 0 };
            self.ledgers.adopt(self.lead(), 1, &record, Occasion::Follow);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(300))]

        /// Three processes follow, borrow, serve, claim and send in any order, however stale each one is.
        #[test]
        fn no_order_of_failovers_uses_an_index_twice(steps in prop::collection::vec((0..3_usize, 0..8_u8), 0..120)) {
            let mut stored = Stored::default();
            let mut nodes = [(); 3].map(|()| Node::load(&stored, None));
            let (mut spent, mut used) = (BTreeSet::new(), Vec::<(u32, u32)>::new());
            for (who, step) in steps {
                let node = &mut nodes[who];
                match step {
                    0 => {
                        let is_usable = |&(block, holder): &(u32, usize)| holder == who && !spent.contains(&block) && Some(block) > stored.base.blocks;
                        *node = Node::load(&stored, stored.loan.filter(is_usable).map(|loan| loan.0));
                    }
                    1 => stored.loan = Some((stored.base.blocks.unwrap_or(0).max(stored.loan.map_or(0, |loan| loan.0 + LENT)) + AHEAD, who)),
                    2 if !node.serves => {
                        spent.extend(node.loan);
                        node.ledgers.begin_term(node.loan.take());
                        node.serves = true;
                    }
                    3 if node.serves => {
                        stored.epoch += 1;
                        node.epoch = Some(stored.epoch);
                        node.take_mark(&stored);
                        node.ledgers.follow_on(stored.base);
                    }
                    4 | 5 if node.epoch == Some(stored.epoch) => {
                        let (lead, _held) = (node.lead(), node.ledgers.entries[&1].ledger.clone());
                        node.ledgers.entry(1, 0).provide(lead, 0);
                        (stored.base, stored.mark) = (node.ledgers.base, node.ledgers.entries[&1].mark);
                        node.ledgers.begin_commit(lead, [Key::Ledger(1)].iter());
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
