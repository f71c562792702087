//! The source addresses that a leg occupies on a port block, and how well a block suits the leg.

use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};

use floorplane_model::LegSpec;

/// An address in 64 bits: 46 bits of a hash of the IP address, 2 for the channel and 16 for the port. So the keys of
/// one IP address are adjacent. If two hashes collide, a leg merely avoids a block that it could have used.
pub(super) type Key = u64;
pub(super) const BELOW_IP: Key = (1 << 18) - 1;
const MEDIA: Key = 1 << 16;
const FLOOR: Key = 2 << 16;

/// How well a block suits a leg, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fit {
    Free,
    /// A leg behind the same NAT has just left the block, and its late packets may still arrive.
    Cooling,
    /// An invited leg on the block has not answered, so a NAT's ports would be learned only after a few seconds.
    Ringing,
    /// Packets from the given addresses can be told apart, but those from other ports of a NAT perhaps cannot. The
    /// worker drops the packets that are ambiguous.
    Ambiguous,
    /// A leg on the block needs it for itself, or its address cannot be learned.
    Reserved,
    /// The leg's packets could be mistaken for another leg's, because of the field that is named.
    Clash(&'static str),
}

/// How sure the node is that a leg is behind its `nat_ip`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Certainty {
    /// The leg has not answered yet.
    Expected,
    /// The leg's SIP came from there, but its media may come from its given addresses.
    Possible,
    Certain,
}

/// The media or floor address that a leg's request or SDP gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct GivenAddress {
    pub(super) field: &'static str,
    pub(super) key: Key,
    /// The NAT that the address is behind. The same private address may also be in use behind another NAT.
    pub(super) inside: Option<Key>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Claim {
    pub(super) given: [Option<GivenAddress>; 2],
    /// The IP address of the leg's NAT, as a key without a channel or a port.
    pub(super) nat: Option<(Key, Certainty)>,
    /// The leg is invited, and may turn out to be behind any NAT.
    pub(super) is_unknown: bool,
    /// The leg was given its block before its address was known.
    pub(super) was_invited: bool,
    pub(super) is_party: bool,
    /// The pool of addresses that the leg's NAT may have.
    pub(super) pool: Option<Key>,
    /// Nothing is known of the leg's NAT, so its address is learned only while it is alone on its block.
    pub(super) is_lone: bool,
    /// The leg may be learned from an address that call control has not named, so its port must be hard to guess.
    pub(super) is_exposed: bool,
    /// The port of this node that the leg names. Packets that a block sends to itself could be either party's.
    pub(super) named_port: Option<u16>,
    /// A hash of the leg's user. A collision does no harm, since the user only affects which block is preferred.
    pub(super) user: u32,
}

impl Claim {
    pub(super) fn new(leg: &LegSpec, hasher: &RandomState) -> Self {
        let party = leg.party();
        let certainty = match leg.media {
            _ if leg.nat_is_certain() => Certainty::Certain,
            Some(_) => Certainty::Possible,
            None => Certainty::Expected,
        };
        let nat = leg.nat_ip.map(|ip| ip_key(ip, hasher));
        let given = |field, kind: Key, address: SocketAddr| {
            let ip = ip_key(address.ip(), hasher);
            let is_outside = kind == FLOOR && leg.nat_rules().media_only;
            let inside = nat.filter(|&nat| nat != ip && !is_outside);
            GivenAddress { field, key: ip | kind | Key::from(address.port()), inside }
        };
        let pool = leg.nat_pool().map(|pool| ip_key(pool, hasher));
        Self {
            given: [leg.media.map(|at| given("media", MEDIA, at)), leg.floor.map(|at| given("floor", FLOOR, at))],
            nat: nat.map(|nat| (nat, certainty)),
            is_unknown: leg.media.is_none() && (nat.is_none() || certainty != Certainty::Certain),
            was_invited: leg.invite || party.is_some_and(|party| party.was_invited),
            is_party: party.is_some(),
            pool,
            is_lone: leg.has_unknown_nat(),
            is_exposed: leg.nat_rules().anywhere || pool.is_some() || leg.media.is_none(),
            named_port: None,
            user: hasher.hash_one(&leg.user) as u32,
        }
    }

    /// The part of this claim that is not in `held`. A leg keeps what it holds, whichever legs have joined it since.
    pub(super) fn beyond(self, held: &Self) -> Self {
        let given = self.given.map(|given| given.filter(|_| !held.given.contains(&given)));
        Self { given, nat: self.nat.filter(|_| self.nat != held.nat), ..self }
    }

    pub(super) fn given(&self) -> impl Iterator<Item = GivenAddress> {
        self.given.into_iter().flatten()
    }

    pub(super) fn has_certainty(&self, certainty: Certainty) -> bool {
        self.nat.is_some_and(|(_, own)| own == certainty)
    }

    /// The IP address that the leg's packets are most likely to come from.
    pub(super) fn host(&self) -> Option<Key> {
        self.nat.map(|(nat, _)| nat).or(self.given[0].map(|media| media.key & !BELOW_IP))
    }
}

pub(super) fn ip_key(ip: IpAddr, hasher: &RandomState) -> Key {
    hasher.hash_one(ip) & !BELOW_IP
}
