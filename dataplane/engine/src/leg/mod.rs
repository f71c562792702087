//! A leg: the participating function's view of one client. It knows where packets go, not who may talk.

mod drops;
mod live;
mod mark;
mod nat;
mod other_senders;
mod own_stream;
mod pace;
mod paths;
mod presence;
mod reception;
mod release;
mod reports;
mod rewrite;
mod routes;
mod scanners;
mod session;
mod srtp;
mod trial;

use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use floorplane_wire::{RtpView, Ssrc};

pub use drops::Drops;
pub(crate) use live::LiveLeg;
pub(crate) use nat::{Sender, Source};
pub use other_senders::Signalling;
pub(crate) use other_senders::{Ambiguity, ClientAddress, OtherSenders};
use own_stream::OwnStream;
pub(crate) use own_stream::{Precedence, Voice};
pub(crate) use pace::{Excess, Lag, Rate};
pub(crate) use paths::Path;
use paths::Paths;
use presence::Presence;
use reception::Reception;
pub(crate) use release::ClientRelease;
pub(crate) use routes::Routes;
pub use session::{CallRelease, Repeats, SessionCall, SessionConfig, SessionStatus};
pub(crate) use session::{LiveSession, Session, Step};

use crate::fanout::CallSummary;
use crate::time::earliest;
use crate::{
    BearerId, CallId, Channel, DropReason, Format, Hears, Instant, LegConfig, LegId, OneStream, OtherLine, Participant,
    Protection, Traffic, Transport,
};

/// A serial number that no job has. An `Option` would take eight bytes more.
const NEVER: u64 = u64::MAX;
/// An id that no bearer has. An `Option` would take four bytes more.
const NO_BEARER: BearerId = BearerId(u32::MAX);

/// What only the worker knows about a leg. The arrays are indexed by [`Channel`].
#[derive(Clone, Copy, Debug, Default)]
pub struct LegStatus {
    /// The addresses to which packets are sent now, which may have been learned behind a NAT.
    pub remote: [Option<SocketAddr>; 2],
    pub received: [Traffic; 2],
    pub sent: [Traffic; 2],
    /// RTCP reports are counted apart from media.
    pub reports_received: u32,
    pub reports_sent: u32,
    /// How many of the leg's RTP packets were lost on the way to this node.
    pub lost: u32,
    pub jitter: Duration,
    /// How many of the leg's packets and messages this node has dropped.
    pub dropped: u64,
    pub drops: Drops,
    /// When the leg's latest well-formed packet or keep-alive arrived, to the millisecond.
    pub heard: [Option<Instant>; 2],
    /// The leg is in a call and has an address, and it is not on hold, has not asked for media to stop and has not
    /// vanished.
    pub takes_media: bool,
    /// The client has asked for its unicast media to stop.
    pub media_stopped: bool,
    /// The client has stopped showing signs of life, and is sent speech only in an urgent call.
    pub has_vanished: bool,
    pub session: Option<SessionStatus>,
    /// For a leg of a multiplexed session, how many packets of speech were not sent because of the client's other calls.
    pub withheld: Option<u32>,
}

/// A leg's slot in the roster of its call's fan-out.
#[derive(Clone, Copy, Debug)]
#[repr(C, packed(4))]
pub(crate) struct RosterSlot {
    /// The index plus one, so that an `Option<RosterSlot>` takes no more room.
    pub(crate) number: NonZeroU32,
    /// The serial number of the first job from which the leg may still get a copy.
    pub(crate) since: u64,
}

impl RosterSlot {
    pub(crate) fn index(self) -> usize {
        self.number.get() as usize - 1
    }
}

/// Five of the participant's rights and properties, in one byte.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Rights(u8);

impl Rights {
    const DISPATCHER: u8 = 1;
    const SERVER: u8 = 2;
    const URGENT_CLASS: u8 = 4;
    const BEARER_KEY: u8 = 8;
    const MIXABLE_PHONE: u8 = 16;

    fn of(participant: &Participant) -> Self {
        let bit = |bit, is_set| if is_set { bit } else { 0 };
        Self(
            bit(Self::DISPATCHER, participant.dispatcher)
                | bit(Self::SERVER, participant.upstream || participant.downstream)
                | bit(Self::URGENT_CLASS, participant.class.is_urgent())
                | bit(Self::BEARER_KEY, participant.bearer_key)
                | bit(Self::MIXABLE_PHONE, participant.is_mixable_phone()),
        )
    }

    pub(crate) fn is_dispatcher(self) -> bool {
        self.0 & Self::DISPATCHER != 0
    }

