//! Sends unicast media by AF_XDP. A copy goes that way only if it is certain what the kernel would have done with it.
//!
//! ```text
//! kernel ─netlink─► watcher's thread: tables ► next hops ─inbox─► worker: driver ► frame ► ring
//! ```

mod driver;
mod frame;
mod late;
mod netlink;
mod next_hops;
#[expect(unsafe_code)]
mod ring;
mod tables;
mod watcher;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_queue::ArrayQueue;

use crate::{Block, Config, StartError, host};
use driver::Xdp;
use late::{LateRings, Opener};
pub(crate) use ring::LOCKED_BYTES;
use ring::Ring;
use tables::Link;
pub(crate) use tables::unresolved_neighbours;
use watcher::{Inbox, Snapshot, Watcher};

/// How long opening a ring is tried again. The kernel frees a closed socket's queue and its locked memory only after
/// some tens of milliseconds.
const RETRY_FOR: Duration = Duration::from_secs(2);
const RETRY_INTERVAL: Duration = Duration::from_millis(10);

/// How unicast media is sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Egress {
    #[default]
    Socket,
    Xdp,
}

impl Egress {
    pub fn name(self) -> &'static str {
        match self {
            Self::Socket => "socket",
            Self::Xdp => "xdp",
        }
    }
}

/// Why a copy was sent by socket instead of AF_XDP. The variants are in the order of [`FALLBACK_NAMES`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fallback {
    Route,
    Policy,
    Link,
    Neighbour,
    Mtu,
    Busy,
    Tables,
    Queue,
}

const FALLBACK_NAMES: [&str; Fallback::Queue as usize + 1] =
    ["route", "policy", "link", "neighbour", "mtu", "busy", "tables", "queue"];

/// How one worker's copies of unicast media were sent.
#[derive(Clone, Copy, Debug, Default)]
pub struct XdpCounters {
    /// Copies that were sent by AF_XDP. Those that the device refused are also counted as drops.
    pub sent: u64,
    fallbacks: [u64; FALLBACK_NAMES.len()],
}

impl XdpCounters {
    /// The counts of copies that were sent by socket, each with the name of the reason.
    pub fn fallbacks(self) -> impl Iterator<Item = (&'static str, u64)> {
        FALLBACK_NAMES.into_iter().zip(self.fallbacks)
    }
}

/// What the workers share: the network interfaces that have the media addresses, and the thread that watches the kernel's
/// routes and neighbours.
#[derive(Debug)]
pub(crate) struct Uplinks {
    links: Vec<Link>,
    inboxes: Vec<Inbox>,
    watcher: Watcher,
    late_rings: Vec<Arc<LateRings>>,
    opener: Option<Opener>,
}

impl Uplinks {
    pub(crate) fn start(config: &Config, warnings: &mut Vec<String>) -> Result<Self, StartError> {
        let (mut links, mut unserved) = (Vec::<Link>::new(), Vec::new());
        for &ip in &config.addresses {
            let link = host::interface_for(ip).map(Link::read).transpose();
            match link.map_err(|source| StartError::XdpTables { source })?.filter(|link| link.is_plain) {
                Some(link) if links.iter().any(|known| known.index == link.index) => {}
                Some(link) => links.push(link),
                None => unserved.push(ip),
            }
        }
        if let (None, Some(&ip)) = (links.first(), unserved.first()) {
            return Err(StartError::XdpAddress { ip });
        }
        warnings.extend(unserved.iter().map(|ip| {
            format!("--media-ip {ip} is not on an Ethernet card or a veth, so --egress xdp does not serve its link")
        }));
        let inboxes: Vec<_> = config.cpus.iter().map(|_| Arc::new(ArrayQueue::new(1))).collect();
        let indices = links.iter().map(|link| link.index).collect();
        let watcher = Watcher::start(config.addresses.clone(), indices, inboxes.clone());
        let watcher = watcher.map_err(|source| StartError::XdpTables { source })?;
        let late_rings = config.cpus.iter().map(|_| Arc::new(LateRings::new())).collect();
        Ok(Self { links, inboxes, watcher, late_rings, opener: None })
    }

    /// Starts opening the rings that the workers could not open at start, as soon as the queues are free.
    pub(crate) fn await_queues(&mut self) -> io::Result<()> {
        self.opener = Some(Opener::start(self.links.iter().map(|link| link.index).collect(), self.late_rings.clone())?);
        Ok(())
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.links.iter().map(|link| &*link.name)
    }

    pub(crate) fn plan(&self, worker: usize, config: &Config, blocks: &[Block], takes_over: bool) -> Plan {
        let source = |block: &Block| {
            let address = config.addresses.iter().position(|&ip| ip == block.media.ip());
            (block.media, address.expect("a block is on one of the addresses"))
        };
        Plan {
            worker,
            workers: config.cpus.len(),
            links: self.links.clone(),
            sources: blocks.iter().filter(|block| block.worker == worker).map(source).collect(),
            dscp: config.dscp_media,
            next_hops: self.watcher.first.clone(),
            inbox: self.inboxes[worker].clone(),
            late_rings: self.late_rings[worker].clone(),
            takes_over,
        }
    }
}

/// What one worker needs to open its rings. On each link, a worker uses the queue with its own number.
pub(crate) struct Plan {
    worker: usize,
    workers: usize,
    links: Vec<Link>,
    sources: Vec<(SocketAddr, usize)>,
    dscp: u8,
    next_hops: Snapshot,
    inbox: Inbox,
    late_rings: Arc<LateRings>,
    /// This process is taking over, so the old one may still hold the queues and the locked memory for them.
    takes_over: bool,
}

impl Plan {
    pub(crate) fn open<D>(self, sockets: D) -> Result<Xdp<D>, StartError> {
        let rings = match self.links.iter().map(|link| self.open_ring(link)).collect() {
            Err(StartError::XdpQueueInUse { .. } | StartError::XdpMemory { .. }) if self.takes_over => {
                self.late_rings.want();
                Vec::new()
            }
            rings => rings?,
        };
        let Self { sources, dscp, next_hops, inbox, late_rings, .. } = self;
        Ok(Xdp { sockets, rings, late_rings, sources, dscp, next_hops, inbox, counters: XdpCounters::default() })
    }

    fn open_ring(&self, link: &Link) -> Result<Ring, StartError> {
        let queue = self.worker;
        let workers = self.workers;
        let give_up = Instant::now() + RETRY_FOR;
        let source = loop {
            // On a link with more receive queues than transmit queues, the bind would succeed but nothing would be
            // sent.
            if queue as u32 >= link.queues {
                break io::Error::from_raw_os_error(libc::EINVAL);
            }
            match Ring::open(link.index, queue as u32) {
                Ok(ring) => return Ok(ring),
                Err(error) if !matches!(error.raw_os_error(), Some(libc::EBUSY | libc::ENOBUFS)) => break error,
                Err(error) if self.takes_over || Instant::now() >= give_up => break error,
                Err(_) => std::thread::sleep(RETRY_INTERVAL),
            }
        };
        let link = link.name.clone();
        Err(match source.raw_os_error() {
            Some(libc::EINVAL) if queue > 0 => StartError::XdpQueues { link, queues: queue, workers },
            Some(libc::EBUSY) => StartError::XdpQueueInUse { link, queue },
            Some(libc::ENOBUFS) => StartError::XdpMemory { rings: workers * self.links.len() },
            _ => StartError::Xdp { link, source },
        })
    }
}
