//! One talker in a mix: its jitter buffer and its decoder.

use floorplane_engine::{Codec, Encoding, Hears, LegId};
use floorplane_wire::Ssrc;

use crate::codec::{Decoder, Sound};
use crate::payload::Packet;
use crate::resample::Resampler;
use crate::timeline::{Slot, Timeline};

// All of these count frames.
/// What a talker may send ahead.
const MOST_WAITING: i64 = 100;
/// The concealment of speech that has stopped coming.
const TAIL: u32 = 3;
/// A pause that is bridged: in DTX, comfort noise comes every eighth frame.
const LONGEST_PAUSE: u32 = 20;
const FORGOTTEN_AFTER: u32 = 50;
/// A stall or a quick clock leaves a delay behind. If more than so much has been waiting for so long, it is made up
/// by leaving out quiet frames, and every so often another.
const SURPLUS: i64 = 6;
const SURPLUS_FOR: u32 = 100;
const HURRY_EVERY: u32 = 25;
/// A peak of 40 dB below the loudest.
const QUIET: u16 = 328;

#[derive(Debug)]
pub(super) struct Source {
    pub(super) leg: LegId,
    pub(super) ssrc: Ssrc,
    pub(super) codec: Codec,
    pub(super) role: Hears,
    /// Its burst is over, so what is missing will not come.
    pub(super) has_ended: bool,
    timeline: Timeline,
    decoder: Decoder,
    resampler: Resampler,
    /// Frames since the last that had anything.
    missed: u32,
    in_dtx: bool,
    surplus_for: u32,
    /// The delay that speech which was kept for the first answer has brought. It is made up only in pauses.
    kept: i64,
    /// The present frame, if it sounds, and the same at the other rate.
    sound: Option<Sound>,
    resampled: Option<Sound>,
}

impl Source {
    /// `None` without the library.
    pub(super) fn new(leg: LegId, ssrc: Ssrc, codec: Codec) -> Option<Self> {
        Some(Self {
            leg,
            ssrc,
            codec,
            role: Hears::Both,
            has_ended: false,
            timeline: Timeline::new(codec.encoding()),
            decoder: Decoder::new(codec.encoding())?,
            resampler: Resampler::new(),
            missed: u32::MAX,
            in_dtx: false,
            surplus_for: 0,
            kept: 0,
            sound: None,
            resampled: None,
        })
    }

    /// A packet that begins a run is played after `wait` frames. Returns whether it was of use.
    pub(super) fn insert(&mut self, packet: Packet, wait: i64, was_buffered: bool) -> bool {
        let position = self.timeline.position();
        self.has_ended = false;
        if was_buffered {
            self.kept = self.timeline.depth();
        }
        self.timeline.insert(packet, position + wait, position + wait + MOST_WAITING + self.kept)
    }

    pub(super) fn is_over(&self) -> bool {
        self.timeline.depth() == 0 && (self.has_ended || self.missed > FORGOTTEN_AFTER)
    }

    /// Moves on to the next frame, and returns how many it has decoded.
    pub(super) fn advance(&mut self) -> u64 {
        self.surplus_for = if self.timeline.depth() > SURPLUS { self.surplus_for.saturating_add(1) } else { 0 };
        (self.sound, self.resampled) = (self.next_slot().map(|slot| self.decoder.decode(&slot)), None);
        let is_quiet = |sound: &Sound| sound.samples().iter().all(|sample| sample.unsigned_abs() < QUIET);
        let may_drop_speech =
            self.surplus_for.is_multiple_of(HURRY_EVERY) && self.timeline.depth() >= self.kept + SURPLUS;
        let hurries = self.surplus_for > SURPLUS_FOR && (may_drop_speech || self.sound.as_ref().is_none_or(is_quiet));
        let decoded = u64::from(self.sound.is_some());
        if hurries {
            self.sound = self.next_slot().map(|slot| self.decoder.decode(&slot));
        }
        decoded + u64::from(hurries && self.sound.is_some())
    }

    /// Lets the next frame go, at no cost. Returns whether there was one.
    pub(super) fn shed(&mut self) -> bool {
        self.next_slot().is_some()
    }

    pub(super) fn sounds(&self) -> bool {
        self.sound.is_some()
    }

    /// The present frame at the rate of this encoding.
    pub(super) fn samples_for(&mut self, encoding: Encoding) -> &[i16] {
        let Some(sound) = &self.sound else { return &[] };
        if sound.samples().len() == encoding.frame_samples() {
            return sound.samples();
        }
        let resample = || match sound {
            Sound::Wide(samples) => Sound::Narrow(self.resampler.down(samples)),
            Sound::Narrow(samples) => Sound::Wide(self.resampler.up(samples)),
        };
        self.resampled.get_or_insert_with(resample).samples()
    }

    /// `None` while the talker is not heard.
    fn next_slot(&mut self) -> Option<Slot> {
        let (has_some, has_more) = (self.timeline.has_some(), self.timeline.depth() > 0);
        self.missed = if has_some { 0 } else { self.missed.saturating_add(1) };
        let slot = self.timeline.take();
        if let Slot::AmrWb(frame) = &slot
            && frame.bytes().len() > 1
        {
            self.in_dtx = frame.is_comfort_noise();
        }
        (self.missed <= if has_more || self.in_dtx { LONGEST_PAUSE } else { TAIL }).then_some(slot)
    }
}
