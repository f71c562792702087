//! Transcoding and mixing (TS 23.379 10.9.1.3.1a): talkers' packets go to a codec thread, and its frames come back as
//! the node's own stream.
//!
//! The stream has one SSRC. Its timestamps follow the clock and not any talker's, so they run on from burst to burst,
//! and in a new process too.

use floorplane_wire::amr_wb::{self, Packing};
use floorplane_wire::{RtpView, Ssrc};
use serde::{Deserialize, Serialize};

use super::{Call, Context};
use crate::fanout::{Audience, Coded, Filter, Payload};
use crate::mbms::{Activity, Bearers};
use crate::{
    Channel, Codec, DropReason, Encoding, EndReason, Format, Hears, Instant, LegId, MAX_FRAME_BYTES, MixPlan,
    Participant, Recipients, Rendered, Speech, ToMixer, Urgency,
};

const HEADER_BYTES: usize = 12;
const NO_MODE_REQUEST: u8 = 0xf0;
/// For members whose payload type is not known. It is the one that the node offers.
const USUAL_AMR_WB_TYPE: u8 = 97;

#[derive(Debug, Default)]
pub(crate) struct Stream {
    /// How many members have each encoding.
    members: [u32; Encoding::ALL.len()],
    /// That of an AMR-WB member, and if possible of one on a bearer, where all get the same packet.
    amr_wb: Format,
    from_bearer: bool,
    pub(crate) counts: Counts,
}

/// For each encoding: the number of the last frame sent, and its sequence number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Counts([Option<Count>; Encoding::ALL.len()]);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Count {
    frame: u32,
    sequence: u16,
    follows_pause: bool,
}

impl Stream {
    /// A member that joins or leaves changes from or to none.
    pub(super) fn change_member(&mut self, old: Option<&Participant>, new: Option<&Participant>) {
        let encoding = |member: Option<&Participant>| member?.format.encoding();
        encoding(old).into_iter().for_each(|encoding| self.members[encoding as usize] -= 1);
        encoding(new).into_iter().for_each(|encoding| self.members[encoding as usize] += 1);
        if let Some(new) = new.filter(|_| encoding(new) == Some(Encoding::AmrWb))
            && (new.bearer.is_some() || !self.from_bearer)
        {
            (self.amr_wb, self.from_bearer) = (new.format, new.bearer.is_some());
        }
    }

    fn encodings(&self) -> impl Iterator<Item = Encoding> {
        Encoding::ALL.into_iter().filter(|&encoding| self.members[encoding as usize] > 0)
    }

    fn format(&self, encoding: Encoding) -> Format {
        let (payload_type, codec) = match encoding {
            Encoding::AmrWb => {
                (self.amr_wb.payload_type.unwrap_or(USUAL_AMR_WB_TYPE), self.amr_wb.codec.unwrap_or(Codec::AmrWb))
            }
            Encoding::Pcmu => (0, Codec::Pcmu),
            Encoding::Pcma => (8, Codec::Pcma),
        };
        Format { payload_type: Some(payload_type), codec: Some(codec), sends_as: None }
    }

    /// The first sequence number is the frame's own, so after a restart the numbers have leapt forward.
    fn count(&mut self, encoding: Encoding, frame: u32) -> Count {
        let first = Count { frame, sequence: frame as u16, follows_pause: true };
        let count = self.counts.0[encoding as usize].get_or_insert(first);
        if count.frame != frame {
            let follows_pause = frame != count.frame.wrapping_add(1);
            *count = Count { frame, sequence: count.sequence.wrapping_add(1), follows_pause };
        }
        *count
    }
}

impl Call {
    /// Whether some members hear the node's stream.
    fn has_stream(&self) -> bool {
        (self.config.mix || self.stream.encodings().count() > 1) && !self.config.end_to_end
    }

    fn plan(&self) -> MixPlan {
        MixPlan { members: self.stream.members, mixes: self.config.mix, urgent: self.config.urgency != Urgency::Normal }
    }

    fn stream_ssrc(&self) -> Ssrc {
        Ssrc(!self.config.ssrc.0)
    }

    /// What the leg's own packets are to the fan-out.
    pub(super) fn payload_of(&self, leg: LegId) -> Payload {
        let format = self.format_of(leg);
        match format.encoding().filter(|_| self.has_stream()) {
            Some(own) => Payload::Coded(format, Coded::Source(Some(own).filter(|_| !self.plan().renders(own, own)))),
            None => Payload::Rtp(format),
        }
    }

    /// The SSRC under which MCPTT clients hear a talker who sends under its `own`.
    pub(super) fn heard_ssrc(&self, leg: LegId, own: Ssrc) -> Ssrc {
        match self.payload_of(leg) {
            Payload::Coded(_, Coded::Source(None)) => self.stream_ssrc(),
            _ => own,
        }
    }

    /// Whether the listener hears the talker in the node's stream.
    pub(super) fn hears_in_stream(&self, talker: LegId, listener: LegId) -> bool {
        let encodings = self.format_of(talker).encoding().zip(self.format_of(listener).encoding());
        self.has_stream() && encodings.is_some_and(|(talker, listener)| self.plan().renders(talker, listener))
    }

    /// Whether any member's codec is not known, so that it gets the talkers' own packets.
    pub(super) fn has_plain_members(&self) -> bool {
        self.stream.members.iter().sum::<u32>() as usize != self.members.len()
    }

