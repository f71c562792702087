//! One batch of copies for the driver to send.

use std::net::SocketAddr;
use std::ops::Range;

use floorplane_wire::mb2u::MAX_PACKET_BYTES;

use super::Destination;
use crate::format::Variant;
use crate::{Instant, Multicast, Port};

/// The most copies in a slice, which is how long a small call can be kept waiting. At a few microseconds
/// each, that is about as long as its own copies take, and a system call for so many costs little.
pub const SLICE_COPIES: usize = 16;
/// For a driver whose copies cost half as much.
pub const MAX_SLICE_COPIES: usize = 2 * SLICE_COPIES;

/// One datagram to send.
#[derive(Clone, Copy, Debug)]
pub struct Transmit<'a> {
    pub port: Port,
    /// It leaves by the RTCP port that follows that media port.
    pub by_rtcp_port: bool,
    pub to: SocketAddr,
    /// Only from a port of [`Port::BEARER_BLOCK`].
    pub multicast: Option<Multicast>,
    pub bytes: &'a [u8],
}

/// A delay that ends when the slice has been sent. Each holds the time at which its cause was received.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Latency {
    /// From a Floor Request to the Floor Granted that answers it at once.
    Access(Instant),
    /// From a media packet to its last copy on this worker.
    Forward(Instant),
}

/// Copies in the order in which they must leave. The driver keeps one and has it filled again and again.
#[derive(Debug)]
pub struct Slice {
    most_copies: usize,
    pub(super) bytes: Vec<u8>,
    /// Each with whether it leaves by the RTCP port.
    copies: Vec<(Destination, bool, Range<usize>)>,
    /// Where the forms of the packet at hand are, so that each is made once.
    variants: Vec<(Variant, Range<usize>)>,
    pub(super) latencies: Vec<Latency>,
}

impl Default for Slice {
    fn default() -> Self {
        Self::new(SLICE_COPIES)
    }
}

impl Slice {
    pub fn new(most_copies: usize) -> Self {
        assert!((1..=MAX_SLICE_COPIES).contains(&most_copies), "drivers have room for the longest slice");
        Self {
            most_copies,
            // A job's bytes go in with its first copy, so there is at most one datagram for each.
            bytes: Vec::with_capacity(most_copies * MAX_PACKET_BYTES),
            copies: Vec::with_capacity(most_copies),
            variants: Vec::with_capacity(most_copies),
            latencies: Vec::with_capacity(2 * most_copies),
        }
    }

    pub fn transmits(&self) -> impl ExactSizeIterator<Item = Transmit<'_>> + Clone {
        self.copies.iter().map(|&(Destination { port, to, multicast }, by_rtcp_port, ref range)| Transmit {
            port,
            by_rtcp_port,
            to,
            multicast,
            bytes: &self.bytes[range.clone()],
        })
    }

    pub fn latencies(&self) -> &[Latency] {
        &self.latencies
    }

    pub fn is_empty(&self) -> bool {
        self.copies.is_empty()
    }

    pub(super) fn room(&self) -> usize {
        self.most_copies - self.copies.len()
    }

    pub(super) fn is_full(&self) -> bool {
        self.copies.len() == self.most_copies || self.latencies.len() == self.latencies.capacity()
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.copies.clear();
        self.latencies.clear();
    }

    /// Has `write` append a datagram, and tells where it is.
    pub(super) fn append(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> Range<usize> {
        let start = self.bytes.len();
        write(&mut self.bytes);
        start..self.bytes.len()
    }

    pub(super) fn begin_packet(&mut self) {
        self.variants.clear();
    }

    /// Where that variant of the packet at hand is. It is empty if it cannot be made.
    pub(super) fn share(&mut self, variant: Variant, packet: &[u8]) -> Range<usize> {
        if let Some((_, datagram)) = self.variants.iter().find(|(made, _)| *made == variant) {
            return datagram.clone();
        }
        let datagram = self.append(|out| variant.write(packet, out));
        // Failures fill no slice, so there can be more of them than it has copies.
        if self.variants.len() < self.most_copies {
            self.variants.push((variant, datagram.clone()));
        }
        datagram
    }

    pub(super) fn push(&mut self, to: Destination, by_rtcp_port: bool, datagram: Range<usize>) {
        self.copies.push((to, by_rtcp_port, datagram));
    }
}
