//! The time of day, for what must hold across processes. Before 1970 it is zero.

use std::time::UNIX_EPOCH;

pub(crate) fn unix_micros() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64
}

pub(crate) fn unix_millis() -> u64 {
    unix_micros() / 1000
}