    /// Tones and the like are not for a codec.
    pub(super) fn feed_mixer(
        &self,
        cx: &mut Context<'_>,
        leg: LegId,
        (bytes, received): (&[u8], Instant),
        was_buffered: bool,
    ) {
        let format = self.format_of(leg);
        let is_speech = RtpView::parse(bytes).is_ok_and(|rtp| format.is_for_codec(rtp.payload_type()));
        let Some(codec) = format.codec.filter(|_| is_speech) else { return };
        let role = match (self.overriding_pair(), self.talker_index(leg)) {
            (Some(_), Some(0)) => Hears::Overridden,
            (Some(_), Some(_)) => Hears::Overriding,
            _ => Hears::Both,
        };
        let (call, plan, taps) = (cx.call, self.plan(), &mut cx.fanout.taps);
        let wrap = |packet| ToMixer::Speech(Speech { call, leg, codec, packet, received, role, plan, was_buffered });
        let taken = taps.mixer.as_mut().is_some_and(|mixer| mixer.offer(cx.now, bytes, wrap));
        taps.fed |= taken;
        cx.counters.count_drops(DropReason::CodecOverload, (!taken).into());
    }

    /// If this is lost, the mixer finds out by the silence. So it does if others go on talking behind the same server.
    pub(super) fn end_source(&self, cx: &mut Context<'_>, leg: LegId, reason: EndReason) {
        let is_over = || self.has_stream() && self.talkers.iter().all(|talker| talker.leg() != leg);
        if let Some(mixer) = cx.fanout.taps.mixer.as_ref().filter(|_| is_over()) {
            cx.fanout.taps.fed |=
                mixer.tap.push(ToMixer::Ended { call: cx.call, leg, cut: reason == EndReason::Revoked });
        }
    }

    pub(crate) fn send_rendered(&mut self, cx: &mut Context<'_>, frame: &Rendered) -> Result<(), DropReason> {
        let mut buffer = [0; HEADER_BYTES + MAX_FRAME_BYTES];
        let format = self.stream.format(frame.encoding);
        let packet = self.packetise(frame, format, &mut buffer)?;
        let talkers = frame.talkers.iter().flatten().copied();
        let choice = match frame.recipients {
            Recipients::Talker(leg) => return cx.fanout.stream_to_leg(cx.call, leg, (format, packet)),
            Recipients::Listeners => None,
            Recipients::Hearing(choice) => Some(choice),
        };
        // The two of a dual floor hear each other, whatever they have chosen.
        let pair = self.overriding_pair().filter(|_| choice.is_some()).into_iter().flatten();
        let is_whole = choice.is_none_or(|choice| choice == Hears::Both);
        for leg in pair.clone().filter(|&leg| is_whole && !frame.talkers.contains(&Some(leg))) {
            cx.fanout.stream_to_leg(cx.call, leg, (format, packet))?;
        }
        let bearers =
            if is_whole && !packet.is_empty() { self.stream_on_bearers(cx, frame, packet) } else { Bearers::NONE };
        let audience = choice.map_or(Audience::EVERYONE, |choice| Audience::of(Filter::HearingOnly(choice)));
        cx.fanout.stream_to_all(cx.call, (audience, talkers.chain(pair)), &bearers, (format, packet))
    }

    /// A bearer has one encoding. One on which a talker would hear itself is passed over, for unicast.
    fn stream_on_bearers(&mut self, cx: &mut Context<'_>, frame: &Rendered, packet: &[u8]) -> Bearers {
        let talkers = || frame.talkers.iter().flatten().filter_map(|leg| Some((*leg, self.members.get(leg)?)));
        if self.mappings.is_empty()
            || self.stream.encodings().next() != Some(frame.encoding)
            || talkers().any(|(leg, _)| self.is_uplink(leg))
        {
            return Bearers::NONE;
        }
        let theirs = frame.talkers.map(|leg| self.bearer_of(leg?));
        let has_no_talker = |bearer| !theirs.contains(&Some(bearer));
        self.mappings.carry_where(cx, Channel::Media, packet, Activity::Starts, has_no_talker)
    }

    /// A frame with nothing in it uses up its sequence number too, and gives an empty packet.
    fn packetise<'a>(
        &mut self,
        frame: &Rendered,
        format: Format,
        buffer: &'a mut [u8; HEADER_BYTES + MAX_FRAME_BYTES],
    ) -> Result<&'a [u8], DropReason> {
        let (count, ssrc) = (self.stream.count(frame.encoding, frame.number as u32), self.stream_ssrc());
        let speech = frame.bytes.get(..frame.length).ok_or(DropReason::Oversized)?;
        if speech.is_empty() {
            return Ok(&[]);
        }
        let timestamp = count.frame.wrapping_mul(frame.encoding.frame_samples() as u32).wrapping_add(ssrc.0);
        let (header, payload) = buffer.split_at_mut(HEADER_BYTES);
        header[..2].copy_from_slice(&[0x80, u8::from(count.follows_pause) << 7 | format.payload_type.unwrap_or(0)]);
        header[2..4].copy_from_slice(&count.sequence.to_be_bytes());
        header[4..].copy_from_slice([timestamp, ssrc.0].map(u32::to_be_bytes).as_flattened());

        // A file's frame header is also the table of contents of an octet-aligned packet with that one frame.
        let mut aligned = [NO_MODE_REQUEST; 1 + MAX_FRAME_BYTES];
        aligned[1..=speech.len()].copy_from_slice(speech);
        let mut copy =
            |bytes: &[u8]| payload.get_mut(..bytes.len()).map(|to| to.copy_from_slice(bytes)).map(|()| bytes.len());
        let length = match format.codec {
            Some(Codec::AmrWb) => amr_wb::repack(&aligned[..=speech.len()], Packing::OctetAligned, payload).ok(),
            Some(Codec::AmrWbOctet) => copy(&aligned[..=speech.len()]),
            _ => copy(speech),
        };
        Ok(&buffer[..HEADER_BYTES + length.ok_or(DropReason::WrongPacking)?])
    }
}
