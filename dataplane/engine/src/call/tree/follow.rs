//! Handles messages from the upstream: answers for one party, and the state of the floor for everyone (§6.5.4.6 to
//! §6.5.4.11).
//!
//! Floor Taken and Floor Idle are not passed on. They update our list of talkers to match the upstream's, and each
//! change to that list is announced as in any call. A repeated message therefore changes nothing, and a lost one is
//! made up for by the next.

use std::time::Duration;

use floorplane_wire::Ssrc;
use floorplane_wire::mcpt::{
    Field, FloorIndicator, Location, MessageType, MessageView, Purpose, QueueInfo, Source, TrackInfo,
};

use super::external_users::ExternalUser;
use super::forward::Stage;
use super::track::{Track, references};
use crate::call::burst::Cause;
use crate::call::merge::MERGED;
use crate::call::party::ExternalUserId;
use crate::call::request::{Origin, Request};
use crate::call::{ANONYMOUS, Call, Context};
use crate::fanout::Audience;
use crate::{
    DenyCause, DequeueReason, DropReason, EndReason, EventKind, FloorMode, Instant, LegId, MAX_TALKERS, RevokeCause,
};

/// An announcement counts as reordered if its number is at most this far behind the latest one and it arrives soon
/// after it. Any other announcement with an old number is from an upstream that has restarted.
const OVERTAKEN_BY: u16 = 256;
const OVERTAKEN_WITHIN: Duration = Duration::from_secs(3);

/// A talker as a Floor Taken from the upstream describes it.
#[derive(Clone, Copy)]
struct Named<'a> {
    ssrc: Option<Ssrc>,
    user: Option<&'a str>,
    alias: Option<&'a str>,
    location: Option<Location<'a>>,
}

impl Call {
    pub(in crate::call) fn handle_upstream_message(
        &mut self,
        cx: &mut Context<'_>,
        leg: LegId,
        message: &MessageView<'_>,
    ) -> Result<(), DropReason> {
        use MessageType::*;

        let message_type = message.message_type();
        let track = message.track_info();
        if matches!(message_type, Request | Release | QueuePositionRequest | RevokeRequest | UnicastMediaFlowControl) {
            return Err(DropReason::Unexpected);
        }
        if message.asks_ack() {
            self.send_ack(cx, leg, message_type, Source::NON_CONTROLLING_FUNCTION, track);
        }
        self.hear_upstream(cx, track.is_some());
        if !self.follows() {
            return Err(DropReason::Unexpected);
        }
        let answered = track.and_then(|track| self.answered_index(track));
        match (message_type, track, answered) {
            (Taken | Idle, ..) => self.follow_announcement(cx, leg, message),
            (ReleaseMultiTalker, ..) => {
                let gone =
                    self.talkers.iter().position(|talker| message.ssrc().is_some_and(|ssrc| talker.has_ssrc(ssrc)));
                if let Some(index) = gone {
                    self.end_burst_for_upstream(cx, index);
                }
            }
            (QueuePositionInfo, None, _) if message.queued_user_id().is_some() => {
                self.announce_to_dispatchers(cx, &self.with_track_info(message, None), None);
            }
            (QueuedFloorRequests, None, _)
                if message.purpose() == Some(Purpose::CANCEL_NOTIFICATION) && message.queued_users().is_some() =>
            {
                self.announce_cancel(cx, &self.with_track_info(message, None), None);
            }
            (QueuedFloorRequests, Some(track), _) if message.purpose() == Some(Purpose::CANCEL_RESULT) => {
                return self.pass_down(cx, track, message);
            }
            (_, _, Some(index)) => self.follow_answer(cx, index, message),
            // This is for a party that has left, or that asked before a restart. Without a release, everyone else would
            // have to wait for the upstream's T1.
            (Granted | Revoke, Some(track), None) => self.send_release(cx, Field::TrackInfo(track)),
            (Ack, ..) => {}
            _ => return Err(DropReason::Unexpected),
        }
        Ok(())
    }

    /// Returns the audience for media from the upstream. The upstream has already checked the talker, so its media is
    /// forwarded even if its Floor Taken was lost.
    pub(in crate::call) fn audience_of_upstream(&mut self, cx: &mut Context<'_>, leg: LegId) -> Option<Audience> {
        self.hear_upstream(cx, false);
        if !self.follows() || self.has_claim() {
            return None;
        }
        if self.talkers.iter().all(|talker| talker.leg() != leg) {
            self.request_upstream_state();
        }
        Some(Audience::EVERYONE.except(leg))
    }

