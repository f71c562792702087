//! The legs that one call has on this worker, and the jobs that wait for them.

use std::sync::Arc;

use hashbrown::HashMap;

use super::allowance::{Allowances, ByUrgency};
use super::backlog::Priority;
use super::lanes::Places;
use super::link::Links;
use super::queue::Queue;
use crate::{CallConfig, CallKind, LegId, Urgency, WorkerId};

/// What every worker that has legs of a call knows of it.
#[derive(Clone, Debug)]
pub(crate) struct Branch {
    pub(crate) name: Arc<str>,
    pub(crate) home: WorkerId,
    pub(crate) urgent: bool,
    pub(crate) relays: bool,
    pub(crate) arbitrates: bool,
    pub(crate) passes_reports: bool,
    pub(crate) end_to_end: bool,
}

impl Branch {
    pub(crate) fn new(home: WorkerId, config: &CallConfig) -> Self {
        Self {
            name: config.name.clone(),
            home,
            urgent: config.urgency != Urgency::Normal,
            relays: config.kind == CallKind::Relay,
            arbitrates: config.arbitrates(),
            passes_reports: config.passes_reports(),
            end_to_end: config.end_to_end,
        }
    }
}

/// On a call's home worker: its members on other workers.
#[derive(Debug, Default)]
pub(super) struct Abroad {
    legs: HashMap<LegId, WorkerId>,
    /// How many each worker has.
    workers: Vec<(WorkerId, usize)>,
}

impl Abroad {
    pub(super) fn worker_of(&self, leg: LegId) -> Option<WorkerId> {
        self.legs.get(&leg).copied()
    }

    pub(super) fn workers(&self) -> impl Iterator<Item = WorkerId> {
        self.workers.iter().map(|&(worker, _)| worker)
    }

    /// Returns whether it is the first on that worker.
    pub(super) fn add(&mut self, leg: LegId, worker: WorkerId) -> bool {
        self.legs.insert(leg, worker);
        let Some((_, count)) = self.workers.iter_mut().find(|(other, _)| *other == worker) else {
            self.workers.push((worker, 1));
            return true;
        };
        *count += 1;
        false
    }

    /// Returns whether none is left.
    pub(super) fn remove(&mut self, leg: LegId) -> bool {
        let worker = self.legs.remove(&leg);
        self.workers.retain_mut(|(other, count)| {
            *count -= usize::from(Some(*other) == worker);
            *count > 0
        });
        self.legs.is_empty()
    }
}

#[derive(Debug)]
pub(super) struct Group {
    pub(super) branch: Branch,
    pub(super) abroad: Option<Box<Abroad>>,
    pub(super) links: Option<Box<Links>>,
    /// A leg that leaves makes a hole, so that a walk in progress neither skips nor repeats anyone.
    pub(super) roster: Vec<Option<LegId>>,
    holes: Vec<usize>,
    pub(super) queue: Queue,
    pub(super) places: Places,
    pub(super) allowances: Allowances,
    /// Away from home: until when this worker has asked the home to refuse input.
    pub(super) suspended: ByUrgency,
    /// The call follows an upstream that is an emergency or imminent peril call.
    pub(super) follows_urgent: bool,
}

impl Group {
    pub(super) fn new(branch: Branch) -> Self {
        let (roster, holes, queue, places, allowances, suspended) = Default::default();
        Self {
            branch,
            abroad: None,
            links: None,
            roster,
            holes,
            queue,
            places,
            allowances,
            suspended,
            follows_urgent: false,
        }
    }

    pub(super) fn is_urgent(&self) -> bool {
        self.branch.urgent || self.follows_urgent
    }

    pub(super) fn priority(&self) -> Priority {
        if self.is_urgent() { Priority::UrgentCall } else { Priority::Ordinary }
    }

    pub(super) fn seat(&mut self, leg: LegId) -> usize {
        let index = self.holes.pop().unwrap_or_else(|| {
            self.roster.push(None);
            self.roster.len() - 1
        });
        self.roster[index] = Some(leg);
        index
    }

    pub(super) fn unseat(&mut self, index: usize) {
        self.roster[index] = None;
        self.holes.push(index);
    }
}
