//! The ledger of each SRTCP key, and the reservations that keep its indices from being used twice after a crash.
//!
//! A key may send below `lead + max(floor, mark) + BLOCK`, by what the store has of those three. A restart adds a block
//! to the lead, and each key goes on from `lead + max(floor, mark)`. So a key that sends little needs no record, and a
//! new one can send before anything has been committed.

mod loan;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use floorplane_engine::{self as engine, INDICES, Ledger, Protection, Ssrc, Window};
use serde::{Deserialize, Serialize};

use self::loan::Lanes;
use super::{Key, Occasion, Registry};
use crate::model::{Master, Secret};

const BLOCK: u32 = 8192;
/// Reserved for each leg under a key, since one announcement takes an index for each.
const PER_HOLDER: u32 = 512;
/// And so many times what the key has used since it was last looked at.
const PER_USE: u32 = 16;
const MOST_RESERVED: u32 = 1 << 22;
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
    /// The lead and the floor in the commit that is under way.
    committing: (u32, u32),
    swept: Bound<u128>,
    forget_at: usize,
    /// `None` unless the node is one of a pair.
    lanes: Option<Lanes>,
}

/// What holds for every key. It is part of the node's record.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Base {
    /// No key that has been forgotten got further.
    floor: u32,
    /// For a process that takes over.
    limit: u32,
    /// In a pair, the lead in blocks. It does not follow from the number of restarts there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    blocks: Option<u32>,
}

#[derive(Debug)]
struct Entry {
    ledger: Arc<Ledger>,
    mark: u32,
    /// The mark that the store has, and the one in the commit that is under way.
    saved: u32,
    committing: u32,
    /// The ledger's `next` and `accepted` at the last sweep, and when a process that is taking over was last told.
    swept: (u32, u32),
    followed: (u32, u32),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LedgerRecord {
    mark: u32,
    windows: Vec<Window>,
    /// These two are for a process that takes over.
    next: u32,
    limit: u32,
}

impl Entry {
    fn stamp(&self) -> (u32, u32) {
        (self.ledger.next(), self.ledger.accepted())
    }

    /// Makes room ahead of need. Returns whether its mark has yet to be committed.
    fn provide(&mut self, lead: u32, floor: u32) -> bool {
        let (holders, next) = (Arc::strong_count(&self.ledger) - 1, self.ledger.next());
        if holders == 0 {
            return false;
        }
        self.ledger.make_room(holders + 1, MOST_WINDOWS + 2 * holders);
        let lately = next.saturating_sub(self.swept.0).saturating_mul(PER_USE);
        let reserve = (holders as u32).saturating_mul(PER_HOLDER).saturating_add(lately).min(MOST_RESERVED);
        let used = next.saturating_sub(lead);
        if used.saturating_add(reserve / 2) > self.mark.max(floor).saturating_add(BLOCK / 2) {
            self.mark = used.saturating_add(reserve);
        }
        self.ledger.limit() < limit(lead, self.mark).min(INDICES)
    }

    fn record(&self, most_windows: usize) -> LedgerRecord {
        let Self { ledger, mark, .. } = self;
        LedgerRecord {
            mark: *mark,
            windows: ledger.windows().take(most_windows).collect(),
            next: ledger.next(),
            limit: ledger.limit(),
        }
    }
}

impl Ledgers {
    /// Without a store nothing outlives the process, so nothing need be reserved.
    pub(super) fn new(has_store: bool) -> Self {
        let base = Base { floor: 0, limit: if has_store { 0 } else { INDICES }, blocks: None };
        Self {
            entries: BTreeMap::new(),
            base,
            committing: (0, 0),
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
            (std::mem::replace(&mut entry.followed, stamp) != stamp).then_some(Key::Ledger(fingerprint))
        })
    }

    pub(super) fn remove(&mut self, fingerprint: u128) {
        self.entries.remove(&fingerprint);
    }

    pub(super) fn adopt_base(&mut self, base: Base, occasion: Occasion) {
        self.base.floor = self.base.floor.max(base.floor);
        self.base.blocks = self.base.blocks.max(base.blocks);
        if occasion == Occasion::HandOver {
            self.allow_all(base.limit);
        }
    }