    /// Finds the forwarded request that a message with this Track Info answers.
    pub(super) fn answered_index(&self, track: TrackInfo<'_>) -> Option<usize> {
        self.forwarded().iter().position(|entry| {
            let below = entry.request.track_info().filter(|_| entry.request.external_user.is_some());
            references(below).chain([entry.request.leg.0]).eq(track.references())
        })
    }

    fn follow_answer(&mut self, cx: &mut Context<'_>, index: usize, message: &MessageView<'_>) {
        use MessageType::*;

        let entry = self.forwarded()[index];
        let request = entry.request;
        let cause = message.reject_cause().map(|reject| reject.cause);
        let talker = entry.open().and_then(|request| self.talker_index(request.party()));
        let info = message.queue_info().unwrap_or(QueueInfo { position: QueueInfo::NOT_QUEUED, priority: 0 });
        match (message.message_type(), entry.stage, talker) {
            (Ack, Stage::Released(_), _) => self.drop_forwarded(index),
            (_, Stage::Released(_), _) | (Ack, ..) => {}
            (Granted, ..) => self.follow_grant(cx, index, message),
            (Revoke, _, Some(talker)) => {
                if message.reject_cause().is_some_and(|reject| reject.phrase == MERGED) {
                    self.note_lost_merge(talker);
                }
                self.revoke(cx, talker, cause.map_or(RevokeCause::OTHER, RevokeCause));
            }
            (Deny, Stage::Claimed, Some(talker)) if cause != Some(DenyCause::ANOTHER_HAS_PERMISSION.0) => {
                self.cut_off(cx, talker, RevokeCause::PRE_EMPTED)
            }
            (Deny | QueuePositionInfo, Stage::Claimed, Some(talker)) => self.give_up_claim(cx, talker),
            (.., Some(_)) => {}
            (Deny, ..) if self.answers_earlier_claim(&request, message) => {}
            (Deny, ..) => {
                self.drop_forwarded(index);
                self.deny(cx, &request, cause.map_or(DenyCause::OTHER, DenyCause));
            }
            (QueuePositionInfo, ..) if info.position != QueueInfo::NOT_QUEUED => self.follow_position(cx, index, info),
            (QueuePositionInfo, Stage::Queued, _) | (QueuedFloorRequests, ..) => {
                self.drop_forwarded(index);
                self.send_cancel_notification(cx, &request, message.user_id());
                self.report(cx, Some(request.leg), EventKind::Dequeued(DequeueReason::Cancelled));
            }
            // The Floor Granted for this request was lost, and the upstream is already revoking it.
            (Revoke, ..) => {
                self.withdraw(cx, request.party());
                self.deny(cx, &request, DenyCause::ANOTHER_HAS_PERMISSION);
            }
            _ => {}
        }
    }

    /// Whether a message answers a repeat of the claim that this request has replaced. A claim is sent without queueing.
    ///
    /// A downstream server does not say that its user's request follows a claim, so any of those may.
    fn answers_earlier_claim(&self, request: &Request, message: &MessageView<'_>) -> bool {
        (request.merge.is_requeued() || request.external_user.is_some())
            && self.can_queue(request)
            && message.track_info().is_some_and(|track| !track.queueing())
    }

    fn follow_position(&mut self, cx: &mut Context<'_>, index: usize, info: QueueInfo) {
        let Some(upstream) = self.upstream_mut() else { return };
        let entry = &mut upstream.forwarded[index];
        let before = entry.position.replace(info.position);
        let has_asked = std::mem::take(&mut entry.has_asked);
        let request = entry.request;
        let stage = std::mem::replace(&mut entry.stage, Stage::Queued);
        if has_asked || before != Some(info.position) {
            cx.fanout.send(cx.call, request.leg, &self.queue_info_message(info, None, request.track_info()), None);
        }
        if stage == Stage::Asked && before != Some(info.position) {
            self.report(cx, Some(request.leg), EventKind::Queued { position: info.position.into() });
        }
    }

