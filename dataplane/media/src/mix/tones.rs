//! Makes the tones that tell a phone about the floor.

use std::f32::consts::TAU;

use floorplane_engine::{CallId, Encoding, LegId, Listeners, MAX_FRAME_BYTES, MAX_SOURCES, Recipients, Rendered, Tone};
use floorplane_wire::amr_wb::Modes;

use crate::codec::Encoder;

const AMPLITUDE: f32 = 6_000.0;
const FRAMES_PER_SECOND: f32 = 50.0;
/// A tone is followed by this many frames of silence, since a phone's jitter buffer may keep its last packets until
/// further ones arrive.
const PADDING_FRAMES: usize = 12;

/// The frequency of each frame, where 0 is silence. Each is a multiple of 50 Hz, so that a frame holds whole cycles.
/// The last frame is silent, because an encoder delays its input.
fn notes_hz(tone: Tone) -> &'static [u16] {
    match tone {
        Tone::Granted => &[600, 600, 600, 600, 900, 900, 900, 900, 0],
        Tone::Denied => &[400, 400, 400, 400, 400, 0, 0, 0, 400, 400, 400, 400, 400, 0],
        Tone::CutOff => &[1000, 1000, 1000, 1000, 750, 750, 750, 750, 500, 500, 500, 500, 0],
    }
}

/// A tone that is being played.
#[derive(Debug)]
pub(super) struct Player {
    tone: Tone,
    played_frames: usize,
    encoding: Encoding,
    modes: Modes,
    encoder: Encoder,
}

impl Player {
    /// Returns `None` if the codec's library is not installed.
    pub(super) fn new(tone: Tone, encoding: Encoding, modes: Modes) -> Option<Self> {
        Some(Self { tone, played_frames: 0, encoding, modes, encoder: Encoder::new(encoding)? })
    }

    pub(super) fn is_over(&self) -> bool {
        self.played_frames >= notes_hz(self.tone).len() + PADDING_FRAMES
    }

    pub(super) fn next_frame(&mut self, (call, leg): (CallId, LegId), number: u64) -> Rendered {
        let note_hz = notes_hz(self.tone).get(self.played_frames).copied();
        let first_frame = (number as u32).wrapping_sub(self.played_frames as u32);
        self.played_frames += 1;
        let rate_hz = self.encoding.decoded_samples() as f32 * FRAMES_PER_SECOND;
        let step = TAU * f32::from(note_hz.unwrap_or(0)) / rate_hz;
        let samples = std::array::from_fn(|index| (AMPLITUDE * (step * index as f32).sin()) as i16);
        let mut bytes = [0; MAX_FRAME_BYTES];
        let length = self.encoder.encode(samples, self.modes, &mut bytes);
        let recipients = Recipients::Tone { leg, first_frame, is_padding: note_hz.is_none() };
        Rendered {
            call,
            number,
            encoding: self.encoding,
            listeners: Listeners::All,
            recipients,
            talkers: [None; MAX_SOURCES],
            bytes,
            length,
        }
    }
}
