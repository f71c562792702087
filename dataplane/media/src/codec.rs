//! Decodes frames to samples, concealing what is missing, and encodes samples to frames.

use audio_codec_algorithms::{decode_alaw, decode_ulaw, encode_alaw, encode_ulaw};
use floorplane_engine::{Encoding, MAX_FRAME_BYTES};
use floorplane_wire::amr_wb::Modes;

use crate::binding::{AmrDecoder, AmrEncoder, OpusDecoder, OpusEncoder};
use crate::timeline::Slot;
use crate::{NARROW, WIDE};

#[derive(Clone, Debug)]
#[expect(clippy::large_enum_variant, reason = "a box would be an allocation for each frame")]
pub(crate) enum Sound {
    Wide([i16; WIDE]),
    Narrow([i16; NARROW]),
}

impl Sound {
    pub(crate) fn samples(&self) -> &[i16] {
        match self {
            Self::Wide(samples) => samples,
            Self::Narrow(samples) => samples,
        }
    }
}

#[derive(Debug)]
pub(crate) enum Decoder {
    AmrWb(AmrDecoder),
    Opus(OpusDecoder),
    /// The function that expands a code, and the previous frame for concealing a loss.
    G711(fn(u8) -> i16, Box<[i16; NARROW]>),
}

impl Decoder {
    /// Returns `None` if the codec's library is not installed.
    pub(crate) fn new(encoding: Encoding) -> Option<Self> {
        match encoding {
            Encoding::AmrWb => AmrDecoder::new().map(Self::AmrWb),
            Encoding::Opus => OpusDecoder::new().map(Self::Opus),
            Encoding::Pcmu => Some(Self::G711(decode_ulaw, Box::new([0; NARROW]))),
            Encoding::Pcma => Some(Self::G711(decode_alaw, Box::new([0; NARROW]))),
        }
    }

    pub(crate) fn decode(&mut self, slot: &Slot) -> Sound {
        match (self, slot) {
            (Self::AmrWb(decoder), Slot::AmrWb(frame)) => Sound::Wide(decoder.decode(frame)),
            (Self::Opus(decoder), Slot::Opus(packets)) => Sound::Wide(decoder.decode(packets)),
            (Self::G711(expand, last), Slot::G711(codes)) => {
                // A missing sample is replaced by the previous frame's at half its level, so a long gap fades out.
                last.iter_mut().zip(codes).for_each(|(sample, code)| *sample = code.map_or(*sample / 2, *expand));
                Sound::Narrow(**last)
            }
            _ => unreachable!("a timeline and its decoder have one encoding"),
        }
    }
}

#[derive(Debug)]
pub(crate) enum Encoder {
    AmrWb(AmrEncoder),
    Opus(OpusEncoder),
    G711(fn(i16) -> u8),
}

impl Encoder {
    /// Returns `None` if the codec's library is not installed.
    pub(crate) fn new(encoding: Encoding) -> Option<Self> {
        match encoding {
            Encoding::AmrWb => AmrEncoder::new().map(Self::AmrWb),
            Encoding::Opus => OpusEncoder::new().map(Self::Opus),
            Encoding::Pcmu => Some(Self::G711(encode_ulaw)),
            Encoding::Pcma => Some(Self::G711(encode_alaw)),
        }
    }

    /// Encodes a frame and returns its length. G.711 uses only the first half of `samples`, and only AMR-WB has `modes`.
    pub(crate) fn encode(&mut self, samples: [i16; WIDE], modes: Modes, out: &mut [u8; MAX_FRAME_BYTES]) -> usize {
        match self {
            Self::AmrWb(encoder) => encoder.encode(samples, modes).map_or(0, |frame| {
                out[..frame.bytes().len()].copy_from_slice(frame.bytes());
                frame.bytes().len()
            }),
            Self::Opus(encoder) => encoder.encode(&samples, out),
            Self::G711(compress) => {
                out.iter_mut().zip(samples).for_each(|(code, sample)| *code = compress(sample));
                NARROW
            }
        }
    }
}
