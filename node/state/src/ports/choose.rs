//! The search for a new leg's block.
//!
//! A host's firewall may let in only the pool that is bound at start. So a leg gets a further block only if the pool has
//! none on which it would be heard. A leg whose address is not known yet gets one only if invited legs often share
//! a NAT, and each block of the pool has a leg whose NAT it could share.

use floorplane_model::{Code, LegSpec, Problem};

use super::block_id::BlockId;
use super::blocks::{Interface, Ports, Tier};
use super::claim::{Belief, Claim, Fit};
use super::ranking::Ranking;
use super::runs::Runs;
use crate::machine::{BindError, Block};

/// So many blocks are tried in the order of their rank. After those, a search goes by the bits of the leg's NAT.
const RANKED_TRIES: usize = 8;
/// A search that may give up tries so many blocks of each worker, which is more than the default pool has.
const MAX_TRIES: usize = 256;

/// What is being looked for. The workers are in the order of preference.
#[derive(Clone, Copy)]
struct Search<'a> {
    claim: &'a Claim,
    interface: Interface,
    workers: &'a [usize],
}

impl Ports {
    /// Finds a new leg or session its block: the preferred one, or else the best of the first worker that has one.
    pub(crate) fn place(
        &self,
        leg: &LegSpec,
        interface: Interface,
        preferred: Option<Block>,
        workers: &[usize],
        runs: &Runs,
    ) -> Result<Block, Problem> {
        let claim = &Claim::new(leg, &self.hasher);
        if let Some(block) = preferred
            && self.interface_with(block.media.ip()) == interface
            && self.by_address.get(&block.media).is_none_or(|&id| self.clash(id, claim, None).is_none())
        {
            return Ok(block);
        }
        let search = Search { claim, interface, workers };
        if claim.is_unknown { self.choose_for_unknown(search) } else { self.choose_for_known(search, runs) }
    }

    /// Finds the block of a leg or session that changes from `old` to `new`. It always keeps its worker, and it keeps
    /// its block unless it goes to another network or IP family.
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

    fn choose_for_known(&self, search: Search<'_>, runs: &Runs) -> Result<Block, Problem> {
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
            Some(best) => Ok(*self.block(self.join_run(best, search.claim, runs))),
            None => self.grow_or_make_do(search),
        }
    }

    fn choose_for_unknown(&self, search: Search<'_>) -> Result<Block, Problem> {
        if let Some(block) = self.find_safe(search, Tier::Pool) {
            return Ok(*self.block(block));
        }
        if self.nats.are_shared()
            && let Some(block) =
                self.find_safe(search, Tier::Further).map(|id| *self.block(id)).or_else(|| self.grow(search).ok())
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
            Some(block) => Ok(*self.block(block)),
            None => self.grow_or_make_do(search),
        }
    }

    /// Preferences give way before a join is refused.
    fn grow_or_make_do(&self, search: Search<'_>) -> Result<Block, Problem> {
        self.grow(search).or_else(|cause| {
            let find = |fit| Tier::ALL.into_iter().find_map(|tier| self.find_fit(search, tier, fit, usize::MAX));
            find(Fit::Ringing)
                .or_else(|| find(Fit::Doubtful))
                .map(|id| *self.block(id))
                .ok_or_else(|| self.exhausted(search, &cause))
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

    fn grow(&self, search: Search<'_>) -> Result<Block, BindError> {
        self.bind_next(search.interface, search.workers[0])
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
