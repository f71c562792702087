//! The IP addresses that the handsets use.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};

use anyhow::{Context, ensure};
use floorplane_runtime::host;
use ipnet::IpNet;

/// All of 127.0.0.0/8 is local on Linux. The handsets use its second quarter, and the generator's own node the first.
const LOOPBACK: &str = "127.64.0.0/10";

/// A range of consecutive addresses, which are assigned to the slots in turn.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Source {
    first: IpAddr,
    count: usize,
}

impl Source {
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        let net = text.trim().parse().or_else(|_| text.trim().parse::<IpAddr>().map(IpNet::from));
        let net = net.map_err(|_| "give an IP address, or a network such as 10.9.0.0/16")?;
        let size = 1_usize << (net.max_prefix_len() - net.prefix_len()).min(24);
        // A network's first and last addresses are not for hosts.
        let source = match size {
            ..=2 => Self { first: net.network(), count: size },
            _ => Self { first: Self { first: net.network(), count: size }.ip(1), count: size - 2 },
        };
        if net.network().is_unspecified() || net.network().is_multicast() {
            return Err("give addresses at which the node can reach this host");
        }
        Ok(source)
    }

    /// The source address that the host's routes choose for the node's media address. No packet is sent to find it.
    pub(crate) fn facing(node: IpAddr) -> anyhow::Result<Self> {
        if node.is_ipv4() && node.is_loopback() {
            return Self::parse(LOOPBACK).map_err(anyhow::Error::msg);
        }
        let socket = UdpSocket::bind((unspecified(node), 0))?;
        socket.connect((node, 9)).with_context(|| format!("the node's media address, {node}, cannot be reached"))?;
        Ok(Self { first: socket.local_addr()?.ip(), count: 1 })
    }

    /// Checks that the addresses belong to this host, since the node would otherwise flood another host with speech.
    pub(crate) fn check_ours(&self, slots: usize) -> anyhow::Result<()> {
        let needed = if self.ip(self.count - 1).is_loopback() && self.is_loopback() { 0 } else { slots };
        let routed = local_ipv6_routes();
        for ip in (0..needed.min(self.count)).map(|slot| self.ip(slot)) {
            // Binding the address would not be a test, since any bind succeeds where `ip_nonlocal_bind` is set.
            ensure!(
                routed.iter().any(|net| net.contains(&ip)) || host::is_local(ip),
                "--source-ip: {ip} is not an address of this host; `ip route add local CIDR dev lo` gives it a network"
            );
        }
        Ok(())
    }

    pub(crate) fn count(&self) -> usize {
        self.count
    }

    pub(crate) fn is_loopback(&self) -> bool {
        self.first.is_loopback()
    }

    pub(crate) fn ip(&self, index: usize) -> IpAddr {
        let bits = bits(self.first) + (index % self.count) as u128;
        if self.first.is_ipv4() { Ipv4Addr::from_bits(bits as u32).into() } else { Ipv6Addr::from_bits(bits).into() }
    }

    pub(crate) fn index(&self, ip: IpAddr) -> Option<usize> {
        usize::try_from(bits(ip).checked_sub(bits(self.first))?).ok().filter(|&index| index < self.count)
    }
}

/// The IPv6 networks that a `local` route gives this host. `host::is_local` misses them, because it relies on the
/// kernel choosing the address as a source, which the kernel does for such routes only in IPv4.
fn local_ipv6_routes() -> Vec<IpNet> {
    const RTF_LOCAL: u32 = 1 << 31;
    let route = |line: &str| {
        let columns: Vec<_> = line.split_whitespace().collect();
        let [network, length, _, _, _, _, _, _, flags, _] = columns[..] else { return None };
        let network = Ipv6Addr::from_bits(u128::from_str_radix(network, 16).ok()?);
        let local = u32::from_str_radix(flags, 16).ok()? & RTF_LOCAL != 0;
        IpNet::new(network.into(), u8::from_str_radix(length, 16).ok()?).ok().filter(|_| local)
    };
    std::fs::read_to_string("/proc/self/net/ipv6_route").unwrap_or_default().lines().filter_map(route).collect()
}

pub(crate) fn unspecified(family: IpAddr) -> IpAddr {
    if family.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
}

fn bits(ip: IpAddr) -> u128 {
    match ip {
        IpAddr::V4(ip) => ip.to_bits().into(),
        IpAddr::V6(ip) => ip.to_bits(),
    }
}
