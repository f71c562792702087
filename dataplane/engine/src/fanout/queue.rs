//! One call's waiting jobs, in the order in which they were decided.
//!
//! The queue is a doubly linked list through the worker's table of jobs, so a call needs no room of its own for it.

use std::num::NonZeroU32;
use std::ops::{Index, IndexMut};

use slab::Slab;

use super::backlog::{Backlog, MAX_JOBS};
use super::job::{Job, Kind};

/// A job's index in the table, plus one so that an `Option` of it takes no more room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Key(NonZeroU32);

impl Key {
    fn new(index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index as u32))
    }

    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

#[derive(Debug)]
struct Entry {
    job: Job,
    previous: Option<Key>,
    next: Option<Key>,
}

/// The waiting jobs of all calls.
#[derive(Debug)]
pub(super) struct Jobs {
    entries: Slab<Entry>,
    pub(super) backlog: Backlog,
}

impl Jobs {
    pub(super) fn new() -> Self {
        Self { entries: Slab::with_capacity(MAX_JOBS), backlog: Backlog::default() }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The job behind this one in its call's queue.
    pub(super) fn after(&self, key: Key) -> Option<Key> {
        self.entries[key.index()].next
    }
}

impl Index<Key> for Jobs {
    type Output = Job;

    fn index(&self, key: Key) -> &Job {
        &self.entries[key.index()].job
    }
}

impl IndexMut<Key> for Jobs {
    fn index_mut(&mut self, key: Key) -> &mut Job {
        &mut self.entries[key.index()].job
    }
}

#[derive(Debug, Default)]
pub(super) struct Queue {
    first: Option<Key>,
    last: Option<Key>,
    /// The latest announcement of the floor's whole state, which the next one may replace. Once speech is queued behind
    /// it, it must be sent, because listeners need it to know who is talking.
    replaceable: Option<Key>,
    pub(super) backlog: Backlog,
}

impl Queue {
    pub(super) fn first(&self) -> Option<Key> {
        self.first
    }

    pub(super) fn keys<'a>(&self, jobs: &'a Jobs) -> impl Iterator<Item = Key> + 'a {
        std::iter::successors(self.first, |&key| jobs.after(key))
    }

    /// Adds a job. An announcement of the floor's whole state replaces the previous one if that is still waiting. It
    /// starts with the members that the previous one had not reached, so that all members are reached even if the floor
    /// keeps changing.
    pub(super) fn push(&mut self, jobs: &mut Jobs, mut job: Job) {
        if job.is_whole_state
            && let Some(outdated) = self.replaceable
        {
            job.first_slot = self.remove(jobs, outdated).next_slot();
        }
        self.backlog.add(&job);
        jobs.backlog.add(&job);
        let (kind, is_whole_state) = (job.kind(), job.is_whole_state);
        let key = Key::new(jobs.entries.insert(Entry { job, previous: self.last, next: None }));
        match self.last.replace(key) {
            Some(previous) => jobs.entries[previous.index()].next = Some(key),
            None => self.first = Some(key),
        }
        if is_whole_state {
            self.replaceable = Some(key);
        } else if kind == Kind::Media {
            self.replaceable = None;
        }
    }

    pub(super) fn remove(&mut self, jobs: &mut Jobs, key: Key) -> Job {
        let Entry { job, previous, next } = jobs.entries.remove(key.index());
        match previous {
            Some(previous) => jobs.entries[previous.index()].next = next,
            None => self.first = next,
        }
        match next {
            Some(next) => jobs.entries[next.index()].previous = previous,
            None => self.last = previous,
        }
        self.replaceable.take_if(|replaceable| *replaceable == key);
        self.backlog.remove(&job);
        jobs.backlog.remove(&job);
        job
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each worker reserves the whole table when it starts, which counts against a limit on the process's memory.
    #[test]
    fn the_table_of_jobs_stays_small() {
        assert!(size_of::<Entry>() <= 160, "an entry takes {} bytes", size_of::<Entry>());
    }
}
