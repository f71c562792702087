//! The speech format that a client has negotiated, and how a packet is adapted for a listener with a different one.

use floorplane_wire::amr_wb::{self, Packing};
use floorplane_wire::{Discard, MAX_DATAGRAM_BYTES, RtpView};

const PADDING_BIT: u8 = 0x20;
const MARKER_BIT: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    /// AMR-WB in bandwidth-efficient packing.
    AmrWb,
    AmrWbOctet,
    Pcmu,
    Pcma,
}

/// A codec without regard to its packing. Converting between two encodings needs transcoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    AmrWb,
    Pcmu,
    Pcma,
}

impl Encoding {
    pub const ALL: [Self; 3] = [Self::AmrWb, Self::Pcmu, Self::Pcma];

    /// The number of samples in 20 ms, which is also the step of the RTP timestamp.
    pub const fn frame_samples(self) -> usize {
        if matches!(self, Self::AmrWb) { 320 } else { 160 }
    }
}

impl Codec {
    pub fn encoding(self) -> Encoding {
        match self {
            Self::AmrWb | Self::AmrWbOctet => Encoding::AmrWb,
            Self::Pcmu => Encoding::Pcmu,
            Self::Pcma => Encoding::Pcma,
        }
    }

    fn packing(self) -> Option<Packing> {
        match self {
            Self::AmrWb => Some(Packing::BandwidthEfficient),
            Self::AmrWbOctet => Some(Packing::OctetAligned),
            Self::Pcmu | Self::Pcma => None,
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
            _ => self.is_speech(payload_type),
        }
    }

    /// Whether a packet with this payload type is speech, and not a tone or comfort noise.
    pub(crate) fn is_speech(self, payload_type: u8) -> bool {
        self.payload_type.is_none_or(|own| own == payload_type) || self.sends_as == Some(payload_type)
    }

    /// Returns the changes that `listener` needs to an RTP packet from a talker with this format.
    pub(crate) fn variant_for(self, listener: Self, packet: &[u8]) -> Variant {
        if self == listener && self.sends_as.is_none() {
            return Variant::default();
        }
        let sent = packet.get(1).map(|octet| octet & !MARKER_BIT);
        let Some(sent) = sent.filter(|&sent| self.is_speech(sent)) else { return Variant::default() };
        let [from, to] = [self, listener].map(|format| format.codec.and_then(Codec::packing));
        Variant {
            payload_type: listener.payload_type.filter(|&to| self.payload_type.is_some() && sent != to),
            repack_from: from.filter(|&from| to.is_some_and(|to| to != from)),
            lag: 0,
        }
    }
}

/// The changes that are made to a packet for one listener. The default is no change. A talker's SSRC, sequence number
/// and timestamp are never changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Variant {
    payload_type: Option<u8>,
    repack_from: Option<Packing>,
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
        if self.lag != 0 {
            let sequence = u16::from_be_bytes([out[start + 2], out[start + 3]]).wrapping_sub(self.lag);
            out[start + 2..start + 4].copy_from_slice(&sequence.to_be_bytes());
        }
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
