//! The keys with which a phone asks for the floor and releases it. They arrive as telephone events (RFC 4733).

use std::time::Duration;

use floorplane_wire::{RtpView, Ssrc};
use serde::{Deserialize, Serialize};

use crate::{Format, Instant};

const STAR: u8 = 10;
const HASH: u8 = 11;
const END_BIT: u8 = 0x80;
/// The packets of one press are at most this far apart, even if a few are lost, and none is delayed for longer.
const MAX_GAP: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum FloorKey {
    Request,
    Release,
}

/// One of the many packets that report a press of a floor key.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct KeyPacket {
    pub(super) key: FloorKey,
    ssrc: Ssrc,
    sequence: u16,
    timestamp: u32,
    is_first: bool,
    is_end: bool,
    received: Instant,
}

impl KeyPacket {
    /// Returns `None` for speech and for other keys. A phone may send keys with another payload type than it has agreed,
    /// such as that for another clock rate. So a payload of an event's size also counts with any unknown dynamic type.
    pub(super) fn read(format: Format, (bytes, received): (&[u8], Instant)) -> Option<Self> {
        let rtp = RtpView::parse(bytes).ok()?;
        let sent_type = rtp.payload_type();
        let is_speech = format.payload_type.is_some() && format.is_speech(sent_type);
        if !format.is_event(sent_type) && (is_speech || !rtp.has_dynamic_type()) {
            return None;
        }
        let (key, flags) = match *rtp.payload().ok()? {
            [STAR, flags, _, _] => (FloorKey::Request, flags),
            [HASH, flags, _, _] => (FloorKey::Release, flags),
            _ => return None,
        };
        Some(Self {
            key,
            ssrc: rtp.ssrc(),
            sequence: rtp.sequence(),
            timestamp: rtp.timestamp(),
            is_first: rtp.marker(),
            is_end: flags & END_BIT != 0,
            received,
        })
    }

    /// Whether this is a copy of `latest`, or was overtaken by it.
    pub(super) fn is_stale(&self, latest: &Self) -> bool {
        self.follows_closely(latest) && self.sequence.wrapping_sub(latest.sequence).cast_signed() <= 0
    }

    /// Whether this reports the same press as the packet before it. Any packet of a press may be the first to arrive.
    pub(super) fn continues(&self, latest: &Self) -> bool {
        if (self.key, self.ssrc) != (latest.key, latest.ssrc) {
            false
        } else if self.timestamp == latest.timestamp {
            // The end is sent three times. Anything else after it is from a phone whose clock stands still while it is muted.
            self.is_end || !latest.is_end
        } else {
            // A long press is cut into segments with their own timestamps, but without markers or ends (§2.5.1.3).
            !self.is_first && !latest.is_end && self.follows_closely(latest)
        }
    }

    fn follows_closely(&self, latest: &Self) -> bool {
        self.ssrc == latest.ssrc && self.received.since(latest.received) <= MAX_GAP
    }
}
