//! A packet socket that only sends (packet(7)). Its frames pass the interface's qdisc, tc filters and captures, and any
//! Ethernet interface takes them, such as a VLAN, a bond or a bridge.

use std::io;
use std::ops::Range;

use floorplane_engine::{Channel, MAX_SLICE_COPIES};
use socket2::{Domain, Socket, Type};

use super::Flushed;
use super::frame::MAX_FRAME_BYTES;
use crate::buffers::enlarge_send_buffer;
use crate::driver::messages::{blank, send_many};
use crate::sockets::new_socket;

pub(super) struct PacketSocket {
    socket: Socket,
    /// The priority that the kernel gives to an IPv4 datagram with the DSCP of media, and with that of floor messages.
    /// Qdiscs and VLANs classify by it. An IPv6 datagram has priority zero.
    ipv4_priorities: [u32; 2],
    /// The priority that is set on the socket now.
    priority: u32,
    bytes: Box<[u8]>,
    /// The frames that have been pushed since the last flush: the index of each one's interface, and its place in
    /// `bytes`.
    frames: Vec<(u32, Range<usize>)>,
}

impl PacketSocket {
    /// `dscp` has the values for media and for floor messages.
    pub(super) fn open(dscp: [u8; 2]) -> io::Result<Self> {
        // Without a protocol, the socket receives nothing.
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        enlarge_send_buffer(&socket)?;
        let [media, floor] = dscp.map(|dscp| new_socket(Domain::IPV4, dscp)?.priority());
        Ok(Self {
            socket,
            ipv4_priorities: [media?, floor?],
            priority: 0,
            bytes: vec![0; MAX_SLICE_COPIES * MAX_FRAME_BYTES].into(),
            frames: Vec::with_capacity(MAX_SLICE_COPIES),
        })
    }

    /// The priority that a UDP socket would give a datagram.
    pub(super) fn priority_of(&self, channel: Channel, is_ipv4: bool) -> u32 {
        if is_ipv4 { self.ipv4_priorities[channel as usize] } else { 0 }
    }

    /// Lets `write` fill a frame of this size for an interface. At most one slice may be pushed between two flushes.
    pub(super) fn push(&mut self, link: u32, bytes: usize, write: impl FnOnce(&mut [u8])) {
        let start = self.frames.last().map_or(0, |(_, last)| last.end);
        write(&mut self.bytes[start..start + bytes]);
        self.frames.push((link, start..start + bytes));
    }

    /// Sends the frames that were pushed, with this priority.
    pub(super) fn flush(&mut self, priority: u32) -> Flushed {
        if priority != self.priority && self.socket.set_priority(priority).is_ok() {
            self.priority = priority;
        }
        let (mut vectors, mut headers) = blank::<MAX_SLICE_COPIES>();
        let mut names = [address(0, [0; 2]); MAX_SLICE_COPIES];
        let count = self.frames.len();
        for (index, (link, range)) in self.frames.drain(..).enumerate() {
            let frame = &self.bytes[range];
            names[index] = address(link, [frame[12], frame[13]]);
            vectors[index] = libc::iovec { iov_base: frame.as_ptr().cast_mut().cast(), iov_len: frame.len() };
        }
        for ((header, vector), name) in headers.iter_mut().zip(&mut vectors).zip(&mut names).take(count) {
            header.msg_hdr.msg_iov = vector;
            header.msg_hdr.msg_iovlen = 1;
            header.msg_hdr.msg_name = std::ptr::from_mut(name).cast();
            header.msg_hdr.msg_namelen = size_of::<libc::sockaddr_ll>() as _;
        }

        let mut dropped = 0;
        let mut next = 0;
        // Whether the frame before `next` has failed with an error that the kernel did not report.
        let mut follows_failure = false;
        while next < count {
            // SAFETY: the headers point into `bytes` and the arrays above, which outlive the call.
            let outcome = unsafe { send_many(&self.socket, &mut headers[next..count]) };
            if outcome.is_err_and(|errno| errno != libc::ENOBUFS) {
                // The interface has changed or the buffer is full, so the frame has not reached the qdisc. An
                // unexplained failure just before it had the same cause.
                let earlier = usize::from(follows_failure);
                return Flushed { dropped: dropped - earlier, unsent: count - next + earlier };
            }
            follows_failure = outcome.is_ok();
            next += outcome.unwrap_or(0);
            // The call has ended at a frame that failed. Sending that again would give it a second chance against a
            // filter's verdict.
            if next < count {
                dropped += 1;
                next += 1;
            }
        }
        Flushed { dropped, unsent: 0 }
    }
}

/// `protocol` is an EtherType as it stands in a frame.
fn address(link: u32, protocol: [u8; 2]) -> libc::sockaddr_ll {
    libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: u16::from_ne_bytes(protocol),
        sll_ifindex: link as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    }
}
