//! The port blocks of a node, and the legs that each one has.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::hash::RandomState;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::{Instant, LegId};
use floorplane_model::{LearnedPorts, LegSpec, MediaIp};

use super::block_id::BlockId;
use super::claim::{self, Certainty, Claim, Fit, Key};
use super::clients::Clients;
use super::multiset::Multiset;
use super::nats::Nats;
use super::party::Hairpin;
use super::ranking::{LOW_RISK, Load, Ranking, UNLEARNED_RISK, risk_of};
use crate::machine::{Block, Machine};

/// For this long after a leg behind a NAT has left, its late packets could be taken for the next leg's from that NAT.
const COOL_DOWN: Duration = Duration::from_secs(30);
const MAX_DEPARTURES: usize = 100_000;

/// An index into the node's media addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Interface(pub(super) usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tier {
    /// The block is in `--ports`, and was bound at start.
    Pool,
    /// The block is outside the pool, and was bound when a leg needed it.
    Further,
}

impl Tier {
    pub(super) const ALL: [Self; 2] = [Self::Pool, Self::Further];
}

#[derive(Debug)]
pub(super) struct Usage {
    pub(super) block: Block,
    pub(super) interface: Interface,
    pub(super) tier: Tier,
    pub(super) load: Load,
    pub(super) clients: Clients,
}

/// A leg behind a NAT that has recently left its block.
#[derive(Clone, Copy, Debug)]
struct Departure {
    since: Instant,
    block: BlockId,
    nat: Key,
    /// Invited legs should avoid the block: the next one is likely to be behind this NAT, and can have a further block.
    excludes_invited: bool,
}

#[derive(Debug)]
pub(crate) struct Ports {
    pub(super) interfaces: Vec<MediaIp>,
    pub(super) control_addresses: Vec<SocketAddr>,
    pub(super) blocks: Vec<Usage>,
    pub(super) by_address: HashMap<SocketAddr, BlockId>,
    /// The rankings, indexed by interface, worker and tier.
    pub(super) rankings: Vec<Vec<[Ranking; 2]>>,
    changes: u64,
    pub(super) buffers_hold_runs: bool,
    pub(super) hasher: RandomState,
    pub(super) nats: Nats,
    /// The departures that are still cooling down, oldest first.
    departures: VecDeque<Departure>,
    now: Instant,
    pub(super) machine: Arc<dyn Machine>,
    /// The ports on the node's own IP addresses that legs send to. No further block may be bound on these.
    pub(super) client_ports: Multiset<u16>,
    /// Observed: the addresses that the workers have learned. Most legs have none, and take no room for them.
    pub(super) learned: HashMap<LegId, LearnedPorts>,
    /// The `nat_ip` of each leg whose media has come from another network, and how many such legs each one has.
    pub(super) bypassed: HashMap<LegId, Key>,
    pub(super) proxies: Multiset<Key>,
    /// The IP address of each leg that might have been anywhere and has sent from its given address, and how many such
    /// legs each one has.
    pub(super) direct: HashMap<LegId, Key>,
    pub(super) direct_hosts: Multiset<Key>,
    /// The parties that name a port of this node, by their own block and the block that they name.
    pub(super) hairpins: BTreeMap<(BlockId, BlockId), Hairpin>,
    /// How many invited legs have turned out to need a block of their own.
    pub(super) lone_invited: u32,
}

impl Ports {
    pub(crate) fn new(interfaces: Vec<MediaIp>, workers: usize, pool: &[Block], machine: Arc<dyn Machine>) -> Self {
        let mut ports = Self {
            rankings: vec![vec![Default::default(); workers]; interfaces.len()],
            interfaces,
            control_addresses: Vec::new(),
            blocks: Vec::new(),
            by_address: HashMap::new(),
            changes: 0,
            buffers_hold_runs: false,
            hasher: RandomState::new(),
            nats: Nats::default(),
            departures: VecDeque::new(),
            now: Instant::default(),
            machine,
            client_ports: Multiset::default(),
            learned: HashMap::new(),
            bypassed: HashMap::new(),
            proxies: Multiset::default(),
            direct: HashMap::new(),
            direct_hosts: Multiset::default(),
            hairpins: BTreeMap::new(),
            lone_invited: 0,
        };
        for &block in pool {
            ports.add_block(block, Tier::Pool);
        }
        ports
    }

    pub(crate) fn configure(&mut self, control_addresses: Vec<SocketAddr>, has_large_send_buffers: bool) {
        self.control_addresses = control_addresses;
        self.buffers_hold_runs = has_large_send_buffers;
    }

    pub(crate) fn set_time(&mut self, now: Instant) {
        self.now = now;
        self.expire_departures();
    }

    pub(crate) fn block(&self, id: BlockId) -> &Block {
        &self.usage(id).block
    }

    pub(crate) fn interface_of(&self, id: BlockId) -> Interface {
        self.usage(id).interface
    }

    pub(crate) fn worker_of(&self, id: BlockId) -> usize {
        self.block(id).worker
    }

    /// How many blocks have a leg, and how many there are.
    pub(crate) fn in_use(&self) -> (usize, usize) {
        (self.blocks.iter().filter(|usage| usage.load.legs > 0).count(), self.blocks.len())
    }

    /// For each block: how many legs it has, how many of them are invited or behind a NAT, and their addresses.
    #[cfg(test)]
    pub(crate) fn claims_by_block(&self) -> Vec<(u32, u32, (usize, usize))> {
        self.blocks.iter().map(|usage| (usage.load.legs, usage.load.possible_clashes(), usage.clients.len())).collect()
    }

