//! Opens AF_XDP rings after a take-over, once the previous process has released the device's queues.
//!
//! Opening a ring takes milliseconds, so a separate thread does it. The worker sends by socket in the meantime.

use std::fmt;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_queue::ArrayQueue;

use super::RETRY_INTERVAL;
use super::ring::Ring;

const MAX_PAUSE: Duration = Duration::from_secs(1);

/// The place where one worker asks for its rings and later collects them.
pub(super) struct LateRings {
    wanted: AtomicBool,
    opened: ArrayQueue<Vec<Ring>>,
}

impl LateRings {
    pub(super) fn new() -> Self {
        Self { wanted: AtomicBool::new(false), opened: ArrayQueue::new(1) }
    }

    pub(super) fn want(&self) {
        self.wanted.store(true, Relaxed);
    }

    pub(super) fn take(&self) -> Option<Vec<Ring>> {
        self.opened.pop()
    }
}

impl fmt::Debug for LateRings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LateRings").field("wanted", &self.wanted).finish_non_exhaustive()
    }
}

/// The thread that opens the rings. Dropping this stops the thread.
#[derive(Debug)]
pub(super) struct Opener(Option<(mpsc::Sender<()>, JoinHandle<()>)>);

impl Opener {
    /// `workers` are in the order of their queues.
    pub(super) fn start(links: Vec<u32>, workers: Vec<Arc<LateRings>>) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let run = move || {
            let mut pause = RETRY_INTERVAL;
            while workers.iter().any(|late| late.wanted.load(Relaxed))
                && stopped.recv_timeout(pause) == Err(RecvTimeoutError::Timeout)
            {
                for (queue, late) in (0..).zip(&workers).filter(|(_, late)| late.wanted.load(Relaxed)) {
                    if let Ok(rings) = links.iter().map(|&link| Ring::open(link, queue)).collect() {
                        _ = late.opened.push(rings);
                        late.wanted.store(false, Relaxed);
                    }
                }
                pause = MAX_PAUSE.min(pause * 3 / 2);
            }
        };
        Ok(Self(Some((stop, std::thread::Builder::new().name("xdp-queues".into()).spawn(run)?))))
    }
}

impl Drop for Opener {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            _ = thread.join();
        }
    }
}
