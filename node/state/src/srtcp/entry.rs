//! One key's ledger, with what the store has reserved for it.
//!
//! The methods take and return [positions](super), while the ledger that the workers share holds indices.

use std::sync::Arc;

use floorplane_engine::{SRTCP_INDICES, SrtcpKeyState};
use floorplane_model::SrtcpKeyRecord;

use super::positions::{BLOCK, Bounds, LAP, MOST_WINDOWS};

/// With the full spare, each leg under a key has 65,536 messages reserved: three for a burst every five seconds, all day.
const PER_HOLDER: u64 = 512;
/// And the key has its recent rate reserved for a day and a half.
const PER_RECENT_USE: u64 = 16;
const FULL_SPARE_FACTOR: u64 = 128;
/// A restart skips all that is reserved, so this bounds what it costs the busiest key.
const MAX_RESERVED: u64 = 1 << 23;
/// How many sweeps count as recent.
const RECENT_SWEEPS: u64 = 64;

#[derive(Debug)]
pub(super) struct Entry {
    pub(super) ledger: Arc<SrtcpKeyState>,
    pub(super) lap: u32,
    pub(super) mark: u32,
    /// The mark that the store has, and the one in the commit that is under way.
    pub(super) saved: u32,
    pub(super) committing: u32,
    /// A moving sum of the indices that it has used.
    recent_use: u64,
    /// The ledger's `next` and `accepted` at the last sweep, and when a process that is taking over was last told.
    swept: (u32, u32),
    pub(super) followed: (u32, u32),
}

impl Entry {
    pub(super) fn new(ledger: SrtcpKeyState, lap: u32) -> Self {
        let ledger = ledger.into();
        Self { ledger, lap, mark: 0, saved: 0, committing: 0, recent_use: 0, swept: (0, 0), followed: (0, 0) }
    }

    pub(super) fn holders(&self) -> usize {
        Arc::strong_count(&self.ledger) - 1
    }

    pub(super) fn next(&self) -> u64 {
        self.origin() + u64::from(self.ledger.next_index())
    }

    pub(super) fn limit(&self) -> u64 {
        self.origin() + u64::from(self.ledger.send_limit())
    }

    /// What it skips does not count as used.
    pub(super) fn skip_to(&mut self, position: u64) {
        self.skip_to_index(self.index(position));
    }

    pub(super) fn skip_to_index(&mut self, index: u32) {
        self.ledger.skip_to(index);
        self.swept.0 = self.ledger.next_index();
    }

    pub(super) fn allow(&self, position: u64) {
        self.ledger.raise_send_limit(self.index(position));
    }

    pub(super) fn stamp(&self) -> (u32, u32) {
        (self.ledger.next_index(), self.ledger.accepted_count())
    }

    /// Takes note of its use since the last time. Returns whether a replay window has moved.
    pub(super) fn sweep(&mut self) -> bool {
        let (next, accepted) = self.stamp();
        self.recent_use -= self.recent_use.div_ceil(RECENT_SWEEPS);
        self.recent_use += u64::from(next.saturating_sub(self.swept.0));
        std::mem::replace(&mut self.swept, (next, accepted)).1 != accepted
    }

    /// Makes room ahead of need. Returns whether its mark has yet to be committed.
    pub(super) fn provide(&mut self, bounds: Bounds) -> bool {
        let holders = self.holders();
        if holders == 0 {
            return false;
        }
        self.ledger.reserve_windows(holders + 1, MOST_WINDOWS + 2 * holders);
        let factor = if bounds.spare() > 0 { FULL_SPARE_FACTOR } else { 1 };
        let need = holders as u64 * PER_HOLDER * u64::from(self.ledger.step()) + self.recent_use * PER_RECENT_USE;
        // A key that has used less than an eighth of the spare needs no record.
        let reserve = (need * factor).min(MAX_RESERVED).max(bounds.spare() / 8 * 7 + BLOCK / 2);
        if self.next() + reserve > bounds.limit(self.mark) {
            let mark = (self.next() + reserve + reserve / 7).saturating_sub(bounds.lead);
            self.mark = self.mark.max(mark.try_into().unwrap_or(u32::MAX));
        }
        self.mark > bounds.floor && self.ledger.send_limit() < self.index(bounds.limit(self.mark))
    }

    pub(super) fn record(&self, most_windows: usize) -> SrtcpKeyRecord {
        let Self { ledger, mark, lap, .. } = self;
        let windows = ledger.windows().take(most_windows).collect();
        SrtcpKeyRecord {
            reserved: *mark,
            windows,
            next: ledger.next_index(),
            limit: ledger.send_limit(),
            segment: *lap,
        }
    }

    fn origin(&self) -> u64 {
        u64::from(self.lap) * LAP
    }

    fn index(&self, position: u64) -> u32 {
        position.saturating_sub(self.origin()).min(SRTCP_INDICES.into()) as u32
    }
}
