//! A BM-SC that unpacks MB2-U packets, and checks of the MCMC messages on a bearer (TS 24.380 §8.4).

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr, UdpSocket};

use etherparse::{NetSlice, SlicedPacket, TransportSlice};

use super::tshark::Packet;
use super::{Call, Client, Message, Node, TAKEN, TIMEOUT, Value, field, json, merged, own_loopback};

const MAP: u8 = 0;
const UNMAP: u8 = 1;
const PAGING: u8 = 2;

/// The multicast addresses of a bearer, as its announcement would give them to a client.
pub(crate) struct Plan {
    pub(crate) control: SocketAddr,
    /// The media address and the floor address of each subchannel.
    pub(crate) subchannels: Vec<[SocketAddr; 2]>,
    number: u8,
}

impl Plan {
    /// `number` is the bearer's MBMS service ID.
    pub(crate) fn new(number: u8, ipv6: bool, subchannels: u8) -> Self {
        let address = |host: u8, port| {
            let ip = if ipv6 { format!("ff3e::8000:{host}") } else { format!("232.0.0.{host}") };
            SocketAddr::new(ip.parse().unwrap(), port)
        };
        let subchannels = (0..subchannels).map(|index| [9002, 9004].map(|port| address(2 + index, port))).collect();
        Self { control: address(1, 9000), subchannels, number }
    }

    pub(crate) fn body(&self) -> Value {
        let subchannel = |[media, floor]: &[SocketAddr; 2]| json!({"media": media, "floor": floor, "media_line": 2, "floor_line": 3});
        let subchannels: Vec<_> = self.subchannels.iter().map(subchannel).collect();
        json!({"tmgi": format!("{:06x}00f110", self.number), "control": self.control, "subchannels": subchannels})
    }

    #[track_caller]
    pub(crate) fn assert_map(&self, bytes: &[u8], group: &str, index: usize) {
        let [media, floor] = self.subchannels[index];
        let (version, address) = match media.ip() {
            IpAddr::V4(ip) => (0, ip.octets().to_vec()),
            IpAddr::V6(ip) => (0x10, ip.octets().to_vec()),
        };
        let ports = [floor, media].map(|address| u32::from(address.port()).to_be_bytes()).concat();
        let subchannel = [&[0x23, version][..], &ports, &address].concat();
        let tmgi = [0, 0, self.number, 0x00, 0xf1, 0x10];
        Message::decode_as(b"MCMC", bytes).assert_is(MAP, &[(2, group.as_bytes()), (1, &tmgi), (0, &subchannel)]);
    }
}

#[track_caller]
pub(crate) fn assert_unmap(bytes: &[u8], group: &str) {
    Message::decode_as(b"MCMC", bytes).assert_is(UNMAP, &[(2, group.as_bytes())]);
}

/// The BM-SC's end of one bearer's tunnel. It keeps a separate queue for each multicast address, and a test must read
/// each queue in strict order.
pub(crate) struct Bmsc {
    pub(crate) name: String,
    pub(crate) path: String,
    pub(crate) plan: Plan,
    pub(crate) socket: UdpSocket,
    pub(crate) log: RefCell<Vec<Packet>>,
    unread: RefCell<BTreeMap<SocketAddr, VecDeque<Vec<u8>>>>,
}

impl Node {
    #[track_caller]
    pub(crate) fn bearer(&self, name: &str, number: u8, subchannels: u8) -> Bmsc {
        self.tunnel(name, own_loopback(), Plan::new(number, false, subchannels), json!({}))
    }

    #[track_caller]
    pub(crate) fn tunnel(&self, name: &str, ip: IpAddr, plan: Plan, settings: Value) -> Bmsc {
        let socket = UdpSocket::bind((ip, 0)).unwrap();
        let path = format!("/v1/bearers/{name}");
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        let body = merged(plan.body(), json!({"tunnel": socket.local_addr().unwrap()}));
        self.api.put(&path, merged(body, settings)).expect(201);
        Bmsc { name: name.into(), path, plan, socket, log: RefCell::default(), unread: RefCell::default() }
    }
}

impl Call<'_> {
    pub(crate) fn mapping_path(&self, bearer: &Bmsc) -> String {
        format!("{}/bearers/{}", self.path, bearer.name)
    }

    /// Maps the call to the bearer, and leaves the messages that this causes unread.
    #[track_caller]
    pub(crate) fn map(&self, bearer: &Bmsc, settings: Value) -> Value {
        self.node.api.put(&self.mapping_path(bearer), settings).expect(201)
    }

    #[track_caller]
    pub(crate) fn unmap(&self, bearer: &Bmsc) {
        self.node.api.delete(&self.mapping_path(bearer)).expect(204);
    }

    #[track_caller]
    pub(crate) fn report_listening(&self, client: &Client, bearer: &Bmsc) {
        assert_eq!(self.change_leg(client, json!({"bearer": bearer.name}))["bearer"], *bearer.name);
    }
}

