//! Each resource as it is stored and passed to a process that takes over: one JSON object, whose `spec` has those
//! fields of the API that differ from their defaults.
//!
//! **Every later version must read these.** A field is never renamed, and a new one has a default. If an older version
//! would do harm by overlooking a new field, the store's `FORMAT` is raised.

use std::net::SocketAddr;
use std::sync::Arc;

use floorplane_engine::ReplayWindow;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::bearer::BearerSpec;
use crate::call::CallSpec;
use crate::dialog::Dialog;
use crate::exchange::Exchange;
use crate::key::{Key, Part};
use crate::learned::LearnedPorts;
use crate::leg::{LegSpec, Multiplex};
use crate::mapping::MappingSpec;
use crate::name::check_name;
use crate::node::NodeSpec;
use crate::packed::PackedLeg;
use crate::problem::Problem;
use crate::secret::Secret;
use crate::session::SessionSpec;
use crate::sparse::{is_default, sparse};

/// The new record of a resource, or `None` if the resource is deleted.
pub type Change = (Key, Option<Record>);

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Record {
    Node(Box<NodeRecord>),
    SrtcpKey(SrtcpKeyRecord),
    Bearer(Box<BearerRecord>),
    Session(Box<SessionRecord>),
    Call(Box<CallRecord>),
    Leg(LegRecord),
    Mapping(MappingRecord),
    Link(Box<LinkRecord>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NodeRecord {
    pub boot_id: Arc<str>,
    /// How often the calls have been restored from the store.
    pub restarts: u32,
    pub last_revision: u64,
    pub revision: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub indices: IndexBase,
    #[serde(serialize_with = "sparse")]
    pub spec: NodeSpec,
    /// The store's `last_revision` at each of a pair's most recent failovers. It tells a node that was cut off whether
    /// its last commit has arrived.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub failover_revisions: Vec<u64>,
}

/// The part of the reservation of SRTCP indices that all keys share. `floorplane_state` explains the arithmetic.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct IndexBase {
    /// The reservation of every key that has no higher one in a record of its own.
    #[serde(rename = "floor")]
    pub min_reserved: u32,
    /// The position up to which every key may send. Only a process that takes over reads it.
    #[serde(rename = "limit")]
    pub send_limit: u64,
    /// In a pair, the restart offset in blocks. Elsewhere that offset is the number of restarts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blocks: Option<u32>,
    /// How many blocks of the restart offset are spare. It is `None` until `min_reserved` has been chosen at random.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub spare: Option<u32>,
    /// The segment of positions in which new keys begin.
    #[serde(default, rename = "lap")]
    pub segment: u32,
    /// How many runs of the node in a row have ended within their first hour.
    #[serde(default)]
    pub short_runs: u32,
}

/// How far one SRTCP key has been used.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct SrtcpKeyRecord {
    #[serde(rename = "mark")]
    pub reserved: u32,
    pub windows: Vec<ReplayWindow>,
    /// The next index, and the index up to which the key may send. Only a process that takes over reads these two.
    pub next: u32,
    pub limit: u32,
    #[serde(default, rename = "lap")]
    pub segment: u32,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct BearerRecord {
    pub id: u32,
    pub revision: u64,
    #[serde(serialize_with = "sparse")]
    pub spec: BearerSpec,
    #[serde(default, skip_serializing_if = "is_default")]
    control_key: Option<Box<Secret>>,
    #[serde(default, skip_serializing_if = "is_default")]
    floor_key: Option<Box<Secret>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SessionRecord {
    pub id: u32,
    pub revision: u64,
    pub ssrc: u32,
    /// The node's media address, as the client was told it.
    pub local: SocketAddr,
    #[serde(flatten)]
    pub learned: LearnedPorts,
    #[serde(serialize_with = "sparse")]
    pub spec: SessionSpec,
    #[serde(default, skip_serializing_if = "is_default")]
    sdp: Option<Box<Exchange>>,
    #[serde(default, skip_serializing_if = "is_default")]
    floor_key: Option<Box<Secret>>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CallRecord {
    pub id: u32,
    pub revision: u64,
    pub ssrc: u32,
    /// When the call was created, in milliseconds since the Unix epoch.
    pub created_ms: u64,
    /// The last Message Sequence Number that the call's worker has reported, minus the offset that restarts have added.
    pub sequence: u16,
    #[serde(default, skip_serializing_if = "is_default")]
    pub ends_with_last_leg: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dialog: Option<Box<Dialog>>,
    #[serde(serialize_with = "sparse")]
    pub spec: CallSpec,
    /// The call's home worker. It is not stored, because the next process may have another number of workers.
    #[serde(skip)]
    pub home: Option<usize>,
}

/// The spec stays packed, because millions of these records may be in memory at once.
#[derive(Clone, Debug, PartialEq)]
pub struct LegRecord {
    pub id: u32,
    pub revision: u64,
    /// The node's media address, as the client was told it. It is `None` for a leg that uses its session's ports.
    pub local: Option<SocketAddr>,
    pub learned: LearnedPorts,
    /// The client of the leg's session has accepted the Connect.
    pub accepted: bool,
    pub spec: PackedLeg,
}

#[derive(Serialize, Deserialize)]
struct UnpackedLeg {
    id: u32,
    revision: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    local: Option<SocketAddr>,
    #[serde(flatten)]
    learned: LearnedPorts,
    #[serde(default, skip_serializing_if = "is_default")]
    accepted: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    spec: Option<SparseLeg>,
    /// A leg with SRTP keys has this in place of `spec`. A version that knows no such keys then quarantines the record,
    /// and does not send the leg speech in clear.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    srtp_spec: Option<SparseLeg>,
    /// A leg of a multiplexed session has this in place of `spec`, with its `local.floor_ssrc`. A version that knows no
    /// such sessions then quarantines the record, and does not take the client's speech in other calls for this one's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    multiplexed: Option<(u32, SparseLeg)>,
    #[serde(default, skip_serializing_if = "is_default")]
    sdp: Option<Box<Exchange>>,
    #[serde(default, skip_serializing_if = "is_default")]
    floor_key: Option<Box<Secret>>,
}

#[derive(Serialize, Deserialize)]
#[serde(transparent)]
struct SparseLeg(#[serde(serialize_with = "sparse")] LegSpec);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MappingRecord {
    pub revision: u64,
    /// The subchannel that the call's worker has last reported.
    #[serde(default, skip_serializing_if = "is_default")]
    pub in_use: Option<u8>,
    #[serde(serialize_with = "sparse")]
    pub spec: MappingSpec,
}

/// A link from a call to its upstream call on the same node. Users see it as a leg of the lower call.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LinkRecord {
    pub id: u32,
    pub revision: u64,
    /// The link's id as a leg.
    pub name: Arc<str>,
    pub user: Arc<str>,
    pub upstream: Arc<str>,
}

impl BearerRecord {
    pub fn new(id: u32, revision: u64, spec: BearerSpec) -> Self {
        Self { id, revision, control_key: spec.control_key.clone(), floor_key: spec.floor_key.clone(), spec }
    }
}

impl SessionRecord {
    pub fn new(id: u32, revision: u64, ssrc: u32, local: SocketAddr, client: LegSpec) -> Self {
        let (sdp, floor_key) = (client.sdp.clone(), client.floor_key.clone());
        let spec = SessionSpec::from_leg(client);
        Self { id, revision, ssrc, local, learned: LearnedPorts::default(), spec, sdp, floor_key }
    }
}

impl LinkRecord {
    pub fn spec(&self) -> LegSpec {
        LegSpec::of_link(self.upstream.clone(), self.user.clone())
    }
}

impl Record {
    pub fn write(&self, out: &mut Vec<u8>) {
        serde_json::to_writer(out, self).expect("a record is plain data");
    }

    /// Reads a record and checks it as a request would be checked, because the rest of the node relies on those checks.
    pub fn read(key: &Key, json: &[u8]) -> Result<Self, String> {
        fn parse<'a, T: Deserialize<'a>>(json: &'a [u8]) -> Result<T, String> {
            serde_json::from_slice(json).map_err(|error| error.to_string())
        }
        let cause = |problem: Problem| problem.detail().to_owned();
        Ok(match key {
            Key::Node => Self::Node(parse(json)?),
            Key::SrtcpKey(_) => Self::SrtcpKey(parse(json)?),
            Key::Bearer(_) => {
                let mut bearer: BearerRecord = parse(json)?;
                bearer.spec.control_key.clone_from(&bearer.control_key);
                bearer.spec.floor_key.clone_from(&bearer.floor_key);
                Self::Bearer(BearerRecord { spec: bearer.spec.checked().map_err(cause)?, ..bearer }.into())
            }
            Key::Session(_) => {
                let mut session: Box<SessionRecord> = parse(json)?;
                let client = checked(session.spec.as_leg(), session.sdp.clone(), session.floor_key.clone());
                session.spec = SessionSpec::from_leg(client.map_err(cause)?);
                Self::Session(session)
            }
            Key::Call(name, Part::Itself) => {
                let call: CallRecord = parse(json)?;
                call.dialog.as_deref().map_or(Ok(()), Dialog::check).map_err(cause)?;
                Self::Call(CallRecord { spec: call.spec.checked(name).map_err(cause)?, ..call }.into())
            }
            Key::Call(_, Part::Leg(_)) => Self::Leg(parse(json)?),
            Key::Call(_, Part::Mapping(_)) => Self::Mapping(parse(json)?),
            Key::Link(_) => {
                let link: Box<LinkRecord> = parse(json)?;
                check_name("name", &link.name).and(check_name("user", &link.user)).map_err(cause)?;
                Self::Link(link)
            }
        })
    }

    /// The revision of the resource. An SRTCP key is no resource, and has none.
    pub fn revision(&self) -> Option<u64> {
        match self {
            Self::SrtcpKey(_) => None,
            Self::Node(node) => Some(node.revision),
            Self::Bearer(bearer) => Some(bearer.revision),
            Self::Session(session) => Some(session.revision),
            Self::Call(call) => Some(call.revision),
            Self::Leg(leg) => Some(leg.revision),
            Self::Mapping(mapping) => Some(mapping.revision),
            Self::Link(link) => Some(link.revision),
        }
    }

    /// Whether the record holds a master key of any kind.
    pub fn has_key(&self) -> bool {
        self.has_srtcp_key() || matches!(self, Self::Leg(leg) if leg.spec.unpack().sdes().is_some())
    }

    /// Whether the record holds a master key for control messages, whose indices are reserved in the store.
    pub fn has_srtcp_key(&self) -> bool {
        match self {
            Self::Bearer(bearer) => bearer.control_key.is_some() || bearer.floor_key.is_some(),
            Self::Session(session) => session.floor_key.is_some(),
            Self::Leg(leg) => leg.spec.unpack().floor_key.is_some(),
            _ => false,
        }
    }

    /// The media address that the record's client sends to, unless it uses a session's.
    pub fn local(&self) -> Option<SocketAddr> {
        match self {
            Self::Session(session) => Some(session.local),
            Self::Leg(leg) => leg.local,
            _ => None,
        }
    }
}

impl Serialize for LegRecord {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Self { id, revision, local, accepted, .. } = *self;
        let learned = self.learned.clone();
        let mut spec = self.spec.unpack();
        let has_srtp_keys = spec.sdes().is_some();
        let (sdp, floor_key) = (spec.sdp.take(), spec.floor_key.take());
        let local_ssrc = spec.local_floor_ssrc();
        let mut spec = Some(SparseLeg(spec));
        let multiplexed = local_ssrc.and_then(|ssrc| Some((ssrc.0, spec.take()?)));
        let srtp_spec = spec.take_if(|_| has_srtp_keys);
        UnpackedLeg { id, revision, local, learned, accepted, spec, srtp_spec, multiplexed, sdp, floor_key }
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for LegRecord {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let UnpackedLeg { id, revision, local, learned, accepted, spec, srtp_spec, multiplexed, sdp, floor_key } =
            UnpackedLeg::deserialize(deserializer)?;
        let (local_ssrc, multiplexed_spec) = multiplexed.unzip();
        let spec = spec.or(srtp_spec).or(multiplexed_spec);
        let SparseLeg(mut spec) = spec.ok_or_else(|| serde::de::Error::missing_field("spec"))?;
        if let Some(local_floor_ssrc) = local_ssrc {
            if spec.session.is_none() || spec.floor_ssrc.is_none() {
                return Err(serde::de::Error::custom("a multiplexed leg needs `session` and `floor_ssrc`"));
            }
            spec.multiplex = Some(Multiplex::Leg { local_floor_ssrc });
        }
        let spec = checked(spec, sdp, floor_key).map_err(|problem| serde::de::Error::custom(problem.detail()))?;
        Ok(Self { id, revision, local, learned, accepted, spec: PackedLeg::new(&spec) })
    }
}

/// Puts the fields that are stored beside a client's spec back into it, and checks the whole.
fn checked(mut spec: LegSpec, sdp: Option<Box<Exchange>>, floor_key: Option<Box<Secret>>) -> Result<LegSpec, Problem> {
    if let Some(exchange) = &sdp {
        exchange.check()?;
    }
    spec.sdp = sdp;
    spec.floor_key = floor_key;
    spec.checked()
}
