//! The search for a new leg's block.
//!
//! A host's firewall may let in only the pool, which is bound at start. So a leg gets a further block only if its
//! packets could not be recognised on any block of the pool. A leg whose address is not known yet gets a further block
//! only if invited legs often share a NAT on this node, and each block of the pool has a leg whose NAT it could share.

use floorplane_model::{Code, LegSpec, Problem};

use super::block_id::BlockId;
use super::blocks::{Interface, Ports, Tier};
use super::claim::{Certainty, Claim, Fit};
use super::ranking::Ranking;
use super::runs::Runs;
use crate::machine::{BindError, Block};

/// A search tries this many blocks in the order of their rank. It then scans the blocks that the leg's NAT is not on.
const RANKED_TRIES: usize = 8;
/// A search that need not be exhaustive tries this many blocks of each worker, which is more than the default pool has.
pub(super) const MAX_TRIES: usize = 256;

/// The leg that needs a block, and where to look for one. The workers are in the order of preference.
#[derive(Clone, Copy)]
struct Search<'a> {
    claim: &'a Claim,
    interface: Interface,
    workers: &'a [usize],
}

impl Ports {
    /// Chooses a new leg's or session's block: `preferred` if possible, or else the best of the first worker with one.
    pub(crate) fn place(
        &self,
        leg: &LegSpec,
        interface: Interface,
        preferred: Option<Block>,
        workers: &[usize],
        runs: &Runs,
    ) -> Result<Block, Problem> {
        let named_port = self.named_block(leg).map(|block| self.block(block).media.port());
        let claim = &Claim { named_port, ..Claim::new(leg, &self.hasher) };
        if let Some(block) = preferred
            && self.interface_with(block.media.ip()) == interface
            && self.by_address.get(&block.media).is_none_or(|&id| self.clash(id, claim, None).is_none())
        {
            return Ok(block);
        }
        let search = Search { claim, interface, workers };
        if (claim.is_lone || (claim.is_unknown && self.invited_are_lone()))
            && let Some(block) = self.choose_alone(search)
        {
            return Ok(block);
        }
        let block =
            if claim.is_unknown { self.choose_for_unknown(search) } else { self.choose_for_known(search, runs) }?;
        Ok(if claim.is_exposed { self.swap_at_random(block, claim) } else { block })
    }

    /// Chooses the block of a leg or session that changes from `old` to `new`. It always keeps its worker, and it keeps
    /// its block unless it moves to another network or IP family.
    pub(crate) fn place_again(
        &self,
        id: BlockId,
        old: &LegSpec,
        new: &LegSpec,
        interface: Interface,
    ) -> Result<Block, Problem> {
        if self.interface_of(id) != interface {
            return self.place(new, interface, None, &[self.worker_of(id)], &Runs::default());
        }
        let held = Claim::new(old, &self.hasher);
        let detail = "cannot be told from that of another client on the same port: delete this one and create it anew";
        match self.clash(id, &Claim::new(new, &self.hasher).beyond(&held), Some(&held)) {
            Some(field) => Err(Problem::of_field(Code::Conflict, field, detail)),
            None => Ok(*self.block(id)),
        }
    }

    /// Chooses a block without legs, and binds one if need be.
    fn choose_alone(&self, search: Search<'_>) -> Option<Block> {
        let mut rankings = Tier::ALL.into_iter().flat_map(|tier| self.rankings(search, tier));
        match rankings.find_map(|ranking| ranking.empty().next()) {
            Some(id) => Some(self.swap_at_random(*self.block(id), search.claim)),
            None => self.bind_next(search.interface, search.workers[0]).ok(),
        }
    }

    fn choose_for_known(&self, search: Search<'_>, runs: &Runs) -> Result<Block, Problem> {
        // These are the worst fits that the leg accepts in the pool and beyond it. A leg that may send from its given
        // address does not need a block on which its ports can be learned.
        let (in_pool, beyond) = match search.claim.nat {
            Some((nat, Certainty::Certain)) if self.is_beyond_pool(nat) => (Fit::Free, Fit::Free),
            Some((_, Certainty::Certain)) => (Fit::Ringing, Fit::Free),
            _ => (Fit::Ambiguous, Fit::Ambiguous),
        };
        let mut fits =
            [Fit::Free, Fit::Cooling, Fit::Ringing, Fit::Ambiguous].into_iter().filter(|&fit| fit <= in_pool);
        let found = fits.find_map(|fit| self.find_fit(search, Tier::Pool, fit, usize::MAX));
        match found.or_else(|| self.find_fit(search, Tier::Further, beyond, MAX_TRIES)) {
            Some(best) => Ok(*self.block(self.join_run(best, search.claim, runs))),
            None => self.grow_or_share(search),
        }
    }

