//! Plays the fuzzer's input on a node as a script of requests, packets and waits.

use std::time::Duration;

use floorplane_engine::*;
use floorplane_model::{Body, Key};
use floorplane_simulator::placements::Placements;
use floorplane_simulator::worker::OwnedDatagram;
use floorplane_state::{Method, Source};
use serde_json::{Value, json};

use crate::config::{self, BEARERS, CALLS, MEMBERS};
use crate::{Choices, Node, packet};

/// The limit is below 256, because the control plane reuses an id after that many removals.
const MAX_STEPS: usize = 250;

impl Node {
    /// Plays a script on a new node. The node starts with three members in the first call, one of them not on the
    /// call's home worker.
    pub fn after(script: &[u8]) -> Self {
        let mut node = Self::new();
        for member in 0..3 {
            let key = Key::leg(CALLS[0], &config::user(member));
            assert!(node.write(Method::Put, &key, &config::client(member, false)), "{key} should be created");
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
        let call = CALLS[whom / MEMBERS % CALLS.len()];
        match step {
            0..=7 => self.send(member, Channel::Floor, packet::floor_message(member, choices), choices),
            8..=11 => {
                let sequence = &mut self.sequences[member];
                *sequence = sequence.wrapping_add(choices.pick(&[1, 1, 1, 0, 3, 0x8000, u16::MAX]));
                let packet = packet::media(member, *sequence, choices);
                self.send(member, Channel::Media, packet, choices);
            }
            12 => self.send(member, Channel::Media, packet::report(member), choices),
            13 => self.send(member, Channel::Floor, packet::acknowledge(member, choices), choices),
            14 => self.send(member, choices.pick(&[Channel::Floor, Channel::Media]), packet::noise(choices), choices),
            15..=17 => self.wait(Duration::from_millis(choices.pick(&[20, 1, 250, 1000, 4000, 31_000, 86_400_000]))),
            18 | 19 => _ = self.write(Method::Patch, &Key::call(call), &config::call_change(choices)),
            20..=23 => {
                let mut body = config::rights_change(choices);
                body["request_floor"] = json!(choices.flag());
                self.change_or_join(member, call, body, choices);
            }
            24 => self.change_or_join(member, call, config::transport_change(member, choices), choices),
            25 => {
                if let Some(call) = self.call_of(member) {
                    let release = choices.pick(&[CallRelease::Disconnect { cause: None }, CallRelease::Silent]);
                    self.delete(Key::leg(call, &config::user(member)), release);
                }
            }
            26 => self.toggle_session(member, choices),
            27 => {
                let body = match choices.pick(&["request", "release", "revoke", "cancel", "clear_queue"]) {
                    "request" => {
                        json!({"action": "request", "leg": config::user(member), "priority": choices.maybe(Choices::byte)})
                    }
                    "clear_queue" => json!({"action": "clear_queue"}),
                    action => json!({"action": action, "leg": config::user(member)}),
                };
                let commands = self.control.act(call, &body).unwrap_or_default();
                self.apply(commands);
            }
            28 | 29 => self.map(call, choices),
            30 => {
                self.delete(Key::call(call), CallRelease::Disconnect { cause: None });
                let kind = choices.pick(&["group", "private", "broadcast", "ambient", "relay"]);
                self.write(Method::Put, &Key::call(call), &json!({"kind": kind, "end_to_end": choices.flag()}));
            }
            _ if choices.flag() => self.restart(),
            _ => self.take_over(),
        }
    }

    fn call_of(&self, member: usize) -> Option<&'static str> {
        CALLS.into_iter().find(|call| self.control.state.has_leg((call, &config::user(member))))
    }

