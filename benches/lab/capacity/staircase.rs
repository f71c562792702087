//! An up-and-down search. The load rises after a success and falls after a failure, so it comes to move around the
//! load at which half of the trials succeed. Unlike a bisection, it recovers from a trial that failed by chance.

const MAX_FACTOR: f64 = 1.4;
const MIN_FACTOR: f64 = 1.03;
/// After this many steps in one direction the limit is not near, and the steps grow again.
const LONG_RUN: u32 = 3;

#[derive(Debug)]
pub(super) struct Staircase {
    load: f64,
    max_load: f64,
    factor: f64,
    is_rising: bool,
    /// How many steps have gone in the present direction.
    run: u32,
}

impl Staircase {
    pub(super) fn new(first_load: u32, max_load: u32) -> Self {
        let load = first_load.min(max_load).into();
        Self { load, max_load: max_load.into(), factor: MAX_FACTOR, is_rising: true, run: 0 }
    }

    pub(super) fn load(&self) -> u32 {
        self.load.round() as u32
    }

    pub(super) fn step(&mut self, has_succeeded: bool) {
        if has_succeeded != self.is_rising {
            self.is_rising = has_succeeded;
            self.run = 0;
            self.factor = self.factor.sqrt().max(MIN_FACTOR);
        } else if self.run >= LONG_RUN {
            self.factor = self.factor.powi(2).min(MAX_FACTOR);
        }
        self.run += 1;
        let load = if has_succeeded { self.load * self.factor } else { self.load / self.factor };
        self.load = load.min(self.max_load).max(1.0);
    }
}
