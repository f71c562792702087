//! Whether the keys of a pair's node use the even or the odd indices.

use super::entry::Entry;
use super::positions::Bounds;

#[derive(Debug, Default)]
pub(super) struct Lanes {
    /// The loan that is in use.
    pub(super) loan: Option<Bounds>,
    /// The lead that the keys have leapt to.
    pub(super) settled: Option<u64>,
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

pub(super) fn borrow(entry: &mut Entry, loan: Bounds) {
    entry.skip_to(loan.start(entry.saved) | 1);
    entry.allow(loan.limit(entry.saved));
}
