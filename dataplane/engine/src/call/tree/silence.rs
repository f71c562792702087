//! Watching the upstream, going on without it, and coming back to it. The standard has no procedure for these.
//!
//! One timer repeats what is unanswered, and otherwise sends a *probe*: a Floor Release for nobody, which is answered
//! with the state of the floor. Tries are counted, not timed, so that a stall of our own is not taken for silence.

use floorplane_wire::mcpt::Field;
use serde::{Deserialize, Serialize};

use super::Upstream;
use super::forward::{Forwarded, Stage};
use super::track::Track;
use crate::call::burst::Cause;
use crate::call::{Call, Context};
use crate::{EndReason, EventKind, FloorMode, Instant, LegId, RevokeCause};

/// After so many without an answer, spread over [`Timers::upstream`](crate::Timers::upstream), the upstream is silent.
pub(super) const TRIES: u8 = 6;
/// A request may rightly have no answer while its grant waits for a talker to stop. From this try on, a probe goes too.
const FIRST_TRY_WITH_PROBE: u8 = 3;
/// An idle floor is probed so many times less often than a busy one.
const IDLE_SLOWDOWN: u32 = 4;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Watch {
    pub(super) is_followed: bool,
    /// It is a call on this node, which cannot go away unnoticed.
    is_linked: bool,
    /// The timer runs from here.
    since: Instant,
    /// Since it was last heard.
    tries: u8,
    /// It has answered us before. From then on nothing else shows that it hears us.
    has_answered: bool,
    /// Our talkers may not be its talkers.
    in_doubt: bool,
}

impl Watch {
    pub(super) fn new(now: Instant, is_linked: bool, in_doubt: bool) -> Self {
        Self { is_followed: false, is_linked, since: now, tries: 0, has_answered: false, in_doubt }
    }
}

impl Call {
    /// The upstream, if there is one, decides from now on. It is asked for what the talkers and the queue have here.
    pub(in crate::call) fn follow(&mut self, cx: &mut Context<'_>) {
        let arbitrates = self.config.arbitrates();
        let Some(upstream) = self.upstream_mut().filter(|upstream| arbitrates && !upstream.watch.is_followed) else {
            return;
        };
        (upstream.watch.is_followed, upstream.watch.tries, upstream.sequence) = (true, 0, None);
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
        // A link's greeting has come ahead of it, and speech would be heard for a while with no Floor Taken.
        let is_uninformed = |upstream: &&Upstream| upstream.watch.is_linked && upstream.forwarded.is_empty();
        if let Some(upstream) = self.upstream().filter(is_uninformed) {
            self.send_probe(cx, upstream.leg);
        }
    }

    /// For a call that has just woken, and so has nothing under way. It decides until it [follows](Self::follow).
    pub(in crate::call) fn stand_alone_quietly(&mut self) {
        if let Some(upstream) = self.upstream_mut() {
            upstream.watch.is_followed = false;
        }
    }

    /// For a dormant call, which has nothing to ask for.
    pub(in crate::call) fn follow_quietly(&mut self) {
        let arbitrates = self.config.arbitrates();
        self.upstream_mut().into_iter().for_each(|upstream| upstream.watch.is_followed = arbitrates);
    }

    /// This call decides from now on. Its own talkers go on, and those who wait are judged anew, in their order. The
    /// caller settles the floor.
    pub(in crate::call) fn stand_alone(&mut self, cx: &mut Context<'_>) {
        let Some(leg) = self.followed().map(|upstream| upstream.leg) else { return };
        while let Some(index) = self.talkers.iter().position(|talker| talker.leg() == leg) {
            self.end_burst(cx, index, EndReason::Left);
        }
        let limit = if self.config.mode == FloorMode::MultiTalker { self.config.talker_limit() } else { 1 };
        while self.talkers.len() > limit {
            self.cut_off(cx, self.talkers.len() - 1, RevokeCause::OTHER);
        }
        self.upstream_mut().into_iter().for_each(|upstream| {
            upstream.watch.is_followed = false;
            upstream.forwarded.retain(Forwarded::is_waiting);
        });
        self.restart_burst_timers(cx.now);
        // Floor Idle, if it comes to that, waits until the last has been judged.
        while let Some(Forwarded { mut request, position, .. }) = self.take_next_forwarded() {
            if position.is_some() && self.queue.is_empty() && self.has_place_for(&request) {
                // A queued client does not ask again, and its wait is no part of the access time.
                request.rank = self.rank(&request);
                self.grant(cx, request, Cause::Queue);
            } else {
                _ = self.decide(cx, request);
            }
        }
    }

    pub(in crate::call) fn upstream_deadline(&self) -> Option<Instant> {
        let upstream = self.upstream().filter(|_| self.config.arbitrates())?;
        let (watch, limit) = (&upstream.watch, self.config.timers.upstream);
        let interval = match () {
            () if !watch.is_followed => limit,
            () if self.awaits_upstream() || watch.in_doubt => limit / TRIES.into(),
            () if self.idle.is_none() || !upstream.forwarded.is_empty() => limit,
            () if watch.is_linked => return None,
            () => limit * IDLE_SLOWDOWN,
        };
        Some(watch.since + interval)
    }

    pub(in crate::call) fn handle_upstream_timeout(&mut self, cx: &mut Context<'_>) {
        let Some(upstream) = self.upstream_mut() else { return };
        let (leg, watch) = (upstream.leg, &mut upstream.watch);
        (watch.since, watch.in_doubt, watch.tries) = (cx.now, false, watch.tries.saturating_add(1));
        let (is_followed, tries) = (watch.is_followed, watch.tries);
        if is_followed && tries > TRIES {
            self.report(cx, Some(leg), EventKind::Silent);
            return self.stand_alone(cx);
        }
        let has_repeated = self.repeat_unanswered(cx);
        if !has_repeated || tries >= FIRST_TRY_WITH_PROBE {
            self.send_probe(cx, leg);
        }
        if !has_repeated && tries == 1 {
            self.ask_positions(cx);
        }
    }

    /// The state of the floor is asked for soon.
    pub(in crate::call) fn doubt_upstream(&mut self) {
        self.upstream_mut().into_iter().for_each(|upstream| upstream.watch.in_doubt = true);
    }

    /// Something has come from the upstream. `is_answer` says that it has our Track Info.
    pub(super) fn hear_upstream(&mut self, cx: &mut Context<'_>, is_answer: bool) {
        let Some(upstream) = self.upstream_mut().filter(|upstream| is_answer || !upstream.watch.has_answered) else {
            return;
        };
        (upstream.watch.tries, upstream.watch.has_answered) = (0, is_answer);
        if !upstream.watch.is_followed {
            let leg = upstream.leg;
            self.report(cx, Some(leg), EventKind::Recovered);
            self.follow(cx);
        }
    }

    /// Something is about to go up that must be answered.
    pub(super) fn expect_answer(&mut self, now: Instant) {
        let is_first = !self.awaits_upstream();
        if let Some(upstream) = self.upstream_mut().filter(|_| is_first) {
            (upstream.watch.since, upstream.watch.tries) = (now, 1);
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
