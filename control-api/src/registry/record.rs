//! Each resource as it is stored and handed over: one JSON object, whose `spec` has the fields of the API that differ
//! from their defaults.
//!
//! **Every later version must read these.** A field is never renamed, and a new one has a default. Where an older
//! version would do harm by overlooking it, [`FORMAT`](crate::store::FORMAT) goes up.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::dialog::Dialog;
use super::key::{Key, Part};
use super::learned::Learned;
use super::ledgers::{Base, LedgerRecord};
use super::links::Link;
use super::{BearerEntry, CallEntry, LegEntry, MappingEntry, Registry, SessionEntry};
use crate::model::{
    BearerSpec, CallSpec, Exchange, LegSpec, MappingSpec, NodeSpec, PackedLeg, Secret, SessionSpec, Spec,
};
use crate::problem::Problem;

/// A resource as it now is. `None` if it is gone.
pub(crate) type Change = (Key, Option<Record>);

#[derive(Debug, Serialize)]
#[serde(untagged)]
pub(crate) enum Record {
    Node(Box<NodeRecord>),
    Ledger(LedgerRecord),
    Bearer(Box<BearerRecord>),
    Session(Box<SessionRecord>),
    Call(Box<CallRecord>),
    Leg(LegRecord),
    Mapping(MappingRecord),
    Link(Box<Link>),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct NodeRecord {
    pub(super) boot_id: Arc<str>,
    pub(super) restarts: u32,
    pub(super) last_revision: u64,
    pub(super) revision: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) indices: Base,
    #[serde(serialize_with = "sparse")]
    pub(super) spec: NodeSpec,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct BearerRecord {
    pub(super) id: u32,
    pub(super) revision: u64,
    #[serde(serialize_with = "sparse")]
    pub(super) spec: BearerSpec,
    #[serde(default, skip_serializing_if = "is_default")]
    control_key: Option<Box<Secret>>,
    #[serde(default, skip_serializing_if = "is_default")]
    floor_key: Option<Box<Secret>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SessionRecord {
    pub(super) id: u32,
    pub(super) revision: u64,
    pub(super) ssrc: u32,
    /// Its media port, as its client was told.
    pub(super) local: SocketAddr,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) learned: Learned,
    #[serde(serialize_with = "sparse")]
    pub(super) spec: SessionSpec,
    #[serde(default, skip_serializing_if = "is_default")]
    sdp: Option<Box<Exchange>>,
    #[serde(default, skip_serializing_if = "is_default")]
    floor_key: Option<Box<Secret>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct CallRecord {
    pub(super) id: u32,
    pub(super) revision: u64,
    pub(super) ssrc: u32,
    /// Since the Unix epoch.
    pub(super) created_ms: u64,
    /// See [`CallEntry::sequence`].
    pub(super) sequence: u16,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) ends_with_last_leg: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) dialog: Option<Box<Dialog>>,
    #[serde(serialize_with = "sparse")]
    pub(super) spec: CallSpec,
}

/// Packed while it waits, since there may be millions.
#[derive(Debug)]
pub(crate) struct LegRecord {
    pub(super) id: u32,
    pub(super) revision: u64,
    /// As a session's. `None` if it has its session's.
    pub(super) local: Option<SocketAddr>,
    pub(super) learned: Learned,
    pub(super) accepted: bool,
    pub(super) spec: PackedLeg,
}

#[derive(Serialize, Deserialize)]
struct UnpackedLeg {
    id: u32,
    revision: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    local: Option<SocketAddr>,
    #[serde(default, skip_serializing_if = "is_default")]
    learned: Learned,
    #[serde(default, skip_serializing_if = "is_default")]
    accepted: bool,
    #[serde(serialize_with = "sparse")]
    spec: LegSpec,
    #[serde(default, skip_serializing_if = "is_default")]
    sdp: Option<Box<Exchange>>,
    #[serde(default, skip_serializing_if = "is_default")]
    floor_key: Option<Box<Secret>>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct MappingRecord {
    pub(super) revision: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(super) in_use: Option<u8>,
    #[serde(serialize_with = "sparse")]
    pub(super) spec: MappingSpec,
}

impl Record {
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        serde_json::to_writer(out, self).expect("a record is plain data");
    }

