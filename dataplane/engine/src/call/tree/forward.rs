//! What goes up: requests and releases, which are repeated until the upstream has answered (§6.5.4.2, §6.5.4.3).

use std::cmp::Reverse;

use floorplane_wire::Ssrc;
use floorplane_wire::mcpt::{Field, Location, Message, MessageType, MessageView};
use serde::{Deserialize, Serialize};

use super::MOST_FORWARDED;
use super::silence::TRIES;
use super::track::{Track, borrowed_indicator};
use crate::call::party::Party;
use crate::call::request::Request;
use crate::call::{Call, Context};
use crate::{Class, DenyCause, DropReason, FloorMode, LegId};

/// A request that has gone up. Together they are the standard's passive queue.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Forwarded {
    pub(super) request: Request,
    pub(super) ssrc: Ssrc,
    pub(super) stage: Stage,
    /// The position in the queue that its party has last been told.
    pub(super) position: Option<u8>,
    /// Its party waits to be told its position, even if that is the same.
    pub(super) has_asked: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Stage {
    Asked,
    /// Its party had the floor when this call began to follow, and talks on until the upstream has answered.
    Claimed,
    Queued,
    Granted,
    /// So many Floor Release messages have been sent. Its party may have left.
    Released(u8),
}

impl Forwarded {
    /// Its request, unless that is over.
    pub(super) fn open(&self) -> Option<&Request> {
        (!matches!(self.stage, Stage::Released(_))).then_some(&self.request)
    }

    pub(super) fn is_waiting(&self) -> bool {
        matches!(self.stage, Stage::Asked | Stage::Queued)
    }

    pub(super) fn is_unanswered(&self) -> bool {
        !matches!(self.stage, Stage::Queued | Stage::Granted)
    }
}

impl Call {
    /// In place of the decision about a request.
    pub(in crate::call) fn forward(&mut self, cx: &mut Context<'_>, mut request: Request) {
        if !request.may_preempt() && !self.talkers.is_empty() {
            // The upstream cannot be told that it came with a join.
            request.rank.class = Class::Ordinary;
            request.rank.is_borrowed = false;
        }
        let outranks = |other: &Forwarded| other.stage != Stage::Asked || request.rank > other.request.rank;
        let is_repeat = self.forwarded_index(request.party()).is_some();
        let is_filtered = self.config.filter && !self.forwarded().iter().all(outranks);
        if !is_repeat && (is_filtered || self.lacks_right_to_talk_beside(&request)) {
            return self.deny(cx, &request, DenyCause::ANOTHER_HAS_PERMISSION);
        }
        if let Err(cause) = self.send_up(cx, request, self.audio_ssrc(&request), Stage::Asked) {
            self.deny(cx, &request, cause);
        }
    }

    /// Asks the upstream for the floor that a talker has already, if there is one that decides.
    pub(in crate::call) fn claim(&mut self, cx: &mut Context<'_>, index: usize) {
        let talker = self.talkers[index];
        // One that cannot go up is heard only here, until the upstream names another.
        _ = self.follows().then(|| self.send_up(cx, talker.request, talker.ssrc, Stage::Claimed));
    }

    /// Tells the upstream that the party neither talks nor waits. Returns its request, if it was waiting.
    pub(in crate::call) fn withdraw(&mut self, cx: &mut Context<'_>, party: Party) -> Option<Request> {
        let index = self.forwarded_index(party)?;
        self.expect_answer(cx.now);
        let entry = &mut self.upstream_mut()?.forwarded[index];
        let waiting = entry.is_waiting().then_some(entry.request);
        entry.stage = Stage::Released(1);
        self.send_forwarded(cx, index);
        waiting
    }

    /// Returns whether the party waits for the upstream, which will answer.
    pub(in crate::call) fn forward_position_request(&mut self, cx: &mut Context<'_>, party: Party) -> bool {
        let index = self.forwarded_index(party).filter(|&index| self.forwarded()[index].is_waiting());
        let Some((index, upstream)) = index.zip(self.upstream_mut()) else { return false };
        upstream.forwarded[index].has_asked = true;
        self.send_forwarded(cx, index);
        true
    }

