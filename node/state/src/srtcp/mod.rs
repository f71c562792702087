//! The ledger of each SRTCP key, and the reservations that keep its indices from being used twice after a crash.
//!
//! All keys move along one line of *positions*. A key may send below `lead + max(floor, mark) + BLOCK`, by what the
//! store has of those three. A restart adds a block to the lead, and each key goes on from `lead + max(floor, mark)`.
//! The lead is then raised by a *spare*, which leaves the keys where they are. So every key can outlast an outage of
//! the store, a key that sends little needs no record, and a new one can send before anything has been committed.
//!
//! ```text
//!    first + floor                      lead + floor
//!          ├──────────── spare ──────────────►├─ BLOCK ─►│ the next process begins here
//! ```
//!
//! The floor begins at a random position, so that nodes which know nothing of each other use different indices.
//!
//! An index has only 30 bits, and the spares of a thousand restarts would use them up. So the line is cut into *laps*,
//! and a key's index is its position counted from the start of the lap in which the node was first given that key.
//! A key without a record is of the present lap.

mod entry;
mod indices;
mod lanes;
mod positions;
mod reservations;
mod standby;
#[cfg(test)]
mod tests;

pub(crate) use indices::SrtcpIndices;
pub(crate) use positions::SPARE_BLOCKS;
pub use standby::StandbyIndexRange;
