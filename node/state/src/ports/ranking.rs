//! The blocks that one worker has on one address, in the orders in which legs are offered them.

use std::collections::BTreeSet;

use super::block_id::BlockId;
use super::claim::{Belief, Claim};

/// The [risks](risk_of) of legs, in units of one leg that has no NAT.
const HIGH_RISK: u32 = 256;
const MEDIUM_RISK: u32 = 32;
pub(super) const LOW_RISK: u32 = 4;
/// This is added until media has come from a leg's NAT, since an invited leg on its block would delay that.
pub(super) const UNLEARNED_RISK: u32 = 128;

/// What is on a block, as far as it decides the block's rank.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Load {
    pub(super) legs: u32,
    /// Invited legs that may turn out to be behind any NAT.
    pub(super) unknown: u32,
    /// Legs that are certainly behind a NAT, and those that have just left and still keep invited legs away.
    pub(super) behind_nat: u32,
    /// The sum of the [risks](risk_of) of its legs, and of those that have just left.
    pub(super) risk: u32,
    /// Of blocks that are otherwise equal, the one that has been left alone the longest is taken.
    pub(super) last_change: u64,
}

impl Load {
    /// If this is not zero, an invited leg here may have to be refused when it answers.
    pub(super) fn rivals(&self) -> u32 {
        self.unknown + self.behind_nat
    }

    /// For comparing the blocks of different workers, where a small difference is no reason to pass over the first.
    pub(super) fn danger(&self) -> (u32, u32) {
        (self.rivals(), self.risk / HIGH_RISK)
    }
}

#[derive(Clone, Debug, Default)]
pub(super) struct Ranking {
    by_legs: BTreeSet<(u32, u64, BlockId)>,
    by_risk: BTreeSet<(u32, u32, u64, BlockId)>,
    /// A bit for each block, by [word](BlockId::word).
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
        let by_risk = |load: &Load| (load.rivals(), load.risk + load.legs, load.last_change, block);
        self.by_legs.remove(&(old.legs, old.last_change, block));
        self.by_legs.insert((new.legs, new.last_change, block));
        self.by_risk.remove(&by_risk(old));
        self.by_risk.insert(by_risk(new));
    }

    pub(super) fn emptiest_first(&self) -> impl Iterator<Item = BlockId> {
        self.by_legs.iter().map(|&(.., block)| block)
    }

    pub(super) fn safest_first(&self) -> impl Iterator<Item = BlockId> {
        self.by_risk.iter().map(|&(.., block)| block)
    }

    /// All blocks but those whose bits `ruled_out` gives for their word.
    pub(super) fn all_except(&self, ruled_out: impl Fn(usize) -> u64) -> impl Iterator<Item = BlockId> {
        self.words.iter().enumerate().filter(|(_, bits)| **bits != 0).flat_map(move |(word, bits)| {
            let left = std::iter::successors(Some(bits & !ruled_out(word)), |bits| Some(bits & bits.wrapping_sub(1)));
            left.take_while(|&bits| bits != 0).map(move |bits| BlockId(word as u32 * 64 + bits.trailing_zeros()))
        })
    }
}

/// How likely a leg is to be in the way of an invited one on its block. The NATs of earlier invited legs are the best
/// guide to that of the next.
pub(super) fn risk_of(claim: &Claim) -> u32 {
    match claim.nat {
        Some((_, Belief::Certain)) if claim.was_invited => HIGH_RISK,
        Some((_, Belief::Certain)) => MEDIUM_RISK,
        Some((_, Belief::Possible)) if claim.was_invited => LOW_RISK,
        _ => 0,
    }
}
