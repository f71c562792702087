//! A new process takes a node over from the one that is serving.
//!
//! ```text
//! old                                              new
//! Offer ─────────────────────────────────────────► ◄─ Accept
//! descriptors; every record; Round(Serving) ─────► starts its workers paused, adopts        ◄─ Ready
//! what has changed meanwhile; Round(Serving) ────► adopts                                   ◄─ Ready
//! holds requests, closes the store; Round(Held) ─► adopts, opens the store                  ◄─ Ready
//! pauses its workers; live state; Round(Paused) ─► imports, takes the token, resumes        ◄─ Serving
//! idle connections; the webhook's place ─────────► goes on with them
//! ```
//!
//! Each round begins with the sockets of the further port blocks that have been bound since the last.
//!
//! Packets wait in their sockets only during the last round. Until the token is taken, the new process has sent no
//! packet and written nothing, so the old one can always carry on.

mod channel;
#[cfg(any(fuzzing, clippy))]
pub(crate) mod fuzz;
mod give;
mod message;
mod take;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

pub(crate) use give::{Estate, await_successor};
pub use take::Predecessor;
pub(crate) use take::{Legacy, Succession};

/// What an old process has left over once the new one is serving.
#[derive(Debug)]
pub(crate) enum Leftover {
    Connection(OwnedFd),
    /// The id of the last event that the webhook is done with.
    Webhook(u64),
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum HandOverError {
    #[error("no process is serving from that directory ({0}): start again without --take-over")]
    Nobody(io::Error),
    #[error("the running process has ended or given up ({0}): if it has ended, start again without --take-over")]
    Abandoned(io::Error),
    #[error(
        "the running process is version {version}, whose {what} has format {theirs}, and this one reads up to format \
         {ours}: stop that process in place of taking over"
    )]
    Newer { version: String, what: &'static str, theirs: u32, ours: u32 },
    #[error("the two processes have different monotonic clocks: run them in one time namespace")]
    Clock,
    #[error("the other process has given up: {0}")]
    Other(String),
    #[error("the other process has ended or given up ({0})")]
    Gone(#[from] io::Error),
    #[error("{what} has taken over {limit:.1?}")]
    Late { what: &'static str, limit: Duration },
    #[error("what the other process has sent cannot be used: {0}")]
    Unusable(String),
}

/// Whoever takes it may use the sockets. It is an eventfd that holds one, which only one read can get.
fn take_token(token: impl AsFd) -> bool {
    rustix::io::read(token, &mut [0; 8]).is_ok()
}

async fn within<T>(limit: Duration, what: &'static str, work: impl Future<Output = T>) -> Result<T, HandOverError> {
    tokio::time::timeout(limit, work).await.map_err(|_| HandOverError::Late { what, limit })
}
