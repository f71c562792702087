//! Commits the dirty records, one batch at a time. Whatever changes during a commit shares the next one.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use floorplane_model::{Change, Key};
use floorplane_state::CommitBatch;
use floorplane_store::{Store, StoreDown, StoreError, Write};
use tokio::task::yield_now;
use tokio::time::timeout;

use crate::phase::Phase;
use crate::receipt::Durability;
use crate::service::Service;
use crate::store_slot::HeldStore;

/// The time between attempts while the store is down. It is also the longest that a change stays unsaved if no request
/// waits for it, and the longest that the loss of the store goes unnoticed.
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// A commit that takes longer than this, plus the time for each record, counts as failed. A SIP proxy gives up after
/// five seconds.
const STALL_TIMEOUT: Duration = Duration::from_secs(2);
const STALL_TIMEOUT_PER_RECORD: Duration = Duration::from_micros(200);
/// A commit waits for further requests only until this time has passed. The requests that are running by then may take
/// longer.
const MAX_GATHER_TIME: Duration = Duration::from_micros(500);
/// The time for the last commit, when the node stops.
const LAST_COMMIT_TIMEOUT: Duration = Duration::from_secs(5);

type Operation = fn(&mut dyn Store, &[Write]) -> Result<(), StoreError>;

impl Service {
    pub async fn run_committer(self: Arc<Self>) {
        loop {
            let is_asked = timeout(RETRY_INTERVAL, self.store.commit_due.notified()).await.is_ok();
            // A request may ask for the commit that it is already part of. That commit has checked the store.
            if is_asked && self.gather_changes().await == 0 {
                continue;
            }
            while self.save(self.store.hold().await).await.1.is_err() {
                _ = timeout(RETRY_INTERVAL, self.store.replaced.notified()).await;
            }
        }
    }

    /// Lets the requests that have already arrived join the next commit, and returns how many records are then unsaved.
    ///
    /// Clients that have just been answered often send their next requests at once. Without this they would miss the
    /// next commit by microseconds, and each commit would serve only half of the clients.
    async fn gather_changes(&self) -> usize {
        let began = Instant::now();
        let mut unsaved = self.read(|state| state.unsaved_count());
        loop {
            // During the first yield this thread polls the sockets, and during the second their tasks run.
            yield_now().await;
            if began.elapsed() < MAX_GATHER_TIME {
                yield_now().await;
            }
            let before = std::mem::replace(&mut unsaved, self.read(|state| state.unsaved_count()));
            if unsaved == before || began.elapsed() >= MAX_GATHER_TIME {
                return unsaved;
            }
        }
    }

    /// Makes the last commit of a node that is stopping. If a take-over has closed the store, this waits for its end.
    pub async fn stop_committing(&self) {
        let is_stuck = timeout(LAST_COMMIT_TIMEOUT, async { self.close_store().await.give_up() }).await.is_err();
        if is_stuck || (self.store_is_down.load(SeqCst) && self.lifecycle.phase() != Phase::Stopped) {
            let unsaved_records = self.read(|state| state.unsaved_count());
            tracing::error!(unsaved_records, "the store has not taken the last changes");
        }
    }

    /// Saves what it can, and closes the store until the next commit.
    pub(crate) async fn close_store(&self) -> HeldStore {
        self.receive_once();
        self.with_state(|state| state.renew_reservations());
        let (held, _) = self.save(self.store.hold().await).await;
        held.with_store(|store, _| store.close()).await.0
    }

    /// Answers every request that waits for a commit, and with `--store-down refuse` takes their changes back. A commit
    /// that has only stalled may still succeed.
    pub(crate) fn mark_store_down(&self) {
        let mut core = self.lock();
        if !core.state.tracks_changes() || self.store_is_down.swap(true, SeqCst) {
            return;
        }
        core.receipts.fail_all(match self.policy {
            _ if !self.lifecycle.phase().owns_calls() => Durability::Unknown,
            StoreDown::Refuse => Durability::Undone,
            StoreDown::Accept => Durability::Unsaved,
        });
        if self.policy == StoreDown::Refuse {
            for (key, problem) in core.state.undo_unsaved() {
                tracing::error!(record = key.to_string(), cause = problem.detail(), "a change cannot be taken back");
            }
        }
    }

