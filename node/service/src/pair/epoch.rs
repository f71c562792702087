//! Asking etcd for a new epoch, which deposes the node that holds the last one.

use std::time::Duration;

use floorplane_store::etcd::{self, Outcome, Txn};
use floorplane_store::pair::{AcquiredEpoch, EtcdView, FencingToken, Heartbeat};

use super::messages::{Config, Now};

/// When a partition heals, both nodes have the address until VRRP notices. Neither asks for an epoch before that.
const VRRP_SETTLE_TIME: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub(super) struct EpochRequest {
    /// The last commit that the node has followed. The request tells whether there has been a later one.
    pub(super) loaded: Option<FencingToken>,
    /// The epoch of a request that may have got through. Asking for the same epoch again finds that out.
    epoch: Option<u64>,
    last_error: String,
}

impl EpochRequest {
    /// Returns `None` if the node cannot ask yet.
    pub(super) fn next(&mut self, now: Now, config: &Config, view: &EtcdView) -> Option<Txn> {
        let seen = view.status.as_ref().ok().filter(|seen| seen.check_format().is_ok())?;
        let is_settling = view.reach_changed_at.is_some_and(|since| now.instant - since < VRRP_SETTLE_TIME);
        if is_settling && seen.heartbeat != Heartbeat::Released {
            return None;
        }
        let (last, last_holder) = view.newest.map_or((0, 0), |token| (token.epoch, token.holder));
        let earlier = self.epoch.filter(|&epoch| epoch > last || epoch == last && config.id == last_holder);
        // An epoch that counts from the time of day is also newer than those of a store that has been lost.
        let epoch = *self.epoch.insert(earlier.unwrap_or(now.unix_ms.max(last.saturating_add(1))));
        Some(config.layout.acquire_epoch((epoch, config.id), seen, view.newest, self.loaded))
    }

    pub(super) fn take_reply(&mut self, config: &Config, reply: Result<Outcome, etcd::Error>) -> Option<AcquiredEpoch> {
        let outcome = reply.inspect_err(|error| self.report(error)).ok()?;
        AcquiredEpoch::find(&config.layout.status(&outcome.entries), self.epoch?, config.id)
    }

    /// Logs each cause once, since the request is repeated several times a second.
    pub(super) fn report(&mut self, error: &dyn std::fmt::Display) {
        let cause = error.to_string();
        if self.last_error != cause {
            tracing::error!(cause, "no epoch can be acquired yet: calls go on, and changes follow --store-down");
            self.last_error = cause;
        }
    }
}
