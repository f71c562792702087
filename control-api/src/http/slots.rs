//! A limit on connections, which clients without the token cannot use to keep the controller out.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

#[derive(Debug)]
pub(super) struct Slots {
    capacity: u32,
    free: Arc<Semaphore>,
    /// The connections that had not shown the token when this was last checked, the oldest first.
    untrusted: Mutex<VecDeque<Weak<Slot>>>,
}

/// A place within the limit. A connection holds one, and so does any work for that connection which may outlast it.
#[derive(Debug)]
pub(super) struct Slot {
    /// An evicted connection shares its permit with the new one, until it has ended.
    permit: Arc<OwnedSemaphorePermit>,
    is_trusted: AtomicBool,
    evicted: Notify,
}

impl Slots {
    pub(super) fn new(capacity: u32) -> Self {
        Self { capacity, free: Arc::new(Semaphore::new(capacity as usize)), untrusted: Mutex::default() }
    }

    /// Takes a free slot, or else evicts the oldest connection that is not trusted.
    pub(super) fn take(&self, is_trusted: bool) -> Option<Arc<Slot>> {
        let mut untrusted = self.untrusted.lock();
        untrusted.retain(|slot| slot.upgrade().is_some_and(|slot| !slot.is_trusted.load(Relaxed)));
        let permit = self.free.clone().try_acquire_owned().ok().map(Arc::new).or_else(|| {
            let oldest = std::iter::from_fn(|| untrusted.pop_front()).find_map(|slot| slot.upgrade())?;
            oldest.evicted.notify_one();
            Some(oldest.permit.clone())
        })?;
        let slot = Arc::new(Slot { permit, is_trusted: is_trusted.into(), evicted: Notify::new() });
        untrusted.push_back(Arc::downgrade(&slot));
        Some(slot)
    }

    pub(super) fn is_full(&self) -> bool {
        self.free.available_permits() == 0
    }

    pub(super) async fn all_free(&self) {
        drop(self.free.acquire_many(self.capacity).await);
    }
}

impl Slot {
    /// From now on the connection is never evicted.
    pub(super) fn trust(&self) {
        self.is_trusted.store(true, Relaxed);
    }

    pub(super) async fn evicted(&self) {
        self.evicted.notified().await;
    }
}
