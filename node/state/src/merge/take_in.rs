//! The steps of a merge.

use std::collections::BTreeSet;

use floorplane_model::{Change, Key, NodeRecord, Problem, Record};

use super::clash::drop_clashing;
use super::renumber::renumber;
use super::versions::{compare, desired};
use crate::dirty::REVISION_SKIP;
use crate::source::Source;
use crate::state::State;

#[derive(Debug, Default)]
pub struct Merged {
    /// How many records have been changed to what the store has.
    pub taken_in: usize,
    /// For how many of them a change of this node's has been dropped.
    pub dropped: usize,
    /// The stored records that this node cannot serve.
    pub refused: Vec<(Change, Problem)>,
}

impl State {
    /// `stored` holds all of the store's records, in the order of their keys.
    ///
    /// With `prefers_stored_boot_id`, the node goes back to the store's `boot_id`, unless a controller has made changes
    /// here. Such a controller knows the present one, and has nothing to replay if all of its changes hold.
    pub fn merge(&mut self, mut stored: Vec<Change>, prefers_stored_boot_id: bool) -> Merged {
        let resources =
            stored.split_off(stored.partition_point(|(key, _)| matches!(key, Key::Node | Key::SrtcpKey(_))));
        let node = self.skip_past_stored_numbers(stored);
        if node.is_none() && resources.is_empty() {
            return Merged::default();
        }

        let mut all = compare(self, resources, node.as_ref().map_or(&[], |node| &node.failover_revisions));
        drop_clashing(self, &mut all);
        let mut is_changed_here = all.iter().any(|one| one.is_changed_here);
        let mut dropped = all.iter().filter(|one| one.is_changed_here && one.is_taken_in).count();
        let ids_differ = renumber(self, &mut all);
        // A session that moves to another worker is removed with its leg, so the leg's record is applied again.
        let sessions = all.iter().filter(|one| one.is_taken_in && matches!(one.key, Key::Session(_)));
        let sessions: BTreeSet<_> = sessions.map(|one| one.key.clone()).collect();
        all.retain(|one| one.is_taken_in || one.has_newer_ports(self) || one.is_leg_of(&sessions));
        let mut changes: Vec<_> = all.into_iter().map(|one| one.into_change(self)).collect();
        let taken_in = changes.len();

        if let Some(node) = node {
            let base = self.dirty.as_ref().and_then(|dirty| dirty.base(&Key::Node)?.as_ref()?.revision());
            let base = base.unwrap_or(self.node_revision);
            is_changed_here |= self.node_revision != base;
            if prefers_stored_boot_id && !is_changed_here {
                self.boot_id = node.boot_id.clone();
            }
            if node.revision != base {
                dropped += usize::from(self.node_revision != base && self.node != node.spec);
                changes.insert(0, (Key::Node, Some(Record::Node(node))));
            }
        }

        self.inverse = Some(Vec::new());
        let refused = self.apply(&changes, Source::Merge);
        let inverse = self.take_inverse();
        if let Some(dirty) = &mut self.dirty {
            // What was removed only because it depended on a stored change is a change of this node's.
            for (key, before) in inverse {
                if changes.binary_search_by(|(other, _)| other.cmp(&key)).is_err() {
                    dirty.mark_changed(key, before);
                }
            }
            // If the next commit fails too, the other node may change the same records again.
            for (key, _) in &changes {
                dirty.forget_base(key);
            }
        }
        // A stored leg may listen on a bearer that this node has deleted. It no longer does, and the store must know.
        for (key, stored) in &changes {
            if matches!(stored, Some(Record::Leg(_))) && desired(&self.record(key)) != desired(stored) {
                self.mark_observed(key.clone());
            }
        }
        // A standby removes a resource whose id has changed, with all that depends on it, and needs those records again.
        if ids_differ {
            for key in self.keys() {
                self.mark_observed(key);
            }
        }
        if dropped > 0 || !refused.is_empty() {
            self.renew_boot_id();
        }
        let refused = refused.into_iter().map(|(index, problem)| (changes[index].clone(), problem)).collect();
        Merged { taken_in, dropped, refused }
    }

    /// Goes on from beyond the other node's SRTCP indices, revisions and sequence numbers. `records` holds the node's
    /// record, which is returned, and those of the SRTCP keys.
    fn skip_past_stored_numbers(&mut self, records: Vec<Change>) -> Option<Box<NodeRecord>> {
        let mut records = records.into_iter();
        let Some((_, Some(Record::Node(node)))) = records.next() else { return None };
        self.failover_revisions.clone_from(&node.failover_revisions);
        self.note_failover(node.last_revision);
        self.merge_srtcp_base(node.indices);
        self.apply(records.as_slice(), Source::Merge);
        self.last_revision = self.last_revision.max(node.last_revision.saturating_add(REVISION_SKIP));
        if self.restarts <= node.restarts {
            self.restarts = node.restarts.saturating_add(1);
            self.serve();
        }
        Some(node)
    }
}
