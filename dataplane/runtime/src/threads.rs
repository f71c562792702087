//! The workers' threads: each is pinned, opens its driver, and runs until the node stops.

use std::num::NonZeroU32;
use std::sync::atomic::Ordering;
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use floorplane_engine::WorkerId;
use rustix::thread::{CpuSet, sched_setaffinity};

use crate::driver::{Driver, Epoll, Uring};
use crate::egress::{Mailbox, Outlet};
use crate::media::MediaThreads;
use crate::sockets::Sockets;
use crate::unresolved::{Guarded, NeighbourWatch, Subscription};
use crate::worker::WorkerLoop;
use crate::{AbortOnPanic, Buffers, Config, Io, Link, StartError, Waker};

/// Dropping this stops the workers, and then the threads beside them.
#[derive(Debug)]
pub(crate) struct Workers {
    running: Vec<(Arc<Link>, JoinHandle<()>)>,
    pub(crate) media: MediaThreads,
    /// The watch for unresolved neighbours, which runs only on hosts with small send buffers.
    neighbours: Option<NeighbourWatch>,
}

impl Workers {
    /// Starts the workers, and returns once each has opened its driver.
    pub(crate) fn start(
        (io, paused): (Io, bool),
        config: &Config,
        (sockets, spare_descriptors): (&[Arc<Sockets>], u64),
        waker: &Arc<Waker>,
        mailboxes: &[Arc<Mailbox>],
    ) -> Result<Self, StartError> {
        let links: Arc<[_]> =
            sockets.iter().map(|_| Link::new(waker.clone()).map(Arc::new)).collect::<Result<_, _>>()?;
        let media = MediaThreads::start(links.clone(), config.record_dir.as_deref(), spare_descriptors)?;
        let is_short_of_buffers = !Buffers::of(sockets[0].get(0)).has_room_to_send();
        let neighbours = is_short_of_buffers.then(|| NeighbourWatch::start(sockets.len())).transpose()?;
        let mut workers = Self { running: Vec::new(), media, neighbours };
        for (number, (cpus, sockets)) in config.cpus.iter().zip(sockets).enumerate() {
            let link = links[number].clone();
            let (ready, started) = mpsc::channel();
            let thread = Thread {
                id: WorkerId(number as u16),
                cpus: cpus.clone(),
                sockets: sockets.clone(),
                links: links.clone(),
                neighbours: workers.neighbours.as_ref().map(|watch| watch.subscribe(number)),
                mailbox: mailboxes[number].clone(),
                dscp: config.dscp(),
                ready,
                pps: config.max_talker_pps,
                paused,
            };
            let run = move || match io {
                Io::Uring => thread
                    .run(|sockets, waker| Uring::new(sockets, waker).map_err(|source| StartError::Uring { source })),
                Io::Epoll => thread.run(|sockets, waker| Ok(Epoll::new(sockets, waker)?)),
            };
            workers.running.push((link, std::thread::Builder::new().name(format!("worker-{number}")).spawn(run)?));
            started.recv().expect("a worker says how its start went, or ends the process")?;
        }
        Ok(workers)
    }

    pub(crate) fn links(&self) -> impl ExactSizeIterator<Item = &Arc<Link>> {
        self.running.iter().map(|(link, _)| link)
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        for (link, _) in &self.running {
            link.stop.store(true, Ordering::Relaxed);
            link.worker_waker.wake();
        }
        for (_, thread) in self.running.drain(..) {
            _ = thread.join();
        }
    }
}

/// What a worker's thread starts with.
struct Thread {
    id: WorkerId,
    cpus: Vec<usize>,
    sockets: Arc<Sockets>,
    links: Arc<[Arc<Link>]>,
    neighbours: Option<Subscription>,
    mailbox: Arc<Mailbox>,
    dscp: [u8; 2],
    ready: mpsc::Sender<Result<(), StartError>>,
    pps: NonZeroU32,
    paused: bool,
}

impl Thread {
    /// The thread is pinned first, so that the ring and the engine's memory are allocated close to its CPU.
    fn run<D: Driver>(self, open: impl FnOnce(Arc<Sockets>, &Waker) -> Result<D, StartError>) {
        let _guard = AbortOnPanic;
        let started = pin(&self.cpus).and_then(|()| {
            let driver = open(self.sockets.clone(), &self.links[usize::from(self.id.0)].worker_waker)?;
            let driver = Guarded::new(driver, self.sockets.clone(), self.neighbours);
            let driver = Outlet::new(driver, &self.sockets, self.dscp, self.mailbox);
            Ok(WorkerLoop::new(self.id, driver, &self.links, &self.sockets, self.pps, self.paused)?)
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

fn pin(cpus: &[usize]) -> Result<(), StartError> {
    let mut set = CpuSet::new();
    for &cpu in cpus.iter().filter(|&&cpu| cpu < CpuSet::MAX_CPU) {
        set.set(cpu);
    }
    sched_setaffinity(None, &set).map_err(|errno| StartError::Pin { cpus: cpus.into(), source: errno.into() })
}
