//! Which speech is too old to send, when there is more than the worker can copy.
//!
//! Age alone is no reason: after a stall, a worker with time to spare delivers everything a little late.
//! So nothing is shed until the worker has been sending for a while without catching up. Ordinary and urgent speech are
//! judged apart, so that an overload by the one is no reason to shed the other.

use std::time::Duration;

use crate::Instant;

const TIME_TO_CATCH_UP: Duration = Duration::from_millis(200);
/// A longer time between two slices was a stall, and counts only as this much.
const LONGEST_GAP: Duration = Duration::from_millis(5);
/// Three frames, which a jitter buffer still takes.
const OLDEST_ORDINARY: Duration = Duration::from_millis(60);
/// The whole mouth-to-ear budget of TS 22.179. Urgent media goes first, so it grows old only if it is
/// itself more than the worker can send.
const OLDEST_URGENT: Duration = Duration::from_millis(300);

#[derive(Debug)]
pub(super) struct Shedding {
    oldest: Duration,
    /// When the last slice was filled, if it left such speech waiting.
    last_slice: Option<Instant>,
    behind_for: Duration,
}

impl Shedding {
    /// For ordinary calls and for urgent ones.
    pub(super) fn by_priority() -> [Self; 2] {
        [OLDEST_ORDINARY, OLDEST_URGENT].map(|oldest| Self { oldest, last_slice: None, behind_for: Duration::ZERO })
    }

    pub(super) fn start_slice(&mut self, now: Instant) {
        self.behind_for = match self.last_slice.replace(now) {
            Some(last) => self.behind_for + now.since(last).min(LONGEST_GAP),
            None => Duration::ZERO,
        };
    }

    pub(super) fn caught_up(&mut self) {
        self.last_slice = None;
    }

    pub(super) fn is_stale(&self, now: Instant, received: Instant) -> bool {
        self.behind_for >= TIME_TO_CATCH_UP && now.since(received) > self.oldest
    }
}
