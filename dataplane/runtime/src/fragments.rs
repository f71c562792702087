//! Avoids the cost of IPv4 fragment identifications for datagrams that are too short to be fragmented.
//!
//! An IPv4 datagram that may be fragmented needs an identification, and taking one from the kernel's shared table is
//! about 5 % of the cost of a send. A socket therefore forbids fragmentation until it first has a longer datagram to
//! send.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::net::sockopt::{Ipv4PathMtuDiscovery, ip_mtu_discover, set_ip_mtu_discover};
use socket2::Socket;

/// Enough for 20 ms of G.711 under SRTP. The kernel never assumes a path MTU below 552.
const SHORT_BYTES: usize = 200;

/// Whether fragmentation is forbidden on a socket.
#[derive(Debug)]
pub(crate) struct Fragments(AtomicBool);

impl Fragments {
    /// Forbids fragmentation, unless the host has changed the default for path MTU discovery.
    pub(crate) fn rule_out(socket: &Socket, ip: IpAddr) -> Self {
        let is_usual = ip.is_ipv4() && ip_mtu_discover(socket) == Ok(Ipv4PathMtuDiscovery::WANT);
        Self((is_usual && set_ip_mtu_discover(socket, Ipv4PathMtuDiscovery::DO).is_ok()).into())
    }

    /// Reads the setting of an inherited socket without changing it, because the old process is still sending on that
    /// socket.
    pub(crate) fn as_found(socket: &Socket, ip: IpAddr) -> Self {
        Self((ip.is_ipv4() && ip_mtu_discover(socket) == Ok(Ipv4PathMtuDiscovery::DO)).into())
    }

    pub(crate) fn prepare(&self, socket: &Socket, payload_bytes: usize) {
        if payload_bytes > SHORT_BYTES && self.0.load(Relaxed) {
            self.0.store(set_ip_mtu_discover(socket, Ipv4PathMtuDiscovery::WANT).is_err(), Relaxed);
        }
    }
}
