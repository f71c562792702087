//! The messages that tell members the state of the floor: Floor Taken, Floor Idle and Floor Release Multi Talker.

use floorplane_wire::AppBuf;
use floorplane_wire::mcpt::{Field, ListBuf, Message, MessageType, MessageView, TrackInfo};

use super::burst::Talker;
use super::tree::is_probe;
use super::{Call, Context, SEQUENCE_STEP};
use crate::fanout::{Announcement, Audience, Filter, OtherSsrc};
use crate::leg::ClientRelease;
use crate::mbms::{Activity, Bearers};
use crate::{CallKind, Channel, EndReason, FloorMode, Hears, LegId};

impl Call {
    /// Sends Floor Idle or Floor Taken, whichever describes the floor, to one member who is not talking.
    pub(super) fn send_floor_state(&mut self, cx: &mut Context<'_>, leg: LegId) {
        self.send_tracked_floor_state(cx, leg, None);
    }

    pub(super) fn send_tracked_floor_state(&mut self, cx: &mut Context<'_>, leg: LegId, track: Option<TrackInfo<'_>>) {
        match self.talkers[..] {
            // A burst has ended, but the upstream has not yet said whether the floor is idle or someone else has it.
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
        let (message, other_ssrc) = self.taken_message(cx, talker, Some(leg), track);
        cx.fanout.send_taken(cx.call, leg, &message, other_ssrc);
    }

    /// Sends a talker Floor Taken for the other talkers, if there are any.
    pub(super) fn send_other_talkers(&mut self, cx: &mut Context<'_>, leg: LegId) {
        if let Some(&other) = self.talkers.iter().rfind(|talker| talker.leg() != leg) {
            self.send_taken(cx, leg, &other, None);
        }
    }

    /// Sends Floor Idle for one stream of a dual floor, which has ended or which this member does not hear. A queued
    /// member is skipped, because it would leave the queue.
    pub(super) fn send_stream_idle(&mut self, cx: &mut Context<'_>, leg: LegId, overriding: bool) {
        if self.queue_index(leg).is_none() {
            let message = self.idle_message(cx, overriding, None);
            cx.fanout.send(cx.call, leg, &message, None);
        }
    }

    pub(super) fn announce_taken(&mut self, cx: &mut Context<'_>, index: usize, audience: Audience) {
        let talker = self.talkers[index];
        let (message, other_ssrc) = self.taken_message(cx, &talker, None, None);
        let bearers = self.broadcast(cx, audience.is_broad(), &message, Activity::Starts);
        let is_whole_state = self.talkers.len() == 1 && audience == Audience::EVERYONE.except(talker.leg());
        let announcement =
            Announcement { other_ssrc, is_whole_state, ..Announcement::new(&message, audience, &bearers) };
        self.announce(cx, announcement, self.unpermitted_senders.iter().map(|sender| sender.leg));
    }

    /// Talkers and queued members are excluded, because a client takes Floor Idle as the end of its wait (§6.2.4.9).
    pub(super) fn announce_idle(&mut self, cx: &mut Context<'_>, audience: Audience, overriding: bool) {
        let message = self.idle_message(cx, overriding, None);
        // A broadcast cannot exclude anyone, so it is used only when nobody is talking.
        let bearers = self.broadcast(cx, self.talkers.is_empty(), &message, Activity::Continues);
        let excluded = (self.talkers.iter().map(Talker::leg))
            .chain(self.queue.iter().chain(self.held_as_queued()).map(|request| request.leg))
            .chain(self.queued_upstream().filter(|request| request.external_user.is_none()).map(|request| request.leg))
            .chain(self.unpermitted_senders.iter().map(|sender| sender.leg));
        let is_whole_state = self.talkers.is_empty() && audience == Audience::EVERYONE;
        self.announce(cx, Announcement { is_whole_state, ..Announcement::new(&message, audience, &bearers) }, excluded);
    }

    /// Sends Floor Release Multi Talker to everyone. That includes a talker who has released, whose client waits for it
    /// (§6.2.4.6.9).
    pub(super) fn announce_talker_gone(&mut self, cx: &mut Context<'_>, gone: &Talker, reason: EndReason) {
        let fields = [
            Field::Ssrc(gone.sent_ssrc()),
            Field::UserId(self.identity(gone.party())),
            Field::Indicator(self.indicator(false)),
        ];
        let message = self.message(MessageType::ReleaseMultiTalker, fields.map(Some));
        let silent = (reason == EndReason::Silence && gone.request.external_user.is_none()).then(|| gone.leg());
        let bearers = self.broadcast(cx, true, &message, Activity::Continues);
        self.announce(cx, Announcement::new(&message, Audience::EVERYONE, &bearers), silent);
        // Legacy clients and a talker who timed out do not get that message, so they get Floor Taken for a remaining
        // talker.
        if let Some(latest) = self.talkers.len().checked_sub(1)
            && (silent.is_some() || self.legacy_members > 0)
        {
            let legacy = Audience::of(Filter::Legacy).except(self.talkers[latest].leg());
            self.announce_taken(cx, latest, silent.map_or(legacy, |leg| legacy.also(leg)));
        }
    }

    /// Tells the dispatchers about a change in this call's queue or in the upstream's.
    pub(super) fn announce_to_dispatchers(
        &self,
        cx: &mut Context<'_>,
        message: &Message,
        excluded: impl IntoIterator<Item = LegId>,
    ) {
        self.announce(cx, Announcement::new(message, Audience::of(Filter::Dispatchers), &Bearers::NONE), excluded);
    }

    /// Sends an announcement to its audience. The upstream is always excluded.
    fn announce(
        &self,
        cx: &mut Context<'_>,
        announcement: Announcement<'_>,
        excluded: impl IntoIterator<Item = LegId>,
    ) {
        cx.fanout.announce(cx.call, announcement, self.upstream_leg().into_iter().chain(excluded));
    }

    /// Sends an announcement on the call's bearers if it is meant for all members. The ack bit is cleared, because
    /// clients do not answer a broadcast (§10.2.3.2). The listeners may be of any release.
    fn broadcast(&mut self, cx: &mut Context<'_>, for_all: bool, message: &Message, activity: Activity) -> Bearers {
        if !for_all || self.mappings.is_empty() {
            return Bearers::NONE;
        }
        let view = MessageView::parse_first(message.as_bytes()).ok();
        let adapted = view.and_then(|view| ClientRelease::Before18.adapt(&view));
        let message = adapted.as_ref().unwrap_or(message);
        let plain = AppBuf::unacknowledged(message.as_bytes()).expect("a message fits in a datagram");
        self.mappings.carry(cx, Channel::Floor, plain.as_bytes(), activity)
    }

    fn idle_message(&mut self, cx: &mut Context<'_>, overriding: bool, track: Option<TrackInfo<'_>>) -> Message {
        let sequence = self.next_sequence(cx, track);
        let indicator = Field::Indicator(self.indicator(overriding));
        self.message(MessageType::Idle, [Some(sequence), track.map(Field::TrackInfo), Some(indicator)])
    }

    /// Also returns the SSRC that some listeners must be told in place of the message's.
    fn taken_message(
        &mut self,
        cx: &mut Context<'_>,
        talker: &Talker,
        to: Option<LegId>,
        track: Option<TrackInfo<'_>>,
    ) -> (Message, OtherSsrc) {
        let sequence = self.next_sequence(cx, track);
        let user = self.public_user(talker.party());
        let indicator = self.indicator(talker.overriding);
        // A downstream server recognises its own talker by the SSRC of the grant, so it gets that and not the SSRC of
        // the mixed stream.
        let (ssrc, other_ssrc) = if to == Some(talker.leg()) {
            (talker.ssrc, OtherSsrc::NONE)
        } else {
            self.heard_ssrcs(talker.leg(), talker.sent_ssrc())
        };
        let mut message = self.message(
            MessageType::Taken,
            [
                user.map(Field::GrantedParty),
                Some(Field::PermissionToRequest(self.listeners_may_request())),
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
        (message, other_ssrc)
    }

    /// A client that is told that it may not ask does not let its user try. So in a broadcast that can be overridden all
    /// are told that they may, and those whose class is too low are denied.
    fn listeners_may_request(&self) -> bool {
        let is_closed = self.config.kind == CallKind::Broadcast && !self.config.broadcast_override;
        !is_closed && !self.is_ambient() && !self.upstream_forbids_requests()
    }

    /// Adds the lists of a multi-talker Floor Taken. Receivers disagree about the layout of the SSRC list, so it goes
    /// last, where misreading it cannot damage another field.
    fn add_talker_lists(&self, message: &mut Message) {
        let parties = || self.talkers.iter().map(Talker::party);
        let locations = self.talkers.iter().map(|talker| self.location(&talker.request));
        let [users, aliases, places, ssrcs] = &mut <[ListBuf; 4]>::default();
        let lists = [
            users.uris(parties().map(|party| self.identity(party))).map(Field::GrantedUsers),
            aliases.uris(parties().map(|party| self.alias(party).unwrap_or_default())).map(Field::FunctionalAliases),
            places.locations(locations).map(Field::Locations),
            ssrcs.ssrcs(self.talkers.iter().map(Talker::sent_ssrc)).map(Field::Ssrcs),
        ];
        message.add(lists.into_iter().flatten());
    }

    /// Takes the next Message Sequence Number. The answer to a server's probe reuses the current one. Members do not
    /// see those answers, so on a quiet floor the number would otherwise advance so far that they took the next
    /// announcement for an old one.
    fn next_sequence(&mut self, cx: &mut Context<'_>, track: Option<TrackInfo<'_>>) -> Field<'static> {
        if self.has_downstream() && track.is_some_and(is_probe) {
            return Field::SequenceNumber(self.sequence);
        }
        self.sequence = self.sequence.wrapping_add(1);
        if self.sequence.is_multiple_of(SEQUENCE_STEP) {
            cx.observe();
        }
        Field::SequenceNumber(self.sequence)
    }
}
