//! Builds the server's answers to one party (§8.2), and the parts that all floor messages share.

use floorplane_wire::mcpt::{
    CancelResult, Field, FloorIndicator, ListBuf, Location, Message, MessageType, Purpose, QueueInfo, RejectCause,
    Source, TrackInfo,
};

use super::merge::{MERGED, Merge};
use super::party::Party;
use super::request::Request;
use super::{Call, Context};
use crate::fanout::Latency;
use crate::leg::ClientRelease;
use crate::{CallKind, DenyCause, FloorMode, LegId, RevokeCause, Urgency};

impl Call {
    pub(super) fn send_granted(&self, cx: &mut Context<'_>, index: usize, latency: Option<Latency>) {
        let talker = &self.talkers[index];
        let left = talker.stop_talking.map(|due| due.since(cx.now)).or(self.burst_limit(index));
        // A client may stop talking when the duration is over, so neither "no limit" nor "almost over" may be sent as
        // 0.
        let seconds = left.and_then(|left| u16::try_from(left.as_millis().div_ceil(1000)).ok()).unwrap_or(u16::MAX);
        let mut message = self.message(
            MessageType::Granted,
            [
                Some(Field::Duration(seconds.max(1))),
                Some(Field::Ssrc(talker.ssrc)),
                Some(Field::Priority(talker.request.rank.priority)),
                talker.request.track_info().map(Field::TrackInfo),
                Some(Field::Indicator(self.indicator(talker.overriding))),
            ],
        );
        if self.is_ambient() {
            message.ask_ack();
        }
        cx.fanout.send(cx.call, talker.leg(), &message, latency);
    }

    pub(super) fn send_deny(&self, cx: &mut Context<'_>, request: &Request, cause: DenyCause) {
        let cause = RejectCause { cause: cause.0, phrase: &[] };
        let message = self.rejection(MessageType::Deny, cause, request.track_info(), false);
        cx.fanout.send(cx.call, request.leg, &message, None);
    }

    pub(super) fn send_revoke(&self, cx: &mut Context<'_>, party: Party, cause: RevokeCause) {
        let talker = self.talker_index(party).map(|index| &self.talkers[index]);
        let track = talker.and_then(|talker| talker.request.track_info());
        let has_lost_merge = talker.is_some_and(|talker| talker.request.merge == Merge::Lost);
        let phrase = if has_lost_merge && party.external_user.is_some() { MERGED } else { &[] };
        let cause = RejectCause { cause: cause.0, phrase };
        let message = self.rejection(MessageType::Revoke, cause, track, talker.is_some_and(|talker| talker.overriding));
        cx.fanout.send(cx.call, party.leg, &message, None);
    }

    pub(super) fn send_ack(
        &self,
        cx: &mut Context<'_>,
        leg: LegId,
        of: MessageType,
        source: Source,
        track: Option<TrackInfo<'_>>,
    ) {
        let fields = [Some(Field::Source(source)), Some(Field::MessageType(of)), track.map(Field::TrackInfo)];
        cx.fanout.send(cx.call, leg, &self.message(MessageType::Ack, fields), None);
    }

    /// Sends Floor Queue Position Info. A party that cannot queue, and waits only because it has pre-empted, is told
    /// nothing until it is granted.
    pub(super) fn send_queue_position(&self, cx: &mut Context<'_>, index: usize) {
        let request = &self.queue[index];
        if self.can_queue(request) {
            let message = self.queue_position_message(Some(index), None, request.track_info());
            cx.fanout.send(cx.call, request.leg, &message, None);
        }
    }

    /// Tells the only member that its held request is the first to be served.
    pub(super) fn send_held_position(&self, cx: &mut Context<'_>, held: &Request) {
        let info = QueueInfo { position: 1, priority: held.rank.priority };
        cx.fanout.send(cx.call, held.leg, &self.queue_info_message(info, None, None), None);
    }

    pub(super) fn queue_position_message(
        &self,
        index: Option<usize>,
        queued_user: Option<&str>,
        track: Option<TrackInfo<'_>>,
    ) -> Message {
        let info = index.map_or(QueueInfo { position: QueueInfo::NOT_QUEUED, priority: 0 }, |index| QueueInfo {
            position: u8::try_from(index + 1)
                .ok()
                .filter(|&at| at < QueueInfo::NOT_QUEUED)
                .unwrap_or(QueueInfo::UNDISCLOSED),
            priority: self.queue[index].rank.priority,
        });
        self.queue_info_message(info, queued_user, track)
    }

    pub(super) fn queue_info_message(
        &self,
        info: QueueInfo,
        queued_user: Option<&str>,
        track: Option<TrackInfo<'_>>,
    ) -> Message {
        let fields = [
            queued_user.map(Field::QueuedUserId),
            Some(Field::QueueInfo(info)),
            track.map(Field::TrackInfo),
            self.special_indicator(false),
        ];
        self.message(MessageType::QueuePositionInfo, fields)
    }

