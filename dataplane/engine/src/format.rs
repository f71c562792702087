//! The speech format that a client has negotiated, and how a packet is adapted for a listener with a different one.

use std::num::NonZeroU8;

use floorplane_wire::amr_wb::{self, Packing};
use floorplane_wire::{Discard, MAX_DATAGRAM_BYTES, RtpView};

use crate::FRAME;

const PADDING_BIT: u8 = 0x20;
pub(crate) const MARKER_BIT: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    /// AMR-WB in bandwidth-efficient packing.
    AmrWb,
    AmrWbOctet,
    Pcmu,
    Pcma,
    Opus,
}

/// A codec without regard to its packing. Converting between two encodings needs transcoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    AmrWb,
    Pcmu,
    Pcma,
    Opus,
}

impl Encoding {
    pub const ALL: [Self; 4] = [Self::AmrWb, Self::Pcmu, Self::Pcma, Self::Opus];

    /// The step of the RTP timestamp in 20 ms.
    pub const fn frame_samples(self) -> usize {
        if matches!(self, Self::Opus) { 960 } else { self.decoded_samples() }
    }

    /// The number of samples that the node decodes from 20 ms, and encodes.
    pub const fn decoded_samples(self) -> usize {
        if matches!(self, Self::Pcmu | Self::Pcma) { 160 } else { 320 }
    }

    pub fn clock_khz(self) -> NonZeroU8 {
        NonZeroU8::new((self.frame_samples() / FRAME.as_millis() as usize) as u8).expect("a frame has samples")
    }
}

impl Codec {
    pub fn encoding(self) -> Encoding {
        match self {
            Self::AmrWb | Self::AmrWbOctet => Encoding::AmrWb,
            Self::Pcmu => Encoding::Pcmu,
            Self::Pcma => Encoding::Pcma,
            Self::Opus => Encoding::Opus,
        }
    }

    pub(crate) fn packing(self) -> Option<Packing> {
        match self {
            Self::AmrWb => Some(Packing::BandwidthEfficient),
            Self::AmrWbOctet => Some(Packing::OctetAligned),
            Self::Pcmu | Self::Pcma | Self::Opus => None,
        }
    }
}

/// A client's payload type and codec. Each of the two is adapted only if it is known for both the talker and the
/// listener.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Format {
    pub payload_type: Option<u8>,
    pub codec: Option<Codec>,
    /// A second payload type with which the client may send speech. It is the one from our offer, if the client
    /// answered with a number of its own (RFC 3264 §6.1).
    pub sends_as: Option<u8>,
    pub telephone_event: Option<TelephoneEvent>,
    /// The format comes from SDP. So if it has no `telephone_event`, the client is known not to take any.
    pub is_negotiated: bool,
}

/// How a client sends and receives the keys of a telephone (RFC 4733).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TelephoneEvent {
    pub payload_type: u8,
    /// Like [`Format::sends_as`]. It equals `payload_type` if there is no second one.
    pub sends_as: u8,
    /// The rate of the clock in which an event's duration is counted.
    pub clock_khz: NonZeroU8,
}

impl Format {
    pub(crate) fn encoding(self) -> Option<Encoding> {
        self.codec.map(Codec::encoding)
    }

    /// Whether a packet with this payload type may be given to the decoder. G.711 has static payload types (RFC 3551
    /// §6).
    pub fn is_for_codec(self, payload_type: u8) -> bool {
        match (self.payload_type, self.codec) {
            (None, Some(Codec::Pcmu)) => payload_type == 0,
            (None, Some(Codec::Pcma)) => payload_type == 8,
            _ => self.is_speech(payload_type) && !self.is_event(payload_type),
        }
    }

    /// Whether a packet with this payload type is speech, and not a tone or comfort noise.
    pub(crate) fn is_speech(self, payload_type: u8) -> bool {
        self.payload_type.is_none_or(|own| own == payload_type) || self.sends_as == Some(payload_type)
    }

    /// The rate of the RTP clock. Without a codec, it is the usual one for the packet's payload type.
    pub(crate) fn clock_khz(self, rtp: &RtpView<'_>) -> u8 {
        match self.encoding() {
            Some(encoding) => encoding.clock_khz().get(),
            None if rtp.has_dynamic_type() => 16,
            None => 8,
        }
    }

