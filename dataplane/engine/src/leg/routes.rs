//! Finds the leg of a packet, by local port and remote address.

use std::hash::BuildHasher;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use hashbrown::{DefaultHashBuilder, HashTable};

use super::Path;
use crate::{LegId, RtcpPort, Transport, pool_of};

/// The port under which a NAT's IP address is entered. It matches every port, so learning a port changes no table.
const ANY_PORT: u16 = 0;
/// The IP address under which a leg that may be anywhere is entered, whatever its IP family.
const ANY_IP: IpAddr = IpAddr::V6(Ipv6Addr::UNSPECIFIED);

/// The tables hold only hashes of addresses. The caller compares the full address with the leg's own.
#[derive(Debug, Default)]
pub(crate) struct Routes {
    /// Each local port has its own table, so that growing one takes little time however many legs the worker has.
    tables: Vec<[HashTable<(u32, LegId)>; 3]>,
    hasher: DefaultHashBuilder,
}

impl Routes {
    /// The legs that a packet may be from, the likeliest first. There is nearly always at most one.
    pub(crate) fn find(&self, block: u32, path: Path, from: SocketAddr) -> impl Iterator<Item = LegId> {
        // RTCP nearly always comes from the media port plus one, so it is looked up in the media table. Only other RTCP
        // ports have their own entries.
        let (table, given_port) = match path {
            Path::Rtcp => (Path::Media, from.port().wrapping_sub(1)),
            _ => (path, from.port()),
        };
        let key = move |step| match step {
            0 => Some((table, (from.ip(), given_port))),
            1 => (path == Path::Rtcp).then_some((path, (from.ip(), from.port()))),
            2 => Some((table, (from.ip(), ANY_PORT))),
            3 => Some((table, (pool_of(from.ip()), ANY_PORT))),
            _ => Some((table, (ANY_IP, ANY_PORT))),
        };
        let tables = self.tables.get(block as usize);
        (0..5).filter_map(move |step| tables.zip(key(step))).flat_map(move |(tables, (path, key))| {
            let hash = self.hash(key);
            tables[path as usize].iter_hash(widen(hash)).filter(move |(other, _)| *other == hash).map(|&(_, leg)| leg)
        })
    }

    /// Whether no other leg on the block has an address or a NAT.
    pub(crate) fn is_alone(&self, block: u32, leg: LegId) -> bool {
        self.tables[block as usize][Path::Media as usize].iter().all(|&(_, other)| other == leg)
    }

    pub(crate) fn insert(&mut self, leg: LegId, transport: &Transport) {
        let block = transport.block as usize;
        if self.tables.len() <= block {
            self.tables.resize_with(block + 1, Default::default);
        }
        for (path, key) in keys(transport) {
            let hash = self.hash(key);
            self.tables[block][path as usize].insert_unique(widen(hash), (hash, leg), |&(hash, _)| widen(hash));
        }
    }

    pub(crate) fn remove(&mut self, leg: LegId, transport: &Transport) {
        for (path, key) in keys(transport) {
            let hash = self.hash(key);
            let found =
                self.tables[transport.block as usize][path as usize].find_entry(widen(hash), |&at| at == (hash, leg));
            found.expect("a leg's routes are those of its transport").remove();
        }
    }

    fn hash(&self, key: (IpAddr, u16)) -> u32 {
        (self.hasher.hash_one(key) >> 32) as u32
    }
}

/// Repeats a 32-bit hash, because the hash table uses both the highest and the lowest bits of a 64-bit one.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

fn keys(transport: &Transport) -> impl Iterator<Item = (Path, (IpAddr, u16))> {
    // A pool includes the NAT's own address, so the leg needs only one of the two entries.
    let nat = transport.nat_ip.map(|ip| (if transport.nat.pool { pool_of(ip) } else { ip }, ANY_PORT));
    let anywhere = transport.nat.anywhere.then_some((ANY_IP, ANY_PORT));
    let rtcp = match (transport.media, transport.rtcp) {
        (Some(media), RtcpPort::Other(port)) => Some((Path::Rtcp, (media.ip(), port))),
        _ => None,
    };
    let is_invited = transport.media.is_none();
    [(Path::Media, transport.media), (Path::Floor, transport.floor)]
        .into_iter()
        .filter(move |(_, given)| given.is_some() || is_invited)
        .flat_map(move |(path, given)| {
            [given.map(|given| (given.ip(), given.port())), nat, anywhere]
                .into_iter()
                .flatten()
                .map(move |key| (path, key))
        })
        .chain(rtcp)
}
