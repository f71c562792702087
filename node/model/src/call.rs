//! A call.

use std::borrow::Cow;
use std::ops::RangeInclusive;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use floorplane_engine as engine;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::body::{JsonType, Spec};
use crate::host::Host;
use crate::name::check_name;
use crate::problem::{Code, Problem};

const DAY_MS: u64 = 24 * 3600 * 1000;
/// A shorter timer would have the node repeat itself faster than it forwards speech.
const SHORTEST_TIMER_MS: u64 = 10;
/// What a proxy has set up ends after so long in silence, since its `delete` may never come.
pub(crate) const ABANDONED_AFTER_S: u32 = 3600;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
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
enum Urgency {
    #[default]
    Normal,
    ImminentPeril,
    Emergency,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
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
pub struct CallSpec {
    pub kind: Kind,
    /// The MCPTT group ID. By default the call's id.
    group: Option<Arc<str>>,
    /// The MCPTT session identity. By default the call's id.
    session_uri: Option<Arc<str>>,
    urgency: Urgency,
    /// The leg that talks in a broadcast or ambient call. It may join later.
    talker: Option<Arc<str>>,
    pub floor: FloorSpec,
    timers_ms: TimersSpec,
    counters: CountersSpec,
    /// The call is deleted after so long with no packet and no change. 0 is never.
    idle_expiry_s: u32,
    /// Media is SRTP between the clients.
    pub end_to_end: bool,
    /// Each leg that has a `codec` hears all talkers but itself in one stream.
    mix: bool,
    /// Each talk burst is written to the node's `--record-dir`.
    record: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct FloorSpec {
    pub mode: Mode,
    /// For `multi_talker`.
    #[schema(minimum = 1, maximum = 8)]
    max_talkers: u8,
    /// 0 turns queueing off.
    #[schema(maximum = 253)]
    pub(crate) queue_depth: u8,
    /// Sets the ack bit in the messages that can have it.
    ask_acks: bool,
    /// While a request is on its way to the upstream, those that do not outrank it are denied here.
    filter: bool,
    /// Above 0, a caller gets the floor before anyone has answered, and so much speech is kept.
    #[schema(maximum = 10000)]
    buffer_ms: u32,
}

/// The timers of TS 24.380 clause 11.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
struct TimersSpec {
    /// End of RTP media.
    t1: u64,
    /// Stop talking.
    t2: u64,
    /// Stop talking grace. 0 is none.
    t3: u64,
    /// Inactivity: the hang timer. 0 is off.
    t4: u64,
    /// Between Floor Idle messages.
    t7: u64,
    /// Between Floor Revoke messages.
    t8: u64,
    /// T1 for an overriding talker.
    t11: u64,
    /// T2 for an overriding talker.
    t12: u64,
    /// A mapping on demand ends after so long without a packet.
    t15: u64,
    /// Between Map Group To Bearer messages.
    t16: u64,
    /// Between Unmap Group To Bearer messages.
    t17: u64,
    /// Between Floor Granted messages.
    t20: u64,
    /// Between Connect messages.
    t55: u64,
    /// Between Disconnect messages.
    t56: u64,
    /// The longest wait in the queue. 0 is no limit.
    queued: u64,
    /// An upstream that has not answered for so long is silent.
    upstream: u64,
    /// When to report `call.max_duration`. 0 is never.
    max_duration: u64,
}

/// How many of a message are sent in all.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
struct CountersSpec {
    /// Floor Idle.
    #[schema(minimum = 1, maximum = 255)]
    c7: u8,
    /// Floor Granted, to one who was queued.
    #[schema(minimum = 1, maximum = 255)]
    c20: u8,
    /// Unmap Group To Bearer, not counting the first.
    #[schema(maximum = 255)]
    c17: u8,
    /// Connect.
    #[schema(minimum = 1, maximum = 255)]
    c55: u8,
    /// Disconnect.
    #[schema(minimum = 1, maximum = 255)]
    c56: u8,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Call)]
pub struct CallView {
    pub id: Arc<str>,
    #[serde(flatten)]
    pub spec: CallSpec,
    /// It is deleted when its last leg is, as a call that `?create=true` has made is.
    pub ends_with_last_leg: bool,
    /// Only with `?counts=true`, since it changes while the revision does not.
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
}

impl CallSpec {
    /// One that is made for its first leg.
    pub fn group_call(end_to_end: bool) -> Self {
        Self { end_to_end, ..Self::default() }
    }