    fn follow_grant(&mut self, cx: &mut Context<'_>, index: usize, message: &MessageView<'_>) {
        self.note_indicator(message);
        let Some(upstream) = self.upstream_mut() else { return };
        upstream.duration = message.duration();
        let entry = &mut upstream.forwarded[index];
        entry.stage = Stage::Granted;
        entry.ssrc = message.ssrc().unwrap_or(entry.ssrc);
        let mut request = entry.request;
        let ssrc = entry.ssrc;
        let was_queued = entry.position.is_some();
        request.rank.priority = message.priority().unwrap_or(request.rank.priority);

        let is_beside = self.mode() == FloorMode::MultiTalker || is_second_stream(message);
        for index in (0..self.talkers.len()).rev() {
            let talker = &self.talkers[index];
            if talker.party() != request.party() && (!is_beside || talker.ssrc == ssrc) {
                self.end_burst_for_upstream(cx, index);
            }
        }
        match self.talker_index(request.party()) {
            Some(index) if self.talkers[index].ssrc == ssrc => {}
            Some(index) => {
                self.talkers[index].ssrc = ssrc;
                self.send_granted(cx, index, None);
                self.announce_taken(cx, index, Audience::EVERYONE.except(request.leg));
            }
            None if self.talkers.len() >= MAX_TALKERS.into() => {
                self.withdraw(cx, request.party());
                self.deny(cx, &request, DenyCause::ANOTHER_HAS_PERMISSION);
            }
            None => self.grant_as(cx, request, ssrc, if was_queued { Cause::Queue } else { Cause::Request }),
        }
    }

    fn follow_announcement(&mut self, cx: &mut Context<'_>, leg: LegId, message: &MessageView<'_>) {
        if self.is_overtaken(cx.now, message) || is_second_stream(message) {
            return;
        }
        self.note_indicator(message);
        if self.has_claim() {
            // The announcement is ignored for now, and the floor state is requested again once the claim has been
            // answered.
            return self.request_upstream_state();
        }
        let count = match message.message_type() {
            MessageType::Idle => 0,
            _ => message.ssrcs().map_or(1, |ssrcs| ssrcs.iter().count().clamp(1, MAX_TALKERS.into())),
        };
        let talkers = || (0..count).map(|index| named(message, index));
        for index in (0..self.talkers.len()).rev() {
            if talkers().any(|named| self.is_named(index, named)) {
                continue;
            }
            match talkers().find_map(|named| self.corrected_ssrc(index, named)) {
                Some(ssrc) => self.follow_corrected_ssrc(cx, index, ssrc),
                None => self.end_burst_for_upstream(cx, index),
            }
        }
        for named in talkers() {
            let has_released =
                self.forwarded().iter().any(|sent| sent.open().is_none() && Some(sent.ssrc) == named.ssrc);
            if !has_released && !(0..self.talkers.len()).any(|index| self.is_named(index, named)) {
                self.add_remote_talker(cx, leg, named);
            }
        }
        if count == 0 {
            self.ask_again(cx);
            if self.idle.is_none() {
                self.enter_idle(cx);
            }
        }
    }

    /// Sends the queued requests again after a Floor Idle. An idle floor has no queue, so the upstream has lost them or
    /// its grants were lost.
    fn ask_again(&mut self, cx: &mut Context<'_>) {
        while let Some(index) = self.forwarded().iter().position(|entry| entry.stage == Stage::Queued) {
            self.expect_answer(cx.now);
            if let Some(upstream) = self.upstream_mut() {
                upstream.forwarded[index].stage = Stage::Asked;
            }
            self.send_forwarded(cx, index);
        }
    }

    fn add_remote_talker(&mut self, cx: &mut Context<'_>, leg: LegId, named: Named<'_>) {
        let external_user = ExternalUser::new(named.user.filter(|&user| user != ANONYMOUS), named.alias, None);
        let has_room = self.talkers.len() < MAX_TALKERS.into();
        let Some(external_user) =
            self.register_external_user(ExternalUserId::UNREGISTERED, external_user).filter(|_| has_room)
        else {
            return;
        };
        // The recorder tells the bursts of a leg apart by this time, and one message may start several bursts, so each
        // gets a different one.
        let since = cx.now + Duration::from_nanos(self.talkers.len() as u64);
        let mut request = Request::implicit(since, leg, Origin::Console);
        request.external_user = Some(external_user);
        request.set_location(named.location);
        self.grant_as(cx, request, named.ssrc.unwrap_or(leg.generated_ssrc(self.config.ssrc)), Cause::Request);
    }

    fn end_burst_for_upstream(&mut self, cx: &mut Context<'_>, index: usize) {
        if self.is_claimed(index) {
            return self.give_up_claim(cx, index);
        }
        let talker = &self.talkers[index];
        let reason = if self.is_upstream(talker.leg()) {
            EndReason::Release
        } else if talker.is_revoked() {
            EndReason::Revoked
        } else {
            EndReason::Silence
        };
        self.end_burst_and_requeue(cx, index, reason);
    }