    pub(crate) fn is_server(self) -> bool {
        self.0 & Self::SERVER != 0
    }

    pub(crate) fn has_bearer_key(self) -> bool {
        self.0 & Self::BEARER_KEY != 0
    }

    fn is_mixable_phone(self) -> bool {
        self.0 & Self::MIXABLE_PHONE != 0
    }

    pub(crate) fn has_urgent_class(self) -> bool {
        self.0 & Self::URGENT_CLASS != 0
    }
}

#[derive(Debug, Default)]
struct Expiry {
    after: Duration,
    last_active: Instant,
    /// After the expiry has been reported, it is not reported again before this time.
    quiet_until: Instant,
}

/// What only some legs have.
#[derive(Debug, Default)]
struct Extras {
    expiry: Option<Expiry>,
    keepalive: Option<Duration>,
    own_stream: Option<Box<OwnStream>>,
    other_line: Option<OtherLine>,
}

/// A leg and its id together fill the allocator's size class of 320 bytes. Fields that few legs need are boxed to keep
/// it so.
const _: () = assert!(size_of::<(LegId, Leg)>() <= 320);

/// The fields that are needed to copy speech come first, so that a copy touches few cache lines.
#[derive(Debug)]
#[repr(C)]
pub(crate) struct Leg {
    /// `None` for a session between calls.
    pub(crate) call: Option<CallId>,
    pub(crate) session: Option<Box<Session>>,
    /// `None` while the leg is only invited.
    pub(crate) slot: Option<RosterSlot>,
    /// The bearer on which the client reports listening.
    bearer: BearerId,
    pub(crate) hold: bool,
    pub(crate) media_stopped: bool,
    pub(crate) hears: Hears,
    /// Whether `extras` has an own stream. With this, a copy for any other leg need not look there.
    has_own_stream: bool,
    pub(crate) format: Format,
    pub(crate) presence: Presence,
    pub(crate) sent: [Traffic; 2],
    pub(crate) paths: Paths,

    /// The serial number of the first job after the client reported listening on its bearer. An older job is sent by
    /// unicast even if it also went on that bearer, because the client may not have been listening yet.
    listening_since: u64,
    pub(crate) name: Arc<str>,
    pub(crate) rights: Rights,
    release: ClientRelease,
    /// The other party's RTCP report has been passed to the leg since the node's own was last due.
    pub(crate) got_passed_report: bool,
    /// For each channel, whether the leg has exceeded its rate and has not slowed down since.
    floods: [bool; 2],
    /// The client's `mc_floor_ssrc`, kept as bytes so that it needs no alignment padding.
    floor_ssrc: Option<[u8; 4]>,
    /// How many packets of the node's own stream were not sent to this leg. Its sequence numbers are lowered by this,
    /// so that it sees no gaps.
    pub(crate) stream_lag: u16,
    drops: Drops,
    /// For each channel, how far `paced_until` was in the future when the latest packet came. This gives the packet's
    /// arrival time in a quarter of the room that an `Instant` takes.
    paced_ahead_ms: [u16; 2],
    pub(crate) protection: Option<Arc<Protection>>,
    extras: Option<Box<Extras>>,
    /// For each channel, the time at which a sender at the highest allowed rate would have finished sending all that
    /// has been received.
    paced_until: [Instant; 2],
    pub(crate) received: [Traffic; 2],
    pub(crate) reports_received: u32,
    pub(crate) reports_sent: u32,
    reception: Reception,
}

impl Leg {
    pub(crate) fn new(name: Arc<str>) -> Self {
        Self {
            call: None,
            session: None,
            name,
            paths: Paths::default(),
            slot: None,
            bearer: NO_BEARER,
            listening_since: NEVER,
            hold: false,
            media_stopped: false,
            hears: Hears::Both,
            rights: Rights::default(),
            release: ClientRelease::Current,
            format: Format::default(),
            got_passed_report: false,
            presence: Presence::default(),
            floods: [false; 2],
            floor_ssrc: None,
            stream_lag: 0,
            protection: None,
            extras: None,
            has_own_stream: false,

            paced_until: Default::default(),
            paced_ahead_ms: [0; 2],
            received: Default::default(),
            sent: Default::default(),
            reports_received: 0,
            reports_sent: 0,
            reception: Reception::default(),
            drops: Drops::default(),
        }
    }

