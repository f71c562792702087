//! The settings that call control gives to calls and legs. The engine assumes that they have been validated.

use std::num::NonZeroU8;
use std::sync::Arc;
use std::time::Duration;

use floorplane_wire::Ssrc;
use serde::{Deserialize, Serialize};

use crate::{BearerId, Format, Modes, MultiplexedLeg, OrDefault, Protection, SharedDefault, SrtpKeys, Transport};

/// The most simultaneous talkers. The list of their identities must fit in a field of 255 octets.
pub const MAX_TALKERS: u8 = 8;
/// Queue positions from 254 up have other meanings (§8.2.3.5).
pub const MAX_QUEUE_DEPTH: u8 = 253;
/// The most speech that can be buffered for members who have not answered yet.
pub const MAX_BUFFER: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CallKind {
    #[default]
    Group,
    Private,
    /// Only [`CallConfig::talker`] may talk, unless a request [overrides](CallConfig::broadcast_override) it.
    Broadcast,
    /// [`CallConfig::talker`] is granted the floor without asking, and keeps it with no time limit.
    Ambient,
    /// Media and control messages are passed between the legs, and nothing is decided (§6.4.2).
    Relay,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Urgency {
    #[default]
    Normal,
    ImminentPeril,
    Emergency,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FloorMode {
    #[default]
    Single,
    /// A higher class talks over the holder instead of pre-empting it (§6.3.6).
    Dual,
    MultiTalker,
    /// Any request takes the floor at once.
    CutIn,
    /// There is no floor control, and everyone's media is forwarded.
    None,
}

/// The class of a floor request. A request can pre-empt only a strictly lower class.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Class {
    #[default]
    Ordinary,
    Preemptive,
    ImminentPeril,
    Emergency,
}

impl Class {
    pub(crate) fn is_urgent(self) -> bool {
        self >= Self::ImminentPeril
    }
}

/// Which of the two talkers of a dual floor a member hears.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Hears {
    #[default]
    Both,
    Overriding,
    Overridden,
}

/// How a member without floor control asks for the floor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ptt {
    /// Call control asks for it.
    #[default]
    Api,
    /// The key `*` asks, and `#` releases.
    Dtmf,
    /// Speech asks, and a pause releases.
    Voice,
}

/// In which calls a member is sent all talkers in one RTP stream, as an ordinary phone needs. It never is in a call
/// with end-to-end SRTP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OneStream {
    #[default]
    Never,
    /// In group and broadcast calls. In the other kinds, the member hears only one party anyway.
    InGroups,
    Always,
}

/// The timers and counters of §11. The defaults are the standard's, except for T7 and C7.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timers {
    /// T1: a talker who sends nothing for this long loses the floor.
    pub end_of_media: Duration,
    /// T2: a talker is revoked after talking for this long.
    pub stop_talking: Duration,
    /// Call control is warned this long before T2 or T12 expires.
    pub stop_talking_warning: Option<Duration>,
    /// T3: how long a revoked talker may go on sending.
    pub grace: Duration,
    /// T4: call control is told when the floor has been idle for this long.
    pub inactivity: Option<Duration>,
    /// Call control is warned this long before T4 expires.
    pub inactivity_warning: Option<Duration>,
    /// T7: the interval at which Floor Idle is repeated.
    pub repeat_idle: Duration,
    /// C7: how many Floor Idle messages are sent in all.
    pub idle_count: u8,
    /// T8: the interval at which Floor Revoke is repeated.
    pub repeat_revoke: Duration,
    /// T11: T1 for an overriding talker.
    pub overriding_end_of_media: Duration,
    /// T12: T2 for an overriding talker.
    pub overriding_stop_talking: Duration,
    /// T20: the interval at which Floor Granted is repeated.
    pub repeat_granted: Duration,
    /// C20: how many Floor Granted messages are sent in all.
    pub granted_count: u8,
    /// A request is cancelled after waiting this long in the queue.
    pub queued: Option<Duration>,
    /// An upstream that has not answered for this long counts as silent.
    pub upstream: Duration,
    /// Call control is told when the call has lasted this long.
    pub max_duration: Option<Duration>,
}

