//! Which packet indices of one SSRC have been used (RFC 3711 §3.3).

use floorplane_wire::Ssrc;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Window {
    pub(super) ssrc: Ssrc,
    highest: u64,
    /// Bit `n` is set if the index `highest - n` has been used.
    used: u64,
}

impl Window {
    /// A window in which only `index` has been used.
    pub(super) fn new(ssrc: Ssrc, index: u64) -> Self {
        Self { ssrc, highest: index, used: 1 }
    }

    pub(super) fn rollovers(&self) -> u32 {
        (self.highest >> 16) as u32
    }

    /// The rollover counter that puts this sequence number nearest to the highest index. It is `None` if that would be
    /// before the first index or after the last.
    pub(super) fn rollovers_for(&self, sequence: u16) -> Option<u32> {
        let distance = sequence.wrapping_sub(self.highest as u16) as i16;
        (self.highest.checked_add_signed(distance.into())? >> 16).try_into().ok()
    }

    /// Marks an index as used, and returns whether it is the highest. Returns `None` if it has been used before, or is
    /// too old to tell.
    pub(super) fn take(&mut self, index: u64) -> Option<bool> {
        if index > self.highest {
            let ahead = u32::try_from(index - self.highest).unwrap_or(u32::MAX);
            self.used = self.used.unbounded_shl(ahead) | 1;
            self.highest = index;
            return Some(true);
        }
        let bit = 1_u64.checked_shl((self.highest - index).try_into().ok()?).filter(|bit| self.used & bit == 0)?;
        self.used |= bit;
        Some(false)
    }
}

pub(super) fn rtp_index(rollovers: u32, sequence: u16) -> u64 {
    u64::from(rollovers) << 16 | u64::from(sequence)
}
