//! Moves time on from one thing to the next, and shows the oracle all that the engine takes and gives.

use std::fmt;
use std::num::NonZeroU32;
use std::time::Duration;

use floorplane_engine::{CallId, Channel, Datagram, Engine, Event, Instant, Port, Slice};
use floorplane_wire::Content;
use floorplane_wire::mcpt::MessageView;

use crate::dice::Dice;
use crate::model::{Model, member_at};
use crate::network::{Network, Packet};
use crate::oracle::{Input, Oracle};
use crate::user::{User, tag_of};
use crate::{Verdict, require};

const CHAOS: Duration = Duration::from_secs(15);
/// At one instant. More means that the engine has a deadline which handling does not move.
const MOST_TIMEOUTS: usize = 1000;

pub(crate) struct World<'a> {
    pub(crate) now: Instant,
    pub(crate) dice: Dice,
    pub(crate) engine: Engine,
    pub(crate) model: Model,
    /// One for each of the model's members.
    pub(crate) users: Vec<User>,
    pub(crate) network: Network,
    pub(crate) oracle: Oracle,
    slice: Slice,
    trace: Option<&'a mut dyn FnMut(fmt::Arguments<'_>)>,
}

impl<'a> World<'a> {
    pub(crate) fn new(seed: u64, trace: Option<&'a mut dyn FnMut(fmt::Arguments<'_>)>) -> Self {
        let mut dice = Dice::new(seed);
        Self {
            now: Instant::default() + Duration::from_secs(1),
            network: Network::bad(&mut dice),
            dice,
            engine: Engine::new(floorplane_engine::WorkerId(0), NonZeroU32::MAX),
            model: Model::default(),
            users: Vec::new(),
            oracle: Oracle::default(),
            slice: Slice::default(),
            trace,
        }
    }

    pub(crate) fn trace(&mut self, line: fmt::Arguments<'_>) {
        if let Some(trace) = &mut self.trace {
            trace(format_args!("{:>8.3}  {line}", self.now.since(Instant::default()).as_secs_f64()));
        }
    }

    pub(crate) fn chaos(&mut self) -> Verdict {
        self.set_up()?;
        let (end, longest_pause) = (self.now + CHAOS, self.dice.pick(&[200, 600]));
        while self.now < end {
            // Often no pause at all, so that several inputs meet in the engine's queues.
            if self.dice.percent(75) {
                let pause = self.dice.millis(1..longest_pause);
                self.run_for(pause)?;
            }
            self.do_something()?;
        }
        Ok(())
    }

    pub(crate) fn run_for(&mut self, duration: Duration) -> Verdict {
        let end = self.now + duration;
        loop {
            self.send_waiting()?;
            let users = self.active_users().map(|member| self.users[member].deadline());
            match users.chain([self.network.next_arrival(), self.engine.next_deadline()]).flatten().min() {
                Some(next) if next <= end => self.now = self.now.max(next),
                _ => break,
            }
            self.step()?;
        }
        self.now = end;
        self.oracle.check_time(self.now, &self.model)
    }

    /// Lets a user do what is due, and puts its packets on the network.
    pub(crate) fn wake(&mut self, member: usize) {
        let user = &mut self.users[member];
        user.act(self.now);
        let transport = self.model.members[member].config.transport;
        for (channel, bytes) in std::mem::take(&mut user.outbox) {
            if self.now >= user.out_of_coverage_until {
                let port = Port { block: transport.block, channel };
                let packet = Packet { to_node: true, port, remote: user.address(channel), bytes: bytes.into() };
                self.network.send(self.now, packet, &mut self.dice);
            }
        }
    }

    /// To be called after every input to the engine.
    pub(crate) fn observe(&mut self, input: Input) -> Verdict {
        let events: Vec<Event> = std::iter::from_fn(|| self.engine.poll_event()).collect();
        for Event { call, leg, kind, .. } in &events {
            self.trace(format_args!(
                "event {} {} {kind:?}",
                call.as_ref().map_or("", |call| &call.1),
                leg.as_ref().map_or("", |leg| &leg.1)
            ));
        }
        // The floor is read again only when it may have changed, which makes a run several times quicker.
        // The probes compare it once more.
        if !events.is_empty() || !matches!(input, Input::Other) {
            for call in 0..self.model.calls.len() {
                let floor = self.engine.floor(CallId(call as u32)).unwrap_or_default();
                self.oracle.check_floor(self.now, &self.model, call, &floor, input, &events)?;
            }
        }
        Ok(())
    }

    /// Has the engine send all that it has waiting.
    pub(crate) fn send_waiting(&mut self) -> Verdict {
        if self.engine.is_idle() && !self.oracle.awaits_output() {
            return Ok(());
        }
        let mut packets = Vec::new();
        while !self.engine.is_idle() {
            self.engine.poll_slice(&mut self.slice);
            let copies = self.slice.transmits();
            packets.extend(copies.map(|copy| Packet {
                to_node: false,
                port: copy.port,
                remote: copy.to,
                bytes: copy.bytes.into(),
            }));
        }
        for packet in packets {
            self.trace(format_args!("node sends {}", Shown(&packet)));
            self.oracle.check_sent(&self.model, &packet)?;
            self.network.send(self.now, packet, &mut self.dice);
        }
        self.oracle.check_all_sent(&self.model)
    }

    fn active_users(&self) -> impl Iterator<Item = usize> {
        (0..self.users.len())
            .filter(|&member| self.model.members[member].is_present() || self.users[member].sends_until > self.now)
    }

    fn step(&mut self) -> Verdict {
        while let Some(packet) = self.network.arrive(self.now) {
            if packet.to_node { self.node_receives(&packet)? } else { self.user_receives(&packet) }
        }
        for turn in 0.. {
            if self.engine.next_deadline().is_none_or(|deadline| deadline > self.now) {
                break;
            }
            require!(turn < MOST_TIMEOUTS, "the engine's deadline stays in the past");
            self.engine.handle_timeout(self.now);
            self.observe(Input::Other)?;
        }
        for member in 0..self.users.len() {
            if self.users[member].deadline().is_some_and(|deadline| deadline <= self.now) {
                self.wake(member);
            }
        }
        Ok(())
    }

    pub(crate) fn node_receives(&mut self, packet: &Packet) -> Verdict {
        self.trace(format_args!("node gets  {}", Shown(packet)));
        let sender = member_at(packet.remote.ip()).filter(|&member| member < self.users.len());
        if self.oracle.changes_delivery(packet) {
            self.send_waiting()?;
        }
        let input = self.oracle.expect(self.now, &self.model, sender, packet);
        let datagram = Datagram { port: packet.port, from: packet.remote, bytes: &packet.bytes, received: self.now };
        self.engine.handle_datagram(self.now, datagram);
        self.observe(input)
    }

    fn user_receives(&mut self, packet: &Packet) {
        let Some(member) = member_at(packet.remote.ip()).filter(|&member| !self.model.members[member].left) else {
            return;
        };
        let user = &mut self.users[member];
        if user.address(packet.port.channel) == packet.remote && self.now >= user.out_of_coverage_until {
            user.receive(self.now, &packet.bytes);
            if packet.port.channel == Channel::Floor {
                let state = user.handset.state();
                self.trace(format_args!("user gets  {}; now {state:?}", Shown(packet)));
                self.wake(member);
            }
        }
    }
}

/// A packet, for the trace.
struct Shown<'a>(&'a Packet);

impl fmt::Display for Shown<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Packet { remote, bytes, .. } = self.0;
        write!(f, "m{}:{} ", member_at(remote.ip()).unwrap_or(usize::MAX), remote.port())?;
        match (Content::parse(bytes), MessageView::parse_first(bytes)) {
            (Ok(Content::Rtp(packet)), _) => write!(f, "RTP {:?}", tag_of(&packet)),
            (_, Ok(message)) => write!(f, "{:?} {:?}", message.message_type(), message.fields().collect::<Vec<_>>()),
            _ => write!(f, "keep-alive"),
        }
    }
}
