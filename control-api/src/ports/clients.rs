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
    /// A hash, which is enough for a preference.
    user: u32,
}

impl Claim {
    pub(super) fn new(leg: &LegSpec, hasher: &RandomState) -> Self {
        let ip_key = |ip: IpAddr| hasher.hash_one(ip) & !BELOW_IP;
        let given = [("media", MEDIA, leg.media), ("floor", FLOOR, leg.floor)].map(|(field, kind, address)| {
            (field, address.map(|address| ip_key(address.ip()) | kind | Key::from(address.port())))
        });
        Self { given, nat_ip: leg.nat_ip.map(ip_key), user: hasher.hash_one(&leg.user) as u32 }
    }

    fn keys(&self) -> impl Iterator<Item = Key> {
        self.given.iter().filter_map(|&(_, key)| key).chain(self.nat_ip)
    }
}

#[derive(Debug, Default)]
pub(super) struct Clients {
    addresses: BTreeSet<Key>,
    users: Tally<u32>,
}

impl Clients {
    /// The field by which the leg could be taken for another, if any.
    pub(super) fn clash(&self, claim: &Claim) -> Option<&'static str> {
        if claim.nat_ip.is_some_and(|ip| self.addresses.range(ip..=ip | BELOW_IP).next().is_some()) {
            return Some("nat_ip");
        }
        let taken = |key: Key| self.addresses.contains(&key) || self.addresses.contains(&(key & !BELOW_IP));
        claim.given.iter().find(|(_, key)| key.is_some_and(taken)).map(|&(field, _)| field)
    }

    pub(super) fn has_user_of(&self, claim: &Claim) -> bool {
        self.users.contains(&claim.user)
    }

    pub(super) fn add(&mut self, claim: &Claim) {
        self.addresses.extend(claim.keys());
        self.users.add(claim.user);
    }

    pub(super) fn remove(&mut self, claim: &Claim) {
        claim.keys().for_each(|key| _ = self.addresses.remove(&key));
        self.users.remove(claim.user);
    }
}
