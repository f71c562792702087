//! The random actions of the controller and the users in the first part of a run.

use std::net::SocketAddr;

use floorplane_engine::{CallKind, CallRelease, Channel, Command, Port, Ssrc};
use floorplane_handset::amr::{Packetiser, filler_frame};
use floorplane_model::{Action, Code, Key, Problem};
use floorplane_state::Method;
use serde_json::{Value, json};

use crate::control_plane::{Commands, preferred_block};
use crate::model::{Ask, Member, Way, ip_of, session_ip};
use crate::network::Packet;
use crate::node::MAX_WORKERS;
use crate::oracle::Input;
use crate::placements::PlacedLeg;
use crate::rng::Rng;
use crate::sessions::{REPEAT_COUNT, REPEAT_MILLIS};
use crate::user::User;
use crate::world::World;
use crate::{Verdict, Violation, require};

const DISCONNECT: CallRelease = CallRelease::Disconnect { cause: None };
const MAX_MEMBERS: usize = 7;
/// Most legs ask for one of the first blocks of a worker, so that they share ports.
const SHARED_BLOCKS_PER_WORKER: usize = 2;
/// Beyond the shared blocks, there is one for each member of two calls.
pub(crate) const BLOCKS: usize = SHARED_BLOCKS_PER_WORKER * MAX_WORKERS + 2 * MAX_MEMBERS;
const MODES: [&str; 9] =
    ["single", "single", "single", "dual", "dual", "multi_talker", "multi_talker", "cut_in", "none"];
const URGENCIES: [&str; 4] = ["normal", "normal", "imminent_peril", "emergency"];

