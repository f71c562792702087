//! A driver that wraps a socket driver, and sends by AF_XDP those copies of each slice that can go that way.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::{Channel, Counters, DropReason, Port, Transmit};

use super::frame::{self, ETHERNET_BYTES, Payload};
use super::late::LateRings;
use super::ring::Ring;
use super::watcher::{Inbox, Snapshot};
use super::{Fallback, XdpCounters};
use crate::BlockSockets;
use crate::driver::{Driver, Received};

pub(crate) struct Xdp<D> {
    pub(super) sockets: D,
    /// One ring for each link. The list is empty while the previous process still holds the device's queues.
    pub(super) rings: Vec<Ring>,
    pub(super) late_rings: Arc<LateRings>,
    /// For each block, its media address and the index of its IP address.
    pub(super) sources: Vec<(SocketAddr, usize)>,
    pub(super) dscp: u8,
    pub(super) next_hops: Snapshot,
    pub(super) inbox: Inbox,
    pub(super) counters: XdpCounters,
}

impl<D: Driver> Driver for Xdp<D> {
    /// A slice has as many copies as one system call sends.
    const SLICE_COPIES: usize = floorplane_engine::MAX_SLICE_COPIES;

    fn receive(&mut self, timeout: Option<Duration>, handle: impl FnMut(Received<'_>)) -> io::Result<bool> {
        self.sockets.receive(timeout, handle)
    }

    /// Consecutive copies that go the same way form a run, and each run has been sent before the next starts. Floor
    /// messages and media therefore keep their order, and a slice of media costs one system call.
    fn send<'a>(
        &mut self,
        transmits: impl Iterator<Item = Transmit<'a>> + Clone,
        counters: &mut Counters,
    ) -> io::Result<()> {
        if !self.inbox.is_empty()
            && let Some(newer) = self.inbox.pop()
        {
            self.next_hops = newer;
        }
        if self.rings.is_empty() {
            self.rings = self.late_rings.take().unwrap_or_default();
        }
        let mut payload = Payload::default();
        let (mut ring, mut start, mut end) = (None, 0, 0);
        for transmit in transmits.clone() {
            let next = self.push(&transmit, &mut payload);
            if next != ring {
                self.finish(ring, transmits.clone().skip(start), end - start, counters)?;
                ring = next;
                start = end;
            }
            end += 1;
        }
        self.finish(ring, transmits.skip(start), end - start, counters)
    }

    fn listen(&mut self, on: bool) -> io::Result<()> {
        self.sockets.listen(on)
    }

    fn has_stopped(&self) -> bool {
        self.sockets.has_stopped()
    }

    fn add_block(&mut self, block: &Arc<BlockSockets>) -> io::Result<()> {
        self.sources.push((block.media, block.address_index));
        self.sockets.add_block(block)
    }

    fn xdp_counters(&self) -> Option<XdpCounters> {
        Some(self.counters)
    }
}

impl<D: Driver> Xdp<D> {
    /// Puts a copy in a ring if it can go by AF_XDP, and returns the index of that ring. `payload` caches the checksum
    /// of the previous copy's payload.
    fn push<'a>(&mut self, transmit: &Transmit<'a>, payload: &mut Payload<'a>) -> Option<usize> {
        if transmit.port.channel != Channel::Media || transmit.port.block == Port::BEARER_BLOCK {
            return None;
        }
        if !std::ptr::eq(payload.bytes, transmit.bytes) {
            *payload = Payload::new(transmit.bytes);
        }
        let (mut from, address) = self.sources[transmit.port.block as usize];
        let to = transmit.to;
        from.set_port(from.port() + u16::from(transmit.by_rtcp_port));
        let is_routable = from.is_ipv4() == to.is_ipv4() && to.port() != 0;
        let hop = if is_routable { self.next_hops[address].find(to.ip()) } else { Err(Fallback::Route) };
        let bytes = payload.packet_bytes(to);
        let reason = match hop {
            Ok(_) if self.rings.is_empty() => Fallback::Queue,
            Ok(hop) if bytes > hop.mtu => Fallback::Mtu,
            Ok(hop) => {
                let write = |frame: &mut [u8]| frame::write(frame, hop, (from, to), self.dscp, *payload);
                if self.rings[hop.link].push(ETHERNET_BYTES + bytes, write) {
                    return Some(hop.link);
                }
                Fallback::Busy
            }
            Err(reason) => reason,
        };
        self.counters.fallbacks[reason as usize] += 1;
        None
    }

    /// Sends a run, which is the first `length` of `transmits`. Copies that its ring does not send go by socket.
    fn finish<'a>(
        &mut self,
        ring: Option<usize>,
        transmits: impl Iterator<Item = Transmit<'a>> + Clone,
        length: usize,
        counters: &mut Counters,
    ) -> io::Result<()> {
        let mut unsent = length;
        if let Some(ring) = ring {
            let flushed = self.rings[ring].flush();
            unsent = flushed.unsent;
            counters.count_drops(DropReason::SendFailed, flushed.dropped as u64);
            self.counters.sent += (length - unsent) as u64;
            self.counters.fallbacks[Fallback::Busy as usize] += unsent as u64;
        }
        if unsent == 0 { Ok(()) } else { self.sockets.send(transmits.take(length).skip(length - unsent), counters) }
    }
}
