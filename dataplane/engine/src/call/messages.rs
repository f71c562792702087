//! What each of the server's messages holds (§8.2), and whom it goes to.

use floorplane_wire::AppBuf;
use floorplane_wire::mcpt::{
    CancelResult, Field, FloorIndicator, ListBuf, Location, Message, MessageType, Purpose, QueueInfo, RejectCause,
    Source, TrackInfo,
};

use super::burst::Talker;
use super::party::Party;
use super::request::Request;
use super::tree::is_probe;
use super::{Call, Context, SEQUENCE_STEP};
use crate::fanout::{Audience, Filter, Latency};
use crate::mbms::{Activity, Bearers};
use crate::{CallKind, Channel, DenyCause, EndReason, EventKind, FloorMode, Hears, LegId, RevokeCause, Urgency};

/// Adds the fields that are present. Only a list can be too long, and the message is valid without it.
fn add<'a>(message: &mut Message, fields: impl IntoIterator<Item = Option<Field<'a>>>) {
    for field in fields.into_iter().flatten() {
        _ = message.push(field);
    }
}

impl Call {
    pub(super) fn send_granted(&self, cx: &mut Context<'_>, index: usize, latency: Option<Latency>) {
        let talker = &self.talkers[index];
        let left = talker.stop_talking.map(|due| due.since(cx.now)).or(self.burst_limit(index));
        // Clients may stop themselves at the duration, so neither "no limit" nor "almost over" is sent as 0.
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
        let message = self.rejection(MessageType::Deny, cause.0, request.track_info(), false);
        cx.fanout.send(cx.call, request.leg, &message, None);
    }

