//! Ids for the engine: a dense index, and above it a count of that index's uses.

use std::collections::VecDeque;

use floorplane_engine::INDEX_BITS;

#[derive(Debug, Default)]
pub(super) struct Ids {
    issued: u32,
    /// The longest unused first, so that the count of one index wraps as late as can be.
    free: VecDeque<u32>,
}

impl Ids {
    pub(super) fn take(&mut self) -> u32 {
        self.free.pop_front().unwrap_or_else(|| {
            self.issued += 1;
            self.issued - 1
        })
    }

    pub(super) fn give_back(&mut self, id: u32) {
        self.free.push_back(id.wrapping_add(1 << INDEX_BITS));
    }

    pub(super) fn in_use(&self) -> usize {
        self.issued as usize - self.free.len()
    }
}
