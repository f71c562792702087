//! What the node reports about itself.

use std::sync::atomic::Ordering::SeqCst;

use floorplane_model::NodeView;
use floorplane_state::{Size, State, Storage};

use crate::phase::PairStatus;
use crate::service::Service;
use crate::store_slot::StoreTotals;

impl Service {
    pub fn node_view(&self, state: &State) -> NodeView {
        let Size { calls, legs, sessions, bearers } = state.size();
        let (spec, revision) = state.node();
        let pair = *self.pair.lock();
        let egress = self.egress.get();
        NodeView {
            version: env!("CARGO_PKG_VERSION"),
            boot_id: state.boot_id().to_string(),
            started_ms: self.started_ms,
            io: self.io.name(),
            egress: egress.way.name(),
            egress_reason: egress.reason,
            role: self.role(),
            loaded: pair.is_loaded,
            epoch: pair.epoch,
            store: self.store_status(),
            workers: self.worker_count(),
            calls,
            legs,
            sessions,
            bearers,
            draining: spec.draining,
            revision,
        }
    }

    pub fn role(&self) -> &'static str {
        if self.lifecycle.phase().owns_calls() { "active" } else { "standby" }
    }

    /// Whether the active node can write the store, or a standby could. Returns `None` without a store.
    pub fn store_status(&self) -> Option<&'static str> {
        let has_failed = self.lifecycle.phase().owns_calls() && self.store_is_down.load(SeqCst);
        let is_up = self.pair.lock().reaches_store && !has_failed;
        (self.storage != Storage::None).then_some(if is_up { "up" } else { "down" })
    }

    /// Returns `None` without a store.
    pub fn store_totals(&self) -> Option<StoreTotals> {
        (self.storage != Storage::None).then(|| self.store.totals.lock().clone())
    }

    /// Returns `None` unless the node is one of a pair.
    pub fn pair_status(&self) -> Option<PairStatus> {
        (self.storage == Storage::Pair).then(|| *self.pair.lock())
    }
}
