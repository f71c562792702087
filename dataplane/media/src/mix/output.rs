//! One output stream of a mix, with its gain and its encoder.

use floorplane_engine::{Encoding, Listeners, MAX_FRAME_BYTES, Recipients};
use floorplane_wire::amr_wb::Modes;

use crate::WIDE;
use crate::codec::Encoder;

/// After a peak, the gain is multiplied by this in each frame, which restores 6 dB in 0.3 s.
const RECOVERY: f32 = 1.05;

#[derive(Debug)]
pub(super) struct Output {
    pub(super) stream: (Encoding, Listeners),
    pub(super) recipients: Recipients,
    pub(super) last_frame: u64,
    gain: f32,
    encoder: Encoder,
}

impl Output {
    /// Returns `None` if the codec's library is not installed.
    pub(super) fn new(stream: (Encoding, Listeners), recipients: Recipients) -> Option<Self> {
        Some(Self { stream, recipients, last_frame: 0, gain: 1.0, encoder: Encoder::new(stream.0)? })
    }

    /// Encodes the sum of the talkers and returns the frame's length. The level is reduced only if the sum would clip.
    pub(super) fn encode(&mut self, sum: &[i32; WIDE], modes: Modes, out: &mut [u8; MAX_FRAME_BYTES]) -> usize {
        let peak = sum.iter().map(|sample| sample.abs()).max().unwrap_or(0);
        self.gain = (self.gain * RECOVERY).min(1.0).min(32_768.0 / peak as f32);
        self.encoder.encode(sum.map(|sample| (sample as f32 * self.gain) as i16), modes, out)
    }
}
