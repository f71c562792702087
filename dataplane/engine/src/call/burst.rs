//! The life of a talk burst, from its grant to its end (§6.3.4.4, §6.3.4.5).

use std::iter::successors;

use floorplane_wire::Ssrc;
use serde::{Deserialize, Serialize};

use super::heard::InStream;
use super::party::Party;
use super::recent::LastBurst;
use super::request::{Origin, Request};
use super::timers::Repeat;
use super::{Call, Context};
use crate::fanout::{Audience, Latency};
use crate::time::{earliest, is_due};
use crate::{CallKind, EndReason, EventKind, FloorMode, Instant, LegId, Ptt, RevokeCause};

/// What led to a grant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    Request,
    Queue,
}

/// A party that holds the floor.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Talker {
    pub(super) request: Request,
    /// The audio SSRC that Floor Granted gives this talker.
    pub(super) ssrc: Ssrc,
    /// This is the second talker of a dual floor.
    pub(super) overriding: bool,
    /// When T1 (T11 for an overriding talker) expires, which means that the talker has gone quiet.
    end_of_media: Option<Instant>,
    /// When T2 (T12 for an overriding talker) expires, which means that the burst is too long. The timer starts with
    /// the first packet.
    pub(super) stop_talking: Option<Instant>,
    /// T20 and C20, which repeat Floor Granted until media arrives.
    repeat_granted: Option<Repeat>,
    revoked: Option<Revoked>,
    /// The SSRC of the talker's packets, if that differs from `ssrc` or is expected to.
    #[serde(default)]
    pub(super) rtp_ssrc: Option<Ssrc>,
    /// Which listeners have been told that they hear the talker in the node's stream.
    #[serde(default)]
    pub(super) in_stream: InStream,
    /// How often Floor Taken has been [sent again](super::heard) with another SSRC. A burst that is taken over from a
    /// version without these fields goes on as it was announced.
    #[serde(default = "no_corrections_left")]
    pub(super) corrections: u8,
    /// Call control has been warned that `stop_talking` is near.
    #[serde(default)]
    pub(super) is_warned: bool,
}

/// The "Pending Floor Revoke" state of one talker.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Revoked {
    cause: RevokeCause,
    /// When T3 expires, which ends the burst.
    grace: Instant,
    /// When T8 expires, which repeats Floor Revoke.
    repeat: Instant,
}

fn no_corrections_left() -> u8 {
    u8::MAX
}

impl Talker {
    pub(super) fn leg(&self) -> LegId {
        self.request.leg
    }

    pub(super) fn party(&self) -> Party {
        self.request.party()
    }

    /// The SSRC with which the talker sends, as far as that is known.
    pub(super) fn sent_ssrc(&self) -> Ssrc {
        self.rtp_ssrc.unwrap_or(self.ssrc)
    }

    pub(super) fn has_ssrc(&self, ssrc: Ssrc) -> bool {
        self.ssrc == ssrc || self.rtp_ssrc == Some(ssrc)
    }

    pub(super) fn is_revoked(&self) -> bool {
        self.revoked.is_some()
    }

    /// Checks a talker that was imported from another process. A revoked talker must not have T2 or T20 running,
    /// because nothing would stop them.
    pub(super) fn is_consistent(&self) -> bool {
        !self.is_revoked() || (self.stop_talking.is_none() && self.repeat_granted.is_none())
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        let revoked = self.revoked.map(|revoked| revoked.grace.min(revoked.repeat));
        earliest([self.end_of_media, self.stop_talking, self.repeat_granted.map(|repeat| repeat.due), revoked])
    }
}

impl Call {
    /// Grants the floor (§6.3.4.4.2).
    pub(super) fn grant(&mut self, cx: &mut Context<'_>, request: Request, cause: Cause) {
        self.grant_as(cx, request, self.audio_ssrc(&request), cause);
    }

