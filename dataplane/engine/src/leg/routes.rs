//! Finds the leg of a packet, by local port and remote address.

use std::net::{IpAddr, SocketAddr};

use hashbrown::HashMap;

use crate::{Channel, LegId, Port, Transport};

/// Stands for every port of a NAT's address, so that learning one changes no table.
const ANY_PORT: u16 = 0;

/// A map for each local port, so that growing one is a short pause however many legs there are.
#[derive(Debug, Default)]
pub(crate) struct Routes(Vec<[ByAddress; 2]>);

type ByAddress = HashMap<(IpAddr, u16), LegId>;

impl Routes {
    pub(crate) fn find(&self, port: Port, from: SocketAddr) -> Option<LegId> {
        let legs = &self.0.get(port.block as usize)?[port.channel as usize];
        legs.get(&(from.ip(), from.port())).or_else(|| legs.get(&(from.ip(), ANY_PORT))).copied()
    }

    pub(crate) fn insert(&mut self, leg: LegId, transport: &Transport) {
        let block = transport.block as usize;
        if self.0.len() <= block {
            self.0.resize_with(block + 1, Default::default);
        }
        for (channel, key) in keys(transport) {
            self.0[block][channel as usize].insert(key, leg);
        }
    }

    pub(crate) fn remove(&mut self, transport: &Transport) {
        for (channel, key) in keys(transport) {
            self.0[transport.block as usize][channel as usize].remove(&key);
        }
    }
}

fn keys(transport: &Transport) -> impl Iterator<Item = (Channel, (IpAddr, u16))> {
    let nat = transport.nat_ip.map(|ip| (ip, ANY_PORT));
    [(Channel::Media, transport.media), (Channel::Floor, transport.floor)]
        .into_iter()
        .filter_map(|(channel, given)| Some((channel, given?)))
        .flat_map(move |(channel, given)| {
            [Some((given.ip(), given.port())), nat].into_iter().flatten().map(move |key| (channel, key))
        })
}
