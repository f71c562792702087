//! Detects a silent upstream, decides the floor locally while it is silent, and returns to it. The standard has no
//! procedure for this.
//!
//! One timer repeats unanswered messages. When there are none it sends a *probe*, which is a Floor Release for nobody
//! that the upstream answers with the floor state. Tries are counted instead of timed, so that a stall of this node is
//! not mistaken for the upstream's silence.

use floorplane_wire::mcpt::Field;
use serde::{Deserialize, Serialize};

use super::Upstream;
use super::forward::{Forwarded, Stage};
use super::track::Track;
use crate::call::burst::Cause;
use crate::call::{Call, Context};
use crate::{EndReason, EventKind, FloorMode, Instant, LegId, RevokeCause};

/// The upstream counts as silent after this many tries without an answer. They are spread over
/// [`Timers::upstream`](crate::Timers::upstream).
pub(super) const MAX_TRIES: u8 = 6;
/// A request may correctly get no answer while its grant waits for a talker to stop. From this try on, a probe is
/// therefore sent with it.
const FIRST_TRY_WITH_PROBE: u8 = 3;
/// An idle floor is probed this many times less often than a busy one.
const IDLE_SLOWDOWN: u32 = 4;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Watch {
    pub(super) is_followed: bool,
    /// The upstream is a call on this node, which cannot disappear unnoticed.
    is_linked: bool,
    /// When the timer was last started.
    since: Instant,
    /// How many tries there have been since the upstream was last heard.
    tries: u8,
    /// The upstream has answered one of our messages. From then on, only answers count as proof that it hears us.
    has_answered: bool,
    /// Our list of talkers may differ from the upstream's, so a probe is due soon.
    needs_state: bool,
}

impl Watch {
    pub(super) fn new(now: Instant, is_linked: bool, needs_state: bool) -> Self {
        Self { is_followed: false, is_linked, since: now, tries: 0, has_answered: false, needs_state }
    }
}

impl Call {
    /// Lets the upstream, if there is one, decide from now on. The current talkers and the queued requests are sent to
    /// it.
    pub(in crate::call) fn follow(&mut self, cx: &mut Context<'_>) {
        let arbitrates = self.config.arbitrates();
        let Some(upstream) = self.upstream_mut().filter(|upstream| arbitrates && !upstream.watch.is_followed) else {
            return;
        };
        upstream.watch.is_followed = true;
        upstream.watch.tries = 0;
        upstream.sequence = None;
        self.restart_burst_timers(cx.now);
        for index in 0..self.talkers.len() {
            self.talkers[index].overriding = false;
            self.claim(cx, index);
        }
        for position in 1..=self.queue.len() {
            let request = self.queue.remove(0);
            let ssrc = self.audio_ssrc(&request);
            if let Err(cause) = self.send_up(cx, request, ssrc, Stage::Asked) {
                self.deny(cx, &request, cause);
            } else if self.can_queue(&request)
                && let Some(entry) = self.upstream_mut().and_then(|upstream| upstream.forwarded.last_mut())
            {
                entry.position = u8::try_from(position).ok();
            }
        }
        // A linked call sent its floor state before this end of the link existed. Without a probe, members would hear
        // speech for a while with no Floor Taken.
        let is_uninformed = |upstream: &&Upstream| upstream.watch.is_linked && upstream.forwarded.is_empty();
        if let Some(upstream) = self.upstream().filter(is_uninformed) {
            self.send_probe(cx, upstream.leg);
        }
    }

    /// Makes a call that has just resumed decide locally until [`Self::follow`]. It has no forwarded requests, so
    /// nothing is sent.
    pub(in crate::call) fn decide_locally_quietly(&mut self) {
        if let Some(upstream) = self.upstream_mut() {
            upstream.watch.is_followed = false;
        }
    }

    /// Makes a call that is being restored follow its upstream. It has no talkers or requests, so nothing is sent.
    pub(in crate::call) fn follow_quietly(&mut self) {
        let arbitrates = self.config.arbitrates();
        if let Some(upstream) = self.upstream_mut() {
            upstream.watch.is_followed = arbitrates;
        }
    }