    /// It is checked as a request would be, since the rest of the node relies on that.
    pub(crate) fn read(key: &Key, json: &[u8]) -> Result<Self, String> {
        fn parse<'a, T: Deserialize<'a>>(json: &'a [u8]) -> Result<T, String> {
            serde_json::from_slice(json).map_err(|error| error.to_string())
        }
        Ok(match key {
            Key::Node => Self::Node(parse(json)?),
            Key::Ledger(_) => Self::Ledger(parse(json)?),
            Key::Bearer(_) => {
                let mut bearer: BearerRecord = parse(json)?;
                (bearer.spec.control_key, bearer.spec.floor_key) =
                    (bearer.control_key.clone(), bearer.floor_key.clone());
                Self::Bearer(BearerRecord { spec: bearer.spec.checked().map_err(cause)?, ..bearer }.into())
            }
            Key::Session(_) => {
                let mut session: Box<SessionRecord> = parse(json)?;
                session.spec.floor_key.clone_from(&session.floor_key);
                session.spec =
                    SessionSpec::from_leg(checked(session.spec.as_leg(), session.sdp.clone()).map_err(cause)?);
                Self::Session(session)
            }
            Key::Call(name, Part::Itself) => {
                let call: CallRecord = parse(json)?;
                Self::Call(CallRecord { spec: call.spec.checked(name).map_err(cause)?, ..call }.into())
            }
            Key::Call(_, Part::Leg(_)) => Self::Leg(parse(json)?),
            Key::Call(_, Part::Mapping(_)) => Self::Mapping(parse(json)?),
            Key::Link(_) => Self::Link(parse::<Link>(json)?.checked().map_err(cause)?.into()),
        })
    }

    /// That of a resource below the node.
    pub(super) fn revision(&self) -> Option<u64> {
        match self {
            Self::Node(_) | Self::Ledger(_) => None,
            Self::Bearer(bearer) => Some(bearer.revision),
            Self::Session(session) => Some(session.revision),
            Self::Call(call) => Some(call.revision),
            Self::Leg(leg) => Some(leg.revision),
            Self::Mapping(mapping) => Some(mapping.revision),
            Self::Link(link) => Some(link.revision),
        }
    }

    pub(crate) fn has_key(&self) -> bool {
        match self {
            Self::Bearer(bearer) => bearer.control_key.is_some() || bearer.floor_key.is_some(),
            Self::Session(session) => session.floor_key.is_some(),
            Self::Leg(leg) => leg.spec.unpack().floor_key.is_some(),
            _ => false,
        }
    }

    /// The media port that its client sends to, if it has one of its own.
    pub(crate) fn local(&self) -> Option<SocketAddr> {
        match self {
            Self::Session(session) => Some(session.local),
            Self::Leg(leg) => leg.local,
            _ => None,
        }
    }
}

impl Serialize for LegRecord {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let (Self { id, revision, local, learned, accepted, .. }, mut spec) = (self, self.spec.unpack());
        let (id, revision, local, learned, accepted) = (*id, *revision, *local, *learned, *accepted);
        UnpackedLeg {
            id,
            revision,
            local,
            learned,
            accepted,
            sdp: spec.sdp.take(),
            floor_key: spec.floor_key.take(),
            spec,
        }
        .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for LegRecord {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let UnpackedLeg { id, revision, local, learned, accepted, mut spec, sdp, floor_key } =
            UnpackedLeg::deserialize(deserializer)?;
        spec.floor_key = floor_key;
        let spec = checked(spec, sdp).map_err(|problem| serde::de::Error::custom(problem.detail()))?;
        Ok(Self { id, revision, local, learned, accepted, spec: PackedLeg::new(&spec) })
    }
}

fn checked(mut spec: LegSpec, sdp: Option<Box<Exchange>>) -> Result<LegSpec, Problem> {
    sdp.iter().try_for_each(|exchange| exchange.check())?;
    spec.sdp = sdp;
    spec.checked()
}

