//! The given addresses and the users on one port block.

use std::collections::BTreeSet;

use super::claim::{BELOW_IP, Belief, Claim, Fit, Given, Key};
use super::tally::Tally;

#[derive(Debug, Default)]
pub(super) struct Clients {
    /// The addresses that packets come from.
    direct: BTreeSet<Key>,
    /// The addresses that are inside a NAT, each with that NAT.
    inside: BTreeSet<(Key, Key)>,
    users: Tally<u32>,
}

impl Clients {
    /// By the given addresses alone.
    pub(super) fn fit(&self, claim: &Claim) -> Fit {
        let of_nat = match claim.nat {
            Some((nat, Belief::Certain)) if self.has_host(nat) => Fit::Clash("nat_ip"),
            Some((nat, _)) if self.has_host(nat) => Fit::Doubtful,
            _ => Fit::Free,
        };
        let of_given = |Given { field, key, inside }| {
            let is_inside_any = self.inside.range((key, 0)..=(key, Key::MAX)).next().is_some();
            if self.direct.contains(&key) || inside.map_or(is_inside_any, |nat| self.inside.contains(&(key, nat))) {
                Fit::Clash(field)
            } else if is_inside_any && !claim.believes(Belief::Certain) {
                Fit::Doubtful
            } else {
                Fit::Free
            }
        };
        claim.given().map(of_given).fold(of_nat, Fit::max)
    }

    pub(super) fn has_host_of(&self, claim: &Claim) -> bool {
        claim.given().any(|given| self.has_host(given.key))
    }

    fn has_host(&self, key: Key) -> bool {
        let (first, last) = (key & !BELOW_IP, key | BELOW_IP);
        self.direct.range(first..=last).next().is_some()
            || self.inside.range((first, 0)..=(last, Key::MAX)).next().is_some()
    }

    pub(super) fn has_user_of(&self, claim: &Claim) -> bool {
        self.users.contains(&claim.user)
    }

    pub(super) fn add(&mut self, claim: &Claim) {
        for given in claim.given() {
            match given.inside {
                Some(nat) => self.inside.insert((given.key, nat)),
                None => self.direct.insert(given.key),
            };
        }
        self.users.add(claim.user);
    }

    pub(super) fn remove(&mut self, claim: &Claim) {
        for given in claim.given() {
            match given.inside {
                Some(nat) => self.inside.remove(&(given.key, nat)),
                None => self.direct.remove(&given.key),
            };
        }
        self.users.remove(claim.user);
    }
}
