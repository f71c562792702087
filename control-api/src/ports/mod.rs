//! Which leg goes on which port block.
//!
//! A leg is known by its local port and remote address. So a call's first legs get a block of their
//! own while there are enough, and others share one with legs that cannot be taken for them.

mod addresses;
mod choose;
mod claim;
mod clients;
mod destinations;
mod evidence;
mod further;
mod nats;
mod ranking;
mod tally;

use std::cell::Cell;
use std::collections::{HashMap, VecDeque};
use std::hash::RandomState;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

pub(crate) use choose::Runs;
use choose::Search;
use claim::{Belief, Claim, Fit, Key};
use clients::Clients;
use floorplane_runtime::{Block, ExtraBlocks, Request, Runtime};
use nats::Nats;
use ranking::{Load, Ranking};
use tally::Tally;

use crate::MediaIp;
use floorplane_model::LegSpec;
use floorplane_model::{Code, Problem};

/// For so long after a NAT leg has left, its last packets could be learned by the next from that NAT.
const REST: Duration = Duration::from_secs(30);
const MAX_RESTS: usize = 100_000;

/// The [risks](risk_of) of legs, in units of one leg that has no NAT.
const HIGH_RISK: u32 = 256;
const MEDIUM_RISK: u32 = 32;
const LOW_RISK: u32 = 4;
/// This is added until media has come from a leg's NAT, since an invited leg on its block would delay that.
const UNLEARNED_RISK: u32 = 128;

/// An index into the node's blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct BlockId(u32);

impl BlockId {
    /// Its word in a set of blocks that has one bit for each.
    fn word(self) -> usize {
        self.0 as usize / 64
    }

    fn bit(self) -> u64 {
        1 << (self.0 % 64)
    }
}

/// An index into the node's media addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Interface(usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Tier {
    /// Bound at start.
    Pool,
    /// Bound when a leg needed it.
    Further,
}

impl Tier {
    const ALL: [Self; 2] = [Self::Pool, Self::Further];
}

#[derive(Debug)]
struct Usage {
    block: Block,
    interface: Interface,
    tier: Tier,
    load: Load,
    clients: Clients,
}

/// A NAT leg that has left its block.
#[derive(Clone, Copy, Debug)]
struct Rest {
    since: Instant,
    block: BlockId,
    nat: Key,
    /// The next invited leg is likely to be behind the same NAT, and can have a further block.
    keeps_invited_away: bool,
}

#[derive(Debug)]
pub(crate) struct Ports {
    interfaces: Vec<MediaIp>,
    control_addresses: Vec<SocketAddr>,
    last_local_answer: Cell<Option<(IpAddr, Instant, bool)>>,
    blocks: Vec<Usage>,
    by_address: HashMap<SocketAddr, BlockId>,
    /// By interface, worker and tier.
    rankings: Vec<Vec<[Ranking; 2]>>,
    changes: u64,
    buffers_hold_runs: bool,
    hasher: RandomState,
    nats: Nats,
    /// Oldest first.
    rests: VecDeque<Rest>,
    reserve: ExtraBlocks,
    /// The commands for further blocks that their workers have not been sent yet.
    new_blocks: Vec<(usize, Request)>,
    /// The ports on the node's own IP addresses that legs send to.
    named_ports: Tally<u16>,
}

impl Ports {
    pub(crate) fn new(interfaces: Vec<MediaIp>, runtime: &Runtime) -> Self {
        let mut ports = Self {
            rankings: vec![vec![Default::default(); runtime.links().len()]; interfaces.len()],
            interfaces,
            control_addresses: Vec::new(),
            last_local_answer: Cell::new(None),
            blocks: Vec::new(),
            by_address: HashMap::new(),
            changes: 0,
            buffers_hold_runs: runtime.buffers().has_room_to_send(),
            hasher: RandomState::new(),
            nats: Nats::default(),
            rests: VecDeque::new(),
            reserve: runtime.extra_blocks().clone(),
            new_blocks: Vec::new(),
            named_ports: Tally::default(),
        };
        for &block in runtime.blocks() {
            ports.add_block(block, Tier::Pool);
        }
        ports
    }

