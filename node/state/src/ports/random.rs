//! Ports that a stranger cannot predict, for the legs whose address the node may learn without being told it.

use super::blocks::Ports;
use super::choose::MAX_TRIES;
use super::claim::{Claim, Fit};
use crate::machine::Block;

/// Once this many invited legs have turned out to need a block of their own, the next one is expected to as well.
const MIN_LONE_INVITED: u32 = 8;

impl Ports {
    pub(super) fn invited_are_lone(&self) -> bool {
        self.lone_invited >= MIN_LONE_INVITED
    }

    /// Replaces an empty block with a random one of the same worker and tier that suits the leg as well. The quarter
    /// that has been used last is left out, since late packets may still come to it.
    pub(super) fn swap_at_random(&self, block: Block, claim: &Claim) -> Block {
        let usage = self.by_address.get(&block.media).map(|&id| self.usage(id));
        let Some(usage) = usage.filter(|usage| usage.load.legs == 0) else { return block };
        let empty = self.rankings[usage.interface.0][block.worker][usage.tier as usize].empty().take(MAX_TRIES);
        let count = empty.clone().count();
        let choices = count - count / 4;
        let start = (self.machine.random() % choices as u64) as usize;
        let mut others = empty.take(choices).cycle().skip(start).take(choices);
        let found = others.find(|&id| self.usage(id).load.risk == 0 && self.fit(id, claim) == Fit::Free);
        found.map_or(block, |id| *self.block(id))
    }
}
