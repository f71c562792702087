//! The clients on one port block, as far as is needed to tell whether another could be taken for one of them.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;

use super::tally::Tally;
use crate::model::LegSpec;

/// An address in 64 bits: 46 of a hash of its IP address, 2 for its use, and 16 for its port. So those of one
/// IP address are adjacent. Should two hashes be equal, a leg only goes to another block than it might have.
type Key = u64;
const BELOW_IP: Key = (1 << 18) - 1;
const MEDIA: Key = 1 << 16;
const FLOOR: Key = 2 << 16;

/// What a leg takes up on a block.
#[derive(Debug)]
pub(super) struct Claim {
    /// With its field.
    given: [(&'static str, Option<Key>); 2],
    /// It has neither use nor port.
    nat_ip: Option<Key>,
    /// It is behind a NAT of its own address. That is seldom a NAT at all, and often a host with many calls.
    own_nat: bool,
    /// It may share a port with a client behind a NAT of its address. Its own packets are still told apart.
    beside_nat: bool,
    /// A hash, which is enough for a preference.
    user: u32,
}

impl Claim {
    pub(super) fn new(leg: &LegSpec, hasher: &RandomState) -> Self {
        let ip_key = |ip: IpAddr| hasher.hash_one(ip) & !BELOW_IP;
        let given = [("media", MEDIA, leg.media), ("floor", FLOOR, leg.floor)].map(|(field, kind, address)| {
            (field, address.map(|address| ip_key(address.ip()) | kind | Key::from(address.port())))
        });
        let beside_nat = leg.sdp.as_ref().is_some_and(|exchange| exchange.beside_nat);
        Self {
            given,
            nat_ip: leg.nat_ip.map(ip_key),
            own_nat: is_own_nat(leg),
            beside_nat,
            user: hasher.hash_one(&leg.user) as u32,
        }
    }

    /// What it takes up beyond `held`. What a leg holds it keeps, whoever has come beside it since.
    pub(super) fn beyond(self, held: &Self) -> Self {
        let new = |key: Option<Key>| key.filter(|&key| held.keys().all(|own| own != key));
        Self { given: self.given.map(|(field, key)| (field, new(key))), nat_ip: new(self.nat_ip), ..self }
    }

    fn keys(&self) -> impl Iterator<Item = Key> {
        self.given.iter().filter_map(|&(_, key)| key).chain(self.nat_ip)
    }
}

pub(super) fn is_own_nat(leg: &LegSpec) -> bool {
    leg.media.is_some_and(|media| Some(media.ip()) == leg.nat_ip)
}

#[derive(Debug, Default)]
pub(super) struct Clients {
    pub(super) own_nats: u32,
    addresses: BTreeSet<Key>,
    users: Tally<u32>,
}

impl Clients {
    /// The field by which the leg could be taken for another, if any.
    pub(super) fn clash(&self, claim: &Claim) -> Option<&'static str> {
        if claim.nat_ip.is_some_and(|ip| self.has_host(ip)) {
            return Some("nat_ip");
        }
        let has_nat_of = |key: Key| !claim.beside_nat && self.addresses.contains(&(key & !BELOW_IP));
        let taken = |key: Key| self.addresses.contains(&key) || has_nat_of(key);
        claim.given.iter().find(|(_, key)| key.is_some_and(taken)).map(|&(field, _)| field)
    }

    pub(super) fn has_host_of(&self, claim: &Claim) -> bool {
        claim.keys().any(|key| self.has_host(key))
    }

    fn has_host(&self, key: Key) -> bool {
        self.addresses.range(key & !BELOW_IP..=key | BELOW_IP).next().is_some()
    }

    pub(super) fn has_user_of(&self, claim: &Claim) -> bool {
        self.users.contains(&claim.user)
    }

    pub(super) fn add(&mut self, claim: &Claim) {
        self.addresses.extend(claim.keys());
        self.own_nats += u32::from(claim.own_nat);
        self.users.add(claim.user);
    }

    pub(super) fn remove(&mut self, claim: &Claim) {
        claim.keys().for_each(|key| _ = self.addresses.remove(&key));
        self.own_nats -= u32::from(claim.own_nat);
        self.users.remove(claim.user);
    }
}