impl SharedDefault for Timers {
    fn shared_default() -> &'static Self {
        static DEFAULT: Timers = Timers {
            end_of_media: Duration::from_secs(4),
            stop_talking: Duration::from_secs(30),
            stop_talking_warning: None,
            grace: Duration::from_secs(3),
            inactivity: Some(Duration::from_secs(30)),
            inactivity_warning: None,
            repeat_idle: Duration::from_secs(1),
            idle_count: 3,
            repeat_revoke: Duration::from_secs(1),
            overriding_end_of_media: Duration::from_secs(4),
            overriding_stop_talking: Duration::from_secs(30),
            repeat_granted: Duration::from_secs(1),
            granted_count: 3,
            queued: None,
            upstream: Duration::from_millis(1500),
            max_duration: None,
        };
        &DEFAULT
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallConfig {
    /// The name of the call in events.
    pub name: Arc<str>,
    /// Our own SSRC in the headers of this call's floor messages.
    pub ssrc: Ssrc,
    pub kind: CallKind,
    pub urgency: Urgency,
    /// The name of the leg that talks in a broadcast or ambient call.
    pub talker: Option<Arc<str>>,
    pub mode: FloorMode,
    /// How many may talk at once in [`FloorMode::MultiTalker`], from 1 to [`MAX_TALKERS`].
    pub max_talkers: u8,
    /// How many requests may be queued. Zero turns queueing off.
    pub queue_depth: u8,
    pub ask_acks: bool,
    /// While a request waits for the upstream's answer, other requests that do not outrank it are denied locally.
    pub filter: bool,
    /// A broadcast admits requests of every class above the ordinary one. It always admits those of an emergency.
    pub broadcast_override: bool,
    /// How much of the caller's speech is buffered until someone answers. With zero, the caller's grant is held back
    /// instead.
    pub buffer: Duration,
    pub timers: OrDefault<Timers>,
    pub idle_expiry: Option<Duration>,
    /// Media is SRTP, so nothing after the RTP header can be read.
    pub end_to_end: bool,
    /// The members whose codec is known hear all talkers in one stream.
    pub mix: bool,
    /// If set, bursts are recorded under this group ID.
    pub record: Option<Arc<str>>,
}

impl CallConfig {
    /// A plain group call.
    pub fn new(name: Arc<str>, ssrc: Ssrc) -> Self {
        Self {
            name,
            ssrc,
            kind: CallKind::Group,
            urgency: Urgency::Normal,
            talker: None,
            mode: FloorMode::Single,
            max_talkers: 2,
            queue_depth: 10,
            ask_acks: false,
            filter: false,
            broadcast_override: false,
            buffer: Duration::ZERO,
            timers: OrDefault::default(),
            idle_expiry: None,
            end_to_end: false,
            mix: false,
            record: None,
        }
    }

    /// Whether the call has floor control.
    pub fn arbitrates(&self) -> bool {
        self.kind != CallKind::Relay && self.mode != FloorMode::None
    }

    /// How many may hold the floor at once.
    pub fn talker_limit(&self) -> usize {
        match self.mode {
            _ if !self.arbitrates() => 0,
            FloorMode::Dual => 2,
            FloorMode::MultiTalker => self.max_talkers.into(),
            _ => 1,
        }
    }

    /// The SSRC of the node's transcoded or mixed stream.
    pub(crate) fn stream_ssrc(&self) -> Ssrc {
        Ssrc(!self.ssrc.0)
    }

    /// Whether RTCP reports are forwarded. In a group call they are not, because every member would get every other
    /// member's reports about speech that is not its own.
    pub(crate) fn passes_reports(&self) -> bool {
        matches!(self.kind, CallKind::Private | CallKind::Ambient | CallKind::Relay)
    }

