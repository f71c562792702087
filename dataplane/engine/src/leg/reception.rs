//! Loss and jitter of the RTP that a leg sends, after RFC 3550 §6.4.1. Both run on from burst to burst.

use std::time::Duration;

use floorplane_wire::RtpView;
use serde::{Deserialize, Serialize};

use crate::{Codec, Format, Instant};

/// A larger step in the sequence numbers, forward or back, is taken for a new start.
const LONGEST_DROPOUT: i16 = 3_000;
const LONGEST_MISORDER: i16 = 100;
/// After a longer silence a client may have stopped its clock, or have begun anew.
const PAUSE: Duration = Duration::from_secs(1);
const FIRST_DYNAMIC_TYPE: u8 = 96;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Reception {
    started: bool,
    /// Of the latest packet in sequence.
    ssrc: u32,
    sequence: u16,
    payload_type: u8,
    timestamp: u32,
    arrived: Instant,
    /// Which of the packets before it have not come, the nearest in the lowest bit.
    missing: u32,
    lost: u32,
    /// Times 16, so that the smoothing loses nothing.
    jitter_micros: u32,
}

impl Reception {
    pub(super) fn has_started(&self) -> bool {
        self.started
    }

    pub(super) fn lost(&self) -> u32 {
        self.lost
    }

    pub(super) fn jitter(&self) -> Duration {
        Duration::from_micros((self.jitter_micros / 16).into())
    }

    pub(super) fn note(&mut self, rtp: &RtpView<'_>, arrived: Instant, format: Format) {
        let (step, silence) = (rtp.sequence().wrapping_sub(self.sequence).cast_signed(), arrived.since(self.arrived));
        let longest_step = if rtp.marker() && silence > PAUSE { LONGEST_MISORDER } else { LONGEST_DROPOUT };
        let same_stream = std::mem::replace(&mut self.started, true) && self.ssrc == rtp.ssrc().0;
        if same_stream && (-LONGEST_MISORDER..=0).contains(&step) && silence <= PAUSE {
            let late = (1_u64.unbounded_shl(step.unsigned_abs().into()) >> 1) as u32;
            self.lost = self.lost.saturating_sub((self.missing & late != 0).into());
            self.missing &= !late;
            return;
        }
        if same_stream && (1..=longest_step).contains(&step) {
            let skipped = u32::from(step.cast_unsigned()) - 1;
            self.lost = self.lost.saturating_add(skipped);
            self.missing = self.missing.unbounded_shl(skipped + 1) | !u32::MAX.unbounded_shl(skipped);
            if silence <= PAUSE && self.payload_type == rtp.payload_type() && format.is_speech(self.payload_type) {
                self.add_jitter(rtp, silence, format);
            }
        } else {
            self.missing = 0;
        }
        (self.ssrc, self.sequence, self.payload_type) = (rtp.ssrc().0, rtp.sequence(), rtp.payload_type());
        (self.timestamp, self.arrived) = (rtp.timestamp(), arrived);
    }

    fn add_jitter(&mut self, rtp: &RtpView<'_>, taken: Duration, format: Format) {
        let ticks_per_milli = match format.codec {
            Some(Codec::Pcmu | Codec::Pcma) => 8,
            None if rtp.payload_type() < FIRST_DYNAMIC_TYPE => 8,
            _ => 16,
        };
        let ticks = rtp.timestamp().wrapping_sub(self.timestamp);
        let meant = Duration::from_micros(u64::from(ticks) * 1000 / ticks_per_milli);
        // The packets of a tone share a timestamp, and a jump in it is no delay.
        if ticks > 0 && meant <= PAUSE {
            self.jitter_micros =
                self.jitter_micros - self.jitter_micros / 16 + taken.abs_diff(meant).as_micros() as u32;
        }
    }
}
