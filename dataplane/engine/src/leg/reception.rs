//! Measures the loss and jitter of the RTP that a leg sends, as in RFC 3550 §6.4.1. Both accumulate across bursts.

use std::time::Duration;

use floorplane_wire::RtpView;
use serde::{Deserialize, Serialize};

use crate::{Format, Instant};

/// A larger step forward or back in the sequence numbers is taken for the start of a new stream.
const MAX_DROPOUT: i16 = 3_000;
const MAX_MISORDER: i16 = 100;
/// After a longer silence, a client may have stopped its RTP clock or started a new stream.
const PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Reception {
    started: bool,
    /// This field and the next four describe the latest packet that arrived in order.
    ssrc: u32,
    sequence: u16,
    payload_type: u8,
    timestamp: u32,
    arrived: Instant,
    /// One bit for each of the 32 packets before the latest that has not arrived. The lowest bit is the nearest.
    missing: u32,
    lost: u32,
    /// The jitter multiplied by 16, so that the smoothing loses no precision.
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
        let step = rtp.sequence().wrapping_sub(self.sequence).cast_signed();
        let silence = arrived.since(self.arrived);
        let max_step = if rtp.marker() && silence > PAUSE { MAX_MISORDER } else { MAX_DROPOUT };
        let same_stream = std::mem::replace(&mut self.started, true) && self.ssrc == rtp.ssrc().0;
        if same_stream && (-MAX_MISORDER..=0).contains(&step) && silence <= PAUSE {
            let late = (1_u64.unbounded_shl(step.unsigned_abs().into()) >> 1) as u32;
            self.lost = self.lost.saturating_sub((self.missing & late != 0).into());
            self.missing &= !late;
            return;
        }
        if same_stream && (1..=max_step).contains(&step) {
            let skipped = u32::from(step.cast_unsigned()) - 1;
            self.lost = self.lost.saturating_add(skipped);
            self.missing = self.missing.unbounded_shl(skipped + 1) | !u32::MAX.unbounded_shl(skipped);
            if silence <= PAUSE && self.payload_type == rtp.payload_type() && format.is_speech(self.payload_type) {
                self.add_jitter(rtp, silence, format);
            }
        } else {
            self.missing = 0;
        }
        self.ssrc = rtp.ssrc().0;
        self.sequence = rtp.sequence();
        self.payload_type = rtp.payload_type();
        self.timestamp = rtp.timestamp();
        self.arrived = arrived;
    }

    fn add_jitter(&mut self, rtp: &RtpView<'_>, taken: Duration, format: Format) {
        let ticks = rtp.timestamp().wrapping_sub(self.timestamp);
        let meant = Duration::from_micros(u64::from(ticks) * 1000 / u64::from(format.clock_khz(rtp)));
        // The packets of a tone share one timestamp, and a large jump in the timestamp is not a delay, so neither
        // counts as jitter.
        if ticks > 0 && meant <= PAUSE {
            self.jitter_micros =
                self.jitter_micros - self.jitter_micros / 16 + taken.abs_diff(meant).as_micros() as u32;
        }
    }
}
