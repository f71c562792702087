//! Renewing the reservations of SRTCP indices, and marking the records that must then be committed.

use std::ops::Bound;
use std::sync::Arc;

use floorplane_engine::{self as engine, Protection, Ssrc};
use floorplane_model::{IndexBase, Key, Master, Secret};

use crate::srtcp::{Entry, KEYS_PER_RENEWAL, MAX_IDLE_KEYS, MAX_WINDOWS, RENEWALS_OF_A_LONG_RUN, StandbyIndexRange};
use crate::state::State;

impl State {
    /// Renews the reservations, and marks the keys whose replay windows have moved for saving. Call it every second.
    pub fn renew_reservations(&mut self) {
        // A standby must not change its reservations, which have to match those in the store.
        if self.srtcp.parity.is_some() && !self.tracks_changes() {
            return;
        }
        self.srtcp.renewals = self.srtcp.renewals.saturating_add(1);
        let has_lasted =
            self.srtcp.renewals >= RENEWALS_OF_A_LONG_RUN && std::mem::take(&mut self.srtcp.base.short_runs) > 0;
        if self.tracks_changes() && self.srtcp.take_spare(&mut self.restarts) || has_lasted {
            self.mark_observed(Key::Node);
        }
        if self.srtcp.update_segment() {
            self.save_all_keys();
        }

        let bounds = self.srtcp.bounds(self.restarts);
        let mut changed = Vec::new();
        let from = std::mem::replace(&mut self.srtcp.renewal_cursor, Bound::Unbounded);
        let entries = self.srtcp.entries.range_mut((from, Bound::Unbounded));
        for (count, (&fingerprint, entry)) in (1..=KEYS_PER_RENEWAL).zip(entries) {
            let has_moved = entry.count_use();
            if entry.extend_reservation(bounds) || has_moved {
                changed.push(fingerprint);
            }
            if count == KEYS_PER_RENEWAL {
                self.srtcp.renewal_cursor = Bound::Excluded(fingerprint);
            }
        }
        if self.srtcp.entries.len() > self.srtcp.evict_at && !self.srtcp.uses_standby_range() {
            changed.append(&mut self.srtcp.evict_idle(bounds, MAX_IDLE_KEYS));
        }
        for fingerprint in changed {
            self.mark_observed(Key::SrtcpKey(fingerprint));
        }
    }

    /// Reserves indices for every key after a start. Returns the records that must be committed for that to hold.
    pub(crate) fn reserve_srtcp_indices(&mut self) -> Vec<Key> {
        self.srtcp.take_spare(&mut self.restarts);
        let bounds = self.srtcp.bounds(self.restarts);
        let keys = self.srtcp.entries.iter_mut().filter_map(move |(&fingerprint, entry)| {
            entry.extend_reservation(bounds);
            (entry.reserved > bounds.min_reserved).then_some(Key::SrtcpKey(fingerprint))
        });
        keys.collect()
    }

    /// Lets the keys send after a restart that could not be committed. The store must have noted the restart's number.
    pub fn use_saved_reservations(&mut self) {
        self.srtcp.use_saved_reservations(self.restarts);
    }

    /// Skips every reserved index, because another process served for a moment before it died and may have used them.
    pub fn give_up_reservations(&mut self) {
        let bounds = self.srtcp.bounds(self.restarts);
        let held = self.srtcp.entries.iter_mut().filter(|(_, entry)| entry.holders() > 0);
        let renew = |(&fingerprint, entry): (&u128, &mut Entry)| {
            entry.skip_to(entry.limit());
            entry.extend_reservation(bounds).then_some(Key::SrtcpKey(fingerprint))
        };
        for key in held.filter_map(renew).collect::<Vec<_>>() {
            self.mark_observed(key);
        }
    }

    pub fn index_blocks(&self) -> u32 {
        self.srtcp.base.blocks.unwrap_or(self.restarts)
    }

    /// Returns the engine's form of a master key, and extends the key's reservation for one more user.
    pub(crate) fn hold_key(&mut self, Master(master): &Master) -> engine::Key {
        let bounds = self.srtcp.bounds(self.restarts);
        let fingerprint = master.fingerprint();
        let entry = self.srtcp.entry(fingerprint);
        let key = engine::Key::new(master, entry.key_state.clone());
        // While records are being loaded, the restart offset is still the old one, so no reservation may change.
        if self.dirty.is_some() && entry.extend_reservation(bounds) {
            self.mark_observed(Key::SrtcpKey(fingerprint));
        } else {
            entry.key_state.reserve_windows(entry.holders() + 1, MAX_WINDOWS);
        }
        key
    }

    /// Returns the SRTCP protection of a client that has `secret`. `ssrc` is the node's own SSRC towards the client.
    pub(crate) fn protection(
        &mut self,
        secret: Option<&Secret>,
        ssrc: Ssrc,
        upstream: bool,
    ) -> Option<Arc<Protection>> {
        let secret = secret?;
        let former = secret.former(self.now.unix_ms);
        let previous = former.map(|(master, left)| (Box::new(self.hold_key(master)), self.now.instant + left));
        Some(Arc::new(Protection { key: self.hold_key(&secret.current), previous, ssrc, upstream }))
    }

    fn save_all_keys(&mut self) {
        let keys: Vec<_> = self.srtcp.entries.keys().copied().map(Key::SrtcpKey).chain([Key::Node]).collect();
        for key in keys {
            self.mark_observed(key);
        }
    }

    /// The range that a standby should reserve next. `last` is the block of the latest range in the store.
    pub fn next_standby_range(&self, last: Option<u32>) -> StandbyIndexRange {
        self.srtcp.next_range(last)
    }

    pub fn can_use_standby_range(&self, range: StandbyIndexRange) -> bool {
        self.srtcp.can_use_range(range)
    }

    /// Moves the active node's keys past all earlier ranges, which a standby may have used during a partition.
    pub fn keep_below_standby_range(&mut self, block: u32) {
        if self.srtcp.keep_below_range(block) {
            self.mark_observed(Key::Node);
        }
    }

    pub fn skip_standby_range(&mut self, block: u32) {
        self.srtcp.skip_range(block);
    }

    /// Merges the stored base into a node that has served without the store. Call it before applying the stored keys.
    pub(crate) fn merge_srtcp_base(&mut self, theirs: IndexBase) {
        let segment = self.srtcp.base.segment;
        self.srtcp.merge_base(theirs);
        if segment != theirs.segment {
            self.save_all_keys();
        }
    }
}
