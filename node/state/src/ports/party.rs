//! A party of a proxied call that names one of the node's own ports.

use std::sync::Arc;

/// The names of a call and of its leg.
pub(crate) type Party = (Arc<str>, Arc<str>);

#[derive(Debug)]
pub(super) struct Hairpin {
    pub(super) party: Party,
    /// When the party first named the port, in milliseconds since the Unix epoch.
    pub(super) since_ms: u64,
}
