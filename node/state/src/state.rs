//! The tables of a node, and the plain questions that can be asked of them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;

use floorplane_engine::Instant;
use floorplane_model::{CallSpec, Change, Code, Dialog, LegSpec, MediaIp, NodeSpec, Problem};

use crate::dirty::DirtySet;
use crate::effects::Effects;
use crate::entries::{BearerEntry, CallEntry, Links, SessionEntry};
use crate::former_users::FormerUsers;
use crate::ids::Ids;
use crate::machine::{Block, Machine};
use crate::ports::Ports;
use crate::srtcp::SrtcpIndices;

#[derive(Clone, Debug)]
pub struct Config {
    pub workers: usize,
    pub media_ips: Vec<MediaIp>,
    /// The port blocks that were bound at the start.
    pub blocks: Vec<Block>,
    /// The addresses that ng and the HTTP API are bound to. Media is never sent to those.
    pub control_addresses: Vec<SocketAddr>,
    /// The sockets' send buffers are large enough for several legs of one call to share a block.
    pub has_large_send_buffers: bool,
    pub has_recorders: bool,
    pub max_legs: usize,
    pub storage: Storage,
    /// A floor key would be written to etcd in clear.
    pub refuses_floor_keys: bool,
}

/// Where the records are kept, which decides how SRTCP indices are reserved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    None,
    Directory,
    Pair,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    /// The time on the workers' monotonic clock.
    pub instant: Instant,
    pub unix_ms: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size {
    pub calls: usize,
    pub legs: usize,
    pub sessions: usize,
    pub bearers: usize,
}

/// Every call, leg, session and bearer of a node, and where each is placed.
///
/// Its owner drives it in three steps:
///
/// 1. [`set_time`](Self::set_time).
/// 2. One of [`transact`](Self::transact) for a request, [`apply`](Self::apply) for records,
///    [`observe`](Self::observe) for what a worker has found out, or a step of a commit or an activation.
/// 3. [`take_effects`](Self::take_effects), and send the commands.
#[derive(Debug)]
pub struct State {
    pub(crate) calls: BTreeMap<Arc<str>, Box<CallEntry>>,
    /// The calls whose dialogs need attention without a command, by the time at which they do.
    pub(crate) due_dialogs: BTreeSet<(u64, Arc<str>)>,
    pub(crate) sessions: BTreeMap<Arc<str>, Box<SessionEntry>>,
    pub(crate) bearers: BTreeMap<Arc<str>, BearerEntry>,
    pub(crate) links: Links,
    pub(crate) former_users: FormerUsers,
    pub(crate) node: NodeSpec,
    pub(crate) node_revision: u64,
    pub(crate) boot_id: Arc<str>,
    pub(crate) restarts: u32,
    /// All resources share one counter, so that a resource which is deleted and created again never has an old ETag.
    pub(crate) last_revision: u64,
    pub(crate) failover_revisions: Vec<u64>,
    pub(crate) call_ids: Ids,
    /// Sessions and links take their ids from here too.
    pub(crate) leg_ids: Ids,
    pub(crate) last_bearer_id: u32,
    /// How many calls, legs and sessions each worker has.
    pub(crate) load: Vec<usize>,
    pub(crate) ports: Ports,
    pub(crate) srtcp: SrtcpIndices,
    /// It is `None` without a store, and until the node has been activated.
    pub(crate) dirty: Option<DirtySet>,
    /// While this is set, `apply` adds the earlier version of each record that it changes.
    pub(crate) inverse: Option<Vec<Change>>,
    pub(crate) effects: Effects,
    pub(crate) now: Now,
    /// Nothing expires for the time during which the node was a standby.
    pub(crate) serving_since: Instant,
    pub(crate) config: Config,
    pub(crate) machine: Arc<dyn Machine>,
}

impl State {
    pub fn new(config: Config, machine: Arc<dyn Machine>) -> Self {
        let mut ports = Ports::new(config.media_ips.clone(), config.workers, &config.blocks, machine.clone());
        ports.configure(config.control_addresses.clone(), config.has_large_send_buffers);
        Self {
            calls: BTreeMap::new(),
            due_dialogs: BTreeSet::new(),
            sessions: BTreeMap::new(),
            bearers: BTreeMap::new(),
            links: Links::default(),
            former_users: FormerUsers::default(),
            node: NodeSpec::default(),
            node_revision: 0,
            boot_id: random_boot_id(&*machine),
            restarts: 0,
            last_revision: 0,
            failover_revisions: Vec::new(),
            call_ids: Ids::default(),
            leg_ids: Ids::default(),
            last_bearer_id: 0,
            load: vec![0; config.workers],
            ports,
            srtcp: match config.storage {
                Storage::None => SrtcpIndices::new(false, machine.random()),
                Storage::Directory => SrtcpIndices::new(true, machine.random()),
                Storage::Pair => SrtcpIndices::of_pair(machine.random()),
            },
            dirty: None,
            inverse: None,
            effects: Effects::default(),
            now: Now::default(),
            serving_since: Instant::default(),
            config,
            machine,
        }
    }

