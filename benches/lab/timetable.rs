//! Sending at fixed times, whatever the node does.

use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use crate::{interrupt, kernel};

/// The times from `first` up to `end`, one `interval` apart.
pub(crate) fn every(interval: Duration, first: Duration, end: Duration) -> impl Iterator<Item = Duration> {
    (0..).map(move |count| first + interval * count).take_while(move |&time| time < end)
}

/// Makes this thread wake on time. A load generator that had to wait for a busy CPU would never send at the moments
/// that matter.
pub(crate) fn prepare_for_exact_timing() -> anyhow::Result<()> {
    // If real-time priority is refused, sends may be late. Delays are counted from the actual send, so they stay
    // correct.
    _ = kernel::set_realtime_priority();
    Ok(rustix::thread::set_current_timer_slack(NonZeroU64::new(1))?)
}

pub(crate) fn wait_until(due: Instant) -> anyhow::Result<()> {
    interrupt::check()?;
    std::thread::sleep(due.saturating_duration_since(Instant::now()));
    Ok(())
}