    /// Tells a party that its queued request has been cancelled. A client that may not know the notification gets Floor
    /// Deny, which also takes it out of the queue. One that has already left the queue ignores that.
    pub(super) fn send_cancel_notification(&self, cx: &mut Context<'_>, request: &Request, by: Option<&str>) {
        let release = ClientRelease::of(&self.member(request.leg).participant);
        if release != ClientRelease::Thirteen && self.can_queue(request) {
            let fields = [
                Some(Field::Purpose(Purpose::CANCEL_NOTIFICATION)),
                by.map(Field::UserId),
                request.track_info().map(Field::TrackInfo),
            ];
            cx.fanout.send(cx.call, request.leg, &self.message(MessageType::QueuedFloorRequests, fields), None);
        }
        if release != ClientRelease::Current || !self.can_queue(request) {
            self.send_deny(cx, request, DenyCause::OTHER);
        }
    }

    pub(super) fn send_cancel_result(
        &self,
        cx: &mut Context<'_>,
        leg: LegId,
        result: CancelResult,
        track: Option<TrackInfo<'_>>,
    ) {
        let mut list = ListBuf::default();
        let remaining = list.uris(self.queue.iter().map(|request| self.identity(request.party()))).ok();
        let fields = [
            Some(Field::Purpose(Purpose::CANCEL_RESULT)),
            Some(Field::CancelResult(result)),
            remaining
                .filter(|_| result != CancelResult::NOT_AUTHORISED && !self.queue.is_empty())
                .map(Field::QueuedUsers),
            track.map(Field::TrackInfo),
        ];
        cx.fanout.send(cx.call, leg, &self.message(MessageType::QueuedFloorRequests, fields), None);
    }

    pub(super) fn location<'a>(&self, request: &'a Request) -> Location<'a> {
        let participant = &self.member(request.leg).participant;
        let shown = !participant.privacy && !participant.hide_location;
        request.location().filter(|_| shown).unwrap_or(Location::NOT_PROVIDED)
    }

    fn rejection(
        &self,
        message_type: MessageType,
        cause: RejectCause<'_>,
        track: Option<TrackInfo<'_>>,
        overriding: bool,
    ) -> Message {
        let cause = Field::RejectCause(cause);
        self.message(message_type, [Some(cause), track.map(Field::TrackInfo), self.special_indicator(overriding)])
    }

    pub(super) fn message<const N: usize>(&self, message_type: MessageType, fields: [Option<Field<'_>>; N]) -> Message {
        let mut message = Message::new(message_type, self.config.ssrc);
        if self.config.ask_acks {
            message.ask_ack();
        }
        message.add(fields.into_iter().flatten());
        message
    }

    /// Builds the Floor Indicator. Its type bits describe the call and not the talker. Bit G marks the second stream of
    /// a dual floor.
    pub(super) fn indicator(&self, overriding: bool) -> FloorIndicator {
        let config = &self.config;
        let upstream = self.upstream_indicator();
        let above = |bit| upstream.is_some_and(|bits| bits.contains(bit));
        let broadcast = config.kind == CallKind::Broadcast || above(FloorIndicator::BROADCAST);
        let emergency = config.urgency == Urgency::Emergency || above(FloorIndicator::EMERGENCY);
        let peril = !emergency && (config.urgency == Urgency::ImminentPeril || above(FloorIndicator::IMMINENT_PERIL));
        [
            (FloorIndicator::NORMAL, !broadcast && !emergency && !peril),
            (FloorIndicator::BROADCAST, broadcast),
            (FloorIndicator::EMERGENCY, emergency),
            (FloorIndicator::IMMINENT_PERIL, peril),
            (FloorIndicator::QUEUEING, config.queues() && (upstream.is_none() || above(FloorIndicator::QUEUEING))),
            (FloorIndicator::DUAL_FLOOR, overriding),
            (FloorIndicator::MULTI_TALKER, self.mode() == FloorMode::MultiTalker),
        ]
        .into_iter()
        .filter(|&(_, set)| set)
        .fold(FloorIndicator::default(), |bits, (bit, _)| bits | bit)
    }

    /// Older clients drop a Floor Deny, Floor Revoke or Floor Queue Position Info that has a Floor Indicator. These
    /// messages therefore carry it only when the call is not a plain one.
    fn special_indicator(&self, overriding: bool) -> Option<Field<'static>> {
        let bits = self.indicator(overriding);
        let special = bits.without(FloorIndicator::NORMAL | FloorIndicator::QUEUEING);
        (special != FloorIndicator::default()).then_some(Field::Indicator(bits))
    }
}
