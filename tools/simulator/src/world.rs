//! Advances time from one thing that is due to the next, and shows the oracle every input and output of the workers.

use std::fmt;
use std::time::Duration;

use floorplane_engine::{Channel, Instant, Port};
use floorplane_wire::mcpt::MessageView;
use floorplane_wire::{Content, mcmc};

use crate::control_plane::ControlPlane;
use crate::controller::BLOCKS;
use crate::model::Model;
use crate::network::{Network, Packet};
use crate::node::{InFlight, Node};
use crate::oracle::{Input, Oracle};
use crate::rng::Rng;
use crate::sessions::session_message;
use crate::user::{User, tag_of};
use crate::{Verdict, require};

const CHAOS: Duration = Duration::from_secs(15);
/// The share of random steps that are take-overs, which gives about four in a run.
const TAKE_OVER_PERCENT: u32 = 3;
/// The most turns that timers may need at one instant. More means that the engine has a deadline that it never clears.
const MAX_TIMEOUTS: usize = 1000;

pub(crate) struct World<'a> {
    pub(crate) now: Instant,
    pub(crate) rng: Rng,
    pub(crate) control: ControlPlane,
    pub(crate) node: Node,
    pub(crate) model: Model,
    /// One user for each of the model's members.
    pub(crate) users: Vec<User>,
    pub(crate) network: Network,
    pub(crate) oracle: Oracle,
    trace: Option<&'a mut dyn FnMut(fmt::Arguments<'_>)>,
}

