//! Access to the store, whose methods block, from asynchronous tasks.

use std::sync::Arc;

use floorplane_runtime::Distribution;
use floorplane_store::{Store, StoreError, Write};
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedMutexGuard};

#[derive(Debug)]
pub(crate) struct StoreSlot {
    slot: Arc<tokio::sync::Mutex<Slot>>,
    /// There are changes that should be committed now.
    pub(crate) commit_due: Arc<Notify>,
    /// The slot has a new store, which should be tried at once.
    pub(crate) replaced: Notify,
    pub(crate) totals: Mutex<StoreTotals>,
}

#[derive(Debug)]
struct Slot {
    /// It is `None` while the store is another process's, or the node is stopping.
    store: Option<Box<dyn Store>>,
    /// These writes go ahead of the next commit's own.
    first: Vec<Write>,
}

#[derive(Clone, Debug, Default)]
pub struct StoreTotals {
    /// How long the commits have taken that succeeded.
    pub commits: Distribution,
    pub failures: u64,
    pub quarantined: usize,
}

/// While this exists, nobody else commits.
#[derive(Debug)]
pub(crate) struct HeldStore(OwnedMutexGuard<Slot>);

impl StoreSlot {
    pub(crate) fn new(store: Option<Box<dyn Store>>) -> Self {
        let slot = Arc::new(Slot { store, first: Vec::new() }.into());
        Self { slot, commit_due: Arc::default(), replaced: Notify::new(), totals: Mutex::default() }
    }

    /// Waits for the commit that is under way.
    pub(crate) async fn hold(&self) -> HeldStore {
        HeldStore(self.slot.clone().lock_owned().await)
    }

    /// `first` goes ahead of the new store's first commit. That commit is made at once only if something is unsaved, or
    /// the caller has forced a commit.
    pub(crate) async fn replace(&self, store: Box<dyn Store>, first: Vec<Write>) {
        *self.hold().await.0 = Slot { store: Some(store), first };
        self.replaced.notify_waiters();
        self.commit_due.notify_one();
    }
}

impl HeldStore {
    pub(crate) fn has_store(&self) -> bool {
        self.0.store.is_some()
    }

    /// Makes sure that the store can be used.
    pub(crate) async fn open(self) -> Result<(), StoreError> {
        self.with_store(|store, _| store.open()).await.1.unwrap_or(Ok(()))
    }

    /// Empties the slot. The store must have been closed.
    pub(crate) fn give_up(mut self) {
        self.0.store = None;
    }

    pub(crate) fn write_first(&mut self, writes: Vec<Write>) {
        self.0.first = writes;
    }

    /// Runs `work` on a thread that may block. It also gets the writes that must go first.
    pub(crate) async fn with_store<T: Send + 'static>(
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
            // A panic in the store ends the process. A node that only seemed to save would lose more than a restart does.
            Err(_) => std::process::abort(),
        }
    }
}
