//! Random sequences of offers, answers, NAT rebindings and hang-ups behind a few NATs, on a node with few ports.
//!
//! A phone sends whenever it knows the node's port: before its answer has reached the node, after a refusal, and just
//! after its call has ended. Each packet names its call and its sender. Every socket that a phone has ever had is
//! checked for packets from anyone but the other party.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use oorandom::Rand32;

use super::*;
use crate::support::ng::NG;

const SEEDS: u64 = 12;
const STEPS: usize = 150;
const MAX_CALLS: usize = 10;
/// A phone sends for at most this long before its answer reaches the node, and after its call has ended.
const MAX_DELAY: Duration = Duration::from_secs(1);

struct Phone {
    party: Party,
    /// Every socket that the phone has had. It sends from the last one.
    sockets: Vec<UdpSocket>,
    /// The node's port, once the phone may send to it.
    node: Option<SocketAddr>,
    /// Whether the node has been given enough information that it must be able to hear this phone.
    must_work: bool,
    heard: usize,
}

struct PrivateCall {
    number: u32,
    phones: [Phone; 2],
    /// This is `None` while the call rings, and `Some(false)` once an offer or an answer has been refused.
    is_accepted: Option<bool>,
    early_media_since: Option<Instant>,
    ended_at: Option<Instant>,
}

struct World {
    seed: u64,
    random: Rand32,
    node: Node,
    ng: Ng,
    nats: [IpAddr; 3],
    calls: Vec<PrivateCall>,
    ended: Vec<PrivateCall>,
    sent: u64,
}

fn bind(ip: IpAddr) -> UdpSocket {
    let socket = UdpSocket::bind((ip, 0)).unwrap();
    socket.set_nonblocking(true).unwrap();
    socket
}

impl PrivateCall {
    /// The ng keys for a re-INVITE by this side, and for the answer to it.
    fn keys_of_offer(&self, side: usize) -> Value {
        let tags = [["caller", "answerer"], ["answerer", "caller"]][side];
        json!({"call-id": self.number.to_string(), "from-tag": tags[0], "to-tag": tags[1]})
    }

    /// Sends a packet from this side, if that phone knows the node's port. Returns how many packets were sent.
    fn send(&self, side: usize, serial: u64) -> u64 {
        let Some(node) = self.phones[side].node else { return 0 };
        let label = 2 * self.number + side as u32;
        let mut packet = vec![0x80, 0];
        packet.extend((serial as u16).to_be_bytes());
        packet.extend([serial as u32 * 160, label, label].map(u32::to_be_bytes).concat());
        self.phones[side].sockets.last().unwrap().send_to(&packet, node).unwrap();
        1
    }
}

impl World {
    fn new(seed: u64) -> Self {
        let ports = format!("20000-{}", 20_007 + 8 * (seed % 6));
        let node = Node::start_with(&[NG, ("--ports", &ports)]);
        let random = Rand32::new(seed);
        let ng = node.ng();
        let nats = [(); 3].map(|()| own_loopback());
        Self { seed, random, node, ng, nats, calls: Vec::new(), ended: Vec::new(), sent: 0 }
    }

    fn below(&mut self, limit: usize) -> usize {
        self.random.rand_range(0..limit as u32) as usize
    }

    fn new_phone(&mut self) -> Phone {
        let nat = self.nats[self.below(3)];
        let kind = self.below(8);
        let socket = bind(if kind < 2 { own_loopback() } else { nat });
        let real = socket.local_addr().unwrap();
        let party = match kind {
            // These two phones have no NAT. Their SIP comes directly, or through a proxy at one of the NATs' addresses.
            0 => Party::at(real),
            1 => Party { media: real, source: Some(nat) },
            // This phone is behind a NAT, and signals its public address.
            2 => Party::at(real),
            // This phone signals an address that the node could reach, so nothing shows that it is behind a NAT.
            3 => Party { media: (own_loopback(), 4000).into(), source: Some(nat) },
            _ => Party::behind(nat, self.below(3) as u16),
        };
        Phone { party, sockets: vec![socket], node: None, must_work: kind != 3, heard: 0 }
    }

    fn step(&mut self, number: u32) {
        let action = self.below(14);
        if self.calls.is_empty() || (action < 2 && self.calls.len() < MAX_CALLS) {
            let mut phones = [self.new_phone(), self.new_phone()];
            if let Ok(for_callee) = phones[0].party.offer(&self.ng, &number.to_string()) {
                phones[1].node = Some(for_callee);
                self.calls.push(PrivateCall {
                    number,
                    phones,
                    is_accepted: None,
                    early_media_since: None,
                    ended_at: None,
                });
            }
            return;
        }
        let index = self.below(self.calls.len());
        let side = self.below(2);
        match action {
            2 => self.hang_up(index),
            10 | 11 => self.speak_after_hanging_up(side),
            12 | 13 => self.speak_as_callee(index),
            _ if self.calls[index].is_accepted.is_none() => self.answer(index),
            3 => self.rebind(index, side, None),
            4 => self.rebind(index, side, Some(5000 + 2 * number as u16)),
            5 => self.answer_again_from_elsewhere(index, side),
            _ => self.speak(index, side),
        }
    }

    /// The callee answers. If the node refuses the answer, the callee does not find out, and sends media anyway.
    fn answer(&mut self, index: usize) {
        let call = &mut self.calls[index];
        call.phones[0].node = call.phones[1].party.answer(&self.ng, &call.number.to_string()).ok();
        call.is_accepted = Some(call.phones[0].node.is_some());
    }

