//! The reasons why a faster way out is not used. Each message names the cause, and then what would remove it.

use std::io;
use std::net::IpAddr;

use super::Egress;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Obstacle {
    #[error("--egress {} was given: leave the option out, and the node picks the fastest safe way", .0.name())]
    Requested(Egress),
    #[error(
        "the node lacks rights: grant CAP_NET_RAW and CAP_NET_ADMIN (AmbientCapabilities in systemd, --cap-add in Docker)"
    )]
    Rights,
    #[error("{0} is not on an Ethernet interface: give the address of one as --media-ip")]
    NotEthernet(IpAddr),
    #[error(
        "{0} is not on an Ethernet card or a veth of its own: AF_XDP does not work on a VLAN, a bond or a bridge, or in a VRF"
    )]
    NotPlain(IpAddr),
    #[error(
        "netfilter sees outgoing packets ({0}): remove that, or give --egress xdp or packet if media may bypass it"
    )]
    Netfilter(String),
    #[error(
        "a BPF program of the node's cgroup sees outgoing packets (such as IPAddressDeny or IPAccounting in systemd): \
         remove that, or give --egress xdp or packet if media may bypass it"
    )]
    CgroupProgram,
    #[error("{link} has the qdisc {kind}: remove it, or give --egress xdp if media may bypass it")]
    Qdisc { link: String, kind: String },
    #[error("{link} has a tc filter for outgoing packets: remove it, or give --egress xdp if media may bypass it")]
    Filter { link: String },
    #[error(
        "a program is capturing packets on {link} (ss -0p lists it): stop it, or give --egress xdp if it may miss the media"
    )]
    Capture { link: String },
    #[error("packets are waiting in the qdisc of {link}, and AF_XDP would overtake them: relieve the link")]
    Backlog { link: String },
    #[error(
        "a routing rule, an IPsec policy or net.ipv4.ip_no_pmtu_disc may apply to every packet from {0}: \
         limit the rule or the policy to the addresses that it is for"
    )]
    Policy(IpAddr),
    #[error("{0} has moved to another interface since the start: AF_XDP can be used there only after a restart")]
    AddressMoved(IpAddr),
    #[error("the node cannot read {what} ({source}): {remedy}")]
    Unreadable { what: &'static str, source: io::Error, remedy: &'static str },
    #[error(
        "{link} has been deleted or has become part of another interface: AF_XDP can be used on another one only after a restart"
    )]
    LinkChanged { link: String },
    #[error(
        "each of {workers} workers needs a transmit queue, and {link} has {queues}: \
         run ethtool -L {link} combined {workers} (tx {workers} for a veth), or give --workers {queues}"
    )]
    Queues { link: String, queues: usize, workers: usize },
    #[error(
        "another AF_XDP socket holds queue {queue} of {link}: that may be another node, and only one can use an interface"
    )]
    QueueInUse { link: String, queue: u32 },
    #[error(
        "AF_XDP needs {kib} KiB of locked memory beside what this user holds: \
         raise the limit (ulimit -l, or LimitMEMLOCK in systemd), or grant CAP_IPC_LOCK"
    )]
    LockedMemory { kib: usize },
    #[error(
        "an {family} socket cannot be opened ({source}): it needs a kernel that has {family}, and a sandbox that allows it"
    )]
    Socket { family: &'static str, source: io::Error },
}

impl Obstacle {
    /// Returns a function that turns the error of a netlink request for `what` into an obstacle.
    pub(super) fn of_netlink(what: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |source| match source.kind() {
            io::ErrorKind::PermissionDenied => Self::Rights,
            _ => Self::Unreadable { what, source, remedy: "it needs a sandbox that allows AF_NETLINK" },
        }
    }

    /// Returns a function that turns the error of opening a socket of `family` into an obstacle.
    pub(super) fn of_socket(family: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |source| match source.kind() {
            io::ErrorKind::PermissionDenied => Self::Rights,
            _ => Self::Socket { family, source },
        }
    }
}
