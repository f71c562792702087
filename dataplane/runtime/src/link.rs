//! The lock-free queues of one worker: to and from the control plane, and from the other workers.

#[cfg(test)]
mod stress;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};

use crossbeam_queue::ArrayQueue;
use floorplane_engine::{Command, Event, Observation, WorkerMessage};
use rustix::event::{EventfdFlags, eventfd};

use crate::media::MediaLink;
use crate::{Request, Response};

const COMMANDS: usize = 1024;
const EVENTS: usize = 8192;
const OBSERVATIONS: usize = 256;
/// Routine floor events may fill this much of the event queue. The rest is kept for the events of urgent calls, and for
/// those that call control must act on.
pub(crate) const MAX_ROUTINE_EVENTS: usize = EVENTS / 4 * 3;
const WORKER_MESSAGES: usize = 1024;

/// Wakes a thread that waits on its descriptor. It makes one system call, however often it is woken before the thread
/// resets it.
///
/// The descriptor is never read, so the thread must wait edge-triggered. After waking, it calls [`reset`](Self::reset)
/// and then checks its queues.
#[derive(Debug)]
pub struct Waker {
    descriptor: OwnedFd,
    is_pending: AtomicBool,
}

impl Waker {
    pub(crate) fn new() -> io::Result<Self> {
        let descriptor = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self { descriptor, is_pending: AtomicBool::new(false) })
    }

    pub(crate) fn wake(&self) {
        if !self.is_pending.swap(true, Ordering::AcqRel) {
            // This write can fail only after 2^64 wake-ups.
            _ = rustix::io::write(&self.descriptor, &1_u64.to_ne_bytes());
        }
    }

    /// Everything that was queued before a wake-up is visible after this call. Anything queued later causes a new
    /// wake-up.
    pub fn reset(&self) {
        self.is_pending.swap(false, Ordering::AcqRel);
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

/// The queues of one worker. Requests go to the worker. Responses and events come back, and wake the control plane's
/// [`Waker`].
#[derive(Debug)]
pub struct Link {
    pub(crate) commands: ArrayQueue<Request>,
    /// How many of the queued commands are [`Command::Resume`]. A pause that is ahead of one in the queue has been
    /// given up.
    pub(crate) resumes: AtomicUsize,
    /// While this is full, the worker takes no command.
    pub(crate) replies: ArrayQueue<Response>,
    /// When this is full, an event is dropped and counted.
    pub(crate) events: ArrayQueue<Event>,
    /// While this is full, observations wait in the engine.
    pub(crate) observations: ArrayQueue<Observation>,
    /// Messages from other workers, indexed by direction. While a queue is full, messages for it wait at their senders.
    pub(crate) worker_messages: [ArrayQueue<WorkerMessage>; 2],
    pub(crate) media: MediaLink,
    pub(crate) worker_waker: Waker,
    pub(crate) control_waker: Arc<Waker>,
    pub(crate) stop: AtomicBool,
    /// How many turns the worker's loop has made.
    pub(crate) turns: AtomicU64,
}

impl Link {
    pub(crate) fn new(control_waker: Arc<Waker>) -> io::Result<Self> {
        Ok(Self {
            commands: ArrayQueue::new(COMMANDS),
            resumes: AtomicUsize::new(0),
            replies: ArrayQueue::new(COMMANDS),
            events: ArrayQueue::new(EVENTS),
            observations: ArrayQueue::new(OBSERVATIONS),
            worker_messages: [ArrayQueue::new(WORKER_MESSAGES), ArrayQueue::new(WORKER_MESSAGES)],
            media: MediaLink::new(),
            worker_waker: Waker::new()?,
            control_waker,
            stop: AtomicBool::new(false),
            turns: AtomicU64::new(0),
        })
    }

    /// Queues a request. A sleeping worker does not notice it until [`Self::wake`]. If the queue is full, the request
    /// is given back, and there will be room once a response has arrived.
    pub fn queue(&self, request: Request) -> Result<(), Request> {
        // A resume is counted before it is queued, so that the worker never takes one that has not been counted.
        let resumes = usize::from(matches!(request, Request::Command(Command::Resume)));
        self.resumes.fetch_add(resumes, Ordering::Relaxed);
        self.commands.push(request).inspect_err(|_| _ = self.resumes.fetch_sub(resumes, Ordering::Relaxed))
    }

    /// Wakes the worker if a request is waiting.
    pub fn wake(&self) {
        if !self.commands.is_empty() {
            self.worker_waker.wake();
        }
    }

    pub fn poll_reply(&self) -> Option<Response> {
        let reply = self.replies.pop()?;
        // The worker may have gone to sleep because its reply queue was full.
        self.wake();
        Some(reply)
    }

    /// Returns the worker's count of turns, and wakes it. Unless the worker hangs, the count is different a moment
    /// later.
    pub fn probe_turn_count(&self) -> u64 {
        let turns = self.turns.load(Ordering::Relaxed);
        self.worker_waker.wake();
        turns
    }

    /// Whether the worker has a recorder.
    pub fn records(&self) -> bool {
        self.media.records()
    }

    pub fn poll_observation(&self) -> Option<Observation> {
        self.observations.pop()
    }

    pub fn poll_event(&self) -> Option<Event> {
        self.events.pop()
    }
}
