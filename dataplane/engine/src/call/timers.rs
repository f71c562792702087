//! The call's deadline, the timers of an idle floor, and the call's lifetime.

use std::num::NonZeroU8;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::party::Party;
use super::{Call, Context};
use crate::engine::REPORT_INTERVAL;
use crate::fanout::{Audience, Priority};
use crate::time::{earliest, is_due};
use crate::{DequeueReason, EventKind, Instant, Timers};

/// T4 runs for as long as a call is idle. A T4 of at least this length is rounded up to a coarse tick, so that
/// thousands of idle calls wake their worker only twice a second.
const LONG_HANG_TIME: Duration = Duration::from_secs(20);
const HANG_TICK: Duration = Duration::from_millis(500);

/// The timer and counter of a message that is repeated. The limit on the count includes the first transmission (§11).
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Repeat {
    pub(super) due: Instant,
    sent: NonZeroU8,
}

impl Repeat {
    pub(super) fn first(now: Instant, interval: Duration, limit: u8) -> Option<Self> {
        (limit > 1).then(|| Self { due: now + interval, sent: NonZeroU8::MIN })
    }

    /// Counts one more transmission. Returns `None` if that was the last.
    pub(super) fn next(self, now: Instant, interval: Duration, limit: u8) -> Option<Self> {
        let sent = self.sent.saturating_add(1);
        (sent.get() < limit).then(|| Self { due: now + interval, sent })
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Idle {
    /// When T4 was last started.
    inactive_since: Instant,
    /// T7 and C7, which repeat Floor Idle.
    repeat: Option<Repeat>,
    /// Call control has been warned that T4 will expire.
    #[serde(default)]
    pub(super) is_warned: bool,
}

impl Idle {
    pub(super) fn since(now: Instant) -> Self {
        Self { inactive_since: now, repeat: None, is_warned: false }
    }

    pub(super) fn announced(&mut self, now: Instant, timers: &Timers) {
        self.repeat = Repeat::first(now, timers.repeat_idle, timers.idle_count);
    }
}

/// The times from which the call's maximum duration and idle expiry are measured. They are kept as start times and not
/// as deadlines, so that a changed limit takes into account the time that has already passed.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Lifetime {
    created: Instant,
    /// How long the call had already lasted at `created`. This is zero unless the call was restored.
    age: Duration,
    /// The maximum duration that has been reported as reached. If the limit is changed, the new one is reported too.
    reported_duration: Option<Duration>,
    last_active: Instant,
    /// After the expiry has been reported, it is not reported again before this time.
    quiet_until: Instant,
}

impl Lifetime {
    pub(super) fn since(now: Instant, age: Duration) -> Self {
        Self { created: now, age, reported_duration: None, last_active: now, quiet_until: now }
    }
}

impl Call {
    /// Notes that a packet or a change has arrived, which postpones the call's idle expiry.
    pub(crate) fn touch(&mut self, now: Instant) {
        self.lifetime.last_active = now;
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        if self.restoring {
            return None;
        }
        earliest([
            earliest(self.talkers.iter().map(|talker| talker.deadline())),
            self.delayed_due(),
            self.unpermitted_senders.front().map(|sender| sender.due),
            self.longest_waiting().map(|(due, _)| due),
            self.upstream_deadline(),
            self.idle_repeat_due(),
            self.inactivity_due(),
            self.warning_due(),
            self.max_duration_due(),
            self.expiry_due(),
            self.buffer.deadline(),
            self.mappings.deadline(),
        ])
    }

    /// Handles one expired timer. The engine calls this again for as long as the call's deadline is in the past.
    pub(crate) fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        let now = cx.now;
        cx.fanout.input_priority = Priority::Timer;
        if is_due(self.warning_due(), now) {
            self.warn(cx);
        } else if let Some(index) = self.talkers.iter().position(|talker| is_due(talker.deadline(), now)) {
            self.handle_talker_timeout(cx, index);
        } else if is_due(self.delayed_due(), now) {
            self.forward_delayed(cx);
        } else if self.unpermitted_senders.front().is_some_and(|sender| sender.due <= now) {
            self.handle_unpermitted_timeout(cx);
        } else if let Some((_, party)) = self.longest_waiting().filter(|&(due, _)| due <= now) {
            self.cancel(cx, party, DequeueReason::TimedOut, None);
        } else if is_due(self.upstream_deadline(), now) {
            self.handle_upstream_timeout(cx);
        } else if is_due(self.idle_repeat_due(), now) {
            self.repeat_idle(cx);
        } else if is_due(self.inactivity_due(), now) {
            // Whether that ends the call is call control's decision (§6.3.4.3.5).
            if let Some(idle) = &mut self.idle {
                idle.inactive_since = now;
                idle.is_warned = false;
            }
            self.report(cx, None, EventKind::Inactive);
        } else if is_due(self.max_duration_due(), now) {
            self.lifetime.reported_duration = self.config.timers.max_duration;
            self.report(cx, None, EventKind::MaxDuration);
        } else if is_due(self.expiry_due(), now) {
            self.lifetime.quiet_until = now + REPORT_INTERVAL;
            self.report(cx, None, EventKind::CallExpired);
        } else if is_due(self.buffer.deadline(), now) {
            self.buffer.close();
        } else {
            self.mappings.handle_timeout(cx);
        }
        self.settle(cx);
    }

    /// Makes the floor idle (§6.3.4.3.2).
    pub(super) fn enter_idle(&mut self, cx: &mut Context<'_>) {
        self.idle.insert(Idle::since(cx.now)).announced(cx.now, &self.config.timers);
        self.announce_idle(cx, Audience::EVERYONE, false);
        // For the member whose burst has just ended, Floor Idle is the answer to its Floor Release, so that member gets
        // it first.
        if let Some(leg) = self.recent.last_talker().filter(|&leg| !self.is_upstream(leg)) {
            cx.fanout.serve_early(cx.call, leg);
        }
        self.report(cx, None, EventKind::Idle);
    }

    /// Repeats Floor Idle when T7 expires (§6.3.4.3.4).
    fn repeat_idle(&mut self, cx: &mut Context<'_>) {
        let timers = &self.config.timers;
        if let Some(idle) = &mut self.idle {
            idle.repeat = idle.repeat.and_then(|repeat| repeat.next(cx.now, timers.repeat_idle, timers.idle_count));
        }
        self.announce_idle(cx, Audience::EVERYONE, false);
    }

    fn longest_waiting(&self) -> Option<(Instant, Party)> {
        let limit = self.config.timers.queued?;
        // Requests for which a talker is being revoked do not time out. They wait only for the grace period to end.
        self.queue.iter().skip(self.leaving()).map(|request| (request.since + limit, request.party())).min()
    }

    fn idle_repeat_due(&self) -> Option<Instant> {
        Some(self.idle.as_ref()?.repeat?.due)
    }

    pub(super) fn inactivity_due(&self) -> Option<Instant> {
        let limit = self.config.timers.inactivity?;
        let due = self.idle.as_ref()?.inactive_since + limit;
        Some(if limit < LONG_HANG_TIME { due } else { due.rounded_up(HANG_TICK) })
    }

    fn max_duration_due(&self) -> Option<Instant> {
        let limit = self.config.timers.max_duration.filter(|&limit| self.lifetime.reported_duration != Some(limit))?;
        Some(self.lifetime.created + limit.saturating_sub(self.lifetime.age))
    }

    fn expiry_due(&self) -> Option<Instant> {
        Some((self.lifetime.last_active + self.config.idle_expiry?).max(self.lifetime.quiet_until))
    }
}
