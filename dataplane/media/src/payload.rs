//! RTP packets of speech, checked in full before any of it reaches a decoder.

use floorplane_engine::Codec;
use floorplane_wire::amr_wb::{self, Packing};
use floorplane_wire::{MAX_DATAGRAM_BYTES, RtpView, Ssrc, opus};

use crate::{NARROW, WIDE};

/// The most frames in a packet: 240 ms, which is the `maxptime` of IMS speech. Without a limit, one packet could list
/// half a minute of empty frames.
const MAX_FRAMES: usize = 12;
const MAX_AMR_FRAME_BYTES: usize = 61;
const MORE_BIT: u8 = 0x80;
const QUALITY_BIT: u8 = 0x04;
const TYPE_BITS: u8 = 0x78;
const COMFORT_NOISE: u8 = 9 << 3;

/// An AMR-WB frame in the file format (RFC 4867 §5.3). Its type is known to exist, and it has all the bits of that
/// type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct AmrFrame {
    bytes: [u8; MAX_AMR_FRAME_BYTES],
    length: usize,
}

impl AmrFrame {
    /// The frame for "no data", on which a decoder conceals a loss or continues its comfort noise.
    pub(crate) const NO_DATA: Self = Self { bytes: [TYPE_BITS | QUALITY_BIT; MAX_AMR_FRAME_BYTES], length: 1 };

    /// Reads the frame with this header from the start of `speech`, and also returns the bytes after it. A frame that
    /// is marked as damaged counts as lost, because the library ignores that mark.
    pub(crate) fn split(header: u8, speech: &[u8]) -> Option<(Self, &[u8])> {
        let (own, rest) = speech.split_at_checked(amr_wb::speech_bits((header & TYPE_BITS) >> 3).ok()?.div_ceil(8))?;
        let mut frame = Self::NO_DATA;
        if header & QUALITY_BIT != 0 && !own.is_empty() {
            frame.bytes[0] = header & (TYPE_BITS | QUALITY_BIT);
            frame.length = 1 + own.len();
            frame.bytes[1..frame.length].copy_from_slice(own);
        }
        Some((frame, rest))
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    pub(crate) fn is_speech(&self) -> bool {
        self.bytes[0] & TYPE_BITS < COMFORT_NOISE
    }

    pub(crate) fn is_comfort_noise(&self) -> bool {
        self.bytes[0] & TYPE_BITS == COMFORT_NOISE
    }
}

/// A piece of speech. It lasts at most one frame, unless it is an Opus packet, which cannot be split.
#[derive(Clone, Debug)]
pub(crate) enum Piece {
    AmrWb(AmrFrame),
    G711(Vec<u8>),
    Opus { packet: Vec<u8>, samples: u32 },
}

impl Piece {
    /// The duration by the RTP clock.
    pub(crate) fn samples(&self) -> i64 {
        match self {
            Self::AmrWb(_) => WIDE as i64,
            Self::G711(codes) => codes.len() as i64,
            Self::Opus { samples, .. } => (*samples).into(),
        }
    }
}

#[derive(Debug)]
pub(crate) struct Packet {
    pub(crate) ssrc: Ssrc,
    pub(crate) sequence: u16,
    pub(crate) timestamp: u32,
    pub(crate) pieces: Vec<Piece>,
}

impl Packet {
    pub(crate) fn read(codec: Codec, datagram: &[u8]) -> Option<Self> {
        let rtp = RtpView::parse(datagram).ok()?;
        let payload = rtp.payload().ok().filter(|payload| !payload.is_empty())?;
        let pieces = match codec {
            Codec::AmrWb => {
                let mut aligned = [0; MAX_DATAGRAM_BYTES];
                let length = amr_wb::repack(payload, Packing::BandwidthEfficient, &mut aligned).ok()?;
                aligned_frames(&aligned[..length])?
            }
            Codec::AmrWbOctet => aligned_frames(payload)?,
            Codec::Opus => vec![Piece::Opus { samples: opus::samples(payload)?, packet: payload.into() }],
            Codec::Pcmu | Codec::Pcma => payload.chunks(NARROW).map(|codes| Piece::G711(codes.into())).collect(),
        };
        Some(Self { ssrc: rtp.ssrc(), sequence: rtp.sequence(), timestamp: rtp.timestamp(), pieces })
    }
}

/// Splits an octet-aligned payload into frames (RFC 4867 §4.4). A payload with bytes left over is refused (§4.5.1).
fn aligned_frames(payload: &[u8]) -> Option<Vec<Piece>> {
    let (_mode_request, rest) = payload.split_first()?;
    let last = rest.iter().take(MAX_FRAMES).position(|entry| entry & MORE_BIT == 0)?;
    let (table, mut speech) = rest.split_at(last + 1);
    let mut pieces = Vec::with_capacity(table.len());
    for &header in table {
        let frame;
        (frame, speech) = AmrFrame::split(header, speech)?;
        pieces.push(Piece::AmrWb(frame));
    }
    speech.is_empty().then_some(pieces)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_frames_of_types_that_exist_are_read() {
        let count = |parts: &[&[u8]]| aligned_frames(&parts.concat()).map(|pieces| pieces.len());
        assert_eq!(count(&[&[0xf0, 0x14], &[1; 32]]), Some(1));
        assert_eq!(count(&[&[0xf0, 0x94, 0xfc, 0x4c], &[1; 37]]), Some(3));
        assert_eq!(count(&[&[0xf0, 0x14], &[1; 31]]), None);
        assert_eq!(count(&[&[0xf0, 0x14], &[1; 33]]), None);
        assert_eq!(count(&[&[0xf0, 10 << 3 | 4], &[1; 5]]), None);
        assert_eq!(count(&[&[0xf0], &[0xfc; MAX_FRAMES - 1], &[0x7c]]), Some(MAX_FRAMES));
        assert_eq!(count(&[&[0xf0], &[0xfc; MAX_FRAMES], &[0x7c]]), None);
        assert_eq!(AmrFrame::split(0x10, &[1; 32]), Some((AmrFrame::NO_DATA, &[][..])));
    }
}
