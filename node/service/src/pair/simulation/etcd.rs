//! An etcd in memory, which evaluates a pair's real transactions.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use floorplane_store::etcd::{Compare, Entry, Error, Event, EventKind, Header, Operation, Outcome, Page, Range, Txn};

const LEASE_TIME: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub(super) struct Etcd {
    pub(super) revision: u64,
    /// Each key's entry, and its lease if it has one.
    keys: BTreeMap<Vec<u8>, (Entry, Option<u64>)>,
    /// The events since the last compaction.
    history: Vec<Event>,
    compacted: u64,
    /// When each lease runs out. A lease's id is its index.
    leases: Vec<Instant>,
    pub(super) is_full: bool,
}

impl Etcd {
    pub(super) fn range(&self, range: &Range, limit: usize) -> Page {
        let mut entries = self.keys.range(range.from.clone()..range.to.clone()).map(|(_, (entry, _))| entry.clone());
        let kvs = entries.by_ref().take(if limit == 0 { usize::MAX } else { limit }).collect();
        Page { header: Header { revision: self.revision }, kvs, more: entries.next().is_some() }
    }

    pub(super) fn txn(&mut self, txn: &Txn) -> Result<Outcome, Error> {
        assert!(txn.then.len() <= 128, "etcd takes at most 128 operations");
        if self.is_full && has_put(txn) {
            return Err(Error::Refused("database space exceeded".into()));
        }
        let mut entries = Vec::new();
        let succeeded = self.evaluate(txn, &mut entries);
        self.end_revision();
        Ok(Outcome { succeeded, entries })
    }

    /// Returns `None` if some of those events have been compacted.
    pub(super) fn events_after(&self, revision: u64) -> Option<Vec<Event>> {
        let start = self.history.partition_point(|event| event.kv.mod_revision <= revision);
        (revision >= self.compacted).then(|| self.history[start..].to_vec())
    }

    pub(super) fn compact(&mut self) {
        self.history.clear();
        self.compacted = self.revision;
    }

    pub(super) fn grant_lease(&mut self, now: Instant) -> u64 {
        self.leases.push(now + LEASE_TIME);
        self.leases.len() as u64 - 1
    }

    /// Returns whether the lease was still there.
    pub(super) fn renew_lease(&mut self, now: Instant, lease: u64) -> bool {
        let end = &mut self.leases[lease as usize];
        if *end > now {
            *end = now + LEASE_TIME;
        }
        *end > now
    }

    pub(super) fn expire_leases(&mut self, now: Instant, range: &Range) {
        let leased = self.keys.range(range.from.clone()..range.to.clone());
        let mut expired = leased.filter(|(_, (_, lease))| lease.is_some_and(|id| self.leases[id as usize] <= now));
        if let Some(key) = expired.next().map(|(key, _)| key.clone()) {
            self.delete(key);
            self.end_revision();
        }
    }

    fn evaluate(&mut self, txn: &Txn, found: &mut Vec<Entry>) -> bool {
        let succeeded = txn.when.iter().all(|compare| self.holds(compare));
        for operation in if succeeded { &txn.then } else { &txn.or_else } {
            match operation {
                Operation::Put { key, value, lease } => {
                    let version = self.entry(key).map_or(1, |entry| entry.version + 1);
                    let kv = Entry {
                        key: key.clone().into(),
                        value: value.clone(),
                        mod_revision: self.revision + 1,
                        version,
                    };
                    self.keys.insert(kv.key.clone(), (kv.clone(), *lease));
                    self.history.push(Event { kind: EventKind::Put, kv });
                }
                Operation::Delete(key) => self.delete(key.clone().into()),
                Operation::DeleteRange(range) => {
                    self.range(range, 0).kvs.into_iter().for_each(|kv| self.delete(kv.key))
                }
                Operation::GetRange(range) => found.extend(self.range(range, 0).kvs),
                Operation::Txn(nested) => _ = self.evaluate(nested, found),
            }
        }
        succeeded
    }

    fn holds(&self, compare: &Compare) -> bool {
        match compare {
            Compare::Value { key, ordering, value } => {
                self.entry(key).is_some_and(|entry| entry.value[..].cmp(value.as_bytes()) == *ordering)
            }
            Compare::ModRevision { key, revision } => {
                self.entry(key).map_or(0, |entry| entry.mod_revision) == *revision
            }
        }
    }

    fn entry(&self, key: &str) -> Option<&Entry> {
        self.keys.get(key.as_bytes()).map(|(entry, _)| entry)
    }

    fn delete(&mut self, key: Vec<u8>) {
        if self.keys.remove(&key).is_some() {
            let kv = Entry { key, mod_revision: self.revision + 1, ..Entry::default() };
            self.history.push(Event { kind: EventKind::Delete, kv });
        }
    }

    /// Only a request that has changed a key makes a new revision.
    fn end_revision(&mut self) {
        self.revision = self.history.last().map_or(self.revision, |event| event.kv.mod_revision);
    }
}

fn has_put(txn: &Txn) -> bool {
    txn.then.iter().chain(&txn.or_else).any(|operation| match operation {
        Operation::Put { .. } => true,
        Operation::Txn(nested) => has_put(nested),
        _ => false,
    })
}
