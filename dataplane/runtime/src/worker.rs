//! A worker's loop, the same over either driver. It never locks or logs, and only commands allocate.

use std::io;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use floorplane_engine::{Command, Datagram, Direction, DropReason, Engine, Instant, Latency, Reply, Slice, WorkerId};

use crate::clock::{self, Timestamps};
use crate::driver::{Driver, Received};
use crate::link::MAX_ROUTINE_EVENTS;
use crate::sockets::Sockets;
use crate::{Latencies, Link, Report, Request, Response};

/// So that a large batch of changes holds packets up for tens of microseconds at a time.
const COMMANDS_PER_TURN: usize = 32;
/// Reading goes on until there is nothing left, or so many have been read. The worker can tell an emergency from a flood
/// only by reading both, and the kernel drops what waits too long without telling them apart.
const DATAGRAMS_PER_TURN: usize = 256;
const CROSSINGS_PER_TURN: usize = 256;
const RENDERED_PER_TURN: usize = 64;
const DIRECTIONS: [Direction; 2] = [Direction::ToLegs, Direction::ToCall];
/// Nobody rings when another worker's full queue has room again, so it is tried this often.
const RETRY_CROSSING: Duration = Duration::from_micros(200);
/// Timers wait while input from before their time is still unread, since it may restart them. They wait no longer than this.
const MAX_TIMER_DELAY: Duration = Duration::from_millis(20);
/// While urgent speech waits, sending gets as long as the rest of the turn has taken, up to this.
const MAX_URGENT_SENDING: Duration = Duration::from_millis(1);

/// What the driver has passed on at once.
struct Batch {
    count: usize,
    /// When the oldest of those datagrams came.
    oldest: Option<Instant>,
    /// No more are waiting.
    is_last: bool,
}

pub(crate) struct Worker<'a, D> {
    driver: D,
    link: &'a Link,
    /// Every worker's link, this one's included.
    peers: &'a [Arc<Link>],
    engine: Engine,
    slice: Slice,
    latencies: Latencies,
    timestamps: Timestamps,
    /// The kernel's count of dropped packets for each socket, as last seen.
    kernel_drops: Vec<u32>,
    timers_waiting_since: Option<Instant>,
    /// Another process has the sockets, or is about to.
    paused: bool,
    /// Another machine serves the calls.
    stands_by: bool,
    /// It is applied when the worker has come to rest.
    pausing: Option<Command>,
}

impl<'a, D: Driver> Worker<'a, D> {
    pub(crate) fn new(
        id: WorkerId,
        driver: D,
        peers: &'a [Arc<Link>],
        sockets: &Sockets,
        max_talker_pps: NonZeroU32,
    ) -> Self {
        let (link, mut engine) = (&peers[usize::from(id.0)], Engine::new(id, max_talker_pps));
        link.media.attach_to(&mut engine);
        Self {
            driver,
            link,
            peers,
            engine,
            slice: Slice::new(D::SLICE_COPIES),
            latencies: Latencies::default(),
            timestamps: Timestamps::new(),
            kernel_drops: sockets.kernel_drops(),
            timers_waiting_since: None,
            paused: true,
            stands_by: false,
            pausing: None,
        }
    }

    pub(crate) fn set_paused(&mut self, paused: bool) -> io::Result<()> {
        self.link.media.set_standing(paused, self.stands_by);
        if std::mem::replace(&mut self.paused, paused) == paused { Ok(()) } else { self.driver.listen(!paused) }
    }

    fn set_stands_by(&mut self, stands_by: bool) {
        self.link.media.set_standing(self.paused, stands_by);
        self.stands_by = stands_by;
    }

    pub(crate) fn run(&mut self) -> io::Result<()> {
        for turn in 0.. {
            self.link.turns.store(turn, Ordering::Relaxed);
            self.link.worker_waker.reset();
            if self.link.stop.load(Ordering::Relaxed) {
                break;
            }
            let (before, has_read) = (clock::now(), self.runs_timers());
            let had_urgent_speech = self.engine.has_urgent_speech();
            let unread_since = self.receive(self.timeout(before))?;
            let has_taken_crossings = self.take_crossings();
            self.engine.finish_reading(before, unread_since.is_none() && has_taken_crossings);
            self.take_rendered();

            let replied = self.run_commands()?;
            // Only what was due before the input was read, or a stall would make talkers look silent.
            match self.engine.next_deadline().filter(|&deadline| has_read && self.runs_timers() && deadline <= before) {
                Some(deadline) => self.run_timers(has_taken_crossings && unread_since.is_none_or(|at| at > deadline)),
                None => self.timers_waiting_since = None,
            }
            // Before the send, so that the other workers make their copies meanwhile.
            self.pass_crossings();
            if had_urgent_speech {
                self.send_urgently(before)?;
            } else {
                self.send()?;
            }
            if self.engine.has_fed_taps() {
                self.link.media.wake();
            }
            // After the send, since waking the control plane takes a system call.
            if self.pass_events() | self.finish_pausing() || replied {
                self.link.control_waker.wake();
            }
        }
        Ok(())
    }

