//! The addresses that call control gives to a leg.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

/// The addresses of a leg. No two legs on one block may send from the same address. If two have the same `nat_ip`, no
/// port is learned for either.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Transport {
    /// The index of the worker's port block that the leg uses.
    pub block: u32,
    /// The client's media address. Without it the leg is only invited, and is not yet a member of its call.
    pub media: Option<SocketAddr>,
    /// The client's floor control address. Without it the leg gets no floor messages.
    pub floor: Option<SocketAddr>,
    /// The IP address from which the leg's real ports may be learned.
    pub nat_ip: Option<IpAddr>,
    pub nat: NatRules,
    pub rtcp: RtcpPort,
}

/// Where else than at its `nat_ip` a leg's client is looked for, and where its packets are sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NatRules {
    /// The client may send from another address of the [pool](pool_of) that `nat_ip` is in.
    pub pool: bool,
    /// The client's address may be learned once from any address, while the leg is alone on its block. A leg that
    /// is only invited learns nothing, but the RTP of its first sender is taken for its early media.
    pub anywhere: bool,
    /// `nat_ip` is likely to be a proxy, so the leg does not wait for it before it learns from anywhere.
    pub doubts_nat_ip: bool,
    /// The client does not listen where it sends from, so a learned address only identifies its packets.
    pub asymmetric: bool,
    /// Until an address is learned, packets are sent to the given port at `nat_ip`.
    pub sends_to_nat_ip: bool,
    /// The floor address is another host's, which is not behind the NAT. It is always used as given.
    pub media_only: bool,
}

/// The first address of the /24 or /64 network of `ip`. A carrier's NAT may give each flow of one client another address
/// of its pool, although RFC 6888 advises against it, and that network is taken to be the pool.
pub fn pool_of(ip: IpAddr) -> IpAddr {
    match ip {
        IpAddr::V4(ip) => Ipv4Addr::from_bits(ip.to_bits() & (u32::MAX << 8)).into(),
        IpAddr::V6(ip) => Ipv6Addr::from_bits(ip.to_bits() & (u128::MAX << 64)).into(),
    }
}

/// The client's RTCP port, which is on the same IP address as its media.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum RtcpPort {
    #[default]
    Next,
    /// A port that was signalled explicitly (RFC 3605).
    Other(u16),
    /// On the media port, at both ends (RFC 5761).
    Multiplexed,
}
