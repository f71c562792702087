//! The thread that keeps the choice of the way out, and the workers' next hops, up to date.
//!
//! A notification from the kernel only triggers a new reading of all tables. Lost notifications therefore do no harm,
//! and nor do changes that the kernel makes without one, such as removing the routes of a dead link. The way is chosen
//! again at fixed intervals, because nothing announces a new capture or a new table of the legacy iptables.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::netlink::XFRM;

use super::choice::{Choice, Chooser};
use super::driver::Snapshot;
use super::next_hops::NextHops;
use super::tables::{self, Link, Routing};
use super::{Egress, EgressStatus, Fallback, Mailbox, Obstacle, SharedEgressStatus, netlink};
use crate::clock::cpu_time;
use crate::{AbortOnPanic, Config, StartError, Waker};

/// The netlink multicast groups RTNLGRP_LINK, NEIGH, IPV4_IFADDR, IPV4_ROUTE, IPV4_RULE, IPV6_IFADDR, IPV6_ROUTE,
/// IPV6_RULE and NEXTHOP.
const ROUTE_GROUPS: [u32; 9] = [1, 3, 5, 7, 8, 9, 11, 19, 32];
/// The netlink multicast group XFRMNLGRP_POLICY.
const IPSEC_GROUPS: [u32; 1] = [4];
/// The least time between two readings of the tables: this duration, or this many times the CPU time of the last
/// reading if that is longer.
const MIN_PAUSE: (Duration, u32) = (Duration::from_millis(5), 4);
/// The longest time between two readings, given in the same way. Path MTUs, redirects and sysctls change without any
/// notification.
const MAX_PAUSE: (Duration, u32) = (Duration::from_secs(1), 500);
const CHOOSE_EVERY: Duration = Duration::from_millis(500);
/// The kernel frees a closed AF_XDP socket's queue and its locked memory only after some tens of milliseconds. So for
/// this long after the start, a ring that cannot be opened is tried again at short intervals.
const RETRY_FOR: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// A handle on the thread. Dropping it stops the thread.
#[derive(Debug)]
pub(crate) struct Watcher {
    pub(crate) status: SharedEgressStatus,
    /// There is no thread if only UDP sockets can ever be used.
    thread: Option<(Arc<Waker>, JoinHandle<()>)>,
}

impl Watcher {
    /// Chooses the way out, tells the workers, and starts the thread. With `takes_over`, the old process may still hold
    /// the queues and the locked memory for them, which is then no reason to fail.
    pub(crate) fn start(config: &Config, workers: &[Arc<Mailbox>], takes_over: bool) -> Result<Self, StartError> {
        let status = SharedEgressStatus::default();
        match (Watch::new(config, workers, status.clone(), takes_over), config.egress) {
            (Ok(watch), _) => {
                let stop = Arc::new(Waker::new()?);
                let theirs = stop.clone();
                let thread = std::thread::Builder::new().name("egress".into()).spawn(move || watch.run(&theirs))?;
                Ok(Self { status, thread: Some((stop, thread)) })
            }
            (Err(obstacle), None | Some(Egress::Socket)) => {
                status.replace(EgressStatus { reason: Some(obstacle.to_string()), ..EgressStatus::default() });
                Ok(Self { status, thread: None })
            }
            (Err(obstacle), Some(way)) => Err(StartError::Egress { way, obstacle }),
        }
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.thread.take() {
            stop.wake();
            _ = thread.join();
        }
    }
}

struct Watch {
    chooser: Chooser,
    status: SharedEgressStatus,
    choice: Choice,
    /// For each media address that is not a loopback address, what its routing leaves of that choice.
    limits: Vec<Option<Choice>>,
    insists_on_xdp: bool,
    began: Instant,
    next_choice: Instant,
    sources: Vec<IpAddr>,
    workers: Vec<Arc<Mailbox>>,
    notices: Vec<OwnedFd>,
    /// The next reading of the tables comes no sooner than the first of these times, and no later than the second.
    next_reading: (Instant, Instant),
    /// A reference to every snapshot that a worker may hold, so that this thread frees them and no worker does.
    lent: Vec<Snapshot>,
}