    /// A phone answers a re-INVITE from behind another NAT, and its media arrives before its answer.
    fn answer_again_from_elsewhere(&mut self, index: usize, side: usize) {
        let nat = self.nats[self.below(3)];
        let private = self.below(3) as u16;
        let call = &mut self.calls[index];
        let keys = call.keys_of_offer(1 - side);
        if call.is_accepted != Some(true) || call.phones[side].party.source == Some(nat) {
            return;
        }
        call.phones[1 - side].party.signal(&self.ng, "offer", keys.clone()).unwrap();
        let phone = &mut call.phones[side];
        phone.party = Party::behind(nat, private);
        phone.sockets.push(bind(nat));
        self.speak(index, side);
        let call = &mut self.calls[index];
        call.is_accepted = Some(call.phones[side].party.signal(&self.ng, "answer", keys).is_ok());
    }

    /// The phone's NAT gives it another public port. With `private_port` the phone announces a new private port in a
    /// re-INVITE, and without it the node is not told.
    fn rebind(&mut self, index: usize, side: usize, private_port: Option<u16>) {
        let call = &mut self.calls[index];
        let keys = call.keys_of_offer(side);
        let other = call.phones[1 - side].party;
        let phone = &mut call.phones[side];
        let real = phone.sockets.last().unwrap().local_addr().unwrap();
        if phone.party.media == real || call.is_accepted != Some(true) {
            return;
        }
        match private_port {
            None => phone.must_work = false,
            Some(port) => {
                let party = Party { media: (phone.party.media.ip(), port).into(), ..phone.party };
                let is_offered = party.signal(&self.ng, "offer", keys.clone()).is_ok();
                call.is_accepted = Some(is_offered && other.signal(&self.ng, "answer", keys).is_ok());
                phone.party = party;
            }
        }
        phone.sockets.push(bind(real.ip()));
        // The node sends a refusal without waiting for the worker to apply it. A request for the metrics is queued
        // behind that command, so it waits for the worker.
        self.await_reading();
    }

    fn hang_up(&mut self, index: usize) {
        let mut call = self.calls.swap_remove(index);
        call.ended_at = Some(Instant::now());
        assert!(self.ng.delete(json!({"call-id": call.number.to_string()})));
        self.ended.push(call);
    }

    fn speak(&mut self, index: usize, side: usize) {
        self.sent += self.calls[index].send(side, self.sent);
        self.await_reading();
    }

    fn speak_as_callee(&mut self, index: usize) {
        let call = &mut self.calls[index];
        if call.is_accepted.is_none() && call.early_media_since.get_or_insert_with(Instant::now).elapsed() > MAX_DELAY {
            self.answer(index);
        }
        self.speak(index, 1);
    }

    fn speak_after_hanging_up(&mut self, side: usize) {
        let recent = self.ended.iter().rev().take(3).filter(|call| call.ended_at.unwrap().elapsed() < MAX_DELAY);
        for call in recent {
            self.sent += call.send(side, self.sent);
        }
        self.await_reading();
    }

    fn await_reading(&self) {
        wait_until("the node to read a packet", || self.node.metric("packets_received_total", "") == self.sent);
    }

    fn check_what_has_come(&mut self) {
        let mut buffer = [0; 64];
        for call in self.calls.iter_mut().chain(&mut self.ended) {
            for (side, phone) in call.phones.iter_mut().enumerate() {
                for socket in &phone.sockets {
                    while let Ok(length) = socket.recv(&mut buffer) {
                        let other_party = 2 * call.number + 1 - side as u32;
                        assert_eq!(buffer[12..length], other_party.to_be_bytes(), "seed {}: a stranger", self.seed);
                        phone.heard += 1;
                    }
                }
            }
        }
    }

    /// Checks speech in the accepted calls, and returns how many there were. Calls that ring or were refused are ended
    /// first, because they can delay the learning of ports.
    fn check_that_accepted_calls_work(&mut self) -> usize {
        while let Some(index) = self.calls.iter().position(|call| call.is_accepted != Some(true)) {
            self.hang_up(index);
        }
        let must_work = |&index: &usize| self.calls[index].phones.iter().all(|phone| phone.must_work);
        let indices: Vec<_> = (0..self.calls.len()).filter(must_work).collect();
        for &index in &indices {
            for side in [0, 1] {
                self.check_what_has_come();
                let before = self.calls[index].phones[1 - side].heard;
                wait_until(&format!("seed {}: speech in call {}", self.seed, self.calls[index].number), || {
                    [1 - side, side].into_iter().for_each(|side| self.speak(index, side));
                    std::thread::sleep(PACKET_TIME);
                    self.check_what_has_come();
                    self.calls[index].phones[1 - side].heard > before
                });
            }
        }
        indices.len()
    }
}

#[test]
fn no_packet_goes_to_or_from_the_wrong_leg() {
    let run = |seed| {
        let mut world = World::new(seed);
        (1..=STEPS).for_each(|number| world.step(number as u32));
        world.check_what_has_come();
        let working_calls = world.check_that_accepted_calls_work();
        world.check_what_has_come();
        working_calls
    };
    // The seeds run in parallel, because each waits a few seconds for ports to be learned after its last hang-ups.
    let runs: Vec<_> = (0..SEEDS).map(|seed| std::thread::spawn(move || run(seed))).collect();
    let working_calls: usize = runs.into_iter().map(|run| run.join().unwrap()).sum();
    assert!(working_calls >= 10, "only {working_calls} calls were accepted and tried");
}
