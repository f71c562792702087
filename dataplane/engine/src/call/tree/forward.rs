//! Sends requests and releases to the upstream, and repeats them until it answers (§6.5.4.2, §6.5.4.3).

use std::cmp::Reverse;

use floorplane_wire::Ssrc;
use floorplane_wire::mcpt::{Field, Message, MessageType, MessageView};
use serde::{Deserialize, Serialize};

use super::MAX_FORWARDED;
use super::silence::MAX_TRIES;
use super::track::{Track, inherited_class_indicator};
use crate::call::merge::Merge;
use crate::call::party::Party;
use crate::call::request::Request;
use crate::call::{Call, Context};
use crate::{Class, DenyCause, DropReason, FloorMode, LegId};

/// A request that has been sent to the upstream. The list of these is the standard's passive floor request queue.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Forwarded {
    pub(super) request: Request,
    pub(super) ssrc: Ssrc,
    pub(super) stage: Stage,
    /// The queue position that the party was last told.
    pub(super) position: Option<u8>,
    /// The party has asked for its position, so it is told even if the position has not changed.
    pub(super) has_asked: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Stage {
    Asked,
    /// The party already had the floor when this call began to follow the upstream. It goes on talking until the
    /// upstream answers.
    Claimed,
    Queued,
    Granted,
    /// Floor Release has been sent this many times. The party may have left the call.
    Released(u8),
}

impl Forwarded {
    /// The request, unless it has been released.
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
    /// Sends a request to the upstream instead of deciding it here.
    pub(in crate::call) fn forward(&mut self, cx: &mut Context<'_>, mut request: Request) {
        if !request.may_preempt() && !self.talkers.is_empty() {
            // A request that came with a join must not pre-empt. The upstream cannot be told that, so the request is
            // sent with the ordinary class.
            request.rank.class = Class::Ordinary;
            request.rank.is_inherited = false;
        }
        let outranks = |other: &Forwarded| other.stage != Stage::Asked || request.rank > other.request.rank;
        let is_repeat = self.forwarded_index(request.party()).is_some();
        let is_filtered = self.config.filter && !request.merge.is_requeued() && !self.forwarded().iter().all(outranks);
        if !is_repeat && (is_filtered || self.lacks_right_to_talk_beside(&request)) {
            return self.deny(cx, &request, DenyCause::ANOTHER_HAS_PERMISSION);
        }
        if let Err(cause) = self.send_up(cx, request, self.audio_ssrc(&request), Stage::Asked) {
            self.deny(cx, &request, cause);
        }
    }

    /// If the call follows an upstream, asks it for the floor on behalf of a party that is already talking.
    pub(in crate::call) fn claim(&mut self, cx: &mut Context<'_>, index: usize) {
        let talker = self.talkers[index];
        // If the request cannot be sent, the talker is heard only in this call, until the upstream announces another.
        if self.follows() {
            _ = self.send_up(cx, talker.request, talker.ssrc, Stage::Claimed);
        }
    }

    /// Sends the upstream a Floor Release for the party. Returns the party's request if it was waiting.
    pub(in crate::call) fn withdraw(&mut self, cx: &mut Context<'_>, party: Party) -> Option<Request> {
        let index = self.forwarded_index(party)?;
        self.expect_answer(cx.now);
        let entry = &mut self.upstream_mut()?.forwarded[index];
        let waiting = entry.is_waiting().then_some(entry.request);
        entry.stage = Stage::Released(1);
        self.send_forwarded(cx, index);
        waiting
    }

    /// Asks the upstream for a party's queue position. Returns `false` if the party is not waiting for the upstream.
    pub(in crate::call) fn forward_position_request(&mut self, cx: &mut Context<'_>, party: Party) -> bool {
        let index = self.forwarded_index(party).filter(|&index| self.forwarded()[index].is_waiting());
        let Some((index, upstream)) = index.zip(self.upstream_mut()) else { return false };
        upstream.forwarded[index].has_asked = true;
        self.send_forwarded(cx, index);
        true
    }

