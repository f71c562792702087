//! What the routes can reach: the service, and the counters of the other front ends for the metrics.

use std::sync::Arc;

use floorplane_service::Service;
use parking_lot::Mutex;

use crate::ng;
use crate::webhook::Attempts;

#[derive(Debug)]
pub(crate) struct Control {
    pub(crate) service: Arc<Service>,
    pub(crate) ng: Arc<Mutex<ng::Totals>>,
    /// It is `None` without a webhook.
    pub(crate) webhook: Option<Arc<Attempts>>,
}
