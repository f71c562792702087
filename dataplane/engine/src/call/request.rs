//! A request for the floor, and the decision about it (§6.3.4.3.3, §6.3.5.4.4).

use std::cmp::Ordering;

use floorplane_wire::Ssrc;
use floorplane_wire::mcpt::{Location, MessageView, TrackInfo};
use serde::{Deserialize, Serialize};
use tinyvec::ArrayVec;

use super::burst::Cause;
use super::party::{GuestId, Party};
use super::{Call, Context};
use crate::{Class, DenyCause, EndReason, EventKind, FloorMode, Instant, LegId, RevokeCause, Urgency};

/// Room for a participant type of 64 characters and seven servers in the path.
pub(super) const TRACK_INFO_BYTES: usize = 94;
/// Twice the largest known type of location.
const LOCATION_BYTES: usize = 16;

/// Orders requests: by level, then by priority.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Rank {
    pub(super) class: Class,
    pub(super) priority: u8,
    /// The request has its class only from the call's urgency. A take-over works this out anew.
    #[serde(skip)]
    pub(super) is_borrowed: bool,
}

impl Rank {
    /// A request pre-empts only a lower level. A member's own class is above the same class from the call's urgency,
    /// since anyone may be the first to ask in an emergency call.
    pub(super) fn level(self) -> (Class, bool) {
        (self.class, !self.is_borrowed)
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
    /// A Floor Request, received at this time.
    Message(Instant),
    /// Call control acts for the member.
    Console,
    /// Implicit, with the join. It never pre-empts (§6.3.5.2.2).
    Join,
    /// Implicit, from a member, and then with at least the class of the call's urgency (§6.3.4.4.12). Or from one who
    /// joins an emergency call and has that class itself.
    Upgrade,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Request {
    pub(super) leg: LegId,
    pub(super) origin: Origin,
    /// The priority asked for, before the member's limit.
    pub(super) asked: u8,
    pub(super) rank: Rank,
    /// The class that a caller or an upgrade had from the call's urgency at the time. A later one does not raise it.
    /// For the user of a server, it only says that the class which the server has stated came that way.
    pub(super) upgraded_to: Class,
    pub(super) since: Instant,
    pub(super) header_ssrc: Option<Ssrc>,
    track: ArrayVec<[u8; TRACK_INFO_BYTES]>,
    track_has_short_length: bool,
    location: ArrayVec<[u8; LOCATION_BYTES]>,
    /// The user behind the leg, if that is a server.
    #[serde(default)]
    pub(super) guest: Option<GuestId>,
}

impl Request {
    /// A request that no message brought has the member's highest priority.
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
            guest: None,
        }
    }

    /// `None` if its Track Info is too long to keep, since no answer could find its way without it.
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
        Party { leg: self.leg, guest: self.guest }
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

    /// The standard's conditions overlap. The first that matches here decides. Returns whether the talkers or the
    /// queue may have changed, in which case the caller settles the floor.
    pub(super) fn decide(&mut self, cx: &mut Context<'_>, mut request: Request) -> bool {
        // The client's T101 repeats an implicit request as a message, which must not undo the upgrade.
        if let Some(queued) = self.waiting().find(|queued| queued.party() == request.party())
            && queued.upgraded_to > request.upgraded_to
            && request.guest.is_none()
        {
            (request.upgraded_to, request.asked) = (queued.upgraded_to, queued.asked);
        }
        request.rank = self.rank(&request);
        cx.note_class(request.rank.class);
        if let Some(index) = self.talker_index(request.party()) {
            self.request_again(cx, index, request);
        } else if self.is_alone() && !self.buffer.is_open() {
            self.request_alone(cx, request);
        } else if !self.member(request.leg).may_talk(&self.config) {
            self.deny(cx, &request, DenyCause::RECEIVE_ONLY);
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
            self.grant(cx, request, Cause::Request);
        } else {
            self.enqueue(cx, request);
        }
    }

    /// A client's emergency bit raises nothing: classes come from call control (§4.1.1.4).
    pub(super) fn rank(&self, request: &Request) -> Rank {
        let participant = &self.member(request.leg).participant;
        let priority = request.asked.min(participant.priority);
        let own = if priority >= participant.preempt_from { participant.class } else { Class::Ordinary };
        // A server may give its user less than it has itself, and never more.
        let own = request.guest.and_then(|guest| self.guest(guest)?.class).map_or(own, |stated| own.min(stated));
        if request.guest.is_some() {
            return Rank { class: own, priority, is_borrowed: own == request.upgraded_to && own.is_urgent() };
        }
        let borrowed = request.upgraded_to.min(self.class_of_urgency());
        Rank { class: own.max(borrowed), priority, is_borrowed: borrowed > own }
    }

    pub(super) fn class_of_urgency(&self) -> Class {
        match self.config.urgency {
            Urgency::Emergency => Class::Emergency,
            Urgency::ImminentPeril => Class::ImminentPeril,
            Urgency::Normal => Class::Ordinary,
        }
    }

    /// Whether it could start to talk without anyone stopping.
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

    /// The holder has missed its Floor Granted (§6.3.4.4.8), or raises its own burst to an emergency.
    fn request_again(&mut self, cx: &mut Context<'_>, index: usize, request: Request) {
        let talker = &mut self.talkers[index];
        let is_upgrade = request.origin == Origin::Upgrade || request.guest.is_some();
        let raised = is_upgrade && request.rank > talker.request.rank;
        if !talker.is_revoked() {
            if raised {
                let Request { origin, asked, rank, upgraded_to, .. } = request;
                talker.request = Request { origin, asked, rank, upgraded_to, ..talker.request };
                self.claim(cx, index);
            }
            self.send_granted(cx, index, None);
        } else if request.origin == Origin::Upgrade {
            // Nobody repeats an implicit request, so it cannot be dropped as a message would be.
            self.end_burst(cx, index, EndReason::Revoked);
            self.request(cx, request);
            self.settle(cx);
        }
    }

    /// An implicit request waits for someone to hear it, and so does the Floor Request that repeats it.
    fn request_alone(&mut self, cx: &mut Context<'_>, request: Request) {
        if matches!(request.origin, Origin::Join | Origin::Upgrade) {
            self.held_request = Some(Box::new(request));
        } else if self.held_request.is_none() {
            self.deny(cx, &request, DenyCause::ONLY_ONE_PARTICIPANT);
        }
    }
}
