//! A driver that wraps a socket driver, and sends each copy of a slice by the fastest way that is in use for it.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crossbeam_queue::ArrayQueue;
use floorplane_engine::{Counters, DropReason, MAX_SLICE_COPIES, Port, SLICE_COPIES, Transmit};

use super::frame::{self, ETHERNET_BYTES, Payload};
use super::next_hops::{Hop, NextHops};
use super::packet::PacketSocket;
use super::ring::Ring;
use super::{EgressCounters, Fallback};
use crate::BlockSockets;
use crate::driver::{Driver, Received};
use crate::sockets::{Sockets, memory_info, offset};

/// The longest that a worker avoids its rings after an [`Overflow`]. A worker that sends without a pause always has a
/// datagram in the card, so without this bound it might never return to the faster way.
const MAX_OVERFLOW: Duration = Duration::from_millis(300);

/// The next hops from each media address. The list is empty while all datagrams are sent by UDP sockets.
pub(super) type Snapshot = Arc<[NextHops]>;

/// What the watcher's thread leaves for one worker. A snapshot comes after the rings and the socket that it needs.
pub(crate) struct Mailbox {
    snapshot: ArrayQueue<Snapshot>,
    rings: ArrayQueue<Vec<Ring>>,
    packet_socket: ArrayQueue<PacketSocket>,
}

impl Mailbox {
    pub(crate) fn new() -> Self {
        Self { snapshot: ArrayQueue::new(1), rings: ArrayQueue::new(1), packet_socket: ArrayQueue::new(1) }
    }

    /// Replaces any snapshot that the worker has not taken yet.
    pub(super) fn deliver_snapshot(&self, snapshot: Snapshot) {
        self.snapshot.force_push(snapshot);
    }

    pub(super) fn deliver_rings(&self, rings: Vec<Ring>) {
        self.rings.force_push(rings);
    }

    pub(super) fn deliver_packet_socket(&self, socket: PacketSocket) {
        self.packet_socket.force_push(socket);
    }
}

/// Where a copy leaves. Consecutive copies with the same exit can be sent by one system call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Exit {
    UdpSocket,
    PacketSocket { priority: u32 },
    Ring(usize),
}

/// A card's queue was full, so copies were sent by UDP sockets, and wait in the card's qdisc. A ring's frames would
/// overtake them. Further copies therefore follow by socket until the last one has left.
struct Overflow {
    /// The index of the socket that has sent the last of those copies.
    socket: usize,
    began: Instant,
}

impl Overflow {
    fn has_ended(&self, sockets: &Sockets) -> bool {
        let unsent_bytes = memory_info(sockets.get(self.socket))[libc::SK_MEMINFO_WMEM_ALLOC as usize];
        unsent_bytes == 0 || self.began.elapsed() > MAX_OVERFLOW
    }
}

pub(crate) struct Outlet<D> {
    sockets: D,
    /// The sockets through which that driver sends.
    udp_sockets: Sockets,
    mailbox: Arc<Mailbox>,
    next_hops: Option<Snapshot>,
    /// One ring for each interface, from the time that AF_XDP is first used.
    rings: Vec<Ring>,
    /// The overflow of each ring's card. There is room for one card for each media address.
    overflows: Vec<Option<Overflow>>,
    packet_socket: Option<PacketSocket>,
    /// For each block, its media address and the index of its IP address.
    sources: Vec<(SocketAddr, usize)>,
    /// The DSCP of media and that of floor messages.
    dscp: [u8; 2],
    counters: EgressCounters,
}

impl<D: Driver> Driver for Outlet<D> {
    fn receive(&mut self, timeout: Option<Duration>, handle: impl FnMut(Received<'_>)) -> io::Result<bool> {
        self.sockets.receive(timeout, handle)
    }

    /// Consecutive copies with the same exit form a run, and each run has been sent before the next starts. The copies
    /// therefore keep their order, and a slice usually costs one system call.
    fn send<'a>(
        &mut self,
        transmits: impl Iterator<Item = Transmit<'a>> + Clone,
        counters: &mut Counters,
    ) -> io::Result<()> {
        self.read_mailbox();
        let Some(next_hops) = self.next_hops.take_if(|next_hops| !next_hops.is_empty()) else {
            return self.sockets.send(transmits, counters);
        };
        for overflow in &mut self.overflows {
            overflow.take_if(|overflow| overflow.has_ended(&self.udp_sockets));
        }
        let mut payload = Payload::default();
        let (mut exit, mut start, mut end) = (Exit::UdpSocket, 0, 0);
        for transmit in transmits.clone() {
            let route = self.route(&next_hops, &transmit);
            let next_exit = route.map_or(Exit::UdpSocket, |(exit, ..)| exit);
            if next_exit != exit {
                self.finish(exit, transmits.clone().skip(start), end - start, counters)?;
                exit = next_exit;
                start = end;
            }
            if let Some((_, hop, from)) = route {
                if !std::ptr::eq(payload.bytes, transmit.bytes) {
                    payload = Payload::new(transmit.bytes);
                }
                let dscp = self.dscp[transmit.port.channel as usize];
                let bytes = ETHERNET_BYTES + frame::packet_bytes(&transmit);
                let write = |frame: &mut [u8]| frame::write(frame, hop, (from, transmit.to), dscp, payload);
                match (exit, &mut self.packet_socket) {
                    (Exit::Ring(ring), _) => self.rings[ring].push(bytes, write),
                    (_, Some(socket)) => socket.push(hop.link, bytes, write),
                    (_, None) => unreachable!("a copy is routed to the packet socket only if there is one"),
                }
            }
            end += 1;
        }
        self.next_hops = Some(next_hops);
        self.finish(exit, transmits.skip(start), end - start, counters)
    }

