//! The search for a new leg's block.
//!
//! A host's firewall may let in only the pool that is bound at start. So a leg gets a further block only if the pool has
//! none on which it would be heard. A leg whose address is not known yet gets one only if invited legs often share
//! a NAT, and each block of the pool has a leg whose NAT it could share.

use floorplane_runtime::ExtraBlockError;

use super::claim::{Belief, Claim, Fit};
use super::ranking::Ranking;
use super::{BlockId, Interface, Ports, Tier};
use floorplane_model::{Code, Problem};

/// So many blocks are tried in the order of their rank. After those, a search goes by the bits of the leg's NAT.
const RANKED_TRIES: usize = 8;
/// A search that may give up tries so many blocks of each worker, which is more than the default pool has.
const MAX_TRIES: usize = 256;

/// The most legs of a call that are put on one block in a row. If all of them leave the link at once,
/// their copies still fit in a send buffer of 4 MiB.
const MAX_RUN: u8 = 32;
/// A call that has taken so many blocks goes on in runs, even while others are free.
const MAX_OWN_BLOCKS: u8 = 8;

/// The blocks that a call's latest legs have shared, one for each worker, and how many went there in a row.
/// Copies through a few sockets cost less than through hundreds, whose state the CPU's cache cannot hold.
#[derive(Clone, Debug, Default)]
pub(crate) struct Runs {
    latest: Vec<(BlockId, u8)>,
    own_blocks: u8,
}

/// What is being looked for. The workers are in the order of preference.
#[derive(Clone, Copy)]
pub(super) struct Search<'a> {
    pub(super) claim: &'a Claim,
    pub(super) interface: Interface,
    pub(super) workers: &'a [usize],
}

impl Ports {
    pub(super) fn choose(&mut self, search: Search<'_>, runs: &mut Runs) -> Result<BlockId, Problem> {
        if search.claim.is_unknown {
            return self.choose_for_unknown(search);
        }
        let best = self.choose_for_known(search)?;
        Ok(self.join_run(best, search.claim, runs))
    }

    fn choose_for_known(&mut self, search: Search<'_>) -> Result<BlockId, Problem> {
        // The worst fit that it takes in the pool, and beyond it. A leg that can be heard at its given address does not
        // need a block on which its ports can be learned.
        let (in_pool, beyond) = match search.claim.nat {
            Some((nat, Belief::Certain)) if self.is_beyond_pool(nat) => (Fit::Free, Fit::Free),
            Some((_, Belief::Certain)) => (Fit::Ringing, Fit::Free),
            _ => (Fit::Doubtful, Fit::Doubtful),
        };
        let mut fits = [Fit::Free, Fit::Resting, Fit::Ringing, Fit::Doubtful].into_iter().filter(|&fit| fit <= in_pool);
        let found = fits.find_map(|fit| self.find_fit(search, Tier::Pool, fit, usize::MAX));
        match found.or_else(|| self.find_fit(search, Tier::Further, beyond, MAX_TRIES)) {
            Some(block) => Ok(block),
            None => self.grow_or_make_do(search),
        }
    }

    fn choose_for_unknown(&mut self, search: Search<'_>) -> Result<BlockId, Problem> {
        if let Some(block) = self.find_safe(search, Tier::Pool) {
            return Ok(block);
        }
        if self.nats.are_shared()
            && let Some(block) = self.find_safe(search, Tier::Further).or_else(|| self.grow(search).ok())
        {
            return Ok(block);
        }
        // Nothing suggests that it will clash, or there is no further block.
        let tiers = Tier::ALL.into_iter().filter(|&tier| tier == Tier::Pool || self.nats.are_shared());
        let ranked = tiers.flat_map(|tier| self.rankings(search, tier)).filter_map(|ranking| {
            ranking.safest_first().take(MAX_TRIES).find(|&block| self.fit(block, search.claim) <= Fit::Resting)
        });
        let found = ranked.min_by_key(|&block| self.usage(block).load.danger());
        match found.or_else(|| self.find_safe(search, Tier::Further)) {
            Some(block) => Ok(block),
            None => self.grow_or_make_do(search),
        }
    }