    /// Forwards a dispatcher's message to the upstream, which has the queue and the talkers.
    pub(in crate::call) fn forward_message(
        &self,
        cx: &mut Context<'_>,
        from: LegId,
        message: &MessageView<'_>,
    ) -> Result<(), DropReason> {
        let track = Track::up(from, message.track_info(), Class::Ordinary, false).ok_or(DropReason::Oversized)?;
        let upstream = self.upstream_leg().ok_or(DropReason::Unexpected)?;
        cx.fanout.send(cx.call, upstream, &self.with_track_info(message, Some(track)), None);
        Ok(())
    }

    pub(in crate::call) fn forwarded_requests(&self) -> impl Iterator<Item = &Request> {
        self.forwarded().iter().filter_map(Forwarded::open)
    }

    /// The requests that wait for the upstream's answer or in its queue.
    pub(in crate::call) fn waiting_upstream(&self) -> impl Iterator<Item = &Request> {
        self.forwarded().iter().filter(|entry| entry.is_waiting()).map(|entry| &entry.request)
    }

    pub(in crate::call) fn waiting_upstream_mut(&mut self, party: Party) -> Option<&mut Request> {
        let index = self.forwarded_index(party)?;
        let entry = &mut self.upstream_mut()?.forwarded[index];
        entry.is_waiting().then_some(&mut entry.request)
    }

    /// The waiting requests for which the upstream has given a queue position.
    pub(in crate::call) fn queued_upstream(&self) -> impl Iterator<Item = &Request> {
        let is_queued = |entry: &&Forwarded| entry.is_waiting() && entry.position.is_some();
        self.forwarded().iter().filter(is_queued).map(|entry| &entry.request)
    }

    pub(in crate::call) fn restore_inherited_classes_upstream(&mut self) {
        for index in 0..self.forwarded().len() {
            let is_inherited = self.forwarded()[index].open().is_some_and(|request| self.rank(request).is_inherited);
            if let Some(upstream) = self.upstream_mut() {
                upstream.forwarded[index].request.rank.is_inherited = is_inherited;
            }
        }
    }

    /// Removes and returns the waiting request that the upstream would serve next.
    pub(super) fn take_next_forwarded(&mut self) -> Option<Forwarded> {
        let forwarded = &mut self.upstream_mut()?.forwarded;
        let waiting = forwarded.iter().enumerate().filter(|(_, entry)| entry.is_waiting());
        let (index, _) = waiting.min_by_key(|(_, entry)| Reverse(entry.request.rank))?;
        Some(forwarded.remove(index))
    }

    /// Repeats every request and release that has no answer yet. Returns whether there was any.
    pub(super) fn repeat_unanswered(&mut self, cx: &mut Context<'_>) -> bool {
        let Some(upstream) = self.upstream_mut() else { return false };
        upstream.forwarded.retain_mut(|entry| match &mut entry.stage {
            Stage::Released(sent) => {
                *sent = sent.saturating_add(1);
                *sent <= MAX_TRIES
            }
            _ => true,
        });
        let mut has_repeated = false;
        for index in 0..self.forwarded().len() {
            if self.forwarded()[index].is_unanswered() {
                self.send_forwarded(cx, index);
                has_repeated = true;
            }
        }
        has_repeated
    }

    /// Asks for the position of each queued request, to learn whether it has moved up or been dropped. Downstream
    /// servers do this for their own users.
    pub(super) fn ask_positions(&self, cx: &mut Context<'_>) {
        for (index, entry) in self.forwarded().iter().enumerate() {
            if entry.stage == Stage::Queued && entry.request.external_user.is_none() {
                self.send_forwarded(cx, index);
            }
        }
    }

    pub(super) fn forwarded(&self) -> &[Forwarded] {
        self.upstream().map_or(&[], |upstream| &upstream.forwarded)
    }

    /// Sends a Floor Release. If its party has no request, the upstream answers with the state of the floor
    /// (§6.3.5.4.5).
    pub(super) fn send_release(&self, cx: &mut Context<'_>, track: Field<'_>) {
        let mut message = Message::new(MessageType::Release, self.config.ssrc);
        message.ask_ack();
        _ = message.push(track);
        if let Some(upstream) = self.upstream_leg() {
            cx.fanout.send(cx.call, upstream, &message, None);
        }
    }

