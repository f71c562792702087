//! One SRTCP key: the state that the workers share, and the indices that the store has reserved for it.
//!
//! The methods take and return [positions](super), while the shared state holds indices.

use std::sync::Arc;

use floorplane_engine::{SRTCP_INDICES, SrtcpKeyState};
use floorplane_model::SrtcpKeyRecord;

use super::positions::{BLOCK, Bounds, MAX_WINDOWS, SEGMENT};

/// With the full spare, each holder of a key has 65,536 messages reserved: three every five seconds for a whole day.
const PER_HOLDER: u64 = 512;
/// With the full spare, a key also has enough reserved to send at its recent rate for a day and a half.
const PER_RECENT_USE: u64 = 16;
const FULL_SPARE_FACTOR: u64 = 128;
/// A restart skips every reserved index, so this limits how many indices a restart costs the busiest key.
const MAX_RESERVED: u64 = 1 << 23;
/// A key's recent use is a moving sum over about this many renewals.
const RECENT_RENEWALS: u64 = 64;

#[derive(Debug)]
pub(crate) struct Entry {
    pub(crate) key_state: Arc<SrtcpKeyState>,
    pub(crate) segment: u32,
    /// How far past the restart offset the key's reservation reaches.
    pub(crate) reserved: u32,
    /// The value of `reserved` that the store has, and the value in the commit that is under way.
    pub(super) saved: u32,
    pub(super) committing: u32,
    recent_use: u64,
    /// The [counts](Self::counts) at the last renewal, and when they were last sent to a process that is taking over.
    counts_at_renewal: (u32, u32),
    pub(super) counts_sent: (u32, u32),
}

impl Entry {
    pub(crate) fn new(key_state: SrtcpKeyState, segment: u32) -> Self {
        let key_state = key_state.into();
        Self {
            key_state,
            segment,
            reserved: 0,
            saved: 0,
            committing: 0,
            recent_use: 0,
            counts_at_renewal: (0, 0),
            counts_sent: (0, 0),
        }
    }

    /// How many legs, sessions and bearers use the key.
    pub(crate) fn holders(&self) -> usize {
        Arc::strong_count(&self.key_state) - 1
    }

    pub(crate) fn next(&self) -> u64 {
        self.origin() + u64::from(self.key_state.next_index())
    }

    pub(crate) fn limit(&self) -> u64 {
        self.origin() + u64::from(self.key_state.send_limit())
    }

    /// Moves the key forward. The skipped indices do not count towards its recent use.
    pub(crate) fn skip_to(&mut self, position: u64) {
        self.skip_to_index(self.index(position));
    }

    pub(super) fn skip_to_index(&mut self, index: u32) {
        self.key_state.skip_to(index);
        self.counts_at_renewal.0 = self.key_state.next_index();
    }

    pub(super) fn raise_send_limit(&self, position: u64) {
        self.key_state.raise_send_limit(self.index(position));
    }

    /// The next index to send, and the number of messages accepted. One of them changes whenever the key is used.
    pub(super) fn counts(&self) -> (u32, u32) {
        (self.key_state.next_index(), self.key_state.accepted_count())
    }

    /// Adds the indices used since the last renewal to `recent_use`. Returns whether a replay window has moved.
    pub(crate) fn count_use(&mut self) -> bool {
        let (next, accepted) = self.counts();
        self.recent_use -= self.recent_use.div_ceil(RECENT_RENEWALS);
        self.recent_use += u64::from(next.saturating_sub(self.counts_at_renewal.0));
        std::mem::replace(&mut self.counts_at_renewal, (next, accepted)).1 != accepted
    }

    /// Reserves indices and replay windows before they are needed. Returns whether the key's record must be committed.
    pub(crate) fn extend_reservation(&mut self, bounds: Bounds) -> bool {
        let holders = self.holders();
        if holders == 0 {
            return false;
        }
        self.key_state.reserve_windows(holders + 1, MAX_WINDOWS + 2 * holders);
        let factor = if bounds.spare() > 0 { FULL_SPARE_FACTOR } else { 1 };
        let need = holders as u64 * PER_HOLDER * u64::from(self.key_state.step()) + self.recent_use * PER_RECENT_USE;
        // A key that has used less than an eighth of the spare needs no record.
        let ahead = (need * factor).min(MAX_RESERVED).max(bounds.spare() / 8 * 7 + BLOCK / 2);
        if self.next() + ahead > bounds.limit(self.reserved) {
            let reserved = (self.next() + ahead + ahead / 7).saturating_sub(bounds.restart_offset);
            self.reserved = self.reserved.max(reserved.try_into().unwrap_or(u32::MAX));
        }
        self.reserved > bounds.min_reserved && self.key_state.send_limit() < self.index(bounds.limit(self.reserved))
    }

    pub(super) fn record(&self, max_windows: usize) -> SrtcpKeyRecord {
        let windows = self.key_state.windows().take(max_windows).collect();
        let (next, limit) = (self.key_state.next_index(), self.key_state.send_limit());
        SrtcpKeyRecord { reserved: self.reserved, windows, next, limit, segment: self.segment }
    }

    fn origin(&self) -> u64 {
        u64::from(self.segment) * SEGMENT
    }

    fn index(&self, position: u64) -> u32 {
        position.saturating_sub(self.origin()).min(SRTCP_INDICES.into()) as u32
    }
}
