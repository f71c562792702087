//! Which records have changed since the store, or a process that is taking over, last had them.
//!
//! Changes gather in a *round*, which is committed whole. So requests that come together share a commit, and a crash
//! leaves none half done: a request makes all of its changes under one hold of the registry.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tokio::sync::{Notify, watch};

use super::Registry;
use crate::store::{BadRecord, StoreDown};
use floorplane_model::Key;
use floorplane_model::{Change, Record};
use floorplane_model::{Code, Problem};

/// What has become of a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Saved,
    /// It holds, and is saved when the store is back.
    Unsaved,
    /// It has been taken back, since it could not be saved.
    Undone,
    /// The node has ceased to be the active one, and cannot tell whether the other has it.
    Unknown,
}

#[derive(Debug)]
pub(crate) enum Receipt {
    Known(Fate),
    Awaited(watch::Receiver<Option<Fate>>, Arc<Notify>),
}

#[derive(Debug)]
struct Round {
    keys: BTreeSet<Key>,
    /// With `--store-down refuse`: each record as it was before the round.
    before: BTreeMap<Key, Option<Record>>,
    /// The revision that each resource had before the round, or `None` if it did not exist. A node of a pair tells its own
    /// changes from the other's by that.
    revisions: BTreeMap<Key, Option<u64>>,
    fate: watch::Sender<Option<Fate>>,
}

#[derive(Debug)]
pub(super) struct Journal {
    policy: StoreDown,
    open: Round,
    committing: Option<Round>,
    is_down: bool,
    /// A reply has told of a change that is still unsaved.
    has_promised: Cell<bool>,
    /// For a process that is taking over.
    followed: Option<BTreeSet<Key>>,
    /// Wakes whoever commits.
    due: Arc<Notify>,
}

impl Receipt {
    /// The commit begins no sooner than this is called, so that a batch needs only one.
    pub(crate) async fn fate(self) -> Fate {
        match self {
            Self::Known(fate) => fate,
            Self::Awaited(mut fate, due) => {
                if fate.borrow().is_none() {
                    due.notify_one();
                }
                fate.wait_for(Option::is_some).await.ok().and_then(|fate| *fate).unwrap_or(Fate::Unsaved)
            }
        }
    }
}

impl Round {
    fn new() -> Self {
        Self {
            keys: BTreeSet::new(),
            before: BTreeMap::new(),
            revisions: BTreeMap::new(),
            fate: watch::Sender::new(None),
        }
    }
}

impl Journal {
    fn note(&mut self, key: Key) {
        self.followed.iter_mut().for_each(|followed| _ = followed.insert(key.clone()));
        self.open.keys.insert(key);
    }
}

/// For those who make changes.
impl Registry {
    /// Refuses a change before it is made, if it could not be saved.
    pub(crate) fn check_store(&self) -> Result<(), Problem> {
        self.check_active()?;
        match &self.journal {
            Some(Journal { is_down: true, policy: StoreDown::Refuse, .. }) => Err(store_is_down()),
            _ => Ok(()),
        }
    }

    /// For all changes so far. A request that has changed nothing needs one too: it may repeat one that is not saved yet.
    pub(crate) fn receipt(&self) -> Receipt {
        let Some(journal) = &self.journal else { return Receipt::Known(Fate::Saved) };
        match Some(&journal.open).filter(|open| !open.keys.is_empty()).or(journal.committing.as_ref()) {
            _ if journal.is_down => {
                journal.has_promised.set(true);
                Receipt::Known(Fate::Unsaved)
            }
            Some(round) => Receipt::Awaited(round.fate.subscribe(), journal.due.clone()),
            None => Receipt::Known(Fate::Saved),
        }
    }

    /// Must come before the change.
    pub(super) fn will_change(&mut self, key: impl FnOnce() -> Key) {
        let Some(journal) = &self.journal else { return };
        let key = key();
        let may_undo =
            journal.policy == StoreDown::Refuse && !journal.is_down && !journal.open.before.contains_key(&key);
        let is_first_change = !journal.open.revisions.contains_key(&key);
        let record = if may_undo || is_first_change { self.record(&key) } else { None };
        let revision = match key {
            Key::Node => Some(self.node_revision),
            _ => record.as_ref().and_then(Record::revision),
        };
        let journal = self.journal.as_mut().expect("it was there a moment ago");
        if is_first_change {
            journal.open.revisions.insert(key.clone(), revision);
        }
        if may_undo {
            journal.open.before.insert(key.clone(), record);
        }
        journal.note(key);
    }

    /// For what a worker has found out. Nobody waits for that to be saved, and it is never undone.
    pub(super) fn has_learned(&mut self, key: Key) {
        if let Some(journal) = &mut self.journal {
            journal.note(key);
            journal.due.notify_one();
        }
    }
}

impl Fate {
    /// What to answer in place of the change's own reply.
    pub(crate) fn refusal(self) -> Option<Problem> {
        match self {
            Self::Saved | Self::Unsaved => None,
            Self::Undone => Some(store_is_down()),
            Self::Unknown => {
                Some(Problem::new(Code::Standby, "the pair has failed over, with or without this change: repeat it"))
            }
        }
    }
}

fn store_is_down() -> Problem {
    Problem::new(Code::StoreDown, "the store cannot be written, and --store-down is `refuse`")
}

/// For whoever commits.
impl Registry {
    /// From now on changes are noted. `unsaved` are those that the store lacks already.
    pub(crate) fn start_journal(&mut self, policy: StoreDown, due: Arc<Notify>, unsaved: BTreeSet<Key>) {
        let open = Round { keys: unsaved, ..Round::new() };
        self.journal = Some(Journal {
            policy,
            open,
            committing: None,
            is_down: false,
            has_promised: Cell::new(false),
            followed: None,
            due,
        });
    }

