//! The table of SRTCP keys, and what the store has reserved for each.

use std::collections::BTreeMap;
use std::ops::Bound;

use floorplane_engine::{FIRST_SRTCP_INDEX, SrtcpKeyState};
use floorplane_model::{IndexBase, Key, SrtcpKeyRecord};

use super::entry::Entry;
use super::lanes::Lanes;
use super::positions::{BLOCK, Bounds, LAP, SPARE_BLOCKS};
use crate::source::Source;

/// After so many short runs in a row, there is no spare until a run has lasted. Otherwise a loop of crashes would use up
/// every key within minutes. In a pair, a run ends with each failover, and with each loan that makes the keys skip ahead.
pub(super) const MAX_SHORT_RUNS: u32 = 8;
/// An hour, so that a key outlasts weeks of crashes at any interval.
pub(super) const SWEEPS_OF_A_LONG_RUN: u32 = 3600;
/// So many keys that nothing holds are remembered, and up to a tenth more.
pub(super) const MOST_IDLE: usize = 100_000;
pub(super) const PER_SWEEP: usize = 50_000;

#[derive(Debug)]
pub(crate) struct SrtcpIndices {
    /// By the key's fingerprint.
    pub(super) entries: BTreeMap<u128, Entry>,
    pub(crate) base: IndexBase,
    /// The position at which a new key begins. No key that has been forgotten got further.
    pub(super) start: u64,
    /// Where keys begin in a store that has no reservations yet.
    pub(super) random_start: u64,
    /// Those of the commit that is under way.
    pub(super) committing: Bounds,
    /// How many sweeps the present run has lasted.
    pub(super) sweeps: u32,
    pub(super) swept: Bound<u128>,
    pub(super) forget_at: usize,
    /// `None` unless the node is one of a pair.
    pub(super) lanes: Option<Lanes>,
}

impl SrtcpIndices {
    /// Without a store nothing outlives the process, so nothing need be reserved.
    pub(crate) fn new(has_store: bool, random: u64) -> Self {
        let random_start = u64::from(FIRST_SRTCP_INDEX) + random % LAP;
        Self {
            entries: BTreeMap::new(),
            base: IndexBase { send_limit: if has_store { 0 } else { u64::MAX }, ..IndexBase::default() },
            start: if has_store { 0 } else { random_start },
            random_start,
            committing: Bounds::default(),
            sweeps: 0,
            swept: Bound::Unbounded,
            forget_at: MOST_IDLE,
            lanes: None,
        }
    }

    pub(crate) fn record(&self, fingerprint: u128) -> Option<SrtcpKeyRecord> {
        self.entries.get(&fingerprint).map(|entry| entry.record(self.most_saved_windows()))
    }

    pub(crate) fn fingerprints(&self) -> impl Iterator<Item = u128> {
        self.entries.keys().copied()
    }

    /// The keys that have been used since the last time, for a process that is taking over.
    pub(crate) fn take_used_keys(&mut self) -> impl Iterator<Item = Key> {
        self.entries.iter_mut().filter_map(|(&fingerprint, entry)| {
            let stamp = entry.stamp();
            (std::mem::replace(&mut entry.followed, stamp) != stamp).then_some(Key::SrtcpKey(fingerprint))
        })
    }

    pub(crate) fn remove(&mut self, fingerprint: u128) {
        self.entries.remove(&fingerprint);
    }

    /// `restarts` is from the same record.
    pub(crate) fn put_base(&mut self, base: IndexBase, restarts: u32, source: Source) {
        if let Some(lanes) = &mut self.lanes {
            lanes.knows_store = true;
        }
        let IndexBase { min_reserved: floor, send_limit: limit, blocks, .. } = self.base;
        self.base = IndexBase {
            min_reserved: floor.max(base.min_reserved),
            send_limit: limit,
            blocks: blocks.max(base.blocks),
            ..base
        };
        if source == Source::TakeOver {
            self.start = self.start.max(self.bounds(restarts).start(0));
            self.allow_all(base.send_limit);
        }
    }

    pub(crate) fn put(&mut self, fingerprint: u128, record: &SrtcpKeyRecord, source: Source) {
        // A key that is handed over goes on from where it is, though new ones may begin further on.
        let start = if source == Source::TakeOver { 0 } else { self.start };
        let entry = self.entry_at(fingerprint, record.segment, start);
        entry.lap = record.segment;
        entry.mark = entry.mark.max(record.reserved);
        entry.saved = entry.saved.max(record.reserved);
        record.windows.iter().for_each(|&window| entry.ledger.restore_window(window));
        if source == Source::TakeOver {
            entry.skip_to_index(record.next);
            entry.ledger.raise_send_limit(record.limit);
        }
    }

    /// `restarts` has this one counted. The store has the count `saved`, and lacks those that were only noted.
    pub(crate) fn restart(&mut self, saved: u32, restarts: u32) {
        self.base.spare = self.base.spare.map(|_| 0);
        self.count_short_runs(restarts.saturating_sub(saved).div_ceil(1 + SPARE_BLOCKS));
        let bounds = self.bounds(restarts);
        self.start = bounds.start(0);
        for entry in self.entries.values_mut() {
            entry.skip_to(bounds.start(entry.mark));
        }
    }

    pub(super) fn count_short_runs(&mut self, count: u32) {
        self.base.short_runs = self.base.short_runs.saturating_add(count);
        self.sweeps = 0;
    }

    /// In blocks.
    pub(super) fn spare(&self) -> u32 {
        self.base.spare.unwrap_or(0)
    }

