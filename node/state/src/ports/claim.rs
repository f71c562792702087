//! What a leg takes up on a port block, and how well a block suits it.

use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};

use floorplane_model::{LegSpec, Source};

/// An address in 64 bits: 46 of a hash of its IP address, 2 for its use, and 16 for its port. So those of one
/// IP address are adjacent. Should two hashes be equal, a leg only goes to another block than it might have.
pub(super) type Key = u64;
pub(super) const BELOW_IP: Key = (1 << 18) - 1;
const MEDIA: Key = 1 << 16;
const FLOOR: Key = 2 << 16;

/// How well a block suits a leg, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    Free,
    /// A leg of the same NAT has just left it, and that leg's last packets may still come.
    Resting,
    /// An invited leg there has not answered, so a NAT's ports are learned only after a few seconds.
    Ringing,
    /// Packets from the given addresses can be told apart, but those from other ports of a NAT perhaps cannot. The
    /// worker drops such packets.
    Doubtful,
    /// The leg could be taken for another by this field.
    Clash(&'static str),
}

/// How sure the node is that a leg is behind its `nat_ip`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Belief {
    /// The leg has not answered yet.
    Expected,
    /// Its SIP came from there, but its media may come from its given addresses.
    Possible,
    Certain,
}

/// One of a leg's given addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Given {
    pub(super) field: &'static str,
    pub(super) key: Key,
    /// The NAT that it is inside. Another NAT may have the same address inside it.
    pub(super) inside: Option<Key>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Claim {
    pub(super) given: [Option<Given>; 2],
    /// The key has neither use nor port.
    pub(super) nat: Option<(Key, Belief)>,
    /// It is invited, and may turn out to be behind any NAT.
    pub(super) is_unknown: bool,
    /// It was given its block before its address was known.
    pub(super) was_invited: bool,
    /// A hash, which is enough for a preference.
    pub(super) user: u32,
}

impl Claim {
    pub(super) fn new(leg: &LegSpec, hasher: &RandomState) -> Self {
        let party = leg.sdp.as_deref().filter(|exchange| exchange.source == Source::OtherParty);
        let belief = match leg.media {
            _ if party.is_none_or(|party| party.nat_is_certain) => Belief::Certain,
            Some(_) => Belief::Possible,
            None => Belief::Expected,
        };
        let nat = leg.nat_ip.map(|ip| ip_key(ip, hasher));
        let given = |field, kind: Key, address: SocketAddr| {
            let ip = ip_key(address.ip(), hasher);
            Given { field, key: ip | kind | Key::from(address.port()), inside: nat.filter(|&nat| nat != ip) }
        };
        Self {
            given: [leg.media.map(|at| given("media", MEDIA, at)), leg.floor.map(|at| given("floor", FLOOR, at))],
            nat: nat.map(|nat| (nat, belief)),
            is_unknown: leg.media.is_none() && (nat.is_none() || belief != Belief::Certain),
            was_invited: leg.invite || party.is_some_and(|party| party.was_invited),
            user: hasher.hash_one(&leg.user) as u32,
        }
    }

    /// What it takes up beyond `held`. What a leg holds it keeps, whoever has come beside it since.
    pub(super) fn beyond(self, held: &Self) -> Self {
        let given = self.given.map(|given| given.filter(|_| !held.given.contains(&given)));
        Self { given, nat: self.nat.filter(|_| self.nat != held.nat), ..self }
    }

    pub(super) fn given(&self) -> impl Iterator<Item = Given> {
        self.given.into_iter().flatten()
    }

    pub(super) fn believes(&self, belief: Belief) -> bool {
        self.nat.is_some_and(|(_, own)| own == belief)
    }

    /// The IP address that its packets are most likely to come from.
    pub(super) fn host(&self) -> Option<Key> {
        self.nat.map(|(nat, _)| nat).or(self.given[0].map(|media| media.key & !BELOW_IP))
    }
}

pub(super) fn ip_key(ip: IpAddr, hasher: &RandomState) -> Key {
    hasher.hash_one(ip) & !BELOW_IP
}
