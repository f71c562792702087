//! For a node of a pair that has served without the other's last commits, and has now read them.
//!
//! It merges the two sides, record by record. The store's changes were promised as durable, so they all hold. This
//! node's own changes hold too, unless they [clash] with those.

mod clash;
mod renumber;

use std::collections::BTreeMap;

use super::wake::REVISION_LEAP;
use super::{Change, Occasion, Record, Registry, random_boot_id};
use crate::store::{BadRecord, Contents};
use floorplane_model::Key;
use floorplane_model::{CallRecord, NodeRecord};

#[derive(Debug, Default)]
pub(crate) struct Reconciled {
    /// How many records have been changed to what the store has.
    pub(crate) taken_in: usize,
    /// For how many of them a change of this node's has been dropped.
    pub(crate) dropped: usize,
    /// Stored records that this node cannot serve.
    pub(crate) bad: Vec<BadRecord>,
}

/// A resource that at least one side has changed.
#[derive(Debug)]
struct Difference {
    key: Key,
    local: Option<Record>,
    stored: Option<Record>,
    is_changed_here: bool,
    /// The stored version holds: the other node has changed it, or this one's change clashes.
    is_taken_in: bool,
}

impl Registry {
    /// With `prefers_stored_boot_id`, the node goes back to that one, unless a controller has made changes here. Such a
    /// controller knows the present one, and has nothing to replay if its changes all hold.
    pub(crate) fn reconcile(
        &mut self,
        Contents { mut records, mut bad, .. }: Contents,
        prefers_stored_boot_id: bool,
    ) -> Reconciled {
        let resources =
            records.split_off(records.partition_point(|(key, _)| matches!(key, Key::Node | Key::SrtcpKey(_))));
        let node = self.follow_numbers(records);
        if node.is_none() && resources.is_empty() {
            return Reconciled { bad, ..Reconciled::default() };
        }

        let mut differences = self.differences(resources);
        self.drop_clashing(&mut differences);
        let mut is_changed_here = differences.iter().any(|difference| difference.is_changed_here);
        let mut dropped = differences.iter().filter(|one| one.is_changed_here && one.is_taken_in).count();
        let renumbered = self.renumber(&mut differences);
        let taken_in = differences.into_iter().filter(|difference| difference.is_taken_in);
        let changes: Vec<_> = taken_in.map(|difference| (difference.key, difference.stored)).collect();

        if let Some(node) = node {
            let before = self.revision_before_outage(&Key::Node).flatten().unwrap_or(self.node_revision);
            is_changed_here |= self.node_revision != before;
            if node.revision != before {
                dropped += usize::from(self.node_revision != before && self.node != node.spec);
                (self.node, self.node_revision) = (node.spec, node.revision);
            }
            if prefers_stored_boot_id && !is_changed_here {
                self.boot_id = node.boot_id;
            }
        }
        bad.append(&mut self.undo(&changes));
        renumbered.into_iter().for_each(|key| self.has_learned(key));
        // If the next commit fails too, the other node may change the same records again.
        self.rebase_outage(&changes);
        if dropped > 0 || !bad.is_empty() {
            self.boot_id = random_boot_id();
        }
        Reconciled { taken_in: changes.len(), dropped, bad }
    }

    /// In the order of their keys. Both sides may have given one revision to different things, so each is compared
    /// with the revision from before the outage, and not with the other.
    fn differences(&self, stored: Vec<Change>) -> Vec<Difference> {
        let mut versions = BTreeMap::<Key, [Option<Record>; 2]>::new();
        for (side, records) in [self.all_records(), stored].into_iter().enumerate() {
            for (key, record) in records.into_iter().filter(|(_, record)| revision(record).is_some()) {
                versions.entry(key).or_default()[side] = record;
            }
        }
        let compare = |(key, [local, stored]): (Key, [Option<Record>; 2])| {
            let touched = self.revision_before_outage(&key);
            let before = touched.unwrap_or(revision(&local));
            let is_changed_here = revision(&local) != before;
            let has_other_dialog = match (&local, &stored) {
                (Some(Record::Call(local)), Some(Record::Call(stored))) => dialogs_differ(local, stored),
                _ => false,
            };
            let is_taken_in = revision(&stored) != before || has_other_dialog && touched.is_none();
            (is_changed_here || is_taken_in).then_some(Difference { key, local, stored, is_changed_here, is_taken_in })
        };
        versions.into_iter().filter_map(compare).collect()
    }

    /// Goes on from beyond the other node's indices, revisions and sequence numbers. Returns the node's record.
    fn follow_numbers(&mut self, records: Vec<Change>) -> Option<Box<NodeRecord>> {
        let mut records = records.into_iter();
        let Some((_, Some(Record::Node(node)))) = records.next() else { return None };
        self.follow_indices(node.indices);
        for change in records {
            if let (Key::SrtcpKey(fingerprint), Some(Record::SrtcpKey(ledger))) = change {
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

/// A SIP dialog changes without a new revision of its call.
fn dialogs_differ(one: &CallRecord, other: &CallRecord) -> bool {
    serde_json::to_value(&one.dialog).ok() != serde_json::to_value(&other.dialog).ok()
}

fn revision(record: &Option<Record>) -> Option<u64> {
    record.as_ref().filter(|record| !matches!(record, Record::Node(_))).and_then(Record::revision)
}
