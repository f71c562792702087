//! The call's deadline, the timers of an idle floor, and the call's lifetime.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::party::Party;
use super::{Call, Context};
use crate::engine::REPEAT_REPORT;
use crate::fanout::{Audience, Priority};
use crate::time::{earliest, is_due};
use crate::{DequeueReason, EventKind, Instant, Timers};

/// T4 runs in every idle call, for as long as it lasts. So long ones run out together, on a coarse tick, and
/// thousands of quiet groups wake their worker twice a second.
const LONG_HANG_TIME: Duration = Duration::from_secs(20);
const HANG_TICK: Duration = Duration::from_millis(500);

/// A message that is sent again, up to a count that includes its first sending (§11).
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Repeat {
    pub(super) due: Instant,
    sent: u8,
}

impl Repeat {
    pub(super) fn first(now: Instant, interval: Duration, limit: u8) -> Option<Self> {
        Self { due: now, sent: 0 }.next(now, interval, limit)
    }

    /// Counts one more sending. `None` if that was the last.
    pub(super) fn next(self, now: Instant, interval: Duration, limit: u8) -> Option<Self> {
        let sent = self.sent.saturating_add(1);
        (sent < limit).then(|| Self { due: now + interval, sent })
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Idle {
    /// T4 runs from here.
    inactive_since: Instant,
    /// T7 and C7.
    repeat: Option<Repeat>,
}

impl Idle {
    pub(super) fn since(now: Instant) -> Self {
        Self { inactive_since: now, repeat: None }
    }

    pub(super) fn announced(&mut self, now: Instant, timers: &Timers) {
        self.repeat = Repeat::first(now, timers.repeat_idle, timers.idle_count);
    }
}

/// These are kept as starting times, so that a changed limit applies to the time that has passed.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Lifetime {
    created: Instant,
    /// How long the call had lasted by then, before a restart.
    age: Duration,
    /// The longest duration that has been reported. A new limit is reported anew.
    reported_duration: Option<Duration>,
    last_active: Instant,
    /// Expiry has been reported, and is not reported again before this.
    quiet_until: Instant,
}

impl Lifetime {
    pub(super) fn since(now: Instant, age: Duration) -> Self {
        Self { created: now, age, reported_duration: None, last_active: now, quiet_until: now }
    }
}

impl Call {
    /// A packet or a change has come.
    pub(crate) fn touch(&mut self, now: Instant) {
        self.lifetime.last_active = now;
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        if self.dormant {
            return None;
        }
        earliest([
            earliest(self.talkers.iter().map(|talker| talker.deadline())),
            self.rogues.front().map(|rogue| rogue.due),
            self.longest_waiting().map(|(due, _)| due),
            self.upstream_deadline(),
            self.idle_repeat_due(),
            self.inactivity_due(),
            self.max_duration_due(),
            self.expiry_due(),
            self.buffer.deadline(),
            self.mappings.deadline(),
        ])
    }

    /// Handles one timer that has run out. The engine calls again while any has.
    pub(crate) fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        let now = cx.now;
        cx.fanout.input_priority = Priority::Timer;
        if let Some(index) = self.talkers.iter().position(|talker| is_due(talker.deadline(), now)) {
            self.handle_talker_timeout(cx, index);
        } else if self.rogues.front().is_some_and(|rogue| rogue.due <= now) {
            self.handle_rogue_timeout(cx);
        } else if let Some((_, party)) = self.longest_waiting().filter(|&(due, _)| due <= now) {
            self.cancel(cx, party, DequeueReason::TimedOut, None);
        } else if is_due(self.upstream_deadline(), now) {
            self.handle_upstream_timeout(cx);
        } else if is_due(self.idle_repeat_due(), now) {
            self.repeat_idle(cx);
        } else if is_due(self.inactivity_due(), now) {
            // Whether that ends the call is call control's decision (§6.3.4.3.5).
            self.idle.iter_mut().for_each(|idle| idle.inactive_since = now);
            self.report(cx, None, EventKind::Inactive);
        } else if is_due(self.max_duration_due(), now) {
            self.lifetime.reported_duration = self.config.timers.max_duration;
            self.report(cx, None, EventKind::MaxDuration);
        } else if is_due(self.expiry_due(), now) {
            self.lifetime.quiet_until = now + REPEAT_REPORT;
            self.report(cx, None, EventKind::CallExpired);
        } else if is_due(self.buffer.deadline(), now) {
            self.buffer.close();
        } else {
            self.mappings.handle_timeout(cx);
        }
        self.settle(cx);
    }

    /// §6.3.4.3.2.
    pub(super) fn enter_idle(&mut self, cx: &mut Context<'_>) {
        self.idle.insert(Idle::since(cx.now)).announced(cx.now, &self.config.timers);
        self.announce_idle(cx, Audience::EVERYONE, false);
        // To the member whose burst has just ended, Floor Idle is the answer to its Floor Release.
        if let Some(leg) = self.recent.last_talker().filter(|&leg| !self.is_upstream(leg)) {
            cx.fanout.serve_early(cx.call, leg);
        }
        self.report(cx, None, EventKind::Idle);
    }

    /// §6.3.4.3.4.
    fn repeat_idle(&mut self, cx: &mut Context<'_>) {
        let timers = &self.config.timers;
        if let Some(idle) = &mut self.idle {
            idle.repeat = idle.repeat.and_then(|repeat| repeat.next(cx.now, timers.repeat_idle, timers.idle_count));
        }
        self.announce_idle(cx, Audience::EVERYONE, false);
    }

    fn longest_waiting(&self) -> Option<(Instant, Party)> {
        let limit = self.config.timers.queued?;
        // Those for whom a talker is leaving have their place, and wait only for the grace to end.
        self.queue.iter().skip(self.leaving()).map(|request| (request.since + limit, request.party())).min()
    }

    fn idle_repeat_due(&self) -> Option<Instant> {
        Some(self.idle.as_ref()?.repeat?.due)
    }

    fn inactivity_due(&self) -> Option<Instant> {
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
