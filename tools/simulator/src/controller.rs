//! What the controller and the users do during the chaos.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::{
    CallConfig, CallId, CallKind, CallRelease, Channel, Class, Command, FloorAction, FloorMode, Hears, INDEX_BITS,
    LegConfig, LegId, Participant, Port, Ssrc, Transport, Urgency,
};
use floorplane_handset::amr::{Packetiser, filler_frame};

use crate::Verdict;
use crate::dice::Dice;
use crate::model::{Ask, Member, Way, ip_of, session_ip};
use crate::network::Packet;
use crate::node::call_info;
use crate::oracle::Input;
use crate::placement;
use crate::user::User;
use crate::world::World;

const DISCONNECT: CallRelease = CallRelease::Disconnect { cause: None };
const MOST_MEMBERS: usize = 7;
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
        for call in 0..self.dice.pick(&[1, 1, 2]) {
            let config = random_call(call, self.model.members.len(), &mut self.dice);
            self.model.calls.push(config);
            let home = self.random_worker();
            self.model.homes.push(home);
            self.oracle.add_call();
            self.put_call(call)?;
            // With one, the caller is alone for a while.
            for _ in 0..self.dice.pick(&[1, 3, 4, 6]) {
                self.join(call)?;
            }
        }
        Ok(())
    }

    pub(crate) fn do_something(&mut self) -> Verdict {
        let call = self.dice.roll(0..self.model.calls.len() as u32) as usize;
        let members: Vec<_> = (0..self.users.len())
            .filter(|&at| self.model.members[at].call == call && !self.model.members[at].left)
            .collect();
        if members.is_empty() {
            return self.join(call);
        }
        let (member, other) = (self.dice.pick(&members), self.dice.pick(&members));
        match self.dice.roll(0..115) {
            0..8 => return self.join(call),
            8..12 => {
                let release = self.dice.pick(&[CallRelease::Silent, DISCONNECT, DISCONNECT, DISCONNECT]);
                return self.leave(member, release);
            }
            100..105 => return self.change_mapping(call),
            105..115 => return self.report_listening(member),
            12..17 => return self.change_call(call, other),
            17..26 => return self.change_member(member),
            _ if !self.model.members[member].is_present() => return self.change_member(member),
            26..33 => return self.use_floor_route(member),
            33..35 => return self.stranger_sends(member),
            35..38 => self.users[member].sends_until = self.now + self.dice.millis(100..4500),
            38..41 => self.users[member].out_of_coverage_until = self.now + self.dice.millis(100..4000),
            41..45 => self.users[member].keep_alive(),
            45..52 => {
                self.users[member].send_odd_message(&self.model.members[other].config.participant.user, &mut self.dice)
            }
            52..60 => self.users[member].handset.release(self.now),
            _ => {
                let (priority, talk_for) = (self.dice.roll(0..4) as u8, self.dice.millis(0..3500));
                self.trace(format_args!("m{member} presses, with priority {priority}"));
                self.users[member].press(self.now, priority, talk_for);
            }
        }
        self.wake(member);
        Ok(())
    }

    pub(crate) fn random_worker(&mut self) -> usize {
        self.dice.roll(0..self.node.workers.len() as u32) as usize
    }

    pub(crate) fn leave(&mut self, member: usize, release: CallRelease) -> Verdict {
        if self.model.members[member].session.is_some() {
            // A Connect that is already decided on goes out while its member is still there.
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
        let most = if self.model.calls[call].kind == CallKind::Relay { 2 } else { MOST_MEMBERS };
        if staying().filter(|member| member.call == call).count() >= most {
            return Ok(());
        }
        let is_free = |index: &u32| staying().all(|member| member.id.0 % (1 << INDEX_BITS) != *index);
        let member = self.users.len();
        let index = (self.model.sessions.len() as u32..).find(is_free).expect("there are few legs");
        let id = LegId((member as u32) << INDEX_BITS | index);
        let transport = Transport { block: self.dice.roll(0..SHARED_BLOCKS), ..Transport::default() };
        let participant = random_participant(&mut self.dice);
        let config =
            LegConfig { protection: None, name: format!("m{member}").into(), transport, participant, expiry: None };
        let (worker, session) = (self.random_worker(), self.free_session());
        self.model.members.push(Member { id, call, config, left: false, worker, session });
        // Few values, so that members share them.
        self.users.push(User::new(member, Ssrc(self.dice.roll(1..6)), session.map_or(ip_of(member), session_ip)));
        self.oracle.add_member();
        match session {
            Some(session) => self.attach(member, session)?,
            None if self.dice.percent(90) => self.give_addresses(member),
            // As in the control plane, an invited leg is kept off the blocks of others, whose NAT ports it would hold up.
            None => self.model.members[member].config.transport.block = SHARED_BLOCKS + member as u32,
        }
        if self.dice.percent(20) {
            self.model.members[member].config.participant.bearer = self.random_report();
        }
        let request_floor = self.dice.percent(25);
        self.put_leg(member, request_floor, true)
    }

    fn give_addresses(&mut self, member: usize) {
        let port = 2 * self.dice.roll(1000..30_000) as u16;
        let behind_nat = self.dice.percent(15);
        let address = |port| Some(SocketAddr::new(ip_of(member), port));
        let transport = &mut self.model.members[member].config.transport;
        (transport.media, transport.floor) = (address(port), address(port + 2).filter(|_| self.dice.percent(92)));
        transport.nat_ip = behind_nat.then(|| ip_of(member));
        self.users[member].ports = [port, port + 2].map(|port| port + u16::from(behind_nat));
        self.users[member].keep_alive();
    }

    fn change_member(&mut self, member: usize) -> Verdict {
        // What waits goes out under the rights that it was queued under, which keeps the oracle simple.
        self.send_waiting()?;
        if self.model.members[member].left {
            return Ok(());
        }
        let joins_now = !self.model.members[member].is_present();
        let fresh = random_participant(&mut self.dice);
        let may_move = self.model.members[member].session.is_none();
        let rights = &mut self.model.members[member].config.participant;
        match self.dice.roll(0..9) {
            _ if joins_now => self.give_addresses(member),
            0 if may_move => self.give_addresses(member),
            1 => rights.hold = fresh.hold || (!rights.hold && self.dice.percent(30)),
            2 => rights.receive_only = fresh.receive_only || (!rights.receive_only && self.dice.percent(30)),
            3 => (rights.class, rights.preempt_from) = (fresh.class, fresh.preempt_from),
            4 => (rights.priority, rights.queueing) = (fresh.priority, fresh.queueing),
            5 => (rights.hears, rights.multi_talker) = (fresh.hears, fresh.multi_talker),
            6 => (rights.dispatcher, rights.privacy) = (fresh.dispatcher, fresh.privacy),
            _ => return self.put_leg(member, true, joins_now),
        }
        self.put_leg(member, false, joins_now)?;
        self.send_waiting()
    }

    pub(crate) fn put_leg(&mut self, member: usize, request_floor: bool, joins: bool) -> Verdict {
        let Member { call, config, worker, session, .. } = self.model.members[member].clone();
        self.trace(format_args!("controller puts m{member} in c{call} on worker {worker}, session {session:?}, request_floor {request_floor}: {config:?}"));
        let input = self.oracle.expect_leg(self.now, &self.model, member, request_floor, joins);
        if matches!(input, Input::Request(..) | Input::Join { request_floor: true, .. }) && self.dice.percent(80) {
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
            self.wake(member);
        }
        Ok(())
    }

    fn change_call(&mut self, call: usize, member: usize) -> Verdict {
        self.send_waiting()?;
        let (config, dice) = (&mut self.model.calls[call], &mut self.dice);
        match dice.roll(0..8) {
            0 | 1 => config.mode = dice.pick(&MODES),
            2 | 3 => config.urgency = dice.pick(&URGENCIES),
            4 => config.max_talkers = dice.roll(1..4) as u8,
            5 => config.queue_depth = dice.pick(&[0, 1, 2, 10]),
            6 => config.talker = Some(self.model.members[member].config.name.clone()),
            _ if config.kind == CallKind::Relay => {}
            _ => config.kind = dice.pick(&[CallKind::Group, CallKind::Group, CallKind::Broadcast, CallKind::Ambient]),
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
        let request = FloorAction::Request { leg, priority: self.dice.pick(&[None, Some(1)]) };
        let others =
            [FloorAction::Release(leg), FloorAction::Revoke(leg), FloorAction::Cancel(leg), FloorAction::ClearQueue];
        let action = if self.dice.percent(40) { request } else { self.dice.pick(&others) };
        if action == request && !self.model.members[member].has_floor_port() {
            self.users[member].sends_until = self.now + self.dice.millis(100..3000);
            self.wake(member);
        }
        self.act(member, action)
    }

    /// With the member's SSRC, to the member's port.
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

fn random_call(call: usize, first_member: usize, dice: &mut Dice) -> CallConfig {
    use CallKind::*;

    let mut config = CallConfig::new(format!("c{call}").into(), Ssrc(dice.roll(100..200)));
    config.kind =
        dice.pick(&[Group, Group, Group, Group, Group, Group, Group, Group, Private, Broadcast, Ambient, Relay]);
    config.urgency = dice.pick(&URGENCIES);
    config.talker = Some(Arc::from(format!("m{}", first_member + dice.roll(0..2) as usize)));
    config.mode = dice.pick(&MODES);
    config.max_talkers = dice.roll(1..4) as u8;
    config.queue_depth = dice.pick(&[0, 1, 2, 10, 10]);
    config.ask_acks = dice.percent(20);
    config.buffer = Duration::from_millis(dice.pick(&[0, 0, 1000]));
    let timers = &mut config.timers;
    (timers.end_of_media, timers.overriding_end_of_media) = (dice.millis(600..4000), dice.millis(600..4000));
    (timers.stop_talking, timers.overriding_stop_talking) = (dice.millis(1000..6000), dice.millis(1000..6000));
    timers.grace = Duration::from_millis(dice.pick(&[0, 500, 3000]));
    timers.queued = dice.percent(30).then(|| dice.millis(500..4000));
    timers.inactivity = Some(dice.millis(2000..30_000));
    config
}

fn random_participant(dice: &mut Dice) -> Participant {
    use Class::*;

    // Few users, so that some have several devices.
    let mut participant = Participant::new(format!("sip:user{}@example.org", dice.roll(0..6)).into());
    participant.ssrc = dice.percent(20).then(|| Ssrc(dice.roll(1..6)));
    participant.floor_ssrc = dice.percent(15).then(|| Ssrc(dice.roll(1000..2000)));
    participant.priority = dice.roll(0..4) as u8;
    participant.queueing = dice.percent(80);
    participant.class = dice.pick(&[Ordinary, Ordinary, Ordinary, Ordinary, Preemptive, ImminentPeril, Emergency]);
    participant.preempt_from = dice.pick(&[0, 0, 2]);
    participant.receive_only = dice.percent(6);
    participant.dispatcher = dice.percent(25);
    participant.privacy = dice.percent(15);
    participant.multi_talker = dice.percent(80);
    participant.hears = dice.pick(&[Hears::Both, Hears::Both, Hears::Overriding, Hears::Overridden]);
    participant.hold = dice.percent(4);
    participant.legacy = dice.percent(12);
    participant
}
