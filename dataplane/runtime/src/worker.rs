//! A worker's loop, the same over either driver. It never locks or logs, and only commands allocate.

use std::io;
use std::num::NonZeroU32;
use std::sync::atomic::Ordering;
use std::time::Duration;

use floorplane_engine::{Datagram, DropReason, Engine, Instant, Latency, Slice};

use crate::clock::{self, Timestamps};
use crate::driver::{Driver, Received};
use crate::pool::Sockets;
use crate::{Command, Latencies, Link, Reply};

/// So that a large batch of changes holds packets up for tens of microseconds at a time.
const COMMANDS_PER_TURN: usize = 32;
/// Timers wait while input is still unread, since it may restart them. A flood delays them this long.
const LONGEST_TIMER_DELAY: Duration = Duration::from_millis(20);

pub(crate) struct Worker<'a, D> {
    driver: D,
    link: &'a Link,
    engine: Engine,
    slice: Slice,
    latencies: Latencies,
    timestamps: Timestamps,
    /// The kernel's count of dropped packets for each socket, as last seen.
    kernel_drops: Vec<u32>,
    timers_waiting_since: Option<Instant>,
}

impl<'a, D: Driver> Worker<'a, D> {
    pub(crate) fn new(driver: D, link: &'a Link, sockets: usize, max_talker_pps: NonZeroU32) -> Self {
        Self {
            driver,
            link,
            engine: Engine::new(max_talker_pps),
            slice: Slice::default(),
            latencies: Latencies::default(),
            timestamps: Timestamps::new(),
            kernel_drops: vec![0; sockets],
            timers_waiting_since: None,
        }
    }

    pub(crate) fn run(&mut self) -> io::Result<()> {
        loop {
            self.link.worker_bell.answer();
            if self.link.stop.load(Ordering::Relaxed) {
                return Ok(());
            }
            let before = clock::now();
            let busy = !self.engine.is_idle() || self.has_command();
            let until_deadline = self.engine.next_deadline().map(|deadline| deadline.since(before));
            let drained = self.receive(if busy { Some(Duration::ZERO) } else { until_deadline })?;

            let replied = self.run_commands();
            // Only what was due before the input was read, or a stall would make talkers look silent.
            if self.engine.next_deadline().is_some_and(|deadline| deadline <= before) {
                self.run_timers(drained);
            }
            self.send()?;
            // After the send, since waking the control plane takes a system call.
            if self.pass_events() || replied {
                self.link.control_bell.ring();
            }
        }
    }

    fn receive(&mut self, timeout: Option<Duration>) -> io::Result<bool> {
        self.driver.receive(timeout, |received: Received<'_>| {
            let counters = self.engine.counters_mut();
            if let Some(total) = received.kernel_drops {
                let seen = std::mem::replace(&mut self.kernel_drops[received.socket], total);
                counters.count_drops(DropReason::ReceiveBufferFull, total.wrapping_sub(seen).into());
            }
            let Some(port) = Sockets::port_at(received.socket) else {
                return counters.count_drops(DropReason::RtcpReport, 1);
            };
            let now = clock::now();
            let at = self.timestamps.received(now, received.wall_nanos);
            self.engine
                .handle_datagram(now, Datagram { port, from: received.from, bytes: received.bytes, received: at });
        })
    }

    fn has_command(&self) -> bool {
        !self.link.commands.is_empty() && !self.link.replies.is_full()
    }

    fn run_commands(&mut self) -> bool {
        let mut count = 0;
        while count < COMMANDS_PER_TURN
            && self.has_command()
            && !self.engine.is_congested()
            && let Some(command) = self.link.commands.pop()
        {
            let reply = self.apply(command);
            self.link.replies.push(reply).expect("only this thread fills the reply queue, and it had room");
            count += 1;
        }
        count > 0
    }

    fn apply(&mut self, command: Command) -> Reply {
        let (engine, now) = (&mut self.engine, clock::now());
        match command {
            Command::PutCall(call, config) => engine.put_call(now, call, *config),
            Command::RemoveCall(call) => engine.remove_call(call),
            Command::PutLeg { call, leg, config, request_floor } => {
                engine.put_leg(now, call, leg, *config, request_floor);
                return Reply::Leg(engine.leg(leg).unwrap_or_default());
            }
            Command::RemoveLeg(leg) => engine.remove_leg(now, leg),
            Command::ReadLeg(leg) => return Reply::Leg(engine.leg(leg).unwrap_or_default()),
            Command::Floor(call, action) => {
                if let Some(action) = action {
                    engine.act(now, call, action);
                }
                return Reply::Floor(engine.floor(call).unwrap_or_default());
            }
            Command::Report(mut report) => {
                report.counters = engine.counters().clone();
                (report.calls, report.legs) = engine.size();
                std::mem::swap(&mut report.latencies, &mut self.latencies);
                return Reply::Report(report);
            }
        }
        Reply::Done
    }

    fn run_timers(&mut self, input_drained: bool) {
        let now = clock::now();
        if input_drained || now.since(*self.timers_waiting_since.get_or_insert(now)) >= LONGEST_TIMER_DELAY {
            self.timers_waiting_since = None;
            self.engine.handle_timeout(now);
        }
    }

    fn send(&mut self) -> io::Result<()> {
        self.engine.poll_slice(&mut self.slice);
        if !self.slice.is_empty() {
            self.driver.send(&self.slice, self.engine.counters_mut())?;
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
            if self.link.events.push(event).is_err() {
                self.engine.counters_mut().events_lost += 1;
            }
        }
        any
    }
}