impl World<'_> {
    pub(crate) fn set_up(&mut self) -> Verdict {
        self.node.command_all(self.now, || Command::Resume);
        self.make_bearers()?;
        self.make_sessions()?;
        for call in 0..self.rng.pick(&[1, 1, 2]) {
            let body = random_call(self.model.members.len(), &mut self.rng);
            self.oracle.add_call();
            self.change(Method::Put, &Key::call(&format!("c{call}")), &body)?;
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

    /// Makes a request that means nothing to the floor but a change of settings.
    pub(crate) fn change(&mut self, method: Method, key: &Key, body: &Value) -> Verdict {
        match self.write(method, key, body)? {
            Some(commands) => self.carry_out(commands),
            None => Ok(()),
        }
    }

    pub(crate) fn delete(&mut self, key: Key, release: CallRelease) -> Verdict {
        self.trace(format_args!("controller: Delete {key}, {release:?}"));
        let commands = self.control.delete(self.now, key, release);
        self.carry_out(commands)
    }

    pub(crate) fn carry_out(&mut self, commands: Commands) -> Verdict {
        self.model.update(&self.control.placements);
        self.node.apply(self.now, commands);
        self.observe(Input::Change)
    }

    pub(crate) fn leave(&mut self, member: usize, release: CallRelease) -> Verdict {
        if self.model.members[member].session.is_some() {
            // Let any Connect that is already queued go out while its member is still in the call.
            self.send_ready()?;
        }
        self.delete(self.model.key_of(member), release)
    }

    pub(crate) fn act(&mut self, member: usize, action: Action, priority: Option<u8>) -> Verdict {
        let leg = (action != Action::ClearQueue).then(|| format!("m{member}"));
        let body = json!({"action": action, "leg": leg, "priority": priority});
        self.trace(format_args!("controller: floor route {body}"));
        let outcome = self.control.act(&self.model.call_of(member).name, &body);
        let Some(commands) = self.unless_refused(outcome)? else { return Ok(()) };
        self.node.apply(self.now, commands);
        self.observe(match action {
            Action::Request => Input::Request(member, Ask::plain(priority.unwrap_or(u8::MAX), Way::Explicit)),
            Action::Release => Input::Release(member),
            _ => Input::Change,
        })
    }

    pub(crate) fn random_shared_block(&mut self) -> Value {
        preferred_block(self.rng.range(0..(SHARED_BLOCKS_PER_WORKER * self.node.workers.len()) as u32) as usize)
    }

    /// Returns `None` if the control plane refuses the request.
    fn write(&mut self, method: Method, key: &Key, body: &Value) -> Result<Option<Commands>, Violation> {
        self.trace(format_args!("controller: {method:?} {key} {body}"));
        let outcome = self.control.write(self.now, method, key, body);
        self.unless_refused(outcome)
    }

    /// Every request is valid, so the only reason to refuse one is a conflict with what the node holds.
    fn unless_refused(&mut self, outcome: Result<Commands, Problem>) -> Result<Option<Commands>, Violation> {
        if let Err(problem) = &outcome {
            self.trace(format_args!("refused: {}", problem.detail()));
            require!(problem.code == Code::Conflict, "a valid request is refused with {problem:?}");
            self.oracle.totals.refusals += 1;
        }
        Ok(outcome.ok())
    }

    fn join(&mut self, call: usize) -> Verdict {
        let kind = self.model.calls[call].kind;
        if self.model.members.iter().filter(|member| !member.left && member.call == call).count() >= MAX_MEMBERS {
            return Ok(());
        }
        let member = self.users.len();
        let name = format!("m{member}");
        let session = self.free_session();
        // The SSRC is drawn from few values, so that members often have the same one.
        let mut user = User::new(member, Ssrc(self.rng.range(1..6)), session.map_or(ip_of(member), session_ip));
        let mut body = random_rights(&mut self.rng);
        if let Some(session) = session {
            // Send the packets for the session's previous member while the oracle still attributes them to that member.
            self.send_ready()?;
            body["session"] = json!(format!("s{session}"));
            body["connect"] = json!({"inviting_user": name});
            user.ports = crate::sessions::PORTS;
            user.in_call = false;
        } else {
            // There are few users, so that some have several devices. Some kinds of call are between only two.
            let users = if matches!(kind, CallKind::Private | CallKind::Ambient) { 2 } else { 6 };
            body["user"] = json!(user_id(self.rng.range(0..users) as usize));
            if self.rng.percent(90) {
                user.ports = add_addresses(&mut body, member, self.rng.percent(15), &mut self.rng);
                user.keep_alive();
                // The others are placed by the control plane.
                if self.rng.percent(85) {
                    body["local"] = self.random_shared_block();
                }
            } else {
                body["invite"] = json!(true);
                body["local"] = self.unused_block();
            }
        }
        if self.rng.percent(20) {
            body["bearer"] = self.random_report();
        }
        let request_floor = self.rng.percent(25);
        body["request_floor"] = json!(request_floor);

        let key = Key::leg(&self.model.calls[call].name, &name);
        let Some(commands) = self.write(Method::Put, &key, &body)? else { return Ok(()) };
        let PlacedLeg { worker, config, .. } = self.control.placements.legs[&*name].clone();
        self.model.members.push(Member { call, config, left: false, worker, session });
        if let Some(session) = session {
            self.model.sessions[session] = Some(member);
        }
        self.users.push(user);
        self.oracle.add_member();
        self.oracle.totals.shared_blocks += u64::from(self.on_block_of(member).count() > 1);
        self.put_leg(member, commands, request_floor, true)
    }

    /// An invited leg gets a block of its own, because it would delay the learning of other legs' NAT ports, which the
    /// oracle does not expect.
    fn unused_block(&mut self) -> Value {
        let workers = self.node.workers.len();
        let number = |member: &Member| member.config.transport.block as usize * workers + member.worker;
        let is_unused = |block: &usize| self.model.members.iter().all(|member| member.left || number(member) != *block);
        let unused: Vec<_> = (SHARED_BLOCKS_PER_WORKER * MAX_WORKERS..BLOCKS).filter(is_unused).collect();
        preferred_block(self.rng.pick(&unused))
    }

    /// The members who have the same ports as this one, including itself.
    fn on_block_of(&self, member: usize) -> impl Iterator<Item = &Member> {
        let block = |member: &Member| (member.worker, member.config.transport.block);
        let own = block(&self.model.members[member]);
        self.model.members.iter().filter(move |other| !other.left && block(other) == own)
    }

    fn change_member(&mut self, member: usize) -> Verdict {
        // Send all waiting copies first, so that the oracle need not judge them under rights that have since changed.
        self.send_waiting()?;
        let leg = &self.model.members[member];
        if leg.left {
            return Ok(());
        }
        let rights = &leg.config.participant;
        let fresh = random_rights(&mut self.rng);
        let fields = |names: [&str; 2]| Value::from_iter(names.map(|name| (name, fresh[name].clone())));
        let body = match self.rng.range(0..9) {
            _ if !leg.is_present() => return self.give_addresses(member),
            0 if leg.session.is_none() => return self.give_addresses(member),
            1 => json!({"hold": !rights.hold && self.rng.percent(33)}),
            2 => json!({"receive_only": !rights.receive_only && self.rng.percent(33)}),
            3 => fields(["class", "preempt_from"]),
            4 => fields(["priority", "queueing"]),
            5 => fields(["hears", "multi_talker"]),
            6 => fields(["dispatcher", "privacy"]),
            _ => return self.patch_leg(member, &json!({"request_floor": true})),
        };
        self.patch_leg(member, &body)?;
        self.send_waiting()
    }

    /// Moves a member, or gives an invited one its first addresses.
    fn give_addresses(&mut self, member: usize) -> Verdict {
        let joins = !self.model.members[member].is_present();
        let is_beside_invited = self.on_block_of(member).filter(|other| !other.is_present()).count() > joins.into();
        let mut body = json!({"invite": false});
        let ports = add_addresses(&mut body, member, !is_beside_invited && self.rng.percent(15), &mut self.rng);
        let Some(commands) = self.write(Method::Patch, &self.model.key_of(member), &body)? else { return Ok(()) };
        self.users[member].ports = ports;
        self.users[member].keep_alive();
        self.put_leg(member, commands, false, joins)?;
        self.send_waiting()
    }

    pub(crate) fn patch_leg(&mut self, member: usize, body: &Value) -> Verdict {
        let Some(commands) = self.write(Method::Patch, &self.model.key_of(member), body)? else { return Ok(()) };
        self.put_leg(member, commands, body["request_floor"] == true, false)
    }

    /// Gives the workers the commands of a request that has written a leg.
    fn put_leg(&mut self, member: usize, commands: Commands, request_floor: bool, joins: bool) -> Verdict {
        self.model.update(&self.control.placements);
        let input = self.oracle.expect_leg(self.now, &self.model, member, request_floor, joins);
        if matches!(input, Input::Request(..) | Input::Join { request_floor: true, .. }) && self.rng.percent(80) {
            self.users[member].handset.press_implicitly(self.now, u8::MAX);
        }
        self.node.apply(self.now, commands);
        self.observe(input)?;
        if self.model.members[member].session.is_some() {
            self.send_ready()?;
        }
        if self.model.members[member].is_present() {
            self.run_user(member);
        }
        Ok(())
    }

    fn change_call(&mut self, call: usize, member: usize) -> Verdict {
        self.send_waiting()?;
        let rng = &mut self.rng;
        let body = match rng.range(0..8) {
            0 | 1 => json!({"floor": {"mode": rng.pick(&MODES)}}),
            2 | 3 => json!({"urgency": rng.pick(&URGENCIES)}),
            4 => json!({"floor": {"max_talkers": rng.range(1..4)}}),
            5 => json!({"floor": {"queue_depth": rng.pick(&[0, 1, 2, 10])}}),
            6 => json!({"talker": format!("m{member}")}),
            _ if self.model.calls[call].kind == CallKind::Relay => json!({}),
            _ => json!({"kind": rng.pick(&["group", "group", "broadcast", "ambient"])}),
        };
        self.change(Method::Patch, &Key::call(&self.model.calls[call].name), &body)
    }

    fn use_floor_route(&mut self, member: usize) -> Verdict {
        if self.rng.percent(60) {
            let action = self.rng.pick(&[Action::Release, Action::Revoke, Action::Cancel, Action::ClearQueue]);
            return self.act(member, action, None);
        }
        if !self.model.members[member].has_floor_port() {
            self.users[member].sends_until = self.now + self.rng.millis(100..3000);
            self.run_user(member);
        }
        let priority = self.rng.pick(&[None, Some(1)]);
        self.act(member, Action::Request, priority)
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

pub(crate) fn user_id(user: usize) -> String {
    format!("sip:user{user}@example.org")
}

/// Adds a member's addresses to a request. Returns the ports that the member's packets will come from.
fn add_addresses(body: &mut Value, member: usize, behind_nat: bool, rng: &mut Rng) -> [u16; 2] {
    let port = 2 * rng.range(1000..30_000) as u16;
    body["media"] = json!(SocketAddr::new(ip_of(member), port));
    body["floor"] = json!(rng.percent(92).then(|| SocketAddr::new(ip_of(member), port + 2)));
    body["nat_ip"] = json!(behind_nat.then(|| ip_of(member)));
    [port, port + 2].map(|port| port + u16::from(behind_nat))
}

fn random_call(first_member: usize, rng: &mut Rng) -> Value {
    json!({
        "kind": if rng.percent(67) { "group" } else { rng.pick(&["private", "broadcast", "ambient", "relay"]) },
        "urgency": rng.pick(&URGENCIES),
        "talker": format!("m{}", first_member + rng.range(0..2) as usize),
        "floor": {
            "mode": rng.pick(&MODES),
            "max_talkers": rng.range(1..4),
            "queue_depth": rng.pick(&[0, 1, 2, 10, 10]),
            "ask_acks": rng.percent(20),
            "broadcast_override": rng.percent(50),
            "buffer_ms": rng.pick(&[0, 0, 1000]),
        },
        "timers_ms": {
            "t1": rng.range(600..4000),
            "t2": rng.range(1000..6000),
            "t2_warning": rng.pick(&[0, 800, 3000]),
            "t4_warning": rng.pick(&[0, 3000]),
            "t3": rng.pick(&[0, 500, 3000]),
            "t4": rng.range(2000..30_000),
            "t11": rng.range(600..4000),
            "t12": rng.range(1000..6000),
            "t15": rng.range(300..5000),
            // Map is repeated only rarely, because its repeats would otherwise be most of a run's packets.
            "t16": 10_000,
            "t55": REPEAT_MILLIS,
            "t56": REPEAT_MILLIS,
            "queued": rng.percent(30).then(|| rng.range(500..4000)),
        },
        "counters": {"c55": REPEAT_COUNT, "c56": REPEAT_COUNT},
    })
}

fn random_rights(rng: &mut Rng) -> Value {
    json!({
        "ssrc": rng.percent(20).then(|| rng.range(1..6)),
        "floor_ssrc": rng.percent(15).then(|| rng.range(1000..2000)),
        "priority": rng.range(0..4),
        "queueing": rng.percent(80),
        "class": if rng.percent(57) { "ordinary" } else { rng.pick(&["preemptive", "imminent_peril", "emergency"]) },
        "preempt_from": rng.pick(&[0, 0, 2]),
        "receive_only": rng.percent(6),
        "dispatcher": rng.percent(25),
        "privacy": rng.percent(15),
        "multi_talker": rng.percent(80),
        "hears": rng.pick(&["both", "both", "overriding", "overridden"]),
        "hold": rng.percent(4),
        "legacy": rng.percent(12),
    })
}
