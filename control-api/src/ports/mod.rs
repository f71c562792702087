//! Which leg goes on which port block.
//!
//! A leg is known by its local port and remote address. So a call's first legs get a block of their
//! own while there are enough, and others share one with legs that cannot be taken for them.

mod addresses;
mod clients;
mod tally;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::hash::RandomState;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use clients::{Claim, Clients, is_own_nat};
use floorplane_runtime::Block;
use tally::Tally;

use crate::MediaIp;
use crate::model::LegSpec;
use crate::problem::{Code, Problem};

/// For so long after a NAT leg has left, its last packets could be learned by the next from that NAT.
const REST: Duration = Duration::from_secs(30);
const MOST_RESTING: usize = 100_000;

/// The most legs of a call that are put on one block in a row. If all of them leave the link at once,
/// their copies still fit in a send buffer of 4 MiB.
const LONGEST_RUN: u8 = 32;
const SEND_BUFFER_FOR_RUNS: usize = 4 << 20;
/// A call that has taken so many blocks goes on in runs, even while others are free.
const MOST_OWN_BLOCKS: u8 = 8;

/// The blocks that a call's latest legs have shared, one for each worker, and how many went there in a row.
/// Copies through a few sockets cost less than through hundreds, whose state the CPU's cache cannot hold.
#[derive(Clone, Debug, Default)]
pub(crate) struct Runs {
    latest: Vec<(BlockId, u8)>,
    own_blocks: u8,
}

/// An index into the node's blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct BlockId(u32);

/// An index into the node's media addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Interface(usize);

#[derive(Debug)]
struct Usage {
    block: Block,
    interface: Interface,
    legs: u32,
    clients: Clients,
    /// Of blocks with equally many legs, the one that has been left alone the longest is taken.
    last_change: u64,
}

#[derive(Debug)]
pub(crate) struct Ports {
    interfaces: Vec<MediaIp>,
    blocks: Vec<Usage>,
    by_address: HashMap<SocketAddr, BlockId>,
    /// By interface and worker: the blocks, best first.
    ranked: Vec<Vec<BTreeSet<(u32, u64, BlockId)>>>,
    changes: u64,
    buffers_hold_runs: bool,
    hasher: RandomState,
    resting: Tally<(BlockId, IpAddr)>,
    resting_since: VecDeque<(Instant, BlockId, IpAddr)>,
}

impl Ports {
    pub(crate) fn new(interfaces: Vec<MediaIp>, blocks: &[Block], workers: usize, send_buffer_bytes: usize) -> Self {
        let mut ports = Self {
            ranked: vec![vec![BTreeSet::new(); workers]; interfaces.len()],
            interfaces,
            blocks: Vec::new(),
            by_address: HashMap::new(),
            changes: 0,
            buffers_hold_runs: send_buffer_bytes >= SEND_BUFFER_FOR_RUNS,
            hasher: RandomState::new(),
            resting: Tally::default(),
            resting_since: VecDeque::new(),
        };
        for (id, &block) in (0..).map(BlockId).zip(blocks) {
            let index = ports.interfaces.iter().position(|interface| interface.bound == block.media.ip());
            let index = index.expect("the pool is bound on the media addresses");
            ports.ranked[index][block.worker].insert((0, 0, id));
            ports.by_address.insert(block.media, id);
            ports.blocks.push(Usage {
                block,
                interface: Interface(index),
                legs: 0,
                clients: Clients::default(),
                last_change: 0,
            });
        }
        ports
    }

    pub(crate) fn block(&self, id: BlockId) -> &Block {
        &self.usage(id).block
    }

    pub(crate) fn interface_of(&self, id: BlockId) -> Interface {
        self.usage(id).interface
    }

    /// How many blocks have a leg, and how many there are.
    pub(crate) fn in_use(&self) -> (usize, usize) {
        (self.blocks.iter().filter(|usage| usage.legs > 0).count(), self.blocks.len())
    }

    /// Whether a leg that can do without its `nat_ip` may have it. One that is its own NAT shuts its host's other
    /// calls out of its block, so half of the blocks are kept from such.
    pub(crate) fn can_spare_nat(&self, leg: &LegSpec) -> bool {
        let Some(interface) = self.interface_for(leg, None).ok().filter(|_| is_own_nat(leg)) else { return true };
        let blocks = || self.blocks.iter().filter(|usage| usage.interface == interface);
        2 * blocks().filter(|usage| usage.clients.own_nats > 0).count() < blocks().count()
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
        wish.filter(|&block| {
            self.interface_of(block) == interface && self.clash(block, &Claim::new(leg, &self.hasher)).is_none()
        })
        .or_else(|| workers.iter().find_map(|&worker| self.choose(interface, worker, leg, runs)))
        .ok_or_else(|| self.exhausted(interface, workers))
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
        if let Some(ip) = old.nat_ip.filter(|&ip| (block, new.nat_ip) != (id, Some(ip))) {
            self.rest(id, ip);
        }
        Ok(block)
    }

