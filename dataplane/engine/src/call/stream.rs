//! Transcoding and mixing (TS 23.379 §10.9.1.3.1a). Talkers' packets go to a codec thread, and its frames come back to
//! be sent as the node's own RTP stream.
//!
//! That stream has one SSRC. Its timestamps follow the node's clock and not a talker's, so they continue across bursts
//! and across a take-over.

mod events;

use floorplane_wire::amr_wb::{self, Packing};
use floorplane_wire::{RtpView, Ssrc};
use serde::{Deserialize, Serialize};

use events::StreamEvent;

use super::modes::ModeSets;
use super::{Call, Context};
use crate::fanout::{Audience, Coded, Filter, Payload};
use crate::mbms::{Activity, Bearers};
use crate::{
    CallKind, Channel, Codec, DropReason, Encoding, EndReason, FloorMode, Format, Hears, Instant, LegId, Listeners,
    MAX_FRAME_BYTES, MixPlan, OrDefault, Participant, Recipients, Rendered, SharedDefault, Speech, ToMixer, Urgency,
};

const HEADER_BYTES: usize = 12;
const NO_MODE_REQUEST: u8 = 0xf0;
/// The payload types for members whose own is not known. They are those that the node offers in SDP.
const USUAL_AMR_WB_TYPE: u8 = 97;
const USUAL_OPUS_TYPE: u8 = 96;

#[derive(Debug, Default)]
pub(crate) struct Stream {
    /// How many members have each encoding.
    members: [u32; Encoding::ALL.len()],
    /// The format of an AMR-WB member. A member on a bearer is preferred, because all listeners there get the same
    /// packet.
    amr_wb: Format,
    from_bearer: bool,
    pub(crate) details: OrDefault<Details>,
}

/// What only a call that may have the node's stream needs, and the others have no memory for.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Details {
    pub(super) modes: ModeSets,
    pub(crate) counts: Counts,
    /// The same for the streams that only phones get. A take-over need not carry these, since a phone's packets are
    /// renumbered.
    phone_counts: Counts,
    /// How many of the members with each encoding are phones that could be sent a mix.
    phones: [u32; Encoding::ALL.len()],
    /// How many of those phones may not talk.
    silent_phones: u32,
    event: Option<StreamEvent>,
}

impl SharedDefault for Details {
    fn shared_default() -> &'static Self {
        const COUNTS: Counts = Counts { amr_wb: None, pcmu: None, pcma: None, opus: None };
        static DEFAULT: Details = Details {
            modes: ModeSets::UNLIMITED,
            phone_counts: COUNTS,
            phones: [0; _],
            silent_phones: 0,
            event: None,
            counts: COUNTS,
        };
        &DEFAULT
    }
}

/// For each encoding, the number of the last frame that was sent and its RTP sequence number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Counts {
    amr_wb: Option<Count>,
    pcmu: Option<Count>,
    pcma: Option<Count>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    opus: Option<Count>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Count {
    frame: u32,
    sequence: u16,
    follows_pause: bool,
}

impl Count {
    fn first(frame: u32) -> Self {
        Self { frame, sequence: frame as u16, follows_pause: true }
    }
}

impl Stream {
    /// Updates the counts of encodings. `old` is `None` for a member that joins, and `new` for one that leaves.
    pub(super) fn change_member(&mut self, old: Option<&Participant>, new: Option<&Participant>) {
        let encoding = |member: Option<&Participant>| member?.format.encoding();
        if let Some(encoding) = encoding(old) {
            self.members[encoding as usize] -= 1;
        }
        if let Some(encoding) = encoding(new) {
            self.members[encoding as usize] += 1;
        }
        self.count_phone(old, -1);
        self.count_phone(new, 1);
        if let Some(new) = new.filter(|_| encoding(new) == Some(Encoding::AmrWb))
            && (new.bearer.is_some() || !self.from_bearer)
        {
            self.amr_wb = new.format;
            self.from_bearer = new.bearer.is_some();
        }
    }

    fn count_phone(&mut self, member: Option<&Participant>, change: i32) {
        if let Some(phone) = member.filter(|member| member.is_mixable_phone())
            && let Some(encoding) = phone.format.encoding()
        {
            let Details { phones, silent_phones, .. } = &mut *self.details;
            phones[encoding as usize] = phones[encoding as usize].wrapping_add_signed(change);
            *silent_phones = silent_phones.wrapping_add_signed(if phone.receive_only { change } else { 0 });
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
            Encoding::Opus => (USUAL_OPUS_TYPE, Codec::Opus),
        };
        Format { payload_type: Some(payload_type), codec: Some(codec), ..Format::default() }
    }

