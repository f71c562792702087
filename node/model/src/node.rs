//! The node itself, as a resource.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::body::{JsonType, Spec};

/// The settings of the node that can be changed while it runs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct NodeSpec {
    /// The node refuses new calls. Existing calls continue, and can be joined.
    pub draining: bool,
}

impl Spec for NodeSpec {
    const READ_ONLY: &[(&str, JsonType)] = &[
        ("version", JsonType::Text),
        ("boot_id", JsonType::Text),
        ("started_ms", JsonType::Integer),
        ("io", JsonType::Text),
        ("egress", JsonType::Text),
        ("egress_reason", JsonType::Text),
        ("role", JsonType::Text),
        ("loaded", JsonType::Boolean),
        ("epoch", JsonType::Integer),
        ("store", JsonType::Text),
        ("workers", JsonType::Integer),
        ("calls", JsonType::Integer),
        ("legs", JsonType::Integer),
        ("sessions", JsonType::Integer),
        ("bearers", JsonType::Integer),
        ("revision", JsonType::Integer),
    ];
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Node)]
pub struct NodeView {
    pub version: &'static str,
    /// This changes whenever the node has lost calls, so that a controller knows to put them back.
    pub boot_id: String,
    /// When this process started, in milliseconds since 1970. It changes with each restart and take-over.
    pub started_ms: u64,
    /// How the workers do their I/O: `uring` or `epoll`.
    pub io: &'static str,
    /// How unicast packets are sent now: `socket`, `packet` or `xdp`.
    pub egress: &'static str,
    /// Why no faster way is in use, and what would change that. It is null if there is no faster way.
    pub egress_reason: Option<String>,
    /// The node's role: `active` or `standby`.
    pub role: &'static str,
    /// This is false while a node of a pair is loading its calls, or has started without them.
    pub loaded: bool,
    /// In a pair, a number that grows each time a node becomes the active one.
    pub epoch: Option<u64>,
    /// `up`, or `down` while the node cannot write the store or, as a standby, read it. It is null without `--state`.
    pub store: Option<&'static str>,
    pub workers: usize,
    pub calls: usize,
    pub legs: usize,
    pub sessions: usize,
    pub bearers: usize,
    pub draining: bool,
    pub revision: u64,
}
