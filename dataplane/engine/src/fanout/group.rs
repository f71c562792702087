//! The legs that one call has on this worker, and the jobs that wait for them.

use slab::Slab;

use super::job::Job;
use crate::{Channel, LegId};

/// A queue threaded through the job table, so that a call needs no room of its own for one.
#[derive(Debug, Default)]
struct Fifo(Option<(usize, usize)>);

#[derive(Debug, Default)]
pub(super) struct Group {
    /// A leg that leaves makes a hole, so that a walk in progress neither skips nor repeats anyone.
    pub(super) roster: Vec<Option<LegId>>,
    holes: Vec<usize>,
    /// Indexed by [`Channel`].
    waiting: [Fifo; 2],
    pub(super) backlog: usize,
    pub(super) urgent: bool,
    /// Whether the call stands in the floor lane, and in one of the media lanes.
    pub(super) in_lane: [bool; 2],
}

impl Group {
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
