//! Merging the store into a node of a pair that has served without the other node's last commits.
//!
//! The stored changes were acknowledged as durable, so they all hold. This node's own changes hold too, unless they
//! clash with those.

mod clash;
mod renumber;
mod take_in;
mod versions;

pub use take_in::Merged;
