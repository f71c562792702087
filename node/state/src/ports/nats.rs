//! For each NAT: the blocks that its legs are on or have just left, and what is known of it.

use std::collections::{BTreeMap, HashMap};

use super::block_id::BlockId;
use super::claim::{BELOW_IP, Belief, Claim, Fit, Key};

/// Once so many invited legs have turned out to be behind the NAT of another, the next may well be too.
const COMMON_FROM: u32 = 8;

/// One NAT on one block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Presence {
    /// Its legs, by [`Belief`].
    legs: [u32; 3],
    /// Its legs that have just left.
    rests: u32,
    /// Media has come from the NAT in place of the leg's given address.
    is_proven: bool,
}

#[derive(Debug, Default)]
struct Nat {
    legs: u32,
    /// Those that are certainly behind it and were invited.
    invited: u32,
    proven_blocks: u32,
}

#[derive(Debug, Default)]
pub(super) struct Nats {
    nats: HashMap<Key, Nat>,
    presence: BTreeMap<(Key, BlockId), Presence>,
    /// By NAT and [word](BlockId::word), a bit for each block that fits worse than free, resting and doubtful. With
    /// these, a search passes over 64 of a NAT's blocks in one step.
    ruled_out: HashMap<(Key, usize), [u64; 3]>,
    /// The invited legs of each NAT beyond its first.
    repeats: u32,
}

impl Presence {
    fn has(&self, belief: Belief) -> bool {
        self.legs[belief as usize] > 0
    }

    fn has_legs(&self) -> bool {
        self.legs != [0; 3]
    }
}

impl Nats {
    /// Judges by the NATs on the block alone, and leaves out the leg that has the claim `own`.
    pub(super) fn fit(&self, block: BlockId, claim: &Claim, own: Option<&Claim>) -> Fit {
        let others = |nat| {
            let mut present = self.presence(nat, block);
            if let Some((_, belief)) = own.and_then(|own| own.nat).filter(|&(own, _)| own == nat) {
                present.legs[belief as usize] = present.legs[belief as usize].saturating_sub(1);
            }
            present
        };
        let of_nat = claim.nat.map_or(Fit::Free, |(nat, belief)| {
            let present = others(nat);
            match belief {
                Belief::Certain if present.has(Belief::Certain) || present.has(Belief::Possible) => {
                    Fit::Clash("nat_ip")
                }
                Belief::Possible if present.has(Belief::Certain) => Fit::Clash("nat_ip"),
                _ if present.has_legs() => Fit::Doubtful,
                _ if present.rests > 0 => Fit::Resting,
                _ => Fit::Free,
            }
        });
        let of_given = claim.given().map(|given| match others(given.key & !BELOW_IP) {
            present if present.has(Belief::Certain) => Fit::Clash(given.field),
            present if present.has_legs() => Fit::Doubtful,
            _ => Fit::Free,
        });
        of_given.fold(of_nat, Fit::max)
    }

    /// The blocks of one word that cannot fit a leg of this host as well as `fit`.
    pub(super) fn ruled_out(&self, host: Key, word: usize, fit: Fit) -> u64 {
        let [free, resting, doubtful] = self.ruled_out.get(&(host, word)).copied().unwrap_or_default();
        match fit {
            Fit::Free => free,
            Fit::Resting | Fit::Ringing => resting,
            Fit::Doubtful | Fit::Clash(_) => doubtful,
        }
    }

    /// Whether it is common on this node for invited legs to share a NAT.
    pub(super) fn are_shared(&self) -> bool {
        self.repeats >= COMMON_FROM
    }

    /// Whether its legs' media has shown it to be a NAT. One stray packet from a gateway with many calls does not.
    pub(super) fn is_proven(&self, nat: Key) -> bool {
        self.nats.get(&nat).is_some_and(|nat| 4 * nat.proven_blocks > nat.legs)
    }

    /// Whether a leg on the block is behind this NAT, and no media has come from there yet.
    pub(super) fn is_unlearned_on(&self, nat: Key, block: BlockId) -> bool {
        let present = self.presence(nat, block);
        present.has(Belief::Certain) && !present.is_proven
    }

    /// The last of the blocks that its legs are on or have just left.
    pub(super) fn last_block(&self, nat: Key) -> Option<BlockId> {
        self.presence.range((nat, BlockId(0))..=(nat, BlockId(u32::MAX))).next_back().map(|(&(_, block), _)| block)
    }

    /// For a leg that comes (1) or goes (-1).
    pub(super) fn count(&mut self, block: BlockId, claim: &Claim, change: i32) {
        let Some((key, belief)) = claim.nat else { return };
        let was_proven = self.presence(key, block).is_proven;
        let present = self.edit(key, block, |present| {
            present.legs[belief as usize] = present.legs[belief as usize].saturating_add_signed(change);
            present.is_proven &= present.has_legs();
        });
        let nat = self.nats.entry(key).or_default();
        nat.legs = nat.legs.saturating_add_signed(change);
        nat.proven_blocks -= u32::from(was_proven && !present.is_proven);
        if claim.was_invited && belief == Belief::Certain {
            self.repeats -= nat.invited.saturating_sub(1);
            nat.invited = nat.invited.saturating_add_signed(change);
            self.repeats += nat.invited.saturating_sub(1);
        }
        if nat.legs == 0 {
            self.nats.remove(&key);
        }
    }

    pub(super) fn count_rest(&mut self, nat: Key, block: BlockId, change: i32) {
        self.edit(nat, block, |present| present.rests = present.rests.saturating_add_signed(change));
    }

    pub(super) fn note_proof(&mut self, key: Key, block: BlockId) {
        let present = self.presence(key, block);
        if let Some(nat) = self.nats.get_mut(&key).filter(|_| present.has_legs() && !present.is_proven) {
            nat.proven_blocks += 1;
            self.edit(key, block, |present| present.is_proven = true);
        }
    }

    fn presence(&self, nat: Key, block: BlockId) -> Presence {
        self.presence.get(&(nat, block)).copied().unwrap_or_default()
    }

    fn edit(&mut self, nat: Key, block: BlockId, edit: impl FnOnce(&mut Presence)) -> Presence {
        let mut present = self.presence(nat, block);
        edit(&mut present);
        let is_there = present != Presence::default();
        if is_there {
            self.presence.insert((nat, block), present);
        } else {
            self.presence.remove(&(nat, block));
        }
        let words = self.ruled_out.entry((nat, block.word())).or_default();
        for (word, is_set) in words.iter_mut().zip([is_there, present.has_legs(), present.has(Belief::Certain)]) {
            *word = if is_set { *word | block.bit() } else { *word & !block.bit() };
        }
        if *words == [0; 3] {
            self.ruled_out.remove(&(nat, block.word()));
        }
        present
    }
}
