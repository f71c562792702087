//! Starting and stopping the workers.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use floorplane_engine::WorkerId;
use rustix::thread::{CpuSet, sched_setaffinity};

use crate::driver::{Driver, Epoll, Uring};
use crate::media::MediaThreads;
use crate::pool::{Pool, SEND_BUFFER_BYTES, Sockets};
use crate::worker::Worker;
use crate::xdp::{Plan, Uplinks};
use crate::{Bell, Bequest, Block, Egress, Inheritance, Io, Link, StartError};

/// With less, twenty listeners who leave the link at once can cost the others on their port packets.
const ADVISED_SEND_BUFFER_BYTES: usize = 4 << 20;

#[derive(Clone, Debug)]
pub struct Config {
    /// The whole range of ports is bound on each.
    pub addresses: Vec<IpAddr>,
    pub ports: RangeInclusive<u16>,
    /// The CPU of each worker. There must be at least one.
    pub cpus: Vec<usize>,
    /// `None` takes io_uring where it is allowed, and epoll elsewhere.
    pub io: Option<Io>,
    pub egress: Egress,
    pub dscp_media: u8,
    pub dscp_floor: u8,
    pub max_talker_pps: NonZeroU32,
    /// It must exist.
    pub record_dir: Option<PathBuf>,
}

/// Running workers. Dropping it stops them and frees their ports.
#[derive(Debug)]
pub struct Runtime {
    workers: Workers,
    uplinks: Option<Uplinks>,
    sockets: Bequest,
    dscp: [u8; 2],
    blocks: Vec<Block>,
    bell: Arc<Bell>,
    io: Io,
    socket_buffer_bytes: (usize, usize),
    warnings: Vec<String>,
}

impl Runtime {
    /// Returns once every worker is receiving.
    pub fn start(config: &Config) -> Result<Self, StartError> {
        Self::start_with(config, Inheritance::default())
    }

    /// With inherited sockets, the workers wait for [`Command::Resume`](crate::Command::Resume).
    pub fn start_with(config: &Config, inheritance: Inheritance) -> Result<Self, StartError> {
        let paused = !inheritance.pool.is_empty();
        let pool = Pool::bind(config, inheritance)?;
        let mut warnings = pool_warnings(&pool);
        let socket_buffer_bytes = pool.socket_buffer_bytes();
        let sockets: Vec<_> = pool.sockets.into_iter().map(Arc::new).collect();
        let bell = Arc::new(Bell::new()?);
        let uplinks = (config.egress == Egress::Xdp).then(|| Uplinks::start(config, &mut warnings)).transpose()?;
        let plan = |worker| uplinks.as_ref().map(|uplinks| uplinks.plan(worker, config, &pool.blocks, paused));
        let start = |io| {
            Workers::start((io, paused), config, (&sockets, pool.spare_descriptors), &bell, plan)
                .map(|workers| (workers, io))
        };
        let (workers, io) = match start(config.io.unwrap_or(Io::Uring)) {
            Err(refusal @ StartError::Uring { .. }) if config.io.is_none() => {
                warnings.push(format!("falling back to epoll, because {refusal}"));
                start(Io::Epoll)?
            }
            started => started?,
        };
        let (sockets, dscp) = (Bequest(sockets), [config.dscp_media, config.dscp_floor]);
        Ok(Self { workers, uplinks, sockets, dscp, blocks: pool.blocks, bell, io, socket_buffer_bytes, warnings })
    }

    pub fn bequest(&self) -> Bequest {
        self.sockets.clone()
    }

    /// Does what had to wait until the process that left the sockets was done with them.
    pub fn settle_in(&mut self) -> std::io::Result<()> {
        self.uplinks.iter_mut().try_for_each(Uplinks::await_queues)?;
        self.sockets.0.iter().try_for_each(|sockets| sockets.set_dscp(self.dscp))
    }

    /// Sets about finishing and announcing the recordings that have been left open, now and whenever the workers serve again.
    pub fn finish_recordings(&self) -> std::io::Result<()> {
        self.workers.1.finish_leftovers()
    }

    pub fn io(&self) -> Io {
        self.io
    }

    pub fn egress(&self) -> Egress {
        if self.uplinks.is_some() { Egress::Xdp } else { Egress::Socket }
    }

    /// The names of the network interfaces on which media leaves by AF_XDP.
    pub fn xdp_interfaces(&self) -> impl Iterator<Item = &str> {
        self.uplinks.iter().flat_map(Uplinks::names)
    }

    pub fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    /// One for each worker.
    pub fn links(&self) -> impl ExactSizeIterator<Item = &Arc<Link>> {
        self.workers.0.iter().map(|(link, _)| link)
    }

    /// Rung by any worker that has queued a reply or an event.
    pub fn bell(&self) -> &Arc<Bell> {
        &self.bell
    }

