//! Runs the control plane of a node. This crate holds the only lock around the [state](floorplane_state::State), sends
//! that state's commands to the workers, commits its records, and takes the node through its [phases](Phase).
//!
//! ```text
//! request ─► Service::transact ─► state ─► workers ─► reply ─┬─► answer
//!                                   └────► committer ─► store ┘
//! store, old process, etcd ─► Service::load ─► Service::activate
//! ```

#![forbid(unsafe_code)]

mod clock;
mod committer;
mod contents;
mod error;
pub mod events;
mod loading;
mod machine;
pub mod measurements;
pub mod pair;
mod phase;
mod receipt;
mod service;
mod status;
mod store_slot;
pub mod take_over;
mod tasks;
mod threads;
mod watchdog;
mod workers;

pub use contents::{BadRecord, Contents};
pub use error::LoadError;
pub use loading::check_ports;
pub use phase::{Lifecycle, PairStatus, Phase, RequestGuard};
pub use receipt::{Durability, Receipt};
pub use service::{DeferredWake, Service, ServiceSettings};
pub use store_slot::StoreTotals;
pub use threads::Threads;
pub use watchdog::Watchdog;
pub use workers::Pending;
