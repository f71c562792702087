//! Sends that are due by the clock, whatever the node does.

use std::num::NonZeroU64;
use std::time::{Duration, Instant};

use crate::{interrupt, kernel};

/// The times from `first` on that are before `end`.
pub(crate) fn every(interval: Duration, first: Duration, end: Duration) -> impl Iterator<Item = Duration> {
    (0..).map(move |count| first + interval * count).take_while(move |&time| time < end)
}

/// Makes this thread wake on time. A generator that waited for a busy CPU would never send at the moments that matter.
pub(crate) fn be_punctual() -> anyhow::Result<()> {
    // A refusal makes sends late. Delays count from the send, and so leave that out.
    _ = kernel::run_ahead();
    Ok(rustix::thread::set_current_timer_slack(NonZeroU64::new(1))?)
}

pub(crate) fn wait_until(due: Instant) -> anyhow::Result<()> {
    interrupt::check()?;
    std::thread::sleep(due.saturating_duration_since(Instant::now()));
    Ok(())
}
