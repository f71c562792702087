//! Keeps listeners that have left the link from filling a small send buffer that others share.
//!
//! While the kernel waits for a neighbour to answer ARP, it queues that neighbour's packets for three seconds, and they
//! count against the socket's buffer. With Linux's long-standing default of 208 KiB, four such listeners silence all
//! others on their port. A thread therefore reads which neighbours the kernel is waiting for, and a worker drops a copy
//! for one of those if the socket's buffer is a quarter full. Every other copy is sent as usual.
//!
//! A neighbour that the kernel has given up on is not in that list. Its next copy is sent, which makes the kernel ask
//! again, so a listener that comes back is found as quickly as it would be without this module.

use std::cell::Cell;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, Thread};
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use floorplane_engine::{Counters, DropReason, Transmit};

use crate::clock::cpu_time;
use crate::driver::{Driver, Received};
use crate::sockets::{Sockets, memory_info};
use crate::{AbortOnPanic, BlockSockets, egress};

/// The kernel sends no notice when it begins to wait for a neighbour, so its table is read this often while workers send.
const READ_EVERY: Duration = Duration::from_millis(20);
/// A large table is read less often: the pause is at least this many times the CPU time that reading it took.
const PAUSE_FACTOR: u32 = 10;
/// Copies for unresolved neighbours may fill a send buffer up to its size divided by this. The rest is for neighbours
/// that have left but are not in the list yet.
const SHARE: u32 = 4;

/// A sorted list of IP addresses.
type Addresses = Arc<[IpAddr]>;

#[derive(Debug)]
struct Shared {
    /// For each worker, the newest list until that worker takes it.
    inboxes: Vec<ArrayQueue<Addresses>>,
    /// A worker has sent something since the last reading.
    has_sent: AtomicBool,
    stop: AtomicBool,
}

/// The thread that reads the kernel's table. Dropping it stops the thread.
#[derive(Debug)]
pub(crate) struct NeighbourWatch {
    shared: Arc<Shared>,
    thread: Thread,
}

/// One worker's end of a [`NeighbourWatch`].
pub(crate) struct Subscription {
    shared: Arc<Shared>,
    thread: Thread,
    worker: usize,
    unresolved: Option<Addresses>,
}

/// A driver that drops copies for unresolved neighbours when they would fill the buffer. Without a subscription it
/// passes every copy on.
pub(crate) struct Guarded<D> {
    driver: D,
    sockets: Arc<Sockets>,
    subscription: Option<Subscription>,
}

impl NeighbourWatch {
    pub(crate) fn start(workers: usize) -> io::Result<Self> {
        let inboxes = (0..workers).map(|_| ArrayQueue::new(1)).collect();
        let shared = Arc::new(Shared { inboxes, has_sent: false.into(), stop: false.into() });
        let theirs = shared.clone();
        let thread = thread::Builder::new().name("neighbours".into()).spawn(move || watch(&theirs))?;
        Ok(Self { shared, thread: thread.thread().clone() })
    }

    pub(crate) fn subscribe(&self, worker: usize) -> Subscription {
        Subscription { shared: self.shared.clone(), thread: self.thread.clone(), worker, unresolved: None }
    }
}

impl Drop for NeighbourWatch {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
        self.thread.unpark();
    }
}

fn watch(shared: &Shared) {
    let _guard = AbortOnPanic;
    // This keeps a reference to every list that a worker may hold, so that this thread frees them and no worker does.
    // The last is the newest.
    let mut published: Vec<Addresses> = Vec::new();
    while !shared.stop.load(Relaxed) {
        if !shared.has_sent.swap(false, Relaxed) {
            thread::park();
            continue;
        }
        let before = cpu_time();
        // Reading fails if the table changes in the meantime. The previous list then stays in use until the next
        // reading.
        if let Ok(unresolved) = egress::unresolved_neighbours()
            && published.last().is_none_or(|newest| **newest != *unresolved)
        {
            let unresolved = Addresses::from(unresolved);
            for inbox in &shared.inboxes {
                inbox.force_push(unresolved.clone());
            }
            published.retain(|list| Arc::strong_count(list) > 1);
            published.push(unresolved);
        }
        thread::sleep(READ_EVERY.max((cpu_time() - before) * PAUSE_FACTOR));
    }
}

impl<D> Guarded<D> {
    pub(crate) fn new(driver: D, sockets: Arc<Sockets>, subscription: Option<Subscription>) -> Self {
        Self { driver, sockets, subscription }
    }
}

impl<D: Driver> Driver for Guarded<D> {
    fn send<'a>(
        &mut self,
        transmits: impl Iterator<Item = Transmit<'a>> + Clone,
        counters: &mut Counters,
    ) -> io::Result<()> {
        let Some(subscription) = &mut self.subscription else { return self.driver.send(transmits, counters) };
        if let Some(newest) = subscription.shared.inboxes[subscription.worker].pop() {
            subscription.unresolved = Some(newest);
        }
        let unresolved = subscription.unresolved.as_deref().unwrap_or_default();
        let dropped = Cell::new(0);
        let admits = |transmit: &Transmit<'_>| {
            if unresolved.binary_search(&transmit.to.ip()).is_err() {
                return true;
            }
            let memory = memory_info(self.sockets.get(self.sockets.prepare(transmit)));
            let has_room =
                memory[libc::SK_MEMINFO_WMEM_ALLOC as usize] < memory[libc::SK_MEMINFO_SNDBUF as usize] / SHARE;
            dropped.set(dropped.get() + u64::from(!has_room));
            has_room
        };
        self.driver.send(transmits.filter(admits), counters)?;
        counters.count_drops(DropReason::SendFailed, dropped.get());
        if !subscription.shared.has_sent.load(Relaxed) {
            subscription.shared.has_sent.store(true, Relaxed);
            subscription.thread.unpark();
        }
        Ok(())
    }

    fn receive(&mut self, timeout: Option<Duration>, handle: impl FnMut(Received<'_>)) -> io::Result<bool> {
        self.driver.receive(timeout, handle)
    }

    fn listen(&mut self, on: bool) -> io::Result<()> {
        self.driver.listen(on)
    }

    fn has_stopped(&self) -> bool {
        self.driver.has_stopped()
    }

    fn add_block(&mut self, block: &Arc<BlockSockets>) -> io::Result<()> {
        Arc::make_mut(&mut self.sockets).add_block(block.clone());
        self.driver.add_block(block)
    }
}
