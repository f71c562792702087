//! The node itself, as a resource.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::body::{JsonType, Spec};

/// What can be changed of the node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct NodeSpec {
    /// New calls are refused. Those that exist go on, and can be joined.
    pub draining: bool,
}

impl Spec for NodeSpec {
    const READ_ONLY: &[(&str, JsonType)] = &[
        ("version", JsonType::Text),
        ("boot_id", JsonType::Text),
        ("io", JsonType::Text),
        ("egress", JsonType::Text),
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
    /// New whenever calls were lost.
    pub boot_id: String,
    /// `uring` or `epoll`.
    pub io: &'static str,
    /// `socket` or `xdp`.
    pub egress: &'static str,
    /// `active` or `standby`.
    pub role: &'static str,
    /// False while a node of a pair is loading its calls, or has started without them.
    pub loaded: bool,
    /// In a pair: it grows each time a node becomes the active one.
    pub epoch: Option<u64>,
    /// `up`, or `down` while it cannot be written, or by a standby read. Null without `--state`.
    pub store: Option<&'static str>,
    pub workers: usize,
    pub calls: usize,
    pub legs: usize,
    pub sessions: usize,
    pub bearers: usize,
    pub draining: bool,
    pub revision: u64,
}
