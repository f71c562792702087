//! The state's part in saving records, and in sending them to a process that takes over.
//!
//! A commit takes every dirty record at once, and a transaction marks all of its records at once. So requests that come
//! together share one commit, and a crash leaves none of them half done.

use std::collections::BTreeSet;

use floorplane_model::{Change, Key, Problem};

use crate::dirty::DirtySet;
use crate::source::Source;
use crate::state::State;

/// What one commit must write.
#[derive(Debug)]
pub struct CommitBatch {
    pub changes: Vec<Change>,
    /// If this is set, the commit must also delete each stored record whose key is not among these, which are sorted.
    pub keep_only: Option<Vec<Key>>,
}

impl State {
    /// Whether the node has a store and has been activated, so that it marks what changes.
    pub fn tracks_changes(&self) -> bool {
        self.dirty.is_some()
    }

    pub fn unsaved_count(&self) -> usize {
        self.dirty.as_ref().map_or(0, DirtySet::len)
    }

    pub fn unsaved_keys(&self) -> impl Iterator<Item = &Key> {
        self.dirty.iter().flat_map(DirtySet::keys)
    }

    /// Whether there are changes that the commit under way, if any, does not have.
    pub fn needs_commit(&self) -> bool {
        self.dirty.as_ref().is_some_and(DirtySet::has_open_changes)
    }

    /// Makes sure that there is something to commit.
    pub fn force_commit(&mut self) {
        if let Some(dirty) = &mut self.dirty {
            dirty.mark(Key::Node);
        }
    }

    /// Returns `None` if there is nothing to save. Otherwise [`Self::end_commit`] must follow.
    pub fn begin_commit(&mut self) -> Option<CommitBatch> {
        let dirty = self.dirty.as_mut().filter(|dirty| dirty.has_open_changes())?;
        // The node's record has the last revision, which would otherwise be lost with a deleted resource.
        dirty.mark(Key::Node);
        let has_orphans = dirty.begin_commit(self.last_revision);
        self.srtcp.begin_commit(self.restarts, dirty.committing_keys());
        let keys: Vec<_> = dirty.committing_keys().cloned().collect();
        Some(CommitBatch { changes: self.changes(keys), keep_only: has_orphans.then(|| self.keys()) })
    }

    /// If the commit has failed, its records are dirty again.
    pub fn end_commit(&mut self, is_saved: bool) {
        let Some(mut dirty) = self.dirty.take() else { return };
        if is_saved {
            self.srtcp.has_committed(dirty.committing_keys());
        }
        dirty.end_commit(is_saved);
        dirty.prune(|key| self.record(key).is_some());
        self.dirty = Some(dirty);
    }

    /// Takes back every request whose changes have not been saved. Returns the records that cannot be restored.
    pub fn undo_unsaved(&mut self) -> Vec<(Key, Problem)> {
        let inverse = self.dirty.as_mut().map(DirtySet::take_inverse).unwrap_or_default();
        let refused = self.apply(&inverse, Source::Undo);
        refused.into_iter().map(|(index, problem)| (inverse[index].0.clone(), problem)).collect()
    }

    /// For a process that is taking over: the first call returns every record, and each later one those that have
    /// changed since.
    pub fn take_unsent(&mut self) -> Vec<Change> {
        let used_keys: Vec<_> = self.srtcp.take_used_keys().collect();
        match self.dirty.as_mut().and_then(|dirty| dirty.unsent.replace(BTreeSet::new())) {
            None => self.records(),
            Some(mut keys) => {
                keys.extend(used_keys);
                keys.insert(Key::Node);
                self.changes(keys)
            }
        }
    }

    /// The take-over has failed, and the next one begins with every record again.
    pub fn cancel_take_over(&mut self) {
        if let Some(dirty) = &mut self.dirty {
            dirty.unsent = None;
        }
    }

    /// Marks the records of a transaction, given its inverse. A transaction that has changed nothing marks none.
    pub(crate) fn mark_changed(&mut self, inverse: Vec<Change>) {
        let Some(mut dirty) = self.dirty.take() else { return };
        if inverse.iter().any(|(key, before)| before.is_none() || self.record(key) != *before) {
            for (key, before) in inverse {
                dirty.mark_changed(key, before);
            }
            dirty.prune(|key| self.record(key).is_some());
        }
        self.dirty = Some(dirty);
    }

    /// Marks a record that has changed without a request. Nobody waits for it to be saved, and it is never undone.
    pub(crate) fn mark_observed(&mut self, key: Key) {
        if let Some(dirty) = &mut self.dirty {
            dirty.mark(key);
            self.effects.wants_commit = true;
        }
    }
}