    pub(crate) fn block(&self, id: BlockId) -> &Block {
        &self.usage(id).block
    }

    pub(crate) fn interface_of(&self, id: BlockId) -> Interface {
        self.usage(id).interface
    }

    pub(crate) fn reserve(&self) -> &ExtraBlocks {
        &self.reserve
    }

    /// How many blocks have a leg, and how many there are.
    pub(crate) fn in_use(&self) -> (usize, usize) {
        (self.blocks.iter().filter(|usage| usage.load.legs > 0).count(), self.blocks.len())
    }

    /// Finds a new leg or session its block: the one wished for, or the best of the first worker that has one.
    pub(crate) fn place(
        &mut self,
        leg: &LegSpec,
        interface: Interface,
        wish: Option<BlockId>,
        workers: &[usize],
        runs: &mut Runs,
    ) -> Result<BlockId, Problem> {
        self.end_rests();
        let claim = &Claim::new(leg, &self.hasher);
        match wish.filter(|&block| self.interface_of(block) == interface && self.clash(block, claim).is_none()) {
            Some(block) => Ok(block),
            None => self.choose(Search { claim, interface, workers }, runs),
        }
    }

    /// Changes the claim of one that exists. It keeps its block, unless it goes to another network or IP
    /// family, and always its worker.
    pub(crate) fn reclaim(
        &mut self,
        id: BlockId,
        old: &LegSpec,
        new: &LegSpec,
        interface: Interface,
    ) -> Result<BlockId, Problem> {
        self.release(id, old);
        let placed = if self.interface_of(id) == interface {
            let detail =
                "cannot be told from that of another client on the same port: delete this one and create it anew";
            self.clash(id, &Claim::new(new, &self.hasher).beyond(&Claim::new(old, &self.hasher)))
                .map_or(Ok(id), |field| Err(Problem::of_field(Code::Conflict, field, detail)))
        } else {
            self.place(new, interface, None, &[self.block(id).worker], &mut Runs::default())
        };
        let block = placed.inspect_err(|_| self.claim(id, old))?;
        self.claim(block, new);
        if (block, new.nat_ip) != (id, old.nat_ip) {
            self.rest(id, old);
        }
        Ok(block)
    }

    /// For one that has gone for good.
    pub(crate) fn vacate(&mut self, id: BlockId, leg: &LegSpec) {
        self.release(id, leg);
        self.rest(id, leg);
    }

    /// For a block from [`Self::place`].
    pub(crate) fn claim(&mut self, id: BlockId, leg: &LegSpec) {
        let claim = Claim::new(leg, &self.hasher);
        self.blocks[id.0 as usize].clients.add(&claim);
        self.own_host_ports(leg).into_iter().for_each(|port| self.named_ports.add(port));
        self.count(id, &claim, 1);
    }

    pub(crate) fn release(&mut self, id: BlockId, leg: &LegSpec) {
        let claim = Claim::new(leg, &self.hasher);
        self.blocks[id.0 as usize].clients.remove(&claim);
        self.own_host_ports(leg).into_iter().for_each(|port| self.named_ports.remove(port));
        self.count(id, &claim, -1);
    }

    fn add_block(&mut self, block: Block, tier: Tier) -> BlockId {
        let id = BlockId(self.blocks.len() as u32);
        let index = self.interfaces.iter().position(|interface| interface.bound == block.media.ip());
        let interface = Interface(index.expect("blocks are bound on the media addresses"));
        self.rankings[interface.0][block.worker][tier as usize].add(id);
        self.by_address.insert(block.media, id);
        self.blocks.push(Usage { block, interface, tier, load: Load::default(), clients: Clients::default() });
        id
    }

