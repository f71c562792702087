//! The table of SRTCP keys, and what the store has reserved for each.

use std::collections::BTreeMap;
use std::ops::Bound;

use floorplane_engine::{FIRST_SRTCP_INDEX, SrtcpKeyState};
use floorplane_model::{IndexBase, Key, SrtcpKeyRecord};

use super::entry::Entry;
use super::parity::Parity;
use super::positions::{BLOCK, Bounds, SEGMENT, SPARE_BLOCKS};
use crate::source::Source;

/// After this many short runs in a row, no spare is taken until a run has been long. Otherwise a crash loop would use
/// up every key within minutes. In a pair, a run also ends at each failover, and at each standby range that makes the
/// keys skip ahead.
pub(super) const MAX_SHORT_RUNS: u32 = 8;
/// A run is long once it has lasted an hour. A key then outlasts weeks of crashes, whatever their interval.
pub(crate) const RENEWALS_OF_A_LONG_RUN: u32 = 3600;
/// The table remembers this many keys that nothing uses. It evicts the rest whenever it has grown by a tenth of this.
pub(crate) const MAX_IDLE_KEYS: usize = 100_000;
pub(crate) const KEYS_PER_RENEWAL: usize = 50_000;
/// In a pair, this keeps a key's record small enough for one etcd request.
const MAX_SAVED_WINDOWS: usize = 4096;

#[derive(Debug)]
pub(crate) struct SrtcpIndices {
    /// The keys, by their fingerprints.
    pub(crate) entries: BTreeMap<u128, Entry>,
    pub(crate) base: IndexBase,
    /// The position at which a new key begins. No evicted key got further, so one that comes back repeats no index.
    pub(crate) start: u64,
    /// Where keys begin in a store that has no reservations yet.
    pub(super) random_start: u64,
    /// The bounds that the commit under way will save.
    pub(super) committing: Bounds,
    /// How many renewals the present run of the node has lasted. There is one each second.
    pub(crate) renewals: u32,
    /// The fingerprint at which the next renewal goes on, if the last could not visit every key.
    pub(crate) renewal_cursor: Bound<u128>,
    pub(crate) evict_at: usize,
    /// This is `None` unless the node is one of a pair.
    pub(crate) parity: Option<Parity>,
}

impl SrtcpIndices {
    /// Without a store, no key outlives the process, so keys may send without any reservation.
    pub(crate) fn new(has_store: bool, random: u64) -> Self {
        let random_start = u64::from(FIRST_SRTCP_INDEX) + random % SEGMENT;
        Self {
            entries: BTreeMap::new(),
            base: IndexBase { send_limit: if has_store { 0 } else { u64::MAX }, ..IndexBase::default() },
            start: if has_store { 0 } else { random_start },
            random_start,
            committing: Bounds::default(),
            renewals: 0,
            renewal_cursor: Bound::Unbounded,
            evict_at: MAX_IDLE_KEYS,
            parity: None,
        }
    }

    pub(crate) fn record(&self, fingerprint: u128) -> Option<SrtcpKeyRecord> {
        let max_windows = if self.parity.is_some() { MAX_SAVED_WINDOWS } else { usize::MAX };
        self.entries.get(&fingerprint).map(|entry| entry.record(max_windows))
    }

    pub(crate) fn fingerprints(&self) -> impl Iterator<Item = u128> {
        self.entries.keys().copied()
    }

    /// Returns the keys that have been used since the last call, so that a process that is taking over can be updated.
    pub(crate) fn take_used_keys(&mut self) -> impl Iterator<Item = Key> {
        self.entries.iter_mut().filter_map(|(&fingerprint, entry)| {
            let counts = entry.counts();
            (std::mem::replace(&mut entry.counts_sent, counts) != counts).then_some(Key::SrtcpKey(fingerprint))
        })
    }

    pub(crate) fn remove(&mut self, fingerprint: u128) {
        self.entries.remove(&fingerprint);
    }