    pub(crate) fn configure(&mut self, now: Instant, (call, id): (CallId, LegId), config: &LegConfig) {
        let participant = &config.participant;
        // Another address may be another device, with other habits.
        if self.paths.given(Path::Media) != config.transport.media {
            self.presence.forget_habits();
        }
        self.set_transport(now, config.transport, participant.floor_ssrc);
        self.call = Some(call);
        self.name = config.name.clone();
        self.hold = participant.hold || participant.send_only || participant.other_line.is_some();
        self.hears = participant.hears;
        self.rights = Rights::of(participant);
        self.release = ClientRelease::of(participant);
        if let Some(session) = &mut self.session {
            session.client_release = self.release;
        }
        self.protection.clone_from(&config.protection);
        self.format = participant.format;
        if self.bearer() != participant.bearer {
            self.bearer = participant.bearer.unwrap_or(NO_BEARER);
            self.listening_since = NEVER;
            self.stream_lag = 0;
        }
        self.configure_extras(now, id, config);
        self.touch(now);
    }

    fn configure_extras(&mut self, now: Instant, id: LegId, config: &LegConfig) {
        self.has_own_stream = config.participant.one_stream != OneStream::Never || config.srtp.is_some();
        let other_line = config.participant.other_line;
        if !self.has_own_stream && config.expiry.is_none() && config.keepalive.is_none() && other_line.is_none() {
            self.extras = None;
            return;
        }
        let extras = self.extras.get_or_insert_default();
        extras.keepalive = config.keepalive;
        extras.other_line = other_line;
        match config.expiry {
            Some(after) => extras.expiry.get_or_insert_default().after = after,
            None => extras.expiry = None,
        }
        if self.has_own_stream {
            let stream = extras.own_stream.get_or_insert_with(|| Box::new(OwnStream::new(now, id)));
            stream.configure(&config.participant);
            stream.set_keys(now, id, config.srtp.as_ref());
        } else {
            extras.own_stream = None;
        }
    }

    /// The one stream that the leg is sent, if it gets one in this call.
    pub(crate) fn own_stream(&mut self, call: &CallSummary) -> Option<&mut OwnStream> {
        self.stream_mut().filter(|stream| stream.is_used_in(call))
    }

    pub(crate) fn own_stream_ssrc(&mut self, call: &CallSummary) -> Option<Ssrc> {
        self.own_stream(call).map(|stream| stream.ssrc())
    }

    fn stream_mut(&mut self) -> Option<&mut OwnStream> {
        if !self.has_own_stream {
            return None;
        }
        self.extras.as_mut()?.own_stream.as_deref_mut()
    }

    pub(crate) fn has_own_stream(&self) -> bool {
        self.has_own_stream
    }

    /// Whether the leg is one of the [phones](crate::Listeners::Phones), if its call has a mix for them. Only a leg with
    /// its own stream can be, and testing that first spares the others a further cache line.
    pub(crate) fn is_mixable_phone(&self) -> bool {
        self.has_own_stream && self.rights.is_mixable_phone()
    }

    fn expiry(&self) -> Option<&Expiry> {
        self.extras.as_ref()?.expiry.as_ref()
    }

    fn expiry_mut(&mut self) -> Option<&mut Expiry> {
        self.extras.as_mut()?.expiry.as_mut()
    }

    fn bearer(&self) -> Option<BearerId> {
        Some(self.bearer).filter(|&bearer| bearer != NO_BEARER)
    }

    pub(crate) fn configure_session(&mut self, now: Instant, id: LegId, config: &SessionConfig) {
        let session = self.session.get_or_insert_with(|| Box::new(Session::new(config.name.clone(), config.ssrc)));
        session.set_multiplex(config.multiplex.map(|_| id));
        self.set_transport(now, config.transport, config.floor_ssrc);
        self.protection.clone_from(&config.protection);
    }

    /// Resets the counters and settings of the previous call, so that a session starts each call with only its
    /// addresses.
    pub(crate) fn forget_last_call(&mut self) {
        self.received = Default::default();
        self.sent = Default::default();
        self.drops = Default::default();
        self.media_stopped = Default::default();
        self.listening_since = NEVER;
        self.presence = Default::default();
        self.reports_received = Default::default();
        self.reports_sent = Default::default();
        self.reception = Default::default();
    }

    /// Notes that the call knows, from the job with number `serial` on, that the client listens on `bearer`. The report
    /// is ignored if the client has since named another bearer.
    pub(crate) fn listen(&mut self, bearer: Option<BearerId>, serial: u64) {
        self.listening_since = if bearer == self.bearer() { self.listening_since.min(serial) } else { NEVER };
    }

    pub(crate) fn other_line(&self) -> Option<OtherLine> {
        self.extras.as_ref()?.other_line
    }

