//! A client with a media socket and a floor socket. It sends only when the test tells it to, and expects packets in
//! strict order.

use std::cell::{Cell, RefCell};
use std::net::{IpAddr, SocketAddr, UdpSocket};

use rustix::net::RecvFlags;

use super::arrival::Arrival;
use super::tshark::Packet;
use super::{GRANTED, IDLE, Message, POSITION, RELEASE, REQUEST, TAKEN, TIMEOUT, Value, arrival, field, host, json};

pub(crate) struct Client {
    /// The id of the client's leg.
    pub(crate) name: String,
    pub(crate) user: String,
    pub(crate) ssrc: u32,
    pub(crate) media: Port,
    pub(crate) floor: Port,
    sequence: Cell<u16>,
}

pub(crate) struct Port {
    pub(crate) socket: UdpSocket,
    /// The node's port that this socket sends to and receives from.
    pub(crate) node: SocketAddr,
    pub(crate) log: RefCell<Vec<Packet>>,
    label: String,
}

impl Port {
    pub(crate) fn bind(label: String, ip: IpAddr) -> Self {
        let socket = UdpSocket::bind((ip, 0)).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self { socket, node: SocketAddr::new(ip, 0), log: RefCell::default(), label }
    }

    pub(crate) fn address(&self) -> SocketAddr {
        self.socket.local_addr().unwrap()
    }

    pub(crate) fn send(&self, bytes: &[u8]) {
        self.log.borrow_mut().push(Packet::now(self.address(), self.node, bytes));
        self.socket.send_to(bytes, self.node).unwrap();
    }

    /// Waits for a packet. Also checks that it comes from the port that the client sends to, because a NAT would let
    /// nothing else in.
    #[track_caller]
    pub(crate) fn receive(&self) -> Vec<u8> {
        let Ok(Arrival { bytes, from, .. }) = arrival::receive_with(&self.socket, RecvFlags::empty()) else {
            panic!("nothing came to {}", self.label)
        };
        assert_eq!(from, self.node, "the source of a packet to {}", self.label);
        self.log.borrow_mut().push(Packet::now(from, self.address(), &bytes));
        bytes
    }

    /// Checks that no packet is waiting. Call it only after a later packet or a counter has shown that the node has
    /// finished sending.
    #[track_caller]
    pub(crate) fn assert_empty(&self) {
        if let Some(arrival) = arrival::try_receive(&self.socket) {
            panic!("{} got {:02x?}", self.label, arrival.bytes);
        }
    }

    pub(crate) fn received(&self) -> usize {
        self.log.borrow().iter().filter(|packet| packet.from == self.node).count()
    }
}

impl Client {
    pub(crate) fn bind(name: &str, ip: IpAddr) -> Self {
        Self {
            name: name.into(),
            user: format!("sip:{name}@example.org"),
            ssrc: host::serial(),
            media: Port::bind(format!("{name}'s media port"), ip),
            floor: Port::bind(format!("{name}'s floor port"), ip),
            sequence: Cell::new(0),
        }
    }

    /// A copy of the client with new sockets on `ip`, which send to the same ports of the node. It can stand for an
    /// impostor, or for the client after it has moved.
    pub(crate) fn double(&self, ip: IpAddr) -> Self {
        let mut double = Self { ssrc: self.ssrc, sequence: self.sequence.clone(), ..Self::bind(&self.name, ip) };
        double.media.node = self.media.node;
        double.floor.node = self.floor.node;
        double
    }

    pub(crate) fn addresses(&self) -> Value {
        json!({"media": self.media.address(), "floor": self.floor.address()})
    }

    /// Takes the node's ports from the JSON of a leg.
    pub(crate) fn connect(&mut self, leg: &Value) {
        [self.media.node, self.floor.node] =
            ["media", "floor"].map(|port| leg["local"][port].as_str().unwrap().parse().unwrap());
    }

