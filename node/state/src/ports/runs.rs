//! Keeps a large call on few blocks, by putting a *run* of consecutive legs on each.

use floorplane_model::LegSpec;

use super::block_id::BlockId;
use super::blocks::Ports;
use super::claim::{Claim, Fit};

/// The most legs in one run. If they all become unreachable at once, their queued copies fit in a 4 MiB send buffer.
const MAX_RUN: u8 = 32;
/// Once this many of a call's legs have a block of their own, later legs share blocks even while others are free.
const MAX_OWN_BLOCKS: u8 = 8;

/// A call's latest run on each worker: its block and its length. Sending through a few sockets costs less than through
/// hundreds, whose state does not fit in the CPU's cache.
#[derive(Debug, Default)]
pub(crate) struct Runs {
    latest: Vec<(BlockId, u8)>,
    own_blocks: u8,
}

impl Ports {
    /// Returns the block that the leg's call is filling on the worker of `best`, if that suits the leg as well.
    pub(super) fn join_run(&self, best: BlockId, claim: &Claim, runs: &Runs) -> BlockId {
        let usage = self.usage(best);
        let by_choice = usage.load.legs == 0;
        if by_choice && !self.shares_by_choice(claim.nat.is_some(), runs) {
            return best;
        }
        let fits = |&&(id, length): &&(BlockId, u8)| {
            let other = self.usage(id);
            length < MAX_RUN
                && (other.block.worker, other.interface, other.tier)
                    == (usage.block.worker, usage.interface, usage.tier)
                && self.fit(id, claim) == Fit::Free
                && !other.clients.has_pool_of(claim)
                && !(by_choice && other.clients.has_host_of(claim))
        };
        runs.latest.iter().find(fits).map_or(best, |&(id, _)| id)
    }

    /// Notes that a new leg of the call is about to claim this block.
    pub(crate) fn extend_runs(&self, runs: &mut Runs, block: BlockId, leg: &LegSpec) {
        if leg.media.is_none() {
            return;
        }
        if self.usage(block).load.legs == 0 && !self.shares_by_choice(leg.nat_ip.is_some(), runs) {
            runs.own_blocks = runs.own_blocks.saturating_add(1);
            return;
        }
        match runs.latest.iter_mut().find(|(id, _)| self.worker_of(*id) == self.worker_of(block)) {
            Some((id, length)) if *id == block && *length < MAX_RUN => *length += 1,
            Some(run) => *run = (block, 1),
            None => {
                runs.latest.reserve_exact(1);
                runs.latest.push((block, 1));
            }
        }
    }

    /// Whether a leg shares a block although one is free. It must have no NAT, and a send buffer must hold a whole run.
    fn shares_by_choice(&self, has_nat: bool, runs: &Runs) -> bool {
        !has_nat && self.buffers_hold_runs && runs.own_blocks >= MAX_OWN_BLOCKS
    }
}
