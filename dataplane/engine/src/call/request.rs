//! Floor requests, and the decision to grant, queue or deny them (§6.3.4.3.3, §6.3.5.4.4).

use std::cmp::Ordering;

use floorplane_wire::Ssrc;
use floorplane_wire::mcpt::{Location, MessageView, TrackInfo};
use serde::{Deserialize, Serialize};
use tinyvec::ArrayVec;

use super::burst::Cause;
use super::merge::Merge;
use super::party::{ExternalUserId, Party};
use super::{Call, Context};
use crate::{Class, DenyCause, DequeueReason, EndReason, EventKind, FloorMode, Instant, LegId, RevokeCause, Urgency};

/// Room for a participant type of 64 characters and seven servers in the path.
pub(super) const TRACK_INFO_BYTES: usize = 94;
/// Twice the size of the largest known type of location.
const LOCATION_BYTES: usize = 16;

/// The order of requests: first by [level](Self::level), then by priority.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Rank {
    pub(super) class: Class,
    pub(super) priority: u8,
    /// The request has its class only because the call is urgent. This is not exported, and is worked out again after a
    /// take-over.
    #[serde(skip)]
    pub(super) is_inherited: bool,
}

impl Rank {
    /// A request can pre-empt only a lower level. A member's own class ranks above the same class inherited from the
    /// call, because in an emergency call anyone may happen to ask first.
    pub(super) fn level(self) -> (Class, bool) {
        (self.class, !self.is_inherited)
    }
}

impl Ord for Rank {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.level(), self.priority).cmp(&(other.level(), other.priority))
    }
}

impl PartialOrd for Rank {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Origin {
    /// A Floor Request that was received at this time.
    Message(Instant),
    /// Call control has made the request for the member.
    Console,
    /// An implicit request that came with the member's join. It never pre-empts (§6.3.5.2.2).
    Join,
    /// An implicit request that may pre-empt. It comes from an existing member and has at least the class of the call's
    /// urgency (§6.3.4.4.12), or from a user with the emergency class who joins an emergency call.
    Upgrade,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Request {
    pub(super) leg: LegId,
    pub(super) origin: Origin,
    /// The priority that was asked for, before it is limited to the member's maximum.
    pub(super) asked: u8,
    pub(super) rank: Rank,
    /// The class that the request inherited from the call's urgency when it was made. A later rise in urgency does not
    /// raise it. For a user behind a server, this only records that the class stated by the server was inherited.
    pub(super) upgraded_to: Class,
    pub(super) since: Instant,
    pub(super) header_ssrc: Option<Ssrc>,
    track: ArrayVec<[u8; TRACK_INFO_BYTES]>,
    track_has_short_length: bool,
    location: ArrayVec<[u8; LOCATION_BYTES]>,
    /// The user who made the request, if the leg is a server.
    #[serde(default)]
    pub(super) external_user: Option<ExternalUserId>,
    /// The request is held for a second member, and its client has been told that it is queued.
    #[serde(default)]
    pub(super) is_held_as_queued: bool,
    #[serde(default)]
    pub(super) merge: Merge,
}

impl Request {
    /// Makes a request that did not come as a Floor Request. It asks for the member's highest priority.
    pub(super) fn implicit(now: Instant, leg: LegId, origin: Origin) -> Self {
        Self {
            leg,
            origin,
            asked: u8::MAX,
            rank: Rank::default(),
            upgraded_to: Class::Ordinary,
            since: now,
            header_ssrc: None,
            track: ArrayVec::new(),
            track_has_short_length: false,
            location: ArrayVec::new(),
            external_user: None,
            is_held_as_queued: false,
            merge: Merge::None,
        }
    }