    /// Makes this call decide the floor itself. Its own talkers continue, and waiting requests are decided again in
    /// their order. [`Self::settle`] must be called afterwards.
    pub(in crate::call) fn decide_locally(&mut self, cx: &mut Context<'_>) {
        let Some(leg) = self.followed().map(|upstream| upstream.leg) else { return };
        while let Some(index) = self.talkers.iter().position(|talker| talker.leg() == leg) {
            self.end_burst(cx, index, EndReason::Left);
        }
        let limit = if self.config.mode == FloorMode::MultiTalker { self.config.talker_limit() } else { 1 };
        while self.talkers.len() > limit {
            self.cut_off(cx, self.talkers.len() - 1, RevokeCause::OTHER);
        }
        if let Some(upstream) = self.upstream_mut() {
            upstream.watch.is_followed = false;
            upstream.forwarded.retain(Forwarded::is_waiting);
        }
        self.restart_burst_timers(cx.now);
        // The floor is not settled inside this loop, so no Floor Idle is sent before the last request has been decided.
        while let Some(Forwarded { mut request, position, .. }) = self.take_next_forwarded() {
            if position.is_some() && self.queue.is_empty() && self.has_place_for(&request) {
                // This counts as a grant from the queue. A queued client does not repeat its request, and its wait must
                // not count as access time.
                request.rank = self.rank(&request);
                self.grant(cx, request, Cause::Queue);
            } else {
                _ = self.decide(cx, request);
            }
        }
    }

    pub(in crate::call) fn upstream_deadline(&self) -> Option<Instant> {
        let upstream = self.upstream().filter(|_| self.config.arbitrates())?;
        let watch = &upstream.watch;
        let limit = self.config.timers.upstream;
        let interval = if !watch.is_followed {
            limit
        } else if self.awaits_upstream() || watch.needs_state {
            limit / MAX_TRIES.into()
        } else if self.idle.is_none() || !upstream.forwarded.is_empty() {
            limit
        } else if watch.is_linked {
            return None;
        } else {
            limit * IDLE_SLOWDOWN
        };
        Some(watch.since + interval)
    }

    pub(in crate::call) fn handle_upstream_timeout(&mut self, cx: &mut Context<'_>) {
        let Some(upstream) = self.upstream_mut() else { return };
        let (leg, watch) = (upstream.leg, &mut upstream.watch);
        watch.since = cx.now;
        watch.needs_state = false;
        watch.tries = watch.tries.saturating_add(1);
        let (is_followed, tries) = (watch.is_followed, watch.tries);
        if is_followed && tries > MAX_TRIES {
            self.report(cx, Some(leg), EventKind::Silent);
            return self.decide_locally(cx);
        }
        let has_repeated = self.repeat_unanswered(cx);
        if !has_repeated || tries >= FIRST_TRY_WITH_PROBE {
            self.send_probe(cx, leg);
        }
        if !has_repeated && tries == 1 {
            self.ask_positions(cx);
        }
    }

    /// Arranges for the upstream to be asked for the floor state soon.
    pub(in crate::call) fn request_upstream_state(&mut self) {
        if let Some(upstream) = self.upstream_mut() {
            upstream.watch.needs_state = true;
        }
    }

    /// Notes that the upstream has been heard. `is_answer` says that the message carries our Track Info.
    pub(super) fn hear_upstream(&mut self, cx: &mut Context<'_>, is_answer: bool) {
        let Some(upstream) = self.upstream_mut().filter(|upstream| is_answer || !upstream.watch.has_answered) else {
            return;
        };
        upstream.watch.tries = 0;
        upstream.watch.has_answered = is_answer;
        if !upstream.watch.is_followed {
            let leg = upstream.leg;
            self.report(cx, Some(leg), EventKind::Recovered);
            self.follow(cx);
        }
    }

    /// Starts counting tries, for a message to the upstream that needs an answer.
    pub(super) fn expect_answer(&mut self, now: Instant) {
        let is_first = !self.awaits_upstream();
        if let Some(upstream) = self.upstream_mut().filter(|_| is_first) {
            upstream.watch.since = now;
            upstream.watch.tries = 1;
        }
    }

    fn send_probe(&self, cx: &mut Context<'_>, upstream: LegId) {
        self.send_release(cx, Field::TrackInfo(Track::probe(upstream).info()));
    }

    fn awaits_upstream(&self) -> bool {
        self.upstream().is_some_and(|upstream| upstream.watch.tries > 0)
            || self.forwarded().iter().any(Forwarded::is_unanswered)
    }
}
