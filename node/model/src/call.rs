//! A call.

use std::borrow::Cow;
use std::ops::RangeInclusive;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use floorplane_engine::{self as engine, OrDefault, SessionType, SharedDefault};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::body::{JsonType, Spec};
use crate::codec::Codec;
use crate::host::Host;
use crate::name::check_name;
use crate::problem::{Code, Problem};

const DAY_MS: u64 = 24 * 3600 * 1000;
/// With a shorter timer, the node would repeat messages more often than it forwards speech.
const MIN_TIMER_MS: u64 = 10;
/// A call or an invitation that a proxy has set up ends after this much silence, since its `delete` may never come.
pub(crate) const ABANDONED_AFTER_S: u32 = 3600;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = CallKind)]
pub enum Kind {
    #[default]
    Group,
    Private,
    Broadcast,
    Ambient,
    Relay,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = CallUrgency)]
enum Urgency {
    #[default]
    Normal,
    ImminentPeril,
    Emergency,
}

/// With `none` there are no floor messages, and the node's SDP for a leg has no live floor control line.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = FloorMode)]
pub enum Mode {
    #[default]
    Single,
    Dual,
    MultiTalker,
    CutIn,
    None,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[schema(as = CallSettings)]
pub struct CallSpec {
    pub kind: Kind,
    /// The MCPTT group ID. By default the call's id.
    group: Option<Arc<str>>,
    /// The MCPTT session identity. By default the call's id.
    session_uri: Option<Arc<str>>,
    urgency: Urgency,
    /// The id of the leg that talks in a broadcast or ambient call. That leg may join later.
    talker: Option<Arc<str>>,
    pub floor: FloorSpec,
    #[schema(value_type = TimersSpec)]
    timers_ms: OrDefault<TimersSpec>,
    counters: CountersSpec,
    /// The call is deleted after this many seconds without a packet or a change. 0 means never.
    idle_expiry_s: u32,
    /// The clients protect their media from end to end with SRTP, and the node forwards it without reading it.
    pub end_to_end: bool,
    /// The node mixes the talkers. Each leg that has a `codec` gets one stream with all talkers except itself.
    pub mix: bool,
    /// Each talk burst is written to the node's `--record-dir`.
    record: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[schema(as = FloorSettings)]
pub struct FloorSpec {
    pub mode: Mode,
    /// How many legs may talk at once in the mode `multi_talker`.
    #[schema(minimum = 1, maximum = 8)]
    max_talkers: u8,
    /// How many floor requests may be queued. 0 turns queueing off.
    #[schema(maximum = 253)]
    pub(crate) queue_depth: u8,
    /// The node asks for a Floor Ack in each message that can be acknowledged.
    ask_acks: bool,
    /// While the upstream server has not answered a request, the call itself denies requests that do not outrank it.
    filter: bool,
    /// In a broadcast, any leg whose request has a class above `ordinary` may talk, and pre-empts a lower class. A request
    /// of the class `emergency` may do so even without this.
    broadcast_override: bool,
    /// If this is above 0, a caller gets the floor before anyone has answered, and up to this much speech is buffered.
    #[schema(maximum = 10000)]
    buffer_ms: u32,
}

/// The timers of TS 24.380 clause 11, in milliseconds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[schema(as = Timers)]
struct TimersSpec {
    /// End of RTP media: the silence that ends a talk burst.
    t1: u64,
    /// Stop talking: the longest talk burst, after which the talker is revoked.
    t2: u64,
    /// `floor.revoke_soon` is reported this long before `t2` or `t12` runs out. 0 means never.
    t2_warning: u64,
    /// Stop talking grace: the time that a revoked talker has to finish. 0 means none.
    t3: u64,
    /// Inactivity: `call.inactive` is reported each time the floor has been idle for this long. 0 means never.
    t4: u64,
    /// `call.inactive_soon` is reported this long before `t4` runs out. 0 means never.
    t4_warning: u64,
    /// The interval between repeated Floor Idle messages.
    t7: u64,
    /// The interval between repeated Floor Revoke messages.
    t8: u64,
    /// Like `t1`, for the overriding talker of a dual floor.
    t11: u64,
    /// Like `t2`, for the overriding talker of a dual floor.
    t12: u64,
    /// A call that is mapped to a bearer on demand is unmapped after this long without a packet.
    t15: u64,
    /// The interval between repeated Map Group To Bearer messages.
    t16: u64,
    /// The interval between repeated Unmap Group To Bearer messages.
    t17: u64,
    /// The interval between repeated Floor Granted messages.
    t20: u64,
    /// The interval between repeated Connect messages.
    t55: u64,
    /// The interval between repeated Disconnect messages.
    t56: u64,
    /// The longest time that a floor request may wait in the queue. 0 means no limit.
    queued: u64,
    /// The upstream server counts as silent if it has not answered for this long.
    upstream: u64,
    /// The event `call.max_duration` is reported when the call has lasted this long. 0 means never.
    max_duration: u64,
}

/// The counters of TS 24.380 clause 11, which limit how often a message is sent.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[schema(as = Counters)]
struct CountersSpec {
    /// How often Floor Idle is sent.
    #[schema(minimum = 1, maximum = 255)]
    c7: u8,
    /// How often Floor Granted is sent to a client whose request was queued.
    #[schema(minimum = 1, maximum = 255)]
    c20: u8,
    /// How often Unmap Group To Bearer is repeated after the first one.
    #[schema(maximum = 255)]
    c17: u8,
    /// How often Connect is sent.
    #[schema(minimum = 1, maximum = 255)]
    c55: u8,
    /// How often Disconnect is sent.
    #[schema(minimum = 1, maximum = 255)]
    c56: u8,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Call)]
pub struct CallView {
    pub id: Arc<str>,
    #[serde(flatten)]
    pub spec: CallSpec,
    /// The call is deleted when its last leg is. This is set for a call that `?create=true` has created.
    pub ends_with_last_leg: bool,
    /// The number of legs. It is shown only with `?counts=true`, since it changes while the revision does not.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub leg_count: Option<usize>,
    pub revision: u64,
}

impl Spec for CallSpec {
    const READ_ONLY: &[(&str, JsonType)] =
        &[("id", JsonType::Text), ("leg_count", JsonType::Integer), ("revision", JsonType::Integer)];