    /// For a dispatcher's message, about a queue or a talker that the upstream has.
    pub(in crate::call) fn forward_message(
        &self,
        cx: &mut Context<'_>,
        from: LegId,
        message: &MessageView<'_>,
    ) -> Result<(), DropReason> {
        let track = Track::up(from, message.track_info(), Class::Ordinary, false).ok_or(DropReason::Oversized)?;
        let upstream = self.upstream_leg().ok_or(DropReason::Unexpected)?;
        cx.fanout.send(cx.call, upstream, &self.retracked(message, Some(track)), None);
        Ok(())
    }

    pub(in crate::call) fn forwarded_requests(&self) -> impl Iterator<Item = &Request> {
        self.forwarded().iter().filter_map(Forwarded::open)
    }

    /// The requests that wait for an answer or in the upstream's queue.
    pub(in crate::call) fn waiting_upstream(&self) -> impl Iterator<Item = &Request> {
        self.forwarded().iter().filter(|entry| entry.is_waiting()).map(|entry| &entry.request)
    }

    /// Those of them that have been told a position.
    pub(in crate::call) fn queued_upstream(&self) -> impl Iterator<Item = &Request> {
        let is_queued = |entry: &&Forwarded| entry.is_waiting() && entry.position.is_some();
        self.forwarded().iter().filter(is_queued).map(|entry| &entry.request)
    }

    pub(in crate::call) fn restore_borrowed_classes_upstream(&mut self) {
        for index in 0..self.forwarded().len() {
            let is_borrowed = self.forwarded()[index].open().is_some_and(|request| self.rank(request).is_borrowed);
            if let Some(upstream) = self.upstream_mut() {
                upstream.forwarded[index].request.rank.is_borrowed = is_borrowed;
            }
        }
    }

    /// Takes out the request that the upstream would serve next.
    pub(super) fn take_next_forwarded(&mut self) -> Option<Forwarded> {
        let forwarded = &mut self.upstream_mut()?.forwarded;
        let waiting = forwarded.iter().enumerate().filter(|(_, entry)| entry.is_waiting());
        let (index, _) = waiting.min_by_key(|(_, entry)| Reverse(entry.request.rank))?;
        Some(forwarded.remove(index))
    }

    /// Returns whether there was anything to repeat.
    pub(super) fn repeat_unanswered(&mut self, cx: &mut Context<'_>) -> bool {
        let Some(upstream) = self.upstream_mut() else { return false };
        upstream.forwarded.retain_mut(|entry| match &mut entry.stage {
            Stage::Released(sent) => {
                *sent = sent.saturating_add(1);
                *sent <= TRIES
            }
            _ => true,
        });
        let unanswered = (0..self.forwarded().len()).filter(|&index| self.forwarded()[index].is_unanswered());
        unanswered.map(|index| self.send_forwarded(cx, index)).count() > 0
    }

    /// Finds out about requests that are gone, or have moved up. A server below does so for its own.
    pub(super) fn ask_positions(&self, cx: &mut Context<'_>) {
        for (index, entry) in self.forwarded().iter().enumerate() {
            if entry.stage == Stage::Queued && entry.request.guest.is_none() {
                self.send_forwarded(cx, index);
            }
        }
    }

    pub(super) fn forwarded(&self) -> &[Forwarded] {
        self.upstream().map_or(&[], |upstream| &upstream.forwarded)
    }

    /// The upstream answers a Floor Release of one who has no request with the state of the floor (§6.3.5.4.5).
    pub(super) fn send_release(&self, cx: &mut Context<'_>, track: Field<'_>) {
        let mut message = Message::new(MessageType::Release, self.config.ssrc);
        message.ask_ack();
        _ = message.push(track);
        self.upstream_leg().into_iter().for_each(|upstream| cx.fanout.send(cx.call, upstream, &message, None));
    }