    /// Returns `None` if the Track Info is too long to keep, because an answer could not be routed back without it.
    pub(super) fn from_message(now: Instant, leg: LegId, message: &MessageView<'_>, received: Instant) -> Option<Self> {
        let track = message.track_info();
        let mut request = Self {
            asked: message.priority().unwrap_or(0),
            header_ssrc: Some(message.header_ssrc()),
            track: ArrayVec::try_from(track.map_or(&[][..], |track| track.as_bytes())).ok()?,
            track_has_short_length: track.is_some_and(|track| track.has_short_length()),
            ..Self::implicit(now, leg, Origin::Message(received))
        };
        request.set_location(message.location());
        Some(request)
    }

    pub(super) fn party(&self) -> Party {
        Party { leg: self.leg, external_user: self.external_user }
    }

    pub(super) fn set_location(&mut self, location: Option<Location<'_>>) {
        self.location = location.and_then(|location| ArrayVec::try_from(location.as_bytes()).ok()).unwrap_or_default();
    }

    pub(super) fn track_info(&self) -> Option<TrackInfo<'_>> {
        TrackInfo::parse(&self.track, self.track_has_short_length)
    }

    pub(super) fn location(&self) -> Option<Location<'_>> {
        Location::parse(&self.location)
    }

    pub(super) fn may_preempt(&self) -> bool {
        self.origin != Origin::Join
    }
}

impl Call {
    pub(super) fn request(&mut self, cx: &mut Context<'_>, request: Request) {
        if self.config.arbitrates() && !self.is_upstream(request.leg) && self.decide(cx, request) {
            self.settle(cx);
        }
    }

    /// Decides a request. The standard's conditions overlap, so the first one that matches here wins. Returns whether
    /// the talkers or the queue may have changed, in which case [`Self::settle`] must be called.
    pub(super) fn decide(&mut self, cx: &mut Context<'_>, mut request: Request) -> bool {
        // When its T101 expires, a client repeats an implicit request as a Floor Request. That repeat must keep the
        // class that the implicit request inherited, and its location.
        if let Some(queued) = self.waiting().find(|queued| queued.party() == request.party())
            && request.external_user.is_none()
        {
            if queued.upgraded_to > request.upgraded_to {
                request.upgraded_to = queued.upgraded_to;
                request.asked = queued.asked;
            }
            if request.location.is_empty() {
                request.location = queued.location;
            }
        }
        request.rank = self.rank(&request);
        cx.note_class(request.rank.class);
        if let Some(index) = self.talker_index(request.party()) {
            self.request_again(cx, index, request);
        } else if self.is_alone() && !self.buffer.is_open() {
            self.request_alone(cx, request);
        } else if !self.has_right(&request) {
            // In a broadcast, the party may be waiting with an earlier request of a higher class.
            let was_waiting = self.dequeue(cx, request.party(), DequeueReason::Withdrawn, None).is_some();
            self.deny(cx, &request, DenyCause::RECEIVE_ONLY);
            return was_waiting;
        } else if self.follows() {
            self.forward(cx, request);
        } else {
            self.arbitrate(cx, request);
            return true;
        }
        false
    }

    fn arbitrate(&mut self, cx: &mut Context<'_>, request: Request) {
        if self.config.mode == FloorMode::CutIn && request.may_preempt() && !self.talkers.is_empty() {
            self.cut_off(cx, 0, RevokeCause::PRE_EMPTED);
        }
        if self.has_place_for(&request) && self.queue.first().is_none_or(|head| head.rank <= request.rank) {
            self.queue.retain(|queued| queued.party() != request.party());
            self.grant(cx, request, if request.is_held_as_queued { Cause::Queue } else { Cause::Request });
        } else {
            self.enqueue(cx, request);
        }
    }

    /// Ranks a request. The emergency bit in a client's message is ignored, because classes come from call control
    /// (§4.1.1.4).
    pub(super) fn rank(&self, request: &Request) -> Rank {
        let participant = &self.member(request.leg).participant;
        let priority = request.asked.min(participant.priority);
        let own = if priority >= participant.preempt_from { participant.class } else { Class::Ordinary };
        // A server may give its user a lower class than its own leg has, but never a higher one.
        let own = request
            .external_user
            .and_then(|external_user| self.external_user(external_user)?.class)
            .map_or(own, |stated| own.min(stated));
        if request.external_user.is_some() {
            return Rank { class: own, priority, is_inherited: own == request.upgraded_to && own.is_urgent() };
        }
        let inherited = request.upgraded_to.min(self.class_of_urgency());
        Rank { class: own.max(inherited), priority, is_inherited: inherited > own }
    }

