//! Whether the source of a party's SIP is a NAT that its media comes through, or only a proxy or the party's own host.

use std::net::{IpAddr, SocketAddr};

use floorplane_model::{LegSpec, is_private};

use super::block_id::BlockId;
use super::blocks::{Interface, Ports};
use super::claim::ip_key;
use super::ranking::UNLEARNED_RISK;

impl Ports {
    /// Whether a leg whose SIP came from `source` is behind a NAT there, so that it cannot send from its given `media`.
    pub(crate) fn is_behind(&self, media: SocketAddr, source: IpAddr, interface: Interface) -> bool {
        if self.nats.is_proven(ip_key(source, &self.hasher)) {
            return true;
        }
        let ip = media.ip();
        ip != source
            && (is_hidden_from(ip, source) || !self.machine.has_route(self.interfaces[interface.0].bound, media))
    }

    /// Notes that the leg's media came from `port` of its `nat_ip`. That proves a NAT, unless it is the given address.
    pub(crate) fn note_learned(&mut self, block: BlockId, leg: &LegSpec, port: Option<u16>) {
        if let Some((ip, port)) = leg.nat_ip.zip(port)
            && leg.media.is_some_and(|given| (given.ip(), given.port()) != (ip, port))
        {
            let nat = ip_key(ip, &self.hasher);
            if self.nats.is_unlearned_on(nat, block) {
                self.change_load(block, |load| load.risk -= UNLEARNED_RISK);
            }
            self.nats.note_proof(nat, block);
        }
    }
}

/// Whether `ip` cannot be reached from the network that `source` is on.
fn is_hidden_from(ip: IpAddr, source: IpAddr) -> bool {
    is_inside_handset(ip) || (!is_private(source) && (is_private(ip) || (is_reserved(ip) && !is_reserved(source))))
}

/// Addresses that are not routed on the Internet either: those for documentation (RFC 5737, RFC 3849) and benchmarks
/// (RFC 2544), and 240.0.0.0/4. Labs use them as public ones, so a private address may be behind one.
fn is_reserved(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => ip.is_documentation() || matches!(ip.octets(), [198, 18 | 19, ..] | [240..=255, ..]),
        IpAddr::V6(ip) => matches!(ip.segments(), [0x2001, 0xdb8, ..]),
    }
}

/// Whether `ip` is one of the addresses that 464XLAT uses inside a handset, and that are on no link (RFC 7335).
fn is_inside_handset(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V4(ip) if matches!(ip.octets(), [192, 0, 0, 0..8]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn address_is_behind_a_source_that_is_more_public() {
        let is_hidden = |ip: &str, source: &str| is_hidden_from(ip.parse().unwrap(), source.parse().unwrap());

        for ip in ["10.0.0.1", "192.0.0.4", "192.0.2.7", "198.19.0.1", "240.0.0.1"] {
            assert!(is_hidden(ip, "11.0.0.1"), "{ip}");
        }
        assert!(is_hidden("10.0.0.1", "203.0.113.1"));
        for (ip, proxy) in [("10.0.0.1", "10.0.0.2"), ("192.0.2.7", "203.0.113.1"), ("192.0.2.7", "10.0.0.2")] {
            assert!(!is_hidden(ip, proxy), "{ip}");
        }
    }
}