    /// Applies the `base` and the count of `restarts` from the node's record.
    pub(crate) fn put_base(&mut self, base: IndexBase, restarts: u32, source: Source) {
        if let Some(parity) = &mut self.parity {
            parity.knows_store = true;
        }
        let min_reserved = self.base.min_reserved.max(base.min_reserved);
        let blocks = self.base.blocks.max(base.blocks);
        self.base = IndexBase { min_reserved, send_limit: self.base.send_limit, blocks, ..base };
        if source == Source::TakeOver {
            self.start = self.start.max(self.bounds(restarts).start(0));
            self.raise_send_limits(base.send_limit);
        }
    }

    pub(crate) fn put(&mut self, fingerprint: u128, record: &SrtcpKeyRecord, source: Source) {
        // In a take-over, a key continues from its own index, even if new keys begin further on.
        let start = if source == Source::TakeOver { 0 } else { self.start };
        let entry = self.entry_at(fingerprint, record.segment, start);
        entry.segment = record.segment;
        entry.reserved = entry.reserved.max(record.reserved);
        entry.saved = entry.saved.max(record.reserved);
        for &window in &record.windows {
            entry.key_state.restore_window(window);
        }
        if source == Source::TakeOver {
            entry.skip_to_index(record.next);
            entry.key_state.raise_send_limit(record.limit);
        }
    }

    /// Moves every key past what the previous process may have used. `restarts` includes this restart. `saved` is the
    /// count in the node's record, which lacks the restarts that could not be committed.
    pub(crate) fn restart(&mut self, saved: u32, restarts: u32) {
        self.base.spare = self.base.spare.map(|_| 0);
        self.count_short_runs(restarts.saturating_sub(saved).div_ceil(1 + SPARE_BLOCKS));
        let bounds = self.bounds(restarts);
        self.start = bounds.start(0);
        for entry in self.entries.values_mut() {
            entry.skip_to(bounds.start(entry.reserved));
        }
    }

    pub(super) fn count_short_runs(&mut self, count: u32) {
        self.base.short_runs = self.base.short_runs.saturating_add(count);
        self.renewals = 0;
    }

    /// The size of the spare, in blocks.
    pub(super) fn spare(&self) -> u32 {
        self.base.spare.unwrap_or(0)
    }

    pub(super) fn affordable_spare(&self) -> u32 {
        if self.base.short_runs > MAX_SHORT_RUNS { 0 } else { SPARE_BLOCKS }
    }

    /// Adds the spare to the restart offset unless it has one or cannot afford one, and returns whether it did. A pair
    /// keeps that offset in `base.blocks`, and a single node keeps it as its count of `restarts`.
    pub(crate) fn take_spare(&mut self, restarts: &mut u32) -> bool {
        if self.spare() >= self.affordable_spare() {
            return false;
        }
        let restart_offset = self.base.blocks.as_mut().unwrap_or(restarts);
        *restart_offset = restart_offset.saturating_add(SPARE_BLOCKS);
        self.set_spare(SPARE_BLOCKS, *restarts);
        true
    }

    /// The first call also chooses `min_reserved` at random. The keys move there once that has been committed.
    pub(super) fn set_spare(&mut self, spare: u32, restarts: u32) {
        if self.base.spare.replace(spare).is_none() {
            self.base.min_reserved =
                self.base.min_reserved.max(self.random_start.saturating_sub(self.bounds(restarts).start_offset) as u32);
        }
    }

    /// Lets the keys send on their saved reservations, after a restart that the store has noted but could not commit.
    pub(crate) fn use_saved_reservations(&mut self, restarts: u32) {
        let bounds = self.bounds(restarts);
        let bounds = Bounds { min_reserved: (self.start - bounds.start_offset) as u32, ..bounds };
        self.raise_send_limits(bounds.limit(0));
        for entry in self.entries.values() {
            entry.raise_send_limit(bounds.limit(entry.saved));
        }
    }

    /// Returns whether new keys now begin in a later segment. If so, every known key needs a record of its own segment.
    pub(crate) fn update_segment(&mut self) -> bool {
        let segment = (self.start.saturating_sub(FIRST_SRTCP_INDEX.into()) / SEGMENT) as u32;
        let is_new = segment > self.base.segment;
        self.base.segment = self.base.segment.max(segment);
        is_new
    }