    /// Whether a packet with this payload type from the client is a telephone-event.
    pub fn is_event(self, payload_type: u8) -> bool {
        self.telephone_event.is_some_and(|event| event.payload_type == payload_type || event.sends_as == payload_type)
            && self.payload_type != Some(payload_type)
            && self.sends_as != Some(payload_type)
    }

    /// Returns the changes that `listener` needs to an RTP packet from a talker with this format, or `None` if the
    /// packet is of no use to it.
    pub(crate) fn variant_for(self, listener: Self, packet: &[u8]) -> Option<Variant> {
        let is_alike = self.payload_type == listener.payload_type && self.codec == listener.codec;
        if is_alike && self.sends_as.is_none() && self.telephone_event.is_none() {
            return Some(Variant::default());
        }
        let sent = payload_type_of(packet);
        if let Some(from) = self.telephone_event.filter(|_| self.is_event(sent)) {
            let Some(to) = listener.telephone_event else { return (!listener.is_negotiated).then(Variant::default) };
            return Some(Variant {
                payload_type: Some(to.payload_type).filter(|&to| to != sent),
                event_clocks: Some([from.clock_khz, to.clock_khz]).filter(|[from, to]| from != to),
                ..Variant::default()
            });
        }
        if !self.is_speech(sent) {
            return Some(Variant::default());
        }
        let [from, to] = [self, listener].map(|format| format.codec.and_then(Codec::packing));
        Some(Variant {
            payload_type: listener.payload_type.filter(|&to| self.payload_type.is_some() && sent != to),
            repack_from: from.filter(|&from| to.is_some_and(|to| to != from)),
            ..Variant::default()
        })
    }
}

pub(crate) fn payload_type_of(packet: &[u8]) -> u8 {
    packet.get(1).map_or(0, |octet| octet & !MARKER_BIT)
}

/// The changes that are made to a packet for one listener. The default is no change.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Variant {
    payload_type: Option<u8>,
    repack_from: Option<Packing>,
    /// The clocks from which and to which the duration of a telephone-event is converted.
    event_clocks: Option<[NonZeroU8; 2]>,
    lag: u16,
}

impl Variant {
    /// Also lowers the sequence number by `lag`. This is only for the node's own stream.
    pub(crate) fn lagging(self, lag: u16) -> Self {
        Self { lag, ..self }
    }

    /// Appends this variant of `packet` to `out`, or nothing if its frames cannot be read.
    pub(crate) fn write(self, packet: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        match self.repack_from {
            None => out.extend_from_slice(packet),
            Some(from) => {
                let mut buffer = [0; MAX_DATAGRAM_BYTES];
                let Ok(length) = repack(packet, from, &mut buffer) else { return };
                out.extend_from_slice(&buffer[..length]);
            }
        }
        if let Some(payload_type) = self.payload_type {
            out[start + 1] = out[start + 1] & MARKER_BIT | payload_type;
        }
        if let Some(clocks) = self.event_clocks {
            convert_duration(&mut out[start..], clocks);
        }
        if self.lag != 0 {
            let sequence = u16::from_be_bytes([out[start + 2], out[start + 3]]).wrapping_sub(self.lag);
            out[start + 2..start + 4].copy_from_slice(&sequence.to_be_bytes());
        }
    }
}

/// Converts the duration of a telephone-event from one clock to another. It stops at the most that its field holds.
fn convert_duration(packet: &mut [u8], [from, to]: [NonZeroU8; 2]) {
    let Ok(rtp) = RtpView::parse(packet) else { return };
    let start = packet.len() - rtp.body().len();
    if let Some([_, _, duration @ ..]) = packet[start..].first_chunk_mut::<4>() {
        let ticks = u32::from(u16::from_be_bytes(*duration)) * u32::from(to.get()) / u32::from(from.get());
        *duration = u16::try_from(ticks).unwrap_or(u16::MAX).to_be_bytes();
    }
}

fn repack(packet: &[u8], from: Packing, out: &mut [u8; MAX_DATAGRAM_BYTES]) -> Result<usize, Discard> {
    let rtp = RtpView::parse(packet)?;
    let header_bytes = packet.len() - rtp.body().len();
    let (header, payload) = out.split_at_mut_checked(header_bytes).ok_or(Discard::Truncated)?;
    header.copy_from_slice(&packet[..header_bytes]);
    header[0] &= !PADDING_BIT;
    Ok(header_bytes + amr_wb::repack(rtp.payload()?, from, payload)?)
}
