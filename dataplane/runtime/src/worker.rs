//! Connects the engine's [`Worker`] to a driver and to the lock-free queues of its [`Link`].
//!
//! Nothing here locks or logs, and only commands allocate.

use std::io;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use floorplane_engine::{
    Command, Counters, Datagram, Direction, DropReason, Engine, Event, FromMixer, Instant, Latency, Mode, Observation,
    ReceiveBatch, Reply, Slice, Worker, WorkerId, WorkerIo, WorkerMessage,
};

use crate::clock::{self, Timestamps};
use crate::driver::{Driver, Received};
use crate::egress::Outlet;
use crate::link::MAX_ROUTINE_EVENTS;
use crate::sockets::Sockets;
use crate::{Latencies, Link, Report, Request, Response};

/// A worker with its sockets and queues, ready to run on the current thread.
pub(crate) struct WorkerLoop<'a, D> {
    worker: Worker,
    io: SocketIo<'a, D>,
}

struct SocketIo<'a, D> {
    driver: Outlet<D>,
    /// Whether the driver is taking datagrams from the sockets.
    listens: bool,
    link: &'a Link,
    /// The links of all workers, including this one.
    peers: &'a [Arc<Link>],
    latencies: Latencies,
    timestamps: Timestamps,
    /// For each socket, the kernel's count of dropped packets as it was last seen.
    kernel_drops: Vec<u32>,
}

impl<'a, D: Driver> WorkerLoop<'a, D> {
    pub(crate) fn new(
        id: WorkerId,
        driver: Outlet<D>,
        peers: &'a [Arc<Link>],
        sockets: &Sockets,
        max_talker_pps: NonZeroU32,
        paused: bool,
    ) -> io::Result<Self> {
        let link = &peers[usize::from(id.0)];
        let mut engine = Engine::new(id, max_talker_pps);
        link.media.attach_to(&mut engine);
        let mut worker = Worker::new(engine, driver.slice_copies());
        let mut io = SocketIo {
            driver,
            listens: false,
            link,
            peers,
            latencies: Latencies::default(),
            timestamps: Timestamps::new(),
            kernel_drops: sockets.kernel_drops(),
        };
        if !paused {
            worker.start(&mut io)?;
        }
        Ok(Self { worker, io })
    }

    /// Runs until the link says to stop.
    pub(crate) fn run(&mut self) -> io::Result<()> {
        let link = self.io.link;
        for turn in 0.. {
            link.turns.store(turn, Ordering::Relaxed);
            link.worker_waker.reset();
            if link.stop.load(Ordering::Relaxed) {
                break;
            }
            self.worker.set_slice_copies(self.io.driver.slice_copies());
            if self.worker.turn(&mut self.io)? {
                link.control_waker.wake();
            }
        }
        Ok(())
    }
}

impl<D: Driver> SocketIo<'_, D> {
    fn fill(&mut self, report: &mut Report, engine: &Engine) {
        report.counters = engine.counters().clone();
        self.link.media.add_totals_to(&mut report.counters);
        report.egress = self.driver.counters();
        report.cpu_time = clock::cpu_time();
        (report.calls, report.legs) = engine.size();
        std::mem::swap(&mut report.latencies, &mut self.latencies);
    }

    fn respond(&self, response: Response) {
        self.link.replies.push(response).expect("only this thread fills the reply queue, and it had room");
    }
}

impl<D: Driver> WorkerIo for SocketIo<'_, D> {
    type Error = io::Error;

    fn now(&self) -> Instant {
        clock::now()
    }

    fn receive(&mut self, timeout: Option<Duration>, batch: &mut ReceiveBatch<'_>) -> io::Result<bool> {
        self.driver.receive(timeout, |received: Received<'_>| {
            if let Some(total) = received.kernel_drops {
                let seen = std::mem::replace(&mut self.kernel_drops[received.socket], total);
                batch.count_drops(DropReason::ReceiveBufferFull, total.wrapping_sub(seen).into());
            }
            let (port, is_rtcp_port) = Sockets::port_at(received.socket);
            let now = clock::now();
            let at = self.timestamps.received(now, received.wall_nanos);
            batch.handle(
                now,
                Datagram { port, from: received.from, bytes: received.bytes, received: at },
                is_rtcp_port,
            );
        })
    }

    fn send(&mut self, slice: &Slice, counters: &mut Counters) -> io::Result<()> {
        if !slice.is_empty() {
            self.driver.send(slice.transmits(), counters)?;
        }
        if !slice.latencies().is_empty() {
            let now = clock::now();
            for latency in slice.latencies() {
                match *latency {
                    Latency::Access(received) => self.latencies.access.record(now.since(received)),
                    Latency::Forward(received) => self.latencies.forward.record(now.since(received)),
                }
            }
        }
        Ok(())
    }

    fn set_mode(&mut self, mode: Mode) -> io::Result<()> {
        self.link.media.set_mode(mode);
        let listens = !mode.paused;
        if listens != self.listens {
            self.listens = listens;
            self.driver.listen(listens)?;
        }
        Ok(())
    }

    fn has_stopped_receiving(&self) -> bool {
        self.driver.has_stopped()
    }

    fn has_command(&self) -> bool {
        !self.link.commands.is_empty() && !self.link.replies.is_full()
    }

    fn take_command(&mut self, engine: &Engine) -> io::Result<Option<Command>> {
        match self.link.commands.pop() {
            Some(Request::Command(command)) => {
                if matches!(command, Command::Resume) {
                    self.link.resumes.fetch_sub(1, Ordering::Relaxed);
                }
                return Ok(Some(command));
            }
            Some(Request::Report(mut report)) => {
                self.fill(&mut report, engine);
                self.respond(Response::Report(report));
            }
            Some(Request::AddBlock(block)) => {
                self.kernel_drops.extend(block.kernel_drops());
                self.driver.add_block(&block)?;
                self.reply(Reply::Done);
            }
            None => {}
        }
        Ok(None)
    }

    fn has_resume_command(&self) -> bool {
        self.link.resumes.load(Ordering::Relaxed) > 0
    }

    fn reply(&mut self, reply: Reply) {
        self.respond(Response::Reply(reply));
    }

    fn has_worker_message(&self, direction: Direction) -> bool {
        !self.link.worker_messages[direction as usize].is_empty()
    }

    fn take_worker_message(&mut self, direction: Direction) -> Option<WorkerMessage> {
        self.link.worker_messages[direction as usize].pop()
    }

    fn send_worker_message(
        &mut self,
        to: WorkerId,
        direction: Direction,
        message: WorkerMessage,
    ) -> Option<WorkerMessage> {
        let peer = &self.peers[usize::from(to.0)];
        let refused = peer.worker_messages[direction as usize].push(message).err();
        if refused.is_none() {
            peer.worker_waker.wake();
        }
        refused
    }

    fn has_rendered(&self) -> bool {
        !self.link.media.rendered.is_empty()
    }

    fn take_rendered(&mut self) -> Option<FromMixer> {
        self.link.media.rendered.pop()
    }

    fn wake_taps(&mut self) {
        self.link.media.wake();
    }

    fn has_room_for_observation(&self) -> bool {
        !self.link.observations.is_full()
    }

    fn send_observation(&mut self, observation: Observation) {
        self.link.observations.push(observation).expect("only this thread fills the queue, and it had room");
    }

    fn send_event(&mut self, event: Event, engine: &Engine) -> bool {
        let has_room = self.link.events.len() < MAX_ROUTINE_EVENTS || !engine.is_routine(&event);
        has_room && self.link.events.push(event).is_ok()
    }
}
