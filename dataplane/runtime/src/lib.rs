//! Runs the engine's workers on pinned threads, with real sockets.
//!
//! The rest of the process reaches a worker only through its [`Link`]. The `unsafe` code of this crate is in the
//! drivers, the AF_XDP ring, the packet socket, the allocator, and a few functions that query the kernel or set options.

mod abort;
mod buffers;
mod clock;
mod driver;
mod egress;
mod error;
mod extra_blocks;
mod fragments;
pub mod host;
mod inherited;
mod latency;
mod link;
mod media;
mod pool;
mod request;
mod request_port;
mod sockets;
mod start;
mod threads;
mod unresolved;
#[expect(unsafe_code)]
mod wipe;
mod worker;

pub use abort::AbortOnPanic;
pub use buffers::Buffers;
pub use clock::{Timestamps, now, wall_time};
pub use driver::Io;
pub use egress::{Egress, EgressCounters, EgressStatus, Obstacle, SharedEgressStatus};
pub use error::StartError;
pub use extra_blocks::{ExtraBlockError, ExtraBlocks};
pub use floorplane_engine::Encoding;
pub use floorplane_media::{MissingLibrary, check_codec, check_directory as check_record_dir};
pub use inherited::{Descriptors, InheritedDescriptors};
pub use latency::{Distribution, Latencies};
pub use link::{Link, Waker};
pub use pool::Block;
pub use request::{Report, Request, Response};
pub use request_port::RequestPort;
pub use sockets::BlockSockets;
pub use start::{Config, Runtime};
pub use wipe::{Wiping, wipe_freed_memory};
