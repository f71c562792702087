//! Ids for the engine. The low bits are a dense index, and the high bits count how often that index has been reused.

use std::collections::VecDeque;

use floorplane_engine::INDEX_BITS;
use floorplane_model::{Code, Problem};

const INDEX_MASK: u32 = (1 << INDEX_BITS) - 1;

#[derive(Clone, Copy, Debug)]
struct Slot {
    uses: u8,
    taken: bool,
    /// The index is in the `free` queue. An index that has been claimed stays there until it reaches the front.
    queued: bool,
}

#[derive(Debug, Default)]
pub(crate) struct Ids {
    slots: Vec<Slot>,
    /// The index that has been unused the longest comes first, so that each index's count wraps as late as possible.
    free: VecDeque<u32>,
    in_use: usize,
}

impl Ids {
    /// The id that a new resource should get. It stays free until it is claimed.
    pub(crate) fn next(&self) -> u32 {
        let with_uses = |&index: &u32| u32::from(self.slots[index as usize].uses) << INDEX_BITS | index;
        self.free.front().map_or(self.end(), with_uses)
    }

    pub(crate) fn claim(&mut self, id: u32) -> Result<(), Problem> {
        let index = (id & INDEX_MASK) as usize;
        while self.slots.len() <= index {
            self.free.push_back(self.end());
            self.slots.push(Slot { uses: 0, taken: false, queued: true });
        }
        let slot = &mut self.slots[index];
        if slot.taken {
            return Err(Problem::of_field(Code::Conflict, "id", "is that of another record"));
        }
        slot.uses = (id >> INDEX_BITS) as u8;
        slot.taken = true;
        self.in_use += 1;
        while let Some(&front) = self.free.front().filter(|&&front| self.slots[front as usize].taken) {
            self.slots[front as usize].queued = false;
            self.free.pop_front();
        }
        Ok(())
    }

    pub(crate) fn give_back(&mut self, id: u32) {
        let slot = &mut self.slots[(id & INDEX_MASK) as usize];
        slot.uses = slot.uses.wrapping_add(1);
        slot.taken = false;
        if !std::mem::replace(&mut slot.queued, true) {
            self.free.push_back(id & INDEX_MASK);
        }
        self.in_use -= 1;
    }

    pub(crate) fn in_use(&self) -> usize {
        self.in_use
    }

    /// One more than the highest index that has ever been used.
    pub(crate) fn end(&self) -> u32 {
        self.slots.len() as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gaps_between_claimed_ids_are_issued_and_the_claimed_are_not() {
        let mut ids = Ids::default();
        let take = |ids: &mut Ids| {
            let id = ids.next();
            ids.claim(id).map(|()| id).unwrap()
        };
        assert!(ids.claim(2 | 5 << INDEX_BITS).is_ok() && ids.claim(0).is_ok());
        assert!(ids.claim(2).is_err());

        assert_eq!([take(&mut ids), take(&mut ids)], [1, 3]);
        ids.give_back(2 | 5 << INDEX_BITS);
        assert_eq!((take(&mut ids), ids.in_use()), (2 | 6 << INDEX_BITS, 4));
    }
}
