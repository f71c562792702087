//! The node's own addresses: which of them faces a client, and which block an address belongs to.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use floorplane_model::{LegSpec, Problem};

use super::block_id::BlockId;
use super::blocks::{Interface, Ports};
use crate::machine::Block;

/// A block has its media port first, then its RTCP port, and then its floor port.
const FLOOR_PORT_OFFSET: u16 = 2;

impl Ports {
    pub(crate) fn network(&self, interface: Interface) -> Arc<str> {
        self.interfaces[interface.0].network.clone()
    }

    /// The media and floor addresses that the block's clients are told to send to.
    pub(crate) fn announced(&self, id: BlockId) -> [SocketAddr; 2] {
        let media = self.announced_address(self.interface_of(id), *self.block(id));
        [media, SocketAddr::new(media.ip(), media.port() + FLOOR_PORT_OFFSET)]
    }

    pub(crate) fn announced_address(&self, interface: Interface, block: Block) -> SocketAddr {
        SocketAddr::new(self.interfaces[interface.0].announced, block.media.port())
    }

    /// The interface that is bound on `bound`, which must be the IP address of one of the node's blocks.
    pub(crate) fn interface_with(&self, bound: IpAddr) -> Interface {
        let index = self.interfaces.iter().position(|interface| interface.bound == bound);
        Interface(index.expect("blocks are bound on the media addresses"))
    }

    /// The interface that faces a leg, by its network and IP family. A leg without an address yet stays on `current`.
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

    /// The interface of this IP family in the leg's network.
    pub(crate) fn interface_of_family(&self, leg: &LegSpec, ipv4: bool) -> Option<Interface> {
        let network = leg.network.as_ref().unwrap_or(&self.interfaces[0].network);
        self.interfaces.iter().position(|ours| ours.network == *network && ours.bound.is_ipv4() == ipv4).map(Interface)
    }

    /// The block that has this media address, announced or bound.
    pub(crate) fn find(&self, media: SocketAddr) -> Option<BlockId> {
        self.bound_addresses(media).find_map(|address| self.by_address.get(&address)).copied()
    }

    /// The block that is announced with this media address. If two networks share the address, `network` decides.
    pub(crate) fn find_announced(&self, media: SocketAddr, network: Option<&str>) -> Option<BlockId> {
        let interfaces = self.interfaces.iter().filter(|ours| ours.announced == media.ip());
        let ours = interfaces.max_by_key(|ours| Some(&*ours.network) == network)?;
        self.by_address.get(&SocketAddr::new(ours.bound, media.port())).copied()
    }

    /// The local addresses of the blocks that `media` may name, whether it is an announced address or a bound one.
    pub(super) fn bound_addresses(&self, media: SocketAddr) -> impl Iterator<Item = SocketAddr> {
        let interfaces = self.interfaces.iter().filter(move |ours| [ours.announced, ours.bound].contains(&media.ip()));
        interfaces.map(move |ours| SocketAddr::new(ours.bound, media.port()))
    }
}
