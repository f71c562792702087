//! Turns a burst's packets into the bytes of its file.

use std::time::{Duration, SystemTime};

use floorplane_engine::{Codec, FRAME};

use super::container::{self, AMR_WB_MAGIC, Container};
use crate::codec::Decoder;
use crate::payload::Packet;
use crate::timeline::{Slot, Timeline};

/// A missing packet counts as lost once this many frames are waiting from the gap on.
const REORDERING: i64 = 10;
/// How many frames speech may run ahead of real time. This limits how much a talker can make us write.
const MAX_AHEAD: i64 = 3000;
/// The longest pause, in frames, that is filled with silence. It is longer than the silence that ends a file. Without
/// it, one packet from a talker with a slow clock could make us fill in an hour.
const MAX_PAUSE: i64 = 300;

#[derive(Debug)]
pub(super) struct Track {
    /// `None` for a packet capture.
    speech: Option<(Codec, Timeline, Option<Decoder>)>,
    /// Bytes for the file that have not been written yet.
    pub(super) bytes: Vec<u8>,
    /// The time from the first packet of a capture to its last.
    span: Duration,
}

/// The result of adding a packet to a track.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Outcome {
    /// The packet was recorded, and made the speech longer by this much.
    Kept(Duration),
    /// The packet cannot be read as speech, or it arrived twice or too late.
    Unused,
    TooMuch,
}

impl Track {
    /// Without a codec, or with Opus and no decoder, the track is a packet capture.
    pub(super) fn new(codec: Option<Codec>) -> Self {
        let speech = codec.map(|codec| (codec, Timeline::new(codec.encoding()), Decoder::new(codec.encoding())));
        let speech = speech.filter(|(codec, _, decoder)| decoder.is_some() || *codec != Codec::Opus);
        let mut track = Self { speech, bytes: Vec::new(), span: Duration::ZERO };
        track.bytes = match track.container() {
            Container::Wav => track.wav_header(0),
            Container::AmrWb => AMR_WB_MAGIC.into(),
            Container::Pcap => container::pcap_header(),
        };
        track
    }

    pub(super) fn container(&self) -> Container {
        match self.speech {
            Some((_, _, Some(_))) => Container::Wav,
            Some(_) => Container::AmrWb,
            None => Container::Pcap,
        }
    }

    pub(super) fn codec(&self) -> Option<Codec> {
        self.speech.as_ref().map(|(codec, ..)| *codec)
    }

    pub(super) fn wav_header(&self, data_bytes: u32) -> Vec<u8> {
        let samples = self.codec().map_or(0, |codec| codec.encoding().decoded_samples());
        container::wav_header(samples as u32 * 1000 / FRAME.as_millis() as u32, data_bytes)
    }

    pub(super) fn duration(&self) -> Duration {
        self.speech.as_ref().map_or(self.span, |(_, timeline, _)| FRAME * timeline.position() as u32)
    }

    /// `elapsed` is the time since the first packet came.
    pub(super) fn add(&mut self, datagram: &[u8], (time, elapsed): (SystemTime, Duration)) -> Outcome {
        let Some((codec, timeline, _)) = &mut self.speech else {
            self.span = self.span.max(elapsed);
            return container::pcap_record(datagram, time).map_or(Outcome::Unused, |record| {
                self.bytes.extend(record);
                Outcome::Kept(Duration::ZERO)
            });
        };
        let Some(packet) = Packet::read(*codec, datagram) else { return Outcome::Unused };
        let now = (elapsed.as_millis() / FRAME.as_millis()) as i64;
        let reach = timeline.position() + timeline.depth();
        if reach > now + MAX_AHEAD {
            return Outcome::TooMuch;
        }
        let is_kept = timeline.insert(packet, now.min(reach + MAX_PAUSE), now + 2 * MAX_AHEAD);
        let added = FRAME * (timeline.position() + timeline.depth() - reach) as u32;
        self.take_while(|timeline| timeline.has_all() || timeline.depth() > REORDERING);
        if is_kept { Outcome::Kept(added) } else { Outcome::Unused }
    }

    /// Writes out all remaining speech, without waiting any longer for missing packets.
    pub(super) fn end(&mut self) {
        self.take_while(|timeline| timeline.depth() > 0);
    }

    fn take_while(&mut self, is_ready: impl Fn(&Timeline) -> bool) {
        let Some((_, timeline, decoder)) = &mut self.speech else { return };
        while is_ready(timeline) {
            match (timeline.take(), &mut *decoder) {
                (slot, Some(decoder)) => {
                    self.bytes.extend(decoder.decode(&slot).samples().iter().flat_map(|sample| sample.to_le_bytes()))
                }
                (Slot::AmrWb(frame), None) => self.bytes.extend(frame.bytes()),
                (_, None) => unreachable!("G.711 needs no library, and Opus without one is captured"),
            }
        }
    }
}
