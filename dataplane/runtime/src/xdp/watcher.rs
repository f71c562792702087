//! The thread that keeps the workers' next hops up to date.
//!
//! A notification from the kernel only triggers a new reading of all tables. Lost notifications therefore do no harm,
//! and nor do changes that the kernel makes without one, such as removing the routes of a dead link.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_queue::ArrayQueue;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::netlink::XFRM;

use super::next_hops::NextHops;
use super::tables::{self, Link, Routing};
use super::{Fallback, netlink};
use crate::clock::cpu_time;
use crate::{AbortOnPanic, Waker};

/// The netlink multicast groups RTNLGRP_LINK, NEIGH, IPV4_IFADDR, IPV4_ROUTE, IPV4_RULE, IPV6_IFADDR, IPV6_ROUTE,
/// IPV6_RULE and NEXTHOP.
const ROUTE_GROUPS: [u32; 9] = [1, 3, 5, 7, 8, 9, 11, 19, 32];
/// The netlink multicast group XFRMNLGRP_POLICY.
const IPSEC_GROUPS: [u32; 1] = [4];
/// The least time between two readings: this duration, or this many times the CPU time of the last reading if that is
/// longer.
const MIN_PAUSE: (Duration, u32) = (Duration::from_millis(5), 4);
/// The longest time between two readings, given in the same way. Path MTUs, redirects and sysctls change without any
/// notification.
const MAX_PAUSE: (Duration, u32) = (Duration::from_secs(1), 500);

/// The next hops from each media address.
pub(super) type Snapshot = Arc<[NextHops]>;
/// Holds the newest snapshot until its worker takes it.
pub(super) type Inbox = Arc<ArrayQueue<Snapshot>>;

/// A handle on the thread. Dropping it stops the thread.
#[derive(Debug)]
pub(super) struct Watcher {
    /// The snapshot that workers start with.
    pub(super) first: Snapshot,
    stop: Arc<(AtomicBool, Waker)>,
    thread: Option<JoinHandle<()>>,
}

impl Watcher {
    pub(super) fn start(sources: Vec<IpAddr>, links: Vec<u32>, inboxes: Vec<Inbox>) -> io::Result<Self> {
        let mask = |groups: &[u32]| groups.iter().map(|group| 1 << (group - 1)).sum();
        let mut notices = vec![netlink::open(None, mask(&ROUTE_GROUPS))?];
        match netlink::open(Some(XFRM), mask(&IPSEC_GROUPS)) {
            Err(error) if error.raw_os_error() == Some(libc::EPROTONOSUPPORT) => {}
            socket => notices.push(socket?),
        }
        let mut reader = Reader { sources, links, inboxes, notices, lent: Vec::new() };
        // A reading is interrupted only by a change, whose notification causes another reading.
        reader
            .refresh()
            .or_else(|error| if error.kind() == io::ErrorKind::Interrupted { Ok(()) } else { Err(error) })?;
        let first = reader.lent[0].clone();
        let stop = Arc::new((AtomicBool::new(false), Waker::new()?));
        let theirs = stop.clone();
        let thread = std::thread::Builder::new().name("next-hops".into()).spawn(move || reader.run(&theirs))?;
        Ok(Self { first, stop, thread: Some(thread) })
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.stop.0.store(true, Ordering::SeqCst);
        self.stop.1.wake();
        _ = self.thread.take().map(JoinHandle::join);
    }
}

struct Reader {
    sources: Vec<IpAddr>,
    links: Vec<u32>,
    inboxes: Vec<Inbox>,
    notices: Vec<OwnedFd>,
    /// A reference to every snapshot that a worker may hold, so that this thread frees them and no worker does.
    lent: Vec<Snapshot>,
}

impl Reader {
    fn run(&mut self, (stop, waker): &(AtomicBool, Waker)) {
        let _guard = AbortOnPanic;
        let mut cost = Duration::ZERO;
        loop {
            let pause = |(min, factor): (Duration, u32)| min.max(cost * factor);
            wait([waker.as_fd()], pause(MIN_PAUSE));
            wait(self.notices.iter().map(AsFd::as_fd).chain([waker.as_fd()]), pause(MAX_PAUSE));
            if stop.load(Ordering::SeqCst) {
                return;
            }
            let before = cpu_time();
            // A failure shows in the metrics as copies that are sent by socket.
            _ = self.refresh();
            cost = cpu_time() - before;
        }
    }

    fn refresh(&mut self) -> io::Result<()> {
        self.notices.iter().for_each(netlink::drain);
        let (snapshot, outcome) = match self.read() {
            Ok(snapshot) => (snapshot, Ok(())),
            Err(error) => (self.sources.iter().map(|_| NextHops::none(Fallback::Tables)).collect(), Err(error)),
        };
        for inbox in &self.inboxes {
            inbox.force_push(snapshot.clone());
        }
        self.lent.retain(|snapshot| Arc::strong_count(snapshot) > 1);
        self.lent.push(snapshot);
        outcome
    }

    fn read(&self) -> io::Result<Snapshot> {
        // A link that no longer exists counts as down.
        let links: Vec<_> = self.links.iter().map(|&index| Link::read(index).unwrap_or_default()).collect();
        let neighbours = tables::neighbours(&links)?;
        let next_hops = |&source| Ok(NextHops::new(source, Routing::read(source)?, &links, &neighbours));
        self.sources.iter().map(next_hops).collect()
    }
}

fn wait<'a>(descriptors: impl IntoIterator<Item = BorrowedFd<'a>>, timeout: Duration) {
    let mut all: Vec<_> = descriptors.into_iter().map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
    // An error only ends the wait early, which makes the tables be read early.
    _ = poll(&mut all, Timespec::try_from(timeout).ok().as_ref());
}