impl<'a> World<'a> {
    pub(crate) fn new(seed: u64, trace: Option<&'a mut dyn FnMut(fmt::Arguments<'_>)>) -> Self {
        let mut rng = Rng::new(seed);
        let node = Node::new(&mut rng);
        Self {
            now: Instant::default() + Duration::from_secs(1),
            network: Network::bad(&mut rng),
            control: ControlPlane::new(node.workers.len(), BLOCKS, seed),
            node,
            rng,
            model: Model::default(),
            users: Vec::new(),
            oracle: Oracle::default(),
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
        let end = self.now + CHAOS;
        let max_pause = self.rng.pick(&[200, 600]);
        while self.now < end {
            // Often there is no pause at all, so that the work of several inputs meets in the engine's queues.
            if self.rng.percent(75) {
                let pause = self.rng.millis(1..max_pause);
                self.run_for(pause)?;
            }
            if self.rng.percent(TAKE_OVER_PERCENT) { self.take_over()? } else { self.do_something()? }
        }
        Ok(())
    }

    pub(crate) fn run_for(&mut self, duration: Duration) -> Verdict {
        let end = self.now + duration;
        loop {
            self.send_ready()?;
            let users = self.active_users().map(|member| self.users[member].deadline());
            match users.chain([self.network.next_arrival(), self.node.next_deadline()]).flatten().min() {
                Some(next) if next <= end => self.now = self.now.max(next),
                _ => break,
            }
            self.step()?;
        }
        self.now = end;
        self.oracle.check_time(self.now, &self.model)
    }

    /// Lets a user do what is due, and puts its packets on the network.
    pub(crate) fn run_user(&mut self, member: usize) {
        let user = &mut self.users[member];
        user.act(self.now);
        let leg = &self.model.members[member];
        for (channel, bytes) in std::mem::take(&mut user.outbox) {
            if self.now >= user.out_of_coverage_until && (leg.session.is_none() || !leg.left) {
                let port = Port { block: leg.config.transport.block, channel };
                let (remote, bytes) = (user.address(channel), bytes.into());
                let packet = Packet { to_node: true, member: Some(member), worker: leg.worker, port, remote, bytes };
                self.network.send(self.now, packet, &mut self.rng);
            }
        }
    }

    /// Shows the oracle what an input has caused. This must be called after every input to a worker.
    pub(crate) fn observe(&mut self, input: Input) -> Verdict {
        self.node.launch_messages(self.now, &mut self.rng, None);
        for worker in &mut self.node.workers {
            self.control.observe(worker);
        }
        let events = self.node.take_events();
        for event in &events {
            let call = event.call.as_ref().map(|call| &*call.1);
            let leg = event.leg.as_ref().map(|leg| &*leg.1);
            let names = [call, leg, event.subject.as_deref()].map(Option::unwrap_or_default);
            self.trace(format_args!("event {} {} {} {:?}", names[0], names[1], names[2], event.kind));
            self.oracle.check_subchannels(event)?;
        }
        // The floor is read again only when it may have changed, which makes a run several times quicker. The probes
        // check it once more at the end.
        if !events.is_empty() || !matches!(input, Input::Other) {
            for call in 0..self.model.calls.len() {
                let floor = self.node.floor(call, &self.model);
                self.oracle.check_floor(self.now, &self.model, call, &floor, input, &events)?;
            }
        }
        // The same turn has sent a slice, which was decided before these members were turned down.
        self.check_sent()?;
        self.oracle.note_turned_down(&self.model, &events);
        for event in &events {
            if self.control.expire(self.now, event) {
                self.trace(format_args!("the control plane deletes the leg"));
                self.send_ready()?;
                let commands = self.control.take_commands();
                self.carry_out(commands)?;
            }
        }
        Ok(())
    }

    /// Delivers all messages between workers without letting time pass, and sends all copies.
    pub(crate) fn send_waiting(&mut self) -> Verdict {
        self.send_ready()?;
        while let Some(arrived) = self.node.arrive(None) {
            self.worker_receives(arrived)?;
            self.send_ready()?;
        }
        Ok(())
    }

    /// Lets the workers send all the copies that they have waiting.
    pub(crate) fn send_ready(&mut self) -> Verdict {
        self.node.finish_sending(self.now);
        self.check_sent()?;
        if self.oracle.awaits_output() && self.node.is_at_rest() {
            self.oracle.check_all_sent(&self.model)?;
        }
        Ok(())
    }

    /// Shows the oracle the packets that the workers have sent, and puts them on the network.
    fn check_sent(&mut self) -> Verdict {
        for mut packet in self.node.take_packets() {
            packet.member = self.model.member_at(packet.remote.ip());
            if packet.port.block == Port::BEARER_BLOCK {
                self.broadcast(&packet)?;
                continue;
            }
            self.trace(format_args!("node sends {}", Shown(&packet)));
            self.oracle.check_sent(&self.model, &packet)?;
            self.network.send(self.now, packet, &mut self.rng);
        }
        Ok(())
    }

    fn active_users(&self) -> impl Iterator<Item = usize> {
        (0..self.users.len())
            .filter(|&member| self.model.members[member].is_present() || self.users[member].sends_until > self.now)
    }

    fn step(&mut self) -> Verdict {
        while let Some(packet) = self.network.arrive(self.now) {
            if packet.to_node { self.node_receives(&packet)? } else { self.user_receives(&packet) }
        }
        while let Some(arrived) = self.node.arrive(Some(self.now)) {
            self.worker_receives(arrived)?;
        }
        for worker in 0..self.node.workers.len() {
            for turn in 0.. {
                if self.node.workers[worker].engine().next_deadline().is_none_or(|deadline| deadline > self.now) {
                    break;
                }
                require!(turn < MAX_TIMEOUTS, "the engine's deadline stays in the past");
                self.node.workers[worker].turn(self.now);
                self.observe(Input::Other)?;
            }
        }
        for member in 0..self.users.len() {
            if self.users[member].deadline().is_some_and(|deadline| deadline <= self.now) {
                self.run_user(member);
            }
        }
        Ok(())
    }

    pub(crate) fn node_receives(&mut self, packet: &Packet) -> Verdict {
        self.trace(format_args!("node gets  {}", Shown(packet)));
        // These messages change who gets the copies that are waiting. That would be hard to check, so those copies are
        // sent first.
        let for_session = session_message(packet).is_some();
        if for_session || MessageView::parse_first(&packet.bytes).is_ok_and(|message| message.media_flow().is_some()) {
            self.send_waiting()?;
        }
        let sender = self.oracle.sender_of(self.now, &self.model, packet).filter(|_| !for_session);
        let remote_sender = sender.filter(|&member| self.model.is_remote(member));
        let input = match sender {
            Some(member) if remote_sender.is_none() => self.oracle.expect(self.now, &self.model, member, packet),
            _ => Input::Other,
        };
        let worker = &mut self.node.workers[packet.worker];
        worker.queues.received.push_back(packet.datagram());
        worker.turn_on_input(self.now);
        if let Some(member) = remote_sender {
            let was_passed_on = self.node.launch_messages(self.now, &mut self.rng, Some((member, packet.clone())));
            require!(was_passed_on, "m{member}'s packet is not passed to its call's home worker");
        }
        self.observe(input)?;
        if for_session { self.send_ready() } else { Ok(()) }
    }

    fn worker_receives(&mut self, mut arrived: InFlight) -> Verdict {
        let mut input = Input::Other;
        if let Some((member, packet)) =
            arrived.packet.take().filter(|(member, _)| self.model.members[*member].is_present())
        {
            self.trace(format_args!("call gets  {}", Shown(&packet)));
            input = self.oracle.expect(self.now, &self.model, member, &packet);
        }
        self.node.deliver(self.now, arrived);
        self.observe(input)
    }

    fn user_receives(&mut self, packet: &Packet) {
        if let Some(message) = session_message(packet) {
            return self.session_client_receives(packet, message);
        }
        let Some(member) = packet.member.filter(|&member| !self.model.members[member].left) else { return };
        let user = &mut self.users[member];
        let reaches = packet.port.block == Port::BEARER_BLOCK || user.address(packet.port.channel) == packet.remote;
        if reaches && self.now >= user.out_of_coverage_until {
            user.receive(self.now, &packet.bytes);
            if packet.port.channel == Channel::Floor {
                let state = user.handset.state();
                self.trace(format_args!("user gets  {}; now {state:?}", Shown(packet)));
                self.run_user(member);
            }
        }
    }
}

/// Formats a packet for the trace.
pub(crate) struct Shown<'a>(pub(crate) &'a Packet);

impl fmt::Display for Shown<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Packet { member, remote, bytes, .. } = self.0;
        if let Some(member) = member {
            write!(f, "m{member} ")?;
        }
        write!(f, "{remote} ")?;
        if let Some(message) = session_message(self.0) {
            return write!(f, "{message:?}");
        }
        if let Ok(message) = mcmc::Message::parse(bytes) {
            return write!(f, "{message:?}");
        }
        match (Content::parse(bytes), MessageView::parse_first(bytes)) {
            (Ok(Content::Rtp(packet)), _) => write!(f, "RTP {:?}", tag_of(&packet)),
            (_, Ok(message)) => write!(f, "{:?} {:?}", message.message_type(), message.fields().collect::<Vec<_>>()),
            _ => write!(f, "keep-alive"),
        }
    }
}