    pub(crate) async fn save(&self, mut held: HeldStore) -> (HeldStore, Result<(), StoreError>) {
        if self.read(|state| state.unsaved_count()) == 0 {
            let is_in_place;
            (held, is_in_place) = held.with_store(|store, _| store.is_in_place()).await;
            if is_in_place == Some(false) {
                self.with_state(|state| state.force_commit());
            }
        }
        let Some(batch) = held.has_store().then(|| self.begin_commit()).flatten() else { return (held, Ok(())) };
        let began = Instant::now();
        let (mut held, mut outcome) = self.write(held, batch, |store, some| store.commit(some)).await;
        if matches!(outcome, Err(StoreError::Empty)) {
            let everything = CommitBatch { changes: self.read(|state| state.records()), keep_only: None };
            (held, outcome) = self.write(held, everything, |store, all| store.replace(all)).await;
        }
        match &outcome {
            Ok(()) => self.store.totals.lock().commits.record(began.elapsed()),
            Err(error) => self.report_failure(error),
        }
        self.end_commit(outcome.is_ok());
        (held, outcome)
    }

    fn begin_commit(&self) -> Option<CommitBatch> {
        let mut core = self.lock();
        let batch = core.state.begin_commit()?;
        core.receipts.begin_commit();
        Some(batch)
    }

    fn end_commit(&self, is_saved: bool) {
        let mut core = self.lock();
        core.state.end_commit(is_saved);
        core.receipts.end_commit();
        if is_saved {
            core.receipts.has_unsaved_replies &= core.state.needs_commit();
            if self.store_is_down.swap(false, SeqCst) {
                self.store.commit_due.notify_one();
                drop(core);
                tracing::info!("the store can be written again");
            }
        }
    }

    async fn write(
        &self,
        held: HeldStore,
        batch: CommitBatch,
        operation: Operation,
    ) -> (HeldStore, Result<(), StoreError>) {
        let limit = STALL_TIMEOUT + STALL_TIMEOUT_PER_RECORD * batch.changes.len() as u32;
        let may_lose_changes =
            self.policy == StoreDown::Accept && self.read(|state| state.unsaved_keys().any(|key| *key != Key::Node));
        let mut commit = std::pin::pin!(held.with_store(move |store, first| {
            let outcome = writes_of(store, first, batch).and_then(|writes| operation(store, &writes));
            // The next start must learn of lost changes even if the process is killed right after it has replied.
            match outcome {
                Ok(()) => {
                    first.clear();
                    store.set_behind(false);
                }
                Err(StoreError::Empty) => {}
                Err(_) if may_lose_changes => store.set_behind(true),
                Err(_) => {}
            }
            outcome
        }));
        let (held, outcome) = match timeout(limit, &mut commit).await {
            Ok(ended) => ended,
            Err(_) => {
                self.report_failure(&format_args!("a commit has taken over {limit:.1?}"));
                commit.await
            }
        };
        (held, outcome.expect("a commit begins only with a store"))
    }

    fn report_failure(&self, cause: &dyn Display) {
        self.store.totals.lock().failures += 1;
        if !self.store_is_down.load(SeqCst) {
            tracing::error!(%cause, "the store cannot be written: calls go on, and changes follow --store-down");
        }
        self.mark_store_down();
    }
}

pub(crate) fn writes_of(store: &mut dyn Store, first: &[Write], batch: CommitBatch) -> Result<Vec<Write>, StoreError> {
    let mut writes = first.to_vec();
    if let Some(live) = batch.keep_only {
        // This keeps every retry from reading the whole of an etcd that still takes no writes.
        store.commit(&[])?;
        store.read(&mut |text, _| {
            if Key::parse(text).is_some_and(|key| live.binary_search(&key).is_err()) {
                writes.push((text.into(), None));
            }
        })?;
    }
    writes.extend(batch.changes.into_iter().map(encode));
    Ok(writes)
}

fn encode((key, record): Change) -> Write {
    let value = record.map(|record| {
        let mut json = Vec::with_capacity(256);
        record.write(&mut json);
        json
    });
    (key.to_string(), value)
}