    /// Returns the RTP sequence number for a frame. The first one is the frame's own number, so that after a restart
    /// the sequence continues ahead of where it was.
    fn count(&mut self, stream: (Encoding, Listeners), frame: u32) -> Count {
        let count = self.latest_count(stream, frame);
        if count.frame != frame {
            let follows_pause = frame != count.frame.wrapping_add(1);
            *count = Count { frame, sequence: count.sequence.wrapping_add(1), follows_pause };
        }
        *count
    }

    /// Returns the RTP sequence number for a packet of a telephone-event, which comes between two frames.
    fn count_event(&mut self, stream: (Encoding, Listeners), frame: u32) -> u16 {
        let count = self.latest_count(stream, frame.wrapping_sub(2));
        count.sequence = count.sequence.wrapping_add(1);
        count.sequence
    }

    fn latest_count(&mut self, (encoding, listeners): (Encoding, Listeners), first_frame: u32) -> &mut Count {
        let details = &mut *self.details;
        let counts = if listeners == Listeners::Phones { &mut details.phone_counts } else { &mut details.counts };
        let count = match encoding {
            Encoding::AmrWb => &mut counts.amr_wb,
            Encoding::Pcmu => &mut counts.pcmu,
            Encoding::Pcma => &mut counts.pcma,
            Encoding::Opus => &mut counts.opus,
        };
        count.get_or_insert(Count::first(first_frame))
    }
}

impl Call {
    /// Whether AMR-WB listeners, too, hear every talker in the node's stream.
    fn mixes(&self) -> bool {
        self.config.mix || self.stream.details.modes.are_exceeded()
    }

    /// Whether some members hear the node's stream.
    fn has_stream(&self) -> bool {
        (self.mixes() || self.stream.encodings().count() > 1 || self.mixes_for_phones()) && !self.config.end_to_end
    }

    /// Whether the call has phones, and one of them could hear two talkers at once. A server may stand for any number.
    fn mixes_for_phones(&self) -> bool {
        let Details { phones, silent_phones, .. } = &*self.stream.details;
        let members = self.members.len();
        matches!(self.config.mode, FloorMode::None | FloorMode::Dual | FloorMode::MultiTalker)
            && self.config.kind == CallKind::Group
            && self.config.talker_limit() != 1
            && phones.iter().any(|&count| count > 0)
            && (self.tree.is_some() || (members > 2 && members > *silent_phones as usize + 1))
    }

    /// Allocates the stream's details now if the call needs them, so that its first frame does not have to.
    pub(super) fn reserve_for_stream(&mut self) {
        let notes_modes = !self.config.buffer.is_zero() && self.stream.members[Encoding::AmrWb as usize] > 0;
        if self.has_stream() || notes_modes {
            _ = &mut *self.stream.details;
        }
    }

    pub(super) fn plan(&self) -> MixPlan {
        let urgent = self.config.urgency != Urgency::Normal;
        let phones = if self.mixes_for_phones() { self.stream.details.phones } else { Default::default() };
        MixPlan {
            members: self.stream.members,
            phones,
            modes: self.stream.details.modes.common,
            mixes: self.mixes(),
            urgent,
        }
    }

    /// Describes the leg's own packets to the fan-out, which needs to know who gets them unchanged.
    pub(super) fn payload_of(&self, leg: LegId) -> Payload {
        let format = self.format_of(leg);
        match format.encoding().filter(|_| self.has_stream()) {
            Some(own) => {
                let plan = self.plan();
                let listeners = if plan.phones[own as usize] > 0 { Listeners::Others } else { Listeners::All };
                Payload::Coded(format, Coded::Source(Some(own).filter(|_| !plan.renders(own, own))), listeners)
            }
            None => Payload::Rtp(format),
        }
    }

    /// Whether the listener hears the talker in the node's stream.
    pub(super) fn hears_in_stream(&self, talker: LegId, listener: LegId) -> bool {
        let encodings = self.format_of(talker).encoding().zip(self.format_of(listener).encoding());
        self.has_stream() && encodings.is_some_and(|(talker, listener)| self.plan().renders(talker, listener))
    }

    /// Whether the codec of any member is unknown. Such a member always gets the talkers' own packets.
    pub(super) fn has_plain_members(&self) -> bool {
        self.stream.members.iter().sum::<u32>() as usize != self.members.len()
    }

