//! When a node was dead, so that its clients can tell a failure that a kill excuses from one that it does not.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

/// Counts the start and the end of each, so it is odd during one.
#[derive(Debug, Default)]
pub(super) struct Outages(AtomicU32);

/// The time between two outages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Life(u32);

impl Outages {
    /// It ends even if `work` fails, so that nobody waits for ever.
    pub(super) fn during<T>(&self, work: impl FnOnce() -> T) -> T {
        self.0.fetch_add(1, Ordering::SeqCst);
        let outcome = catch_unwind(AssertUnwindSafe(work));
        self.0.fetch_add(1, Ordering::SeqCst);
        outcome.unwrap_or_else(|panic| resume_unwind(panic))
    }

    /// `None` during an outage.
    pub(super) fn life(&self) -> Option<Life> {
        Some(self.0.load(Ordering::SeqCst)).filter(|count| count.is_multiple_of(2)).map(Life)
    }

    pub(super) fn wait_for_life(&self) -> Life {
        loop {
            match self.life() {
                Some(life) => return life,
                None => std::thread::sleep(Duration::from_millis(10)),
            }
        }
    }

    pub(super) fn has_ended(&self, life: Life) -> bool {
        self.life() != Some(life)
    }
}
