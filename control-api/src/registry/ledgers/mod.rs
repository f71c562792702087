//! The ledger of each SRTCP key, and the reservations that keep its indices from being used twice after a crash.
//!
//! All keys move along one line of *positions*. A key may send below `lead + max(floor, mark) + BLOCK`, by what the
//! store has of those three. A restart adds a block to the lead, and each key goes on from `lead + max(floor, mark)`.
//! The lead is then raised by a *spare*, which leaves the keys where they are. So every key can outlast an outage of
//! the store, a key that sends little needs no record, and a new one can send before anything has been committed.
//!
//! ```text
//!    first + floor                      lead + floor
//!          ├──────────── spare ──────────────►├─ BLOCK ─►│ the next process begins here
//! ```
//!
//! The floor begins at a random position, so that nodes which know nothing of each other use different indices.
//!
//! An index has only 30 bits, and the spares of a thousand restarts would use them up. So the line is cut into *laps*,
//! and a key's index is its position counted from the start of the lap in which the node was first given that key.
//! A key without a record is of the present lap.

mod entry;
mod loan;

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::ops::Bound;
use std::sync::Arc;

use floorplane_engine::{self as engine, FIRST_SRTCP_INDEX, Protection, SRTCP_INDICES, SrtcpKeyState, Ssrc};

use self::entry::Entry;
pub(crate) use self::entry::LedgerRecord;
pub(crate) use self::loan::IndexLoan;
use self::loan::Lanes;
use super::{Key, Occasion, Registry};
use floorplane_model::{Master, Secret};

const BLOCK: u64 = 8192;
/// In blocks.
pub(super) const SPARE: u32 = 64;
/// Keys begin in one half of their indices, which leaves each about the other half to use.
const LAP: u64 = SRTCP_INDICES as u64 / 2;
/// After so many short runs in a row, there is no spare until a run has lasted. Otherwise a loop of crashes would use up
/// every key within minutes. In a pair, a run ends with each failover, and with each loan that makes the keys skip ahead.
const MAX_SHORT_RUNS: u32 = 8;
/// An hour, so that a key outlasts weeks of crashes at any interval.
const SWEEPS_OF_A_LONG_RUN: u32 = 3600;
/// So many keys that nothing holds are remembered, and up to a tenth more.
const MOST_IDLE: usize = 100_000;
/// Replay windows of one key, besides two for each holder.
const MOST_WINDOWS: usize = 1024;
const PER_SWEEP: usize = 50_000;

#[derive(Debug)]
pub(super) struct Ledgers {
    /// By the key's fingerprint.
    entries: BTreeMap<u128, Entry>,
    pub(super) base: Base,
    /// The position at which a new key begins. No key that has been forgotten got further.
    start: u64,
    /// Those of the commit that is under way.
    committing: Bounds,
    /// How many sweeps the present run has lasted.
    sweeps: u32,
    swept: Bound<u128>,
    forget_at: usize,
    /// `None` unless the node is one of a pair.
    lanes: Option<Lanes>,
}

pub(super) use floorplane_model::IndexBase as Base;

/// Turns a key's mark into positions.
#[derive(Clone, Copy, Debug, Default)]
struct Bounds {
    /// The lead without its spare.
    first: u64,
    lead: u64,
    floor: u32,
}

impl Bounds {
    fn spare(self) -> u64 {
        self.lead - self.first
    }

    /// Where a key goes on from, if another process has left it with this mark.
    fn start(self, mark: u32) -> u64 {
        self.first + u64::from(mark.max(self.floor))
    }

    fn limit(self, mark: u32) -> u64 {
        self.lead + u64::from(mark.max(self.floor)) + BLOCK
    }
}