    /// Gives a talker's packet to the codec thread. Packets that are not speech, such as tones, are left out.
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
        let call = cx.call;
        let plan = self.plan();
        let taps = &mut cx.fanout.taps;
        let is_phone = self.member(leg).participant.is_mixable_phone();
        let wrap =
            |packet| ToMixer::Speech(Speech { call, leg, is_phone, codec, packet, received, role, plan, was_buffered });
        let taken = taps.mixer.as_mut().is_some_and(|mixer| mixer.offer(cx.now, bytes, wrap));
        taps.fed |= taken;
        cx.counters.count_drops(DropReason::CodecOverload, (!taken).into());
    }

    /// Tells the mixer that a leg has stopped talking. If the queue is full, or if other users behind the same server
    /// go on talking, the mixer notices the end from the silence instead.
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
        let payload =
            Payload::Coded(format, if packet.is_empty() { Coded::Gap } else { Coded::Stream }, frame.listeners);
        let talkers = frame.talkers.iter().flatten().copied();
        let choice = match frame.recipients {
            Recipients::Talker(leg) => return cx.fanout.stream_to_leg(cx.call, leg, (payload, packet)),
            Recipients::Tone { leg, is_padding, .. } if !self.wants_tone(leg, frame.encoding, is_padding) => {
                return Ok(());
            }
            Recipients::Tone { leg, .. } => return cx.fanout.send_tone(cx.call, leg, (format, packet)),
            Recipients::Listeners => None,
            Recipients::Hearing(choice) => Some(choice),
        };
        // The two talkers of a dual floor hear each other, whatever their `hears` setting says.
        let pair = self.overriding_pair().filter(|_| choice.is_some()).into_iter().flatten();
        let is_whole = choice.is_none_or(|choice| choice == Hears::Both);
        for leg in pair.clone().filter(|&leg| is_whole && !frame.talkers.contains(&Some(leg))) {
            cx.fanout.stream_to_leg(cx.call, leg, (payload, packet))?;
        }
        let bearers =
            if is_whole && !packet.is_empty() { self.stream_on_bearers(cx, frame, packet) } else { Bearers::NONE };
        let audience = choice.map_or(Audience::EVERYONE, |choice| Audience::of(Filter::HearingOnly(choice)));
        cx.fanout.stream_to_all(cx.call, (audience, talkers.chain(pair)), &bearers, (payload, packet))
    }

    /// Sends a frame on the bearers, which carry only one encoding. A bearer on which a talker listens is skipped so
    /// that the talker does not hear itself, and its other listeners get unicast.
    fn stream_on_bearers(&mut self, cx: &mut Context<'_>, frame: &Rendered, packet: &[u8]) -> Bearers {
        let talkers = || frame.talkers.iter().flatten().filter_map(|leg| Some((*leg, self.members.get(leg)?)));
        if self.mappings.is_empty()
            || frame.listeners == Listeners::Phones
            || self.stream.encodings().next() != Some(frame.encoding)
            || talkers().any(|(leg, _)| self.is_uplink(leg))
        {
            return Bearers::NONE;
        }
        let theirs = frame.talkers.map(|leg| self.bearer_of(leg?));
        let has_no_talker = |bearer| !theirs.contains(&Some(bearer));
        self.mappings.carry_where(cx, Channel::Media, packet, Activity::Starts, has_no_talker)
    }

    /// Writes a frame as an RTP packet. An empty frame gives an empty packet, but still uses up a sequence number.
    fn packetise<'a>(
        &mut self,
        frame: &Rendered,
        format: Format,
        buffer: &'a mut [u8; HEADER_BYTES + MAX_FRAME_BYTES],
    ) -> Result<&'a [u8], DropReason> {
        let (count, ssrc) = match frame.recipients {
            // Each tone is a source of its own, which the phone's stream numbers anew.
            Recipients::Tone { first_frame, .. } => {
                (Count { follows_pause: false, ..Count::first(frame.number as u32) }, Ssrc(first_frame))
            }
            _ => (self.stream.count((frame.encoding, frame.listeners), frame.number as u32), self.config.stream_ssrc()),
        };
        let speech = frame.bytes.get(..frame.length).ok_or(DropReason::Oversized)?;
        if speech.is_empty() {
            return Ok(&[]);
        }
        let kind = (count.follows_pause, format.payload_type.unwrap_or(0));
        write_header(buffer, kind, count.sequence, (count.frame, frame.encoding), ssrc);
        let payload = &mut buffer[HEADER_BYTES..];

        // The frame header of the AMR-WB file format is the same as the table of contents of an octet-aligned packet
        // with one frame.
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

/// Writes the RTP header of a packet of the node's stream.
fn write_header(
    packet: &mut [u8],
    (marker, payload_type): (bool, u8),
    sequence: u16,
    (frame, encoding): (u32, Encoding),
    ssrc: Ssrc,
) {
    let timestamp = frame.wrapping_mul(encoding.frame_samples() as u32).wrapping_add(ssrc.0);
    packet[..2].copy_from_slice(&[0x80, u8::from(marker) << 7 | payload_type]);
    packet[2..4].copy_from_slice(&sequence.to_be_bytes());
    packet[4..HEADER_BYTES].copy_from_slice([timestamp, ssrc.0].map(u32::to_be_bytes).as_flattened());
}
