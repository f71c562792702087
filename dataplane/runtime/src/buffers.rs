//! The sizes of socket buffers: what the node asks for, and what the host grants.
//!
//! Sizes are given as in `net.core.rmem_max` and `wmem_max`. The kernel doubles them internally for its own
//! bookkeeping.

use std::io;

use socket2::Socket;

use crate::sockets::set_option;

/// Copies for a listener that has left the link wait for ARP, and up to 208 KiB of them count against the socket's
/// buffer meanwhile. This size leaves room for the other listeners on the port even if 150 leave at once.
const SEND_BYTES: usize = 16 << 20;
/// With a smaller buffer, twenty listeners that leave the link at once could fill it, so the node has to [watch for
/// them](crate::unresolved).
const ENOUGH_SEND_BYTES: usize = 4 << 20;
/// This holds about 50 seconds of one talker's packets.
pub(crate) const RECEIVE_BYTES: usize = 1 << 20;
/// The receive buffer of the ng port. Some controllers send a request only once, so a whole burst of requests must fit.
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

    /// Whether the send buffer is large enough for listeners to share the socket even if twenty of them leave the link
    /// at once.
    pub fn has_room_to_send(self) -> bool {
        self.send_bytes >= ENOUGH_SEND_BYTES
    }

    /// Returns a warning, with its remedy, if the buffers are too small for a media port.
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

/// Asks for a full send buffer. With `CAP_NET_ADMIN` the host's limit does not apply, and without it the kernel grants
/// what the limit allows. An inherited socket that already has a full buffer keeps it.
pub(crate) fn enlarge_send_buffer(socket: &Socket) -> io::Result<()> {
    if Buffers::of(socket).send_bytes >= SEND_BYTES {
        return Ok(());
    }
    set_option(socket, libc::SO_SNDBUFFORCE, SEND_BYTES).or_else(|_| socket.set_send_buffer_size(SEND_BYTES))
}

/// Like [`enlarge_send_buffer`], for the receive buffer.
pub(crate) fn enlarge_receive_buffer(socket: &Socket, bytes: usize) -> io::Result<()> {
    if Buffers::of(socket).receive_bytes >= bytes {
        return Ok(());
    }
    set_option(socket, libc::SO_RCVBUFFORCE, bytes).or_else(|_| socket.set_recv_buffer_size(bytes))
}
