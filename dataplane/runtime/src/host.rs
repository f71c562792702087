//! Queries about the host: its CPUs, limits, addresses and interfaces.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::num::NonZeroUsize;
use std::os::fd::OwnedFd;

use if_addrs::IfAddr;
use rustix::net::netlink::SocketAddrNetlink;
use rustix::net::{AddressFamily, SocketFlags, SocketType};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity};
use socket2::Socket;

/// The CPUs of the affinity mask.
pub fn allowed_cpus() -> Vec<usize> {
    sched_getaffinity(None)
        .map_or_else(|_| vec![0], |set| (0..CpuSet::MAX_CPU).filter(|&cpu| set.is_set(cpu)).collect())
}

/// How many CPUs can be kept busy, given both the affinity mask and the cgroup's quota.
pub fn usable_cpu_count() -> usize {
    std::thread::available_parallelism().map_or(1, NonZeroUsize::get)
}

/// Distributes `cpus` among the workers in turn, and returns each worker's share.
///
/// With as many workers as CPUs, each worker has one. With fewer workers, as under a container's quota, each has
/// several, and the kernel picks an idle one. A fixed choice would put all the nodes on one host on the same CPUs,
/// because they know nothing of each other. Two workers of one node share a CPU only if there are more workers than
/// CPUs.
pub fn share_cpus(cpus: &[usize], workers: usize) -> Vec<Vec<usize>> {
    let share = |worker| cpus.iter().copied().skip(worker % cpus.len()).step_by(workers).collect();
    (0..workers).map(share).collect()
}

/// Raises the soft limit on file descriptors to the hard one, and returns the limit that now holds.
pub fn raise_descriptor_limit() -> u64 {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    // If raising the limit is refused, the old one may still be enough.
    _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// The soft limit on locked memory in bytes, if there is one.
pub fn locked_memory_limit() -> Option<u64> {
    getrlimit(Resource::Memlock).current
}

/// Whether a packet to `ip` would stay on this host. No packet is sent to find out.
pub fn is_local(ip: IpAddr) -> bool {
    // A local route can make an address local without putting it on an interface. The kernel then picks that address as
    // the source too.
    let unspecified = if ip.is_ipv4() { IpAddr::from([0_u8; 4]) } else { IpAddr::from([0_u8; 16]) };
    let source = UdpSocket::bind((unspecified, 0)).and_then(|socket| {
        socket.connect((ip, 9))?;
        socket.local_addr()
    });
    // The whole subnet of an address on the loopback device is local too. IPv4 can connect only from a local source,
    // even if `ip_nonlocal_bind` has allowed the bind.
    let can_send_from = || ip.is_ipv4() && UdpSocket::bind((ip, 0)).and_then(|socket| socket.connect((ip, 9))).is_ok();
    ip.is_loopback() || interface_with(ip).is_some() || source.is_ok_and(|source| source.ip() == ip) || can_send_from()
}

/// The index of the network interface with this name.
pub fn interface_named(name: &str) -> Option<u32> {
    let socket = rustix::net::socket(AddressFamily::INET, SocketType::DGRAM, None).ok()?;
    rustix::net::netdevice::name_to_index(socket, name).ok()
}

/// The index of the network interface that has this address.
pub fn interface_with(ip: IpAddr) -> Option<u32> {
    let interfaces = if_addrs::get_if_addrs().ok()?;
    interfaces.iter().find(|interface| interface.ip() == ip || (ip.is_loopback() && interface.is_loopback()))?.index
}

/// The interface that has this address, or else the one on whose subnet it lies, which is where a floating address will
/// appear.
pub fn interface_for(ip: IpAddr) -> Option<u32> {
    let is_on = |subnet: &IfAddr| match (subnet, ip) {
        (IfAddr::V4(subnet), IpAddr::V4(ip)) => subnet.ip & subnet.netmask == ip & subnet.netmask,
        (IfAddr::V6(subnet), IpAddr::V6(ip)) => subnet.ip & subnet.netmask == ip & subnet.netmask,
        _ => false,
    };
    interface_with(ip).or_else(|| if_addrs::get_if_addrs().ok()?.iter().find(|known| is_on(&known.addr))?.index)
}

/// Whether this host has all of the addresses. A bind would not tell, since `ip_nonlocal_bind` may be set.
pub fn has_addresses(ips: &[IpAddr]) -> io::Result<bool> {
    let interfaces = if_addrs::get_if_addrs()?;
    Ok(ips.iter().all(|&ip| ip.is_loopback() || interfaces.iter().any(|interface| interface.ip() == ip)))
}

/// Opens a non-blocking socket that gets a datagram whenever the host gains or loses an address.
pub fn address_notices() -> io::Result<OwnedFd> {
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = rustix::net::socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, None)?;
    let groups = (libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR) as u32;
    rustix::net::bind(&socket, &SocketAddrNetlink::new(0, groups))?;
    Ok(socket)
}

/// Binds a socket. A `floating` address may be bound before this host has it.
pub fn bind(socket: &Socket, address: SocketAddr, floating: bool) -> io::Result<()> {
    if floating {
        if address.is_ipv4() { socket.set_freebind_v4(true)? } else { socket.set_freebind_v6(true)? }
    }
    socket.bind(&address.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn workers_have_all_cpus_between_them_and_share_one_only_if_they_must() {
        assert_eq!(share_cpus(&[0, 1, 4, 5, 6], 2), [vec![0, 4, 6], vec![1, 5]]);
        assert_eq!(share_cpus(&[2, 3], 2), [[2], [3]]);
        assert_eq!(share_cpus(&[2, 3], 3), [[2], [3], [2]]);
    }
}
