//! The desired state: every call and leg, and where each is placed.
//!
//! A method checks a change in full, then makes it here and queues it for the worker in one step. So a
//! refused request changes nothing, and workers see changes in the order in which they were accepted.

mod calls;
mod floor;
mod legs;
mod precondition;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::time::Instant;

use floorplane_engine::{CallId, Event, EventKind, LegId, Ssrc};
pub(crate) use precondition::IfMatch;

use crate::model::{CallSpec, LegSpec, NodeSpec, Page};
use crate::ports::{BlockId, Ports};
use crate::problem::{Code, Problem};
use crate::workers::Workers;

/// How a request writes a resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Write {
    Put,
    Patch,
}

/// Which part of a list is wanted.
#[derive(Debug)]
pub(crate) struct Paging {
    pub(crate) after: Option<String>,
    pub(crate) limit: usize,
}

#[derive(Debug)]
struct CallEntry {
    id: CallId,
    worker: usize,
    ssrc: Ssrc,
    spec: CallSpec,
    revision: u64,
    ends_with_last_leg: bool,
    /// When it or one of its legs was last written.
    written: Instant,
    legs: BTreeMap<Arc<str>, Box<LegEntry>>,
}

#[derive(Debug)]
struct LegEntry {
    id: LegId,
    block: BlockId,
    spec: LegSpec,
    revision: u64,
    written: Instant,
}

#[derive(Debug)]
pub(crate) struct Registry {
    calls: BTreeMap<Arc<str>, Box<CallEntry>>,
    call_ids: Ids,
    leg_ids: Ids,
    max_legs: usize,
    /// Calls and legs on each worker.
    load: Vec<usize>,
    /// One counter for all resources, so that one which is deleted and made again has no old ETag.
    last_revision: u64,
    node: NodeSpec,
    node_revision: u64,
    pub(crate) ports: Ports,
    pub(crate) workers: Workers,
}

impl Registry {
    pub(crate) fn new(ports: Ports, workers: Workers, max_legs: usize) -> Self {
        Self {
            calls: BTreeMap::new(),
            call_ids: Ids::default(),
            leg_ids: Ids::default(),
            max_legs,
            load: vec![0; workers.len()],
            last_revision: 0,
            node: NodeSpec::default(),
            node_revision: 0,
            ports,
            workers,
        }
    }

    /// How many calls and legs there are.
    pub(crate) fn size(&self) -> (usize, usize) {
        (self.calls.len(), self.leg_ids.in_use())
    }

    pub(crate) fn node(&self) -> (&NodeSpec, u64) {
        (&self.node, self.node_revision)
    }

    pub(crate) fn set_node(&mut self, spec: NodeSpec) {
        if spec != self.node {
            (self.node, self.node_revision) = (spec, self.next_revision());
        }
    }

    /// Carries out an expiry. Returns whether the event still holds: a change may have been on its way
    /// to the worker, or the name may belong to another call or leg by now.
    pub(crate) fn confirm(&mut self, event: &Event) -> bool {
        let (call_id, call_name) = &event.call;
        let call = self.calls.get(call_name).filter(|call| call.id == *call_id);
        match (event.kind, &event.leg) {
            (EventKind::CallExpired, _) => {
                let expired =
                    call.is_some_and(|call| call.spec.idle_expiry().is_some_and(|at| call.written.elapsed() >= at));
                expired && self.remove_call(call_name).is_some()
            }
            (EventKind::LegExpired, Some((id, name))) => {
                let leg = call.and_then(|call| call.legs.get(name)).filter(|leg| leg.id == *id);
                let expired = leg.is_some_and(|leg| leg.spec.expiry().is_some_and(|at| leg.written.elapsed() >= at));
                expired && self.remove_leg(call_name, name).is_some()
            }
            _ => true,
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
    fn leg(&self, name: &str) -> Result<(&Arc<str>, &LegEntry), Problem> {
        let found = self.legs.get_key_value(name).map(|(name, leg)| (name, &**leg));
        found.ok_or_else(|| Problem::new(Code::NotFound, format!("the call has no leg `{name}`")))
    }
}

impl Paging {
    /// The entries of this page, and the cursor of the next. A cursor is an id, so it outlives deletions.
    fn of<'a, T>(&self, entries: &'a BTreeMap<Arc<str>, T>) -> Page<(&'a Arc<str>, &'a T)> {
        let start = self.after.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        let mut rest = entries.range::<str, _>((start, Bound::Unbounded));
        let page: Vec<_> = rest.by_ref().take(self.limit).collect();
        let next = rest.next().and(page.last()).map(|(name, _)| Arc::clone(name));
        Page { items: page, next }
    }
}

/// Dense numbers, as the engine's tables need.
#[derive(Debug, Default)]
struct Ids {
    issued: u32,
    free: Vec<u32>,
}

impl Ids {
    fn take(&mut self) -> u32 {
        self.free.pop().unwrap_or_else(|| {
            self.issued += 1;
            self.issued - 1
        })
    }

    fn give_back(&mut self, id: u32) {
        self.free.push(id);
    }

    fn in_use(&self) -> usize {
        self.issued as usize - self.free.len()
    }
}
