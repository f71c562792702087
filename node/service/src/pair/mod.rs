//! Two nodes on two machines, with their calls in etcd and an address that moves between them.
//!
//! ```text
//! address ─┐                     ┌─ standby: snapshot, follower ◄─ watch ─┐
//!          ├─► member, in turn ──┤                                        ├─ etcd (see layout)
//! scout ───┘                     └─ active: claim, then writer ── commit ─┘
//! ```
//!
//! It all runs on threads of its own, so that neither a busy API nor a slow etcd holds up the other.

mod active;
mod address;
mod follower;
mod joining;
mod member;
mod standby;

pub use joining::{Joining, Membership};