    /// For one that has gone for good.
    pub(crate) fn vacate(&mut self, id: BlockId, leg: &LegSpec) {
        self.release(id, leg);
        leg.nat_ip.into_iter().for_each(|ip| self.rest(id, ip));
    }

    /// The best block for a leg on one worker. Preferences give way before a join is refused.
    fn choose(&mut self, interface: Interface, worker: usize, leg: &LegSpec, runs: &mut Runs) -> Option<BlockId> {
        self.end_rests();
        let claim = Claim::new(leg, &self.hasher);
        let mut possible =
            self.ranked[interface.0][worker].iter().map(|&(.., id)| id).filter(|&id| self.clash(id, &claim).is_none());
        let first = possible.next()?;
        let preferred = |&id: &BlockId| {
            // Its address is not known yet, but is most likely to be one that the same user has already, or
            // that of a host with many calls.
            let clients = &self.usage(id).clients;
            let may_clash_later = leg.media.is_none() && (clients.own_nats > 0 || clients.has_user_of(&claim));
            !may_clash_later && leg.nat_ip.is_none_or(|ip| !self.resting.contains(&(id, ip)))
        };
        let best = std::iter::once(first).chain(possible).find(preferred).unwrap_or(first);
        let by_choice = self.usage(best).legs == 0;
        // Sharing by choice is only for a leg whose address is settled, and where it costs the others nothing.
        let is_settled = leg.media.is_some() && leg.nat_ip.is_none();
        if by_choice && !(is_settled && self.buffers_hold_runs && runs.own_blocks >= MOST_OWN_BLOCKS) {
            runs.own_blocks = runs.own_blocks.saturating_add(1);
            return Some(best);
        }
        // It shares with its own call if it can.
        let run = runs
            .latest
            .iter()
            .position(|&(id, _)| self.block(id).worker == worker)
            .map(|at| runs.latest.swap_remove(at));
        let fits = |&(id, length): &(BlockId, u8)| {
            length < LONGEST_RUN
                && self.interface_of(id) == interface
                && self.clash(id, &claim).is_none()
                && preferred(&id)
                && !(by_choice && self.usage(id).clients.has_host_of(&claim))
        };
        let (id, length) = run.filter(fits).unwrap_or((best, 0));
        runs.latest.reserve_exact(1);
        runs.latest.push((id, length + 1));
        Some(id)
    }

    fn exhausted(&self, interface: Interface, workers: &[usize]) -> Problem {
        let blocks: usize = workers.iter().map(|&worker| self.ranked[interface.0][worker].len()).sum();
        let detail = format!(
            "each of the {blocks} port blocks that it could have has a client with this remote address or NAT IP \
             address already: start the node with more --ports"
        );
        Problem::new(Code::PortsExhausted, detail)
    }

    /// For a block from [`Self::place`].
    pub(crate) fn claim(&mut self, id: BlockId, leg: &LegSpec) {
        self.blocks[id.0 as usize].clients.add(&Claim::new(leg, &self.hasher));
        self.count(id, 1);
    }

    pub(crate) fn release(&mut self, id: BlockId, leg: &LegSpec) {
        self.blocks[id.0 as usize].clients.remove(&Claim::new(leg, &self.hasher));
        self.count(id, -1);
    }

    fn rest(&mut self, id: BlockId, nat_ip: IpAddr) {
        self.resting.add((id, nat_ip));
        self.resting_since.push_back((Instant::now(), id, nat_ip));
        self.end_rests();
    }

    fn end_rests(&mut self) {
        while let Some(&(since, id, ip)) = self.resting_since.front()
            && (since.elapsed() >= REST || self.resting_since.len() > MOST_RESTING)
        {
            self.resting_since.pop_front();
            self.resting.remove((id, ip));
        }
    }

    fn count(&mut self, id: BlockId, change: i32) {
        let usage = &mut self.blocks[id.0 as usize];
        let ranked = &mut self.ranked[usage.interface.0][usage.block.worker];
        ranked.remove(&(usage.legs, usage.last_change, id));
        self.changes += 1;
        (usage.legs, usage.last_change) = (usage.legs.saturating_add_signed(change), self.changes);
        ranked.insert((usage.legs, usage.last_change, id));
    }

    fn usage(&self, id: BlockId) -> &Usage {
        &self.blocks[id.0 as usize]
    }

    fn clash(&self, id: BlockId, claim: &Claim) -> Option<&'static str> {
        self.usage(id).clients.clash(claim)
    }
}
