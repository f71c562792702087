//! The legs that one call has on this worker, and the jobs that wait for them.

use std::sync::Arc;

use hashbrown::HashMap;
use slab::Slab;

use super::job::Job;
use super::link::Links;
use crate::{CallConfig, CallKind, Channel, LegId, Urgency, WorkerId};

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

    pub(super) fn add(&mut self, leg: LegId, worker: WorkerId) {
        self.legs.insert(leg, worker);
        match self.workers.iter_mut().find(|(other, _)| *other == worker) {
            Some((_, count)) => *count += 1,
            None => self.workers.push((worker, 1)),
        }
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

/// A queue threaded through the job table, so that a call needs no room of its own for one.
#[derive(Debug, Default)]
struct Fifo(Option<(usize, usize)>);

#[derive(Debug)]
pub(super) struct Group {
    pub(super) branch: Branch,
    pub(super) abroad: Option<Box<Abroad>>,
    pub(super) links: Option<Box<Links>>,
    /// A leg that leaves makes a hole, so that a walk in progress neither skips nor repeats anyone.
    pub(super) roster: Vec<Option<LegId>>,
    holes: Vec<usize>,
    /// Indexed by [`Channel`].
    waiting: [Fifo; 2],
    pub(super) backlog: usize,
    /// Whether the call stands in the floor lane, and in one of the media lanes.
    pub(super) in_lane: [bool; 2],
}

impl Group {
    pub(super) fn new(branch: Branch) -> Self {
        let (roster, holes, waiting, in_lane) = Default::default();
        Self { branch, abroad: None, links: None, roster, holes, waiting, backlog: 0, in_lane }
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

    pub(super) fn push(&mut self, jobs: &mut Slab<Job>, job: Job) {
        let fifo = &mut self.waiting[job.channel as usize];
        let key = jobs.insert(job);
        match &mut fifo.0 {
            Some((_, last)) => jobs[std::mem::replace(last, key)].next = Some(key),
            None => fifo.0 = Some((key, key)),
        }
        self.backlog += 1;
    }

    pub(super) fn pop(&mut self, jobs: &mut Slab<Job>, channel: Channel) -> Option<Job> {
        let fifo = &mut self.waiting[channel as usize];
        let (first, last) = fifo.0?;
        let job = jobs.remove(first);
        fifo.0 = job.next.map(|next| (next, last));
        self.backlog -= 1;
        Some(job)
    }

    pub(super) fn first(&self, channel: Channel) -> Option<usize> {
        self.waiting[channel as usize].0.map(|(first, _)| first)
    }

    /// Floor messages go first, so that Floor Taken precedes its burst. But one that ends a burst lets
    /// that burst's last packets out, or listeners would clip them.
    pub(super) fn next_job(&self, jobs: &Slab<Job>) -> Option<usize> {
        match (self.first(Channel::Floor), self.first(Channel::Media)) {
            (Some(floor), Some(media)) if jobs[floor].follows_media && jobs[media].serial < jobs[floor].serial => {
                Some(media)
            }
            (floor, media) => floor.or(media),
        }
    }
}
