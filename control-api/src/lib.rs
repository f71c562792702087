//! The control plane of a node. It owns the desired state, checks every change to it, and replies once
//! the worker has applied it.
//!
//! ```text
//! http ─► api (routes, also for a batch) ─► model (checks) ─► registry (state, ports) ─► workers
//! http ◄─ events, metrics ◄──────────────── pump ◄───────────────────────────────────── workers
//! ```

#![forbid(unsafe_code)]

mod api;
mod control;
mod events;
mod http;
mod measurements;
mod metrics;
mod model;
mod network;
mod node;
mod openapi;
mod ports;
mod problem;
mod registry;
mod workers;

pub use network::MediaIp;
pub use node::{Node, Settings, StartError};

const VERSION: &str = env!("CARGO_PKG_VERSION");