impl Watch {
    fn new(
        config: &Config,
        workers: &[Arc<Mailbox>],
        status: SharedEgressStatus,
        takes_over: bool,
    ) -> Result<Self, Obstacle> {
        let mut chooser = Chooser::new(config, workers)?;
        let notices = subscribe().map_err(Obstacle::of_netlink("the routes and IPsec policies"))?;
        let began = Instant::now();
        let insists_on_xdp = config.egress == Some(Egress::Xdp);
        let mut choice = chooser.choose(Egress::Socket);
        if insists_on_xdp && !(takes_over && may_soon_pass(&choice)) {
            while may_soon_pass(&choice) && began.elapsed() < RETRY_FOR {
                std::thread::sleep(RETRY_INTERVAL);
                choice = chooser.choose(Egress::Socket);
            }
            if let Some(obstacle) = choice.obstacle.take_if(|_| choice.way != Egress::Xdp) {
                return Err(obstacle);
            }
        }
        let mut watch = Self {
            chooser,
            status,
            choice,
            limits: Vec::new(),
            insists_on_xdp,
            began,
            next_choice: began,
            sources: config.addresses.clone(),
            workers: workers.into(),
            notices,
            next_reading: (began, began),
            lent: Vec::new(),
        };
        watch.schedule_next_choice();
        watch.publish();
        watch.status.replace(watch.describe());
        Ok(watch)
    }

    fn run(mut self, stop: &Waker) {
        let _guard = AbortOnPanic;
        loop {
            let (earliest, latest) = self.next_reading;
            let listens = self.needs_next_hops() && Instant::now() >= earliest;
            let mut until = self.next_choice;
            if self.needs_next_hops() {
                until = until.min(if listens { latest } else { earliest });
            }
            let notices = if listens { &self.notices[..] } else { &[] };
            let descriptors = [stop.as_fd()].into_iter().chain(notices.iter().map(AsFd::as_fd));
            let mut polled: Vec<_> = descriptors.map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
            let timeout = Timespec::try_from(until.saturating_duration_since(Instant::now())).ok();
            // An error only ends the wait early.
            let is_notified = poll(&mut polled, timeout.as_ref()).is_ok_and(|ready| ready > 0);
            if !polled[0].revents().is_empty() {
                return;
            }
            if Instant::now() >= self.next_choice {
                self.choose_again();
            }
            if self.needs_next_hops() && (is_notified || Instant::now() >= self.next_reading.1) {
                self.publish();
            }
            // The status is set last, so that whoever reads it knows that the workers send their next slice that way.
            let status = self.describe();
            let before = self.status.replace(status.clone());
            if status.way < before.way {
                tracing::warn!(egress = status.way.name(), egress_reason = status.reason, "the way out has changed");
            } else if status != before {
                tracing::info!(egress = status.way.name(), egress_reason = status.reason, "the way out has changed");
            }
        }
    }

    /// Whether the workers build frames. With `--egress xdp` they look up next hops even while they wait for their rings.
    fn needs_next_hops(&self) -> bool {
        self.choice.way != Egress::Socket || self.insists_on_xdp
    }

    fn choose_again(&mut self) {
        let before = self.choice.way;
        self.choice = self.chooser.choose(before);
        self.schedule_next_choice();
        if self.choice.way != before {
            self.publish();
        }
    }

    fn schedule_next_choice(&mut self) {
        let retries = may_soon_pass(&self.choice) && self.began.elapsed() < RETRY_FOR;
        self.next_choice = Instant::now() + if retries { RETRY_INTERVAL } else { CHOOSE_EVERY };
    }

