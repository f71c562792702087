//! Keeps the latest packets of a phone that talks by voice, because speech is recognised only after it has begun.
//!
//! Once the phone has the floor, all its packets are forwarded with the same delay. If the kept ones were sent at once,
//! a listener's jitter buffer might overflow and drop the first of them.

use std::collections::VecDeque;
use std::time::Duration;

use floorplane_wire::{MAX_DATAGRAM_BYTES, RtpView};
use serde::{Deserialize, Serialize};

use crate::Instant;

pub(super) const MAX_DELAY: Duration = Duration::from_millis(800);
/// The room is enough for [`MAX_DELAY`] of 128 kbit/s in packets of 10 ms.
const MAX_PACKETS: usize = 96;
const MAX_BYTES: usize = 16 * 1024;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct DelayLine {
    /// When each packet was received, and its length in `bytes`.
    packets: VecDeque<(Instant, u16)>,
    bytes: VecDeque<u8>,
    delay: Duration,
}

impl DelayLine {
    pub(super) fn reserve(&mut self) {
        self.packets.reserve_exact(MAX_PACKETS.saturating_sub(self.packets.len()));
        self.bytes.reserve_exact(MAX_BYTES.saturating_sub(self.bytes.len()));
    }

    /// Checks a line that was imported from another process.
    pub(super) fn is_consistent(&self) -> bool {
        let lengths = || self.packets.iter().map(|&(_, length)| usize::from(length));
        self.delay <= MAX_DELAY
            && lengths().sum::<usize>() == self.bytes.len()
            && lengths().all(|length| length <= MAX_DATAGRAM_BYTES)
    }

    /// Adds a packet, and returns how many of the oldest had to make room for it.
    pub(super) fn push(&mut self, (bytes, received): (&[u8], Instant)) -> u64 {
        let mut dropped = 0;
        while (self.packets.len() >= MAX_PACKETS || self.bytes.len() + bytes.len() > MAX_BYTES) && self.drop_oldest() {
            dropped += 1;
        }
        self.packets.push_back((received, bytes.len() as u16));
        self.bytes.extend(bytes);
        dropped
    }

    pub(super) fn keep_last(&mut self, now: Instant, span: Duration) {
        while self.packets.front().is_some_and(|&(received, _)| now.since(received) > span) {
            self.drop_oldest();
        }
    }

    /// Sets the delay so that the oldest packet is due now.
    pub(super) fn start(&mut self, now: Instant) {
        self.keep_last(now, MAX_DELAY);
        self.delay = self.packets.front().map_or(Duration::ZERO, |&(received, _)| now.since(received));
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.packets.front().map(|&(received, _)| received + self.delay)
    }

    /// Takes the oldest packet.
    pub(super) fn pop<'a>(&mut self, buffer: &'a mut [u8; MAX_DATAGRAM_BYTES]) -> Option<(RtpView<'a>, &'a [u8])> {
        let length = usize::from(self.packets.pop_front()?.1);
        buffer.iter_mut().zip(self.bytes.drain(..length)).for_each(|(to, byte)| *to = byte);
        let packet = buffer.get(..length)?;
        Some((RtpView::parse(packet).ok()?, packet))
    }

    fn drop_oldest(&mut self) -> bool {
        let Some((_, length)) = self.packets.pop_front() else { return false };
        self.bytes.drain(..usize::from(length));
        true
    }
}
