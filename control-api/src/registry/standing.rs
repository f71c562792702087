//! What becomes of the registry when a node of a pair changes its role.

use std::collections::BTreeSet;
use std::sync::Arc;

use floorplane_engine::{Command, Instant};
use tokio::sync::Notify;

use super::ledgers::{IndexLoan, Ledgers};
use super::{Occasion, Record, Registry, random_boot_id};
use crate::StoreDown;
use crate::workers::Pending;
use floorplane_model::Key;
use floorplane_model::Secret;
use floorplane_model::{Code, Problem};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Standing {
    pub(crate) is_active: bool,
    pub(crate) is_loaded: bool,
    pub(crate) reaches_store: bool,
    pub(crate) epoch: Option<u64>,
    /// Stored records that a standby could not serve.
    pub(crate) unservable: usize,
    pub(super) serving_since: Instant,
}

impl Standing {
    pub(super) fn alone() -> Self {
        let serving_since = Instant::default();
        Self { is_active: true, is_loaded: true, reaches_store: true, epoch: None, unservable: 0, serving_since }
    }
}

/// For those who ask.
impl Registry {
    pub(crate) fn check_active(&self) -> Result<(), Problem> {
        let refusal = || Problem::new(Code::Standby, "this node stands by: use the one that has the pair's address");
        if self.standing.is_active { Ok(()) } else { Err(refusal()) }
    }

    /// Refuses a key that the store would hold in clear. One that the resource has already is no worse for being kept.
    pub(super) fn check_key(&self, field: &str, old: Option<&Secret>, new: Option<&Secret>) -> Result<(), Problem> {
        if self.refuses_floor_keys && new.is_some() && new != old {
            let detail = "would be written to etcd in clear: give both nodes of the pair the same --state-key-file, or \
                          --state-sealing off if that is meant";
            return Err(Problem::of_field(Code::Unsupported, field, detail));
        }
        Ok(())
    }

    pub(crate) fn active_boot_id(&self) -> Option<Arc<str>> {
        self.standing.is_active.then(|| self.boot_id.clone())
    }

    /// Whether the active node can write it, or a standby could. `None` without a store.
    pub(crate) fn has_use_of_store(&self) -> Option<bool> {
        match self.standing {
            Standing { is_active: true, reaches_store: true, .. } => self.store_is_up(),
            Standing { reaches_store, .. } => Some(reaches_store),
        }
    }

    /// Whether its calls have been awake, since they were last loaded.
    pub(crate) fn has_served(&self) -> bool {
        self.journal.is_some()
    }

    pub(crate) fn has(&self, key: &Key) -> bool {
        self.record(key).is_some()
    }
}

/// To serve.
impl Registry {
    /// For calls that have been loaded. With a `loan`, keys may send before anything is committed.
    pub(crate) fn promote(
        &mut self,
        policy: StoreDown,
        due: Arc<Notify>,
        loan: Option<IndexLoan>,
        was_lost: bool,
        can_commit: bool,
    ) {
        self.leap(1);
        self.ledgers.begin_term(loan);
        self.start_journal(policy, due, BTreeSet::from([Key::Node]));
        if !can_commit {
            self.store_has_failed();
        }
        if was_lost {
            self.renew_boot_id();
        }
        let mapped: BTreeSet<_> = self.bearers.values().flat_map(|bearer| bearer.calls.iter().cloned()).collect();
        mapped.iter().for_each(|call| self.recall_subchannels(call));
    }

    /// For calls that it has served before. If it `is_cut_off`, the other node may have served them since.
    pub(crate) fn resume(&mut self, is_cut_off: bool, was_lost: bool) {
        if is_cut_off {
            self.leap(2);
            self.has_learned(Key::Node);
        }
        if was_lost {
            self.renew_boot_id();
        }
    }

    pub(crate) fn serve(&mut self) -> Pending {
        let (serving_since, sequence_offset) = (floorplane_runtime::now(), self.sequence_offset());
        self.standing = Standing { is_active: true, unservable: 0, serving_since, ..self.standing };
        self.workers.tell_all(|| Command::Serve { sequence_offset })
    }

    pub(crate) fn renew_boot_id(&mut self) {
        self.boot_id = random_boot_id();
        self.has_learned(Key::Node);
    }

    /// The legs whose session's client is not known to have accepted its Connect.
    pub(crate) fn unanswered_sessions(&self) -> Vec<Key> {
        let legs = self.sessions.values().filter_map(|session| session.leg.as_ref());
        legs.filter(|(call, leg)| !self.calls[call].legs[leg].accepted).map(|(call, leg)| Key::leg(call, leg)).collect()
    }

    pub(crate) fn connect_again(&mut self, key: &Key) {
        let Some(record) = self
            .record(key)
            .filter(|record| matches!(record, Record::Leg(leg) if !leg.accepted && leg.local.is_none()))
        else {
            return;
        };
        self.forget(key);
        if let Err(problem) = self.adopt(&[(key.clone(), Some(record))], Occasion::Restart) {
            tracing::error!(record = %key, cause = problem.detail(), "a session cannot be connected again");
        }
    }
}

/// To stand by.
impl Registry {
    /// The workers go silent, and no request changes anything.
    pub(crate) fn step_down(&mut self) -> Option<Pending> {
        std::mem::take(&mut self.standing.is_active).then(|| self.workers.tell_all(|| Command::StandBy))
    }

    /// Returns what is to be [forgotten](Self::forget), in order.
    pub(crate) fn begin_forgetting(&mut self) -> Vec<Key> {
        self.journal = None;
        let (calls, sessions) =
            (self.calls.keys().map(|name| Key::call(name)), self.sessions.keys().cloned().map(Key::Session));
        calls.chain(sessions).chain(self.bearers.keys().cloned().map(Key::Bearer)).collect()
    }

    pub(crate) fn forget(&mut self, key: &Key) {
        self.make_way(&[(key.clone(), None)], Occasion::Follow);
    }

    pub(crate) fn end_forgetting(&mut self) {
        (self.ledgers, self.last_revision, self.restarts) = (Ledgers::of_pair(), 0, 0);
    }
}
