//! When the worker has more to do than it can: which speech is too old to send, and whether it keeps up with its input.
//!
//! Age alone is no reason: after a stall, a worker with time to spare delivers everything a little late.
//! So nothing is shed until the worker has been working for a while without catching up. Ordinary and urgent speech are
//! judged apart, so that an overload by the one is no reason to shed the other.

use std::time::Duration;

use crate::Instant;

const TIME_TO_SEND: Duration = Duration::from_millis(200);
/// It is short, since a request in an emergency call waits for the reading too.
const TIME_TO_READ: Duration = Duration::from_millis(4);
/// Three frames, which a jitter buffer still takes.
const OLDEST_ORDINARY: Duration = Duration::from_millis(60);
/// The whole mouth-to-ear budget of TS 22.179. Urgent media goes first, so it grows old only if it is
/// itself more than the worker can send.
const OLDEST_URGENT: Duration = Duration::from_millis(300);

/// For how long the worker has been at one kind of work without getting to the end of it.
#[derive(Debug)]
pub(super) struct Behind {
    /// So long is an overload.
    limit: Duration,
    /// A longer time between two steps was a stall, and counts only as this much.
    longest_step: Duration,
    /// When the last step was taken, if it left something waiting.
    last_step: Option<Instant>,
    behind_for: Duration,
}

impl Behind {
    pub(super) fn of_reading() -> Self {
        Self::new(TIME_TO_READ, Duration::from_millis(1))
    }

    fn new(limit: Duration, longest_step: Duration) -> Self {
        Self { limit, longest_step, last_step: None, behind_for: Duration::ZERO }
    }

    pub(super) fn step(&mut self, now: Instant) {
        if let Some(last) = self.last_step.replace(now) {
            self.behind_for += now.since(last).min(self.longest_step);
        }
    }

    pub(super) fn caught_up(&mut self) {
        self.last_step = None;
        self.behind_for = Duration::ZERO;
    }

    pub(super) fn is_overload(&self) -> bool {
        self.behind_for >= self.limit
    }
}

#[derive(Debug)]
pub(super) struct Shedding {
    oldest: Duration,
    pub(super) sending: Behind,
}

impl Shedding {
    /// For ordinary calls and for urgent ones.
    pub(super) fn by_priority() -> [Self; 2] {
        let sending = || Behind::new(TIME_TO_SEND, Duration::from_millis(5));
        [OLDEST_ORDINARY, OLDEST_URGENT].map(|oldest| Self { oldest, sending: sending() })
    }

    pub(super) fn is_stale(&self, now: Instant, received: Instant) -> bool {
        self.sending.is_overload() && now.since(received) > self.oldest
    }
}
