//! Records when a node was dead, so that its clients can tell whether a kill explains a failure.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

/// A counter that is raised at the start and at the end of each outage, so it is odd during an outage.
#[derive(Debug, Default)]
pub(super) struct Outages(AtomicU32);

/// Identifies one period between two outages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Uptime(u32);

impl Outages {
    /// Marks an outage while `work` runs. The outage ends even if `work` panics, so that no client waits for ever.
    pub(super) fn during<T>(&self, work: impl FnOnce() -> T) -> T {
        self.0.fetch_add(1, Ordering::SeqCst);
        let outcome = catch_unwind(AssertUnwindSafe(work));
        self.0.fetch_add(1, Ordering::SeqCst);
        outcome.unwrap_or_else(|panic| resume_unwind(panic))
    }

    /// The current period of uptime, or `None` during an outage.
    pub(super) fn uptime(&self) -> Option<Uptime> {
        Some(self.0.load(Ordering::SeqCst)).filter(|count| count.is_multiple_of(2)).map(Uptime)
    }

    pub(super) fn wait_until_up(&self) -> Uptime {
        loop {
            match self.uptime() {
                Some(uptime) => return uptime,
                None => std::thread::sleep(Duration::from_millis(10)),
            }
        }
    }

    pub(super) fn has_ended(&self, uptime: Uptime) -> bool {
        self.uptime() != Some(uptime)
    }
}