    fn choose_for_unknown(&self, search: Search<'_>) -> Result<Block, Problem> {
        if let Some(block) = self.find_safe(search, Tier::Pool) {
            return Ok(*self.block(block));
        }
        if self.nats.are_shared()
            && let Some(block) = self
                .find_safe(search, Tier::Further)
                .map(|id| *self.block(id))
                .or_else(|| self.bind_next(search.interface, search.workers[0]).ok())
        {
            return Ok(block);
        }
        // Nothing suggests that the leg will clash, or no further block could be bound. So take the least risky block.
        let tiers = Tier::ALL.into_iter().filter(|&tier| tier == Tier::Pool || self.nats.are_shared());
        let ranked = tiers.flat_map(|tier| self.rankings(search, tier)).filter_map(|ranking| {
            ranking.safest_first().take(MAX_TRIES).find(|&block| self.fit(block, search.claim) <= Fit::Cooling)
        });
        let found = ranked.min_by_key(|&block| self.usage(block).load.coarse_risk());
        match found.or_else(|| self.find_safe(search, Tier::Further)) {
            Some(block) => Ok(*self.block(block)),
            None => self.grow_or_share(search),
        }
    }

    /// Binds a further block. If that fails, it accepts any block without a clash rather than refuse the leg.
    fn grow_or_share(&self, search: Search<'_>) -> Result<Block, Problem> {
        self.bind_next(search.interface, search.workers[0]).or_else(|cause| {
            let find = |fit| Tier::ALL.into_iter().find_map(|tier| self.find_fit(search, tier, fit, usize::MAX));
            [Fit::Ringing, Fit::Ambiguous, Fit::Reserved]
                .into_iter()
                .find_map(find)
                .map(|id| *self.block(id))
                .ok_or_else(|| self.exhausted(search, &cause))
        })
    }

    /// Finds a block that fits at least as well as `fit`, on the first worker that has one among its first `tries`.
    fn find_fit(&self, search: Search<'_>, tier: Tier, fit: Fit, tries: usize) -> Option<BlockId> {
        let host = search.claim.host();
        self.rankings(search, tier).find_map(|ranking| {
            let others = ranking.all_except(|word| host.map_or(0, |host| self.nats.ruled_out(host, word, fit)));
            let ranked = || ranking.emptiest_first().take(RANKED_TRIES);
            let apart = ranked()
                .filter(|&block| search.claim.pool.is_some() && !self.usage(block).clients.has_pool_of(search.claim));
            apart.chain(ranked().chain(others).take(tries)).find(|&block| self.fit(block, search.claim) <= fit)
        })
    }

    /// Finds a block for a leg whose address is not known: one without possible clashes, and preferably without risk.
    fn find_safe(&self, search: Search<'_>, tier: Tier) -> Option<BlockId> {
        let risk = |block| self.usage(block).load.coarse_risk();
        let mut safest = None;
        for ranking in self.rankings(search, tier) {
            let blocks = ranking.safest_first().take(MAX_TRIES);
            let mut blocks = blocks.take_while(|&block| self.usage(block).load.possible_clashes() == 0);
            // The leg is most likely to answer from an address that the same user already has, so avoid that user.
            let found = blocks.find(|&block| {
                self.fit(block, search.claim) <= Fit::Cooling && !self.usage(block).clients.has_user_of(search.claim)
            });
            if found.is_some_and(|block| self.usage(block).load.risk == 0) {
                return found;
            }
            if let Some(block) = found
                && safest.is_none_or(|other| risk(block) < risk(other))
            {
                safest = Some(block);
            }
        }
        safest
    }

    fn rankings(&self, search: Search<'_>, tier: Tier) -> impl Iterator<Item = &Ranking> {
        search.workers.iter().map(move |&worker| &self.rankings[search.interface.0][worker][tier as usize])
    }

    fn exhausted(&self, search: Search<'_>, BindError { cause, .. }: &BindError) -> Problem {
        let blocks: usize = Tier::ALL.into_iter().flat_map(|tier| self.rankings(search, tier)).map(Ranking::len).sum();
        let detail = format!(
            "each of the {blocks} port blocks that it could have has a client with this remote address or NAT IP \
             address already, and {cause}"
        );
        Problem::new(Code::PortsExhausted, detail)
    }
}
