//! For a node of a pair that has served without the other's last commits, and has now read them.
//!
//! Both nodes have given out ids and ports, so their changes cannot be merged. Those in the store were promised as
//! durable, and hold.

use std::collections::BTreeSet;

use super::key::{Key, Part};
use super::record::NodeRecord;
use super::wake::REVISION_LEAP;
use super::{Change, Occasion, Record, Registry, random_boot_id};
use crate::store::{BadRecord, Contents};

/// It changes with any resource: each write takes a revision, and a deletion lowers the count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fingerprint {
    last_revision: u64,
    /// Of calls, legs, sessions and bearers. The end of a mapping is taken in by itself.
    count: usize,
}

#[derive(Debug, Default)]
pub(crate) struct Reconciled {
    /// The other node had changed resources, and this one's own changes are gone.
    pub(crate) is_overruled: bool,
    /// Stored records that this node cannot serve.
    pub(crate) bad: Vec<BadRecord>,
}

impl Registry {
    pub(crate) fn fingerprint(&self) -> Fingerprint {
        Fingerprint {
            last_revision: self.last_revision,
            count: self.calls.len() + self.leg_ids.in_use() + self.bearers.len(),
        }
    }

    /// `basis` is what the node began with.
    pub(crate) fn reconcile(
        &mut self,
        Contents { mut records, mut bad, .. }: Contents,
        basis: Option<Fingerprint>,
    ) -> Reconciled {
        let resources =
            records.split_off(records.partition_point(|(key, _)| matches!(key, Key::Node | Key::Ledger(_))));
        let node = self.follow_numbers(records);
        let is_mapping = |key: &Key| matches!(key, Key::Call(_, Part::Mapping(_)));
        let count = resources.iter().filter(|(key, _)| !is_mapping(key)).count();
        let stored = node.as_ref().map(|node| Fingerprint { last_revision: node.last_revision, count });
        let is_overruled = stored.is_some() && stored != basis;

        // Both nodes may have given one revision to different things, so whatever this one has written is replaced.
        let own: BTreeSet<_> = self.unsaved().cloned().collect();
        let revision = |record: &Option<Record>| record.as_ref().and_then(Record::revision);
        let is_stored = |key: &Key| resources.binary_search_by(|(stored, _)| stored.cmp(key)).is_ok();
        let gone = self.all_records().into_iter().filter(|(key, record)| revision(record).is_some() && !is_stored(key));
        let mut changes: Vec<_> = gone.map(|(key, _)| (key, None)).collect();
        if is_overruled {
            let differs = |(key, record): &Change| own.contains(key) || revision(&self.record(key)) != revision(record);
            changes.extend(resources.into_iter().filter(differs));
            changes.sort_by(|(one, _), (other, _)| one.cmp(other));
        } else {
            changes.retain(|(key, _)| {
                is_mapping(key) && revision(&self.record(key)) <= stored.map(|stored| stored.last_revision)
            });
        }
        let has_dropped = is_overruled && self.has_unsaved_promises();
        bad.append(&mut self.undo(&changes));
        if let Some(node) = node.filter(|_| is_overruled) {
            (self.boot_id, self.node, self.node_revision) = (node.boot_id, node.spec, node.revision);
        }
        if has_dropped || !bad.is_empty() {
            self.boot_id = random_boot_id();
        }
        Reconciled { is_overruled, bad }
    }

    /// Goes on from beyond the other node's indices, revisions and sequence numbers. Returns the node's record.
    fn follow_numbers(&mut self, records: Vec<Change>) -> Option<Box<NodeRecord>> {
        let mut records = records.into_iter();
        let Some((_, Some(Record::Node(node)))) = records.next() else { return None };
        self.follow_indices(node.indices);
        for change in records {
            if let (Key::Ledger(fingerprint), Some(Record::Ledger(ledger))) = change {
                self.ledgers.adopt(fingerprint, &ledger, Occasion::Follow);
            }
        }
        self.last_revision = self.last_revision.max(node.last_revision.saturating_add(REVISION_LEAP));
        if self.restarts <= node.restarts {
            self.restarts = node.restarts.saturating_add(1);
            self.serve();
        }
        Some(node)
    }
}
