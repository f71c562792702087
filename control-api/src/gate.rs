//! Holds requests back while another process takes over. None is refused: they wait, for whichever process goes on.

use std::sync::Arc;

use tokio::sync::{OwnedRwLockReadGuard, RwLock, watch};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Open,
    Paused,
    HandedOver,
}

#[derive(Debug)]
pub(crate) struct Gate {
    phase: watch::Sender<Phase>,
    passes: Arc<RwLock<()>>,
}

/// Whoever may start a request holds one, until the gate is [closing](Gate::closing) and the request is answered.
pub(crate) type Pass = Arc<OwnedRwLockReadGuard<()>>;

impl Gate {
    pub(crate) fn new() -> Self {
        Self { phase: watch::Sender::new(Phase::Open), passes: Arc::default() }
    }

    /// Waits while it is paused. `None` once the node has been handed over.
    pub(crate) async fn enter(&self) -> Option<Pass> {
        while self.wait(|phase| phase != Phase::Paused).await == Phase::Open {
            let pass = self.passes.clone().read_owned().await;
            if *self.phase.borrow() == Phase::Open {
                return Some(Arc::new(pass));
            }
        }
        None
    }

    pub(crate) async fn closing(&self) {
        self.wait(|phase| phase != Phase::Open).await;
    }

    pub(crate) async fn handed_over(&self) {
        self.wait(|phase| phase == Phase::HandedOver).await;
    }

    pub(crate) fn is_handed_over(&self) -> bool {
        *self.phase.borrow() == Phase::HandedOver
    }

    /// Returns when no request is under way.
    pub(crate) async fn pause(&self) {
        self.phase.send_replace(Phase::Paused);
        drop(self.passes.write().await);
    }

    pub(crate) fn open(&self) {
        self.phase.send_replace(Phase::Open);
    }

    pub(crate) fn hand_over(&self) {
        self.phase.send_replace(Phase::HandedOver);
    }

    async fn wait(&self, until: impl Fn(Phase) -> bool) -> Phase {
        *self.phase.subscribe().wait_for(|&phase| until(phase)).await.expect("the gate holds the sender")
    }
}
