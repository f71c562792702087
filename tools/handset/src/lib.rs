//! A simulated MCPTT client: the floor participant of TS 24.380 §6.2.4, and AMR-WB speech over RTP.
//!
//! Like the engine it has no I/O and no clock, so the demo drives it over sockets and the simulator in
//! virtual time.

#![forbid(unsafe_code)]

pub mod amr;
mod display;
mod floor;

pub use floor::{Handset, Notice, State};
pub use floorplane_engine::Instant;
