//! Ids for the engine: a dense index, and above it a count of that index's uses.

use std::collections::VecDeque;

use floorplane_engine::INDEX_BITS;

const INDEX_MASK: u32 = (1 << INDEX_BITS) - 1;

#[derive(Clone, Copy, Debug)]
struct Slot {
    uses: u8,
    taken: bool,
    /// It is in the queue of free ones, where it stays if it is claimed.
    queued: bool,
}

#[derive(Debug, Default)]
pub(super) struct Ids {
    slots: Vec<Slot>,
    /// The longest unused first, so that the count of one index wraps as late as can be.
    free: VecDeque<u32>,
    in_use: usize,
}

impl Ids {
    pub(super) fn take(&mut self) -> u32 {
        loop {
            if self.free.is_empty() {
                self.grow();
            }
            let index = self.free.pop_front().expect("a slot has just been added");
            let slot = &mut self.slots[index as usize];
            slot.queued = false;
            let id = u32::from(slot.uses) << INDEX_BITS | index;
            if self.claim(id) {
                return id;
            }
        }
    }

    /// Takes one that another process has issued. Returns whether its index was free.
    pub(super) fn claim(&mut self, id: u32) -> bool {
        let index = (id & INDEX_MASK) as usize;
        while self.slots.len() <= index {
            self.grow();
        }
        let slot = &mut self.slots[index];
        if slot.taken {
            return false;
        }
        (slot.uses, slot.taken) = ((id >> INDEX_BITS) as u8, true);
        self.in_use += 1;
        true
    }

    pub(super) fn give_back(&mut self, id: u32) {
        let slot = &mut self.slots[(id & INDEX_MASK) as usize];
        (slot.uses, slot.taken) = (slot.uses.wrapping_add(1), false);
        if !std::mem::replace(&mut slot.queued, true) {
            self.free.push_back(id & INDEX_MASK);
        }
        self.in_use -= 1;
    }

    pub(super) fn in_use(&self) -> usize {
        self.in_use
    }

    /// No index from here on has been used.
    pub(super) fn end(&self) -> u32 {
        self.slots.len() as u32
    }

    fn grow(&mut self) {
        self.free.push_back(self.slots.len() as u32);
        self.slots.push(Slot { uses: 0, taken: false, queued: true });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gaps_between_claimed_ids_are_issued_and_the_claimed_are_not() {
        let mut ids = Ids::default();
        assert!(ids.claim(2 | 5 << INDEX_BITS) && ids.claim(0));
        assert!(!ids.claim(2));

        assert_eq!([ids.take(), ids.take()], [1, 3]);
        ids.give_back(2 | 5 << INDEX_BITS);
        assert_eq!((ids.take(), ids.in_use()), (2 | 6 << INDEX_BITS, 4));
    }
}