    fn runs_timers(&self) -> bool {
        !self.paused && !self.stands_by
    }

    fn timeout(&self, now: Instant) -> Option<Duration> {
        if !self.engine.is_idle()
            || self.has_rendered()
            || DIRECTIONS.iter().any(|&direction| self.has_crossing(direction))
        {
            Some(Duration::ZERO)
        } else if self.engine.is_congested() || self.pausing.is_some() {
            Some(RETRY_CROSSING)
        } else if self.has_command() {
            Some(Duration::ZERO)
        } else {
            let until_deadline =
                self.engine.next_deadline().filter(|_| self.runs_timers()).map(|deadline| deadline.since(now));
            until_deadline.into_iter().chain(self.engine.has_worker_messages().then_some(RETRY_CROSSING)).min()
        }
    }

    /// If input is left unread, returns when the oldest datagram of the last batch came. The rest is taken to be newer.
    fn receive(&mut self, mut timeout: Option<Duration>) -> io::Result<Option<Instant>> {
        let mut total = 0;
        loop {
            let Batch { count, oldest, is_last } = self.receive_batch(timeout)?;
            total += count;
            if is_last || count == 0 || total >= DATAGRAMS_PER_TURN {
                return Ok((!is_last).then(|| oldest.unwrap_or_default()));
            }
            timeout = Some(Duration::ZERO);
        }
    }