    fn defaults() -> Cow<'static, serde_json::Value> {
        static DEFAULTS: LazyLock<serde_json::Value> = LazyLock::new(|| CallSpec::default().to_json());
        Cow::Borrowed(&DEFAULTS)
    }

    fn default_text() -> Cow<'static, [u8]> {
        static TEXT: LazyLock<Vec<u8>> = LazyLock::new(|| CallSpec::default().to_json_text());
        Cow::Borrowed(&TEXT)
    }
}

impl CallSpec {
    /// The call that is created when a leg joins a call that does not exist yet.
    pub fn group_call(end_to_end: bool) -> Self {
        Self { end_to_end, ..Self::default() }
    }

    pub fn proxied_call() -> Self {
        Self { kind: Kind::Private, idle_expiry_s: ABANDONED_AFTER_S, ..Self::default() }
    }

    pub fn is_recorded(&self) -> bool {
        self.record
    }

    pub fn is_urgent(&self) -> bool {
        self.urgency != Urgency::Normal
    }

    pub fn is_more_urgent_than(&self, other: &Self) -> bool {
        self.urgency > other.urgency
    }

    /// Checks the values, and fills in the defaults that depend on the call's id.
    pub fn checked(mut self, id: &Arc<str>) -> Result<Self, Problem> {
        for (field, name) in [("group", &self.group), ("session_uri", &self.session_uri), ("talker", &self.talker)] {
            if let Some(name) = name {
                check_name(field, name)?;
            }
        }
        let (floor, timers) = (&self.floor, &self.timers_ms);
        let timer = MIN_TIMER_MS..=DAY_MS;
        for (field, value, range) in [
            ("floor.max_talkers", floor.max_talkers.into(), 1..=engine::MAX_TALKERS.into()),
            ("floor.queue_depth", floor.queue_depth.into(), 0..=engine::MAX_QUEUE_DEPTH.into()),
            ("floor.buffer_ms", floor.buffer_ms.into(), 0..=millis(engine::MAX_BUFFER)),
            ("timers_ms.t1", timers.t1, timer.clone()),
            ("timers_ms.t2", timers.t2, timer.clone()),
            ("timers_ms.t2_warning", timers.t2_warning, 0..=DAY_MS),
            ("timers_ms.t4_warning", timers.t4_warning, 0..=DAY_MS),
            ("timers_ms.t3", timers.t3, 0..=DAY_MS),
            ("timers_ms.t7", timers.t7, timer.clone()),
            ("timers_ms.t8", timers.t8, timer.clone()),
            ("timers_ms.t11", timers.t11, timer.clone()),
            ("timers_ms.t12", timers.t12, timer.clone()),
            ("timers_ms.t15", timers.t15, timer.clone()),
            ("timers_ms.t16", timers.t16, timer.clone()),
            ("timers_ms.t17", timers.t17, timer.clone()),
            ("timers_ms.t55", timers.t55, timer.clone()),
            ("timers_ms.t56", timers.t56, timer.clone()),
            ("timers_ms.t20", timers.t20, timer.clone()),
            ("timers_ms.upstream", timers.upstream, 6 * MIN_TIMER_MS..=DAY_MS),
            ("timers_ms.queued", timers.queued, 0..=DAY_MS),
            ("timers_ms.max_duration", timers.max_duration, 0..=365 * DAY_MS),
            ("counters.c7", self.counters.c7.into(), 1..=255),
            ("counters.c55", self.counters.c55.into(), 1..=255),
            ("counters.c56", self.counters.c56.into(), 1..=255),
            ("counters.c20", self.counters.c20.into(), 1..=255),
        ] {
            check_range(field, value, range)?;
        }
        if timers.t4 != 0 {
            check_range("timers_ms.t4", timers.t4, timer)?;
        }
        self.group.get_or_insert_with(|| id.clone());
        self.session_uri.get_or_insert_with(|| id.clone());
        Ok(self)
    }

