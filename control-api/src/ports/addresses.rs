//! The node's own addresses: which of them faces a client, and which block an address belongs to.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

use floorplane_engine::Channel;

use super::{BlockId, Interface, Ports};
use crate::MediaIp;
use floorplane_model::LegSpec;
use floorplane_model::Problem;

impl Ports {
    pub(crate) fn network(&self, interface: Interface) -> Arc<str> {
        self.interfaces[interface.0].network.clone()
    }

    /// The media and floor addresses that a client is told.
    pub(crate) fn announced(&self, id: BlockId) -> [SocketAddr; 2] {
        let ip = self.interfaces[self.interface_of(id).0].announced;
        [Channel::Media, Channel::Floor].map(|channel| SocketAddr::new(ip, self.block(id).port(channel)))
    }

    /// The address of ours that faces a leg. One with no address of its own yet stays on `current`.
    pub(crate) fn interface_for(&self, leg: &LegSpec, current: Option<Interface>) -> Result<Interface, Problem> {
        let network = leg.network.as_ref().unwrap_or(&self.interfaces[0].network);
        let mut candidates =
            (0..self.interfaces.len()).filter(|&at| self.interfaces[at].network == *network).peekable();
        let Some(&first) = candidates.peek() else {
            let known: BTreeSet<_> = self.interfaces.iter().map(|interface| &*interface.network).collect();
            return Err(Problem::invalid("network", format_args!("must be one of this node's networks: {known:?}")));
        };
        let Some((field, ip)) = leg.ips().next() else {
            return Ok(Interface(candidates.find(|&at| current == Some(Interface(at))).unwrap_or(first)));
        };
        candidates.find(|&at| self.interfaces[at].bound.is_ipv4() == ip.is_ipv4()).map(Interface).ok_or_else(|| {
            let family = if ip.is_ipv4() { "IPv4" } else { "IPv6" };
            Problem::invalid(field, format_args!("is {family}, and the network `{network}` has no such --media-ip"))
        })
    }

    /// The address of this IP family in the leg's network.
    pub(crate) fn interface_of_family(&self, leg: &LegSpec, ipv4: bool) -> Option<Interface> {
        let network = leg.network.as_ref().unwrap_or(&self.interfaces[0].network);
        self.interfaces.iter().position(|ours| ours.network == *network && ours.bound.is_ipv4() == ipv4).map(Interface)
    }

    /// The block that has this media address, announced or bound.
    pub(crate) fn find(&self, media: SocketAddr) -> Option<BlockId> {
        let interfaces = self.interfaces.iter().filter(|ours| [ours.announced, ours.bound].contains(&media.ip()));
        interfaces.filter_map(|ours| self.by_address.get(&SocketAddr::new(ours.bound, media.port()))).next().copied()
    }

    /// The block of a client that has been told this media address. Of two networks with one public address, `network`.
    pub(crate) fn find_announced(&self, media: SocketAddr, network: Option<&str>) -> Option<BlockId> {
        let interfaces = self.interfaces.iter().filter(|ours| ours.announced == media.ip());
        let ours = interfaces.max_by_key(|ours| Some(&*ours.network) == network)?;
        self.by_address.get(&SocketAddr::new(ours.bound, media.port())).copied()
    }

    pub(crate) fn media_ips(&self) -> &[MediaIp] {
        &self.interfaces
    }
}
