//! Plays the fuzzer's input on a node as a script of commands, packets and waits.

use std::time::Duration;

use floorplane_engine::*;
use floorplane_simulator::worker::OwnedDatagram;

use crate::config::{self, BEARERS, CALLS, MEMBERS, SERVER};
use crate::node::Member;
use crate::{Choices, Node, packet};

/// The limit is below 256, because an id is reused after that many removals.
const MAX_STEPS: usize = 250;

impl Node {
    /// Plays a script on a new node. The node starts with three members in the first call, one of them not on the
    /// call's home worker.
    pub fn after(script: &[u8]) -> Self {
        let mut node = Self::new();
        for member in 0..3 {
            node.members[member].call = Some(0);
            node.put_leg(member, false);
        }
        node.play(script);
        node
    }

    pub fn play(&mut self, script: &[u8]) {
        let choices = &mut Choices(script);
        for _ in 0..MAX_STEPS {
            if choices.0.is_empty() {
                break;
            }
            // The high bits of the step may leave work unfinished, so that the next step meets it.
            let step = choices.byte();
            self.step(step % 32, choices);
            match step / 32 {
                0..=4 => self.settle(),
                5 => self.turn(0),
                6 => self.turn(1),
                _ => {}
            }
            self.check_floors();
        }
    }

    fn step(&mut self, step: u8, choices: &mut Choices<'_>) {
        let whom = usize::from(choices.byte());
        let member = whom % MEMBERS;
        let call = whom / MEMBERS % CALLS;
        match step {
            0..=7 => self.send(member, Channel::Floor, packet::floor_message(member, choices), choices),
            8..=11 => {
                let sequence = &mut self.members[member].sequence;
                *sequence = sequence.wrapping_add(choices.pick(&[1, 1, 1, 0, 3, 0x8000, u16::MAX]));
                let packet = packet::media(member, *sequence, choices);
                self.send(member, Channel::Media, packet, choices);
            }
            12 => self.send(member, Channel::Media, packet::report(member), choices),
            13 => self.send(member, Channel::Floor, packet::acknowledge(member, choices), choices),
            14 => self.send(member, choices.pick(&[Channel::Floor, Channel::Media]), packet::noise(choices), choices),
            15..=17 => self.wait(Duration::from_millis(choices.pick(&[20, 1, 250, 1000, 4000, 31_000, 86_400_000]))),
            18 | 19 => {
                config::change_call(&mut self.calls[call].1, choices);
                self.put_call(call);
            }
            20..=23 => {
                config::change_rights(&mut self.members[member].config, choices);
                if self.members[member].call.is_some() {
                    return self.put_leg(member, choices.flag());
                }
                self.members[member].call = Some(call);
                self.join(member, choices.flag());
            }
            24 if self.members[member].session.is_none() => {
                config::change_transport(member, &mut self.members[member].config.transport, choices);
                self.put_leg(member, false);
            }
            24 | 25 => {
                self.leave(member, choices.pick(&[CallRelease::Disconnect { cause: None }, CallRelease::Silent]))
            }
            26 => self.toggle_session(member),
            27 => {
                let leg = self.members[member].id;
                let priority = choices.maybe(Choices::byte);
                use FloorAction::*;
                let action =
                    choices.pick(&[Request { leg, priority }, Release(leg), Revoke(leg), Cancel(leg), ClearQueue]);
                self.command(call, Command::Floor(self.calls[call].0, Some(action)));
            }
            28 | 29 => self.map(call, choices),
            30 => {
                self.remove_call(call);
                use CallKind::*;
                let config = &mut self.calls[call].1;
                config.kind = choices.pick(&[Group, Private, Broadcast, Ambient, Relay]);
                config.end_to_end = choices.flag();
                self.members[member].config.participant.upstream = config.kind == Relay;
                self.put_call(call);
                // The member may be in the other call, which must also learn of the change.
                self.put_leg(member, false);
            }
            _ if choices.flag() => self.restart(choices),
            _ => self.take_over(),
        }
    }

