//! The sizes of socket buffers: what the node asks for, and what the host grants.
//!
//! Sizes are those of `net.core.rmem_max` and `wmem_max`. The kernel doubles them for its own bookkeeping.

use std::io;

use socket2::Socket;

use crate::sockets::set_option;

/// Copies for a listener that has left the link wait for ARP, up to 208 KiB of them, and are charged to
/// the socket meanwhile. This leaves room for the others on the port when 150 have left at once.
const SEND_BYTES: usize = 16 << 20;
/// With less, twenty listeners who leave the link at once could fill the buffer, so the node has to
/// [watch for them](crate::unresolved).
const ENOUGH_SEND_BYTES: usize = 4 << 20;
/// About 50 seconds of one talker.
pub(crate) const RECEIVE_BYTES: usize = 1 << 20;
/// For the ng port. Some controllers send a request only once, so a burst must fit.
pub(crate) const REQUEST_BYTES: usize = 4 << 20;

/// What the kernel has granted a socket.
#[derive(Clone, Copy, Debug)]
pub struct Buffers {
    pub send_bytes: usize,
    pub receive_bytes: usize,
}

impl Buffers {
    pub(crate) fn of(socket: &Socket) -> Self {
        let granted = |reported: io::Result<usize>| reported.unwrap_or(0) / 2;
        Self { send_bytes: granted(socket.send_buffer_size()), receive_bytes: granted(socket.recv_buffer_size()) }
    }

    /// Whether listeners can share the socket, though twenty of them leave the link at once.
    pub fn has_room_to_send(self) -> bool {
        self.send_bytes >= ENOUGH_SEND_BYTES
    }

    /// If they are too small for a media port: what that costs, and the cure.
    pub fn shortfall(self) -> Option<String> {
        let mut faults = Vec::new();
        if !self.has_room_to_send() {
            faults.push(format!(
                "send buffers are capped at {} KiB, so large calls cost more CPU: run sysctl -w net.core.wmem_max={SEND_BYTES}",
                self.send_bytes >> 10
            ));
        }
        if self.receive_bytes < RECEIVE_BYTES {
            faults.push(format!(
                "receive buffers are capped at {} KiB, so a busy port bridges only a short stall: run sysctl -w \
                 net.core.rmem_max={REQUEST_BYTES}",
                self.receive_bytes >> 10
            ));
        }
        (!faults.is_empty()).then(|| faults.join("; ") + "; or grant CAP_NET_ADMIN")
    }
}

/// With `CAP_NET_ADMIN` the host's cap does not apply. Without it, the kernel gives what the cap allows. A socket from
/// another process keeps a full buffer, and otherwise gets what the host allows by now.
pub(crate) fn enlarge_send_buffer(socket: &Socket) -> io::Result<()> {
    if Buffers::of(socket).send_bytes >= SEND_BYTES {
        return Ok(());
    }
    set_option(socket, libc::SO_SNDBUFFORCE, SEND_BYTES).or_else(|_| socket.set_send_buffer_size(SEND_BYTES))
}

/// As [`enlarge_send_buffer`].
pub(crate) fn enlarge_receive_buffer(socket: &Socket, bytes: usize) -> io::Result<()> {
    if Buffers::of(socket).receive_bytes >= bytes {
        return Ok(());
    }
    set_option(socket, libc::SO_RCVBUFFORCE, bytes).or_else(|_| socket.set_recv_buffer_size(bytes))
}