fn cause(problem: Problem) -> String {
    problem.detail().into()
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

fn sparse<T: Spec, S: Serializer>(spec: &T, serializer: S) -> Result<S::Ok, S::Error> {
    let (fields, defaults) = (spec.to_json(), T::defaults());
    let fields = fields.as_object().into_iter().flatten();
    serializer.collect_map(fields.filter(|&(name, value)| defaults.get(name) != Some(value)))
}

impl Registry {
    pub(super) fn record(&self, key: &Key) -> Option<Record> {
        Some(match key {
            Key::Node => self.node_record(),
            Key::Ledger(fingerprint) => Record::Ledger(self.ledgers.record(*fingerprint)?),
            Key::Bearer(name) => self.bearers.get(name)?.record(),
            Key::Session(name) => self.session_record(self.sessions.get(name)?),
            Key::Call(call, Part::Itself) => self.calls.get(call)?.record(),
            Key::Call(call, Part::Leg(leg)) => self.leg_record(self.calls.get(call)?.legs.get(leg)?),
            Key::Call(call, Part::Mapping(bearer)) => self.calls.get(call)?.mappings.get(bearer)?.record(),
            Key::Link(call) => Record::Link(self.links.up.get(call)?.clone().into()),
        })
    }

    /// In the order of their keys.
    pub(crate) fn all_records(&self) -> Vec<Change> {
        let mut all = Vec::with_capacity(1 + self.bearers.len() + self.calls.len() + self.leg_ids.in_use());
        let mut add = |key, record| all.push((key, Some(record)));
        add(Key::Node, self.node_record());
        self.ledgers.records().for_each(|(fingerprint, ledger)| add(Key::Ledger(fingerprint), Record::Ledger(ledger)));
        self.bearers.iter().for_each(|(name, bearer)| add(Key::Bearer(name.clone()), bearer.record()));
        self.sessions.iter().for_each(|(name, session)| add(Key::Session(name.clone()), self.session_record(session)));
        for (name, call) in &self.calls {
            let mut add = |part, record| add(Key::Call(name.clone(), part), record);
            add(Part::Itself, call.record());
            call.legs.iter().for_each(|(name, leg)| add(Part::Leg(name.clone()), self.leg_record(leg)));
            call.mappings.iter().for_each(|(bearer, mapping)| add(Part::Mapping(bearer.clone()), mapping.record()));
        }
        self.links.up.iter().for_each(|(call, link)| add(Key::Link(call.clone()), Record::Link(link.clone().into())));
        all
    }

    fn node_record(&self) -> Record {
        Record::Node(Box::new(NodeRecord {
            boot_id: self.boot_id.clone(),
            restarts: self.restarts,
            last_revision: self.last_revision,
            revision: self.node_revision,
            indices: self.ledgers.base,
            spec: self.node.clone(),
        }))
    }

    fn session_record(&self, session: &SessionEntry) -> Record {
        Record::Session(Box::new(SessionRecord {
            id: session.id.0,
            revision: session.revision,
            ssrc: session.ssrc.0,
            local: self.ports.announced(session.block)[0],
            learned: session.learned,
            spec: session.spec.clone(),
            sdp: session.spec.as_leg().sdp,
            floor_key: session.spec.floor_key.clone(),
        }))
    }

    fn leg_record(&self, leg: &LegEntry) -> Record {
        Record::Leg(LegRecord {
            id: leg.id.0,
            revision: leg.revision,
            local: leg.has_own_ports.then(|| self.ports.announced(leg.block)[0]),
            learned: leg.learned,
            accepted: leg.accepted,
            spec: leg.spec.clone(),
        })
    }
}

impl BearerEntry {
    fn record(&self) -> Record {
        Record::Bearer(Box::new(BearerRecord {
            id: self.bearer.id.0,
            revision: self.revision,
            spec: self.spec.clone(),
            control_key: self.spec.control_key.clone(),
            floor_key: self.spec.floor_key.clone(),
        }))
    }
}

impl CallEntry {
    fn record(&self) -> Record {
        Record::Call(Box::new(CallRecord {
            id: self.id.0,
            revision: self.revision,
            ssrc: self.ssrc.0,
            created_ms: self.created_ms,
            sequence: self.sequence,
            ends_with_last_leg: self.ends_with_last_leg,
            dialog: self.dialog.clone(),
            spec: self.spec.clone(),
        }))
    }
}

impl MappingEntry {
    fn record(&self) -> Record {
        Record::Mapping(MappingRecord { revision: self.revision, in_use: self.in_use, spec: self.spec.clone() })
    }
}
