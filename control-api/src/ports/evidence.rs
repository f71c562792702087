//! Whether the source of a party's SIP is a NAT that its media comes through, or only a proxy or the party's own host.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use super::claim::ip_key;
use super::{BlockId, Interface, Ports};
use crate::model::LegSpec;

impl Ports {
    /// Whether a leg whose SIP came from `source` cannot be heard at its given address `media`.
    pub(crate) fn is_behind(&self, media: SocketAddr, source: IpAddr, interface: Interface) -> bool {
        if self.nats.is_proven(ip_key(source, &self.hasher)) {
            return true;
        }
        let ip = media.ip();
        ip != source
            && (is_inside_handset(ip)
                || (is_private(ip) && !is_private(source))
                || has_no_route(self.interfaces[interface.0].bound, media))
    }

    /// For a leg whose media has come from this port of its `nat_ip`.
    pub(crate) fn note_learned(&mut self, block: BlockId, leg: &LegSpec, port: Option<u16>) {
        if let Some((ip, port)) = leg.nat_ip.zip(port)
            && leg.media.is_some_and(|given| (given.ip(), given.port()) != (ip, port))
        {
            self.nats.note_proof(ip_key(ip, &self.hasher), block);
        }
    }
}

/// RFC 1918, RFC 6598, RFC 4193 and link-local addresses.
fn is_private(ip: IpAddr) -> bool {
    match ip {
        IpAddr::V4(ip) => ip.is_private() || ip.is_link_local() || matches!(ip.octets(), [100, 64..128, ..]),
        IpAddr::V6(ip) => ip.is_unique_local() || ip.is_unicast_link_local(),
    }
}

/// 464XLAT's addresses, which are on no link (RFC 7335).
fn is_inside_handset(ip: IpAddr) -> bool {
    matches!(ip, IpAddr::V4(ip) if matches!(ip.octets(), [192, 0, 0, 0..8]))
}

/// No packet is sent to find out.
fn has_no_route(from: IpAddr, to: SocketAddr) -> bool {
    let Ok(socket) = UdpSocket::bind((from, 0)) else { return false };
    socket.connect(to).is_err_and(|error| {
        matches!(error.kind(), ErrorKind::NetworkUnreachable | ErrorKind::HostUnreachable | ErrorKind::InvalidInput)
    })
}