impl Bmsc {
    /// Waits for the next IP packet in the tunnel, whatever its destination.
    #[track_caller]
    pub(crate) fn next_packet(&self) -> Vec<u8> {
        let arrival = super::arrival::receive(&self.socket);
        self.log.borrow_mut().push(Packet::now(arrival.from, self.socket.local_addr().unwrap(), &arrival.bytes));
        arrival.bytes
    }

    #[track_caller]
    pub(crate) fn next(&self, to: SocketAddr) -> Vec<u8> {
        let deadline = std::time::Instant::now() + TIMEOUT;
        loop {
            if let Some(payload) = self.unread.borrow_mut().entry(to).or_default().pop_front() {
                return payload;
            }
            assert!(std::time::Instant::now() < deadline, "nothing came to {to} on {}", self.name);
            self.sort(&self.next_packet());
        }
    }

    /// Returns all payloads that have arrived for this address so far.
    pub(crate) fn drain(&self, to: SocketAddr) -> Vec<Vec<u8>> {
        super::arrival::drain(&self.socket).iter().for_each(|packet| self.sort(packet));
        self.unread.borrow_mut().remove(&to).unwrap_or_default().into()
    }

    /// Checks that no packet is unread. Call it only after a later packet or a reply has shown that the node has
    /// finished sending.
    #[track_caller]
    pub(crate) fn assert_nothing_more(&self) {
        super::arrival::drain(&self.socket).iter().for_each(|packet| self.sort(packet));
        let unread = self.unread.borrow();
        assert!(unread.values().all(VecDeque::is_empty), "{} got {unread:02x?}", self.name);
    }

    fn sort(&self, packet: &[u8]) {
        let sliced = SlicedPacket::from_ip(packet).unwrap();
        let ip: IpAddr = match sliced.net {
            Some(NetSlice::Ipv4(net)) => net.header().destination_addr().into(),
            Some(NetSlice::Ipv6(net)) => net.header().destination_addr().into(),
            _ => panic!("not IP: {packet:02x?}"),
        };
        let Some(TransportSlice::Udp(udp)) = sliced.transport else { panic!("not UDP: {packet:02x?}") };
        let to = SocketAddr::new(ip, udp.destination_port());
        self.unread.borrow_mut().entry(to).or_default().push_back(udp.payload().into());
    }

    #[track_caller]
    pub(crate) fn expect_map(&self, group: &str, index: usize) {
        self.plan.assert_map(&self.next(self.plan.control), group, index);
    }

    #[track_caller]
    pub(crate) fn expect_unmap(&self, group: &str, index: usize) {
        assert_unmap(&self.next(self.plan.subchannels[index][1]), group);
    }

    #[track_caller]
    pub(crate) fn expect_paging(&self, group: &str) {
        Message::decode_as(b"MCMC", &self.next(self.plan.control)).assert_is(PAGING, &[(2, group.as_bytes())]);
    }

    /// Waits for a floor message on a subchannel. The message must not ask for an acknowledgement, because nobody can
    /// answer a broadcast.
    #[track_caller]
    pub(crate) fn expect(&self, index: usize, kind: u8) -> Message {
        let message = Message::decode(&self.next(self.plan.subchannels[index][1]));
        assert_eq!(message.subtype, kind, "{} got {message:?}", self.name);
        message
    }

    #[track_caller]
    pub(crate) fn expect_taken_by(&self, index: usize, talker: &Client) {
        assert_eq!(self.expect(index, TAKEN).text(field::GRANTED_PARTY), talker.user);
    }

    #[track_caller]
    pub(crate) fn hear(&self, index: usize, packet: &[u8]) {
        assert_eq!(self.next(self.plan.subchannels[index][0]), packet, "the media on {}", self.name);
    }
}

impl Client {
    /// Runs a whole talk burst, which must reach `others` by unicast, and must also be sent on these subchannels.
    #[track_caller]
    pub(crate) fn broadcast(&self, others: &[&Self], subchannels: &[(&Bmsc, usize)]) {
        self.take_floor(others);
        let packets = [(); 3].map(|()| self.speak());
        for packet in &packets {
            others.iter().for_each(|other| other.hear(packet));
            subchannels.iter().for_each(|&(bearer, index)| bearer.hear(index, packet));
        }
        self.free_floor(others);
        for &(bearer, index) in subchannels {
            bearer.expect_taken_by(index, self);
            bearer.expect(index, super::IDLE);
        }
    }
}
