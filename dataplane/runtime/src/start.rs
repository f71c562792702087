//! The handle by which the rest of the process holds the runtime, and the order in which the runtime's parts start.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;

use crate::egress::{Mailbox, Watcher};
use crate::pool::Pool;
use crate::threads::Workers;
use crate::{
    Block, Buffers, Descriptors, Egress, ExtraBlocks, InheritedDescriptors, Io, Link, SharedEgressStatus, StartError,
    Waker,
};

#[derive(Clone, Debug)]
pub struct Config {
    /// The whole range of ports is bound on each of these addresses.
    pub addresses: Vec<IpAddr>,
    /// The addresses that clients are told for those of `addresses` that are wildcards.
    pub announced_for_wildcards: Vec<IpAddr>,
    pub ports: RangeInclusive<u16>,
    /// The range in which [`ExtraBlocks`] may bind more blocks. It must not overlap `ports`.
    pub further_ports: Option<RangeInclusive<u16>>,
    /// The CPUs on which each worker may run. There must be at least one worker.
    pub cpus: Vec<Vec<usize>>,
    /// `None` takes io_uring where it is allowed, and epoll elsewhere.
    pub io: Option<Io>,
    /// `None` takes the fastest way that bypasses nothing in use, and follows changes of the host.
    pub egress: Option<Egress>,
    pub dscp_media: u8,
    pub dscp_floor: u8,
    pub max_talker_pps: NonZeroU32,
    /// The directory for recordings, which must exist.
    pub record_dir: Option<PathBuf>,
}

impl Config {
    /// The DSCP of media and that of floor messages, in the order of the engine's channels.
    pub(crate) fn dscp(&self) -> [u8; 2] {
        [self.dscp_media, self.dscp_floor]
    }
}

/// Running workers. Dropping it stops them and frees their ports.
#[derive(Debug)]
pub struct Runtime {
    workers: Workers,
    egress: Watcher,
    sockets: Descriptors,
    dscp: [u8; 2],
    blocks: Vec<Block>,
    waker: Arc<Waker>,
    io: Io,
    buffers: Buffers,
    warnings: Vec<String>,
}

impl Runtime {
    /// Returns once every worker is receiving.
    pub fn start(config: &Config) -> Result<Self, StartError> {
        Self::start_with(config, InheritedDescriptors::default())
    }

    /// With inherited sockets, the workers wait for [`Command::Resume`](floorplane_engine::Command::Resume).
    pub fn start_with(config: &Config, inherited: InheritedDescriptors) -> Result<Self, StartError> {
        let paused = !inherited.pool.is_empty();
        let pool = Pool::bind(config, inherited)?;
        let mut warnings = pool.warnings();
        let buffers = pool.buffers();
        let sockets: Vec<_> = pool.sockets.into_iter().map(Arc::new).collect();
        let waker = Arc::new(Waker::new()?);
        let mailboxes: Vec<_> = sockets.iter().map(|_| Arc::new(Mailbox::new())).collect();
        let start = |io| {
            Workers::start((io, paused), config, (&sockets, pool.spare_descriptors), &waker, &mailboxes)
                .map(|workers| (workers, io))
        };
        let (workers, io) = match start(config.io.unwrap_or(Io::Uring)) {
            Err(refusal @ StartError::Uring { .. }) if config.io.is_none() => {
                warnings.push(format!("falling back to epoll, because {refusal}"));
                start(Io::Epoll)?
            }
            started => started?,
        };
        // This comes after the workers' start, because io_uring needs its locked memory more than AF_XDP does.
        let egress = Watcher::start(config, &mailboxes, paused)?;
        let status = egress.status.get();
        if config.egress == Some(Egress::Xdp) && status.way == Egress::Xdp {
            warnings.extend(status.reason.map(|reason| format!("--egress xdp does not serve every address: {reason}")));
        }
        let sockets = Descriptors { workers: sockets, extra_blocks: pool.extra_blocks };
        let dscp = config.dscp();
        Ok(Self { workers, egress, sockets, dscp, blocks: pool.blocks, waker, io, buffers, warnings })
    }

    pub fn descriptors(&self) -> Descriptors {
        self.sockets.clone()
    }

    pub fn extra_blocks(&self) -> &ExtraBlocks {
        &self.sockets.extra_blocks
    }

    /// Does the work that had to wait until the previous process had stopped using the sockets.
    pub fn complete_take_over(&mut self) -> std::io::Result<()> {
        self.extra_blocks().close_inherited();
        self.extra_blocks().bound_after(0).iter().try_for_each(|block| block.set_dscp(self.dscp))?;
        self.sockets.workers.iter().try_for_each(|sockets| sockets.set_dscp(self.dscp))
    }

    /// Starts a thread that finishes and announces recordings which were left open. It looks for them now and whenever
    /// the workers start to serve again.
    pub fn finish_recordings(&self) -> std::io::Result<()> {
        self.workers.media.finish_recordings()
    }

    pub fn io(&self) -> Io {
        self.io
    }

    pub fn egress(&self) -> &SharedEgressStatus {
        &self.egress.status
    }

    /// The blocks that were bound at start.
    pub fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    /// The link of each worker.
    pub fn links(&self) -> impl ExactSizeIterator<Item = &Arc<Link>> {
        self.workers.links()
    }

    /// The waker that any worker wakes when it has queued a response or an event.
    pub fn waker(&self) -> &Arc<Waker> {
        &self.waker
    }

    /// What the kernel has granted each socket of the pool.
    pub fn buffers(&self) -> Buffers {
        self.buffers
    }

    /// Warnings about settings that work but could work better, each with its remedy.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }
}