    /// Copies a message with our SSRC in its header, and with its Track Info replaced or removed.
    pub(super) fn with_track_info(&self, message: &MessageView<'_>, track: Option<Track>) -> Message {
        let mut copy = Message::new(message.message_type(), self.config.ssrc);
        let others = message.fields().filter(|field| !matches!(field, Field::TrackInfo(_)));
        copy.add(others.chain(track.as_ref().map(|track| Field::TrackInfo(track.info()))));
        copy
    }

    /// Records a request, replacing any earlier one of the same party, and sends it to the upstream.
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
        if forwarded.len() >= forwarded.capacity().min(MAX_FORWARDED) {
            // Make room by giving up an unanswered release. The upstream notices that party's absence by T1, or when it
            // grants the request.
            forwarded.remove(forwarded.iter().position(|entry| entry.open().is_none()).ok_or(DenyCause::QUEUE_FULL)?);
        }
        let index = place.unwrap_or(usize::MAX).min(forwarded.len());
        forwarded.insert(index, entry);
        self.send_forwarded(cx, index);
        Ok(())
    }

    /// Sends the message that the request's stage needs: Floor Request, Floor Queue Position Request or Floor Release.
    pub(super) fn send_forwarded(&self, cx: &mut Context<'_>, index: usize) {
        let Forwarded { request, ssrc, stage, .. } = &self.forwarded()[index];
        let (Some(upstream), Some(track)) = (self.upstream_leg(), self.track_of(request, *stage)) else { return };
        let party = request.party();
        let track = Field::TrackInfo(track.info());
        let is_claim = *stage == Stage::Claimed || request.merge == Merge::Claim;
        let (message_type, fields) = match stage {
            Stage::Released(_) => return self.send_release(cx, track),
            Stage::Granted => return,
            Stage::Queued => {
                (MessageType::QueuePositionRequest, [Some(track), None, None, None, None, None, None, None])
            }
            // The request carries the user's identity and SSRC, because the upstream has no other way to learn what to
            // announce. A claim also names the user as the granted party.
            Stage::Asked | Stage::Claimed => (
                MessageType::Request,
                [
                    Some(Field::Priority(request.rank.priority)),
                    is_claim.then(|| Field::GrantedParty(self.identity(party))),
                    self.public_user(party).map(Field::UserId),
                    Some(track),
                    inherited_class_indicator(request.rank.class)
                        .filter(|_| request.rank.is_inherited)
                        .map(Field::Indicator),
                    Some(Field::Ssrc(self.heard_ssrcs(request.leg, *ssrc).0)),
                    self.alias(party).map(Field::FunctionalAlias),
                    Some(Field::Location(self.location(request))),
                ],
            ),
        };
        cx.fanout.send(cx.call, upstream, &self.message(message_type, fields), None);
    }

    /// Whether a request must be denied here because its member may not talk beside others. The upstream knows only the
    /// rights of our leg and would grant it. A request that can pre-empt is always forwarded.
    fn lacks_right_to_talk_beside(&self, request: &Request) -> bool {
        self.mode() == FloorMode::MultiTalker
            && !self.member(request.leg).participant.multi_talker
            && !self.talkers.is_empty()
            && request.rank.class == Class::Ordinary
    }

    /// Builds the Track Info for a request. A claim is sent without queueing, because its talker must either go on or
    /// be stopped.
    fn track_of(&self, request: &Request, stage: Stage) -> Option<Track> {
        let queueing = matches!(stage, Stage::Asked | Stage::Queued) && self.can_queue(request);
        Track::up(
            request.leg,
            request.track_info().filter(|_| request.external_user.is_some()),
            request.rank.class,
            queueing,
        )
    }

    fn forwarded_index(&self, party: Party) -> Option<usize> {
        self.forwarded().iter().position(|entry| entry.open().is_some_and(|request| request.party() == party))
    }
}
