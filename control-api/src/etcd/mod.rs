//! A client of etcd 3.4 and later, by its JSON gateway. It knows nothing of calls.

mod client;
mod messages;
mod url;
mod watch;

pub(crate) use client::{Client, Cluster, Error};
pub(crate) use messages::{Compare, Entry, Operation, Range, Txn};
pub use url::EtcdUrl;
pub(crate) use watch::{Event, Watch};

/// etcd's own limit is 128 (`--max-txn-ops`). The rest is for the keys that go with each transaction.
pub(crate) const MOST_OPERATIONS: usize = 120;
/// A third of etcd's own limit (`--max-request-bytes`), so that the largest record still fits on top.
pub(crate) const MOST_BYTES: usize = 512 << 10;