    pub(crate) fn begin_commit<'a>(&mut self, restarts: u32, keys: impl Iterator<Item = &'a Key>) {
        self.committing = self.bounds(restarts);
        for fingerprint in keys.filter_map(Key::fingerprint) {
            self.entries.entry(fingerprint).and_modify(|entry| entry.committing = entry.reserved);
        }
    }

    pub(crate) fn has_committed<'a>(&mut self, keys: impl Iterator<Item = &'a Key>) {
        let bounds = self.committing;
        if self.parity.is_some() {
            self.skip_to_committed_offset(bounds);
        } else if bounds.start(0) > self.start {
            self.start = bounds.start(0);
            for entry in self.entries.values_mut() {
                entry.skip_to(bounds.start(0));
            }
        }
        self.raise_send_limits(bounds.limit(0));
        for fingerprint in keys.filter_map(Key::fingerprint) {
            self.entries.entry(fingerprint).and_modify(|entry| {
                entry.saved = entry.committing;
                entry.raise_send_limit(bounds.limit(entry.saved));
            });
        }
    }

    pub(crate) fn bounds(&self, restarts: u32) -> Bounds {
        let blocks = self.base.blocks.unwrap_or(restarts);
        let start_offset = u64::from(blocks.saturating_sub(self.spare())) * BLOCK;
        Bounds { start_offset, restart_offset: u64::from(blocks) * BLOCK, min_reserved: self.base.min_reserved }
    }

    pub(super) fn raise_send_limits(&mut self, limit: u64) {
        if limit > self.base.send_limit {
            self.base.send_limit = limit;
            for entry in self.entries.values() {
                entry.raise_send_limit(limit);
            }
        }
    }

    pub(crate) fn entry(&mut self, fingerprint: u128) -> &mut Entry {
        self.entry_at(fingerprint, self.base.segment, self.start)
    }

    /// Finds the key's entry, or creates it in `segment` at the position `start`.
    pub(super) fn entry_at(&mut self, fingerprint: u128, segment: u32, start: u64) -> &mut Entry {
        self.entries.entry(fingerprint).or_insert_with(|| {
            let new_state = if self.parity.is_some() { SrtcpKeyState::alternating } else { SrtcpKeyState::new };
            let mut entry = Entry::new(new_state(0), segment);
            match &self.parity {
                Some(parity) => parity.place(&mut entry, start),
                None => entry.skip_to(start),
            }
            entry.raise_send_limit(self.base.send_limit);
            entry
        })
    }

    /// Evicts all but `kept` of the keys that nothing uses, and returns their fingerprints. The least advanced keys go
    /// first, because every new key must start beyond the evicted ones.
    pub(crate) fn evict_idle(&mut self, bounds: Bounds, kept: usize) -> Vec<u128> {
        // A standby's range lies above the key's whole reservation, used or not. So a pair must not lose that.
        let kept_reserved = |entry: &Entry| if self.parity.is_some() { entry.reserved.into() } else { 0 };
        let reach = |entry: &Entry| entry.next().saturating_sub(bounds.start_offset).max(kept_reserved(entry));
        let idle = self.entries.iter().filter(|(_, entry)| entry.holders() == 0);
        let mut idle: Vec<_> = idle.map(|(&fingerprint, entry)| (reach(entry), fingerprint)).collect();
        // This pairs with the release by which a worker dropped its `Arc`, so the worker's last use is visible here.
        std::sync::atomic::fence(std::sync::atomic::Ordering::Acquire);
        idle.sort_unstable();
        idle.truncate(idle.len().saturating_sub(kept));
        for &(reach, fingerprint) in &idle {
            let next = self.entries.remove(&fingerprint).map_or(0, |entry| entry.next());
            self.start = self.start.max(next);
            self.base.min_reserved = self.base.min_reserved.max(reach.try_into().unwrap_or(u32::MAX));
        }
        self.evict_at = self.entries.len().max(kept) + kept / 10;
        idle.into_iter().map(|(_, fingerprint)| fingerprint).collect()
    }
}
