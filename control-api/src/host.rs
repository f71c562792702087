//! The real machine, as the model sees it.

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use floorplane_model::Host;
use floorplane_runtime::host;

#[derive(Debug)]
pub(crate) struct SystemHost;

impl Host for SystemHost {
    fn check_amr_wb(&self) -> Result<(), String> {
        floorplane_runtime::check_amr_wb().map_err(|missing| missing.to_string())
    }

    fn is_local(&self, ip: IpAddr) -> bool {
        host::is_local(ip)
    }

    /// Connecting a UDP socket looks the route up, and sends no packet.
    fn has_route(&self, from: IpAddr, to: SocketAddr) -> bool {
        let Ok(socket) = UdpSocket::bind((from, 0)) else { return true };
        !socket.connect(to).is_err_and(|error| {
            matches!(error.kind(), ErrorKind::NetworkUnreachable | ErrorKind::HostUnreachable | ErrorKind::InvalidInput)
        })
    }

    fn interface_named(&self, name: &str) -> Option<u32> {
        host::interface_named(name)
    }

    fn interface_with(&self, ip: IpAddr) -> Option<u32> {
        host::interface_with(ip)
    }

    fn interface_for(&self, ip: IpAddr) -> Option<u32> {
        host::interface_for(ip)
    }
}
