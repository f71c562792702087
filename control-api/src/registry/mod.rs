//! The desired state: every call, leg, session and bearer, and where each is placed.
//!
//! A method checks a change in full, then makes it here and queues it for the worker in one step. So a
//! refused request changes nothing, and workers see changes in the order in which they were accepted.
//! Whatever changes a [record](record) tells the [journal](journal) first.

mod adopt;
mod bearers;
mod calls;
mod dialog;
mod end_to_end;
mod floor;
mod ids;
mod journal;
mod ledgers;
mod legs;
mod links;
mod mappings;
mod members;
mod paging;
mod placement;
mod proxied;
mod reconcile;
mod record;
mod reports;
mod servers;
mod sessions;
mod standing;
mod wake;

use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

pub(crate) use adopt::Occasion;
use floorplane_engine::{Bearer, CallId, Instant, LegId, Ssrc};
use floorplane_model::LearnedPorts as Learned;
pub(crate) use floorplane_model::{Change, IfMatch, Key, Record};
use ids::Ids;
use journal::Journal;
pub(crate) use journal::{Fate, Receipt};
pub(crate) use ledgers::IndexLoan;
use ledgers::Ledgers;
use links::Links;
pub(crate) use members::Summary;
pub(crate) use paging::Paging;
pub(crate) use placement::reopen_blocks;
pub(crate) use reconcile::Reconciled;
pub(crate) use standing::Standing;

use crate::ports::{BlockId, Ports, Runs};
use crate::workers::Workers;
use crate::{Place, StoreSettings};
use floorplane_model::{BearerSpec, CallSpec, Codecs, MappingSpec, NodeSpec, PackedLeg, SessionSpec};
use floorplane_model::{Code, Problem};

/// How a request writes a resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Write {
    Put,
    Patch,
}

#[derive(Debug)]
struct CallEntry {
    id: CallId,
    /// Its home.
    worker: usize,
    /// How many of its legs each other worker has.
    branches: Vec<(usize, usize)>,
    runs: Runs,
    codecs: Codecs,
    ssrc: Ssrc,
    spec: CallSpec,
    revision: u64,
    ends_with_last_leg: bool,
    /// How many links it is an end of.
    links: u8,
    /// For a private call through a SIP proxy.
    dialog: Option<Box<floorplane_model::Dialog>>,
    /// Since the Unix epoch.
    created_ms: u64,
    /// The last Message Sequence Number that its worker has reported, less the [leaps](wake) of all restarts.
    sequence: u16,
    /// When it or one of its legs was last written.
    written: Instant,
    legs: BTreeMap<Arc<str>, Box<LegEntry>>,
    /// By the name of the bearer.
    mappings: BTreeMap<Arc<str>, MappingEntry>,
}

#[derive(Debug)]
struct LegEntry {
    id: LegId,
    block: BlockId,
    spec: PackedLeg,
    revision: u64,
    written: Instant,
    learned: Learned,
    /// Or else its session's.
    has_own_ports: bool,
    /// Its session's client has accepted the Connect.
    accepted: bool,
}

#[derive(Debug)]
struct SessionEntry {
    id: LegId,
    block: BlockId,
    ssrc: Ssrc,
    spec: SessionSpec,
    revision: u64,
    learned: Learned,
    /// The names of its call and leg, while it is in use.
    leg: Option<(Arc<str>, Arc<str>)>,
}

#[derive(Debug)]
struct BearerEntry {
    bearer: Arc<Bearer>,
    spec: BearerSpec,
    revision: u64,
    /// Those that are mapped to it, or announced on it.
    calls: BTreeSet<Arc<str>>,
    /// By call: how many legs report listening on it.
    reports: BTreeMap<Box<str>, usize>,
}

#[derive(Debug)]
struct MappingEntry {
    spec: MappingSpec,
    revision: u64,
    /// The subchannel that its worker has last reported.
    in_use: Option<u8>,
}

/// How many there are of each.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Size {
    pub(crate) calls: usize,
    pub(crate) legs: usize,
    pub(crate) sessions: usize,
    pub(crate) bearers: usize,
}