    fn send(&mut self, member: usize, channel: Channel, mut bytes: Vec<u8>, choices: &mut Choices<'_>) {
        let Member { worker, ref config, .. } = self.members[member];
        let given = if channel == Channel::Media { config.transport.media } else { config.transport.floor };
        let mut from = given.unwrap_or(config::address(member, 4000));
        let way = choices.below(16);
        let port = Port { block: config.transport.block, channel };
        match way {
            12 => from = config::address(MEMBERS, from.port()),
            13 | 14 => from.set_port(from.port() + 1),
            _ => {}
        }
        if config.protection.is_some() && channel == Channel::Floor && bytes.len() >= 8 && way != 11 {
            self.output_check.index += 1;
            let key = crate::packet::master_key(member as u8).session_key();
            let trailer = key.protect(&mut bytes, self.output_check.index);
            bytes.extend(trailer);
        }
        let is_rtcp_port = way == 14 && channel == Channel::Media;
        let datagram = OwnedDatagram { port, is_rtcp_port, remote: from, bytes: bytes.into() };
        let copies = if way == 15 { 64 } else { 1 };
        self.workers[worker].queues.received.extend(std::iter::repeat_n(datagram, copies));
    }

    fn toggle_session(&mut self, member: usize) {
        let had_one = self.members[member].session.is_some();
        self.remove_session(member);
        if !had_one {
            let Member { id, session, config, .. } = &mut self.members[member];
            *session = Some(LegId(id.0 + MEMBERS as u32));
            config.transport.media = Some(config::address(member, 4000));
            config.transport.floor = Some(config::address(member, 4002));
            self.put_session(member);
        }
    }

    fn map(&mut self, call: usize, choices: &mut Choices<'_>) {
        let index = choices.below(BEARERS);
        let (id, config) = self.calls[call].clone();
        let bearer = self.bearers[index].clone();
        let command = match choices.below(4) {
            0 | 1 => {
                let mapping = MappingConfig {
                    announce_on: bearer.clone(),
                    bearer,
                    group: config.name.clone(),
                    subchannel: None,
                    on_demand: choices.flag(),
                    timers: MappingTimers { conversation: choices.period(), ..Default::default() },
                };
                self.mappings.insert((call, index), mapping.clone());
                Command::PutMapping(id, Box::new(mapping))
            }
            2 => {
                self.mappings.remove(&(call, index));
                Command::RemoveMapping(id, bearer.id)
            }
            _ => Command::Page { bearer, group: config.name, ssrc: SERVER },
        };
        self.command(call, command);
    }

    fn restart(&mut self, choices: &mut Choices<'_>) {
        self.restore();
        self.resume();
        for call in 0..CALLS {
            let state = ResumeState { sequence: choices.number(), age: choices.period() };
            self.command(call, Command::ResumeCall(self.calls[call].0, state));
        }
    }

    fn take_over(&mut self) {
        // A call has two upstreams only while its stored records are being applied, and no take-over happens then.
        let is_upstream = |member: &Member, call| member.call == Some(call) && member.config.participant.upstream;
        if (0..CALLS).any(|call| self.members.iter().filter(|member| is_upstream(member, call)).count() > 1) {
            return;
        }
        let (export, before) = (self.export(), self.readings());
        self.take_over_from(&export).expect("an engine's own export is taken");
        assert_eq!(self.readings(), before, "a take-over changes nothing that call control can read");
        self.resume();
    }

    fn readings(&self) -> Vec<String> {
        let floors =
            self.workers.iter().zip(&self.calls).map(|(worker, (id, _))| format!("{:?}", worker.engine().floor(*id)));
        let legs =
            self.members.iter().map(|member| format!("{:?}", self.workers[member.worker].engine().leg(member.id)));
        floors.chain(legs).collect()
    }

    fn check_floors(&self) {
        for (call, (id, config)) in self.calls.iter().enumerate() {
            let FloorState { talkers, queue } =
                self.workers[call].engine().floor(*id).expect("the call is at its home");
            assert!(config.arbitrates() || talkers.is_empty(), "{talkers:?} hold a floor where there is none");
            let places: Vec<_> = talkers.iter().chain(&queue).collect();
            for (index, &name) in places.iter().enumerate() {
                let is_member = |member: &Member| member.call == Some(call) && member.config.name == *name;
                assert!(self.members.iter().any(is_member), "{name} has a place, and is no member");
                let is_server = |member: &Member| {
                    is_member(member) && (member.config.participant.upstream || member.config.participant.downstream)
                };
                assert!(
                    !places[..index].contains(&name) || self.members.iter().any(is_server),
                    "{name} has two places in {talkers:?} and {queue:?}"
                );
            }
        }
    }
}