    pub(super) fn adopt(&mut self, lead: u32, fingerprint: u128, record: &LedgerRecord, occasion: Occasion) {
        // The floor may have risen past a key that is still in use, and that one goes on from where it is.
        let entry = self.entry(fingerprint, if occasion == Occasion::HandOver { record.next } else { lead });
        (entry.mark, entry.saved) = (entry.mark.max(record.mark), entry.saved.max(record.mark));
        record.windows.iter().for_each(|&window| entry.ledger.recall(window));
        if occasion == Occasion::HandOver {
            entry.ledger.skip_to(record.next);
            entry.ledger.allow(record.limit);
        }
    }

    /// `lead` is the new one.
    pub(super) fn restart(&mut self, lead: u32) {
        for entry in self.entries.values_mut() {
            entry.ledger.skip_to(lead.saturating_add(entry.mark.max(self.base.floor)));
            entry.swept = entry.stamp();
        }
    }

    pub(super) fn begin_commit<'a>(&mut self, lead: u32, keys: impl Iterator<Item = &'a Key>) {
        self.committing = (lead, self.base.floor);
        for fingerprint in keys.filter_map(Key::fingerprint) {
            self.entries.entry(fingerprint).and_modify(|entry| entry.committing = entry.mark);
        }
    }

    pub(super) fn has_committed<'a>(&mut self, keys: impl Iterator<Item = &'a Key>) {
        let (lead, floor) = self.committing;
        self.leap(lead, floor);
        self.allow_all(limit(lead, floor));
        for fingerprint in keys.filter_map(Key::fingerprint) {
            self.entries.entry(fingerprint).and_modify(|entry| {
                entry.saved = entry.committing;
                entry.ledger.allow(limit(lead, entry.saved));
            });
        }
    }

    fn allow_all(&mut self, limit: u32) {
        if limit > self.base.limit {
            self.base.limit = limit;
            self.entries.values().for_each(|entry| entry.ledger.allow(limit));
        }
    }

    fn entry(&mut self, fingerprint: u128, next: u32) -> &mut Entry {
        self.entries.entry(fingerprint).or_insert_with(|| {
            let ledger =
                self.lanes.as_ref().map_or_else(|| Ledger::new(next), |lanes| lanes.ledger(next, self.base.floor));
            ledger.allow(self.base.limit);
            Entry {
                swept: (ledger.next(), 0),
                ledger: ledger.into(),
                mark: 0,
                saved: 0,
                committing: 0,
                followed: (0, 0),
            }
        })
    }

    /// Those that have got least far go first, since every new key starts where they had got to.
    fn forget_idle(&mut self, lead: u32, kept: usize) -> Vec<u128> {
        let idle =
            self.entries.iter_mut().filter_map(|(&key, entry)| Some((Arc::get_mut(&mut entry.ledger)?.next(), key)));
        let mut idle: Vec<_> = idle.collect();
        idle.sort_unstable();
        idle.truncate(idle.len().saturating_sub(kept));
        for (next, fingerprint) in &idle {
            // A standby's loan lies above the mark, however little of that was used.
            let mark = self.entries.remove(fingerprint).filter(|_| self.lanes.is_some()).map_or(0, |entry| entry.mark);
            self.base.floor = self.base.floor.max(next.saturating_sub(lead)).max(mark);
        }
        self.forget_at = self.entries.len().max(kept) + kept / 10;
        idle.into_iter().map(|(_, fingerprint)| fingerprint).collect()
    }
}

fn limit(lead: u32, mark: u32) -> u32 {
    lead.saturating_add(mark).saturating_add(BLOCK)
}

impl Registry {
    /// Renews reservations, and has the replay windows saved that have moved. It is called every second.
    pub(crate) fn sweep_ledgers(&mut self) {
        // A standby's marks must stay those of the store.
        if self.ledgers.lanes.is_some() && !self.has_served() {
            return;
        }
        let (lead, ledgers) = (self.index_lead(), &mut self.ledgers);
        let (mut changed, from) = (Vec::new(), std::mem::replace(&mut ledgers.swept, Bound::Unbounded));
        for (count, (&fingerprint, entry)) in (1..=PER_SWEEP).zip(ledgers.entries.range_mut((from, Bound::Unbounded))) {
            let (is_due, stamp) = (entry.provide(lead, ledgers.base.floor), entry.stamp());
            if std::mem::replace(&mut entry.swept, stamp).1 != stamp.1 || is_due {
                changed.push(fingerprint);
            }
            if count == PER_SWEEP {
                ledgers.swept = Bound::Excluded(fingerprint);
            }
        }
        if ledgers.entries.len() > ledgers.forget_at && !ledgers.is_borrowing() {
            changed.append(&mut ledgers.forget_idle(lead, MOST_IDLE));
        }
        changed.into_iter().for_each(|fingerprint| self.has_learned(Key::Ledger(fingerprint)));
    }

