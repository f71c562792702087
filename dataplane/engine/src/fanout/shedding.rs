//! Detects overload: decides which speech is too old to send, and whether the worker keeps up with its input.
//!
//! Age alone is no reason to drop speech. After a stall, a worker with spare capacity delivers everything a little
//! late. Speech is therefore dropped only once the worker has been busy for a while without catching up. Ordinary and
//! urgent speech are tracked separately, so that an overload of one does not drop the other.

use std::time::Duration;

use crate::Instant;

const TIME_TO_SEND: Duration = Duration::from_millis(200);
/// How long reading may be behind before it counts as overload. This is short, because requests in emergency calls wait
/// for the reading too.
const TIME_TO_READ: Duration = Duration::from_millis(4);
/// In an overload, ordinary speech that is older than this is dropped. It is three frames, which a jitter buffer can
/// still absorb.
const MAX_ORDINARY_AGE: Duration = Duration::from_millis(60);
/// The same limit for urgent speech is the whole mouth-to-ear budget of TS 22.179. Urgent speech is sent first, so it
/// gets this old only if it alone is more than the worker can send.
const MAX_URGENT_AGE: Duration = Duration::from_millis(300);

/// Measures how long the worker has been doing one kind of work without catching up.
#[derive(Debug)]
pub(super) struct Behind {
    /// Being behind for this long counts as overload.
    limit: Duration,
    /// A longer gap between two steps is a stall of the thread, and counts as only this much.
    max_step: Duration,
    /// When the last step was taken, if it left work waiting.
    last_step: Option<Instant>,
    behind_for: Duration,
}

impl Behind {
    pub(super) fn of_reading() -> Self {
        Self::new(TIME_TO_READ, Duration::from_millis(1))
    }

    fn new(limit: Duration, max_step: Duration) -> Self {
        Self { limit, max_step, last_step: None, behind_for: Duration::ZERO }
    }

    pub(super) fn step(&mut self, now: Instant) {
        if let Some(last) = self.last_step.replace(now) {
            self.behind_for += now.since(last).min(self.max_step);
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
    /// Returns the states for ordinary calls and for urgent ones.
    pub(super) fn by_priority() -> [Self; 2] {
        let sending = || Behind::new(TIME_TO_SEND, Duration::from_millis(5));
        [MAX_ORDINARY_AGE, MAX_URGENT_AGE].map(|oldest| Self { oldest, sending: sending() })
    }

    pub(super) fn is_stale(&self, now: Instant, received: Instant) -> bool {
        self.sending.is_overload() && now.since(received) > self.oldest
    }
}
