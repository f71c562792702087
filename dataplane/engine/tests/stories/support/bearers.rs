//! Test bearers, and a BM-SC that takes packets out of their tunnels.
//!
//! The last three octets of a multicast address give the bearer, whether the subchannel is a group's, and the
//! subchannel's index.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use floorplane_engine::{Bearer, BearerId, CallId, MappingConfig, MappingTimers, Subchannel, Tmgi, Transmit};
pub(crate) use floorplane_engine::{Delivery, MappingStatus, Multicast};

use super::{Channel, MAIN_CALL, Member, SERVER, TestCall, secs};
use crate::outcome::{Outcome, Sent};

const NAMES: [&str; 2] = ["north", "south"];
const CONTROL_PORT: u16 = 9000;
const MEDIA_PORT: u16 = 9002;
const FLOOR_PORT: u16 = 9004;

pub(crate) fn north(subchannels: u8) -> Arc<Bearer> {
    bearer(0, subchannels)
}

pub(crate) fn south(subchannels: u8) -> Arc<Bearer> {
    bearer(1, subchannels)
}

fn bearer(number: u8, subchannels: u8) -> Arc<Bearer> {
    let subchannel = |index| Subchannel {
        media: ([232, number, 1, index], MEDIA_PORT).into(),
        media_line: 2,
        floor: Some((3, FLOOR_PORT)),
    };
    Arc::new(Bearer {
        control_key: None,
        floor_key: None,
        id: BearerId(number.into()),
        name: NAMES[usize::from(number)].into(),
        tmgi: Tmgi { service_id: [0, 0, number], plmn: Some([0x00, 0xf1, 0x10]) },
        delivery: Delivery::Tunnel { to: ([192, 0, 2, number], 5000).into(), source: [192, 0, 2, 99].into(), ttl: 8 },
        control: Some(([232, number, 0, 1], CONTROL_PORT).into()),
        subchannels: (0..subchannels).map(subchannel).collect(),
        occupancy: Arc::default(),
    })
}

/// The same bearer after a change by call control.
pub(crate) fn changed(bearer: &Bearer, edit: impl FnOnce(&mut Bearer)) -> Arc<Bearer> {
    let name = bearer.name.clone();
    let subchannels = bearer.subchannels.clone();
    let occupancy = bearer.occupancy.clone();
    let mut bearer = Bearer { control_key: None, floor_key: None, name, subchannels, occupancy, ..*bearer };
    edit(&mut bearer);
    Arc::new(bearer)
}

pub(crate) fn move_to_ipv6(bearer: &mut Bearer) {
    for address in bearer.subchannels.iter_mut().map(|subchannel| &mut subchannel.media).chain(&mut bearer.control) {
        let low = octets(address.ip()).iter().fold(0, |bits, &octet| bits << 8 | u128::from(octet));
        address.set_ip(Ipv6Addr::from_bits(0xff3e << 112 | low).into());
    }
}

/// Makes a mapping on demand, with T16 so long that Map is not repeated during a story.
pub(crate) fn on_demand(mapping: &mut MappingConfig) {
    mapping.on_demand = true;
    mapping.timers.repeat_map = secs(3600);
}

fn octets(ip: IpAddr) -> Vec<u8> {
    match ip {
        IpAddr::V4(ip) => ip.octets().into(),
        IpAddr::V6(ip) => ip.octets().into(),
    }
}

/// Names a subchannel. An address whose port is not the usual one for `channel` is printed as it is.
pub(crate) fn name(address: SocketAddr, channel: Channel) -> String {
    match (&octets(address.ip())[..], address.port(), channel) {
        (&[.., bearer, 0, 1], CONTROL_PORT, Channel::Floor) => format!("{}/control", NAMES[usize::from(bearer)]),
        (&[.., bearer, 1, index], MEDIA_PORT, Channel::Media)
        | (&[.., bearer, 1, index], FLOOR_PORT, Channel::Floor) => {
            format!("{}/{index}", NAMES[usize::from(bearer)])
        }
        _ => address.to_string(),
    }
}

