//! AMR-WB frames, in a file (RFC 4867 §5) and in octet-aligned RTP (§4.4). Nothing is decoded.

use std::time::Duration;

use floorplane_wire::amr_wb::speech_bits;
use floorplane_wire::{RtpView, Ssrc};

pub const FRAME_TIME: Duration = Duration::from_millis(20);
/// The bytes at the start of an AMR-WB file.
pub const MAGIC: &[u8] = b"#!AMR-WB\n";

const PAYLOAD_TYPE: u8 = 97;
const SAMPLES_PER_FRAME: u32 = 320;
const NO_MODE_REQUEST: u8 = 0xf0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FileError {
    #[error("it does not begin with `#!AMR-WB`, as a single-channel AMR-WB file does")]
    NotAmrWb,
    #[error("it holds no speech frames")]
    Empty,
    #[error("the frame at byte {0} is of no known type")]
    BadFrame(usize),
    #[error("the frame at byte {0} is cut short")]
    Truncated(usize),
}

/// The frames of a file, each with its header octet.
pub fn frames(file: &[u8]) -> Result<Vec<&[u8]>, FileError> {
    let mut rest = file.strip_prefix(MAGIC).ok_or(FileError::NotAmrWb)?;
    let mut frames = Vec::new();
    while let Some(&header) = rest.first() {
        let offset = file.len() - rest.len();
        let speech_bytes = speech_bits(header >> 3).map_err(|_| FileError::BadFrame(offset))?.div_ceil(8);
        let frame;
        (frame, rest) = rest.split_at_checked(1 + speech_bytes).ok_or(FileError::Truncated(offset))?;
        frames.push(frame);
    }
    if frames.is_empty() { Err(FileError::Empty) } else { Ok(frames) }
}

/// A frame that has the size of speech at 12.65 kbit/s, but holds only its number.
pub fn filler_frame(number: u32) -> [u8; 33] {
    let mut frame = [0; 33];
    frame[0] = 2 << 3 | 0x04;
    frame[1..5].copy_from_slice(&number.to_be_bytes());
    frame
}

/// The frame in a packet from a [`Packetiser`].
pub fn frame_of<'a>(packet: &RtpView<'a>) -> Option<&'a [u8]> {
    packet.payload().ok()?.get(1..)
}

/// Puts one frame in each packet.
#[derive(Clone, Debug, Default)]
pub struct Packetiser {
    sequence: u16,
    timestamp: u32,
}

impl Packetiser {
    /// `first` marks the start of a talk burst.
    pub fn packet(&mut self, ssrc: Ssrc, frame: &[u8], first: bool) -> Vec<u8> {
        self.sequence = self.sequence.wrapping_add(1);
        self.timestamp = self.timestamp.wrapping_add(SAMPLES_PER_FRAME);
        let start = [0x80, u8::from(first) << 7 | PAYLOAD_TYPE];
        // The frame header of the file format is the same as the table of contents of a packet with one frame.
        [
            &start[..],
            &self.sequence.to_be_bytes(),
            &self.timestamp.to_be_bytes(),
            &ssrc.0.to_be_bytes(),
            &[NO_MODE_REQUEST],
            frame,
        ]
        .concat()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_file_is_refused_with_the_place() {
        let file = |frames: &[u8]| [MAGIC, frames].concat();
        assert_eq!(frames(b"#!AMR\n"), Err(FileError::NotAmrWb));
        assert_eq!(frames(MAGIC), Err(FileError::Empty));
        assert_eq!(frames(&file(&[0x7c, 10 << 3])), Err(FileError::BadFrame(10)));
        assert_eq!(frames(&file(&filler_frame(0)[..32])), Err(FileError::Truncated(9)));
        assert_eq!(frames(&file(&[0x7c, 0x4c, 1, 2, 3, 4, 5])).unwrap(), [&[0x7c][..], &[0x4c, 1, 2, 3, 4, 5]]);
    }
}