    /// Whether the member's present rights let it talk by this request.
    pub(super) fn has_right(&self, request: &Request) -> bool {
        self.member(request.leg).may_talk_as(&self.config, self.rank(request).class)
    }

    pub(super) fn class_of_urgency(&self) -> Class {
        match self.config.urgency {
            Urgency::Emergency => Class::Emergency,
            Urgency::ImminentPeril => Class::ImminentPeril,
            Urgency::Normal => Class::Ordinary,
        }
    }

    /// Whether the request could be granted without stopping any talker.
    pub(super) fn has_place_for(&self, request: &Request) -> bool {
        let Some(holder) = self.talkers.first() else { return true };
        self.talkers.len() < self.config.talker_limit()
            && match self.config.mode {
                FloorMode::Dual => request.may_preempt() && request.rank.level() > holder.request.rank.level(),
                _ => self.member(request.leg).participant.multi_talker,
            }
    }

    pub(super) fn deny(&self, cx: &mut Context<'_>, request: &Request, cause: DenyCause) {
        self.send_deny(cx, request, cause);
        self.report(cx, Some(request.leg), EventKind::Denied(cause));
    }

    /// Handles a request from a party that already talks. It has missed its Floor Granted (§6.3.4.4.8), or it is
    /// upgrading its burst to an emergency.
    fn request_again(&mut self, cx: &mut Context<'_>, index: usize, request: Request) {
        let talker = &mut self.talkers[index];
        let is_upgrade = request.origin == Origin::Upgrade || request.external_user.is_some();
        let raised = is_upgrade && request.rank > talker.request.rank;
        if !talker.is_revoked() {
            if raised {
                let Request { origin, asked, rank, upgraded_to, .. } = request;
                talker.request = Request { origin, asked, rank, upgraded_to, ..talker.request };
                self.claim(cx, index);
            }
            self.send_granted(cx, index, None);
        } else if request.origin == Origin::Upgrade {
            // A revoked talker's Floor Request is dropped and repeated by the client. An implicit request may never be
            // repeated, so it is handled now.
            self.end_burst(cx, index, EndReason::Revoked);
            self.request(cx, request);
            self.settle(cx);
        }
    }

    /// The held request, if its client has been told that it is queued.
    pub(super) fn held_as_queued(&self) -> Option<&Request> {
        self.held_request.as_deref().filter(|held| held.is_held_as_queued)
    }

    /// Handles a request from the only member. An implicit request is held until a second member joins, and is not
    /// answered meanwhile, because its client may still be waiting for the SDP answer.
    ///
    /// A Floor Request that repeats the held one shows that the client's T101 is running, and that it would soon give
    /// up. So it is told that it is queued if it can be. Any other request is denied.
    fn request_alone(&mut self, cx: &mut Context<'_>, request: Request) {
        // The held request may have its right by a class that it has inherited, which its repeat lacks.
        let can_wait = self.can_queue(&request) && self.held_request.as_ref().is_some_and(|held| self.has_right(held));
        let is_held_as_queued = self.held_as_queued().is_some();
        match (request.origin, &mut self.held_request) {
            (Origin::Join | Origin::Upgrade, _) => {
                self.held_request = Some(Box::new(Request { is_held_as_queued, ..request }))
            }
            (Origin::Console, Some(_)) => {}
            (Origin::Message(_), Some(held)) if can_wait => {
                held.is_held_as_queued = true;
                let held = **held;
                self.send_held_position(cx, &held);
            }
            _ => {
                self.held_request = None;
                self.deny(cx, &request, DenyCause::ONLY_ONE_PARTICIPANT);
            }
        }
    }
}