#[derive(Debug)]
pub(crate) struct Registry {
    calls: BTreeMap<Arc<str>, Box<CallEntry>>,
    sessions: BTreeMap<Arc<str>, Box<SessionEntry>>,
    bearers: BTreeMap<Arc<str>, BearerEntry>,
    links: Links,
    call_ids: Ids,
    /// For sessions and links too.
    leg_ids: Ids,
    last_bearer_id: u32,
    max_legs: usize,
    /// Calls, legs and sessions on each worker.
    load: Vec<usize>,
    /// One counter for all resources, so that one which is deleted and made again has no old ETag.
    last_revision: u64,
    node: NodeSpec,
    node_revision: u64,
    boot_id: Arc<str>,
    /// How often the calls have come back from the store.
    restarts: u32,
    /// `None` without a store, and while that is read.
    journal: Option<Journal>,
    ledgers: Ledgers,
    /// They would be written to etcd in clear.
    refuses_floor_keys: bool,
    holds_still: bool,
    pub(crate) standing: Standing,
    pub(crate) ports: Ports,
    pub(crate) workers: Workers,
}

impl Registry {
    pub(crate) fn new(ports: Ports, workers: Workers, max_legs: usize, store: Option<&StoreSettings>) -> Self {
        Self {
            calls: BTreeMap::new(),
            sessions: BTreeMap::new(),
            bearers: BTreeMap::new(),
            links: Links::default(),
            call_ids: Ids::default(),
            leg_ids: Ids::default(),
            last_bearer_id: 0,
            max_legs,
            load: vec![0; workers.len()],
            last_revision: 0,
            node: NodeSpec::default(),
            node_revision: 0,
            boot_id: random_boot_id(),
            restarts: 0,
            journal: None,
            ledgers: match store.map(|state| &state.place) {
                Some(Place::Etcd(_)) => Ledgers::of_pair(),
                _ => Ledgers::new(store.is_some()),
            },
            standing: Standing::alone(),
            refuses_floor_keys: store.is_some_and(StoreSettings::refuses_floor_keys),
            holds_still: false,
            ports,
            workers,
        }
    }

    pub(crate) fn size(&self) -> Size {
        let sessions = self.sessions.len();
        Size { calls: self.calls.len(), legs: self.leg_ids.in_use() - sessions, sessions, bearers: self.bearers.len() }
    }

    pub(crate) fn node(&self) -> (&NodeSpec, u64) {
        (&self.node, self.node_revision)
    }

    pub(crate) fn boot_id(&self) -> &Arc<str> {
        &self.boot_id
    }

    pub(crate) fn set_node(&mut self, spec: NodeSpec) {
        if spec != self.node {
            self.will_change(|| Key::Node);
            (self.node, self.node_revision) = (spec, self.next_revision());
        }
    }

    fn call(&self, name: &str) -> Result<(&Arc<str>, &CallEntry), Problem> {
        let found = self.calls.get_key_value(name).map(|(name, call)| (name, &**call));
        found.ok_or_else(|| Problem::new(Code::NotFound, format!("there is no call `{name}`")))
    }

    fn next_revision(&mut self) -> u64 {
        self.last_revision += 1;
        self.last_revision
    }
}

impl CallEntry {
    fn new(id: CallId, worker: usize, ssrc: Ssrc, spec: CallSpec) -> Self {
        Self {
            id,
            worker,
            branches: Vec::new(),
            runs: Runs::default(),
            codecs: Codecs::default(),
            ssrc,
            spec,
            revision: 0,
            ends_with_last_leg: false,
            links: 0,
            dialog: None,
            created_ms: crate::clock::unix_millis(),
            sequence: 0,
            written: floorplane_runtime::now(),
            legs: BTreeMap::new(),
            mappings: BTreeMap::new(),
        }
    }

    fn leg(&self, name: &str) -> Result<(&Arc<str>, &LegEntry), Problem> {
        let found = self.legs.get_key_value(name).map(|(name, leg)| (name, &**leg));
        found.ok_or_else(|| Problem::new(Code::NotFound, format!("the call has no leg `{name}`")))
    }
}

/// Each `RandomState` has new keys, which come from the operating system.
fn random_ssrc() -> Ssrc {
    Ssrc(RandomState::new().hash_one(0) as u32)
}

fn random_boot_id() -> Arc<str> {
    let random = RandomState::new();
    format!("{:016x}{:016x}", random.hash_one(0), random.hash_one(1)).into()
}

/// The resource that a write is to: none for a PUT that creates it, and an error for such a PATCH.
fn written<T>(found: Result<T, Problem>, write: Write) -> Result<Option<T>, Problem> {
    match found {
        Err(missing) if write == Write::Patch => Err(missing),
        found => Ok(found.ok()),
    }
}
