//! A jitter buffer. It orders one talker's speech by timestamp, and gives it out 20 ms at a time, whatever length its
//! packets had.
//!
//! Positions are counted in samples of the RTP clock. The *cursor* is the start of the next frame to be taken.

use std::collections::VecDeque;

use floorplane_engine::Encoding;
use floorplane_wire::{Ssrc, opus};

use crate::payload::{AmrFrame, Packet, Piece};
use crate::{NARROW, WIDE};

/// The longest `floor.buffer_ms` is 500 frames, and live speech must be able to wait behind those.
const MAX_PIECES: usize = 640;
/// A sequence number that is further back than this starts a new stream (RFC 3550 §A.1).
const MAX_MISORDER: i16 = 100;
/// A timestamp that jumps ahead of real time by more than this many frames starts a new stream.
const MAX_TIMESTAMP_JUMP: i64 = 25;

/// The data that is available for one frame.
#[derive(Debug, PartialEq)]
#[expect(clippy::large_enum_variant, reason = "it is passed on at once")]
pub(crate) enum Slot {
    AmrWb(AmrFrame),
    G711([Option<u8>; NARROW]),
    /// The packets that begin in the frame, each with the decoded sample at which it does.
    Opus(Vec<(usize, Vec<u8>)>),
}

/// The newest packet, relative to which the others are positioned.
#[derive(Clone, Copy, Debug)]
struct NewestPacket {
    ssrc: Ssrc,
    sequence: u16,
    timestamp: u32,
    place: i64,
}

#[derive(Debug)]
pub(crate) struct Timeline {
    encoding: Encoding,
    /// The pieces of speech, sorted by position and without overlaps.
    pieces: VecDeque<(i64, Piece)>,
    cursor: i64,
    /// The position at which the latest piece so far ends.
    end: i64,
    newest: Option<NewestPacket>,
}

impl Timeline {
    pub(crate) fn new(encoding: Encoding) -> Self {
        Self { encoding, pieces: VecDeque::new(), cursor: 0, end: 0, newest: None }
    }

    /// How many frames have been taken.
    pub(crate) fn position(&self) -> i64 {
        self.cursor / self.frame()
    }

    /// How many frames are left to take, including the gaps between them.
    pub(crate) fn depth(&self) -> i64 {
        ((self.end - self.cursor).max(0) + self.frame() - 1) / self.frame()
    }

    /// Whether there is any data for the next frame.
    pub(crate) fn has_some(&self) -> bool {
        self.pieces.front().is_some_and(|(place, _)| *place < self.cursor + self.frame())
    }

    pub(crate) fn has_all(&self) -> bool {
        let joined = |reached: i64, (place, piece): &(i64, Piece)| (*place <= reached).then(|| place + piece.samples());
        let mut next = self.pieces.iter().take_while(|(place, _)| *place < self.cursor + self.frame());
        next.try_fold(self.cursor, joined).is_some_and(|reached| reached >= self.cursor + self.frame())
    }

    /// Adds a packet, and returns whether any of it was usable. Speech for the frames from `limit` on is refused.
    ///
    /// A packet that starts a stream, or whose timestamp is implausible, is put at the frame `start`, or after the
    /// existing speech if that ends later. So is the newest packet if it is too late to be played, and the packets
    /// after it keep that delay.
    pub(crate) fn insert(&mut self, packet: Packet, start: i64, limit: i64) -> bool {
        let Packet { ssrc, sequence, timestamp, pieces } = packet;
        let frame = self.frame();
        let samples = pieces.iter().map(Piece::samples).sum::<i64>();
        let fresh = (start * frame).max(self.end).max(self.cursor);
        let by_timestamp = self.newest.filter(|newest| newest.ssrc == ssrc).map(|newest| {
            let place = newest.place + i64::from(timestamp.wrapping_sub(newest.timestamp).cast_signed());
            // Only G.711 can be decoded from any sample on. Other positions are rounded to the codec's shortest frame.
            let step = match self.encoding {
                Encoding::AmrWb => frame,
                Encoding::Opus => opus::MIN_SAMPLES.into(),
                Encoding::Pcmu | Encoding::Pcma => 1,
            };
            let place = (place + step / 2).div_euclid(step) * step;
            (place, (-MAX_MISORDER..=0).contains(&sequence.wrapping_sub(newest.sequence).cast_signed()))
        });
        let is_credible = |place: i64| {
            place + samples > self.end
                && place.max(self.end) >= self.cursor
                && place <= fresh + MAX_TIMESTAMP_JUMP * frame
        };
        let mut place = match by_timestamp {
            Some((place, true)) if place < self.end => place,
            other => {
                let place = other.map(|(place, _)| place).filter(|&place| is_credible(place)).unwrap_or(fresh);
                // A sender may take its encoder's delay off the first packet, so that the second seems to overlap it.
                let place = place.max(self.end);
                self.newest = Some(NewestPacket { ssrc, sequence, timestamp, place });
                place
            }
        };
        let mut any = false;
        for piece in pieces {
            let next = place + piece.samples();
            any |= next <= limit * frame && self.put(place, piece);
            place = next;
        }
        any
    }

