//! The limit on connections. Clients without the token cannot use it to keep the controller out.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

const MOST_CONNECTIONS: u32 = 1024;

#[derive(Debug)]
pub(super) struct Places {
    free: Arc<Semaphore>,
    /// Those that had not shown the token when last looked at, the oldest first.
    strangers: Mutex<VecDeque<Weak<Place>>>,
}

/// Held by a connection, and by any work for it that may outlast it.
#[derive(Debug)]
pub(super) struct Place {
    /// Shared with the connection that has displaced this one, until this one has ended.
    permit: Arc<OwnedSemaphorePermit>,
    is_trusted: AtomicBool,
    displaced: Notify,
}

impl Places {
    pub(super) fn new() -> Self {
        Self { free: Arc::new(Semaphore::new(MOST_CONNECTIONS as usize)), strangers: Mutex::default() }
    }

    /// A free place, or else that of the oldest stranger.
    pub(super) fn take(&self, is_trusted: bool) -> Option<Arc<Place>> {
        let mut strangers = self.strangers.lock();
        strangers.retain(|place| place.upgrade().is_some_and(|place| !place.is_trusted.load(Relaxed)));
        let permit = self.free.clone().try_acquire_owned().ok().map(Arc::new).or_else(|| {
            let oldest = std::iter::from_fn(|| strangers.pop_front()).find_map(|place| place.upgrade())?;
            oldest.displaced.notify_one();
            Some(oldest.permit.clone())
        })?;
        let place = Arc::new(Place { permit, is_trusted: is_trusted.into(), displaced: Notify::new() });
        strangers.push_back(Arc::downgrade(&place));
        Some(place)
    }

    pub(super) async fn all_free(&self) {
        drop(self.free.acquire_many(MOST_CONNECTIONS).await);
    }
}

impl Place {
    /// From now on it is never displaced.
    pub(super) fn trust(&self) {
        self.is_trusted.store(true, Relaxed);
    }

    pub(super) async fn displaced(&self) {
        self.displaced.notified().await;
    }
}