    pub fn proxied_call() -> Self {
        Self { kind: Kind::Private, idle_expiry_s: ABANDONED_AFTER_S, ..Self::default() }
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
            name.iter().try_for_each(|name| check_name(field, name))?;
        }
        let (floor, timers) = (&self.floor, &self.timers_ms);
        let timer = SHORTEST_TIMER_MS..=DAY_MS;
        for (field, value, range) in [
            ("floor.max_talkers", floor.max_talkers.into(), 1..=engine::MAX_TALKERS.into()),
            ("floor.queue_depth", floor.queue_depth.into(), 0..=engine::MAX_QUEUE_DEPTH.into()),
            ("floor.buffer_ms", floor.buffer_ms.into(), 0..=millis(engine::MAX_BUFFER)),
            ("timers_ms.t1", timers.t1, timer.clone()),
            ("timers_ms.t2", timers.t2, timer.clone()),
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
            ("timers_ms.upstream", timers.upstream, 6 * SHORTEST_TIMER_MS..=DAY_MS),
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

    /// Only what is asked for anew is checked, so that a call which has come back from a store can still be changed.
    pub fn check_media(&self, old: Option<&Self>, node_records: bool, host: &dyn Host) -> Result<(), Problem> {
        let is_new = |asks: fn(&Self) -> bool| asks(self) && !old.is_some_and(asks);
        if is_new(|call| call.mix && call.end_to_end) {
            return Err(Problem::of_field(Code::Conflict, "mix", "cannot be done to `end_to_end` media"));
        }
        if is_new(|call| call.record) && !node_records {
            return Err(Problem::of_field(Code::Unsupported, "record", "needs a node that has a --record-dir"));
        }
        match is_new(|call| call.mix).then(|| host.check_amr_wb()) {
            Some(Err(missing)) => {
                Err(Problem::of_field(Code::Unsupported, "mix", format_args!("needs the AMR-WB codec, but {missing}")))
            }
            _ => Ok(()),
        }
    }

    pub fn arbitrates(&self) -> bool {
        self.kind != Kind::Relay && self.floor.mode != Mode::None
    }

    /// The field that keeps other servers out of the call, if any, and what it would have to be.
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

    /// Between two users, where there is no group to name or to put on a bearer.
    pub fn is_private(&self) -> bool {
        matches!(self.kind, Kind::Private | Kind::Ambient)
    }

    pub fn group(&self) -> Arc<str> {
        self.group.clone().unwrap_or_default()
    }

    pub fn mapping_timers(&self) -> engine::MappingTimers {
        let (timers, ms) = (&self.timers_ms, Duration::from_millis);
        engine::MappingTimers {
            conversation: ms(timers.t15),
            repeat_map: ms(timers.t16),
            repeat_unmap: ms(timers.t17),
            unmap_repeats: self.counters.c17,
        }
    }

    /// The call's own part of what a session's client is told.
    pub(crate) fn session_call(&self) -> engine::SessionCall {
        let repeats = |millis, count| engine::Repeats { interval: Duration::from_millis(millis), count };
        engine::SessionCall {
            session_type: if self.is_private() {
                engine::SessionType::PRIVATE
            } else {
                engine::SessionType::PREARRANGED
            },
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
        let (timers, ms) = (&self.timers_ms, Duration::from_millis);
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
            buffer: ms(self.floor.buffer_ms.into()),
            timers: engine::Timers {
                end_of_media: ms(timers.t1),
                stop_talking: ms(timers.t2),
                grace: ms(timers.t3),
                inactivity: unless_zero(timers.t4),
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
            },
            idle_expiry: self.idle_expiry(),
            end_to_end: self.end_to_end,
            // A stored call may come back to a node without the libraries. Its talkers are then forwarded.
            mix: self.mix && host.check_amr_wb().is_ok(),
            record: self.record.then(|| self.group()),
        }
    }
}

impl Default for FloorSpec {
    fn default() -> Self {
        Self { mode: Mode::Single, max_talkers: 2, queue_depth: 10, ask_acks: false, filter: false, buffer_ms: 0 }
    }
}

impl Default for TimersSpec {
    fn default() -> Self {
        let (timers, mapping, session) =
            (engine::Timers::default(), engine::MappingTimers::default(), engine::Repeats::default());
        Self {
            t15: millis(mapping.conversation),
            t16: millis(mapping.repeat_map),
            t17: millis(mapping.repeat_unmap),
            t55: millis(session.interval),
            t56: millis(session.interval),
            t1: millis(timers.end_of_media),
            t2: millis(timers.stop_talking),
            t3: millis(timers.grace),
            t4: timers.inactivity.map_or(0, millis),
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

impl Default for CountersSpec {
    fn default() -> Self {
        let timers = engine::Timers::default();
        let (c17, count) = (engine::MappingTimers::default().unmap_repeats, engine::Repeats::default().count);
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
