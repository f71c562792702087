//! What the node is doing as a whole. This can be read without the state's lock, so a health check never waits for that.

use std::sync::Arc;

use tokio::sync::{OwnedRwLockReadGuard, RwLock, watch};

/// ```text
/// Loading ─► Active ─► HandingOver ─► Stopped
///    ▲ ▼      ▲ ▼ ▲─────────┘ if the take-over fails
///   Standby ──┘─┘
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    /// The calls are being read from the store or from the old process.
    Loading,
    /// The node is one of a pair, and follows the other.
    Standby,
    Active,
    /// Another process is taking over. New requests are not refused: they wait for whichever process goes on.
    HandingOver,
    /// Another process has taken over.
    Stopped,
}

impl Phase {
    /// Whether the calls are this node's to change and to report on.
    pub fn owns_calls(self) -> bool {
        !matches!(self, Self::Loading | Self::Standby)
    }
}

/// The phase, and a barrier that holds requests back during a take-over.
#[derive(Debug)]
pub struct Lifecycle {
    phase: watch::Sender<Phase>,
    requests: Arc<RwLock<()>>,
}

/// Whoever may start a request holds one. It must be dropped once the barrier is [closing](Lifecycle::closing) and the
/// request has been answered.
pub type RequestGuard = Arc<OwnedRwLockReadGuard<()>>;

impl Lifecycle {
    pub(crate) fn new(phase: Phase) -> Self {
        Self { phase: watch::Sender::new(phase), requests: Arc::default() }
    }

    pub fn phase(&self) -> Phase {
        *self.phase.borrow()
    }

    /// Waits while a take-over is under way. Returns `None` if that has succeeded.
    pub async fn enter(&self) -> Option<RequestGuard> {
        while self.wait_for(|phase| phase != Phase::HandingOver).await != Phase::Stopped {
            let guard = self.requests.clone().read_owned().await;
            if !matches!(self.phase(), Phase::HandingOver | Phase::Stopped) {
                return Some(Arc::new(guard));
            }
        }
        None
    }

    /// Returns when no new request may start.
    pub async fn closing(&self) {
        self.wait_for(|phase| matches!(phase, Phase::HandingOver | Phase::Stopped)).await;
    }

    pub async fn stopped(&self) {
        self.wait_for(|phase| phase == Phase::Stopped).await;
    }

    /// Enters [`Phase::HandingOver`], and returns when no request is under way.
    pub(crate) async fn drain_requests(&self) {
        self.set(Phase::HandingOver);
        drop(self.requests.write().await);
    }

    pub(crate) fn set(&self, phase: Phase) {
        self.phase.send_if_modified(|current| std::mem::replace(current, phase) != phase);
    }

    async fn wait_for(&self, until: impl Fn(Phase) -> bool) -> Phase {
        *self.phase.subscribe().wait_for(|&phase| until(phase)).await.expect("the sender lives as long as this")
    }
}

/// What a node of a pair reports besides its phase.
#[derive(Clone, Copy, Debug)]
pub struct PairStatus {
    /// It is false while the node is loading its calls, and if it has started without them.
    pub is_loaded: bool,
    pub reaches_store: bool,
    pub epoch: Option<u64>,
    /// How many stored records a standby could not serve.
    pub unservable: usize,
}

impl Default for PairStatus {
    fn default() -> Self {
        Self { is_loaded: true, reaches_store: true, epoch: None, unservable: 0 }
    }
}
