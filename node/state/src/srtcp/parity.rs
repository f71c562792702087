//! Whether the keys on a node of a pair send with the even indices or with the odd ones.

use super::entry::Entry;
use super::positions::Bounds;

#[derive(Debug, Default)]
pub(crate) struct Parity {
    /// The standby range that the keys send in, between a failover and the first commit.
    pub(crate) range: Option<Bounds>,
    /// The committed restart offset that the keys have skipped to.
    pub(super) committed_offset: Option<u64>,
    /// Whether the node's `IndexBase` was read from the store, or derives from one that was.
    pub(super) knows_store: bool,
}

impl Parity {
    /// Gives a new key its first index: an odd one in the standby range if that is in use, or an even one from `start`.
    pub(super) fn place(&self, entry: &mut Entry, start: u64) {
        match self.range {
            Some(range) => use_range(entry, range),
            None => entry.skip_to(start.next_multiple_of(2)),
        }
    }
}

pub(super) fn use_range(entry: &mut Entry, range: Bounds) {
    entry.skip_to(range.start(entry.saved) | 1);
    entry.raise_send_limit(range.limit(entry.saved));
}
