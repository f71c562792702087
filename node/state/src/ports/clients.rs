//! The given addresses and the users on one port block.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::RangeInclusive;

use super::claim::{BELOW_IP, Certainty, Claim, Fit, GivenAddress, Key};
use super::multiset::Multiset;

/// Each address has a count, because two legs hold the same one for a moment when stored changes swap their addresses.
#[derive(Debug, Default)]
pub(super) struct Clients {
    /// The given addresses that are not behind a NAT.
    direct: BTreeMap<Key, u8>,
    /// The given addresses that are behind a NAT, each paired with that NAT.
    inside: BTreeMap<(Key, Key), u8>,
    users: Multiset<u32>,
    pools: Multiset<Key>,
}

impl Clients {
    /// How well `claim` fits beside the given addresses on the block, not counting those of the claim `own`.
    pub(super) fn fit(&self, claim: &Claim, own: Option<&Claim>) -> Fit {
        let of_nat = match claim.nat {
            Some((nat, Certainty::Certain)) if self.has_host(nat, own) => Fit::Clash("nat_ip"),
            Some((nat, _)) if self.has_host(nat, own) => Fit::Ambiguous,
            _ => Fit::Free,
        };
        let of_given = |GivenAddress { field, key, inside }| {
            let is_inside_any = self.has_inside((key, 0)..=(key, Key::MAX), own);
            let is_inside_same = inside.map_or(is_inside_any, |nat| self.has_inside((key, nat)..=(key, nat), own));
            if is_inside_same || self.direct.get(&key).is_some_and(|&count| count > holds(own, key, None)) {
                Fit::Clash(field)
            } else if is_inside_any && !claim.has_certainty(Certainty::Certain) {
                Fit::Ambiguous
            } else {
                Fit::Free
            }
        };
        claim.given().map(of_given).fold(of_nat, Fit::max)
    }

    pub(super) fn has_host_of(&self, claim: &Claim) -> bool {
        claim.given().any(|given| self.has_host(given.key, None))
    }

    /// Whether a leg on the block is behind the claim's pool, so that neither could be learned from that pool.
    pub(super) fn has_pool_of(&self, claim: &Claim) -> bool {
        claim.pool.is_some_and(|pool| self.pools.contains(&pool))
    }

    pub(super) fn has_user_of(&self, claim: &Claim) -> bool {
        self.users.contains(&claim.user)
    }

    #[cfg(test)]
    pub(super) fn len(&self) -> (usize, usize) {
        (self.direct.len(), self.inside.len())
    }

    pub(super) fn add(&mut self, claim: &Claim) {
        self.count(claim, 1);
        self.users.add(claim.user);
        if let Some(pool) = claim.pool {
            self.pools.add(pool);
        }
    }

    pub(super) fn remove(&mut self, claim: &Claim) {
        self.count(claim, -1);
        self.users.remove(claim.user);
        if let Some(pool) = claim.pool {
            self.pools.remove(pool);
        }
    }

    fn count(&mut self, claim: &Claim, change: i8) {
        for given in claim.given() {
            match given.inside {
                Some(nat) => count(self.inside.entry((given.key, nat)), change),
                None => count(self.direct.entry(given.key), change),
            }
        }
    }

    fn has_host(&self, key: Key, own: Option<&Claim>) -> bool {
        let (first, last) = (key & !BELOW_IP, key | BELOW_IP);
        self.has_direct(first..=last, own) || self.has_inside((first, 0)..=(last, Key::MAX), own)
    }

    fn has_direct(&self, keys: RangeInclusive<Key>, own: Option<&Claim>) -> bool {
        self.direct.range(keys).any(|(&key, &count)| count > holds(own, key, None))
    }

    fn has_inside(&self, keys: RangeInclusive<(Key, Key)>, own: Option<&Claim>) -> bool {
        self.inside.range(keys).any(|(&(key, nat), &count)| count > holds(own, key, Some(nat)))
    }
}

/// Returns 1 if the claim has this address, and otherwise 0.
fn holds(claim: Option<&Claim>, key: Key, inside: Option<Key>) -> u8 {
    claim.is_some_and(|claim| claim.given().any(|given| (given.key, given.inside) == (key, inside))).into()
}

fn count<K: Ord>(entry: Entry<'_, K, u8>, change: i8) {
    match entry {
        Entry::Occupied(count) if count.get().saturating_add_signed(change) == 0 => _ = count.remove(),
        Entry::Occupied(mut count) => _ = count.insert(count.get().saturating_add_signed(change)),
        Entry::Vacant(count) if change > 0 => _ = count.insert(1),
        Entry::Vacant(_) => {}
    }
}
