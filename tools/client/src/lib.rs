//! A blocking client of a node's HTTP API, for the commands that act as its controller.

#![forbid(unsafe_code)]

mod client;
mod events;
mod metrics;
mod text;
mod tls;

pub use client::{Client, Credentials, NoAnswer, Refusal, Request, encode};
pub use events::EventStream;
pub use metrics::Metrics;
pub use text::{nearest, read_text};
