//! The control plane of a node as a state machine. It has no I/O, clock, future or lock.
//!
//! ```text
//! request or expiry ─► plan ─► changes ─┐
//! store, old process, etcd, undo, merge ┴► State::apply ─► commands for the workers, and the inverse changes
//! ```
//!
//! A plan checks a request and places it, and cannot change the state. `apply` is the only code that changes tables,
//! ports and counts. See [`State`] for how to drive it.

#![forbid(unsafe_code)]

mod activation;
mod apply;
mod commit;
mod dirty;
mod effects;
mod entries;
mod former_users;
mod ids;
mod machine;
mod merge;
mod observe;
mod plan;
mod ports;
mod read;
mod records;
mod reservations;
#[cfg(test)]
mod seeded;
mod source;
mod srtcp;
mod state;
#[cfg(feature = "testing")]
pub mod testing;
#[cfg(test)]
mod tests;
mod transaction;

pub use activation::Activation;
pub use apply::LEGS_FOR_A_HOME;
pub use commit::CommitBatch;
pub use effects::{Effects, Order};
pub use machine::{BindError, Block, Machine};
pub use merge::Merged;
pub use plan::{Method, NatReport, WriteRequest};
pub use read::{LegTraffic, Paging, Query};
pub use source::Source;
pub use srtcp::StandbyIndexRange;
pub use state::{Config, Now, Size, State, Storage};
pub use transaction::{Transaction, Written};