    /// Preferences give way before a join is refused.
    fn grow_or_make_do(&mut self, search: Search<'_>) -> Result<BlockId, Problem> {
        self.grow(search).or_else(|cause| {
            let find = |fit| Tier::ALL.into_iter().find_map(|tier| self.find_fit(search, tier, fit, usize::MAX));
            find(Fit::Ringing).or_else(|| find(Fit::Doubtful)).ok_or_else(|| self.exhausted(search, &cause))
        })
    }

    /// A block that fits at least so well, on the first worker that has one among its first `tries`.
    fn find_fit(&self, search: Search<'_>, tier: Tier, fit: Fit, tries: usize) -> Option<BlockId> {
        let host = search.claim.host();
        self.rankings(search, tier).find_map(|ranking| {
            let others = ranking.all_except(|word| host.map_or(0, |host| self.nats.ruled_out(host, word, fit)));
            let mut blocks = ranking.emptiest_first().take(RANKED_TRIES).chain(others).take(tries);
            blocks.find(|&block| self.fit(block, search.claim) <= fit)
        })
    }

    /// For a leg whose address is not known: a block without rivals, and if possible without any risk.
    fn find_safe(&self, search: Search<'_>, tier: Tier) -> Option<BlockId> {
        let mut safest = None;
        for ranking in self.rankings(search, tier) {
            let blocks = ranking.safest_first().take(MAX_TRIES);
            let mut blocks = blocks.take_while(|&block| self.usage(block).load.rivals() == 0);
            // Its address is most likely to be one that the same user has already.
            let found = blocks.find(|&block| {
                self.fit(block, search.claim) <= Fit::Resting && !self.usage(block).clients.has_user_of(search.claim)
            });
            if found.is_some_and(|block| self.usage(block).load.risk == 0) {
                return found;
            }
            safest = safest.into_iter().chain(found).min_by_key(|&block| self.usage(block).load.danger());
        }
        safest
    }

    fn rankings(&self, search: Search<'_>, tier: Tier) -> impl Iterator<Item = &Ranking> {
        search.workers.iter().map(move |&worker| &self.rankings[search.interface.0][worker][tier as usize])
    }

    /// The block that the leg's call is filling on the worker of `best`, if that will do as well.
    fn join_run(&self, best: BlockId, claim: &Claim, runs: &mut Runs) -> BlockId {
        let usage = self.usage(best);
        let by_choice = usage.load.legs == 0;
        // Sharing by choice is only for a leg without a NAT, and where it costs the others nothing.
        if by_choice && !(claim.nat.is_none() && self.buffers_hold_runs && runs.own_blocks >= MAX_OWN_BLOCKS) {
            runs.own_blocks = runs.own_blocks.saturating_add(1);
            return best;
        }
        let run = runs.latest.iter().position(|&(id, _)| self.block(id).worker == usage.block.worker);
        let fits = |&(id, length): &(BlockId, u8)| {
            let other = self.usage(id);
            length < MAX_RUN
                && (other.interface, other.tier) == (usage.interface, usage.tier)
                && self.fit(id, claim) == Fit::Free
                && !(by_choice && other.clients.has_host_of(claim))
        };
        let (id, length) = run.map(|at| runs.latest.swap_remove(at)).filter(fits).unwrap_or((best, 0));
        runs.latest.reserve_exact(1);
        runs.latest.push((id, length + 1));
        id
    }

    fn exhausted(&self, search: Search<'_>, cause: &ExtraBlockError) -> Problem {
        let blocks: usize = Tier::ALL.into_iter().flat_map(|tier| self.rankings(search, tier)).map(Ranking::len).sum();
        let detail = format!(
            "each of the {blocks} port blocks that it could have has a client with this remote address or NAT IP \
             address already, and {cause}"
        );
        Problem::new(Code::PortsExhausted, detail)
    }
}
