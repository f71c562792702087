//! A priority queue with one deadline for each call or leg.
//!
//! It is a binary heap that also tracks the position of each entry. The standard library's heap cannot move an entry,
//! so it would collect an unbounded number of stale ones.

use std::num::NonZeroU32;

use crate::Instant;
use crate::id::Id;

#[derive(Debug)]
pub(crate) struct Deadlines<I> {
    heap: Vec<(Instant, I)>,
    /// Each id's position in the heap, plus one.
    positions: Vec<Option<NonZeroU32>>,
}

impl<I: Id> Deadlines<I> {
    pub(crate) fn new() -> Self {
        Self { heap: Vec::new(), positions: Vec::new() }
    }

    /// Reserves room for `id` among `total` ids, so that [`Self::set`] does not allocate. This may be skipped for an id
    /// that will never have a deadline.
    pub(crate) fn admit(&mut self, id: I, total: usize) {
        if self.positions.len() <= id.index() {
            self.positions.resize(id.index() + 1, None);
        }
        if self.heap.capacity() < total {
            // Growing in place would copy the unused room too, which would then take up memory.
            let mut heap = Vec::with_capacity(total.next_power_of_two());
            heap.append(&mut self.heap);
            self.heap = heap;
        }
    }

    pub(crate) fn first(&self) -> Option<(Instant, I)> {
        self.heap.first().copied()
    }

    /// The id with the earliest deadline, if that deadline has come.
    pub(crate) fn due(&self, now: Instant) -> Option<I> {
        self.first().filter(|&(deadline, _)| deadline <= now).map(|(_, id)| id)
    }

    pub(crate) fn get(&self, id: I) -> Option<Instant> {
        self.position(id).map(|position| self.heap[position].0)
    }

    fn position(&self, id: I) -> Option<usize> {
        self.positions.get(id.index()).copied().flatten().map(|position| position.get() as usize - 1)
    }

    pub(crate) fn set(&mut self, id: I, deadline: Option<Instant>) {
        match (self.position(id), deadline) {
            (Some(position), Some(deadline)) => self.sift(position, (deadline, id)),
            (None, Some(deadline)) => {
                self.heap.push((deadline, id));
                self.sift(self.heap.len() - 1, (deadline, id));
            }
            (Some(position), None) => {
                self.positions[id.index()] = None;
                self.heap.swap_remove(position);
                if let Some(&moved) = self.heap.get(position) {
                    self.sift(position, moved);
                }
            }
            (None, None) => {}
        }
    }

    /// Moves the hole at `hole` up or down to where `entry` belongs, and fills it.
    fn sift(&mut self, mut hole: usize, entry: (Instant, I)) {
        while hole > 0 && self.heap[(hole - 1) / 2].0 > entry.0 {
            self.place(hole, self.heap[(hole - 1) / 2]);
            hole = (hole - 1) / 2;
        }
        while let Some(child) = (2 * hole + 1..self.heap.len()).take(2).min_by_key(|&child| self.heap[child].0)
            && self.heap[child].0 < entry.0
        {
            self.place(hole, self.heap[child]);
            hole = child;
        }
        self.place(hole, entry);
    }

    fn place(&mut self, position: usize, entry: (Instant, I)) {
        self.heap[position] = entry;
        self.positions[entry.1.index()] = NonZeroU32::new(position as u32 + 1);
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::CallId;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn first_is_the_earliest(changes in prop::collection::vec((0..20_u32, prop::option::of(0..50_u64)), 0..300)) {
            let (mut deadlines, mut model) = (Deadlines::new(), [None; 20]);
            for (id, nanos) in changes {
                deadlines.admit(CallId(id), 20);
                model[id as usize] = nanos.map(Instant::from_nanos);
                deadlines.set(CallId(id), model[id as usize]);

                prop_assert_eq!(deadlines.first().map(|(at, _)| at), model.iter().flatten().min().copied());
                prop_assert!(deadlines.first().is_none_or(|(at, id)| model[id.index()] == Some(at)));
            }
        }
    }
}