    /// Checks that the node can mix and record as the call asks. Settings that `old` already had are not checked, so
    /// that a call restored on a node without those abilities can still be changed.
    pub fn check_media(&self, old: Option<&Self>, node_records: bool, host: &dyn Host) -> Result<(), Problem> {
        let is_new = |asks: fn(&Self) -> bool| asks(self) && !old.is_some_and(asks);
        if is_new(|call| call.mix && call.end_to_end) {
            return Err(Problem::of_field(Code::Conflict, "mix", "cannot be done to `end_to_end` media"));
        }
        if is_new(|call| call.record) && !node_records {
            return Err(Problem::of_field(Code::Unsupported, "record", "needs a node that has a --record-dir"));
        }
        if is_new(|call| call.mix)
            && let Err(missing) = Codec::AmrWb.check_decoder(host)
        {
            let detail = format_args!("needs the AMR-WB codec, but {missing}");
            return Err(Problem::of_field(Code::Unsupported, "mix", detail));
        }
        Ok(())
    }

    pub fn arbitrates(&self) -> bool {
        self.kind != Kind::Relay && self.floor.mode != Mode::None
    }

    /// The field that prevents legs to other servers in this call, if any, and the rule that the field breaks.
    pub fn obstacle_to_servers(&self) -> Option<(&'static str, &'static str)> {
        let rules = [
            (matches!(self.kind, Kind::Group | Kind::Broadcast), "kind", "must be `group` or `broadcast`"),
            (self.floor.mode != Mode::Dual, "floor.mode", "must not be `dual`"),
            (!self.mix, "mix", "must be false"),
        ];
        rules.into_iter().find(|(holds, ..)| !holds).map(|(_, field, rule)| (field, rule))
    }

    pub fn obstacle_to_links(&self) -> Option<(&'static str, &'static str)> {
        self.obstacle_to_servers().or((!self.arbitrates()).then_some(("floor.mode", "must not be `none`")))
    }

    /// Whether the call is between two users, and so has no group to name or to map to a bearer.
    pub fn is_private(&self) -> bool {
        matches!(self.kind, Kind::Private | Kind::Ambient)
    }

    pub fn group(&self) -> Arc<str> {
        self.group.clone().unwrap_or_default()
    }

    pub fn mapping_timers(&self) -> engine::MappingTimers {
        let timers = &self.timers_ms;
        let ms = Duration::from_millis;
        engine::MappingTimers {
            conversation: ms(timers.t15),
            repeat_map: ms(timers.t16),
            repeat_unmap: ms(timers.t17),
            unmap_repeats: self.counters.c17,
        }
    }

    /// The fields of a Connect message that come from the call.
    pub(crate) fn session_call(&self) -> engine::SessionCall {
        let repeats = |millis, count| engine::Repeats { interval: Duration::from_millis(millis), count };
        let session_type = if self.is_private() { SessionType::PRIVATE } else { SessionType::PREARRANGED };
        engine::SessionCall {
            session_type,
            uri: self.session_uri.clone().unwrap_or_default(),
            group: self.group.clone().filter(|_| !self.is_private()),
            connect: repeats(self.timers_ms.t55, self.counters.c55),
            disconnect: repeats(self.timers_ms.t56, self.counters.c56),
            ..Default::default()
        }
    }

    pub fn idle_expiry(&self) -> Option<Duration> {
        (self.idle_expiry_s > 0).then(|| Duration::from_secs(self.idle_expiry_s.into()))
    }

