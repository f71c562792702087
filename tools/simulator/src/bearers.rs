//! What the controller does with bearers, and the simulated cells that broadcast the packets sent to them.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::{
    Bearer, BearerId, CallId, Command, Delivery, MappingConfig, MappingTimers, Multicast, Subchannel, Tmgi,
};

use crate::Verdict;
use crate::network::Packet;
use crate::oracle::Input;
use crate::world::{Shown, World};

const BEARERS: u8 = 2;
/// The last octet of the general purpose subchannel's address.
const CONTROL: u8 = 255;
const TUNNEL: ([u8; 4], u16) = ([192, 0, 2, 9], 5000);
/// The size of an IPv4 header and a UDP header.
const INNER_HEADER_BYTES: usize = 28;

fn address(bearer: u8, subchannel: u8) -> SocketAddr {
    ([232, 0, bearer, subchannel], 9000).into()
}

/// Returns the indices of the bearer and the subchannel that a multicast address stands for.
pub(crate) fn place_of(address: SocketAddr) -> (usize, usize) {
    let IpAddr::V4(ip) = address.ip() else { unreachable!("the simulator has only IPv4") };
    (ip.octets()[2].into(), ip.octets()[3].into())
}

impl World<'_> {
    /// Makes one bearer behind a tunnel and one with plain multicast. They have so few subchannels that calls compete
    /// for them.
    pub(crate) fn make_bearers(&mut self) {
        for id in 0..BEARERS {
            let subchannel =
                |index| Subchannel { media: address(id, index as u8), media_line: 1, floor: Some((2, 9002)) };
            self.model.bearers.push(Arc::new(Bearer {
                control_key: None,
                floor_key: None,
                id: BearerId(id.into()),
                name: format!("b{id}").into(),
                tmgi: Tmgi { service_id: [0, 0, id], plmn: None },
                delivery: match id {
                    0 => Delivery::Tunnel { to: TUNNEL.into(), source: [192, 0, 2, 1].into(), ttl: 8 },
                    _ => Delivery::Multicast(Multicast { interface: 1, ttl: 8, source: None }),
                },
                control: Some(address(id, CONTROL)),
                subchannels: (0..self.rng.range(1..3)).map(subchannel).collect(),
                occupancy: Arc::default(),
            }));
        }
    }

    pub(crate) fn change_mapping(&mut self, call: usize) -> Verdict {
        let bearer = self.rng.pick(&self.model.bearers);
        let announce_on = self.rng.pick(&self.model.bearers);
        let mapped = self
            .model
            .mappings
            .extract_if(.., |(other, mapping)| (*other, mapping.bearer.id) == (call, bearer.id))
            .count()
            > 0;
        let home = self.model.homes[call];
        if mapped && self.rng.percent(60) {
            self.trace(format_args!("controller unmaps c{call} from {}", bearer.name));
            self.node.command(self.now, home, Command::RemoveMapping(CallId(call as u32), bearer.id));
            return self.observe(Input::Change);
        }
        // Map is repeated only rarely, because its repeats would otherwise be most of a run's packets.
        let timers = MappingTimers {
            conversation: self.rng.millis(300..5000),
            repeat_map: Duration::from_secs(10),
            ..Default::default()
        };
        let subchannel = self.rng.percent(25).then(|| self.rng.range(0..bearer.subchannels.len() as u32) as u8);
        let group = self.model.calls[call].name.clone();
        let on_demand = self.rng.percent(50);
        self.trace(format_args!(
            "controller maps c{call} to {}, subchannel {subchannel:?}, on demand {on_demand}",
            bearer.name
        ));
        let config = MappingConfig { bearer, announce_on, group, subchannel, on_demand, timers };
        self.model.mappings.push((call, config.clone()));
        self.node.command(self.now, home, Command::PutMapping(CallId(call as u32), Box::new(config)));
        self.observe(Input::Change)
    }

    pub(crate) fn random_report(&mut self) -> Option<BearerId> {
        self.rng.percent(70).then(|| BearerId(self.rng.range(0..BEARERS.into())))
    }

    /// Changes the bearer on which a member listens. Unlike other changes to a member, this is made while copies and
    /// worker messages are still waiting.
    pub(crate) fn report_listening(&mut self, member: usize) -> Verdict {
        self.model.members[member].config.participant.bearer = self.random_report();
        self.put_leg(member, false, false)
    }

    pub(crate) fn broadcast(&mut self, sent: &Packet) -> Verdict {
        let mut packet = sent.clone();
        if sent.remote == TUNNEL.into() {
            let (header, payload) =
                sent.bytes.split_first_chunk::<INNER_HEADER_BYTES>().expect("a tunnel carries IP packets");
            let [.., a, b, c, d, _, _, high, low, _, _, _, _] = *header;
            packet.remote = ([a, b, c, d], u16::from_be_bytes([high, low])).into();
            packet.bytes = payload.into();
        }
        self.trace(format_args!("node casts {}", Shown(&packet)));
        for member in self.oracle.check_broadcast(&self.model, &packet)? {
            self.network.send(self.now, Packet { member: Some(member), ..packet.clone() }, &mut self.rng);
        }
        Ok(())
    }
}