    /// `None` without a store.
    pub(crate) fn store_is_up(&self) -> Option<bool> {
        self.journal.as_ref().map(|journal| !journal.is_down)
    }

    pub(crate) fn unsaved(&self) -> impl Iterator<Item = &Key> {
        self.rounds().flat_map(|round| &round.keys)
    }

    pub(crate) fn unsaved_count(&self) -> usize {
        self.rounds().map(|round| round.keys.len()).sum()
    }

    /// Whether more than the node's own record is unsaved, and would hold even if it could not be saved.
    pub(crate) fn may_lose_changes(&self) -> bool {
        self.journal.as_ref().is_some_and(|journal| journal.policy == StoreDown::Accept)
            && self.unsaved().any(|key| *key != Key::Node)
    }

    pub(crate) fn has_unsaved_promises(&self) -> bool {
        self.journal.as_ref().is_some_and(|journal| journal.has_promised.get())
    }

    /// `None` if no request has changed it since it was last saved.
    pub(super) fn revision_before_outage(&self, key: &Key) -> Option<Option<u64>> {
        self.rounds().find_map(|round| round.revisions.get(key).copied())
    }

    /// These records are now as the store has them, and no longer count as changed during the outage.
    pub(super) fn rebase_outage(&mut self, changes: &[Change]) {
        let Some(journal) = &mut self.journal else { return };
        for round in journal.committing.iter_mut().chain([&mut journal.open]) {
            for (key, _) in changes {
                round.revisions.remove(key);
            }
        }
    }

    /// Makes sure that there is something to save.
    pub(crate) fn force_commit(&mut self) {
        self.journal.iter_mut().for_each(|journal| journal.note(Key::Node));
    }

    /// `None` if there is nothing to save.
    pub(crate) fn begin_commit(&mut self) -> Option<Vec<Change>> {
        let journal = self.journal.as_mut().filter(|journal| !journal.open.keys.is_empty())?;
        // It has the last revision, which a deleted resource would otherwise take with it.
        journal.open.keys.insert(Key::Node);
        let round = std::mem::replace(&mut journal.open, Round::new());
        let changes = self.changes(round.keys.iter().cloned());
        self.ledgers.begin_commit(self.restarts, round.keys.iter());
        self.journal.as_mut()?.committing = Some(round);
        Some(changes)
    }

    pub(crate) fn end_commit(&mut self, saved: bool) {
        if !saved {
            self.store_has_failed();
        }
        let Some(journal) = &mut self.journal else { return };
        let Some(mut round) = journal.committing.take() else { return };
        if saved {
            self.ledgers.has_committed(round.keys.iter());
            round.fate.send_replace(Some(Fate::Saved));
            *journal.has_promised.get_mut() &= !journal.open.keys.is_empty();
            if std::mem::take(&mut journal.is_down) {
                journal.due.notify_one();
            }
        } else {
            journal.open.keys.append(&mut round.keys);
            journal.open.revisions.append(&mut round.revisions);
        }
    }

    /// Answers all who wait. A commit that has only stalled may still end well.
    pub(crate) fn store_has_failed(&mut self) {
        let Some(journal) = self.journal.as_mut().filter(|journal| !journal.is_down) else { return };
        journal.is_down = true;
        let fate = match journal.policy {
            _ if !self.standing.is_active => Fate::Unknown,
            StoreDown::Refuse => Fate::Undone,
            StoreDown::Accept => Fate::Unsaved,
        };
        let mut before = BTreeMap::new();
        // The older round's records replace the newer's.
        for round in [Some(&mut journal.open), journal.committing.as_mut()].into_iter().flatten() {
            *journal.has_promised.get_mut() |= fate == Fate::Unsaved && round.fate.receiver_count() > 0;
            std::mem::replace(&mut round.fate, watch::Sender::new(None)).send_replace(Some(fate));
            before.append(&mut round.before);
        }
        before.keys().for_each(|key| journal.note(key.clone()));
        for BadRecord { key, cause, .. } in self.undo(&Vec::from_iter(before)) {
            tracing::error!(record = key, cause, "a change cannot be taken back");
        }
    }

    fn rounds(&self) -> impl Iterator<Item = &Round> {
        self.journal.iter().flat_map(|journal| journal.committing.iter().chain([&journal.open]))
    }

    fn changes(&self, keys: impl Iterator<Item = Key>) -> Vec<Change> {
        keys.map(|key| (self.record(&key), key)).map(|(record, key)| (key, record)).collect()
    }
}

/// For a process that is taking over.
impl Registry {
    /// Returns everything, and notes what changes from now on.
    pub(crate) fn follow(&mut self) -> Vec<Change> {
        self.journal.iter_mut().for_each(|journal| journal.followed = Some(BTreeSet::new()));
        self.ledgers.followed().for_each(drop);
        self.all_records()
    }

    /// What has changed since the last time.
    pub(crate) fn followed_changes(&mut self) -> Vec<Change> {
        let followed = self.journal.as_mut().and_then(|journal| journal.followed.as_mut());
        let mut keys = followed.map(std::mem::take).unwrap_or_default();
        keys.extend(self.ledgers.followed().chain([Key::Node]));
        self.changes(keys.into_iter())
    }

    pub(crate) fn unfollow(&mut self) {
        self.journal.iter_mut().for_each(|journal| journal.followed = None);
    }
}
