//! The random actions of the controller and the users in the first part of a run.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::{
    CallConfig, CallId, CallKind, CallRelease, Channel, Class, Command, FloorAction, FloorMode, Hears, INDEX_BITS,
    LegConfig, LegId, Participant, Port, Ssrc, Transport, Urgency,
};
use floorplane_handset::amr::{Packetiser, filler_frame};

use crate::Verdict;
use crate::model::{Ask, Member, Way, ip_of, session_ip};
use crate::network::Packet;
use crate::node::call_info;
use crate::oracle::Input;
use crate::placement;
use crate::rng::Rng;
use crate::user::User;
use crate::world::World;

const DISCONNECT: CallRelease = CallRelease::Disconnect { cause: None };
const MAX_MEMBERS: usize = 7;
const SHARED_BLOCKS: u32 = 2;
const MODES: [FloorMode; 9] = {
    use FloorMode::*;
    [Single, Single, Single, Dual, Dual, MultiTalker, MultiTalker, CutIn, None]
};
const URGENCIES: [Urgency; 4] = [Urgency::Normal, Urgency::Normal, Urgency::ImminentPeril, Urgency::Emergency];

impl World<'_> {
    pub(crate) fn set_up(&mut self) -> Verdict {
        self.node.command_all(self.now, || Command::Resume);
        self.make_bearers();
        self.make_sessions();
        for call in 0..self.rng.pick(&[1, 1, 2]) {
            let config = random_call(call, self.model.members.len(), &mut self.rng);
            self.model.calls.push(config);
            let home = self.random_worker();
            self.model.homes.push(home);
            self.oracle.add_call();
            self.put_call(call)?;
            // A call that starts with one member covers the caller being alone for a while.
            for _ in 0..self.rng.pick(&[1, 3, 4, 6]) {
                self.join(call)?;
            }
        }
        Ok(())
    }

    pub(crate) fn do_something(&mut self) -> Verdict {
        let call = self.rng.range(0..self.model.calls.len() as u32) as usize;
        let members: Vec<_> = (0..self.users.len())
            .filter(|&at| self.model.members[at].call == call && !self.model.members[at].left)
            .collect();
        if members.is_empty() {
            return self.join(call);
        }
        let member = self.rng.pick(&members);
        let other = self.rng.pick(&members);
        match self.rng.range(0..115) {
            0..8 => return self.join(call),
            8..12 => {
                let release = self.rng.pick(&[CallRelease::Silent, DISCONNECT, DISCONNECT, DISCONNECT]);
                return self.leave(member, release);
            }
            100..105 => return self.change_mapping(call),
            105..115 => return self.report_listening(member),
            12..17 => return self.change_call(call, other),
            17..26 => return self.change_member(member),
            _ if !self.model.members[member].is_present() => return self.change_member(member),
            26..33 => return self.use_floor_route(member),
            33..35 => return self.stranger_sends(member),
            35..38 => self.users[member].sends_until = self.now + self.rng.millis(100..4500),
            38..41 => self.users[member].out_of_coverage_until = self.now + self.rng.millis(100..4000),
            41..45 => self.users[member].keep_alive(),
            45..52 => {
                self.users[member].send_odd_message(&self.model.members[other].config.participant.user, &mut self.rng)
            }
            52..60 => self.users[member].handset.release(self.now),
            _ => {
                let priority = self.rng.range(0..4) as u8;
                let talk_for = self.rng.millis(0..3500);
                self.trace(format_args!("m{member} presses, with priority {priority}"));
                self.users[member].press(self.now, priority, talk_for);
            }
        }
        self.run_user(member);
        Ok(())
    }

    pub(crate) fn random_worker(&mut self) -> usize {
        self.rng.range(0..self.node.workers.len() as u32) as usize
    }

    pub(crate) fn leave(&mut self, member: usize, release: CallRelease) -> Verdict {
        if self.model.members[member].session.is_some() {
            // Let any Connect that is already queued go out while its member is still in the call.
            self.send_ready()?;
        }
        self.trace(format_args!("m{member} leaves"));
        self.model.members[member].left = true;
        self.node.apply(self.now, self.model.placement(member).remove(release));
        self.observe(Input::Change)
    }

    pub(crate) fn act(&mut self, member: usize, action: FloorAction) -> Verdict {
        self.trace(format_args!("floor route, for m{member}: {action:?}"));
        let call = self.model.members[member].call;
        self.node.command(self.now, self.model.homes[call], Command::Floor(CallId(call as u32), Some(action)));
        self.observe(match action {
            FloorAction::Request { priority, .. } => {
                Input::Request(member, Ask::plain(priority.unwrap_or(u8::MAX), Way::Explicit))
            }
            FloorAction::Release(_) => Input::Release(member),
            _ => Input::Change,
        })
    }

    fn join(&mut self, call: usize) -> Verdict {
        let staying = || self.model.members.iter().filter(|member| !member.left);
        let max = if self.model.calls[call].kind == CallKind::Relay { 2 } else { MAX_MEMBERS };
        if staying().filter(|member| member.call == call).count() >= max {
            return Ok(());
        }
        let is_free = |index: &u32| staying().all(|member| member.id.0 % (1 << INDEX_BITS) != *index);
        let member = self.users.len();
        let index = (self.model.sessions.len() as u32..).find(is_free).expect("there are few legs");
        let id = LegId((member as u32) << INDEX_BITS | index);
        let transport = Transport { block: self.rng.range(0..SHARED_BLOCKS), ..Transport::default() };
        let participant = random_participant(&mut self.rng);
        let config =
            LegConfig { protection: None, name: format!("m{member}").into(), transport, participant, expiry: None };
        let worker = self.random_worker();
        let session = self.free_session();
        self.model.members.push(Member { id, call, config, left: false, worker, session });
        // The SSRC is drawn from few values, so that members often have the same one.
        self.users.push(User::new(member, Ssrc(self.rng.range(1..6)), session.map_or(ip_of(member), session_ip)));
        self.oracle.add_member();
        match session {
            Some(session) => self.attach(member, session)?,
            None if self.rng.percent(90) => self.give_addresses(member),
            // Like the control plane, keep an invited leg off other legs' blocks, where it would delay the learning of
            // their NAT ports.
            None => self.model.members[member].config.transport.block = SHARED_BLOCKS + member as u32,
        }
        if self.rng.percent(20) {
            self.model.members[member].config.participant.bearer = self.random_report();
        }
        let request_floor = self.rng.percent(25);
        self.put_leg(member, request_floor, true)
    }

    fn give_addresses(&mut self, member: usize) {
        let port = 2 * self.rng.range(1000..30_000) as u16;
        let behind_nat = self.rng.percent(15);
        let address = |port| Some(SocketAddr::new(ip_of(member), port));
        let transport = &mut self.model.members[member].config.transport;
        transport.media = address(port);
        transport.floor = address(port + 2).filter(|_| self.rng.percent(92));
        transport.nat_ip = behind_nat.then(|| ip_of(member));
        self.users[member].ports = [port, port + 2].map(|port| port + u16::from(behind_nat));
        self.users[member].keep_alive();
    }

    fn change_member(&mut self, member: usize) -> Verdict {
        // Send all waiting copies first, so that the oracle need not judge them under rights that have since changed.
        self.send_waiting()?;
        if self.model.members[member].left {
            return Ok(());
        }
        let joins_now = !self.model.members[member].is_present();
        let fresh = random_participant(&mut self.rng);
        let may_move = self.model.members[member].session.is_none();
        let rights = &mut self.model.members[member].config.participant;
        match self.rng.range(0..9) {
            _ if joins_now => self.give_addresses(member),
            0 if may_move => self.give_addresses(member),
            1 => rights.hold = fresh.hold || (!rights.hold && self.rng.percent(30)),
            2 => rights.receive_only = fresh.receive_only || (!rights.receive_only && self.rng.percent(30)),
            3 => {
                rights.class = fresh.class;
                rights.preempt_from = fresh.preempt_from;
            }
            4 => {
                rights.priority = fresh.priority;
                rights.queueing = fresh.queueing;
            }
            5 => {
                rights.hears = fresh.hears;
                rights.multi_talker = fresh.multi_talker;
            }
            6 => {
                rights.dispatcher = fresh.dispatcher;
                rights.privacy = fresh.privacy;
            }
            _ => return self.put_leg(member, true, joins_now),
        }
        self.put_leg(member, false, joins_now)?;
        self.send_waiting()
    }

    pub(crate) fn put_leg(&mut self, member: usize, request_floor: bool, joins: bool) -> Verdict {
        let Member { call, config, worker, session, .. } = self.model.members[member].clone();
        self.trace(format_args!("controller puts m{member} in c{call} on worker {worker}, session {session:?}, request_floor {request_floor}: {config:?}"));
        let input = self.oracle.expect_leg(self.now, &self.model, member, request_floor, joins);
        if matches!(input, Input::Request(..) | Input::Join { request_floor: true, .. }) && self.rng.percent(80) {
            self.users[member].handset.press_implicitly(self.now, u8::MAX);
        }
        let placement = self.model.placement(member);
        let commands = if joins {
            placement.join(&config, call_info(&config), request_floor)
        } else {
            placement.put(&config, request_floor)
        };
        self.node.apply(self.now, commands);
        self.observe(input)?;
        if session.is_some() {
            self.send_ready()?;
        }
        if self.model.members[member].is_present() {
            self.run_user(member);
        }
        Ok(())
    }

    fn change_call(&mut self, call: usize, member: usize) -> Verdict {
        self.send_waiting()?;
        let config = &mut self.model.calls[call];
        let rng = &mut self.rng;
        match rng.range(0..8) {
            0 | 1 => config.mode = rng.pick(&MODES),
            2 | 3 => config.urgency = rng.pick(&URGENCIES),
            4 => config.max_talkers = rng.range(1..4) as u8,
            5 => config.queue_depth = rng.pick(&[0, 1, 2, 10]),
            6 => config.talker = Some(self.model.members[member].config.name.clone()),
            _ if config.kind == CallKind::Relay => {}
            _ => config.kind = rng.pick(&[CallKind::Group, CallKind::Group, CallKind::Broadcast, CallKind::Ambient]),
        }
        self.put_call(call)
    }

    fn put_call(&mut self, call: usize) -> Verdict {
        let config = self.model.calls[call].clone();
        let home = self.model.homes[call];
        self.trace(format_args!("controller puts on worker {home}: {config:?}"));
        self.node.apply(self.now, placement::put_call(CallId(call as u32), home, self.node.workers.len(), &config));
        self.observe(Input::Change)
    }

    fn use_floor_route(&mut self, member: usize) -> Verdict {
        let leg = self.model.members[member].id;
        let request = FloorAction::Request { leg, priority: self.rng.pick(&[None, Some(1)]) };
        let others =
            [FloorAction::Release(leg), FloorAction::Revoke(leg), FloorAction::Cancel(leg), FloorAction::ClearQueue];
        let action = if self.rng.percent(40) { request } else { self.rng.pick(&others) };
        if action == request && !self.model.members[member].has_floor_port() {
            self.users[member].sends_until = self.now + self.rng.millis(100..3000);
            self.run_user(member);
        }
        self.act(member, action)
    }

    /// Sends a packet from an unknown address to the member's port, with the member's SSRC.
    fn stranger_sends(&mut self, member: usize) -> Verdict {
        let bytes =
            Packetiser::default().packet(self.users[member].handset.audio_ssrc(), &filler_frame(u32::MAX), false);
        let port = Port { block: self.model.members[member].config.transport.block, channel: Channel::Media };
        let remote = SocketAddr::new(ip_of(0xffff), self.users[member].ports[0]);
        self.node_receives(&Packet {
            to_node: true,
            member: None,
            worker: self.model.members[member].worker,
            port,
            remote,
            bytes: bytes.into(),
        })
    }
}

