//! The node itself, as a resource.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{JsonType, Spec};

/// What can be changed of the node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub(crate) struct NodeSpec {
    /// New calls are refused. Those that exist go on, and can be joined.
    pub(crate) draining: bool,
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
pub(crate) struct NodeView {
    pub(crate) version: &'static str,
    /// New whenever calls were lost.
    pub(crate) boot_id: String,
    /// `uring` or `epoll`.
    pub(crate) io: &'static str,
    /// `socket` or `xdp`.
    pub(crate) egress: &'static str,
    /// `active` or `standby`.
    pub(crate) role: &'static str,
    /// False while a node of a pair is loading its calls, or has started without them.
    pub(crate) loaded: bool,
    /// In a pair: it grows each time a node becomes the active one.
    pub(crate) epoch: Option<u64>,
    /// `up`, or `down` while it cannot be written, or by a standby read. Null without `--state`.
    pub(crate) store: Option<&'static str>,
    pub(crate) workers: usize,
    pub(crate) calls: usize,
    pub(crate) legs: usize,
    pub(crate) sessions: usize,
    pub(crate) bearers: usize,
    pub(crate) draining: bool,
    pub(crate) revision: u64,
}
