//! Telling each request whether its change has reached the store.

use std::sync::Arc;

use floorplane_model::{Code, Problem};
use tokio::sync::{Notify, watch};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Durability {
    /// The store has the change, or the node has no store.
    Saved,
    /// The change holds, and will be saved when the store is back.
    Unsaved,
    /// The change has been taken back, because it could not be saved.
    Undone,
    /// The node has ceased to be the active one, and cannot tell whether the other node has the change.
    Unknown,
}

impl Durability {
    /// What to answer in place of the change's own reply.
    pub fn refusal(self) -> Option<Problem> {
        match self {
            Self::Saved | Self::Unsaved => None,
            Self::Undone => {
                Some(Problem::new(Code::StoreDown, "the store cannot be written, and --store-down is `refuse`"))
            }
            Self::Unknown => {
                Some(Problem::new(Code::Standby, "the pair has failed over, with or without this change: repeat it"))
            }
        }
    }
}

#[derive(Debug)]
pub enum Receipt {
    Known(Durability),
    /// The outcome of a commit, and the signal that asks for that commit.
    Awaited(watch::Receiver<Option<Durability>>, Arc<Notify>),
}

impl Receipt {
    /// The commit is asked for only when this is called, so that a whole batch of requests needs just one.
    pub async fn durability(self) -> Durability {
        match self {
            Self::Known(durability) => durability,
            Self::Awaited(mut outcome, commit_due) => {
                if outcome.borrow().is_none() {
                    commit_due.notify_one();
                }
                outcome.wait_for(Option::is_some).await.ok().and_then(|outcome| *outcome).unwrap_or(Durability::Unsaved)
            }
        }
    }
}

/// The requests that wait for the commit under way, and those that wait for the next.
#[derive(Debug, Default)]
pub(crate) struct Receipts {
    next: watch::Sender<Option<Durability>>,
    committing: Option<watch::Sender<Option<Durability>>>,
    /// A reply has reported a change that is still unsaved.
    pub(crate) has_unsaved_replies: bool,
}

impl Receipts {
    /// A receipt for all changes so far. A request that has changed nothing needs one too, because it may repeat a
    /// change that has not been saved yet.
    pub(crate) fn issue(&self, needs_next_commit: bool, commit_due: &Arc<Notify>) -> Receipt {
        let commit = if needs_next_commit { Some(&self.next) } else { self.committing.as_ref() };
        commit.map_or(Receipt::Known(Durability::Saved), |commit| {
            Receipt::Awaited(commit.subscribe(), commit_due.clone())
        })
    }

    pub(crate) fn begin_commit(&mut self) {
        self.committing = Some(std::mem::take(&mut self.next));
    }

    pub(crate) fn end_commit(&mut self) {
        if let Some(commit) = self.committing.take() {
            commit.send_replace(Some(Durability::Saved));
        }
    }

    /// Answers every request that is waiting.
    pub(crate) fn fail_all(&mut self, outcome: Durability) {
        for commit in [Some(&mut self.next), self.committing.as_mut()].into_iter().flatten() {
            self.has_unsaved_replies |= outcome == Durability::Unsaved && commit.receiver_count() > 0;
            std::mem::take(commit).send_replace(Some(outcome));
        }
    }
}
