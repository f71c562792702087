//! The addresses that media must not be sent to: the node's own ports, and loopback unless the leg's network is on it.
//! The one exception is a [call that passes through the node twice](super::hairpins).

use std::net::{IpAddr, SocketAddr};

use floorplane_engine::{NatRules, RtcpPort, Transport};
use floorplane_model::{LegSpec, MediaIp, Problem};

use super::block_id::BlockId;
use super::blocks::{Interface, Ports};

impl Ports {
    /// Checks every address that the node could send to for this leg.
    pub(crate) fn check_destinations(&self, leg: &LegSpec, interface: Interface) -> Result<(), Problem> {
        let is_allowed = self.network_is_on_loopback(interface);
        if let Some(ip) = leg.nat_ip {
            check_loopback("nat_ip", ip, is_allowed)?;
        }
        let is_hairpin = self.named_block(leg).is_some();
        for (field, address) in destinations(leg).filter(|&(field, _)| !is_hairpin || field == "floor") {
            check_loopback(field, address.ip(), is_allowed)?;
            self.check_not_ours(field, address)?;
        }
        Ok(())
    }

    /// Checks an address that a bearer sends to. A bearer belongs to no network, so any interface on loopback counts.
    pub(crate) fn check_bearer_destination(&self, field: &str, address: SocketAddr) -> Result<(), Problem> {
        check_loopback(field, address.ip(), self.interfaces.iter().any(is_on_loopback))?;
        self.check_not_ours(field, address)
    }

    /// Whether a leg on this interface can be behind `ip`.
    pub(crate) fn may_be_nat(&self, ip: IpAddr, interface: Interface) -> bool {
        !ip.is_loopback() || self.network_is_on_loopback(interface)
    }

    /// Disables the forbidden addresses of a stored leg, which is restored even though a new leg would be refused. Each
    /// gets port 0, to which the kernel sends nothing. If RTCP is affected, it is sent to the media address.
    pub(crate) fn confine(&self, block: BlockId, transport: &mut Transport) {
        let is_forbidden = |address: SocketAddr| !self.may_send(block, address);
        let rtcp_port = if let RtcpPort::Other(port) = transport.rtcp { Some(port) } else { None };
        let rtcp = rtcp_address(transport.media, rtcp_port);
        if let Some(ip) = transport.nat_ip {
            let mut given = [transport.media, transport.floor, rtcp].into_iter().flatten();
            transport.nat.sends_to_nat_ip =
                transport.nat.sends_to_nat_ip && !given.any(|given| is_forbidden((ip, given.port()).into()));
        }
        if transport.media.is_some_and(|media| self.is_ours(media)) {
            transport.nat_ip = None;
            transport.nat = NatRules::default();
        }
        if transport.media.is_some_and(is_forbidden) || rtcp.is_some_and(is_forbidden) {
            transport.rtcp = RtcpPort::Multiplexed;
        }
        for address in [&mut transport.media, &mut transport.floor] {
            if let Some(address) = address
                && is_forbidden(*address)
            {
                address.set_port(0);
            }
        }
    }

    pub(crate) fn may_send(&self, block: BlockId, address: SocketAddr) -> bool {
        self.may_be_nat(address.ip(), self.interface_of(block)) && !self.is_ours(address)
    }

    /// The ports on the node's own IP addresses that the leg names.
    pub(super) fn own_host_ports(&self, leg: &LegSpec) -> Vec<u16> {
        let is_ours = |ip: IpAddr| self.interfaces.iter().any(|ours| [ours.bound, ours.announced].contains(&ip));
        destinations(leg).filter(|(_, address)| is_ours(address.ip())).map(|(_, address)| address.port()).collect()
    }

    /// Refuses the node's own ports. Media would loop at a media port, and could be read as a command at the ng port.
    pub(crate) fn check_not_ours(&self, field: &str, address: SocketAddr) -> Result<(), Problem> {
        if self.is_ours(address) {
            return Err(Problem::invalid(field, format_args!("leads to {address}, one of this node's own ports")));
        }
        Ok(())
    }

    fn is_ours(&self, address: SocketAddr) -> bool {
        self.is_control_port(address) || self.is_media_port(address)
    }

    fn network_is_on_loopback(&self, interface: Interface) -> bool {
        let network = &self.interfaces[interface.0].network;
        self.interfaces.iter().any(|ours| ours.network == *network && is_on_loopback(ours))
    }

    fn is_media_port(&self, address: SocketAddr) -> bool {
        self.interfaces.iter().any(|ours| {
            let start = |offset| SocketAddr::new(ours.bound, address.port().wrapping_sub(offset));
            let is_named = [ours.bound, ours.announced].contains(&address.ip());
            let is_wildcard = ours.bound.is_unspecified() && ours.bound.is_ipv4() == address.is_ipv4();
            (is_named || is_wildcard)
                && (0..3).any(|offset| self.by_address.contains_key(&start(offset)))
                && (is_named || self.machine.is_local(address.ip()))
        })
    }

    fn is_control_port(&self, address: SocketAddr) -> bool {
        let ip = address.ip();
        self.control_addresses.iter().filter(|control| control.port() == address.port()).any(|control| {
            let bound = control.ip().to_canonical();
            // A public address leads to the address that it is announced for.
            let mut public = self.interfaces.iter().filter(|ours| ours.announced == ip).map(|ours| ours.bound);
            if bound.is_unspecified() {
                // A socket on `::` receives IPv4 too, and a wildcard socket receives the host's multicast groups.
                (bound.is_ipv6() || ip.is_ipv4())
                    && (public.next().is_some() || ip.is_multicast() || self.machine.is_local(ip))
            } else {
                bound == ip || public.any(|private| private == bound || private.is_unspecified())
            }
        })
    }
}

/// The addresses that the node sends to for a leg, each with the field that it comes from. RTCP is included even if it
/// is multiplexed, since a later answer can end the multiplexing.
fn destinations(leg: &LegSpec) -> impl Iterator<Item = (&'static str, SocketAddr)> {
    let rtcp_field = if leg.rtcp_port.is_some() { "rtcp_port" } else { "media" };
    let all = [("media", leg.media), ("floor", leg.floor), (rtcp_field, rtcp_address(leg.media, leg.rtcp_port))];
    let given = all.into_iter().filter_map(|(field, address)| Some((field, address?)));
    let nat_ip = leg.nat_ip.filter(|_| leg.nat_rules().send_to_nat_ip);
    given.clone().chain(given.filter_map(move |(field, given)| Some((field, SocketAddr::new(nat_ip?, given.port())))))
}

fn rtcp_address(media: Option<SocketAddr>, port: Option<u16>) -> Option<SocketAddr> {
    let media = media?;
    Some(SocketAddr::new(media.ip(), port.or(media.port().checked_add(1))?))
}

fn is_on_loopback(ours: &MediaIp) -> bool {
    ours.bound.is_loopback() || ours.announced.is_loopback()
}

fn check_loopback(field: &str, ip: IpAddr, is_allowed: bool) -> Result<(), Problem> {
    if ip.is_loopback() && !is_allowed {
        let detail = format_args!("is on loopback ({ip}), and the node has no --media-ip there for it");
        return Err(Problem::invalid(field, detail));
    }
    Ok(())
}
