//! One talker in a mix: its jitter buffer and its decoder.

use floorplane_engine::{Codec, Encoding, Hears, LegId};
use floorplane_wire::Ssrc;

use crate::codec::{Decoder, Sound};
use crate::payload::Packet;
use crate::resample::Resampler;
use crate::timeline::{Slot, Timeline};

// All of the following durations are counted in frames.
/// How far ahead of the playing position a talker may send.
const MAX_WAITING: i64 = 100;
/// For how long speech is concealed after its packets have stopped.
const TAIL: u32 = 3;
/// The longest pause that is bridged. With DTX, comfort noise comes only every eighth frame.
const MAX_PAUSE: u32 = 20;
const FORGOTTEN_AFTER: u32 = 50;
/// A stall or a fast clock leaves extra delay in the buffer. If more than `SURPLUS` frames have been waiting for
/// `SURPLUS_FOR` frames, the delay is reduced by skipping quiet frames, and one in `HURRY_EVERY` of the others.
const SURPLUS: i64 = 6;
const SURPLUS_FOR: u32 = 100;
const HURRY_EVERY: u32 = 25;
/// A frame counts as quiet if its peak is below this, which is 40 dB under full scale.
const QUIET: u16 = 328;

#[derive(Debug)]
pub(super) struct Source {
    pub(super) leg: LegId,
    pub(super) ssrc: Ssrc,
    pub(super) codec: Codec,
    pub(super) role: Hears,
    pub(super) is_phone: bool,
    /// The peak of the recent frames, which falls by half in about half a second.
    pub(super) level: u16,
    /// The talker's burst is over, so missing packets will not arrive any more.
    pub(super) has_ended: bool,
    timeline: Timeline,
    decoder: Decoder,
    resampler: Resampler,
    /// How many frames have passed since the last one that had any data.
    missed: u32,
    in_dtx: bool,
    surplus_for: u32,
    /// The delay, in frames, that buffered speech from the call's set-up has added. It is reduced only during pauses.
    buffered_frames: i64,
    /// The current frame, if the talker is audible. The next field is the same frame at the other sampling rate.
    sound: Option<Sound>,
    resampled: Option<Sound>,
}

impl Source {
    /// Returns `None` if the codec's library is not installed.
    pub(super) fn new(leg: LegId, ssrc: Ssrc, codec: Codec) -> Option<Self> {
        Some(Self {
            leg,
            ssrc,
            codec,
            role: Hears::Both,
            is_phone: false,
            level: 0,
            has_ended: false,
            timeline: Timeline::new(codec.encoding()),
            decoder: Decoder::new(codec.encoding())?,
            resampler: Resampler::new(),
            missed: u32::MAX,
            in_dtx: false,
            surplus_for: 0,
            buffered_frames: 0,
            sound: None,
            resampled: None,
        })
    }

    /// Adds a packet, and returns whether it was usable. A packet that starts a new run of speech is played after
    /// `wait` frames.
    pub(super) fn insert(&mut self, packet: Packet, wait: i64, was_buffered: bool) -> bool {
        let position = self.timeline.position();
        self.has_ended = false;
        if was_buffered {
            self.buffered_frames = self.timeline.depth();
        }
        self.timeline.insert(packet, position + wait, position + wait + MAX_WAITING + self.buffered_frames)
    }

    pub(super) fn is_over(&self) -> bool {
        self.timeline.depth() == 0 && (self.has_ended || self.missed > FORGOTTEN_AFTER)
    }

    /// Advances to the next frame, and returns how many frames were decoded for that.
    pub(super) fn advance(&mut self) -> u64 {
        self.surplus_for = if self.timeline.depth() > SURPLUS { self.surplus_for.saturating_add(1) } else { 0 };
        self.sound = self.next_slot().map(|slot| self.decoder.decode(&slot));
        self.resampled = None;
        let is_quiet = |sound: &Sound| sound.samples().iter().all(|sample| sample.unsigned_abs() < QUIET);
        let may_drop_speech =
            self.surplus_for.is_multiple_of(HURRY_EVERY) && self.timeline.depth() >= self.buffered_frames + SURPLUS;
        let hurries = self.surplus_for > SURPLUS_FOR && (may_drop_speech || self.sound.as_ref().is_none_or(is_quiet));
        let decoded = u64::from(self.sound.is_some());
        if hurries {
            self.sound = self.next_slot().map(|slot| self.decoder.decode(&slot));
        }
        let peak = self.sound.iter().flat_map(Sound::samples).map(|sample| sample.unsigned_abs()).max();
        self.level = peak.unwrap_or(0).max(self.level - self.level.div_ceil(32));
        decoded + u64::from(hurries && self.sound.is_some())
    }

    /// Skips the next frame without decoding it. Returns whether there was one.
    pub(super) fn shed(&mut self) -> bool {
        self.next_slot().is_some()
    }

    pub(super) fn sounds(&self) -> bool {
        self.sound.is_some()
    }

    /// Whether the current frame was made up by the decoder, since its packet is missing.
    pub(super) fn is_concealed(&self) -> bool {
        self.sounds() && self.missed > 0
    }

    pub(super) fn waiting_frames(&self) -> i64 {
        self.timeline.depth()
    }

    /// The current frame at the sampling rate of this encoding.
    pub(super) fn samples_for(&mut self, encoding: Encoding) -> &[i16] {
        let Some(sound) = &self.sound else { return &[] };
        if sound.samples().len() == encoding.decoded_samples() {
            return sound.samples();
        }
        let resample = || match sound {
            Sound::Wide(samples) => Sound::Narrow(self.resampler.down(samples)),
            Sound::Narrow(samples) => Sound::Wide(self.resampler.up(samples)),
        };
        self.resampled.get_or_insert_with(resample).samples()
    }

    /// Takes the next frame from the jitter buffer. Returns `None` while the talker is not audible.
    fn next_slot(&mut self) -> Option<Slot> {
        let has_some = self.timeline.has_some();
        let has_more = self.timeline.depth() > 0;
        self.missed = if has_some { 0 } else { self.missed.saturating_add(1) };
        let slot = self.timeline.take();
        if let Slot::AmrWb(frame) = &slot
            && frame.bytes().len() > 1
        {
            self.in_dtx = frame.is_comfort_noise();
        }
        (self.missed <= if has_more || self.in_dtx { MAX_PAUSE } else { TAIL }).then_some(slot)
    }
}
