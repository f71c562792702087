//! The time of day, for what must hold across processes. Before 1970 it is zero.

use std::time::UNIX_EPOCH;

use floorplane_state::Now;

pub(crate) fn unix_micros() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64
}

pub(crate) fn now() -> Now {
    Now { instant: floorplane_runtime::now(), unix_ms: unix_micros() / 1000 }
}