    /// The message as ours, with another Track Info or none.
    pub(super) fn retracked(&self, message: &MessageView<'_>, track: Option<Track>) -> Message {
        let mut copy = Message::new(message.message_type(), self.config.ssrc);
        let others = message.fields().filter(|field| !matches!(field, Field::TrackInfo(_)));
        for field in others.chain(track.as_ref().map(|track| Field::TrackInfo(track.info()))) {
            _ = copy.push(field);
        }
        copy
    }

    /// Notes a request in place of its party's earlier one, and sends it.
    pub(super) fn send_up(
        &mut self,
        cx: &mut Context<'_>,
        request: Request,
        ssrc: Ssrc,
        stage: Stage,
    ) -> Result<(), DenyCause> {
        let track = self.track_of(&request, stage).ok_or(DenyCause::OTHER)?;
        let earlier = self.forwarded_index(request.party()).or_else(|| self.answered_index(track.info()));
        self.expect_answer(cx.now);
        let forwarded = &mut self.upstream_mut().ok_or(DenyCause::OTHER)?.forwarded;
        let mut entry = Forwarded { request, ssrc, stage, position: None, has_asked: true };
        let mut place = None;
        if let Some(index) = earlier {
            let old = forwarded.remove(index);
            entry.position = old.position.filter(|_| old.is_waiting());
            place = old.open().filter(|old| old.rank == request.rank).map(|_| index);
        }
        if forwarded.len() >= forwarded.capacity().min(MOST_FORWARDED) {
            // The upstream finds out about that one by its T1, or when it grants it.
            forwarded.remove(forwarded.iter().position(|entry| entry.open().is_none()).ok_or(DenyCause::QUEUE_FULL)?);
        }
        let index = place.unwrap_or(usize::MAX).min(forwarded.len());
        forwarded.insert(index, entry);
        self.send_forwarded(cx, index);
        Ok(())
    }

    /// Sends what its stage calls for.
    pub(super) fn send_forwarded(&self, cx: &mut Context<'_>, index: usize) {
        let Forwarded { request, ssrc, stage, .. } = &self.forwarded()[index];
        let (Some(upstream), Some(track)) = (self.upstream_leg(), self.track_of(request, *stage)) else { return };
        let (party, track) = (request.party(), Field::TrackInfo(track.info()));
        let (message_type, fields) = match stage {
            Stage::Released(_) => return self.send_release(cx, track),
            Stage::Granted => return,
            Stage::Queued => (MessageType::QueuePositionRequest, [Some(track), None, None, None, None, None, None]),
            // The upstream has no other way to learn whom it is to announce, and under which SSRC.
            Stage::Asked | Stage::Claimed => (
                MessageType::Request,
                [
                    Some(Field::Priority(request.rank.priority)),
                    self.public_user(party).map(Field::UserId),
                    Some(track),
                    borrowed_indicator(request.rank.class).filter(|_| request.rank.is_borrowed).map(Field::Indicator),
                    Some(Field::Ssrc(self.heard_ssrc(request.leg, *ssrc))),
                    self.alias(party).map(Field::FunctionalAlias),
                    Some(self.location(request)).filter(|&at| at != Location::NOT_PROVIDED).map(Field::Location),
                ],
            ),
        };
        cx.fanout.send(cx.call, upstream, &self.message(message_type, fields), None);
    }

    /// The upstream knows only the right of our leg, and would grant it. One that can pre-empt must not be stopped here.
    fn lacks_right_to_talk_beside(&self, request: &Request) -> bool {
        self.mode() == FloorMode::MultiTalker
            && !self.member(request.leg).participant.multi_talker
            && !self.talkers.is_empty()
            && request.rank.class == Class::Ordinary
    }

    /// A claim does not queue: the talker either goes on or is stopped.
    fn track_of(&self, request: &Request, stage: Stage) -> Option<Track> {
        let queueing = matches!(stage, Stage::Asked | Stage::Queued) && self.can_queue(request);
        Track::up(request.leg, request.track_info().filter(|_| request.guest.is_some()), request.rank.class, queueing)
    }

    fn forwarded_index(&self, party: Party) -> Option<usize> {
        self.forwarded().iter().position(|entry| entry.open().is_some_and(|request| request.party() == party))
    }
}
