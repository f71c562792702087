//! The two drivers that move datagrams, io_uring and epoll. They know about sockets, and nothing about what is in the
//! packets.

#[expect(unsafe_code)]
mod buffer_ring;
#[expect(unsafe_code)]
mod epoll;
pub(crate) mod header;
#[expect(unsafe_code)]
pub(crate) mod messages;
#[expect(unsafe_code)]
mod uring;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::{Counters, DropReason, Transmit};

use crate::BlockSockets;

pub(crate) use epoll::Epoll;
pub(crate) use uring::Uring;

/// One byte more than the largest accepted datagram, so that a truncated datagram is recognised as oversized.
const PAYLOAD_BYTES: usize = floorplane_wire::MAX_UNREAD_BYTES + 1;

/// Which driver the workers use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Io {
    Uring,
    Epoll,
}

impl Io {
    pub fn name(self) -> &'static str {
        match self {
            Self::Uring => "uring",
            Self::Epoll => "epoll",
        }
    }
}

/// A received datagram, still in the driver's memory.
pub(crate) struct Received<'a> {
    /// An index into the worker's sockets.
    pub(crate) socket: usize,
    pub(crate) from: SocketAddr,
    pub(crate) bytes: &'a [u8],
    /// The kernel's timestamp, since the Unix epoch.
    pub(crate) wall_nanos: Option<u64>,
    /// The total number of packets that the socket has dropped, if it has dropped any.
    pub(crate) kernel_drops: Option<u32>,
}

pub(crate) trait Driver {
    /// Waits for a datagram, the worker's waker or the timeout, and gives `handle` a bounded batch of datagrams.
    /// Returns whether no more are waiting.
    fn receive(&mut self, timeout: Option<Duration>, handle: impl FnMut(Received<'_>)) -> io::Result<bool>;

    /// Gives the kernel at most one slice of copies, in order. A copy that would have to wait is dropped and counted,
    /// because a later one could overtake it.
    fn send<'a>(
        &mut self,
        transmits: impl Iterator<Item = Transmit<'a>> + Clone,
        counters: &mut Counters,
    ) -> io::Result<()>;

    /// Starts or stops taking datagrams from the sockets. While the driver is stopped they wait in the sockets. A new
    /// driver is stopped.
    fn listen(&mut self, on: bool) -> io::Result<()>;

    /// Whether the driver has stopped listening and [`Self::receive`] has passed on every datagram that it had taken.
    fn has_stopped(&self) -> bool;

    /// Adds a block. Its sockets are numbered after those of the existing blocks.
    fn add_block(&mut self, block: &Arc<BlockSockets>) -> io::Result<()>;
}

fn count_send_error(errno: i32, counters: &mut Counters) {
    let full = errno == libc::EAGAIN || errno == libc::ENOBUFS;
    counters.count_drops(if full { DropReason::SendBufferFull } else { DropReason::SendFailed }, 1);
}
