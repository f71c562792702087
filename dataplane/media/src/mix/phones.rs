//! Listens for speech from the phones that talk by voice, and plays tones to phones.

use std::collections::BTreeMap;
use std::time::Duration;

use floorplane_engine::{CallId, Codec, Counters, DropReason, Encoding, FRAME, FromMixer, Instant, LegId, ToPhones};

use super::source::Source;
use super::tones::Player;
use super::voice::Detector;
use crate::payload::Packet;

/// The most phones of one worker that are listened to at once, and that are played a tone.
const MAX_LISTENED: usize = 1024;
const MAX_TONES: usize = 256;
/// The jitter buffer's delay, in frames. It is short, because a late packet is still heard by the call's members.
const WAIT: i64 = 1;
/// This much is kept from before the first loud frame, since a word may begin with a consonant that is hardly audible.
const LEAD_IN: Duration = Duration::from_millis(200);

#[derive(Debug, Default)]
pub(super) struct Phones {
    listened: BTreeMap<(CallId, LegId), (Source, Detector)>,
    tones: BTreeMap<(CallId, LegId), Player>,
    pub(super) output: Vec<FromMixer>,
}

impl Phones {
    pub(super) fn is_idle(&self) -> bool {
        self.listened.is_empty() && self.tones.is_empty()
    }

    pub(super) fn handle(&mut self, input: ToPhones) -> Result<(), DropReason> {
        match input {
            ToPhones::Listen { call, leg, codec, packet } => self.insert((call, leg), codec, &packet),
            ToPhones::Play { .. } if self.tones.len() >= MAX_TONES => Err(DropReason::CodecOverload),
            ToPhones::Play { call, leg, tone, encoding, modes } => {
                self.tones.insert((call, leg), Player::new(tone, encoding, modes).ok_or(DropReason::NoCodec)?);
                Ok(())
            }
        }
    }

    /// Makes the next frame of each tone.
    pub(super) fn play(&mut self, number: u64, counters: &mut Counters) {
        counters.frames_encoded += self.tones.len() as u64;
        self.tones.retain(|&phone, player| {
            self.output.push(FromMixer::Frame(player.next_frame(phone, number)));
            !player.is_over()
        });
    }

    fn insert(&mut self, key @ (_, leg): (CallId, LegId), codec: Codec, packet: &[u8]) -> Result<(), DropReason> {
        let packet = Packet::read(codec, packet).ok_or(DropReason::WrongPacking)?;
        if self.listened.get(&key).is_none_or(|(source, _)| source.codec != codec) {
            if self.listened.len() >= MAX_LISTENED {
                return Err(DropReason::CodecOverload);
            }
            let source = Source::new(leg, packet.ssrc, codec).ok_or(DropReason::NoCodec)?;
            self.listened.insert(key, (source, Detector::new()));
        }
        if let Some((source, _)) = self.listened.get_mut(&key) {
            // A packet that is too late for the detector is not lost to the call, so it is not counted.
            source.insert(packet, WAIT, false);
        }
        Ok(())
    }

    /// Gives up the tones and skips the next frame of each phone, which leaves the thread's time to those who talk.
    pub(super) fn shed(&mut self, counters: &mut Counters) {
        counters.count_drops(DropReason::CodecOverload, std::mem::take(&mut self.tones).len() as u64);
        self.listened.retain(|_, (source, _)| !source.is_over());
        let shed = self.listened.values_mut().map(|(source, _)| u64::from(source.shed())).sum();
        counters.count_drops(DropReason::CodecOverload, shed);
    }

    /// Listens to the next frame of each phone.
    pub(super) fn listen(&mut self, now: Instant, counters: &mut Counters) {
        self.listened.retain(|_, (source, _)| !source.is_over());
        for (&(call, leg), (source, detector)) in &mut self.listened {
            counters.frames_decoded += source.advance();
            let age = if source.is_concealed() {
                detector.push_lost()
            } else {
                detector.push(source.samples_for(Encoding::Pcmu))
            };
            if let Some(age) = age {
                let ago = FRAME * (age as u32 + source.waiting_frames() as u32 + 1) + LEAD_IN;
                let began = Instant::from_nanos(now.as_nanos().saturating_sub(ago.as_nanos() as u64));
                self.output.push(FromMixer::Voice { call, leg, began });
            }
        }
    }
}
