//! The state of the floor, told to one member or to all: Floor Taken, Floor Idle and Floor Release Multi Talker.

use floorplane_wire::AppBuf;
use floorplane_wire::mcpt::{Field, FloorIndicator, ListBuf, Location, Message, MessageType, TrackInfo};

use super::burst::Talker;
use super::messages::add;
use super::tree::is_probe;
use super::{Call, Context, SEQUENCE_STEP};
use crate::fanout::{Announcement, Audience, Filter};
use crate::mbms::{Activity, Bearers};
use crate::{Channel, EndReason, EventKind, FloorMode, Hears, LegId};

impl Call {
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
        let is_whole_state = self.talkers.len() == 1 && audience == Audience::EVERYONE.except(talker.leg());
        let announcement = Announcement { message: &message, audience, bearers: &bearers, is_whole_state };
        self.announce(cx, announcement, self.rogues.iter().map(|rogue| rogue.leg));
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
        let is_whole_state = self.talkers.is_empty() && audience == Audience::EVERYONE;
        self.announce(cx, Announcement { message: &message, audience, bearers: &bearers, is_whole_state }, spared);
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
        let audience = Audience::EVERYONE;
        self.announce(
            cx,
            Announcement { message: &message, audience, bearers: &bearers, is_whole_state: false },
            silent,
        );
        // Those who do not get that message are told who goes on.
        if let Some(latest) = self.talkers.len().checked_sub(1)
            && (silent.is_some() || self.legacy_members > 0)
        {
            let legacy = Audience::of(Filter::Legacy).except(self.talkers[latest].leg());
            self.announce_taken(cx, latest, silent.map_or(legacy, |leg| legacy.also(leg)));
        }
    }

    /// Tells the dispatchers of a change in the queue, here or upstream.
    pub(super) fn announce_to_dispatchers(&self, cx: &mut Context<'_>, message: &Message, except: Option<LegId>) {
        let dispatchers = Audience::of(Filter::Dispatchers);
        let audience = except.map_or(dispatchers, |leg| dispatchers.except(leg));
        self.announce(cx, Announcement { message, audience, bearers: &Bearers::NONE, is_whole_state: false }, []);
    }

    /// Nothing is announced to the upstream.
    fn announce(&self, cx: &mut Context<'_>, announcement: Announcement<'_>, spared: impl IntoIterator<Item = LegId>) {
        cx.fanout.announce(cx.call, announcement, self.upstream_leg().into_iter().chain(spared));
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
}