    pub fn config(&self, name: Arc<str>, ssrc: engine::Ssrc, host: &dyn Host) -> engine::CallConfig {
        let timers = &self.timers_ms;
        let ms = Duration::from_millis;
        let unless_zero = |millis| (millis > 0).then(|| ms(millis));
        engine::CallConfig {
            name,
            ssrc,
            kind: match self.kind {
                Kind::Group => engine::CallKind::Group,
                Kind::Private => engine::CallKind::Private,
                Kind::Broadcast => engine::CallKind::Broadcast,
                Kind::Ambient => engine::CallKind::Ambient,
                Kind::Relay => engine::CallKind::Relay,
            },
            urgency: match self.urgency {
                Urgency::Normal => engine::Urgency::Normal,
                Urgency::ImminentPeril => engine::Urgency::ImminentPeril,
                Urgency::Emergency => engine::Urgency::Emergency,
            },
            talker: self.talker.clone(),
            mode: match self.floor.mode {
                Mode::Single => engine::FloorMode::Single,
                Mode::Dual => engine::FloorMode::Dual,
                Mode::MultiTalker => engine::FloorMode::MultiTalker,
                Mode::CutIn => engine::FloorMode::CutIn,
                Mode::None => engine::FloorMode::None,
            },
            max_talkers: self.floor.max_talkers,
            queue_depth: self.floor.queue_depth,
            ask_acks: self.floor.ask_acks,
            filter: self.floor.filter,
            broadcast_override: self.floor.broadcast_override,
            buffer: ms(self.floor.buffer_ms.into()),
            timers: engine::Timers {
                end_of_media: ms(timers.t1),
                stop_talking: ms(timers.t2),
                stop_talking_warning: unless_zero(timers.t2_warning),
                grace: ms(timers.t3),
                inactivity: unless_zero(timers.t4),
                inactivity_warning: unless_zero(timers.t4_warning),
                repeat_idle: ms(timers.t7),
                idle_count: self.counters.c7,
                repeat_revoke: ms(timers.t8),
                overriding_end_of_media: ms(timers.t11),
                overriding_stop_talking: ms(timers.t12),
                repeat_granted: ms(timers.t20),
                granted_count: self.counters.c20,
                queued: unless_zero(timers.queued),
                upstream: ms(timers.upstream),
                max_duration: unless_zero(timers.max_duration),
            }
            .into(),
            idle_expiry: self.idle_expiry(),
            end_to_end: self.end_to_end,
            // A stored call may be restored on a node without the codec. Its talkers are then forwarded unmixed.
            mix: self.mix && Codec::AmrWb.check_decoder(host).is_ok(),
            record: self.record.then(|| self.group()),
        }
    }
}

impl Default for FloorSpec {
    fn default() -> Self {
        Self {
            mode: Mode::Single,
            max_talkers: 2,
            queue_depth: 10,
            ask_acks: false,
            filter: false,
            broadcast_override: false,
            buffer_ms: 0,
        }
    }
}

impl Default for TimersSpec {
    fn default() -> Self {
        let timers = engine::Timers::shared_default();
        let mapping = engine::MappingTimers::default();
        let session = engine::Repeats::default();
        Self {
            t15: millis(mapping.conversation),
            t16: millis(mapping.repeat_map),
            t17: millis(mapping.repeat_unmap),
            t55: millis(session.interval),
            t56: millis(session.interval),
            t1: millis(timers.end_of_media),
            t2: millis(timers.stop_talking),
            t2_warning: timers.stop_talking_warning.map_or(0, millis),
            t3: millis(timers.grace),
            t4: timers.inactivity.map_or(0, millis),
            t4_warning: timers.inactivity_warning.map_or(0, millis),
            t7: millis(timers.repeat_idle),
            t8: millis(timers.repeat_revoke),
            t11: millis(timers.overriding_end_of_media),
            t12: millis(timers.overriding_stop_talking),
            t20: millis(timers.repeat_granted),
            queued: timers.queued.map_or(0, millis),
            upstream: millis(timers.upstream),
            max_duration: timers.max_duration.map_or(0, millis),
        }
    }
}

impl SharedDefault for TimersSpec {
    fn shared_default() -> &'static Self {
        static DEFAULT: LazyLock<TimersSpec> = LazyLock::new(TimersSpec::default);
        &DEFAULT
    }
}

impl Default for CountersSpec {
    fn default() -> Self {
        let timers = engine::Timers::shared_default();
        let c17 = engine::MappingTimers::default().unmap_repeats;
        let count = engine::Repeats::default().count;
        Self { c7: timers.idle_count, c20: timers.granted_count, c17, c55: count, c56: count }
    }
}

fn millis(duration: Duration) -> u64 {
    duration.as_millis() as u64
}

fn check_range(field: &str, value: u64, range: RangeInclusive<u64>) -> Result<(), Problem> {
    if range.contains(&value) {
        return Ok(());
    }
    Err(Problem::invalid(field, format_args!("must be from {} to {}, not {value}", range.start(), range.end())))
}
