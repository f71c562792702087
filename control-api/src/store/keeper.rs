//! Commits the journal's rounds, one at a time. Whatever changes during a commit shares the next.

use std::sync::Arc;
use std::time::{Duration, Instant};

use floorplane_runtime::Distribution;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedMutexGuard};
use tokio::time::timeout;

use super::{Store, StoreError, Write};
use crate::control::Control;
use crate::registry::{Change, Registry};

/// Between attempts while the store is down. It is also the longest that a change waits if nobody waits for it,
/// and that the loss of the store goes unnoticed.
const RETRY_EVERY: Duration = Duration::from_secs(1);
/// A commit that takes longer than this, and so much more for each record, counts as failed. A SIP proxy gives up
/// after five seconds.
const STALL: (Duration, Duration) = (Duration::from_secs(2), Duration::from_micros(200));

#[derive(Debug)]
pub(crate) struct Keeper {
    slot: Arc<tokio::sync::Mutex<Slot>>,
    pub(crate) due: Arc<Notify>,
    /// There is a new store, to be tried at once.
    renewed: Notify,
    pub(crate) totals: Mutex<Totals>,
}

#[derive(Debug)]
struct Slot {
    /// `None` while it is another process's, or the node is stopping.
    store: Option<Box<dyn Store>>,
    /// They go ahead of the next commit.
    first: Vec<Write>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Totals {
    /// Of those that ended well.
    pub(crate) commits: Distribution,
    pub(crate) failures: u64,
    pub(crate) set_aside: usize,
}

type Operation = fn(&mut dyn Store, &[Write]) -> Result<(), StoreError>;

/// While it lasts, nothing is committed.
#[derive(Debug)]
pub(crate) struct Held(OwnedMutexGuard<Slot>);

impl Keeper {
    pub(crate) fn new(store: Option<Box<dyn Store>>) -> Self {
        let slot = Arc::new(Slot { store, first: Vec::new() }.into());
        Self { slot, due: Arc::default(), renewed: Notify::new(), totals: Mutex::default() }
    }

    pub(crate) async fn run(self: Arc<Self>, control: Arc<Control>) {
        loop {
            _ = timeout(RETRY_EVERY, self.due.notified()).await;
            while self.save(&control, self.hold().await).await.1.is_err() {
                _ = timeout(RETRY_EVERY, self.renewed.notified()).await;
            }
        }
    }

    /// Waits for the commit that is under way.
    pub(crate) async fn hold(&self) -> Held {
        Held(self.slot.clone().lock_owned().await)
    }

    /// `first` goes ahead of its first commit.
    pub(crate) async fn begin_with(&self, store: Box<dyn Store>, first: Vec<Write>) {
        *self.hold().await.0 = Slot { store: Some(store), first };
        self.renewed.notify_waiters();
        self.due.notify_one();
    }

    /// Saves what it can, and closes the store until the next commit.
    pub(crate) async fn close(&self, control: &Control) -> Held {
        control.registry().sweep_ledgers();
        let (held, _) = self.save(control, self.hold().await).await;
        held.with_store(|store, _| store.close()).await.0
    }

    pub(super) async fn save(&self, control: &Control, mut held: Held) -> (Held, Result<(), StoreError>) {
        if control.registry().unsaved_count() == 0 {
            let is_in_place;
            (held, is_in_place) = held.with_store(|store, _| store.is_in_place()).await;
            if is_in_place == Some(false) {
                control.registry().force_commit();
            }
        }
        let Some(changes) = held.0.store.as_ref().and_then(|_| control.registry().begin_commit()) else {
            return (held, Ok(()));
        };
        let began = Instant::now();
        let (mut held, mut outcome) = self.write(control, held, changes, |store, some| store.commit(some)).await;
        if matches!(outcome, Err(StoreError::Empty)) {
            let everything = control.registry().all_records();
            (held, outcome) = self.write(control, held, everything, |store, all| store.replace(all)).await;
        }
        match &outcome {
            Ok(()) => self.totals.lock().commits.record(began.elapsed()),
            Err(error) => self.has_failed(&mut control.registry(), error),
        }
        let mut registry = control.registry();
        let is_back = outcome.is_ok() && registry.store_is_up() == Some(false);
        registry.end_commit(outcome.is_ok());
        drop(registry);
        if is_back {
            tracing::info!("the store can be written again");
        }
        (held, outcome)
    }

    async fn write(
        &self,
        control: &Control,
        held: Held,
        changes: Vec<Change>,
        operation: Operation,
    ) -> (Held, Result<(), StoreError>) {
        let limit = STALL.0 + STALL.1 * changes.len() as u32;
        let may_be_missed = control.registry().may_lose_changes();
        let mut commit = std::pin::pin!(held.with_store(move |store, first| {
            let writes: Vec<_> = first.iter().cloned().chain(changes.into_iter().map(encode)).collect();
            let outcome = operation(store, &writes).inspect(|()| first.clear());
            // Before any reply, since the process may be killed right after one.
            match outcome {
                Ok(()) => store.set_behind(false),
                Err(StoreError::Empty) => {}
                Err(_) if may_be_missed => store.set_behind(true),
                Err(_) => {}
            }
            outcome
        }));
        let (held, outcome) = match timeout(limit, &mut commit).await {
            Ok(ended) => ended,
            Err(_) => {
                self.has_failed(&mut control.registry(), &format_args!("a commit has taken over {limit:.1?}"));
                commit.await
            }
        };
        (held, outcome.expect("a commit begins only with a store"))
    }

    fn has_failed(&self, registry: &mut Registry, cause: &dyn std::fmt::Display) {
        self.totals.lock().failures += 1;
        if registry.store_is_up() == Some(true) {
            tracing::error!(%cause, "the store cannot be written: calls go on, and changes follow --store-down");
        }
        registry.store_has_failed();
    }
}

impl Held {
    /// Makes sure that the store can be used.
    pub(crate) async fn open(self) -> Result<(), StoreError> {
        self.with_store(|store, _| store.open()).await.1.unwrap_or(Ok(()))
    }

    /// The store must have been closed.
    pub(crate) fn let_go(mut self) {
        self.0.store = None;
    }

    /// As [`Store::note_restart`].
    pub(super) async fn note_restart(self, restarts: u32) -> bool {
        self.with_store(move |store, _| store.note_restart(restarts)).await.1 == Some(true)
    }

    pub(super) fn write_first(&mut self, writes: Vec<Write>) {
        self.0.first = writes;
    }

    /// On a thread that may block.
    async fn with_store<T: Send + 'static>(
        mut self,
        work: impl FnOnce(&mut dyn Store, &mut Vec<Write>) -> T + Send + 'static,
    ) -> (Self, Option<T>) {
        let work = move || {
            let Slot { store, first } = &mut *self.0;
            let outcome = store.as_mut().map(|store| work(&mut **store, first));
            (self, outcome)
        };
        match tokio::task::spawn_blocking(work).await {
            Ok(ended) => ended,
            Err(stopping) if stopping.is_cancelled() => std::future::pending().await,
            // A node that seemed to save and did not would lose more than a restart does.
            Err(_) => std::process::abort(),
        }
    }
}

fn encode((key, record): Change) -> Write {
    let value = record.map(|record| {
        let mut json = Vec::with_capacity(256);
        record.write(&mut json);
        json
    });
    (key.to_string(), value)
}