    /// What the kernel has granted each socket, to send and to receive.
    pub fn socket_buffer_bytes(&self) -> (usize, usize) {
        self.socket_buffer_bytes
    }

    /// What works but could work better, each with its cure.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }
}

fn pool_warnings(pool: &Pool) -> Vec<String> {
    let mut warnings = Vec::new();
    if pool.skipped > 0 {
        let (skipped, all) = (pool.skipped, pool.skipped + pool.blocks.len());
        warnings.push(format!("{skipped} of {all} port blocks are in use by other processes, and are skipped"));
    }
    let (granted, _) = pool.socket_buffer_bytes();
    if granted < ADVISED_SEND_BUFFER_BYTES {
        warnings.push(format!(
            "send buffers are capped at {} KiB, so listeners who leave the link can cost others on their port \
             packets: run sysctl -w net.core.wmem_max={SEND_BUFFER_BYTES}, or grant CAP_NET_ADMIN",
            granted / 1024
        ));
    }
    warnings
}

#[derive(Debug)]
struct Workers(Vec<(Arc<Link>, JoinHandle<()>)>, MediaThreads);

impl Workers {
    fn start(
        (io, paused): (Io, bool),
        config: &Config,
        (sockets, spare_descriptors): (&[Arc<Sockets>], u64),
        bell: &Arc<Bell>,
        plan: impl Fn(usize) -> Option<Plan>,
    ) -> Result<Self, StartError> {
        let links: Arc<[_]> =
            sockets.iter().map(|_| Link::new(bell.clone()).map(Arc::new)).collect::<Result<_, _>>()?;
        let mut workers =
            Self(Vec::new(), MediaThreads::start(links.clone(), config.record_dir.as_deref(), spare_descriptors)?);
        for (number, (&cpu, sockets)) in config.cpus.iter().zip(sockets).enumerate() {
            let link = links[number].clone();
            let (ready, started) = mpsc::channel();
            let thread = Thread {
                id: WorkerId(number as u16),
                cpu,
                sockets: sockets.clone(),
                links: links.clone(),
                ready,
                pps: config.max_talker_pps,
                paused,
            };
            let xdp = plan(number);
            let run = move || match io {
                Io::Uring => thread.start(xdp, |sockets, bell| {
                    Uring::new(sockets, bell).map_err(|source| StartError::Uring { source })
                }),
                Io::Epoll => thread.start(xdp, |sockets, bell| Ok(Epoll::new(sockets, bell)?)),
            };
            workers.0.push((link, std::thread::Builder::new().name(format!("worker-{number}")).spawn(run)?));
            started.recv().expect("a worker says how its start went, or ends the process")?;
        }
        Ok(workers)
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        for (link, _) in &self.0 {
            link.stop.store(true, Ordering::Relaxed);
            link.worker_bell.ring();
        }
        for (_, thread) in self.0.drain(..) {
            _ = thread.join();
        }
    }
}

/// What a worker's thread starts with.
struct Thread {
    id: WorkerId,
    cpu: usize,
    sockets: Arc<Sockets>,
    links: Arc<[Arc<Link>]>,
    ready: mpsc::Sender<Result<(), StartError>>,
    pps: NonZeroU32,
    paused: bool,
}

impl Thread {
    /// Each pairing of driver and egress is a loop of its own, so plain sockets pay nothing for AF_XDP.
    fn start<D: Driver>(self, xdp: Option<Plan>, open: impl FnOnce(Arc<Sockets>, &Bell) -> Result<D, StartError>) {
        match xdp {
            Some(plan) => self.run(|sockets, bell| plan.open(open(sockets, bell)?)),
            None => self.run(open),
        }
    }

    /// Pins first, so that the ring and the engine's memory are local to the CPU.
    fn run<D: Driver>(self, open: impl FnOnce(Arc<Sockets>, &Bell) -> Result<D, StartError>) {
        let _guard = AbortOnPanic;
        let started = pin(self.cpu).and_then(|()| {
            let driver = open(self.sockets.clone(), &self.links[usize::from(self.id.0)].worker_bell)?;
            let mut worker = Worker::new(self.id, driver, &self.links, &self.sockets, self.pps);
            worker.set_paused(self.paused)?;
            Ok(worker)
        });
        match started {
            Ok(mut worker) => {
                _ = self.ready.send(Ok(()));
                worker.run().expect("the kernel has failed a worker's wait or submit");
            }
            Err(error) => _ = self.ready.send(Err(error)),
        }
    }
}

fn pin(cpu: usize) -> Result<(), StartError> {
    let mut set = CpuSet::new();
    if cpu < CpuSet::MAX_CPU {
        set.set(cpu);
    }
    sched_setaffinity(None, &set).map_err(|errno| StartError::Pin { cpu, source: errno.into() })
}

/// A node with a dead worker would look alive and carry nothing. Better that its supervisor sees it end.
#[derive(Debug)]
pub struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if std::thread::panicking() {
            std::process::abort();
        }
    }
}