    /// The records that must be committed after a restart before every key can send.
    pub(crate) fn reservations(&self) -> impl Iterator<Item = Key> {
        let marked = self.ledgers.entries.iter().filter(|(_, entry)| entry.mark > self.ledgers.base.floor);
        marked.map(|(&fingerprint, _)| Key::Ledger(fingerprint)).chain([Key::Node])
    }

    /// Another process has served for a moment and died, and may have used whatever was reserved.
    pub(crate) fn give_up_reservations(&mut self) {
        let (lead, floor) = (self.index_lead(), self.ledgers.base.floor);
        let held = self.ledgers.entries.iter_mut().filter(|(_, entry)| Arc::strong_count(&entry.ledger) > 1);
        let renew = |(&fingerprint, entry): (&u128, &mut Entry)| {
            entry.ledger.skip_to(entry.ledger.limit());
            entry.swept.0 = entry.ledger.next();
            entry.provide(lead, floor).then_some(Key::Ledger(fingerprint))
        };
        held.filter_map(renew).collect::<Vec<_>>().into_iter().for_each(|key| self.has_learned(key));
    }

    pub(crate) fn index_blocks(&self) -> u32 {
        self.ledgers.base.blocks.unwrap_or(self.restarts)
    }

    pub(super) fn index_lead(&self) -> u32 {
        self.index_blocks().saturating_mul(BLOCK)
    }

    pub(super) fn hold_key(&mut self, Master(master): &Master) -> engine::Key {
        let (lead, floor, fingerprint) = (self.index_lead(), self.ledgers.base.floor, master.fingerprint());
        let entry = self.ledgers.entry(fingerprint, lead.saturating_add(floor));
        let key = engine::Key::new(master, entry.ledger.clone());
        // While records are read, the lead is still the last process's, and the marks must stay as they were.
        if self.journal.is_some() && entry.provide(lead, floor) {
            self.has_learned(Key::Ledger(fingerprint));
        } else {
            entry.ledger.make_room(Arc::strong_count(&entry.ledger), MOST_WINDOWS);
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
        let former = secret?.former().map(|(master, left)| (Box::new(self.hold_key(master)), now + left));
        Some(Arc::new(Protection { key: self.hold_key(&secret?.current), former, ssrc, upstream }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_that_was_forgotten_goes_on_from_beyond_what_it_had_used() {
        let mut ledgers = Ledgers::new(false);
        (1..=5).for_each(|key| _ = ledgers.entry(key, BLOCK + 10 * key as u32));
        let _held = ledgers.entry(1, 0).ledger.clone();

        assert!(ledgers.forget_idle(BLOCK, 4).is_empty());
        assert_eq!(ledgers.forget_idle(BLOCK, 2), [2, 3]);
        assert_eq!(ledgers.base.floor, 30);
    }

    #[test]
    fn nothing_is_allowed_that_a_restart_would_not_skip() {
        let (mut ledgers, key) = (Ledgers::new(true), [Key::Ledger(1)]);
        let ledger = ledgers.entry(1, 0).ledger.clone();
        assert_eq!(ledger.limit(), 0);
        for _ in 0..5 {
            ledger.skip_to(ledger.limit());
            ledgers.entry(1, 0).provide(0, 0);
            let stored = ledgers.record(1).unwrap();
            ledgers.begin_commit(0, key.iter());
            ledgers.has_committed(key.iter());
            assert!(ledger.limit() >= ledger.next() + BLOCK / 2);

            let mut restarted = Ledgers::new(true);
            restarted.adopt(0, 1, &stored, Occasion::Restart);
            restarted.restart(BLOCK);
            let after = &restarted.entry(1, 0).ledger;
            assert_eq!((after.next(), after.limit()), (ledger.limit(), 0));
        }
    }
}