/// Returns what is broadcast for a datagram that was sent to a bearer.
pub(super) fn broadcast(copy: Transmit<'_>) -> Sent {
    let (delivery, to, payload) = match copy.multicast {
        Some(multicast) => (Delivery::Multicast(multicast), copy.to, copy.bytes),
        None => unwrap_tunnel(copy.to, copy.bytes),
    };
    Sent { to: name(to, copy.port.channel), port: copy.port, bytes: payload.to_vec(), delivery: Some(delivery) }
}

/// Reads the inner headers without the codec that wrote them, and checks their lengths and checksums.
fn unwrap_tunnel(tunnel: SocketAddr, packet: &[u8]) -> (Delivery, SocketAddr, &[u8]) {
    let word = |bytes: &[u8], at: usize| u16::from_be_bytes([bytes[at], *bytes.get(at + 1).unwrap_or(&0)]);
    let sum = |bytes: &[u8]| (0..bytes.len()).step_by(2).map(|at| usize::from(word(bytes, at))).sum::<usize>();
    let ip = |bytes: &[u8]| match <[u8; 4]>::try_from(bytes) {
        Ok(octets) => IpAddr::V4(Ipv4Addr::from(octets)),
        Err(_) => IpAddr::from(<[u8; 16]>::try_from(bytes).unwrap()),
    };
    let (addresses, ttl, udp) = if packet[0] == 0x45 {
        assert_eq!((usize::from(word(packet, 2)), packet[9], sum(&packet[..20]) % 0xffff), (packet.len(), 17, 0));
        (&packet[12..20], packet[8], &packet[20..])
    } else {
        assert_eq!((packet[0] >> 4, usize::from(word(packet, 4)), packet[6]), (6, packet.len() - 40, 17));
        (&packet[8..40], packet[7], &packet[40..])
    };
    assert_eq!(usize::from(word(udp, 4)), udp.len());
    assert!(word(udp, 6) != 0 && (sum(addresses) + 17 + udp.len() + sum(udp)) % 0xffff == 0, "wrong UDP checksum");
    let (source, to) = addresses.split_at(addresses.len() / 2);
    (Delivery::Tunnel { to: tunnel, source: ip(source), ttl }, (ip(to), word(udp, 2)).into(), &udp[8..])
}

/// Call control. The group of call 0 is `call0`, and so on.
impl TestCall {
    pub(crate) fn map(&mut self, bearer: &Arc<Bearer>) -> Outcome {
        self.map_with(bearer, |_| {})
    }

    pub(crate) fn map_with(&mut self, bearer: &Arc<Bearer>, edit: impl FnOnce(&mut MappingConfig)) -> Outcome {
        self.map_call(0, bearer, edit)
    }

    pub(crate) fn map_call(
        &mut self,
        call: u32,
        bearer: &Arc<Bearer>,
        edit: impl FnOnce(&mut MappingConfig),
    ) -> Outcome {
        let mut mapping = MappingConfig {
            bearer: bearer.clone(),
            announce_on: bearer.clone(),
            group: format!("sip:call{call}@example.org").into(),
            subchannel: None,
            on_demand: false,
            timers: MappingTimers::default(),
        };
        edit(&mut mapping);
        self.records.mappings.insert((CallId(call), bearer.id), mapping.clone());
        self.engine.put_mapping(self.now, CallId(call), mapping);
        self.turn()
    }

    pub(crate) fn unmap(&mut self, bearer: &Bearer) -> Outcome {
        self.engine.remove_mapping(self.now, MAIN_CALL, bearer.id);
        self.records.mappings.remove(&(MAIN_CALL, bearer.id));
        self.turn()
    }

    pub(crate) fn mapping(&self, call: u32, bearer: &Bearer) -> Option<MappingStatus> {
        self.engine.mapping(CallId(call), bearer.id)
    }

    pub(crate) fn page(&mut self, bearer: &Bearer) -> Outcome {
        self.engine.page(bearer, &"sip:call0@example.org".into(), SERVER);
        self.turn()
    }

    /// Passes on a member's report that it listens.
    pub(crate) fn listen(&mut self, member: Member, bearer: &Bearer) -> Outcome {
        self.set(member, |member| member.bearer = Some(bearer.id))
    }

    pub(crate) fn stop_listening(&mut self, member: Member) -> Outcome {
        self.set(member, |member| member.bearer = None)
    }
}
