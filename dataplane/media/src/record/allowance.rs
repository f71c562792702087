//! Limits how much speech a leg can have recorded, across all its bursts.
//!
//! A packet of a few octets can stand for most of a second of sound. Without this limit, one member who starts burst
//! after burst could fill the disk and take the recorder's time from all other calls.

use std::collections::BTreeMap;
use std::time::Duration;

use floorplane_engine::{CallId, Instant, LegId, MAX_TALKERS};

/// How much speech a leg may have recorded, as a multiple of the time that passes. A server's leg may carry all of a
/// call's talkers.
const RATE: u32 = MAX_TALKERS as u32 + 2;
const AT_ONCE: Duration = Duration::from_secs(120);

/// For each leg, the time at which its allowance will be full again.
#[derive(Debug, Default)]
pub(super) struct Allowances(BTreeMap<(CallId, LegId), Instant>);

impl Allowances {
    /// Charges a leg for some speech, and returns whether its allowance covered that.
    pub(super) fn spend(&mut self, leg: (CallId, LegId), now: Instant, speech: Duration) -> bool {
        let whole_at = self.0.entry(leg).or_insert(now);
        *whole_at = now.max(*whole_at) + speech / RATE;
        whole_at.since(now) <= AT_ONCE / RATE
    }

    pub(super) fn tidy(&mut self, now: Instant) {
        self.0.retain(|_, whole_at| *whole_at > now);
    }
}