    pub(crate) fn queues(&self) -> bool {
        self.arbitrates() && self.queue_depth > 0 && self.mode != FloorMode::CutIn
    }
}

/// The user or server at the far end of a leg, and its rights.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Participant {
    /// The MCPTT ID, of at most 255 bytes.
    pub user: Arc<str>,
    /// The functional alias, of at most 255 bytes.
    pub alias: Option<Arc<str>>,
    /// The audio SSRC, if it was signalled.
    pub ssrc: Option<Ssrc>,
    /// The participant's `mc_floor_ssrc`: the SSRC that it wants in the headers of the floor messages that it receives.
    pub floor_ssrc: Option<Ssrc>,
    pub format: Format,
    /// The rate of the RTP clock of a format whose codec is not known.
    pub clock_khz: Option<NonZeroU8>,
    pub one_stream: OneStream,
    /// The node has the libraries for the participant's codec. This matters only with `one_stream`.
    pub has_decoder: bool,
    /// The highest floor priority that the participant may use.
    pub priority: u8,
    pub queueing: bool,
    /// The class of the participant's requests whose priority is at least `preempt_from`.
    pub class: Class,
    pub preempt_from: u8,
    pub receive_only: bool,
    /// No media is sent to the participant, as when it has put the call on hold by SDP.
    pub send_only: bool,
    pub dispatcher: bool,
    pub privacy: bool,
    pub hide_location: bool,
    /// Whether the participant may start to talk while others are talking.
    pub multi_talker: bool,
    pub hears: Hears,
    pub ptt: Ptt,
    /// No media is sent to the participant or accepted from it.
    pub hold: bool,
    /// The client understands only Release 13.
    pub legacy: bool,
    /// The bearer on which the client reports hearing this call.
    pub bearer: Option<BearerId>,
    /// The client has the key for the floor messages on that bearer.
    pub bearer_key: bool,
    /// The participant is the controlling server. A call has at most one.
    pub upstream: bool,
    /// The participant is a server with many users behind it. Its rights are the upper limit of theirs.
    pub downstream: bool,
    /// The leg carries this line in place of the call's audio, and is no member. It must do so for all its life.
    pub other_line: Option<OtherLine>,
}

/// A further media line of a private call, such as video. Its packets pass unread between the legs that have its number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OtherLine {
    /// From 1 up.
    pub number: u8,
    /// Nothing passes to the leg or from it.
    pub is_held: bool,
}

impl Participant {
    /// An ordinary member.
    pub fn new(user: Arc<str>) -> Self {
        Self {
            user,
            alias: None,
            ssrc: None,
            floor_ssrc: None,
            format: Format::default(),
            clock_khz: None,
            one_stream: OneStream::Never,
            has_decoder: true,
            priority: 0,
            queueing: true,
            class: Class::Ordinary,
            preempt_from: 0,
            receive_only: false,
            send_only: false,
            dispatcher: false,
            privacy: false,
            hide_location: false,
            multi_talker: true,
            hears: Hears::Both,
            ptt: Ptt::Api,
            hold: false,
            legacy: false,
            bearer: None,
            bearer_key: false,
            upstream: false,
            downstream: false,
            other_line: None,
        }
    }

    /// Whether the participant gets one stream, and the node could make that a mix of several talkers.
    pub(crate) fn is_mixable_phone(&self) -> bool {
        self.one_stream != OneStream::Never && self.format.codec.is_some() && self.has_decoder
    }
}

#[derive(Clone, Debug)]
pub struct LegConfig {
    /// The name of the leg in events and in the floor state.
    pub name: Arc<str>,
    pub transport: Transport,
    pub participant: Participant,
    /// The AMR-WB modes that the client may be sent. They are apart from `participant`, which a call keeps for every
    /// member, because few have a limit.
    pub modes: Modes,
    /// The value of the Location field for the leg's implicit floor request. Only that request keeps it.
    pub location: Option<Box<[u8]>>,
    /// Call control is told when this long has passed since the leg's last packet or change.
    pub expiry: Option<Duration>,
    /// The interval of the node's RTCP reports, or zero for none. With `None` it depends on the kind of client.
    pub keepalive: Option<Duration>,
    pub protection: Option<Arc<Protection>>,
    /// The keys for the leg's media and RTCP ports. With them, the leg gets one stream in every call.
    pub srtp: Option<Arc<SrtpKeys>>,
    /// This is set if and only if the leg's session is multiplexed.
    pub multiplexed: Option<MultiplexedLeg>,
}