    pub fn set_time(&mut self, now: Now) {
        self.now = now;
        self.ports.set_time(now.instant);
    }

    pub fn take_effects(&mut self) -> Effects {
        std::mem::take(&mut self.effects)
    }

    pub fn size(&self) -> Size {
        let sessions = self.sessions.len();
        Size { calls: self.calls.len(), legs: self.leg_ids.in_use() - sessions, sessions, bearers: self.bearers.len() }
    }

    /// The node's own resource, and its revision.
    pub fn node(&self) -> (&NodeSpec, u64) {
        (&self.node, self.node_revision)
    }

    pub fn boot_id(&self) -> &Arc<str> {
        &self.boot_id
    }

    /// How many port blocks have a leg, and how many blocks there are.
    pub fn blocks_in_use(&self) -> (usize, usize) {
        self.ports.in_use()
    }

    pub fn check_not_draining(&self) -> Result<(), Problem> {
        if self.node.draining {
            return Err(Problem::new(Code::Draining, "the node is draining, and takes no new calls"));
        }
        Ok(())
    }

    pub fn call_spec(&self, name: &str) -> Option<&CallSpec> {
        self.calls.get(name).map(|call| &call.spec)
    }

    pub fn check_call_exists(&self, name: &str) -> Result<(), Problem> {
        self.call(name).map(drop)
    }

    pub fn dialog(&self, call: &str) -> Option<&Dialog> {
        self.calls.get(call)?.dialog.as_deref()
    }

    pub fn leg_count(&self, call: &str) -> usize {
        self.calls.get(call).map_or(0, |call| call.legs.len())
    }

    pub fn has_leg(&self, (call, name): (&str, &str)) -> bool {
        self.calls.get(call).is_some_and(|call| call.legs.contains_key(name))
    }

    pub fn leg_spec(&self, (call, name): (&str, &str)) -> Result<LegSpec, Problem> {
        Ok(self.call(call)?.1.leg(name)?.1.spec.unpack())
    }

    pub(crate) fn call(&self, name: &str) -> Result<(&Arc<str>, &CallEntry), Problem> {
        let found = self.calls.get_key_value(name).map(|(name, call)| (name, &**call));
        found.ok_or_else(|| Problem::new(Code::NotFound, format!("there is no call `{name}`")))
    }

    pub(crate) fn session(&self, name: &str) -> Result<(&Arc<str>, &SessionEntry), Problem> {
        let found = self.sessions.get_key_value(name).map(|(name, session)| (name, &**session));
        found.ok_or_else(|| Problem::new(Code::NotFound, format!("there is no session `{name}`")))
    }

    /// The session whose SDP applies to the leg. That is the leg's session, unless the leg has SDP of its own.
    pub(crate) fn session_with_terms_of(&self, leg: &LegSpec) -> Option<&SessionEntry> {
        self.session_of(leg).filter(|_| leg.sdp.is_none())
    }

    pub(crate) fn session_of(&self, leg: &LegSpec) -> Option<&SessionEntry> {
        self.sessions.get(leg.session.as_ref()?).map(|session| &**session)
    }

    pub(crate) fn bearer(&self, name: &str) -> Result<&BearerEntry, Problem> {
        self.bearers.get(name).ok_or_else(|| Problem::new(Code::NotFound, format!("there is no bearer `{name}`")))
    }

    /// The mappings that are to a bearer or are announced on it. Each is named by its call and by its own bearer.
    pub(crate) fn mappings_using(&self, bearer: &str) -> Vec<(Arc<str>, Arc<str>)> {
        let Some(entry) = self.bearers.get(bearer) else { return Vec::new() };
        let mut found = Vec::new();
        for call in &entry.calls {
            for (mapped, mapping) in &self.calls[call].mappings {
                if **mapped == *bearer || mapping.spec.announce_on.as_deref() == Some(bearer) {
                    found.push((call.clone(), mapped.clone()));
                }
            }
        }
        found
    }

    /// All workers, the least loaded first.
    pub(crate) fn workers_by_load(&self) -> Vec<usize> {
        let mut workers: Vec<_> = (0..self.load.len()).collect();
        workers.sort_by_key(|&worker| self.load[worker]);
        workers
    }
}

pub(crate) fn random_boot_id(machine: &dyn Machine) -> Arc<str> {
    format!("{:016x}{:016x}", machine.random(), machine.random()).into()
}
