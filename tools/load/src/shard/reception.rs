//! Tracks which of its call's packets one listener expects, and which it has received.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Heard {
    InOrder,
    Reordered,
    Duplicate,
    /// The packet is too old to be told from a duplicate, and does not count as received.
    TooOld,
    NotExpected,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Reception {
    /// The serial numbers that the listener expects. The range includes those of packets that it sent itself.
    expected: Range<u32>,
    /// How many packets in that range the listener has received or sent.
    settled: u32,
    /// One more than the highest serial heard.
    next: u32,
    /// Bit N is set if `next - 1 - N` has been heard.
    recent: u128,
}

impl Reception {
    pub(super) fn open(first: u32) -> Self {
        Self { expected: first..u32::MAX, settled: 0, next: first, recent: 0 }
    }

    pub(super) fn close(&mut self, end: u32) {
        self.expected.end = end;
    }

    pub(super) fn note_sent(&mut self) {
        self.settled += 1;
    }

    pub(super) fn has_heard_all(&self) -> bool {
        self.settled as usize >= self.expected.len()
    }

    pub(super) fn hear(&mut self, serial: u32) -> Heard {
        if !self.expected.contains(&serial) {
            return Heard::NotExpected;
        }
        let heard = if serial >= self.next {
            self.recent = self.recent.checked_shl(serial + 1 - self.next).unwrap_or(0) | 1;
            self.next = serial + 1;
            Heard::InOrder
        } else {
            let Some(bit) = 1_u128.checked_shl(self.next - 1 - serial) else { return Heard::TooOld };
            if self.recent & bit != 0 {
                return Heard::Duplicate;
            }
            self.recent |= bit;
            Heard::Reordered
        };
        self.settled += 1;
        heard
    }
}

#[cfg(test)]
mod tests {
    use super::Heard::*;
    use super::*;

    #[test]
    fn a_copy_counts_once_however_it_comes() {
        let mut reception = Reception::open(10);
        assert_eq!(
            [9, 10, 12, 11, 11, 12, 10].map(|serial| reception.hear(serial)),
            [NotExpected, InOrder, InOrder, Reordered, Duplicate, Duplicate, Duplicate]
        );
        assert_eq!([500, 373, 372, 12].map(|serial| reception.hear(serial)), [InOrder, Reordered, TooOld, TooOld]);
    }

    #[test]
    fn a_leaver_waits_for_what_others_said_before_it_left() {
        let mut reception = Reception::open(0);
        reception.note_sent();
        reception.close(3);
        assert_eq!([2, 3].map(|serial| reception.hear(serial)), [InOrder, NotExpected]);
        assert!(!reception.has_heard_all());
        reception.hear(1);
        assert!(reception.has_heard_all());
    }
}
