//! The delays that a worker measures, from the kernel's receive timestamp to the return of the send.

use std::time::Duration;

use hdrhistogram::Histogram;

const MAX_MICROS: u64 = 60_000_000;

/// Delays in microseconds, to within 1 %. Recording never allocates.
#[derive(Clone, Debug)]
pub struct Distribution {
    pub micros: Histogram<u64>,
    pub sum: Duration,
}

impl Default for Distribution {
    fn default() -> Self {
        let micros = Histogram::new_with_bounds(1, MAX_MICROS, 2).expect("the bounds are constant and valid");
        Self { micros, sum: Duration::ZERO }
    }
}

impl Distribution {
    pub fn record(&mut self, delay: Duration) {
        self.micros.saturating_record(delay.as_micros() as u64);
        self.sum += delay;
    }

    pub fn add(&mut self, other: &Self) {
        self.micros.add(&other.micros).expect("all distributions have the same bounds");
        self.sum += other.sum;
    }
}

#[derive(Clone, Debug, Default)]
pub struct Latencies {
    /// From a Floor Request to the Floor Granted that answers it at once.
    pub access: Distribution,
    /// From a media packet to its last copy.
    pub forward: Distribution,
}

impl Latencies {
    pub fn add(&mut self, other: &Self) {
        self.access.add(&other.access);
        self.forward.add(&other.forward);
    }
}
