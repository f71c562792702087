//! Chooses which of a burst's files a packet goes to.
//!
//! A talker can change its codec at any packet, and the node is not always told, because the parties of a proxied call
//! negotiate with each other. A burst therefore has one file for each codec, and a capture for what cannot be decoded.
//! A talker who switches back and forth adds to the same files, and cannot make the node open one for each packet.

use floorplane_engine::{Burst, Codec};
use floorplane_wire::RtpView;

use crate::payload::Packet;

/// The payload type of comfort noise (RFC 3389).
pub(super) const COMFORT_NOISE_TYPE: u8 = 13;
/// A tone has 4 bytes (RFC 4733) and comfort noise seldom more than 11. The smallest frame of AMR speech has 12.
const MIN_SPEECH_BYTES: usize = 12;

/// The kind of media that one file of a burst holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Content {
    /// `None` for a packet capture.
    pub(super) codec: Option<Codec>,
    /// The payload type of the file's first packet.
    payload_type: u8,
}

/// Chooses the file for a packet. `open` lists the files that the burst has so far. Returns `None` for a tone or
/// comfort noise, which does not get a file of its own.
pub(super) fn choose(burst: &Burst, packet: &[u8], open: &[Content]) -> Option<Content> {
    let rtp = RtpView::parse(packet).ok()?;
    let payload_type = rtp.payload_type();
    let content = |codec| Content { codec, payload_type };
    let readable = |codec: Codec| Packet::read(codec, packet).map(|_| content(Some(codec)));
    if burst.end_to_end {
        return Some(content(None));
    }

    let same_type = || open.iter().filter(|file| file.payload_type == payload_type);
    if let Some(speech) = same_type().find_map(|file| readable(file.codec?)) {
        return Some(speech);
    }
    // An unknown codec's packets stay together, even if one of them happens to look like AMR-WB.
    if same_type().any(|file| file.codec.is_none()) {
        return Some(content(None));
    }

    let known = match payload_type {
        _ if burst.format.payload_type == Some(payload_type) && burst.format.codec.is_some() => burst.format.codec,
        0 => Some(Codec::Pcmu),
        8 => Some(Codec::Pcma),
        _ => burst.format.codec.filter(|_| burst.format.is_for_codec(payload_type)),
    };
    if let Some(speech) = known.and_then(readable) {
        return Some(speech);
    }

    let is_dynamic = rtp.has_dynamic_type();
    let is_short = rtp.payload().is_ok_and(|payload| payload.len() < MIN_SPEECH_BYTES);
    if payload_type == COMFORT_NOISE_TYPE || (is_dynamic && is_short) {
        return open.iter().find(|file| file.codec.is_none()).copied();
    }
    // A codec that has been agreed and cannot be decoded is no AMR-WB, although frames of EVS may look like it.
    let is_agreed =
        burst.format.is_negotiated && burst.format.payload_type.is_some() && burst.format.is_for_codec(payload_type);
    // Guess the packing. A payload's length nearly always matches its table of contents in only one of the two.
    let guesses =
        if is_dynamic && known.is_none() && !is_agreed { &[Codec::AmrWbOctet, Codec::AmrWb][..] } else { &[] };
    guesses.iter().find_map(|&codec| readable(codec)).or(Some(content(None)))
}