    /// Whether `named` describes this talker. The upstream may make a name anonymous that we know.
    fn is_named(&self, index: usize, named: Named<'_>) -> bool {
        let talker = &self.talkers[index];
        // Packets from the upstream may overtake the Floor Taken for its next talker, so their SSRC proves nothing.
        let is_theirs = self.is_upstream(talker.leg());
        named.ssrc.is_none_or(|ssrc| if is_theirs { ssrc == talker.ssrc } else { talker.has_ssrc(ssrc) })
            && named.user.is_none_or(|user| user == ANONYMOUS || self.is_user(talker.party(), user))
    }

    /// The new SSRC, if `named` is the user of a talker behind the upstream with an SSRC that no talker was announced
    /// with. An anonymous user cannot be recognised, so its burst ends and another begins.
    fn corrected_ssrc(&self, index: usize, named: Named<'_>) -> Option<Ssrc> {
        let talker = &self.talkers[index];
        let is_same_user = named.user.is_some_and(|user| user != ANONYMOUS && self.is_user(talker.party(), user));
        let is_new = |&ssrc: &Ssrc| self.talkers.iter().all(|other| other.ssrc != ssrc);
        named.ssrc.filter(is_new).filter(|_| is_same_user && self.is_upstream(talker.leg()))
    }

    /// The burst goes on under another SSRC. The members already know it if the talker's packet came first.
    fn follow_corrected_ssrc(&mut self, cx: &mut Context<'_>, index: usize, ssrc: Ssrc) {
        let talker = &mut self.talkers[index];
        let is_known = talker.sent_ssrc() == ssrc;
        talker.ssrc = ssrc;
        talker.rtp_ssrc = None;
        if !is_known {
            self.announce_taken(cx, index, self.audience_of(index));
        }
    }

    fn has_claim(&self) -> bool {
        self.forwarded().iter().any(|entry| entry.stage == Stage::Claimed)
    }

    fn is_claimed(&self, index: usize) -> bool {
        let party = self.talkers[index].party();
        self.forwarded().iter().any(|entry| entry.stage == Stage::Claimed && entry.request.party() == party)
    }

    fn is_overtaken(&mut self, now: Instant, message: &MessageView<'_>) -> bool {
        let Some((upstream, number)) = self.upstream_mut().zip(message.sequence_number()) else { return false };
        let is_overtaken = upstream.sequence.is_some_and(|(latest, at)| {
            (1..=OVERTAKEN_BY).contains(&latest.wrapping_sub(number)) && now.since(at) < OVERTAKEN_WITHIN
        });
        if !is_overtaken {
            upstream.sequence = Some((number, now));
        }
        is_overtaken
    }

    fn note_indicator(&mut self, message: &MessageView<'_>) {
        let bits = message.indicator().unwrap_or(FloorIndicator::NORMAL).without(FloorIndicator::DUAL_FLOOR);
        if let Some(upstream) = self.upstream_mut() {
            upstream.indicator = Some(bits.0);
            upstream.permits_requests = message.permission_to_request().unwrap_or(upstream.permits_requests);
        }
    }

    fn drop_forwarded(&mut self, index: usize) {
        if let Some(upstream) = self.upstream_mut() {
            upstream.forwarded.remove(index);
        }
    }

    fn pass_down(
        &self,
        cx: &mut Context<'_>,
        track: TrackInfo<'_>,
        message: &MessageView<'_>,
    ) -> Result<(), DropReason> {
        let is_below = |(leg, _): &(LegId, _)| self.has_member(*leg) && !self.is_upstream(*leg);
        let (leg, rest) = Track::down(track).filter(is_below).ok_or(DropReason::Unexpected)?;
        cx.fanout.send(cx.call, leg, &self.with_track_info(message, rest), None);
        Ok(())
    }
}

fn is_second_stream(message: &MessageView<'_>) -> bool {
    message.indicator().is_some_and(|bits| bits.contains(FloorIndicator::DUAL_FLOOR))
}

/// Reads one talker from a Floor Taken. The plain fields describe the latest talker. A list may be missing if it was
/// too long for its field.
fn named<'a>(message: &MessageView<'a>, index: usize) -> Named<'a> {
    let ssrc = message.ssrcs().and_then(|ssrcs| ssrcs.iter().nth(index)).or(message.ssrc());
    if ssrc == message.ssrc() {
        let user = message.granted_party();
        let alias = message.functional_alias();
        let location = message.location();
        return Named { ssrc, user, alias, location };
    }
    Named {
        ssrc,
        user: message.granted_users().and_then(|users| users.iter().nth(index)),
        alias: message.functional_aliases().and_then(|aliases| aliases.iter().nth(index)),
        location: message.locations().and_then(|locations| locations.iter().nth(index)),
    }
}
