//! The seeded source of all randomness in a run.

use std::ops::Range;
use std::time::Duration;

#[derive(Debug)]
pub(crate) struct Rng(oorandom::Rand32);

impl Rng {
    pub(crate) fn new(seed: u64) -> Self {
        Self(oorandom::Rand32::new(seed))
    }

    pub(crate) fn range(&mut self, range: Range<u32>) -> u32 {
        self.0.rand_range(range)
    }

    pub(crate) fn percent(&mut self, chance: u32) -> bool {
        self.range(0..100) < chance
    }

    pub(crate) fn millis(&mut self, range: Range<u32>) -> Duration {
        Duration::from_millis(self.range(range).into())
    }

    /// Repeat an option to make it likelier.
    pub(crate) fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options[self.range(0..options.len() as u32) as usize].clone()
    }
}
