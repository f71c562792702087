//! What all connections share.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use parking_lot::RwLock;
use tokio::sync::Semaphore;
use tokio::sync::mpsc::UnboundedSender;

use super::credentials::Credentials;
use super::slots::Slots;
use crate::control::Control;

const MAX_CONNECTIONS: u32 = 1024;
/// Further connections, on which only `/healthz` and `/readyz` are answered. A health check that failed because the node
/// has many clients would get it restarted, or move its pair's address.
const MAX_PROBE_CONNECTIONS: u32 = 32;
/// At most this many batches are read, run or sent at once, because each can take megabytes. Pages of lists have a
/// separate limit of the same size.
const MAX_BULK_REQUESTS: usize = 8;

#[derive(Debug)]
pub(crate) struct Server {
    pub(crate) control: Arc<Control>,
    pub(crate) credentials: RwLock<Credentials>,
    /// Takes each connection that is passed to a process that has taken over.
    pub(super) idle_connections: UnboundedSender<OwnedFd>,
    pub(super) slots: Slots,
    pub(super) probe_slots: Slots,
    pub(super) batch_permits: Arc<Semaphore>,
    pub(super) list_permits: Arc<Semaphore>,
}

impl Server {
    pub(crate) fn new(
        control: Arc<Control>,
        credentials: Credentials,
        idle_connections: UnboundedSender<OwnedFd>,
    ) -> Self {
        Self {
            control,
            credentials: credentials.into(),
            idle_connections,
            slots: Slots::new(MAX_CONNECTIONS),
            probe_slots: Slots::new(MAX_PROBE_CONNECTIONS),
            batch_permits: Arc::new(Semaphore::new(MAX_BULK_REQUESTS)),
            list_permits: Arc::new(Semaphore::new(MAX_BULK_REQUESTS)),
        }
    }

    /// Returns when no connection is open.
    pub(crate) async fn all_closed(&self) {
        self.slots.all_free().await;
        self.probe_slots.all_free().await;
    }

    /// Runs a task that may yet bring connections. [`Self::all_closed`] waits for it too.
    pub(crate) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let slot = self.slots.take(true);
        tokio::spawn(async move {
            task.await;
            drop(slot);
        });
    }
}
