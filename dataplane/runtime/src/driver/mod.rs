//! The two ways of moving datagrams. They know sockets and nothing of what is in the packets.

#[expect(unsafe_code)]
mod buffer_ring;
#[expect(unsafe_code)]
mod epoll;
pub(crate) mod header;
#[expect(unsafe_code)]
mod uring;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::{Counters, DropReason, Transmit};

use crate::{BlockSockets, XdpCounters};

pub(crate) use epoll::Epoll;
pub(crate) use uring::Uring;

/// One byte more than is accepted, so that a datagram which was cut short is seen to be oversized.
const PAYLOAD_BYTES: usize = floorplane_wire::MAX_DATAGRAM_BYTES + floorplane_wire::srtcp::TRAILER_BYTES + 1;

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

/// A datagram, in the driver's memory.
pub(crate) struct Received<'a> {
    /// An index into the worker's sockets.
    pub(crate) socket: usize,
    pub(crate) from: SocketAddr,
    pub(crate) bytes: &'a [u8],
    /// The kernel's timestamp, since the Unix epoch.
    pub(crate) wall_nanos: Option<u64>,
    /// How many packets the socket has dropped in all, if any.
    pub(crate) kernel_drops: Option<u32>,
}

pub(crate) trait Driver {
    const SLICE_COPIES: usize = floorplane_engine::SLICE_COPIES;

    /// Waits for a datagram, the worker's bell or the timeout, and passes on a bounded batch of what has
    /// arrived. Returns whether that was all.
    fn receive(&mut self, timeout: Option<Duration>, handle: impl FnMut(Received<'_>)) -> io::Result<bool>;

    /// Hands the copies, a slice at most, to the kernel in order. One that would have to wait is dropped and
    /// counted, since a later one could overtake it.
    fn send<'a>(
        &mut self,
        transmits: impl Iterator<Item = Transmit<'a>> + Clone,
        counters: &mut Counters,
    ) -> io::Result<()>;

    /// Starts or stops taking datagrams from the sockets, where they wait meanwhile. A new driver takes none.
    fn listen(&mut self, on: bool) -> io::Result<()>;

    /// It has stopped, and [`Self::receive`] has passed on all that it had taken.
    fn has_stopped(&self) -> bool;

    /// Serves one more block, whose sockets are numbered after those of the others.
    fn add_block(&mut self, block: &Arc<BlockSockets>) -> io::Result<()>;

    fn xdp_counters(&self) -> Option<XdpCounters> {
        None
    }
}

fn count_send_error(errno: i32, counters: &mut Counters) {
    let full = errno == libc::EAGAIN || errno == libc::ENOBUFS;
    counters.count_drops(if full { DropReason::SendBufferFull } else { DropReason::SendFailed }, 1);
}