    pub(crate) fn take(&mut self) -> Slot {
        let from = self.cursor;
        let until = self.cursor + self.frame();
        let (mut amr_wb, mut g711) = (AmrFrame::NO_DATA, [None; NARROW]);
        let mut opus = Vec::new();
        for (place, piece) in self.pieces.iter().take_while(|(place, _)| *place < until) {
            match piece {
                Piece::AmrWb(frame) => amr_wb = *frame,
                Piece::Opus { packet, .. } if *place >= from => {
                    opus.push(((place - from) as usize * WIDE / self.encoding.frame_samples(), packet.clone()));
                }
                Piece::Opus { .. } => {}
                Piece::G711(codes) => {
                    let within = (*place..).zip(codes).filter(|(at, _)| (from..until).contains(at));
                    within.for_each(|(at, &code)| g711[(at - from) as usize] = Some(code));
                }
            }
        }
        while self.pieces.front().is_some_and(|(place, piece)| place + piece.samples() <= until) {
            self.pieces.pop_front();
        }
        self.cursor = until;
        match self.encoding {
            Encoding::AmrWb => Slot::AmrWb(amr_wb),
            Encoding::Opus => Slot::Opus(opus),
            Encoding::Pcmu | Encoding::Pcma => Slot::G711(g711),
        }
    }

    fn put(&mut self, place: i64, piece: Piece) -> bool {
        let until = place + piece.samples();
        let index = self.pieces.partition_point(|(other, piece)| other + piece.samples() <= place);
        let is_free = self.pieces.get(index).is_none_or(|(next, _)| until <= *next);
        let fits = is_free && until > self.cursor && self.pieces.len() < MAX_PIECES;
        if fits {
            self.pieces.insert(index, (place, piece));
            self.end = self.end.max(until);
        }
        fits
    }

    fn frame(&self) -> i64 {
        self.encoding.frame_samples() as i64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Makes a packet whose samples all have the value of its sequence number.
    fn packet(sequence: u16, timestamp: u32, samples: usize) -> Packet {
        let pieces = vec![sequence as u8; samples].chunks(NARROW).map(|codes| Piece::G711(codes.into())).collect();
        Packet { ssrc: Ssrc(1), sequence, timestamp, pieces }
    }

    /// Takes the remaining frames, and returns the first and the last sample of each. A missing sample is 0.
    fn rest(timeline: &mut Timeline) -> Vec<[u8; 2]> {
        let ends = |slot| match slot {
            Slot::G711(codes) => [codes[0], codes[NARROW - 1]].map(Option::unwrap_or_default),
            _ => unreachable!("the tests are of G.711"),
        };
        (0..timeline.depth()).map(|_| ends(timeline.take())).collect()
    }

    #[test]
    fn packets_of_30_ms_come_out_in_order_and_once_across_the_wrap_of_their_clock() {
        let mut timeline = Timeline::new(Encoding::Pcmu);
        let mut insert = |n: u16| timeline.insert(packet(n, (u32::from(n) * 240).wrapping_sub(500), 240), 2, 100);
        assert_eq!([1, 3, 2, 3, 5].map(&mut insert), [true, true, true, false, true]);
        let expected = [[0, 0], [0, 0], [1, 1], [1, 2], [2, 2], [3, 3], [3, 0], [0, 0], [5, 5], [5, 0]];
        assert_eq!(rest(&mut timeline), expected);
    }

    #[test]
    fn a_late_packet_is_dropped_unless_it_is_the_newest() {
        let mut timeline = Timeline::new(Encoding::Pcmu);
        assert!(timeline.insert(packet(1, 0, 160), 0, 100) && timeline.insert(packet(3, 320, 160), 0, 100));
        (0..9).for_each(|_| _ = timeline.take());
        assert!(!timeline.insert(packet(2, 160, 160), 10, 100));
        assert!(timeline.insert(packet(4, 480, 160), 10, 100) && timeline.insert(packet(5, 640, 160), 10, 100));
        assert_eq!(rest(&mut timeline), [[0, 0], [4, 4], [5, 5]]);
    }

    #[test]
    fn a_jump_of_the_talkers_clock_leaves_no_gap_and_nothing_passes_the_limit() {
        let mut timeline = Timeline::new(Encoding::Pcmu);
        let taken =
            [(1, 0), (2, 9_000_000), (3, 77), (4, 237)].map(|(n, at)| timeline.insert(packet(n, at, 160), 0, 3));
        assert_eq!(taken, [true, true, true, false]);
        assert_eq!(rest(&mut timeline), [[1, 1], [2, 2], [3, 3]]);
    }
}
