//! A slice is one batch of copies for the driver to send.

use std::net::SocketAddr;
use std::ops::Range;

use floorplane_wire::mb2u::MAX_PACKET_BYTES;

use super::Destination;
use crate::format::Variant;
use crate::{Instant, LegId, Multicast, Port};

/// The number of copies in a slice, which limits how long a large call can delay a small one. At a few microseconds a
/// copy, that is about as long as the small call's own copies take, and the system call is still a small part of the
/// cost.
pub const SLICE_COPIES: usize = 16;
/// The size of a slice while the node builds the frames itself, which costs half as much for each copy.
pub const MAX_SLICE_COPIES: usize = 2 * SLICE_COPIES;

/// One datagram to send.
#[derive(Clone, Copy, Debug)]
pub struct Transmit<'a> {
    pub port: Port,
    /// The datagram is sent from the RTCP port that follows the media port `port`.
    pub by_rtcp_port: bool,
    pub to: SocketAddr,
    /// This is set only for a port of [`Port::BEARER_BLOCK`].
    pub multicast: Option<Multicast>,
    pub bytes: &'a [u8],
}

/// A delay to measure, which ends when the slice has been sent. Each variant holds the time at which the packet that
/// caused it was received.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Latency {
    /// From a Floor Request to the Floor Granted that answers it at once.
    Access(Instant),
    /// From a media packet to its last copy on this worker.
    Forward(Instant),
}

/// Copies in the order in which they must be sent. A worker keeps one slice and refills it in every turn.
#[derive(Debug)]
pub struct Slice {
    max_copies: usize,
    pub(super) bytes: Vec<u8>,
    /// For each copy: its destination, whether it is sent from the RTCP port, and its range in `bytes`.
    copies: Vec<(Destination, bool, Range<usize>)>,
    /// The ranges in `bytes` of the variants of the current packet, so that each variant is written only once.
    variants: Vec<(Variant, Range<usize>)>,
    pub(super) latencies: Vec<Latency>,
    /// The legs that were found to have vanished when their copies were made.
    pub(super) vanished: Vec<LegId>,
}

impl Default for Slice {
    fn default() -> Self {
        Self::new(SLICE_COPIES)
    }
}

impl Slice {
    pub fn new(max_copies: usize) -> Self {
        let mut slice = Self {
            max_copies,
            // Bytes are added only for a copy, so there is at most one datagram for each copy.
            bytes: Vec::with_capacity(MAX_SLICE_COPIES * MAX_PACKET_BYTES),
            copies: Vec::with_capacity(MAX_SLICE_COPIES),
            variants: Vec::with_capacity(MAX_SLICE_COPIES),
            latencies: Vec::with_capacity(2 * MAX_SLICE_COPIES),
            vanished: Vec::with_capacity(MAX_SLICE_COPIES),
        };
        slice.set_max_copies(max_copies);
        slice
    }

    /// The new size applies from the next time that the slice is filled.
    pub(crate) fn set_max_copies(&mut self, max_copies: usize) {
        assert!((1..=MAX_SLICE_COPIES).contains(&max_copies), "drivers have room for the longest slice");
        self.max_copies = max_copies;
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

    pub(crate) fn take_vanished(&mut self) -> Option<LegId> {
        self.vanished.pop()
    }

    pub fn is_empty(&self) -> bool {
        self.copies.is_empty()
    }

    pub(super) fn room(&self) -> usize {
        self.max_copies - self.copies.len()
    }

    pub(super) fn is_full(&self) -> bool {
        self.copies.len() == self.max_copies || self.latencies.len() >= 2 * self.max_copies
    }

    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.copies.clear();
        self.latencies.clear();
    }

    /// Lets `write` append a datagram, and returns its range.
    pub(super) fn append(&mut self, write: impl FnOnce(&mut Vec<u8>)) -> Range<usize> {
        let start = self.bytes.len();
        write(&mut self.bytes);
        start..self.bytes.len()
    }

    /// Takes back the datagram that was appended last.
    pub(super) fn discard(&mut self, datagram: Range<usize>) {
        self.bytes.truncate(datagram.start);
    }

    pub(super) fn begin_packet(&mut self) {
        self.variants.clear();
    }

    /// Returns the range of this variant of the current packet, writing it first if needed. The range is empty if the
    /// variant cannot be made.
    pub(super) fn share(&mut self, variant: Variant, packet: &[u8]) -> Range<usize> {
        if let Some((_, datagram)) = self.variants.iter().find(|(made, _)| *made == variant) {
            return datagram.clone();
        }
        let datagram = self.append(|out| variant.write(packet, out));
        // A variant that fails adds no copy, so without this check the list could outgrow its capacity.
        if self.variants.len() < self.max_copies {
            self.variants.push((variant, datagram.clone()));
        }
        datagram
    }

    pub(super) fn push(&mut self, to: Destination, by_rtcp_port: bool, datagram: Range<usize>) {
        self.copies.push((to, by_rtcp_port, datagram));
    }
}