    pub(super) fn send_revoke(&self, cx: &mut Context<'_>, party: Party, cause: RevokeCause) {
        let talker = self.talker_index(party).map(|index| &self.talkers[index]);
        let track = talker.and_then(|talker| talker.request.track_info());
        let message =
            self.rejection(MessageType::Revoke, cause.0, track, talker.is_some_and(|talker| talker.overriding));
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

    /// One who waits without queueing, having pre-empted, is told nothing until it is granted.
    pub(super) fn send_queue_position(&self, cx: &mut Context<'_>, index: usize) {
        let request = &self.queue[index];
        if self.can_queue(request) {
            let message = self.queue_position_message(Some(index), None, request.track_info());
            cx.fanout.send(cx.call, request.leg, &message, None);
        }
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

    /// A client that knows no cancel notification leaves the queue on Floor Deny.
    pub(super) fn send_cancel_notification(&self, cx: &mut Context<'_>, request: &Request, by: Option<&str>) {
        if self.member(request.leg).participant.legacy || !self.can_queue(request) {
            return self.send_deny(cx, request, DenyCause::OTHER);
        }
        let fields = [
            Some(Field::Purpose(Purpose::CANCEL_NOTIFICATION)),
            by.map(Field::UserId),
            request.track_info().map(Field::TrackInfo),
        ];
        cx.fanout.send(cx.call, request.leg, &self.message(MessageType::QueuedFloorRequests, fields), None);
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

    /// Floor Idle or Floor Taken, whichever is true, to one member who does not talk.
    pub(super) fn send_floor_state(&mut self, cx: &mut Context<'_>, leg: LegId) {
        self.send_tracked_floor_state(cx, leg, None);
    }

    pub(super) fn send_tracked_floor_state(&mut self, cx: &mut Context<'_>, leg: LegId, track: Option<TrackInfo<'_>>) {
        match self.talkers[..] {
            // The upstream has not said yet what follows the last burst.
            [] if self.idle.is_none() && self.follows() => {}
            [] => {
                let message = self.idle_message(cx, false, track);
                cx.fanout.send(cx.call, leg, &message, None);
            }
            [holder, second] if second.overriding => {
                let hears = self.member(leg).participant.hears;
                if hears == Hears::Overriding {
                    self.send_stream_idle(cx, leg, false);
                } else {
                    self.send_taken(cx, leg, &holder, track);
                }
                if hears != Hears::Overridden {
                    self.send_taken(cx, leg, &second, track);
                }
            }
            [.., latest] => self.send_taken(cx, leg, &latest, track),
        }
    }

    pub(super) fn send_taken(
        &mut self,
        cx: &mut Context<'_>,
        leg: LegId,
        talker: &Talker,
        track: Option<TrackInfo<'_>>,
    ) {
        let message = self.taken_message(cx, talker, Some(leg), track);
        cx.fanout.send(cx.call, leg, &message, None);
    }

    /// Tells a talker whom it talks beside, if anyone.
    pub(super) fn send_other_talkers(&mut self, cx: &mut Context<'_>, leg: LegId) {
        if let Some(&other) = self.talkers.iter().rfind(|talker| talker.leg() != leg) {
            self.send_taken(cx, leg, &other, None);
        }
    }

    /// Tells one member of a dual floor that one of the two streams is not for it, or is over.
    pub(super) fn send_stream_idle(&mut self, cx: &mut Context<'_>, leg: LegId, overriding: bool) {
        if self.queue_index(leg).is_none() {
            let message = self.idle_message(cx, overriding, None);
            cx.fanout.send(cx.call, leg, &message, None);
        }
    }

    pub(super) fn announce_taken(&mut self, cx: &mut Context<'_>, index: usize, audience: Audience) {
        let talker = self.talkers[index];
        let message = self.taken_message(cx, &talker, None, None);
        let bearers = self.broadcast(cx, audience.is_broad(), &message, Activity::Starts);
        self.announce(cx, audience, self.rogues.iter().map(|rogue| rogue.leg), &bearers, &message);
    }

    /// Talkers and the queued are spared, since a client takes Floor Idle as the end of its wait (§6.2.4.9).
    pub(super) fn announce_idle(&mut self, cx: &mut Context<'_>, audience: Audience, overriding: bool) {
        let message = self.idle_message(cx, overriding, None);
        // A bearer can spare nobody.
        let bearers = self.broadcast(cx, self.talkers.is_empty(), &message, Activity::Continues);
        let spared = (self.talkers.iter().map(Talker::leg))
            .chain(self.queue.iter().map(|request| request.leg))
            .chain(self.queued_upstream().filter(|request| request.guest.is_none()).map(|request| request.leg))
            .chain(self.rogues.iter().map(|rogue| rogue.leg));
        self.announce(cx, audience, spared, &bearers, &message);
    }

    /// Floor Release Multi Talker, which the talker's own client waits for if it has released (§6.2.4.6.9).
    pub(super) fn announce_talker_gone(&mut self, cx: &mut Context<'_>, gone: &Talker, reason: EndReason) {
        let fields = [
            Field::Ssrc(gone.ssrc),
            Field::UserId(self.identity(gone.party())),
            Field::Indicator(self.indicator(false)),
        ];
        let message = self.message(MessageType::ReleaseMultiTalker, fields.map(Some));
        let silent = (reason == EndReason::Silence && gone.request.guest.is_none()).then(|| gone.leg());
        let bearers = self.broadcast(cx, true, &message, Activity::Continues);
        self.announce(cx, Audience::EVERYONE, silent, &bearers, &message);
        // Those who do not get that message are told who goes on.
        if let Some(latest) = self.talkers.len().checked_sub(1)
            && (silent.is_some() || self.legacy_members > 0)
        {
            let legacy = Audience::of(Filter::Legacy).except(self.talkers[latest].leg());
            self.announce_taken(cx, latest, silent.map_or(legacy, |leg| legacy.also(leg)));
        }
    }

    /// Nothing is announced to the upstream.
    pub(super) fn announce(
        &self,
        cx: &mut Context<'_>,
        audience: Audience,
        spared: impl IntoIterator<Item = LegId>,
        bearers: &Bearers,
        message: &Message,
    ) {
        cx.fanout.announce(cx.call, audience, self.upstream_leg().into_iter().chain(spared), bearers, message);
    }

    /// Sends an announcement on the call's bearers, if it is `for_all`. Nobody answers a broadcast (§10.2.3.2).
    fn broadcast(&mut self, cx: &mut Context<'_>, for_all: bool, message: &Message, activity: Activity) -> Bearers {
        if !for_all || self.mappings.is_empty() {
            return Bearers::NONE;
        }
        let plain = AppBuf::unacknowledged(message.as_bytes()).expect("a message fits in a datagram");
        self.mappings.carry(cx, Channel::Floor, plain.as_bytes(), activity)
    }

    fn idle_message(&mut self, cx: &mut Context<'_>, overriding: bool, track: Option<TrackInfo<'_>>) -> Message {
        let sequence = self.next_sequence(cx, track);
        let indicator = Field::Indicator(self.indicator(overriding));
        self.message(MessageType::Idle, [Some(sequence), track.map(Field::TrackInfo), Some(indicator)])
    }

    fn taken_message(
        &mut self,
        cx: &mut Context<'_>,
        talker: &Talker,
        to: Option<LegId>,
        track: Option<TrackInfo<'_>>,
    ) -> Message {
        let sequence = self.next_sequence(cx, track);
        let (user, indicator) = (self.public_user(talker.party()), self.indicator(talker.overriding));
        let is_one_way = self.is_ambient() || indicator.contains(FloorIndicator::BROADCAST);
        // A server knows its own talker by the SSRC of the grant.
        let ssrc = if to == Some(talker.leg()) { talker.ssrc } else { self.heard_ssrc(talker.leg(), talker.ssrc) };
        let mut message = self.message(
            MessageType::Taken,
            [
                user.map(Field::GrantedParty),
                Some(Field::PermissionToRequest(!is_one_way)),
                Some(sequence),
                track.map(Field::TrackInfo),
                Some(Field::Indicator(indicator)),
                Some(Field::Ssrc(ssrc)),
                self.alias(talker.party()).map(Field::FunctionalAlias),
                user.map(|_| Field::Location(self.location(&talker.request))),
            ],
        );
        if self.mode() == FloorMode::MultiTalker && !self.talkers.is_empty() {
            self.add_talker_lists(&mut message);
        }
        message
    }

    /// Receivers disagree about the layout of the SSRC list, so it is last: a misreading costs nothing else.
    fn add_talker_lists(&self, message: &mut Message) {
        let parties = || self.talkers.iter().map(Talker::party);
        let locations = || self.talkers.iter().map(|talker| self.location(&talker.request));
        let any_alias = parties().any(|party| self.alias(party).is_some());
        let any_location = locations().any(|location| location != Location::NOT_PROVIDED);
        let [users, aliases, places, ssrcs] = &mut <[ListBuf; 4]>::default();
        let aliases = aliases.uris(parties().map(|party| self.alias(party).unwrap_or_default()));
        add(
            message,
            [
                users.uris(parties().map(|party| self.identity(party))).ok().map(Field::GrantedUsers),
                aliases.ok().filter(|_| any_alias).map(Field::FunctionalAliases),
                places.locations(locations()).ok().filter(|_| any_location).map(Field::Locations),
                ssrcs.ssrcs(self.talkers.iter().map(|talker| talker.ssrc)).ok().map(Field::Ssrcs),
            ],
        );
    }

    pub(super) fn location<'a>(&self, request: &'a Request) -> Location<'a> {
        let participant = &self.member(request.leg).participant;
        let shown = !participant.privacy && !participant.hide_location;
        request.location().filter(|_| shown).unwrap_or(Location::NOT_PROVIDED)
    }

    fn rejection(
        &self,
        message_type: MessageType,
        cause: u16,
        track: Option<TrackInfo<'_>>,
        overriding: bool,
    ) -> Message {
        let cause = Field::RejectCause(RejectCause { cause, phrase: &[] });
        self.message(message_type, [Some(cause), track.map(Field::TrackInfo), self.special_indicator(overriding)])
    }

    pub(super) fn message<const N: usize>(&self, message_type: MessageType, fields: [Option<Field<'_>>; N]) -> Message {
        let mut message = Message::new(message_type, self.config.ssrc);
        if self.config.ask_acks {
            message.ask_ack();
        }
        add(&mut message, fields);
        message
    }

    /// The answer to a server's probe takes no number. On a quiet floor, those would run out of the members' sight.
    fn next_sequence(&mut self, cx: &mut Context<'_>, track: Option<TrackInfo<'_>>) -> Field<'static> {
        if self.has_downstream() && track.is_some_and(is_probe) {
            return Field::SequenceNumber(self.sequence);
        }
        self.sequence = self.sequence.wrapping_add(1);
        if self.sequence.is_multiple_of(SEQUENCE_STEP) {
            self.report(cx, None, EventKind::Sequence(self.sequence));
        }
        Field::SequenceNumber(self.sequence)
    }

    /// The type bits describe the call, not the talker. Bit G marks the second stream of a dual floor.
    fn indicator(&self, overriding: bool) -> FloorIndicator {
        let (config, upstream) = (&self.config, self.upstream_indicator());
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

    /// Older clients drop a Floor Deny, Revoke or Queue Position Info that has the indicator, so there it
    /// is sent only when it says something out of the ordinary.
    fn special_indicator(&self, overriding: bool) -> Option<Field<'static>> {
        let bits = self.indicator(overriding);
        let special = bits.without(FloorIndicator::NORMAL | FloorIndicator::QUEUEING);
        (special != FloorIndicator::default()).then_some(Field::Indicator(bits))
    }
}