    fn receive_batch(&mut self, timeout: Option<Duration>) -> io::Result<Batch> {
        let (mut count, mut oldest) = (0, None);
        let is_last = self.driver.receive(timeout, |received: Received<'_>| {
            count += 1;
            let counters = self.engine.counters_mut();
            if let Some(total) = received.kernel_drops {
                let seen = std::mem::replace(&mut self.kernel_drops[received.socket], total);
                counters.count_drops(DropReason::ReceiveBufferFull, total.wrapping_sub(seen).into());
            }
            if self.stands_by {
                return counters.count_drops(DropReason::Standby, 1);
            }
            let ((port, is_rtcp_port), now) = (Sockets::port_at(received.socket), clock::now());
            let at = self.timestamps.received(now, received.wall_nanos);
            oldest = Some(oldest.map_or(at, |oldest: Instant| oldest.min(at)));
            let datagram = Datagram { port, from: received.from, bytes: received.bytes, received: at };
            if is_rtcp_port {
                self.engine.handle_rtcp_port(now, datagram)
            } else {
                self.engine.handle_datagram(now, datagram)
            }
        })?;
        Ok(Batch { count, oldest, is_last })
    }

    fn has_command(&self) -> bool {
        !self.link.commands.is_empty() && !self.link.replies.is_full() && self.pausing.is_none()
    }

    fn run_commands(&mut self) -> io::Result<bool> {
        let mut count = 0;
        while count < COMMANDS_PER_TURN
            && self.has_command()
            && !self.engine.is_congested()
            && let Some(request) = self.link.commands.pop()
        {
            let command = match request {
                Request::Command(command) => command,
                Request::AddBlock(block) => {
                    self.kernel_drops.extend(block.kernel_drops());
                    self.driver.add_block(&block)?;
                    Command::Barrier
                }
                Request::Report(mut report) => {
                    self.fill(&mut report);
                    self.respond(Response::Report(report));
                    count += 1;
                    continue;
                }
            };
            if command.pauses() {
                self.set_paused(true)?;
                self.pausing = Some(command);
                break;
            }
            match command {
                Command::Resume => {
                    self.link.resumes.fetch_sub(1, Ordering::Relaxed);
                    self.set_paused(false)?;
                }
                Command::StandBy => self.set_stands_by(true),
                Command::Serve { .. } => self.set_stands_by(false),
                _ => {}
            }
            self.apply(command);
            count += 1;
        }
        Ok(count > 0)
    }

    fn apply(&mut self, command: Command) {
        let reply: Reply = command.apply(clock::now(), &mut self.engine);
        self.respond(Response::Reply(reply));
    }

    fn fill(&mut self, report: &mut Report) {
        report.counters = self.engine.counters().clone();
        self.link.media.add_totals_to(&mut report.counters);
        report.xdp = self.driver.xdp_counters();
        report.cpu_time = clock::cpu_time();
        (report.calls, report.legs) = self.engine.size();
        std::mem::swap(&mut report.latencies, &mut self.latencies);
    }

    fn respond(&self, response: Response) {
        self.link.replies.push(response).expect("only this thread fills the reply queue, and it had room");
    }

    /// Returns whether it has replied.
    fn finish_pausing(&mut self) -> bool {
        let is_at_rest = || {
            self.driver.has_stopped()
                && self.engine.is_idle()
                && !self.engine.has_worker_messages()
                && self.link.crossings.iter().all(|queue| queue.is_empty())
        };
        let is_over = |_: &mut Command| is_at_rest() || self.link.resumes.load(Ordering::Relaxed) > 0;
        self.pausing.take_if(is_over).map(|command| self.apply(command)).is_some()
    }

    fn has_crossing(&self, direction: Direction) -> bool {
        !self.link.crossings[direction as usize].is_empty() && self.engine.takes(direction)
    }

    /// Returns whether none is left.
    fn take_crossings(&mut self) -> bool {
        for direction in DIRECTIONS {
            for _ in 0..CROSSINGS_PER_TURN {
                let Some(crossing) =
                    self.has_crossing(direction).then(|| self.link.crossings[direction as usize].pop()).flatten()
                else {
                    break;
                };
                self.engine.handle_worker_message(clock::now(), crossing);
            }
        }
        self.link.crossings.iter().all(|queue| queue.is_empty())
    }

    /// During a pause frames wait, since the next process goes on from the sequence numbers as they were.
    fn has_rendered(&self) -> bool {
        !self.link.media.rendered.is_empty() && !self.paused
    }

    fn take_rendered(&mut self) {
        for _ in 0..RENDERED_PER_TURN {
            let Some(frame) = self.has_rendered().then(|| self.link.media.rendered.pop()).flatten() else { break };
            self.engine.handle_rendered(clock::now(), &frame);
        }
    }

    fn pass_crossings(&mut self) {
        self.engine.offer_worker_messages(|worker, direction, crossing| {
            let peer = &self.peers[usize::from(worker.0)];
            peer.crossings[direction as usize].push(crossing).map(|()| peer.worker_waker.wake()).err()
        });
    }

    fn run_timers(&mut self, has_read_older_input: bool) {
        let now = clock::now();
        if has_read_older_input || now.since(*self.timers_waiting_since.get_or_insert(now)) >= MAX_TIMER_DELAY {
            self.timers_waiting_since = None;
            self.engine.handle_timeout(now);
        }
    }

    /// With one slice for each turn, a flood of input or of commands would leave an emergency only a few copies.
    fn send_urgently(&mut self, turn_began: Instant) -> io::Result<()> {
        let now = clock::now();
        let until = now + now.since(turn_began).min(MAX_URGENT_SENDING);
        loop {
            self.send()?;
            if !self.engine.has_urgent_speech() || clock::now() >= until {
                return Ok(());
            }
        }
    }

    fn send(&mut self) -> io::Result<()> {
        self.engine.poll_slice(clock::now(), &mut self.slice);
        if self.stands_by {
            return Ok(());
        }
        if !self.slice.is_empty() {
            self.driver.send(self.slice.transmits(), self.engine.counters_mut())?;
        }
        if !self.slice.latencies().is_empty() {
            let now = clock::now();
            for latency in self.slice.latencies() {
                match *latency {
                    Latency::Access(received) => self.latencies.access.record(now.since(received)),
                    Latency::Forward(received) => self.latencies.forward.record(now.since(received)),
                }
            }
        }
        Ok(())
    }

    fn pass_events(&mut self) -> bool {
        let mut any = false;
        while let Some(event) = self.engine.poll_event() {
            any = true;
            let has_room = self.link.events.len() < MAX_ROUTINE_EVENTS || !self.engine.is_routine(&event);
            if !has_room || self.link.events.push(event).is_err() {
                self.engine.counters_mut().events_lost += 1;
            }
        }
        any
    }
}
