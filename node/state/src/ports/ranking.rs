//! The blocks of one worker on one interface, sorted by their number of legs and by their risk for an invited leg.

use std::collections::BTreeSet;

use super::block_id::BlockId;
use super::claim::{Certainty, Claim};

/// The [risks](risk_of) of legs, in units of one leg that has no NAT.
const HIGH_RISK: u32 = 256;
const MEDIUM_RISK: u32 = 32;
pub(super) const LOW_RISK: u32 = 4;
/// A block has this extra risk until media has come from a leg's NAT, since an invited leg would delay the learning.
pub(super) const UNLEARNED_RISK: u32 = 128;

/// What is on a block, as far as it decides the block's rank.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Load {
    pub(super) legs: u32,
    /// How many of the legs are parties of proxied calls.
    pub(super) parties: u32,
    /// How many invited legs may turn out to be behind any NAT.
    pub(super) unknown: u32,
    /// How many legs are certainly behind a NAT, including recent departures that invited legs should avoid.
    pub(super) behind_nat: u32,
    /// How many legs can be learned only while they have the block to themselves.
    pub(super) lone: u32,
    /// The sum of the [risks](risk_of) of the block's legs, and of those that have just left.
    pub(super) risk: u32,
    /// When a leg last came or went. Of blocks that are otherwise equal, the one unchanged for longest is chosen.
    pub(super) last_change: u64,
}

impl Load {
    /// How many legs an invited leg on this block could clash with when it answers, in which case it is refused.
    pub(super) fn possible_clashes(&self) -> u32 {
        self.unknown + self.behind_nat + self.lone
    }

    /// A key for comparing blocks across workers. It is coarse, so that a near tie goes to the preferred worker.
    pub(super) fn coarse_risk(&self) -> (u32, u32) {
        (self.possible_clashes(), self.risk / HIGH_RISK)
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Ranking {
    by_legs: BTreeSet<(u32, u64, BlockId)>,
    by_risk: BTreeSet<(u32, u32, u64, BlockId)>,
    /// The set of these blocks, with one bit for each, indexed by [word](BlockId::word).
    words: Vec<u64>,
}

impl Ranking {
    pub(super) fn len(&self) -> usize {
        self.by_legs.len()
    }

    pub(super) fn add(&mut self, block: BlockId) {
        self.words.resize(self.words.len().max(block.word() + 1), 0);
        self.words[block.word()] |= block.bit();
        self.change(block, &Load::default(), &Load::default());
    }

    pub(super) fn change(&mut self, block: BlockId, old: &Load, new: &Load) {
        let by_risk = |load: &Load| (load.possible_clashes(), load.risk + load.legs, load.last_change, block);
        self.by_legs.remove(&(old.legs, old.last_change, block));
        self.by_legs.insert((new.legs, new.last_change, block));
        self.by_risk.remove(&by_risk(old));
        self.by_risk.insert(by_risk(new));
    }

    pub(super) fn emptiest_first(&self) -> impl Iterator<Item = BlockId> {
        self.by_legs.iter().map(|&(.., block)| block)
    }

    /// The blocks without legs, the one that has been so for longest first.
    pub(super) fn empty(&self) -> impl Iterator<Item = BlockId> + Clone {
        self.by_legs.range(..(1, 0, BlockId(0))).map(|&(.., block)| block)
    }

    pub(super) fn safest_first(&self) -> impl Iterator<Item = BlockId> {
        self.by_risk.iter().map(|&(.., block)| block)
    }

    /// Iterates over the blocks, except those in the bit mask that `ruled_out` returns for each word.
    pub(super) fn all_except(&self, ruled_out: impl Fn(usize) -> u64) -> impl Iterator<Item = BlockId> {
        self.words.iter().enumerate().filter(|(_, bits)| **bits != 0).flat_map(move |(word, bits)| {
            let left = std::iter::successors(Some(bits & !ruled_out(word)), |bits| Some(bits & bits.wrapping_sub(1)));
            left.take_while(|&bits| bits != 0).map(move |bits| BlockId(word as u32 * 64 + bits.trailing_zeros()))
        })
    }
}

/// How likely a leg is to clash with an invited leg on its block. The NATs of earlier invited legs are the best guide
/// to the NAT of the next.
pub(super) fn risk_of(claim: &Claim) -> u32 {
    match claim.nat {
        Some((_, Certainty::Certain)) if claim.was_invited => HIGH_RISK,
        Some((_, Certainty::Certain)) => MEDIUM_RISK,
        Some((_, Certainty::Possible)) if claim.was_invited => LOW_RISK,
        _ => 0,
    }
}
