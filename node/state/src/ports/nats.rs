//! For each NAT: the blocks that its legs are on or have just left, and what is known of it.

use std::collections::{BTreeMap, HashMap};

use super::block_id::BlockId;
use super::claim::{BELOW_IP, Certainty, Claim, Fit, Key};

/// Once this many invited legs have turned out to share a NAT with another, the next one is expected to as well.
const MIN_SHARED_INVITED: u32 = 8;

/// The legs that one NAT has on one block.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct NatOnBlock {
    /// How many legs there are with each [`Certainty`].
    legs: [u32; 3],
    /// How many legs have recently left.
    departures: u32,
    /// Media has come from the NAT in place of the leg's given address.
    is_proven: bool,
}

#[derive(Debug, Default)]
struct Nat {
    legs: u32,
    /// How many of the legs were invited and are certainly behind the NAT.
    invited: u32,
    proven_blocks: u32,
}

#[derive(Debug, Default)]
pub(super) struct Nats {
    nats: HashMap<Key, Nat>,
    on_block: BTreeMap<(Key, BlockId), NatOnBlock>,
    /// For each NAT and [word](BlockId::word), three bit sets of blocks: those that fit worse than `Free`, `Cooling`
    /// and `Ambiguous`. With these, a search skips 64 of a NAT's blocks in one step.
    ruled_out: HashMap<(Key, usize), [u64; 3]>,
    /// How many invited legs share their NAT with an earlier invited leg.
    shared_invited: u32,
}

impl NatOnBlock {
    fn has(&self, certainty: Certainty) -> bool {
        self.legs[certainty as usize] > 0
    }

    fn has_legs(&self) -> bool {
        self.legs != [0; 3]
    }
}

impl Nats {
    /// How well `claim` fits beside the NATs on the block, not counting the leg that has the claim `own`.
    pub(super) fn fit(&self, block: BlockId, claim: &Claim, own: Option<&Claim>) -> Fit {
        let others = |nat| {
            let mut on_block = self.on_block(nat, block);
            if let Some((_, certainty)) = own.and_then(|own| own.nat).filter(|&(own, _)| own == nat) {
                on_block.legs[certainty as usize] = on_block.legs[certainty as usize].saturating_sub(1);
            }
            on_block
        };
        let of_nat = claim.nat.map_or(Fit::Free, |(nat, certainty)| {
            let on_block = others(nat);
            match certainty {
                Certainty::Certain if on_block.has(Certainty::Certain) || on_block.has(Certainty::Possible) => {
                    Fit::Clash("nat_ip")
                }
                Certainty::Possible if on_block.has(Certainty::Certain) => Fit::Clash("nat_ip"),
                _ if on_block.has_legs() => Fit::Ambiguous,
                _ if on_block.departures > 0 => Fit::Cooling,
                _ => Fit::Free,
            }
        });
        let of_given = claim.given().map(|given| match others(given.key & !BELOW_IP) {
            on_block if on_block.has(Certainty::Certain) => Fit::Clash(given.field),
            on_block if on_block.has_legs() => Fit::Ambiguous,
            _ => Fit::Free,
        });
        of_given.fold(of_nat, Fit::max)
    }

    /// The blocks of one word that cannot fit a leg of this host as well as `fit`.
    pub(super) fn ruled_out(&self, host: Key, word: usize, fit: Fit) -> u64 {
        let [free, cooling, ambiguous] = self.ruled_out.get(&(host, word)).copied().unwrap_or_default();
        match fit {
            Fit::Free => free,
            Fit::Cooling | Fit::Ringing => cooling,
            Fit::Ambiguous | Fit::Reserved | Fit::Clash(_) => ambiguous,
        }
    }

    /// Whether it is common on this node for invited legs to share a NAT.
    pub(super) fn are_shared(&self) -> bool {
        self.shared_invited >= MIN_SHARED_INVITED
    }

    /// Whether media has proven this address to be a NAT. That takes more than a quarter of its legs, so that one stray
    /// packet from a gateway with many calls is not enough.
    pub(super) fn is_proven(&self, nat: Key) -> bool {
        self.nats.get(&nat).is_some_and(|nat| 4 * nat.proven_blocks > nat.legs)
    }

    /// Whether a leg on the block is behind this NAT, and no media has come from there yet.
    pub(super) fn is_unlearned_on(&self, nat: Key, block: BlockId) -> bool {
        let on_block = self.on_block(nat, block);
        on_block.has(Certainty::Certain) && !on_block.is_proven
    }

    pub(super) fn has_leg_on(&self, nat: Key, block: BlockId) -> bool {
        self.on_block(nat, block).has_legs()
    }

    /// The block with the highest id among those that the NAT's legs are on or have just left.
    pub(super) fn last_block(&self, nat: Key) -> Option<BlockId> {
        self.on_block.range((nat, BlockId(0))..=(nat, BlockId(u32::MAX))).next_back().map(|(&(_, block), _)| block)
    }

    /// Counts a leg that is added (`change` is 1) or removed (-1).
    pub(super) fn count(&mut self, block: BlockId, claim: &Claim, change: i32) {
        let Some((key, certainty)) = claim.nat else { return };
        let was_proven = self.on_block(key, block).is_proven;
        let on_block = self.edit(key, block, |on_block| {
            on_block.legs[certainty as usize] = on_block.legs[certainty as usize].saturating_add_signed(change);
            on_block.is_proven &= on_block.has_legs();
        });
        let nat = self.nats.entry(key).or_default();
        nat.legs = nat.legs.saturating_add_signed(change);
        nat.proven_blocks -= u32::from(was_proven && !on_block.is_proven);
        if claim.was_invited && certainty == Certainty::Certain {
            self.shared_invited -= nat.invited.saturating_sub(1);
            nat.invited = nat.invited.saturating_add_signed(change);
            self.shared_invited += nat.invited.saturating_sub(1);
        }
        if nat.legs == 0 {
            self.nats.remove(&key);
        }
    }

    pub(super) fn count_departure(&mut self, nat: Key, block: BlockId, change: i32) {
        self.edit(nat, block, |on_block| on_block.departures = on_block.departures.saturating_add_signed(change));
    }

    pub(super) fn note_proof(&mut self, key: Key, block: BlockId) {
        let on_block = self.on_block(key, block);
        if let Some(nat) = self.nats.get_mut(&key).filter(|_| on_block.has_legs() && !on_block.is_proven) {
            nat.proven_blocks += 1;
            self.edit(key, block, |on_block| on_block.is_proven = true);
        }
    }

    fn on_block(&self, nat: Key, block: BlockId) -> NatOnBlock {
        self.on_block.get(&(nat, block)).copied().unwrap_or_default()
    }

    fn edit(&mut self, nat: Key, block: BlockId, edit: impl FnOnce(&mut NatOnBlock)) -> NatOnBlock {
        let mut on_block = self.on_block(nat, block);
        edit(&mut on_block);
        let is_there = on_block != NatOnBlock::default();
        if is_there {
            self.on_block.insert((nat, block), on_block);
        } else {
            self.on_block.remove(&(nat, block));
        }
        let words = self.ruled_out.entry((nat, block.word())).or_default();
        for (word, is_set) in words.iter_mut().zip([is_there, on_block.has_legs(), on_block.has(Certainty::Certain)]) {
            *word = if is_set { *word | block.bit() } else { *word & !block.bit() };
        }
        if *words == [0; 3] {
            self.ruled_out.remove(&(nat, block.word()));
        }
        on_block
    }
}
