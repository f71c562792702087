//! The records that have changed since the store last had them.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use floorplane_model::{Change, Key, Record};

/// While the store is down, the set remembers at most about this many resources that were created and deleted again.
const MAX_TRANSIENT_KEYS: usize = 4096;

/// A restart or a failover skips this many revisions, which unsaved changes may have used, so that no ETag is given out
/// twice.
pub(crate) const REVISION_SKIP: u64 = 10_000_000;

/// What a dirty record was before its first unsaved change.
#[derive(Debug)]
enum Base {
    /// No request has changed it. Only observed fields or the node's own bookkeeping have changed.
    Same,
    /// A request has changed it from this, where `None` means that it did not exist.
    Was(Option<Record>),
    /// A request has created it, and the commit with this last revision was the first to try to save it.
    Sent(u64),
}

impl Base {
    fn before_requests(&self) -> Option<&Option<Record>> {
        match self {
            Self::Same => None,
            Self::Was(record) => Some(record),
            Self::Sent(_) => Some(&None),
        }
    }
}

/// The keys of the unsaved records. Changes gather in the open batch while the batch before them is being committed.
#[derive(Debug, Default)]
pub(crate) struct DirtySet {
    open: BTreeMap<Key, Base>,
    committing: BTreeMap<Key, Base>,
    /// The size at which the open batch is next searched for resources that have come and gone.
    prune_at: usize,
    /// Keys have been forgotten that a failed commit may still have written, so the store may hold stale records.
    pub(crate) may_have_orphans: bool,
    /// A commit has failed since the last one that succeeded.
    has_failed: bool,
    /// The last revisions of the commits that have been tried since one succeeded. Skipping revisions starts a new range.
    attempts: Vec<RangeInclusive<u64>>,
    /// While another process is taking over: the keys that have changed since it was last sent any.
    pub(crate) unsent: Option<BTreeSet<Key>>,
}

impl DirtySet {
    pub(crate) fn len(&self) -> usize {
        self.open.len() + self.committing.len()
    }

    pub(crate) fn has_open_changes(&self) -> bool {
        !self.open.is_empty()
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &Key> {
        self.committing.keys().chain(self.open.keys())
    }

    pub(crate) fn committing_keys(&self) -> impl Iterator<Item = &Key> {
        self.committing.keys()
    }

    pub(crate) fn contains(&self, key: &Key) -> bool {
        self.open.contains_key(key) || self.committing.contains_key(key)
    }

    /// The record as it was before requests changed it, if any has since it was last saved.
    pub(crate) fn base(&self, key: &Key) -> Option<&Option<Record>> {
        [&self.committing, &self.open].into_iter().find_map(|batch| batch.get(key)?.before_requests())
    }

    /// Whether the record is new, and was part of a commit that seemed to fail and had one of these last revisions.
    pub(crate) fn was_created_by(&self, key: &Key, commits: &[u64]) -> bool {
        let Some(Base::Sent(first)) = self.committing.get(key).or(self.open.get(key)) else { return false };
        commits.iter().any(|revision| revision >= first && self.attempts.iter().any(|range| range.contains(revision)))
    }

    /// Marks a record that has changed in a way that is never undone.
    pub(crate) fn mark(&mut self, key: Key) {
        self.entry(key);
    }

    /// Marks a record that a request has changed from `before`.
    pub(crate) fn mark_changed(&mut self, key: Key, before: Option<Record>) {
        if let base @ Base::Same = self.entry(key) {
            *base = Base::Was(before);
        }
    }

    /// The record is now as the store has it, so a later merge must not count it as changed by this node.
    pub(crate) fn forget_base(&mut self, key: &Key) {
        for batch in [&mut self.committing, &mut self.open] {
            if let Some(base) = batch.get_mut(key) {
                *base = Base::Same;
            }
        }
    }

    /// Returns whether the commit must also delete every stored record that the state lacks.
    pub(crate) fn begin_commit(&mut self, last_revision: u64) -> bool {
        self.committing = std::mem::take(&mut self.open);
        for base in self.committing.values_mut() {
            if matches!(base, Base::Was(None)) {
                *base = Base::Sent(last_revision);
            }
        }
        let earlier = self.attempts.pop_if(|range| last_revision.abs_diff(*range.end()) < REVISION_SKIP / 2);
        self.attempts.push(earlier.map_or(last_revision, |range| *range.start())..=last_revision);
        self.may_have_orphans
    }

    pub(crate) fn end_commit(&mut self, is_saved: bool) {
        let committed = std::mem::take(&mut self.committing);
        self.has_failed = !is_saved;
        if is_saved {
            self.prune_at = 0;
            self.may_have_orphans = false;
            self.attempts.clear();
            return;
        }
        for (key, base) in committed {
            if base.before_requests().is_some() || !self.open.contains_key(&key) {
                self.open.insert(key, base);
            }
        }
    }

    /// Returns the changes that take back every unsaved request. Their keys stay dirty, because a commit that has
    /// failed may still have been written.
    pub(crate) fn take_inverse(&mut self) -> Vec<Change> {
        let mut inverse = BTreeMap::new();
        // The batch that is being committed is the older one, so its versions replace those of the open batch.
        for (key, base) in self.open.iter_mut().chain(&mut self.committing) {
            if let Some(record) = std::mem::replace(base, Base::Same).before_requests() {
                inverse.insert(key.clone(), record.clone());
            }
        }
        for key in inverse.keys() {
            self.mark(key.clone());
        }
        inverse.into_iter().collect()
    }

    /// Bounds the memory that a long outage of the store takes, by forgetting the resources that were created and
    /// deleted during it. The searches become rarer as the set grows, so their cost per change is constant.
    pub(crate) fn prune(&mut self, exists: impl Fn(&Key) -> bool) {
        if !self.committing.is_empty() || self.open.len() < self.prune_at.max(MAX_TRANSIENT_KEYS) {
            return;
        }
        let before = self.open.len();
        self.open.retain(|key, base| !matches!(base.before_requests(), Some(None)) || exists(key));
        self.may_have_orphans |= self.has_failed && self.open.len() < before;
        self.prune_at = self.open.len() + MAX_TRANSIENT_KEYS.max(self.open.len() / 2);
        self.mark(Key::Node);
    }

    fn entry(&mut self, key: Key) -> &mut Base {
        if let Some(unsent) = &mut self.unsent {
            unsent.insert(key.clone());
        }
        self.open.entry(key).or_insert(Base::Same)
    }
}
