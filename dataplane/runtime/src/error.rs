//! The reasons why a node cannot start. Each message says what to change.

use std::io;
use std::net::IpAddr;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StartError {
    #[error("--ports {first}-{last} is too small for {workers} workers: give four ports for each, or fewer --workers")]
    PoolTooSmall { first: u16, last: u16, workers: usize },
    #[error(
        "the ports {first}-{last} on {ip} are in use, and {free} blocks of four are left for {workers} workers: \
         stop the process that holds them, or choose other --ports"
    )]
    PortsInUse { ip: IpAddr, first: u16, last: u16, free: usize, workers: usize },
    #[error("--media-ip {ip} cannot be bound ({source}): give an address of this host, and a public one as IP=PUBLIC")]
    Address { ip: IpAddr, source: io::Error },
    #[error("port {port} on {ip} cannot be bound ({source}): choose other --ports, from 1024 up")]
    Port { ip: IpAddr, port: u16, source: io::Error },
    #[error(
        "the port pool needs {needed} file descriptors and the limit is {limit}: \
         raise it (ulimit -Hn, or LimitNOFILE in systemd), or give fewer --ports"
    )]
    Descriptors { needed: u64, limit: u64 },
    #[error(
        "a worker cannot be pinned to the CPUs {cpus:?} ({source}): list in --cpus only CPUs that this process may use"
    )]
    Pin { cpus: Vec<usize>, source: io::Error },
    #[error("io_uring is not available ({source}): {}; or use --io epoll", uring_remedy(.source))]
    Uring { source: io::Error },
    #[error(
        "--egress xdp needs a --media-ip on an Ethernet card or a veth that is in no bridge, bond or VRF, \
         and {ip} is not: give such an address, or use --egress socket"
    )]
    XdpAddress { ip: IpAddr },
    #[error("--egress xdp cannot read the routes and IPsec policies ({source}): {}", xdp_remedy(.source))]
    XdpTables { source: io::Error },
    #[error("--egress xdp cannot open an AF_XDP socket on {link} ({source}): {}", xdp_remedy(.source))]
    Xdp { link: String, source: io::Error },
    #[error(
        "--egress xdp needs a transmit queue for each of {workers} workers, and {link} has {queues}: \
         add queues (ethtool -L {link}, or numtxqueues for a veth), or give --workers {queues}"
    )]
    XdpQueues { link: String, queues: usize, workers: usize },
    #[error(
        "--egress xdp needs queue {queue} of {link}, which another AF_XDP socket holds: \
         stop the process that has it, or use --egress socket"
    )]
    XdpQueueInUse { link: String, queue: usize },
    #[error(
        "--egress xdp needs {} KiB of locked memory beside what this user holds: \
         raise the limit (ulimit -l, or LimitMEMLOCK in systemd), or grant CAP_IPC_LOCK",
        .rings * crate::xdp::LOCKED_BYTES / 1024
    )]
    XdpMemory { rings: usize },
    #[error("a worker cannot be started ({0}): check the limits on processes, memory and file descriptors")]
    Worker(#[from] io::Error),
}

fn xdp_remedy(error: &io::Error) -> &'static str {
    match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => {
            "grant CAP_NET_RAW and CAP_NET_ADMIN (AmbientCapabilities in systemd, --cap-add in Docker), \
             or use --egress socket"
        }
        Some(libc::EAFNOSUPPORT) => {
            "it needs a kernel with CONFIG_XDP_SOCKETS, and a sandbox that allows AF_XDP and AF_NETLINK; \
             or use --egress socket"
        }
        _ => "use --egress socket",
    }
}

fn uring_remedy(error: &io::Error) -> &'static str {
    match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => {
            "allow it in the container's seccomp profile and in the sysctl kernel.io_uring_disabled"
        }
        Some(libc::ENOMEM) => "raise the limit on locked memory (ulimit -l, or LimitMEMLOCK in systemd)",
        _ => "it needs Linux 6.1 or later",
    }
}
