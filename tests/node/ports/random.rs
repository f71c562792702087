//! Any sequence of offers, answers, rebindings and hang-ups behind a few NATs, on a node with few ports.
//!
//! Each packet names its call and its sender, and every socket that a phone has ever had is checked for strangers'.

use std::net::UdpSocket;

use oorandom::Rand32;

use super::*;
use crate::support::ng::NG;

const SEEDS: u64 = 6;
const STEPS: usize = 250;
const MAX_CALLS: usize = 10;

struct Phone {
    party: Party,
    /// The last is the one that it sends from.
    sockets: Vec<UdpSocket>,
    /// The node's port, once the phone may send to it.
    node: Option<SocketAddr>,
    /// The node has been told all that it needs to hear this phone.
    must_work: bool,
    heard: usize,
}

struct PrivateCall {
    number: u32,
    phones: [Phone; 2],
    for_callee: SocketAddr,
    is_answered: bool,
}

struct World {
    seed: u64,
    dice: Rand32,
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

impl World {
    fn new(seed: u64) -> Self {
        let ports = format!("20000-{}", 20_007 + 8 * (seed % 6));
        let node = Node::start_with(&[NG, ("--ports", &ports)]);
        let (dice, ng, nats) = (Rand32::new(seed), node.ng(), [(); 3].map(|()| own_loopback()));
        Self { seed, dice, node, ng, nats, calls: Vec::new(), ended: Vec::new(), sent: 0 }
    }

    fn below(&mut self, limit: usize) -> usize {
        self.dice.rand_range(0..limit as u32) as usize
    }

    fn new_phone(&mut self) -> Phone {
        let (nat, kind) = (self.nats[self.below(3)], self.below(8));
        let socket = bind(if kind < 2 { own_loopback() } else { nat });
        let real = socket.local_addr().unwrap();
        let party = match kind {
            // It has no NAT, and its SIP comes directly or through a proxy at a NAT's address.
            0 => Party::at(real),
            1 => Party { media: real, source: Some(nat) },
            // It knows its public address.
            2 => Party::at(real),
            // Its SDP has an address that the node could reach, so nothing shows that it is behind a NAT.
            3 => Party { media: (own_loopback(), 4000).into(), source: Some(nat) },
            _ => Party::behind(nat, self.below(3) as u16),
        };
        Phone { party, sockets: vec![socket], node: None, must_work: kind != 3, heard: 0 }
    }

    fn step(&mut self, number: u32) {
        let action = self.below(10);
        if self.calls.is_empty() || (action < 2 && self.calls.len() < MAX_CALLS) {
            let phones = [self.new_phone(), self.new_phone()];
            if let Ok(for_callee) = phones[0].party.offer(&self.ng, &number.to_string()) {
                self.calls.push(PrivateCall { number, phones, for_callee, is_answered: false });
            }
            return;
        }
        let (index, side) = (self.below(self.calls.len()), self.below(2));
        match action {
            2 => self.hang_up(index),
            _ if self.calls[index].phones[1].node.is_none() => self.answer(index),
            3 => self.rebind(index, side, None),
            4 => self.rebind(index, side, Some(5000 + 2 * number as u16)),
            _ => self.speak(index, side),
        }
    }

    /// A callee whose answer is refused does not know of it, and sends all the same.
    fn answer(&mut self, index: usize) {
        let call = &mut self.calls[index];
        call.phones[0].node = call.phones[1].party.answer(&self.ng, &call.number.to_string()).ok();
        call.phones[1].node = Some(call.for_callee);
        call.is_answered = call.phones[0].node.is_some();
    }

    /// Its NAT gives it another port: silently, or because it has made a re-INVITE from a new private port.
    fn rebind(&mut self, index: usize, side: usize, private_port: Option<u16>) {
        let call = &mut self.calls[index];
        let phone = &mut call.phones[side];
        let real = phone.sockets[0].local_addr().unwrap();
        if phone.party.media == real || !call.is_answered {
            return;
        }
        match private_port {
            None => phone.must_work = false,
            Some(port) => {
                let party = Party { media: (phone.party.media.ip(), port).into(), ..phone.party };
                let tags = [["caller", "answerer"], ["answerer", "caller"]][side];
                let keys = json!({"call-id": call.number.to_string(), "from-tag": tags[0], "to-tag": tags[1]});
                if party.signal(&self.ng, "offer", keys).is_err() {
                    return;
                }
                phone.party = party;
            }
        }
        phone.sockets.push(bind(real.ip()));
    }

    fn hang_up(&mut self, index: usize) {
        let call = self.calls.swap_remove(index);
        assert!(self.ng.delete(json!({"call-id": call.number.to_string()})));
        self.ended.push(call);
    }

    /// Returns when the node has read the packet.
    fn speak(&mut self, index: usize, side: usize) {
        let call = &self.calls[index];
        let Some(node) = call.phones[side].node else { return };
        let label = 2 * call.number + side as u32;
        let mut packet = vec![0x80, 0];
        packet.extend((self.sent as u16).to_be_bytes());
        packet.extend([self.sent as u32 * 160, label, label].map(u32::to_be_bytes).concat());
        call.phones[side].sockets.last().unwrap().send_to(&packet, node).unwrap();
        self.sent += 1;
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

    /// Returns how many calls were tried. Those that ring or were refused end first, since they can hold up learning.
    fn check_that_accepted_calls_work(&mut self) -> usize {
        while let Some(index) = self.calls.iter().position(|call| !call.is_answered) {
            self.hang_up(index);
        }
        let must_work = |&index: &usize| self.calls[index].phones.iter().all(|phone| phone.must_work);
        let indices: Vec<_> = (0..self.calls.len()).filter(must_work).collect();
        for &index in &indices {
            self.speak(index, 1);
            for side in [0, 1] {
                self.check_what_has_come();
                let before = self.calls[index].phones[1 - side].heard;
                self.speak(index, side);
                wait_until(&format!("seed {}: speech in call {}", self.seed, self.calls[index].number), || {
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
    let mut working_calls = 0;
    for seed in 0..SEEDS {
        let mut world = World::new(seed);
        for number in 1..=STEPS {
            world.step(number as u32);
            if number % 50 == 0 {
                working_calls += world.check_that_accepted_calls_work();
            }
        }
        world.check_what_has_come();
    }
    assert!(working_calls >= 20, "only {working_calls} calls were accepted and tried");
}
