//! Which leg goes on which port block.
//!
//! A leg is known by its local port and remote address. So a call's first legs get a block of their
//! own while there are enough, and others share one with legs that cannot be taken for them.

mod addresses;
mod block_id;
mod blocks;
mod choose;
mod claim;
mod clients;
mod destinations;
mod evidence;
mod further;
mod nats;
mod ranking;
mod runs;
mod tally;

pub(crate) use block_id::BlockId;
pub(crate) use blocks::{Interface, Ports};
pub(crate) use further::LEGS_PER_WORKER;
pub(crate) use runs::Runs;
