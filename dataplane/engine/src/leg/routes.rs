//! Finds the leg of a packet, by local port and remote address.

use std::hash::BuildHasher;
use std::net::{IpAddr, SocketAddr};

use hashbrown::{DefaultHashBuilder, HashTable};

use crate::{Channel, LegId, Port, Transport};

/// Stands for every port of a NAT's address, so that learning one changes no table.
const ANY_PORT: u16 = 0;

/// It holds only hashes of addresses, since the legs have the addresses themselves.
#[derive(Debug, Default)]
pub(crate) struct Routes {
    /// A table for each local port, so that growing one is a short pause however many legs there are.
    tables: Vec<[HashTable<(u32, LegId)>; 2]>,
    hasher: DefaultHashBuilder,
}

impl Routes {
    /// The legs whose packet it may be. Nearly always, that is one at most.
    pub(crate) fn find(&self, port: Port, from: SocketAddr) -> impl Iterator<Item = LegId> {
        let table = self.tables.get(port.block as usize).map(|tables| &tables[port.channel as usize]);
        let keys = table.into_iter().flat_map(move |table| [from.port(), ANY_PORT].map(|port| (table, port)));
        keys.flat_map(move |(table, port)| {
            let hash = self.hash((from.ip(), port));
            table.iter_hash(widen(hash)).filter(move |(other, _)| *other == hash).map(|&(_, leg)| leg)
        })
    }

    pub(crate) fn insert(&mut self, leg: LegId, transport: &Transport) {
        let block = transport.block as usize;
        if self.tables.len() <= block {
            self.tables.resize_with(block + 1, Default::default);
        }
        for (table, key) in keys(transport) {
            let hash = self.hash(key);
            self.tables[block][table].insert_unique(widen(hash), (hash, leg), |&(hash, _)| widen(hash));
        }
    }

    pub(crate) fn remove(&mut self, leg: LegId, transport: &Transport) {
        for (table, key) in keys(transport) {
            let hash = self.hash(key);
            let found = self.tables[transport.block as usize][table].find_entry(widen(hash), |&at| at == (hash, leg));
            found.expect("a leg's routes are those of its transport").remove();
        }
    }

    fn hash(&self, key: (IpAddr, u16)) -> u32 {
        (self.hasher.hash_one(key) >> 32) as u32
    }
}

/// The table takes bits from both ends of a hash.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

/// Each with the index of its table.
fn keys(transport: &Transport) -> impl Iterator<Item = (usize, (IpAddr, u16))> {
    let nat = transport.nat_ip.map(|ip| (ip, ANY_PORT));
    [(Channel::Media as usize, transport.media), (Channel::Floor as usize, transport.floor)]
        .into_iter()
        .filter_map(|(table, given)| Some((table, given?)))
        .flat_map(move |(table, given)| {
            [Some((given.ip(), given.port())), nat].into_iter().flatten().map(move |key| (table, key))
        })
}
