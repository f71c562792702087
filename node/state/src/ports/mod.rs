//! Chooses the port block of each leg. A block is a media port, an RTCP port and a floor port on one worker.
//!
//! A worker recognises a leg by its local port and its remote address. So a call's first legs each get a block of their
//! own while there are enough. Other legs share a block with legs whose packets cannot be mistaken for theirs.

mod addresses;
mod block_id;
mod blocks;
mod choose;
mod claim;
mod clients;
mod destinations;
mod evidence;
mod further;
mod hairpins;
mod multiset;
mod nats;
mod party;
mod random;
mod ranking;
mod runs;

pub(crate) use block_id::BlockId;
pub(crate) use blocks::{Interface, Ports};
pub(crate) use further::LEGS_PER_WORKER;
pub(crate) use party::Party;
pub(crate) use runs::Runs;