fn random_call(call: usize, first_member: usize, rng: &mut Rng) -> CallConfig {
    use CallKind::*;

    let mut config = CallConfig::new(format!("c{call}").into(), Ssrc(rng.range(100..200)));
    config.kind =
        rng.pick(&[Group, Group, Group, Group, Group, Group, Group, Group, Private, Broadcast, Ambient, Relay]);
    config.urgency = rng.pick(&URGENCIES);
    config.talker = Some(Arc::from(format!("m{}", first_member + rng.range(0..2) as usize)));
    config.mode = rng.pick(&MODES);
    config.max_talkers = rng.range(1..4) as u8;
    config.queue_depth = rng.pick(&[0, 1, 2, 10, 10]);
    config.ask_acks = rng.percent(20);
    config.buffer = Duration::from_millis(rng.pick(&[0, 0, 1000]));
    let timers = &mut config.timers;
    timers.end_of_media = rng.millis(600..4000);
    timers.overriding_end_of_media = rng.millis(600..4000);
    timers.stop_talking = rng.millis(1000..6000);
    timers.overriding_stop_talking = rng.millis(1000..6000);
    timers.grace = Duration::from_millis(rng.pick(&[0, 500, 3000]));
    timers.queued = rng.percent(30).then(|| rng.millis(500..4000));
    timers.inactivity = Some(rng.millis(2000..30_000));
    config
}

fn random_participant(rng: &mut Rng) -> Participant {
    use Class::*;

    // There are few users, so that some have several devices.
    let mut participant = Participant::new(format!("sip:user{}@example.org", rng.range(0..6)).into());
    participant.ssrc = rng.percent(20).then(|| Ssrc(rng.range(1..6)));
    participant.floor_ssrc = rng.percent(15).then(|| Ssrc(rng.range(1000..2000)));
    participant.priority = rng.range(0..4) as u8;
    participant.queueing = rng.percent(80);
    participant.class = rng.pick(&[Ordinary, Ordinary, Ordinary, Ordinary, Preemptive, ImminentPeril, Emergency]);
    participant.preempt_from = rng.pick(&[0, 0, 2]);
    participant.receive_only = rng.percent(6);
    participant.dispatcher = rng.percent(25);
    participant.privacy = rng.percent(15);
    participant.multi_talker = rng.percent(80);
    participant.hears = rng.pick(&[Hears::Both, Hears::Both, Hears::Overriding, Hears::Overridden]);
    participant.hold = rng.percent(4);
    participant.legacy = rng.percent(12);
    participant
}
