//! Why a take-over fails.

use std::io;
use std::time::Duration;

use floorplane_store::StoreError;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum TakeOverError {
    #[error("no process is serving from that directory ({0}): start again without --take-over")]
    NoPredecessor(io::Error),
    #[error("the running process has ended or given up ({0}): if it has ended, start again without --take-over")]
    PredecessorGone(io::Error),
    #[error(
        "the running process is version {version}, whose {what} has format {theirs}, and this one reads up to format \
         {ours}: stop that process in place of taking over"
    )]
    NewerFormat { version: String, what: &'static str, theirs: u32, ours: u32 },
    #[error("the two processes have different monotonic clocks: run them in one time namespace")]
    Clock,
    #[error("the other process has given up: {0}")]
    PeerFailed(String),
    #[error("the other process has ended or given up ({0})")]
    Io(#[from] io::Error),
    #[error("{what} has taken over {limit:.1?}")]
    Timeout { what: &'static str, limit: Duration },
    #[error("what the other process has sent cannot be used: {0}")]
    Unusable(String),
    /// A client sends to a port that the new process does not have.
    #[error(transparent)]
    Ports(Box<dyn std::error::Error + Send + Sync>),
    #[error(transparent)]
    Store(StoreError),
}

impl TakeOverError {
    pub(super) fn unexpected_message() -> Self {
        Self::Unusable("a message is out of turn".into())
    }
}

/// Runs `work` with a timeout. `what` names the step in the error.
pub(super) async fn within<T>(
    limit: Duration,
    what: &'static str,
    work: impl Future<Output = T>,
) -> Result<T, TakeOverError> {
    tokio::time::timeout(limit, work).await.map_err(|_| TakeOverError::Timeout { what, limit })
}