impl Ledgers {
    /// Without a store nothing outlives the process, so nothing need be reserved.
    pub(super) fn new(has_store: bool) -> Self {
        Self {
            entries: BTreeMap::new(),
            base: Base { send_limit: if has_store { 0 } else { u64::MAX }, ..Base::default() },
            start: if has_store { 0 } else { random_start() },
            committing: Bounds::default(),
            sweeps: 0,
            swept: Bound::Unbounded,
            forget_at: MOST_IDLE,
            lanes: None,
        }
    }

    pub(super) fn record(&self, fingerprint: u128) -> Option<LedgerRecord> {
        self.entries.get(&fingerprint).map(|entry| entry.record(self.most_saved_windows()))
    }

    pub(super) fn records(&self) -> impl Iterator<Item = (u128, LedgerRecord)> {
        self.entries.iter().map(|(&fingerprint, entry)| (fingerprint, entry.record(self.most_saved_windows())))
    }

    /// The keys that have been used since the last time, for a process that is taking over.
    pub(super) fn followed(&mut self) -> impl Iterator<Item = Key> {
        self.entries.iter_mut().filter_map(|(&fingerprint, entry)| {
            let stamp = entry.stamp();
            (std::mem::replace(&mut entry.followed, stamp) != stamp).then_some(Key::SrtcpKey(fingerprint))
        })
    }

    pub(super) fn remove(&mut self, fingerprint: u128) {
        self.entries.remove(&fingerprint);
    }

    /// `restarts` is from the same record.
    pub(super) fn adopt_base(&mut self, base: Base, restarts: u32, occasion: Occasion) {
        if let Some(lanes) = &mut self.lanes {
            lanes.knows_store = true;
        }
        // A change of the node's record that is taken back has not touched the indices.
        if occasion == Occasion::Undo {
            return;
        }
        let Base { min_reserved: floor, send_limit: limit, blocks, .. } = self.base;
        self.base = Base {
            min_reserved: floor.max(base.min_reserved),
            send_limit: limit,
            blocks: blocks.max(base.blocks),
            ..base
        };
        if occasion == Occasion::HandOver {
            self.start = self.start.max(self.bounds(restarts).start(0));
            self.allow_all(base.send_limit);
        }
    }

    pub(super) fn adopt(&mut self, fingerprint: u128, record: &LedgerRecord, occasion: Occasion) {
        // A key that is handed over goes on from where it is, though new ones may begin further on.
        let start = if occasion == Occasion::HandOver { 0 } else { self.start };
        let entry = self.entry_at(fingerprint, record.segment, start);
        entry.lap = record.segment;
        entry.mark = entry.mark.max(record.reserved);
        entry.saved = entry.saved.max(record.reserved);
        record.windows.iter().for_each(|&window| entry.ledger.restore_window(window));
        if occasion == Occasion::HandOver {
            entry.skip_to_index(record.next);
            entry.ledger.raise_send_limit(record.limit);
        }
    }

    /// `restarts` has this one counted. The store has the count `saved`, and lacks those that were only noted.
    pub(super) fn restart(&mut self, saved: u32, restarts: u32) {
        self.base.spare = self.base.spare.map(|_| 0);
        self.count_short_runs(restarts.saturating_sub(saved).div_ceil(1 + SPARE));
        let bounds = self.bounds(restarts);
        self.start = bounds.start(0);
        for entry in self.entries.values_mut() {
            entry.skip_to(bounds.start(entry.mark));
        }
    }

    fn count_short_runs(&mut self, count: u32) {
        self.base.short_runs = self.base.short_runs.saturating_add(count);
        self.sweeps = 0;
    }

    /// In blocks.
    fn spare(&self) -> u32 {
        self.base.spare.unwrap_or(0)
    }

    fn affordable_spare(&self) -> u32 {
        if self.base.short_runs > MAX_SHORT_RUNS { 0 } else { SPARE }
    }

    /// Returns whether it has raised the lead. With a state directory, that is the number of `restarts`.
    fn take_spare(&mut self, restarts: &mut u32) -> bool {
        if self.spare() >= self.affordable_spare() {
            return false;
        }
        let lead = self.base.blocks.as_mut().unwrap_or(restarts);
        *lead = lead.saturating_add(SPARE);
        self.set_spare(SPARE, *restarts);
        true
    }