    /// Whether the leg sends and takes the unread datagrams of this media line. Line 0 is the call's audio, which a leg
    /// with a stream of its own gets only through that stream.
    pub(crate) fn carries_line(&self, number: u8) -> bool {
        match self.other_line() {
            Some(line) => line.number == number && !line.is_held,
            None => number == 0 && !self.has_own_stream,
        }
    }

    pub(crate) fn listens_on_bearer(&self) -> bool {
        self.bearer().is_some()
    }

    /// The bearer on which the client was listening when the job with this number was made.
    pub(crate) fn bearer_for(&self, serial: u64) -> Option<BearerId> {
        self.bearer().filter(|_| self.listening_since <= serial)
    }

    /// Notes that a packet of the node's stream was not sent to this leg. A leg on a bearer keeps the bearer's sequence
    /// numbers, so that it can switch between unicast and broadcast at any packet.
    pub(crate) fn skip_stream_packet(&mut self) {
        self.stream_lag = self.stream_lag.wrapping_add(self.bearer().is_none().into());
    }

    /// Reads the fields that a copy needs, only to load them into the CPU's cache.
    pub(crate) fn fetch(&self) {
        let is_in_roster = self.call.is_some() & self.slot.is_some() & self.session.is_none();
        std::hint::black_box((
            is_in_roster,
            self.hold,
            self.sent[0].packets,
            self.paths.block(),
            self.paths.remote(Path::Media).is_some(),
        ));
    }

    /// Like [`Self::fetch`], for the further fields that a floor message needs.
    pub(crate) fn fetch_for_messages(&self) {
        std::hint::black_box((self.release, self.paths.remote(Path::Floor).is_some()));
        if let Some(protection) = &self.protection {
            protection.fetch();
        }
    }

    /// The id of the multiplexed session that this leg is, or that it belongs to.
    pub(crate) fn multiplex(&self) -> Option<LegId> {
        self.session.as_ref()?.multiplex()
    }

    /// The leg's call, unless its session is in a state in which no packets pass.
    pub(crate) fn active_call(&self) -> Option<CallId> {
        self.call.filter(|_| self.session.as_ref().is_none_or(|session| session.is_in_use()))
    }

    fn set_transport(&mut self, now: Instant, new: Transport, floor_ssrc: Option<Ssrc>) {
        self.paths.set(now, new);
        self.floor_ssrc = floor_ssrc.map(|ssrc| ssrc.0.to_be_bytes());
        if let Some(session) = &mut self.session {
            session.header_ssrc = floor_ssrc.unwrap_or(session.own_ssrc);
        }
    }

    pub(crate) fn remote(&self, channel: Channel) -> Option<SocketAddr> {
        self.paths.remote(channel.into())
    }

    pub(crate) fn touch(&mut self, now: Instant) {
        if let Some(expiry) = self.expiry_mut() {
            expiry.last_active = expiry.last_active.max(now);
        }
    }

    pub(crate) fn expires_at(&self) -> Option<Instant> {
        self.call.and(self.expiry()).map(|expiry| (expiry.last_active + expiry.after).max(expiry.quiet_until))
    }

    pub(crate) fn report_expiry_again_at(&mut self, at: Instant) {
        if let Some(expiry) = self.expiry_mut() {
            expiry.quiet_until = at;
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        earliest([self.expires_at(), self.session.as_ref().and_then(|session| session.deadline())])
    }

    pub(crate) fn count_drop(&mut self, reason: DropReason) {
        self.drops.count(reason);
    }

    pub(crate) fn note_rtp(&mut self, rtp: &RtpView<'_>, received: Instant) {
        self.reception.note(rtp, received, self.format);
    }

    pub(crate) fn status(&self) -> LegStatus {
        LegStatus {
            remote: [self.remote(Channel::Media), self.remote(Channel::Floor)],
            received: self.received,
            sent: self.sent,
            reports_received: self.reports_received,
            reports_sent: self.reports_sent,
            lost: self.reception.lost(),
            jitter: self.reception.jitter(),
            dropped: self.drops.total().into(),
            drops: self.drops,
            heard: [Channel::Media, Channel::Floor].map(|channel| self.heard(channel)),
            takes_media: self.active_call().is_some()
                && self.remote(Channel::Media).is_some()
                && !self.hold
                && !self.media_stopped
                && !self.presence.has_vanished(),
            has_vanished: self.presence.has_vanished(),
            media_stopped: self.media_stopped,
            session: self.session.as_ref().map(|session| session.status()),
            withheld: None,
        }
    }
}
