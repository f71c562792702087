//! The monotonic clock, and the conversion of the kernel's receive timestamps to it.

use std::time::{Duration, SystemTime};

use floorplane_engine::Instant;
use rustix::time::{ClockId, clock_gettime};

const REFRESH_NANOS: u64 = 100_000_000;
/// If reading the two clocks takes longer than this, the thread was interrupted in between and the offset is not
/// updated.
const MAX_READ_NANOS: u64 = 20_000;
/// A timestamp that is older than this means that the wall clock has been stepped.
const MAX_AGE_NANOS: u64 = 60_000_000_000;

/// The workers' clock.
pub fn now() -> Instant {
    Instant::from_nanos(read(ClockId::Monotonic))
}

/// Converts a time on the workers' clock to the time of day.
pub fn wall_time(at: Instant) -> SystemTime {
    SystemTime::now() - now().since(at)
}

/// How long the calling thread has run.
pub(crate) fn cpu_time() -> Duration {
    Duration::from_nanos(read(ClockId::ThreadCPUTime))
}

fn read(clock: ClockId) -> u64 {
    Duration::try_from(clock_gettime(clock)).unwrap_or_default().as_nanos() as u64
}

/// Converts packet timestamps to the monotonic clock. The kernel stamps packets by the wall clock, which can be
/// stepped, so the offset between the two is measured again regularly.
#[derive(Debug)]
pub struct Timestamps {
    offset_nanos: u64,
    measured: u64,
}

impl Timestamps {
    #[expect(clippy::new_without_default, reason = "it reads the clocks")]
    pub fn new() -> Self {
        Self { offset_nanos: read(ClockId::Realtime).wrapping_sub(read(ClockId::Monotonic)), measured: 0 }
    }

    pub fn received(&mut self, now: Instant, wall_nanos: Option<u64>) -> Instant {
        if now.as_nanos() - self.measured > REFRESH_NANOS {
            let wall = read(ClockId::Realtime);
            if read(ClockId::Monotonic) - now.as_nanos() < MAX_READ_NANOS {
                *self = Self { offset_nanos: wall.wrapping_sub(now.as_nanos()), measured: now.as_nanos() };
            }
        }
        let plausible = now.as_nanos().saturating_sub(MAX_AGE_NANOS)..=now.as_nanos();
        let received = wall_nanos.map(|wall| wall.wrapping_sub(self.offset_nanos));
        received.filter(|nanos| plausible.contains(nanos)).map_or(now, Instant::from_nanos)
    }
}