    /// The first time, it also chooses the floor at random. Keys move there once that has been committed.
    fn set_spare(&mut self, spare: u32, restarts: u32) {
        if self.base.spare.replace(spare).is_none() {
            self.base.min_reserved =
                self.base.min_reserved.max(random_start().saturating_sub(self.bounds(restarts).first) as u32);
        }
    }

    /// For a restart that the store lacks, and that the next process will learn of in another way.
    fn allow_by_saved_marks(&mut self, restarts: u32) {
        let bounds = self.bounds(restarts);
        let bounds = Bounds { floor: (self.start - bounds.first) as u32, ..bounds };
        self.allow_all(bounds.limit(0));
        self.entries.values().for_each(|entry| entry.allow(bounds.limit(entry.saved)));
    }

    /// Returns whether a new lap has begun. Every key that is known then needs a record, which names its own lap.
    fn update_lap(&mut self) -> bool {
        let lap = (self.start.saturating_sub(FIRST_SRTCP_INDEX.into()) / LAP) as u32;
        let is_new = lap > self.base.segment;
        self.base.segment = self.base.segment.max(lap);
        is_new
    }

    pub(super) fn begin_commit<'a>(&mut self, restarts: u32, keys: impl Iterator<Item = &'a Key>) {
        self.committing = self.bounds(restarts);
        for fingerprint in keys.filter_map(Key::fingerprint) {
            self.entries.entry(fingerprint).and_modify(|entry| entry.committing = entry.mark);
        }
    }

    pub(super) fn has_committed<'a>(&mut self, keys: impl Iterator<Item = &'a Key>) {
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

    fn bounds(&self, restarts: u32) -> Bounds {
        let blocks = self.base.blocks.unwrap_or(restarts);
        let first = u64::from(blocks.saturating_sub(self.spare())) * BLOCK;
        Bounds { first, lead: u64::from(blocks) * BLOCK, floor: self.base.min_reserved }
    }

    fn allow_all(&mut self, limit: u64) {
        if limit > self.base.send_limit {
            self.base.send_limit = limit;
            self.entries.values().for_each(|entry| entry.allow(limit));
        }
    }

    fn entry(&mut self, fingerprint: u128) -> &mut Entry {
        self.entry_at(fingerprint, self.base.segment, self.start)
    }

    /// `lap` and `start` are for a key that is new.
    fn entry_at(&mut self, fingerprint: u128, lap: u32, start: u64) -> &mut Entry {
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
    fn forget_idle(&mut self, bounds: Bounds, kept: usize) -> Vec<u128> {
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

/// Each `RandomState` has new keys, which come from the operating system.
fn random_start() -> u64 {
    u64::from(FIRST_SRTCP_INDEX) + RandomState::new().hash_one(0) % LAP
}

impl Registry {
    /// Renews reservations, and has the replay windows saved that have moved. It is called every second.
    pub(crate) fn sweep_ledgers(&mut self) {
        // A standby's marks must stay those of the store.
        if self.ledgers.lanes.is_some() && !self.has_served() {
            return;
        }
        self.ledgers.sweeps = self.ledgers.sweeps.saturating_add(1);
        let has_lasted =
            self.ledgers.sweeps >= SWEEPS_OF_A_LONG_RUN && std::mem::take(&mut self.ledgers.base.short_runs) > 0;
        if self.journal.is_some() && self.take_spare_indices() || has_lasted {
            self.has_learned(Key::Node);
        }
        if self.ledgers.update_lap() {
            self.save_all_ledgers();
        }

        let (bounds, ledgers) = (self.ledgers.bounds(self.restarts), &mut self.ledgers);
        let (mut changed, from) = (Vec::new(), std::mem::replace(&mut ledgers.swept, Bound::Unbounded));
        for (count, (&fingerprint, entry)) in (1..=PER_SWEEP).zip(ledgers.entries.range_mut((from, Bound::Unbounded))) {
            let has_moved = entry.sweep();
            if entry.provide(bounds) || has_moved {
                changed.push(fingerprint);
            }
            if count == PER_SWEEP {
                ledgers.swept = Bound::Excluded(fingerprint);
            }
        }
        if ledgers.entries.len() > ledgers.forget_at && !ledgers.is_borrowing() {
            changed.append(&mut ledgers.forget_idle(bounds, MOST_IDLE));
        }
        changed.into_iter().for_each(|fingerprint| self.has_learned(Key::SrtcpKey(fingerprint)));
    }

    /// Returns whether the node's record has changed.
    pub(crate) fn take_spare_indices(&mut self) -> bool {
        self.ledgers.take_spare(&mut self.restarts)
    }

    /// The records that must be committed after a restart before every key can send, and can outlast an outage.
    pub(crate) fn reservations(&mut self) -> impl Iterator<Item = Key> {
        let bounds = self.ledgers.bounds(self.restarts);
        let marked = self.ledgers.entries.iter_mut().filter_map(move |(&fingerprint, entry)| {
            entry.provide(bounds);
            (entry.mark > bounds.floor).then_some(Key::SrtcpKey(fingerprint))
        });
        marked.chain([Key::Node])
    }

    /// For a restart that could not be committed, once the store has noted its number.
    pub(crate) fn allow_by_saved_marks(&mut self) {
        self.ledgers.allow_by_saved_marks(self.restarts);
    }

    /// Another process has served for a moment and died, and may have used whatever was reserved.
    pub(crate) fn give_up_reservations(&mut self) {
        let bounds = self.ledgers.bounds(self.restarts);
        let held = self.ledgers.entries.iter_mut().filter(|(_, entry)| entry.holders() > 0);
        let renew = |(&fingerprint, entry): (&u128, &mut Entry)| {
            entry.skip_to(entry.limit());
            entry.provide(bounds).then_some(Key::SrtcpKey(fingerprint))
        };
        held.filter_map(renew).collect::<Vec<_>>().into_iter().for_each(|key| self.has_learned(key));
    }

    pub(crate) fn index_blocks(&self) -> u32 {
        self.ledgers.base.blocks.unwrap_or(self.restarts)
    }

    pub(super) fn hold_key(&mut self, Master(master): &Master) -> engine::Key {
        let (bounds, fingerprint) = (self.ledgers.bounds(self.restarts), master.fingerprint());
        let entry = self.ledgers.entry(fingerprint);
        let key = engine::Key::new(master, entry.ledger.clone());
        // While records are read, the lead is still the last process's, and the marks must stay as they were.
        if self.journal.is_some() && entry.provide(bounds) {
            self.has_learned(Key::SrtcpKey(fingerprint));
        } else {
            entry.ledger.reserve_windows(entry.holders() + 1, MOST_WINDOWS);
        }
        key
    }

    /// `ssrc` is our own.
    pub(super) fn protection(
        &mut self,
        secret: Option<&Secret>,
        ssrc: Ssrc,
        upstream: bool,
    ) -> Option<Arc<Protection>> {
        let now = floorplane_runtime::now();
        let former = secret?
            .former(crate::clock::unix_millis())
            .map(|(master, left)| (Box::new(self.hold_key(master)), now + left));
        Some(Arc::new(Protection { key: self.hold_key(&secret?.current), previous: former, ssrc, upstream }))
    }

    fn save_all_ledgers(&mut self) {
        let keys: Vec<_> = self.ledgers.entries.keys().copied().map(Key::SrtcpKey).chain([Key::Node]).collect();
        keys.into_iter().for_each(|key| self.has_learned(key));
    }
}

#[cfg(test)]
mod tests;
