//! The pool of ports that is bound at start, so that an ordinary join makes no system call and no port can leak.
//!
//! ```text
//! a block:   P (even)   P + 1   P + 2   P + 3
//!            media      RTCP    floor   unused
//! ```

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use floorplane_engine::Channel;
use socket2::Socket;

use crate::extra_blocks::starts;
use crate::sockets::{BEARER_SOCKETS, BlockSockets, SOCKETS_PER_BLOCK, Sockets, offset};
use crate::{Buffers, Config, ExtraBlocks, InheritedDescriptors, StartError};

/// Each worker needs its ring or its two epolls, its waker, its packet socket, an AF_XDP socket, and its sockets for
/// bearers.
const DESCRIPTORS_PER_WORKER: usize = 5 + BEARER_SOCKETS;
/// The least number of descriptors that must be left for the API's connections.
const SPARE_DESCRIPTORS: usize = 64;
/// Extra blocks leave this many descriptors for connections and health checks, or half of the spare ones if that is fewer.
const CONNECTION_DESCRIPTORS: u64 = 1024 + 32;
/// How long a port that is in use is tried again. A process that was killed holds its ports until the kernel has torn
/// down its rings.
const RETRY_FOR: Duration = Duration::from_millis(400);
/// How long a port is tried again if a stored leg needs it, so that it cannot simply be skipped.
const RETRY_NEEDED_FOR: Duration = Duration::from_secs(3);

/// Adjacent ports on one address, which one worker serves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Block {
    /// The media port. Its IP address is one of [`Config::addresses`].
    pub media: SocketAddr,
    pub worker: usize,
    /// The number by which the worker's engine knows the block.
    pub index: u32,
}

impl Block {
    pub fn port(&self, channel: Channel) -> u16 {
        self.media.port() + offset(channel) as u16
    }
}

#[derive(Debug)]
pub(crate) struct Pool {
    pub(crate) blocks: Vec<Block>,
    /// The sockets of each worker.
    pub(crate) sockets: Vec<Sockets>,
    pub(crate) extra_blocks: ExtraBlocks,
    /// How many blocks were skipped because another process has one of their ports.
    skipped: usize,
    /// How many descriptors the process may open beyond those that it needs.
    pub(crate) spare_descriptors: u64,
}

impl Pool {
    pub(crate) fn bind(config: &Config, inherited: InheritedDescriptors) -> Result<Self, StartError> {
        let first = *config.ports.start();
        let last = *config.ports.end();
        let workers = config.cpus.len();
        let starts: Vec<u16> = starts(&config.ports).collect();
        if starts.len() < workers || config.ports.len() < 4 * workers {
            return Err(StartError::PoolTooSmall { first, last, workers });
        }
        let needed = (starts.len() * SOCKETS_PER_BLOCK * config.addresses.len()
            + DESCRIPTORS_PER_WORKER * workers
            + SPARE_DESCRIPTORS) as u64;
        let limit = crate::host::raise_descriptor_limit();
        if limit < needed {
            return Err(StartError::Descriptors { needed, limit });
        }

        let (spare_descriptors, floating) = (limit - needed, inherited.floating);
        let (needed, mut inherited, mut bearers) = inherited.into_parts();
        let mut sockets: Vec<_> =
            (0..workers).map(|_| Sockets::new(config, bearers.next())).collect::<io::Result<_>>()?;
        let (mut blocks, mut skipped) = (Vec::new(), 0);
        for &ip in &config.addresses {
            let bound = bind_blocks((ip, floating), &starts, config, &mut inherited, |port| needed.contains(&port))?;
            if bound.len() < workers {
                return Err(StartError::PortsInUse { ip, first, last, free: bound.len(), workers });
            }
            skipped += starts.len() - bound.len();
            for ((port, block), worker) in bound.into_iter().zip((0..workers).cycle()) {
                let index = sockets[worker].add_block(block.into());
                blocks.push(Block { media: SocketAddr::new(ip, port), worker, index });
            }
        }
        // Recordings may take half of the spare descriptors.
        let unclaimed = if config.record_dir.is_some() { spare_descriptors / 2 } else { spare_descriptors };
        let for_blocks = unclaimed - CONNECTION_DESCRIPTORS.min(unclaimed / 2);
        let extra_blocks = ExtraBlocks::new(config, floating, &blocks, inherited, for_blocks);
        Ok(Self { blocks, sockets, extra_blocks, skipped, spare_descriptors })
    }

    pub(crate) fn buffers(&self) -> Buffers {
        Buffers::of(self.sockets[0].get(0))
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.skipped > 0 {
            let skipped = self.skipped;
            let all = self.skipped + self.blocks.len();
            warnings.push(format!("{skipped} of {all} port blocks are in use by other processes, and are skipped"));
        }
        warnings.extend(self.buffers().shortfall());
        warnings
    }
}

/// Binds the blocks on one IP address, and returns each with its media port. Blocks of which another process holds a
/// port are left out.
fn bind_blocks(
    (ip, floating): (IpAddr, bool),
    starts: &[u16],
    config: &Config,
    inherited: &mut HashMap<SocketAddr, Socket>,
    is_needed: impl Fn(u16) -> bool,
) -> Result<Vec<(u16, BlockSockets)>, StartError> {
    let began = Instant::now();
    let (mut bound, mut unbound) = (Vec::new(), starts.to_vec());
    loop {
        for port in std::mem::take(&mut unbound) {
            match BlockSockets::open(SocketAddr::new(ip, port), config, floating, inherited) {
                Ok(sockets) => bound.push((port, sockets)),
                Err(source) => match source.kind() {
                    io::ErrorKind::AddrInUse => unbound.push(port),
                    io::ErrorKind::PermissionDenied => return Err(StartError::Port { ip, port, source }),
                    _ => return Err(StartError::Address { ip, source }),
                },
            }
        }
        let timeout = if unbound.iter().any(|&port| is_needed(port)) { RETRY_NEEDED_FOR } else { RETRY_FOR };
        if unbound.is_empty() || began.elapsed() >= timeout {
            bound.sort_by_key(|&(port, _)| port);
            return Ok(bound);
        }
        std::thread::sleep(RETRY_FOR / 10);
    }
}