    /// Changes a member's leg. A member that has none joins `call` with the same change, by its session if it has one.
    fn change_or_join(&mut self, member: usize, call: &str, change: Value, choices: &mut Choices<'_>) {
        let name = config::user(member);
        if let Some(call) = self.call_of(member) {
            self.write(Method::Patch, &Key::leg(call, &name), &change);
            return;
        }
        let has_session = self.control.placements.sessions.contains_key(&*name);
        let mut body = if has_session { json!({"session": name}) } else { config::client(member, choices.flag()) };
        for (field, value) in change.as_object().expect("a change is an object") {
            body[field] = value.clone();
        }
        self.write(Method::Put, &Key::leg(call, &name), &body);
    }

    fn send(&mut self, member: usize, channel: Channel, mut bytes: Vec<u8>, choices: &mut Choices<'_>) {
        let (Placements { legs, sessions, .. }, name) = (&self.control.placements, config::user(member));
        let (worker, transport) = match (legs.get(&*name), sessions.get(&*name)) {
            (Some(leg), _) => (leg.worker, leg.config.transport),
            (None, Some(session)) => (session.worker, Transport { block: session.block, ..Transport::default() }),
            (None, None) => (0, Transport::default()),
        };
        let (given, usual_port) =
            if channel == Channel::Media { (transport.media, 4000) } else { (transport.floor, 4002) };
        let mut from = given.unwrap_or(config::address(member, usual_port));
        let way = choices.below(16);
        let port = Port { block: transport.block, channel };
        match way {
            12 => from = config::address(MEMBERS, from.port()),
            13 | 14 => from.set_port(from.port() + 1),
            _ => {}
        }
        if config::has_key(member) && channel == Channel::Floor && bytes.len() >= 8 && way != 11 {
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

    fn toggle_session(&mut self, member: usize, choices: &mut Choices<'_>) {
        let name = config::user(member);
        if let Some(call) = self.call_of(member) {
            self.delete(Key::leg(call, &name), CallRelease::Silent);
        }
        if self.control.placements.sessions.contains_key(&*name) {
            self.delete(Key::Session(name.into()), CallRelease::Silent);
        } else {
            self.write(Method::Put, &Key::Session(name.into()), &config::client(member, choices.flag()));
        }
    }

    fn map(&mut self, call: &str, choices: &mut Choices<'_>) {
        let bearer = choices.pick(&BEARERS);
        let key = Key::mapping(call, bearer);
        match choices.below(4) {
            0 | 1 => _ = self.write(Method::Put, &key, &json!({"when": choices.pick(&["always", "on_demand"])})),
            2 => self.delete(key, CallRelease::Silent),
            _ => {
                let mut body = Body::default();
                body.set("group", json!(call));
                let query = body.apply(None).and_then(|request| self.control.state.page(bearer, request));
                self.apply(query.expect("each bearer has a control address").commands);
            }
        }
    }

    fn restart(&mut self) {
        self.restore(Source::Restart);
        self.resume();
        for call in self.control.state.calls_by_urgency() {
            self.control.state.resume_call(&call);
        }
        let commands = self.control.take_commands();
        self.apply(commands);
    }

    fn take_over(&mut self) {
        let export = self.export();
        let before = self.control.readings(&self.workers);
        self.take_over_from(&export).expect("an engine's own export is taken");
        assert_eq!(self.control.readings(&self.workers), before, "a take-over changes nothing that can be read");
        self.resume();
    }

    fn check_floors(&self) {
        let Placements { calls, legs, .. } = &self.control.placements;
        for call in calls.values() {
            let FloorState { talkers, queue } =
                self.workers[call.home].engine().floor(call.id).expect("the call is at its home");
            assert!(call.config.arbitrates() || talkers.is_empty(), "{talkers:?} hold a floor where there is none");
            let places: Vec<_> = talkers.iter().chain(&queue).collect();
            for (index, &name) in places.iter().enumerate() {
                let leg = legs.get(name).filter(|leg| leg.call == call.id);
                let participant =
                    &leg.unwrap_or_else(|| panic!("{name} has a place, and is no member")).config.participant;
                assert!(
                    !places[..index].contains(&name) || participant.upstream || participant.downstream,
                    "{name} has two places in {talkers:?} and {queue:?}"
                );
            }
        }
    }
}
