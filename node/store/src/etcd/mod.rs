//! A client of etcd 3.4 and later, by its JSON gateway. It knows nothing of calls.

mod client;
mod messages;
mod url;
mod watch;

pub use client::{Client, Cluster, Error};
pub use messages::{Compare, Entry, Header, MAX_BYTES, MAX_OPERATIONS, Operation, Outcome, Page, Range, Txn};
pub use url::EtcdUrl;
pub use watch::{Event, EventKind, Watch};
