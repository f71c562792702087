//! What the controller does with bearers, and the simulated cells that broadcast the packets sent to them.

use std::net::{IpAddr, SocketAddr};

use floorplane_engine::{BearerId, CallRelease};
use floorplane_model::{Key, Record};
use floorplane_state::Method;
use serde_json::{Value, json};

use crate::Verdict;
use crate::network::Packet;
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
    pub(crate) fn make_bearers(&mut self) -> Verdict {
        for bearer in 0..BEARERS {
            let subchannel = |index| {
                let media = address(bearer, index as u8);
                json!({"media": media, "floor": SocketAddr::new(media.ip(), 9002)})
            };
            let body = json!({
                "tmgi": format!("{bearer:06}"),
                "tunnel": (bearer == 0).then(|| SocketAddr::from(TUNNEL)),
                "control": address(bearer, CONTROL),
                "subchannels": Value::from_iter((0..self.rng.range(1..3)).map(subchannel)),
            });
            let key = Key::Bearer(format!("b{bearer}").into());
            self.change(Method::Put, &key, &body)?;
            let Some(Record::Bearer(record)) = self.control.state.record(&key) else { unreachable!("it has been put") };
            self.model.bearers.push(BearerId(record.id));
            self.model.subchannels.push(record.spec.subchannels().len() as u32);
        }
        Ok(())
    }

    pub(crate) fn change_mapping(&mut self, call: usize) -> Verdict {
        let bearer = self.rng.range(0..BEARERS.into()) as usize;
        let key = Key::mapping(&self.model.calls[call].name, &format!("b{bearer}"));
        if self.control.state.record(&key).is_some() && self.rng.percent(60) {
            return self.delete(key, CallRelease::Silent);
        }
        let body = json!({
            "subchannel": self.rng.percent(25).then(|| self.rng.range(0..self.model.subchannels[bearer])),
            "when": self.rng.pick(&["always", "on_demand"]),
            "announce_on": self.random_bearer(),
        });
        self.change(Method::Put, &key, &body)
    }

    /// The bearer on which a member reports listening, or null for unicast.
    pub(crate) fn random_report(&mut self) -> Value {
        json!(self.rng.percent(70).then(|| self.random_bearer()))
    }

    fn random_bearer(&mut self) -> String {
        format!("b{}", self.rng.range(0..BEARERS.into()))
    }

    /// Changes the bearer on which a member listens. Unlike other changes to a member, this is made while copies and
    /// worker messages are still waiting.
    pub(crate) fn report_listening(&mut self, member: usize) -> Verdict {
        let body = json!({"bearer": self.random_report()});
        self.patch_leg(member, &body)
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