    /// Builds the client's next RTP packet, which differs from every other packet in the test. Its payload cannot be
    /// decoded as speech.
    pub(crate) fn rtp(&self, payload_bytes: usize) -> Vec<u8> {
        let sequence = self.sequence.get() + 1;
        self.sequence.set(sequence);
        let mut packet = [[0x80, 97], sequence.to_be_bytes()].concat();
        packet.extend([u32::from(sequence) * 320, self.ssrc].map(u32::to_be_bytes).concat());
        // In both packings of AMR-WB, these bytes give frame type 10, which is reserved (RFC 4867 §4.3.2).
        let reserved = [0x05, 0x50];
        let port = self.media.address().port().to_be_bytes();
        packet.extend(reserved.iter().chain(port.iter().cycle()).take(payload_bytes));
        packet
    }

    pub(crate) fn speak(&self) -> Vec<u8> {
        let packet = self.rtp(34);
        self.media.send(&packet);
        packet
    }

    #[track_caller]
    pub(crate) fn hear(&self, packet: &[u8]) {
        assert_eq!(self.media.receive(), packet, "what {} heard", self.name);
    }

    /// Sends a few packets, and checks that each is the very next packet that every listener receives.
    #[track_caller]
    pub(crate) fn talk_to(&self, listeners: &[&Self]) {
        for _ in 0..3 {
            let packet = self.speak();
            for listener in listeners {
                listener.hear(&packet);
            }
        }
    }

    pub(crate) fn send(&self, subtype: u8, fields: &[(u8, &[u8])]) {
        self.floor.send(&Message::encode(subtype, self.ssrc, fields));
    }

    pub(crate) fn request(&self) {
        self.send(REQUEST, &[]);
    }

    pub(crate) fn request_at(&self, priority: u8) {
        self.send(REQUEST, &[(field::PRIORITY, &[priority, 0])]);
    }

    pub(crate) fn release(&self) {
        self.send(RELEASE, &[]);
    }

    #[track_caller]
    pub(crate) fn next_message(&self) -> Message {
        Message::decode(&self.floor.receive())
    }

    #[track_caller]
    pub(crate) fn expect(&self, kind: u8) -> Message {
        let message = self.next_message();
        assert_eq!(message.kind(), kind, "{} got {message:?}", self.name);
        message
    }

    /// Waits for a Floor Deny or a Floor Revoke with this cause.
    #[track_caller]
    pub(crate) fn expect_cause(&self, kind: u8, cause: u16) -> Message {
        let message = self.expect(kind);
        assert_eq!(message.number(field::CAUSE), cause, "the cause that {} got", self.name);
        message
    }

    #[track_caller]
    pub(crate) fn expect_taken_by(&self, talker: &Self) -> Message {
        let message = self.expect(TAKEN);
        assert_eq!(message.text(field::GRANTED_PARTY), talker.user, "the talker that {} was told of", self.name);
        message
    }

    /// Waits for the second Floor Taken of a talker whose packets have another SSRC than the first one named.
    #[track_caller]
    pub(crate) fn expect_ssrc_of(&self, talker: &Self) {
        assert_eq!(self.expect(TAKEN).audio_ssrc(), talker.ssrc, "the SSRC that {} was told", self.name);
    }

    #[track_caller]
    pub(crate) fn expect_position(&self, position: u8) -> Message {
        let message = self.expect(POSITION);
        assert_eq!(message.value(field::QUEUE_INFO)[0], position, "the position that {} was told", self.name);
        message
    }

    #[track_caller]
    pub(crate) fn expect_grant(&self, others: &[&Self]) -> Message {
        let granted = self.expect(GRANTED);
        for other in others {
            assert_eq!(other.expect_taken_by(self).audio_ssrc(), granted.audio_ssrc());
        }
        granted
    }

    #[track_caller]
    pub(crate) fn take_floor(&self, others: &[&Self]) -> Message {
        self.request();
        self.expect_grant(others)
    }

    /// Releases the floor while nobody is queued, and checks that everyone gets Floor Idle.
    #[track_caller]
    pub(crate) fn free_floor(&self, others: &[&Self]) {
        self.release();
        for client in [&self].into_iter().chain(others) {
            client.expect(IDLE);
        }
    }

    /// Runs a whole talk burst: takes the floor, talks to the others, and releases it.
    #[track_caller]
    pub(crate) fn burst(&self, others: &[&Self]) {
        self.take_floor(others);
        self.talk_to(others);
        self.free_floor(others);
    }
}
