//! A new process takes a node over from the one that is serving.
//!
//! ```text
//! old                                              new
//! Offer ─────────────────────────────────────────► ◄─ Accept, with a pidfd of itself
//! descriptors; every record; Round(Serving) ─────► starts its workers paused, applies       ◄─ Ready
//! what has changed meanwhile; Round(Serving) ────► applies                                  ◄─ Ready
//! holds requests, closes the store; Round(Held) ─► applies, opens the store                 ◄─ Ready
//! pauses its workers; live state; Round(Paused) ─► imports, takes the token, resumes        ◄─ Serving
//! idle connections; the webhook's last event id ─► goes on with them
//! ```
//!
//! Each round begins with the sockets of the further port blocks that have been bound since the previous round.
//!
//! Packets wait in their sockets only during the last round. Until the new process takes the token, it has sent no
//! packet and written nothing, so the old one can always carry on. If the new process takes the token and then does not
//! report that it serves, the old one kills it and carries on. If that is not permitted, the old one exits, since two
//! processes must never serve at once.

mod channel;
mod error;
#[cfg(any(fuzzing, clippy))]
pub mod fuzz;
mod message;
mod new_process;
mod old_process;
mod successor;
mod token;

pub use error::TakeOverError;
pub use new_process::Predecessor;
pub use new_process::{Inherited, TakeOver};
pub use old_process::{Clients, Resources, TakeOverListener, WebhookProgress};
