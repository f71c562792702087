//! The state of each SRTCP key, and the reservations that keep its indices from being used twice after a crash.
//!
//! All keys move along one line of *positions*. A key may send below `restart_offset + max(min_reserved, reserved) +
//! BLOCK`, using the committed values. Only `reserved` is the key's own. A restart adds one block to the offset, so
//! each key continues at its former limit. The offset is then raised by a *spare*, without moving the keys. Thanks to
//! the spare, keys can send through an outage of the store, a key that sends little needs no record, and a new key can
//! send before any commit. A *renewal* extends the reservations each second.
//!
//! ```text
//! start_offset + min_reserved    restart_offset + min_reserved
//!          ├──────────── spare ──────────────►├─ BLOCK ─►│ the next process begins here
//! ```
//!
//! `min_reserved` begins at a random position, so that nodes which know nothing of each other use different indices.
//!
//! An index has only 30 bits, and the spares of a thousand restarts would use them up. So the line is cut into
//! *segments*. A key's index is its position counted from the start of the segment in which the node was first given
//! the key. A key without a record belongs to the present segment.

mod entry;
mod indices;
mod parity;
mod positions;
mod standby;
#[cfg(test)]
mod tests;

pub(crate) use entry::Entry;
pub(crate) use indices::{KEYS_PER_RENEWAL, MAX_IDLE_KEYS, RENEWALS_OF_A_LONG_RUN, SrtcpIndices};
pub(crate) use positions::{MAX_WINDOWS, SPARE_BLOCKS};
pub use standby::StandbyIndexRange;
