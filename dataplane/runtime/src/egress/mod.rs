//! The three ways by which a unicast datagram can leave: a UDP socket, a packet socket, and AF_XDP.
//!
//! For the last two the node builds the Ethernet frame itself. It does so only if it knows a next hop that the kernel
//! would have used, and sends every other datagram by its UDP socket.
//!
//! ```text
//! watcher's thread:  bypass ► choice ─┐                          ┌► ring (AF_XDP)
//!                    tables ► next hops ─mailbox─► worker: driver ► frame ► packet socket
//!                                                               └► UDP socket
//! ```

mod bypass;
mod choice;
#[expect(unsafe_code)]
mod device;
mod driver;
mod frame;
mod netlink;
mod next_hops;
mod obstacle;
#[expect(unsafe_code)]
mod packet;
mod queues;
#[expect(unsafe_code)]
mod ring;
mod tables;
mod watcher;

use std::sync::{Arc, Mutex, PoisonError};

pub(crate) use driver::{Mailbox, Outlet};
pub use obstacle::Obstacle;
pub(crate) use tables::unresolved_neighbours;
pub(crate) use watcher::Watcher;

/// A way by which unicast datagrams are sent. The variants are in the order of their speed, slowest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Egress {
    #[default]
    Socket,
    Packet,
    Xdp,
}

impl Egress {
    pub fn name(self) -> &'static str {
        match self {
            Self::Socket => "socket",
            Self::Packet => "packet",
            Self::Xdp => "xdp",
        }
    }
}

/// The way that is in use.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct EgressStatus {
    pub way: Egress,
    /// Why no faster way is in use, and what would change that. It is `None` if every interface is served by AF_XDP.
    pub reason: Option<String>,
    /// The interfaces on which datagrams leave by AF_XDP.
    pub xdp_interfaces: Vec<String>,
}

/// A handle from which any thread but a worker can read the current [`EgressStatus`].
#[derive(Clone, Debug, Default)]
pub struct SharedEgressStatus(Arc<Mutex<EgressStatus>>);

impl SharedEgressStatus {
    pub fn get(&self) -> EgressStatus {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Returns the previous status.
    fn replace(&self, status: EgressStatus) -> EgressStatus {
        std::mem::replace(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner), status)
    }
}

/// Why a datagram was sent by its UDP socket although a faster way is in use. The variants are in the order of
/// [`FALLBACK_NAMES`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fallback {
    Route,
    Policy,
    Link,
    Neighbour,
    Mtu,
    Busy,
    Tables,
    Queue,
}

const FALLBACK_NAMES: [&str; Fallback::Queue as usize + 1] =
    ["route", "policy", "link", "neighbour", "mtu", "busy", "tables", "queue"];

/// How one worker's unicast datagrams were sent. Frames that the device refused are also counted as drops.
#[derive(Clone, Copy, Debug, Default)]
pub struct EgressCounters {
    pub by_xdp: u64,
    pub by_packet_socket: u64,
    fallbacks: [u64; FALLBACK_NAMES.len()],
}

impl EgressCounters {
    /// The counts of datagrams that a faster way left to the UDP sockets, each with the name of the reason.
    pub fn fallbacks(self) -> impl Iterator<Item = (&'static str, u64)> {
        FALLBACK_NAMES.into_iter().zip(self.fallbacks)
    }
}

/// The frames of one flush that were not sent.
#[derive(Clone, Copy, Debug, Default)]
struct Flushed {
    /// How many the kernel or the device dropped.
    dropped: usize,
    /// How many the kernel did not take, and never will. These are always the last ones that were pushed.
    unsent: usize,
}
