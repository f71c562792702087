//! One stream out of a mix: its level and its encoder.

use floorplane_engine::{Encoding, MAX_FRAME_BYTES, Recipients};

use crate::WIDE;
use crate::codec::Encoder;

/// After a peak, the gain comes back by so much in each frame: 6 dB in 0.3 s.
const RECOVERY: f32 = 1.05;

#[derive(Debug)]
pub(super) struct Output {
    pub(super) encoding: Encoding,
    pub(super) recipients: Recipients,
    pub(super) last_frame: u64,
    gain: f32,
    encoder: Encoder,
}

impl Output {
    /// `None` without the library.
    pub(super) fn new(encoding: Encoding, recipients: Recipients) -> Option<Self> {
        Some(Self { encoding, recipients, last_frame: 0, gain: 1.0, encoder: Encoder::new(encoding)? })
    }

    /// Each talker keeps its level, unless their sum would clip. Returns the frame's length.
    pub(super) fn encode(&mut self, sum: &[i32; WIDE], out: &mut [u8; MAX_FRAME_BYTES]) -> usize {
        let peak = sum.iter().map(|sample| sample.abs()).max().unwrap_or(0);
        self.gain = (self.gain * RECOVERY).min(1.0).min(32_768.0 / peak as f32);
        self.encoder.encode(sum.map(|sample| (sample as f32 * self.gain) as i16), out)
    }
}
