//! The data that a talker sends instead of speech. It tells a listener which packet a copy is, and when it was due.

use floorplane_handset::{Instant, amr};
use floorplane_wire::RtpView;

#[derive(Clone, Copy, Debug)]
pub(super) struct Stamp {
    /// Identifies the call. It differs between runs, and between the calls of a run.
    pub(super) call: u32,
    /// The packet's number within the call, counting the packets of all talkers.
    pub(super) serial: u32,
    pub(super) talker: u32,
    pub(super) burst: u32,
    pub(super) due: Instant,
}

impl Stamp {
    pub(super) fn frame(self) -> [u8; 33] {
        let mut frame = amr::filler_frame(self.serial);
        let due = self.due.as_nanos();
        let words = [self.call, self.talker, self.burst, (due >> 32) as u32, due as u32];
        frame[5..].chunks_exact_mut(4).zip(words).for_each(|(place, word)| place.copy_from_slice(&word.to_be_bytes()));
        frame
    }

    pub(super) fn read(packet: &[u8]) -> Option<Self> {
        let frame: &[u8; 33] = amr::frame_of(&RtpView::parse(packet).ok()?)?.try_into().ok()?;
        let (words, _) = frame[1..].as_chunks::<4>();
        let [serial, call, talker, burst, high, low] = std::array::from_fn(|index| u32::from_be_bytes(words[index]));
        Some(Self { call, serial, talker, burst, due: Instant::from_nanos(u64::from(high) << 32 | u64::from(low)) })
    }
}
