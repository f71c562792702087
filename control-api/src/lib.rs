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
#[cfg(any(fuzzing, clippy))]
pub use ng::fuzz;
pub use node::Node;
pub use settings::{Settings, StartError};
pub use webhook::WebhookUrl;

/// The configuration of property tests. Every run tries the same cases, and `cases` of them unless `PROPTEST_CASES` is
/// set.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let default = Config::default();
    let cases = if std::env::var_os("PROPTEST_CASES").is_some() { default.cases } else { cases };
    Config { cases, rng_seed: RngSeed::Fixed(24_380), failure_persistence: None, ..default }
}