    pub(crate) fn claim(&mut self, id: BlockId, leg: &LegSpec) {
        let claim = Claim::new(leg, &self.hasher);
        self.blocks[id.0 as usize].clients.add(&claim);
        for port in self.own_host_ports(leg) {
            self.client_ports.add(port);
        }
        self.count(id, &claim, 1);
    }

    pub(crate) fn release(&mut self, id: BlockId, leg: &LegSpec) {
        let claim = Claim::new(leg, &self.hasher);
        self.blocks[id.0 as usize].clients.remove(&claim);
        for port in self.own_host_ports(leg) {
            self.client_ports.remove(port);
        }
        self.count(id, &claim, -1);
    }

    pub(super) fn add_block(&mut self, block: Block, tier: Tier) -> BlockId {
        let id = BlockId(self.blocks.len() as u32);
        let interface = self.interface_with(block.media.ip());
        self.rankings[interface.0][block.worker][tier as usize].add(id);
        self.by_address.insert(block.media, id);
        self.blocks.push(Usage { block, interface, tier, load: Load::default(), clients: Clients::default() });
        id
    }

    /// Notes that a leg has left its block or its NAT, so that the next leg from that NAT avoids the block for a while.
    pub(crate) fn note_departure(&mut self, id: BlockId, leg: &LegSpec) {
        // An invited leg that never answered has sent nothing.
        let Some(ip) = leg.nat_ip.filter(|_| leg.media.is_some()) else { return };
        let nat = claim::ip_key(ip, &self.hasher);
        let excludes_invited = self.nats.are_shared() && self.is_beyond_pool(nat);
        let departure = Departure { since: self.now, block: id, nat, excludes_invited };
        self.count_departure(departure, 1);
        self.departures.push_back(departure);
        self.expire_departures();
    }

    fn expire_departures(&mut self) {
        while let Some(&departure) = self.departures.front()
            && (self.now.since(departure.since) >= COOL_DOWN || self.departures.len() > MAX_DEPARTURES)
        {
            self.departures.pop_front();
            self.count_departure(departure, -1);
        }
    }

    fn count_departure(&mut self, departure: Departure, change: i32) {
        self.nats.count_departure(departure.nat, departure.block, change);
        self.change_load(departure.block, |load| {
            load.risk = load.risk.saturating_add_signed(change * LOW_RISK as i32);
            load.behind_nat = load.behind_nat.saturating_add_signed(change * i32::from(departure.excludes_invited));
        });
    }

    /// Updates the block's load for a leg that is added (`change` is 1) or removed (-1).
    fn count(&mut self, id: BlockId, claim: &Claim, change: i32) {
        let is_unlearned = |nats: &Nats| claim.nat.is_some_and(|(nat, _)| nats.is_unlearned_on(nat, id));
        let was_unlearned = is_unlearned(&self.nats);
        self.nats.count(id, claim, change);
        let behind_nat = change * i32::from(claim.has_certainty(Certainty::Certain));
        let unlearned = i32::from(is_unlearned(&self.nats)) - i32::from(was_unlearned);
        self.lone_invited =
            self.lone_invited.saturating_add_signed(change * i32::from(claim.is_lone && claim.was_invited));
        self.changes += 1;
        let last_change = self.changes;
        self.change_load(id, |load| {
            load.legs = load.legs.saturating_add_signed(change);
            load.unknown = load.unknown.saturating_add_signed(change * i32::from(claim.is_unknown));
            load.parties = load.parties.saturating_add_signed(change * i32::from(claim.is_party));
            load.lone = load.lone.saturating_add_signed(change * i32::from(claim.is_lone));
            load.behind_nat = load.behind_nat.saturating_add_signed(behind_nat);
            load.risk = load.risk.saturating_add_signed(unlearned * UNLEARNED_RISK as i32);
            load.risk = load.risk.saturating_add_signed(change * risk_of(claim) as i32);
            load.last_change = last_change;
        });
    }

    pub(super) fn change_load(&mut self, id: BlockId, edit: impl FnOnce(&mut Load)) {
        let usage = &mut self.blocks[id.0 as usize];
        let old = usage.load;
        edit(&mut usage.load);
        self.rankings[usage.interface.0][usage.block.worker][usage.tier as usize].change(id, &old, &usage.load);
    }

    pub(super) fn usage(&self, id: BlockId) -> &Usage {
        &self.blocks[id.0 as usize]
    }

    pub(super) fn fit(&self, id: BlockId, claim: &Claim) -> Fit {
        let usage = self.usage(id);
        if claim.named_port == Some(usage.block.media.port()) {
            return Fit::Clash("media");
        }
        let is_certain = claim.has_certainty(Certainty::Certain);
        let of_invited = if usage.load.lone > 0 || (usage.load.unknown > 0 && self.invited_are_lone()) {
            Fit::Reserved
        } else if usage.load.unknown > 0 && is_certain && self.nats.are_shared() {
            Fit::Ambiguous
        } else if usage.load.unknown > 0 && claim.nat.is_some() && !claim.is_unknown {
            Fit::Ringing
        } else {
            Fit::Free
        };
        usage.clients.fit(claim, None).max(self.nats.fit(id, claim, None)).max(of_invited)
    }

    /// The field by which the claim's packets could be mistaken for those of another leg on the block. `own` is the
    /// claim that the same leg already has there.
    pub(super) fn clash(&self, id: BlockId, claim: &Claim, own: Option<&Claim>) -> Option<&'static str> {
        let fit = self.usage(id).clients.fit(claim, own).max(self.nats.fit(id, claim, own));
        if let Fit::Clash(field) = fit { Some(field) } else { None }
    }
}
