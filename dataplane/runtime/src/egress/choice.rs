//! Decides which way out is used: the one that was asked for, or else the fastest that bypasses nothing in use.

use std::net::IpAddr;
use std::sync::Arc;

use super::bypass::{IpLayer, check_interface};
use super::packet::PacketSocket;
use super::queues::Queues;
use super::tables::{Link, Prefix, Routing};
use super::{Egress, Mailbox, Obstacle};
use crate::{Config, host};

/// A way out, and what stands in the way of a faster one.
#[derive(Debug)]
pub(super) struct Choice {
    pub(super) way: Egress,
    pub(super) obstacle: Option<Obstacle>,
}

pub(super) struct Chooser {
    requested: Option<Egress>,
    /// The checks that are made only if no way was asked for.
    ip_layer: Option<IpLayer>,
    /// The interfaces that had a media address at the start, and on which AF_XDP can be used.
    xdp_links: Vec<Link>,
    /// The media addresses that were on no such interface.
    other_addresses: Vec<IpAddr>,
    queues: Queues,
    workers: Vec<Arc<Mailbox>>,
}

impl Chooser {
    /// Gives each worker a packet socket if it may come to use one. Fails if only UDP sockets can be used for as long
    /// as this process runs.
    pub(super) fn new(config: &Config, workers: &[Arc<Mailbox>]) -> Result<Self, Obstacle> {
        let requested = config.egress;
        if requested == Some(Egress::Socket) {
            return Err(Obstacle::Requested(Egress::Socket));
        }
        let (mut xdp_links, mut other_addresses) = (Vec::<Link>::new(), Vec::new());
        let mut can_build_frames = false;
        for &ip in &config.addresses {
            let link =
                host::interface_for(ip).map(Link::read).transpose().map_err(Obstacle::of_netlink("the links"))?;
            // An address on the loopback device, or a floating one, may well be routed over Ethernet.
            can_build_frames |= match &link {
                _ if ip.is_unspecified() => false,
                Some(link) => link.is_ethernet || link.is_loopback && !ip.is_loopback(),
                None => true,
            };
            match link.filter(|link| link.is_plain) {
                Some(link) if xdp_links.iter().any(|known| known.index == link.index) => {}
                Some(link) => xdp_links.push(link),
                None => other_addresses.push(ip),
            }
        }
        let first = config.addresses[0];
        if requested == Some(Egress::Xdp) && xdp_links.is_empty() {
            return Err(Obstacle::NotPlain(first));
        }
        if !can_build_frames {
            return Err(Obstacle::NotEthernet(first));
        }
        if requested != Some(Egress::Xdp) {
            for worker in workers {
                let socket = PacketSocket::open(config.dscp());
                worker.deliver_packet_socket(socket.map_err(Obstacle::of_socket("AF_PACKET"))?);
            }
        }
        let ip_layer = requested.is_none().then(|| IpLayer::new(&config.addresses));
        Ok(Self { requested, ip_layer, xdp_links, other_addresses, queues: Queues::default(), workers: workers.into() })
    }

    pub(super) fn xdp_links(&self) -> &[Link] {
        &self.xdp_links
    }

    /// Looks at the host as it is now. The first time that AF_XDP can be used, the workers are given their rings.
    pub(super) fn choose(&mut self, current: Egress) -> Choice {
        let slower = |way, obstacle| Choice { way, obstacle: Some(obstacle) };
        if let Some(Err(obstacle)) = self.ip_layer.as_mut().map(IpLayer::check) {
            return slower(Egress::Socket, obstacle);
        }
        match self.requested {
            Some(Egress::Xdp) => match self.queues.open(&self.xdp_links, &self.workers) {
                Ok(()) => Choice { way: Egress::Xdp, obstacle: None },
                Err(obstacle) => slower(Egress::Socket, obstacle),
            },
            Some(way) => slower(way, Obstacle::Requested(way)),
            None => match self.try_xdp(current) {
                Ok(()) => Choice { way: Egress::Xdp, obstacle: None },
                Err(obstacle) => slower(Egress::Packet, obstacle),
            },
        }
    }

    /// Returns what keeps the packets from one media address off the way that has been chosen, if its routing does.
    pub(super) fn limit_of(&self, way: Egress, source: IpAddr, routing: &Routing) -> Option<Choice> {
        if routing.policies.contains(&Prefix::ALL) {
            return Some(Choice { way: Egress::Socket, obstacle: Some(Obstacle::Policy(source)) });
        }
        let has_ring = routing.source_link.is_none_or(|index| self.xdp_links.iter().any(|link| link.index == index));
        if way != Egress::Xdp || has_ring {
            return None;
        }
        let way = if self.requested.is_none() { Egress::Packet } else { Egress::Socket };
        let was_served = !self.other_addresses.contains(&source);
        Some(Choice {
            way,
            obstacle: Some(if was_served { Obstacle::AddressMoved(source) } else { Obstacle::NotPlain(source) }),
        })
    }

    fn try_xdp(&mut self, current: Egress) -> Result<(), Obstacle> {
        if self.xdp_links.is_empty() {
            let ip = self.other_addresses.iter().min_by_key(|ip| ip.is_loopback());
            return Err(Obstacle::NotPlain(*ip.expect("a node has a media address")));
        }
        for link in &mut self.xdp_links {
            match Link::read(link.index) {
                Ok(latest) if latest.is_plain => *link = latest,
                _ => return Err(Obstacle::LinkChanged { link: link.name.clone() }),
            }
            check_interface(link, current)?;
        }
        self.queues.open(&self.xdp_links, &self.workers)
    }
}
