//! Calls that pass twice through the node, as when a PBX gives each of two dialogs the other's SDP.
//!
//! A party of one call then names the port of a party of the other. Anyone can put such a port in SDP, so nothing
//! passes until the two parties name each other. Their packets then go from socket to socket, through the kernel.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use floorplane_engine::{NatRules, Transport};
use floorplane_model::{LegSpec, Problem};

use super::block_id::BlockId;
use super::blocks::Ports;
use super::claim::ip_key;
use super::party::{Hairpin, Party};

impl Ports {
    /// The block whose media and RTCP ports a party of a proxied call has as its own addresses.
    pub(crate) fn named_block(&self, leg: &LegSpec) -> Option<BlockId> {
        let media = leg.party().and(leg.media)?;
        let has_its_rtcp_port = leg.rtcp_port.is_none_or(|port| port.wrapping_sub(media.port()) <= 1);
        self.find(media).filter(|_| has_its_rtcp_port)
    }

    /// Refuses a new caller who names the port of a call that has been answered, unless the party there has the same SIP
    /// source. A B2BUA that sends an offer back does so while the first callee's port is still unanswered.
    pub(crate) fn check_new_hairpin(&self, leg: &LegSpec) -> Result<(), Problem> {
        let Some(named) = self.named_block(leg) else { return Ok(()) };
        let has_same_source = leg.nat_ip.is_some_and(|ip| self.nats.has_leg_on(ip_key(ip, &self.hasher), named));
        if has_same_source || self.usage(named).load.unknown > 0 {
            return Ok(());
        }
        let detail = "is one of this node's own ports, and no party there is unanswered or has this `received-from`";
        Err(Problem::invalid("media", detail))
    }

    /// The party on the block `own` that names the block `named`.
    pub(crate) fn party_between(&self, own: BlockId, named: BlockId) -> Option<&Party> {
        self.hairpins.get(&(own, named)).map(|hairpin| &hairpin.party)
    }

    /// Whether the party on `own` can only mean the one leg on `named`, whose call was created at `created_ms`. A shared
    /// port does not say which of its legs is meant, and a younger call has merely been given the port since.
    pub(crate) fn can_only_mean(&self, (own, named): (BlockId, BlockId), created_ms: u64) -> bool {
        [own, named].iter().all(|&block| self.usage(block).load.legs == 1)
            && self.hairpins.get(&(own, named)).is_some_and(|hairpin| created_ms <= hairpin.since_ms)
    }

    pub(crate) fn parties_on(&self, block: BlockId) -> usize {
        self.usage(block).load.parties as usize
    }

    /// The parties that exchange packets with a party of `call` on the block `own`, each with that party.
    pub(crate) fn pairs_on(&self, own: BlockId, call: &str) -> impl Iterator<Item = (&Party, &Party)> {
        let parties = self.hairpins.range((own, BlockId(0))..=(own, BlockId(u32::MAX)));
        let of_call = parties.filter(move |(_, hairpin)| *hairpin.party.0 == *call);
        of_call.filter_map(|(&(own, named), hairpin)| Some((&hairpin.party, self.party_between(named, own)?)))
    }

    /// Follows a change of a leg from `old` to `new`. Returns the partner that it has lost and the one that it has gained.
    pub(crate) fn change_hairpin(
        &mut self,
        (call, name): (&Arc<str>, &Arc<str>),
        old: Option<(&LegSpec, BlockId)>,
        new: Option<(&LegSpec, BlockId)>,
        unix_ms: u64,
    ) -> [Option<Party>; 2] {
        let [old, new] = [old, new].map(|leg| leg.and_then(|(leg, own)| Some((own, self.named_block(leg)?))));
        if old == new {
            return [None, None];
        }
        let party = (call.clone(), name.clone());
        // While stored changes are applied, the blocks may already have passed to another party.
        if let Some(blocks) = old.filter(|&(own, named)| self.party_between(own, named) == Some(&party)) {
            self.hairpins.remove(&blocks);
        }
        if let Some(blocks) = new {
            self.hairpins.insert(blocks, Hairpin { party, since_ms: unix_ms });
        }
        [old, new].map(|blocks| blocks.and_then(|(own, named)| self.party_between(named, own).cloned()))
    }

    /// Points a party at the socket of its partner. Returns false, and changes nothing, if it has no partner.
    pub(crate) fn join_hairpin(&self, own: BlockId, leg: &LegSpec, transport: &mut Transport) -> bool {
        let named = self.named_block(leg).filter(|&named| named != own && self.party_between(named, own).is_some());
        let Some(named) = named else { return false };
        // The announced address may be that of a NAT, which need not send the packets back.
        let ours = &self.interfaces[self.interface_of(named).0];
        let ip = match ours.bound {
            bound if !bound.is_unspecified() => bound,
            _ if ours.announced.is_loopback() => ours.announced,
            IpAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
            IpAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
        };
        let media = Some(SocketAddr::new(ip, self.block(named).media.port()));
        *transport = Transport { media, floor: None, nat_ip: None, nat: NatRules::default(), ..*transport };
        true
    }
}
