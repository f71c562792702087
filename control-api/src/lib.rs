//! The control plane of a node. It owns the desired state, checks every change to it, and replies once
//! the worker has applied it and the store, if there is one, has it.
//!
//! ```text
//! http ─► api (routes, also for a batch) ─┬► model (checks), sdp ─► registry (state, ports) ─► workers
//! ng (a SIP proxy's commands) ────────────┘
//! http, webhook ◄─ events, metrics ◄──────── pump ◄────────────────────────────────────────── workers
//! store, take_over, pair ◄─ records ─► registry
//! ```

#![forbid(unsafe_code)]

mod api;
mod clock;
mod control;
mod events;
#[cfg(any(fuzzing, clippy))]
pub mod fuzz;
mod gate;
mod host;
mod http;
mod measurements;
mod metrics;
mod ng;
mod node;
mod openapi;
mod pair;
mod ports;
mod registry;
mod settings;
mod store;
mod take_over;
mod threads;
mod watchdog;
mod webhook;
mod workers;

pub use floorplane_model::MediaIp;
pub use floorplane_store::{EtcdUrl, KeyFileError, Pair, Place, Sealing, StoreDown, StoreError, StoreSettings};
pub use ng::Cidr;
pub use node::Node;
pub use settings::{Settings, StartError};
pub use take_over::{Predecessor, TakeOverError};
pub use webhook::WebhookUrl;

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// For properties: the same cases in every run, and so many unless `PROPTEST_CASES` is set.
#[cfg(test)]
fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    let default = Config::default();
    let cases = if std::env::var_os("PROPTEST_CASES").is_some() { default.cases } else { cases };
    Config { cases, rng_seed: RngSeed::Fixed(24_380), failure_persistence: None, ..default }
}
