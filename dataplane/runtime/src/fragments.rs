//! Saves the kernel from numbering datagrams that no link would ever fragment.
//!
//! An IPv4 datagram that may be fragmented needs an identification, and drawing one from the kernel's shared
//! table is about 5 % of a send. So a socket rules fragments out until it first has a longer datagram.

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::net::sockopt::{Ipv4PathMtuDiscovery, ip_mtu_discover, set_ip_mtu_discover};
use socket2::Socket;

/// 20 ms of G.711 under SRTP. The kernel never takes a path's MTU to be below 552.
const SHORT_BYTES: usize = 200;

/// Whether they are ruled out.
#[derive(Debug)]
pub(crate) struct Fragments(AtomicBool);

impl Fragments {
    /// A host that has turned path MTU discovery off keeps its way.
    pub(crate) fn rule_out(socket: &Socket, ip: IpAddr) -> Self {
        let is_usual = ip.is_ipv4() && ip_mtu_discover(socket) == Ok(Ipv4PathMtuDiscovery::WANT);
        Self((is_usual && set_ip_mtu_discover(socket, Ipv4PathMtuDiscovery::DO).is_ok()).into())
    }

    /// For a socket that another process still sends on, and so must find as it left it.
    pub(crate) fn as_found(socket: &Socket, ip: IpAddr) -> Self {
        Self((ip.is_ipv4() && ip_mtu_discover(socket) == Ok(Ipv4PathMtuDiscovery::DO)).into())
    }

    pub(crate) fn prepare(&self, socket: &Socket, payload_bytes: usize) {
        if payload_bytes > SHORT_BYTES && self.0.load(Relaxed) {
            self.0.store(set_ip_mtu_discover(socket, Ipv4PathMtuDiscovery::WANT).is_err(), Relaxed);
        }
    }
}
