//! All the chance in a run.

use std::ops::Range;
use std::time::Duration;

#[derive(Debug)]
pub(crate) struct Dice(oorandom::Rand32);

impl Dice {
    pub(crate) fn new(seed: u64) -> Self {
        Self(oorandom::Rand32::new(seed))
    }

    pub(crate) fn roll(&mut self, range: Range<u32>) -> u32 {
        self.0.rand_range(range)
    }

    pub(crate) fn percent(&mut self, chance: u32) -> bool {
        self.roll(0..100) < chance
    }

    pub(crate) fn millis(&mut self, range: Range<u32>) -> Duration {
        Duration::from_millis(self.roll(range).into())
    }

    /// Repeat an option to make it likelier.
    pub(crate) fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        options[self.roll(0..options.len() as u32) as usize].clone()
    }
}
