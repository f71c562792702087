//! Two nodes on two machines, with their calls in etcd and an address that moves between them.
//!
//! ```text
//! address, polls, watch, replies ─► Machine::handle ─► actions ─► Driver ─┬─► etcd
//!                                                                         └─► the service
//! ```
//!
//! The driver runs on threads of its own, so that neither a busy API nor a slow etcd holds up the other.

mod address;
mod driver;
mod epoch;
mod follower;
mod indices;
mod joining;
mod machine;
mod messages;
mod role;
#[cfg(test)]
mod simulation;

pub use joining::{Joining, Membership};