    /// The status names the fastest way that any media address gets, and the obstacle of the slowest.
    fn describe(&self) -> EgressStatus {
        let choices = || self.limits.iter().map(|limit| limit.as_ref().unwrap_or(&self.choice));
        let way = choices().map(|choice| choice.way).max().unwrap_or(self.choice.way);
        let slowest = choices().min_by_key(|choice| choice.way).filter(|slowest| slowest.way < self.choice.way);
        let links = if way == Egress::Xdp { self.chooser.xdp_links() } else { &[] };
        EgressStatus {
            way,
            reason: slowest.unwrap_or(&self.choice).obstacle.as_ref().map(Obstacle::to_string),
            xdp_interfaces: links.iter().map(|link| link.name.clone()).collect(),
        }
    }

    /// Reads the tables, and gives the workers the result.
    fn publish(&mut self) {
        let before = cpu_time();
        self.notices.iter().for_each(netlink::drain);
        let reading = if self.needs_next_hops() { self.read() } else { Ok(Default::default()) };
        let snapshot = match reading {
            Ok((snapshot, limits)) => {
                self.limits = limits;
                snapshot
            }
            Err(source) => {
                // A reading that a change has interrupted is repeated at that change's notification.
                if source.kind() != io::ErrorKind::Interrupted {
                    let obstacle =
                        Obstacle::Unreadable { what: "the routes", source, remedy: "the node tries again by itself" };
                    self.limits = vec![Some(Choice { way: Egress::Socket, obstacle: Some(obstacle) })];
                }
                self.sources.iter().map(|_| NextHops::none(Fallback::Tables)).collect()
            }
        };
        for worker in &self.workers {
            worker.deliver_snapshot(snapshot.clone());
        }
        self.lent.retain(|snapshot| Arc::strong_count(snapshot) > 1);
        self.lent.push(snapshot);
        let cost = cpu_time() - before;
        let after = |(min, factor): (Duration, u32)| Instant::now() + min.max(cost * factor);
        self.next_reading = (after(MIN_PAUSE), after(MAX_PAUSE));
    }

    fn read(&self) -> io::Result<(Snapshot, Vec<Option<Choice>>)> {
        let links = Link::read_all()?;
        let neighbours = tables::neighbours()?;
        let xdp_links = if self.choice.way == Egress::Xdp { self.chooser.xdp_links() } else { &[] };
        let rings: Vec<_> = xdp_links.iter().map(|link| link.index).collect();
        let (mut next_hops, mut limits) = (Vec::new(), Vec::new());
        for &source in &self.sources {
            let routing = Routing::read(source)?;
            let link = routing.source_link.and_then(|index| links.get(&index));
            // The kernel sends nothing from the loopback device's own network to another host.
            if source.is_loopback() && link.is_none_or(|link| link.is_loopback) {
                next_hops.push(NextHops::none(Fallback::Route));
            } else {
                limits.push(self.chooser.limit_of(self.choice.way, source, &routing));
                next_hops.push(NextHops::new(source, routing, (&links, &rings), &neighbours));
            }
        }
        Ok((next_hops.into(), limits))
    }
}

/// Whether AF_XDP is held up by something that a process which is just ending may cause.
fn may_soon_pass(choice: &Choice) -> bool {
    matches!(choice.obstacle, Some(Obstacle::QueueInUse { .. } | Obstacle::LockedMemory { .. }))
}

/// Opens the sockets that get a notification when a route, a neighbour, a link or an IPsec policy changes.
fn subscribe() -> io::Result<Vec<OwnedFd>> {
    let mask = |groups: &[u32]| groups.iter().map(|group| 1 << (group - 1)).sum();
    let ipsec =
        netlink::unless_absent(netlink::open(Some(XFRM), mask(&IPSEC_GROUPS)).map(Some), libc::EPROTONOSUPPORT)?;
    Ok([Some(netlink::open(None, mask(&ROUTE_GROUPS))?), ipsec].into_iter().flatten().collect())
}