    pub(super) fn grant_as(&mut self, cx: &mut Context<'_>, request: Request, ssrc: Ssrc, cause: Cause) {
        let leg = request.leg;
        cx.note_class(request.rank.class);
        self.idle = None;
        self.grants = self.grants.wrapping_add(1);
        if self.member(leg).sends_unpermitted {
            // While it sent without permission it was excluded from announcements, so it does not know of the other
            // talkers.
            self.send_other_talkers(cx, leg);
        }
        self.clear_unpermitted(leg);
        self.buffer.granted(leg);
        self.phones.granted(cx.now, &request);

        // A client that is not repeating its request cannot recover from a lost Floor Granted, so the server repeats
        // the grant.
        let unprompted = (self.is_ambient() && !self.follows()) || (cause == Cause::Queue && self.can_queue(&request));
        let timers = &self.config.timers;
        self.talkers.push(Talker {
            request,
            ssrc,
            overriding: self.mode() == FloorMode::Dual && !self.talkers.is_empty(),
            end_of_media: None,
            stop_talking: None,
            repeat_granted: Repeat::first(cx.now, timers.repeat_granted, timers.granted_count).filter(|_| unprompted),
            revoked: None,
            rtp_ssrc: self.expected_ssrc(leg, ssrc),
            in_stream: InStream::of(self.payload_of(leg)),
            corrections: 0,
            is_warned: false,
        });
        let index = self.talkers.len() - 1;
        self.restart_end_of_media(cx.now, index);

        let latency = match (cause, request.origin) {
            (Cause::Request, Origin::Message(received)) => Some(Latency::Access(received)),
            _ => None,
        };
        if !self.is_upstream(leg) {
            self.send_granted(cx, index, latency);
        }
        if self.talkers[index].overriding {
            self.announce_override(cx);
        } else {
            self.announce_taken(cx, index, Audience::EVERYONE.except(leg));
        }
        self.report(cx, Some(leg), EventKind::Granted { priority: request.rank.priority });
    }

    /// Grants the floor to the listened-to party of an ambient call, which does not ask for it.
    pub(super) fn start_ambient(&mut self, cx: &mut Context<'_>) {
        if self.is_ambient()
            && self.talkers.is_empty()
            && self.waiting().next().is_none()
            && self.members.len() > 1
            && let Some(leg) = self.first_member(|member| member.may_talk(&self.config))
        {
            self.request(cx, Request::implicit(cx.now, leg, Origin::Join));
        }
    }

    /// Restarts the talker's timers when one of its packets has arrived (§6.3.4.4.5, §6.3.4.5.3).
    pub(super) fn talker_heard(&mut self, now: Instant, index: usize) {
        self.restart_end_of_media(now, index);
        let limit = self.burst_limit(index).filter(|_| !self.follows());
        let talker = &mut self.talkers[index];
        talker.repeat_granted = None;
        if talker.stop_talking.is_none() && !talker.is_revoked() {
            talker.stop_talking = limit.map(|limit| now + limit);
            talker.is_warned = false;
        }
    }

    /// How long the talker may talk.
    pub(super) fn burst_limit(&self, index: usize) -> Option<std::time::Duration> {
        let timers = &self.config.timers;
        let limit = if self.talkers[index].overriding { timers.overriding_stop_talking } else { timers.stop_talking };
        self.upstream_burst_limit().or((!self.is_ambient()).then_some(limit))
    }

    /// Revokes the floor (§6.3.4.5.2). Media still flows during the grace period, so that the last words are not
    /// clipped. A phone would never release the floor by itself, so it has no grace period.
    pub(super) fn revoke(&mut self, cx: &mut Context<'_>, index: usize, cause: RevokeCause) {
        if self.mode() == FloorMode::CutIn {
            return self.cut_off(cx, index, cause);
        }
        let timers = &self.config.timers;
        let grace = if self.ptt_of(self.talkers[index].leg()) == Ptt::Api { cx.now + timers.grace } else { cx.now };
        let talker = &mut self.talkers[index];
        if talker.is_revoked() {
            return;
        }
        talker.end_of_media = None;
        talker.stop_talking = None;
        talker.repeat_granted = None;
        talker.revoked = Some(Revoked { cause, grace, repeat: cx.now + timers.repeat_revoke });
        let party = talker.party();
        self.send_revoke(cx, party, cause);
        self.report(cx, Some(party.leg), EventKind::Revoked(cause));
    }

    /// Revokes the floor with no grace period. [`Self::settle`] must be called afterwards.
    pub(super) fn cut_off(&mut self, cx: &mut Context<'_>, index: usize, cause: RevokeCause) {
        let talker = &self.talkers[index];
        if !talker.is_revoked() {
            self.send_revoke(cx, talker.party(), cause);
            self.report(cx, Some(talker.leg()), EventKind::Revoked(cause));
        }
        self.end_burst(cx, index, EndReason::Revoked);
    }

