//! Mixes one call, and decides who hears whom. Transcoding is simply a mix of one talker.
//!
//! A frame is encoded once for the listeners of each encoding, and once more for each talker who hears another.

use std::cmp::Reverse;

use floorplane_engine::{
    CallId, Counters, DropReason, Hears, LegId, MAX_FRAME_BYTES, MAX_SOURCES, MAX_TALKERS, MixPlan, Recipients,
    Rendered, Speech,
};

use super::output::Output;
use super::source::Source;
use crate::WIDE;
use crate::payload::Packet;

/// An encoder that has not been used for this many frames is freed.
const OUTPUT_KEPT: u64 = 5;
/// The most streams that are decoded for one call. Without floor control every phone sends one all the time, so there
/// can be many more than are heard.
const MAX_DECODED: usize = 128;

#[derive(Debug, Default)]
pub(super) struct Mixer {
    pub(super) plan: MixPlan,
    /// If there are more than [`MAX_SOURCES`], the loudest come first, and only those are heard.
    sources: Vec<Source>,
    outputs: Vec<Output>,
}

impl Mixer {
    pub(super) fn insert(&mut self, speech: &Speech, wait: i64) -> Result<(), DropReason> {
        let Speech { leg, codec, role, plan, was_buffered, .. } = *speech;
        self.plan = plan;
        let packet = Packet::read(codec, &speech.packet).ok_or(DropReason::WrongPacking)?;
        let is_its = |source: &Source| (source.leg, source.ssrc, source.codec) == (leg, packet.ssrc, codec);
        let index = match self.sources.iter().position(is_its) {
            Some(index) => index,
            None => {
                // A server's leg may carry several talkers, but one leg must not take all the sources of the mix.
                let of_leg = self.sources.iter().filter(|source| source.leg == leg).count();
                if self.sources.len() == MAX_DECODED || of_leg == usize::from(MAX_TALKERS) {
                    return Err(DropReason::CodecOverload);
                }
                self.sources.push(Source::new(leg, packet.ssrc, codec).ok_or(DropReason::NoCodec)?);
                self.sources.len() - 1
            }
        };
        self.sources[index].role = role;
        self.sources[index].is_phone = speech.is_phone;
        self.sources[index].insert(packet, wait, was_buffered).then_some(()).ok_or(DropReason::OutOfTime)
    }

    pub(super) fn end(&mut self, leg: LegId, cut: bool) {
        self.sources.retain(|source| source.leg != leg || !cut);
        self.sources.iter_mut().filter(|source| source.leg == leg).for_each(|source| source.has_ended = true);
    }

    /// Removes the sources that have ended, and returns whether any is left.
    pub(super) fn tidy(&mut self) -> bool {
        self.sources.retain(|source| !source.is_over());
        !self.sources.is_empty()
    }

    pub(super) fn shed(&mut self, counters: &mut Counters) {
        let shed = self.sources.iter_mut().map(|source| u64::from(source.shed())).sum();
        counters.count_drops(DropReason::CodecOverload, shed);
    }

    pub(super) fn render(&mut self, call: CallId, number: u64, counters: &mut Counters, out: &mut Vec<Rendered>) {
        counters.frames_decoded += self.sources.iter_mut().map(Source::advance).sum::<u64>();
        let plan = self.plan;
        if self.sources.len() > MAX_SOURCES {
            self.sources.sort_by_key(|source| Reverse((source.sounds(), source.level)));
        }
        for stream @ (encoding, listeners) in plan.streams() {
            let is_in = |source: &Source| source.sounds() && plan.is_in(source.codec.encoding(), stream);
            let (mut talkers, mut all_recipients, mut is_dual) = (Vec::new(), Vec::new(), false);
            for source in self.sources.iter().take(MAX_SOURCES).filter(|source| is_in(source)) {
                is_dual |= source.role != Hears::Both;
                if !talkers.contains(&source.leg) {
                    talkers.push(source.leg);
                    if source.codec.encoding() == encoding && listeners.include(source.is_phone) {
                        all_recipients.push(Recipients::Talker(source.leg));
                    }
                }
            }
            if is_dual {
                all_recipients.extend([Hears::Both, Hears::Overriding, Hears::Overridden].map(Recipients::Hearing));
            } else if !talkers.is_empty() && plan.count(stream) as usize > all_recipients.len() {
                all_recipients.push(Recipients::Listeners);
            }
            let talkers = std::array::from_fn(|index| talkers.get(index).copied());
            for recipients in all_recipients {
                let mut frame = Rendered {
                    call,
                    number,
                    encoding,
                    listeners,
                    recipients,
                    talkers,
                    bytes: [0; MAX_FRAME_BYTES],
                    length: 0,
                };
                self.fill(&mut frame, |source| is_in(source) && hears(recipients, source), counters);
                out.push(frame);
            }
        }
        self.outputs.retain(|output| number - output.last_frame < OUTPUT_KEPT);
    }

    fn fill(&mut self, frame: &mut Rendered, is_heard: impl Fn(&Source) -> bool, counters: &mut Counters) {
        let mut sum = None;
        for source in self.sources.iter_mut().take(MAX_SOURCES).filter(|source| is_heard(source)) {
            let sum = sum.get_or_insert([0; WIDE]).iter_mut();
            sum.zip(source.samples_for(frame.encoding)).for_each(|(sum, &sample)| *sum += i32::from(sample));
        }
        let Some(sum) = sum else { return };
        // Listeners who hear both talkers of a dual floor keep the encoder that they had before and after it, so that
        // their audio is continuous.
        let recipients =
            if frame.recipients == Recipients::Hearing(Hears::Both) { Recipients::Listeners } else { frame.recipients };
        let stream = (frame.encoding, frame.listeners);
        let is_its = |output: &Output| (output.stream, output.recipients) == (stream, recipients);
        if !self.outputs.iter().any(is_its)
            && let Some(output) = Output::new(stream, recipients)
        {
            self.outputs.push(output);
        }
        let Some(output) = self.outputs.iter_mut().find(|output| is_its(output)) else {
            return counters.count_drops(DropReason::NoCodec, 1);
        };
        output.last_frame = frame.number;
        frame.length = output.encode(&sum, self.plan.modes, &mut frame.bytes);
        counters.frames_encoded += 1;
    }
}

fn hears(recipients: Recipients, source: &Source) -> bool {
    match recipients {
        Recipients::Listeners | Recipients::Hearing(Hears::Both) => true,
        Recipients::Hearing(choice) => source.role == choice || source.role == Hears::Both,
        Recipients::Talker(leg) => source.leg != leg,
        Recipients::Tone { .. } => false,
    }
}