    pub(super) fn affordable_spare(&self) -> u32 {
        if self.base.short_runs > MAX_SHORT_RUNS { 0 } else { SPARE_BLOCKS }
    }

    /// Returns whether it has raised the lead. With a state directory, that is the number of `restarts`.
    pub(super) fn take_spare(&mut self, restarts: &mut u32) -> bool {
        if self.spare() >= self.affordable_spare() {
            return false;
        }
        let lead = self.base.blocks.as_mut().unwrap_or(restarts);
        *lead = lead.saturating_add(SPARE_BLOCKS);
        self.set_spare(SPARE_BLOCKS, *restarts);
        true
    }

    /// The first time, it also chooses the floor at random. Keys move there once that has been committed.
    pub(super) fn set_spare(&mut self, spare: u32, restarts: u32) {
        if self.base.spare.replace(spare).is_none() {
            self.base.min_reserved =
                self.base.min_reserved.max(self.random_start.saturating_sub(self.bounds(restarts).first) as u32);
        }
    }

    /// For a restart that the store lacks, and that the next process will learn of in another way.
    pub(super) fn allow_by_saved_marks(&mut self, restarts: u32) {
        let bounds = self.bounds(restarts);
        let bounds = Bounds { floor: (self.start - bounds.first) as u32, ..bounds };
        self.allow_all(bounds.limit(0));
        self.entries.values().for_each(|entry| entry.allow(bounds.limit(entry.saved)));
    }

    /// Returns whether a new lap has begun. Every key that is known then needs a record, which names its own lap.
    pub(super) fn update_lap(&mut self) -> bool {
        let lap = (self.start.saturating_sub(FIRST_SRTCP_INDEX.into()) / LAP) as u32;
        let is_new = lap > self.base.segment;
        self.base.segment = self.base.segment.max(lap);
        is_new
    }

    pub(crate) fn begin_commit<'a>(&mut self, restarts: u32, keys: impl Iterator<Item = &'a Key>) {
        self.committing = self.bounds(restarts);
        for fingerprint in keys.filter_map(Key::fingerprint) {
            self.entries.entry(fingerprint).and_modify(|entry| entry.committing = entry.mark);
        }
    }

    pub(crate) fn has_committed<'a>(&mut self, keys: impl Iterator<Item = &'a Key>) {
        let bounds = self.committing;
        if self.lanes.is_some() {
            self.leap(bounds);
        } else if bounds.start(0) > self.start {
            self.start = bounds.start(0);
            self.entries.values_mut().for_each(|entry| entry.skip_to(bounds.start(0)));
        }
        self.allow_all(bounds.limit(0));
        for fingerprint in keys.filter_map(Key::fingerprint) {
            self.entries.entry(fingerprint).and_modify(|entry| {
                entry.saved = entry.committing;
                entry.allow(bounds.limit(entry.saved));
            });
        }
    }

    pub(super) fn bounds(&self, restarts: u32) -> Bounds {
        let blocks = self.base.blocks.unwrap_or(restarts);
        let first = u64::from(blocks.saturating_sub(self.spare())) * BLOCK;
        Bounds { first, lead: u64::from(blocks) * BLOCK, floor: self.base.min_reserved }
    }

    pub(super) fn allow_all(&mut self, limit: u64) {
        if limit > self.base.send_limit {
            self.base.send_limit = limit;
            self.entries.values().for_each(|entry| entry.allow(limit));
        }
    }

    pub(super) fn entry(&mut self, fingerprint: u128) -> &mut Entry {
        self.entry_at(fingerprint, self.base.segment, self.start)
    }

    /// `lap` and `start` are for a key that is new.
    pub(super) fn entry_at(&mut self, fingerprint: u128, lap: u32, start: u64) -> &mut Entry {
        self.entries.entry(fingerprint).or_insert_with(|| {
            let mut entry = Entry::new(
                if self.lanes.is_some() { SrtcpKeyState::alternating(0) } else { SrtcpKeyState::new(0) },
                lap,
            );
            match &self.lanes {
                Some(lanes) => lanes.place(&mut entry, start),
                None => entry.skip_to(start),
            }
            entry.allow(self.base.send_limit);
            entry
        })
    }

    /// Those that have got least far go first, since every new key starts where they had got to.
    pub(super) fn forget_idle(&mut self, bounds: Bounds, kept: usize) -> Vec<u128> {
        // A standby's loan lies above the mark, however little of that was used. So a pair must keep the mark too.
        let kept_mark = |entry: &Entry| if self.lanes.is_some() { entry.mark.into() } else { 0 };
        let reach = |entry: &Entry| entry.next().saturating_sub(bounds.first).max(kept_mark(entry));
        let idle = self.entries.iter().filter(|(_, entry)| entry.holders() == 0);
        let mut idle: Vec<_> = idle.map(|(&fingerprint, entry)| (reach(entry), fingerprint)).collect();
        // It pairs with the release by which a worker has let go of the ledger, after its last use of it.
        std::sync::atomic::fence(std::sync::atomic::Ordering::Acquire);
        idle.sort_unstable();
        idle.truncate(idle.len().saturating_sub(kept));
        for &(reach, fingerprint) in &idle {
            let next = self.entries.remove(&fingerprint).map_or(0, |entry| entry.next());
            self.start = self.start.max(next);
            self.base.min_reserved = self.base.min_reserved.max(reach.try_into().unwrap_or(u32::MAX));
        }
        self.forget_at = self.entries.len().max(kept) + kept / 10;
        idle.into_iter().map(|(_, fingerprint)| fingerprint).collect()
    }
}
