//! The lock-free queues of one worker: to and from the control plane, and from the other workers.

#[cfg(test)]
mod stress;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use crossbeam_queue::ArrayQueue;
use floorplane_engine::{Command, Event, WorkerMessage};
use rustix::event::{EventfdFlags, eventfd};

use crate::media::MediaLink;
use crate::{Request, Response};

const COMMANDS: usize = 1024;
const EVENTS: usize = 8192;
/// The rest of that queue is kept for the events of urgent calls, and for those that call control must act on.
pub(crate) const MAX_ROUTINE_EVENTS: usize = EVENTS / 4 * 3;
const CROSSINGS: usize = 1024;

/// Wakes a thread that waits on its descriptor, with one system call however often it is rung meanwhile.
///
/// Wait edge-triggered: the descriptor is never read. On waking, [`reset`](Self::reset), then look at the queues.
#[derive(Debug)]
pub struct Waker {
    descriptor: OwnedFd,
    rung: AtomicBool,
}

impl Waker {
    pub(crate) fn new() -> io::Result<Self> {
        let descriptor = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self { descriptor, rung: AtomicBool::new(false) })
    }

    pub(crate) fn wake(&self) {
        if !self.rung.swap(true, Ordering::AcqRel) {
            // It fails only after 2^64 rings.
            _ = rustix::io::write(&self.descriptor, &1_u64.to_ne_bytes());
        }
    }

    /// What was queued before a ring is visible after this. What is queued later rings again.
    pub fn reset(&self) {
        self.rung.swap(false, Ordering::AcqRel);
    }
}

impl AsFd for Waker {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.descriptor.as_fd()
    }
}

impl AsRawFd for Waker {
    fn as_raw_fd(&self) -> RawFd {
        self.descriptor.as_raw_fd()
    }
}

/// Commands go to the worker; replies and events come back, and ring the control plane's [`Waker`].
#[derive(Debug)]
pub struct Link {
    pub(crate) commands: ArrayQueue<Request>,
    /// How many of them are [`Command::Resume`]. A pause that is ahead of one has been given up.
    pub(crate) resumes: AtomicUsize,
    /// While this is full, the worker takes no command.
    pub(crate) replies: ArrayQueue<Response>,
    /// When this is full, an event is dropped and counted.
    pub(crate) events: ArrayQueue<Event>,
    /// By direction. While one is full, what is meant for it waits at its sender.
    pub(crate) crossings: [ArrayQueue<WorkerMessage>; 2],
    pub(crate) media: MediaLink,
    pub(crate) worker_waker: Waker,
    pub(crate) control_waker: Arc<Waker>,
    pub(crate) stop: AtomicBool,
    /// Of the worker's loop.
    pub(crate) turns: AtomicU64,
}

impl Link {
    pub(crate) fn new(control_waker: Arc<Waker>) -> io::Result<Self> {
        Ok(Self {
            commands: ArrayQueue::new(COMMANDS),
            resumes: AtomicUsize::new(0),
            replies: ArrayQueue::new(COMMANDS),
            events: ArrayQueue::new(EVENTS),
            crossings: [ArrayQueue::new(CROSSINGS), ArrayQueue::new(CROSSINGS)],
            media: MediaLink::new(),
            worker_waker: Waker::new()?,
            control_waker,
            stop: AtomicBool::new(false),
            turns: AtomicU64::new(0),
        })
    }

    /// A worker that sleeps does not notice until [`Self::wake`]. Gives the command back if the queue is full: there is
    /// room again when a reply has come.
    pub fn queue(&self, request: Request) -> Result<(), Request> {
        // It is counted first, so that the worker never takes one that has not been.
        let resumes = usize::from(matches!(request, Request::Command(Command::Resume)));
        self.resumes.fetch_add(resumes, Ordering::Relaxed);
        self.commands.push(request).inspect_err(|_| _ = self.resumes.fetch_sub(resumes, Ordering::Relaxed))
    }

    /// Does nothing unless a command is waiting.
    pub fn wake(&self) {
        if !self.commands.is_empty() {
            self.worker_waker.wake();
        }
    }

    pub fn poll_reply(&self) -> Option<Response> {
        let reply = self.replies.pop()?;
        // The worker may have gone to sleep for want of room for its replies.
        self.wake();
        Some(reply)
    }

    /// A count that has changed by the next call, given a moment between the two, unless the worker hangs.
    pub fn probe_turn_count(&self) -> u64 {
        let turns = self.turns.load(Ordering::Relaxed);
        self.worker_waker.wake();
        turns
    }

    /// Whether the worker has a recorder.
    pub fn records(&self) -> bool {
        self.media.records()
    }

    pub fn poll_event(&self) -> Option<Event> {
        self.events.pop()
    }
}
