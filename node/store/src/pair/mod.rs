//! A pair's keys in etcd, and the transactions that read and write them. Only [`PairClient`] does I/O.

mod client;
mod layout;
mod snapshot;
mod status;
mod transactions;
mod view;
mod writer;

pub use client::{PairClient, TlsError};
pub use layout::{Layout, Name};
pub use snapshot::{Connection, Position, read_snapshot};
pub use status::{FencingToken, Heartbeat, IndexReservation, StagedCommit, Status};
pub use transactions::AcquiredEpoch;
pub use view::{EtcdView, Poll};
pub use writer::Writer;