    /// Ends a burst and tells the members about any remaining talkers. [`Self::settle`] must be called afterwards.
    pub(super) fn end_burst(&mut self, cx: &mut Context<'_>, index: usize, reason: EndReason) {
        let talker = self.talkers.remove(index);
        let leg = talker.leg();
        if let Some(member) = self.members.get_mut(&leg) {
            member.ignores_granted_ssrc = talker.sent_ssrc() != talker.ssrc;
        }
        self.recent.add(LastBurst { leg, ended: cx.now, released: None, grants: self.grants });
        self.buffer.ended(talker);
        self.end_source(cx, leg, reason);
        self.end_recording(cx, (Some(leg), Some(talker.request.since)), reason);
        self.report(cx, Some(leg), EventKind::Released(reason));
        self.withdraw(cx, talker.party());
        match self.mode() {
            FloorMode::MultiTalker => self.announce_talker_gone(cx, &talker, reason),
            FloorMode::Dual if !self.talkers.is_empty() => self.end_override(cx, &talker),
            _ => {}
        }
    }

    /// Handles the first of the talker's timers that has run out.
    pub(super) fn handle_talker_timeout(&mut self, cx: &mut Context<'_>, index: usize) {
        let timers = &self.config.timers;
        let talker = &mut self.talkers[index];
        if is_due(talker.revoked.map(|revoked| revoked.grace), cx.now) {
            self.end_burst_and_requeue(cx, index, EndReason::Revoked);
        } else if is_due(talker.end_of_media, cx.now) {
            self.end_burst_and_requeue(cx, index, EndReason::Silence);
        } else if is_due(talker.stop_talking, cx.now) && talker.overriding {
            // An overriding talker gets no grace period (§6.3.6.3.4).
            self.cut_off(cx, index, RevokeCause::BURST_TOO_LONG);
        } else if is_due(talker.stop_talking, cx.now) {
            self.revoke(cx, index, RevokeCause::BURST_TOO_LONG);
        } else if let Some(revoked) = &mut talker.revoked {
            revoked.repeat = cx.now + timers.repeat_revoke;
            let cause = revoked.cause;
            self.send_revoke(cx, self.talkers[index].party(), cause);
        } else if let Some(repeat) = talker.repeat_granted {
            talker.repeat_granted = repeat.next(cx.now, timers.repeat_granted, timers.granted_count);
            self.send_granted(cx, index, None);
        }
    }

    /// Restarts T1 and T2 of every talker. They apply differently once a call becomes or stops being ambient, or starts
    /// or stops following an upstream.
    pub(super) fn restart_burst_timers(&mut self, now: Instant) {
        for index in 0..self.talkers.len() {
            self.talkers[index].stop_talking = None;
            self.restart_end_of_media(now, index);
        }
    }

    pub(super) fn is_ambient(&self) -> bool {
        self.config.kind == CallKind::Ambient
    }

    /// Restarts T1. It does not run in an ambient call, whose microphone may be silent for a long time, or for talkers
    /// behind the upstream, which times them itself. For a phone that talks by voice, a pause counts as the end of media.
    pub(super) fn restart_end_of_media(&mut self, now: Instant, index: usize) {
        let timers = &self.config.timers;
        let limit = if self.talkers[index].overriding { timers.overriding_end_of_media } else { timers.end_of_media };
        let is_timed = !self.is_ambient() && !self.is_upstream(self.talkers[index].leg());
        let pause_due = self.phones.pause_due(&self.talkers[index].request);
        self.talkers[index].end_of_media = earliest([Some(now + limit), pause_due]).filter(|_| is_timed);
    }

    /// Chooses the SSRC to announce for a new talker. An MCPTT client gets the talker's own packets, so this is the
    /// SSRC that the talker will most likely send with, unless another talker has it.
    pub(super) fn audio_ssrc(&self, request: &Request) -> Ssrc {
        let member = self.member(request.leg);
        let from_header = request.header_ssrc.filter(|_| member.participant.floor_ssrc.is_none());
        let own = member.participant.ssrc.or(member.rtp_ssrc).or(from_header);
        let own = if request.external_user.is_some() { request.header_ssrc } else { own };
        let generated =
            successors(Some(request.leg.generated_ssrc(self.config.ssrc)), |last| Some(Ssrc(last.0.wrapping_add(1))));
        own.into_iter()
            .chain(generated)
            .find(|&ssrc| self.talkers.iter().all(|talker| !talker.has_ssrc(ssrc)))
            .expect("there are fewer talkers than SSRCs")
    }
}
