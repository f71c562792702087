//! The reasons why a node cannot start. Each message says what to change.

use std::io;
use std::net::IpAddr;

use crate::{Egress, Obstacle};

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
    #[error("--egress {} cannot be used, because {obstacle}; or use --egress socket, or auto", .way.name())]
    Egress { way: Egress, obstacle: Obstacle },
    #[error("a worker cannot be started ({0}): check the limits on processes, memory and file descriptors")]
    Worker(#[from] io::Error),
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