    fn listen(&mut self, on: bool) -> io::Result<()> {
        self.sockets.listen(on)
    }

    fn has_stopped(&self) -> bool {
        self.sockets.has_stopped()
    }

    fn add_block(&mut self, block: &Arc<BlockSockets>) -> io::Result<()> {
        self.sources.push((block.media, block.address_index));
        self.udp_sockets.add_block(block.clone());
        self.sockets.add_block(block)
    }
}

impl<D: Driver> Outlet<D> {
    pub(crate) fn new(driver: D, sockets: &Sockets, dscp: [u8; 2], mailbox: Arc<Mailbox>) -> Self {
        Self {
            sockets: driver,
            udp_sockets: sockets.clone(),
            mailbox,
            next_hops: None,
            rings: Vec::new(),
            overflows: Vec::with_capacity(sockets.blocks().map(|block| block.address_index + 1).max().unwrap_or(0)),
            packet_socket: None,
            sources: sockets.blocks().map(|block| (block.media, block.address_index)).collect(),
            dscp,
            counters: EgressCounters::default(),
        }
    }

    pub(crate) fn counters(&self) -> EgressCounters {
        self.counters
    }

    /// How many copies a slice may have. A frame costs about half as much as a datagram of a UDP socket.
    pub(crate) fn slice_copies(&self) -> usize {
        if self.next_hops.as_ref().is_some_and(|next_hops| !next_hops.is_empty()) {
            MAX_SLICE_COPIES
        } else {
            SLICE_COPIES
        }
    }

    fn read_mailbox(&mut self) {
        if self.mailbox.snapshot.is_empty() {
            return;
        }
        if let Some(snapshot) = self.mailbox.snapshot.pop() {
            self.next_hops = Some(snapshot);
        }
        if let Some(rings) = self.mailbox.rings.pop() {
            self.overflows.resize_with(rings.len(), || None);
            self.rings = rings;
        }
        if let Some(socket) = self.mailbox.packet_socket.pop() {
            self.packet_socket = Some(socket);
        }
    }

    /// Returns the exit, the next hop and the source address of a copy's frame, or `None` if the copy must be sent by
    /// its UDP socket.
    fn route<'h>(&mut self, next_hops: &'h [NextHops], transmit: &Transmit<'_>) -> Option<(Exit, &'h Hop, SocketAddr)> {
        let Transmit { port: Port { block, channel }, to, .. } = *transmit;
        if block == Port::BEARER_BLOCK {
            return None;
        }
        let (mut from, address) = self.sources[block as usize];
        from.set_port(from.port() + offset(channel) as u16 + u16::from(transmit.by_rtcp_port));
        let is_routable = from.is_ipv4() == to.is_ipv4() && to.port() != 0;
        let hop = if is_routable { next_hops[address].find(to.ip()) } else { Err(Fallback::Route) };
        let reason = match hop {
            Ok(hop) if frame::packet_bytes(transmit) > hop.mtu => Fallback::Mtu,
            Ok(hop) => match (hop.ring, &self.packet_socket) {
                (Some(ring), _) => {
                    let Some(overflow) = &mut self.overflows[ring] else { return Some((Exit::Ring(ring), hop, from)) };
                    overflow.socket = self.udp_sockets.prepare(transmit);
                    Fallback::Busy
                }
                (None, Some(socket)) => {
                    return Some((
                        Exit::PacketSocket { priority: socket.priority_of(channel, to.is_ipv4()) },
                        hop,
                        from,
                    ));
                }
                (None, None) if self.rings.is_empty() => Fallback::Queue,
                (None, None) => Fallback::Link,
            },
            Err(reason) => reason,
        };
        self.counters.fallbacks[reason as usize] += 1;
        None
    }

    /// Sends a run, which is the first `length` of `transmits`. Frames that the kernel does not take are replaced by
    /// datagrams of the UDP sockets.
    fn finish<'a>(
        &mut self,
        exit: Exit,
        transmits: impl Iterator<Item = Transmit<'a>> + Clone,
        length: usize,
        counters: &mut Counters,
    ) -> io::Result<()> {
        let frames = match (exit, &mut self.packet_socket) {
            (Exit::Ring(ring), _) => Some((self.rings[ring].flush(), &mut self.counters.by_xdp)),
            (Exit::PacketSocket { priority }, Some(socket)) => {
                Some((socket.flush(priority), &mut self.counters.by_packet_socket))
            }
            _ => None,
        };
        let mut unsent = length;
        if let Some((flushed, sent)) = frames {
            unsent = flushed.unsent;
            *sent += (length - unsent) as u64;
            counters.count_drops(DropReason::SendFailed, flushed.dropped as u64);
            self.counters.fallbacks[Fallback::Busy as usize] += unsent as u64;
        }
        if unsent == 0 {
            return Ok(());
        }
        let rest = transmits.take(length).skip(length - unsent);
        if let Exit::Ring(ring) = exit
            && let Some(last) = rest.clone().last()
        {
            self.overflows[ring] = Some(Overflow { socket: self.udp_sockets.prepare(&last), began: Instant::now() });
        }
        self.sockets.send(rest, counters)
    }
}
