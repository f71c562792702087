//! The interfaces through which a node is controlled and watched: HTTP, ng, the webhook and the metrics. They turn
//! requests into calls of the [service](floorplane_service::Service), which holds the state.
//!
//! ```text
//! http ─► api (routes, also for a batch) ─┬─► service
//! ng (a SIP proxy's commands) ────────────┘
//! http, webhook ◄─ events, metrics ◄───────── service
//! ```

#![forbid(unsafe_code)]

mod api;
mod control;
mod http;
mod metrics;
mod ng;
mod node;
mod settings;
mod webhook;

pub use floorplane_model::MediaIp;
pub use floorplane_service::take_over::{Predecessor, TakeOverError};
pub use floorplane_store::{EtcdUrl, KeyFileError, Pair, Place, Sealing, StoreDown, StoreError, StoreSettings};
pub use ng::Cidr;
pub use node::Node;
pub use settings::{Settings, StartError};
pub use webhook::WebhookUrl;
