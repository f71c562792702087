//! Which of its call's packets one listener is owed, and which it has heard.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Heard {
    InOrder,
    Reordered,
    Duplicate,
    /// So far behind that it cannot be told from a duplicate. It is not counted as received.
    TooOld,
    NotOwed,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Ear {
    /// By serial, its own packets among them.
    owed: Range<u32>,
    /// How many of those it has heard or sent.
    settled: u32,
    /// One more than the highest serial heard.
    next: u32,
    /// Bit N is set if `next - 1 - N` has been heard.
    recent: u128,
}

impl Ear {
    pub(super) fn open(first: u32) -> Self {
        Self { owed: first..u32::MAX, settled: 0, next: first, recent: 0 }
    }

    pub(super) fn close(&mut self, end: u32) {
        self.owed.end = end;
    }

    pub(super) fn spoke(&mut self) {
        self.settled += 1;
    }

    pub(super) fn has_heard_all(&self) -> bool {
        self.settled as usize >= self.owed.len()
    }

    pub(super) fn hear(&mut self, serial: u32) -> Heard {
        if !self.owed.contains(&serial) {
            return Heard::NotOwed;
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
        let mut ear = Ear::open(10);
        assert_eq!(
            [9, 10, 12, 11, 11, 12, 10].map(|serial| ear.hear(serial)),
            [NotOwed, InOrder, InOrder, Reordered, Duplicate, Duplicate, Duplicate]
        );
        assert_eq!([500, 373, 372, 12].map(|serial| ear.hear(serial)), [InOrder, Reordered, TooOld, TooOld]);
    }

    #[test]
    fn a_leaver_waits_for_what_others_said_before_it_left() {
        let mut ear = Ear::open(0);
        ear.spoke();
        ear.close(3);
        assert_eq!([2, 3].map(|serial| ear.hear(serial)), [InOrder, NotOwed]);
        assert!(!ear.has_heard_all());
        ear.hear(1);
        assert!(ear.has_heard_all());
    }
}
