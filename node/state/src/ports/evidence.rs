//! Whether the source of a party's SIP is a NAT that its media comes through, or only a proxy or the party's own host.

use std::net::{IpAddr, SocketAddr};

use floorplane_engine::{Channel, LegId};
use floorplane_model::{LearnedPorts, LegSpec, is_private};

use super::block_id::BlockId;
use super::blocks::{Interface, Ports};
use super::claim::ip_key;
use super::ranking::UNLEARNED_RISK;

/// A source counts as a proxy while this many of its legs send their media from other networks.
const MIN_BYPASSED: u32 = 4;
/// An address counts as reachable while this many legs that might have been anywhere send their media from it.
const MIN_DIRECT: u32 = 4;

impl Ports {
    /// Whether a leg whose SIP came from `source` is behind a NAT there, so that it cannot send from its given `media`.
    pub(crate) fn is_behind(&self, media: SocketAddr, source: IpAddr, interface: Interface) -> bool {
        self.is_proven_nat(source) || (media.ip() != source && self.is_hidden(media, source, interface))
    }

    pub(crate) fn is_proven_proxy(&self, ip: IpAddr) -> bool {
        self.proxies.count(&ip_key(ip, &self.hasher)) >= MIN_BYPASSED
    }

    pub(crate) fn is_proven_nat(&self, ip: IpAddr) -> bool {
        self.nats.is_proven(ip_key(ip, &self.hasher))
    }

    /// Whether clients that reach this interface cannot have `media` as their address on the way here.
    pub(crate) fn is_unreachable(&self, media: SocketAddr, interface: Interface) -> bool {
        self.direct_hosts.count(&ip_key(media.ip(), &self.hasher)) < MIN_DIRECT
            && self.is_hidden(media, self.interfaces[interface.0].announced, interface)
    }

    fn is_hidden(&self, media: SocketAddr, outside: IpAddr, interface: Interface) -> bool {
        is_hidden_from(media.ip(), outside) || !self.machine.has_route(self.interfaces[interface.0].bound, media)
    }

    pub(crate) fn learned(&self, id: LegId) -> LearnedPorts {
        self.learned.get(&id).cloned().unwrap_or_default()
    }

    pub(crate) fn forget_learned(&mut self, id: LegId) {
        self.learned.remove(&id);
        if let Some(source) = self.bypassed.remove(&id) {
            self.proxies.remove(source);
        }
        if let Some(host) = self.direct.remove(&id) {
            self.direct_hosts.remove(host);
        }
    }

    /// Notes where the leg's packets have come from. Media from its `nat_ip` proves a NAT, unless that is the given address.
    pub(crate) fn set_learned(&mut self, (id, block): (LegId, BlockId), leg: &LegSpec, learned: &LearnedPorts) {
        self.forget_learned(id);
        if *learned == LearnedPorts::default() {
            return;
        }
        self.learned.insert(id, learned.clone());
        let Some(address) = learned.address(leg, Channel::Media) else { return };
        if leg.nat_rules().anywhere && leg.media == Some(address) {
            let host = ip_key(address.ip(), &self.hasher);
            self.direct.insert(id, host);
            self.direct_hosts.add(host);
            return;
        }
        let Some(ip) = leg.nat_ip else { return };
        let nat = ip_key(ip, &self.hasher);
        if address.ip() != ip && leg.nat_pool() != Some(floorplane_engine::pool_of(address.ip())) {
            self.bypassed.insert(id, nat);
            self.proxies.add(nat);
        } else if leg.media.is_some_and(|given| (given.ip(), given.port()) != (address.ip(), address.port())) {
            if self.nats.is_unlearned_on(nat, block) {
                self.change_load(block, |load| load.risk -= UNLEARNED_RISK);
            }
            self.nats.note_proof(nat, block);
        }
    }
}

/// Whether `ip` cannot be reached from the network that `source` is on.
fn is_hidden_from(ip: IpAddr, source: IpAddr) -> bool {
    is_on_no_link(ip) || (!is_private(source) && (is_private(ip) || (is_reserved(ip) && !is_reserved(source))))
}

/// Addresses that are not routed on the Internet either: those for documentation (RFC 5737, RFC 3849) and benchmarks
/// (RFC 2544), and 240.0.0.0/4. Labs use them as public ones, so a private address may be behind one.
fn is_reserved(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => ip.is_documentation() || matches!(ip.octets(), [198, 18 | 19, ..] | [240..=255, ..]),
        IpAddr::V6(ip) => matches!(ip.segments(), [0x2001, 0xdb8, ..]),
    }
}

/// Whether `ip` is one of the addresses that 464XLAT uses inside a handset, and that are on no link (RFC 7335), or is
/// the dummy address that stands for a host name (RFC 7600 §4.8).
fn is_on_no_link(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V4(ip) if matches!(ip.octets(), [192, 0, 0, 0..=8]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn address_is_behind_a_source_that_is_more_public() {
        let is_hidden = |ip: &str, source: &str| is_hidden_from(ip.parse().unwrap(), source.parse().unwrap());

        for ip in ["10.0.0.1", "192.0.0.4", "192.0.0.8", "192.0.2.7", "198.19.0.1", "240.0.0.1"] {
            assert!(is_hidden(ip, "11.0.0.1"), "{ip}");
        }
        assert!(is_hidden("10.0.0.1", "203.0.113.1"));
        for (ip, proxy) in [("10.0.0.1", "10.0.0.2"), ("192.0.2.7", "203.0.113.1"), ("192.0.2.7", "10.0.0.2")] {
            assert!(!is_hidden(ip, proxy), "{ip}");
        }
    }
}