    fn rest(&mut self, id: BlockId, leg: &LegSpec) {
        // An invited leg that never answered has sent nothing.
        let Some(ip) = leg.nat_ip.filter(|_| leg.media.is_some()) else { return };
        let nat = claim::ip_key(ip, &self.hasher);
        let keeps_invited_away = self.nats.are_shared() && self.is_beyond_pool(nat);
        let rest = Rest { since: Instant::now(), block: id, nat, keeps_invited_away };
        self.count_rest(rest, 1);
        self.rests.push_back(rest);
        self.end_rests();
    }

    fn end_rests(&mut self) {
        while let Some(&rest) = self.rests.front()
            && (rest.since.elapsed() >= REST || self.rests.len() > MAX_RESTS)
        {
            self.rests.pop_front();
            self.count_rest(rest, -1);
        }
    }

    fn count_rest(&mut self, rest: Rest, change: i32) {
        self.nats.count_rest(rest.nat, rest.block, change);
        self.change_load(rest.block, |load| {
            load.risk = load.risk.saturating_add_signed(change * LOW_RISK as i32);
            load.behind_nat = load.behind_nat.saturating_add_signed(change * i32::from(rest.keeps_invited_away));
        });
    }

    /// For a leg that comes (1) or goes (-1).
    fn count(&mut self, id: BlockId, claim: &Claim, change: i32) {
        let is_unlearned = |nats: &Nats| claim.nat.is_some_and(|(nat, _)| nats.is_unlearned_on(nat, id));
        let was_unlearned = is_unlearned(&self.nats);
        self.nats.count(id, claim, change);
        let behind_nat = change * i32::from(claim.believes(Belief::Certain));
        let unlearned = i32::from(is_unlearned(&self.nats)) - i32::from(was_unlearned);
        self.changes += 1;
        let last_change = self.changes;
        self.change_load(id, |load| {
            load.legs = load.legs.saturating_add_signed(change);
            load.unknown = load.unknown.saturating_add_signed(change * i32::from(claim.is_unknown));
            load.behind_nat = load.behind_nat.saturating_add_signed(behind_nat);
            load.risk = load.risk.saturating_add_signed(unlearned * UNLEARNED_RISK as i32);
            load.risk = load.risk.saturating_add_signed(change * risk_of(claim) as i32);
            load.last_change = last_change;
        });
    }

    fn change_load(&mut self, id: BlockId, edit: impl FnOnce(&mut Load)) {
        let usage = &mut self.blocks[id.0 as usize];
        let old = usage.load;
        edit(&mut usage.load);
        self.rankings[usage.interface.0][usage.block.worker][usage.tier as usize].change(id, &old, &usage.load);
    }

    fn usage(&self, id: BlockId) -> &Usage {
        &self.blocks[id.0 as usize]
    }

    fn fit(&self, id: BlockId, claim: &Claim) -> Fit {
        let usage = self.usage(id);
        let may_shut_out_invited = usage.load.unknown > 0 && claim.believes(Belief::Certain) && self.nats.are_shared();
        let of_invited = if may_shut_out_invited {
            Fit::Doubtful
        } else if usage.load.unknown > 0 && claim.nat.is_some() && !claim.is_unknown {
            Fit::Ringing
        } else {
            Fit::Free
        };
        usage.clients.fit(claim).max(self.nats.fit(id, claim)).max(of_invited)
    }

    fn clash(&self, id: BlockId, claim: &Claim) -> Option<&'static str> {
        if let Fit::Clash(field) = self.fit(id, claim) { Some(field) } else { None }
    }
}

/// How likely a leg is to be in the way of an invited one on its block. The NATs of earlier invited legs are the best
/// guide to that of the next.
fn risk_of(claim: &Claim) -> u32 {
    match claim.nat {
        Some((_, Belief::Certain)) if claim.was_invited => HIGH_RISK,
        Some((_, Belief::Certain)) => MEDIUM_RISK,
        Some((_, Belief::Possible)) if claim.was_invited => LOW_RISK,
        _ => 0,
    }
}
