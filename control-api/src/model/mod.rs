//! The resources as users see them, and the checks that need nothing but the request.

mod body;
mod call;
mod floor;
mod leg;

pub(crate) use body::{Body, Spec};
pub(crate) use call::{CallSpec, CallView, Kind};
pub(crate) use floor::{Action, FloorRequest, FloorView};
pub(crate) use leg::{LegChange, LegSpec, LegView};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::problem::Problem;

/// Ids and identities go into floor control fields, which hold this many octets.
const LONGEST_NAME_BYTES: usize = 255;

/// The rule for ids, MCPTT IDs and aliases.
pub(crate) fn check_name(field: &str, name: &str) -> Result<(), Problem> {
    if !(1..=LONGEST_NAME_BYTES).contains(&name.len()) {
        Err(Problem::invalid(field, format_args!("must be 1 to {LONGEST_NAME_BYTES} bytes long, not {}", name.len())))
    } else if name.chars().any(char::is_control) {
        Err(Problem::invalid(field, "must not hold control characters"))
    } else {
        Ok(())
    }
}

/// One page of a list.
#[derive(Debug, Serialize)]
pub(crate) struct Page<T> {
    pub(crate) items: Vec<T>,
    pub(crate) next: Option<std::sync::Arc<str>>,
}

/// What can be changed of the node.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub(crate) struct NodeSpec {
    /// New calls are refused. Those that exist go on, and can be joined.
    pub(crate) draining: bool,
}

impl Spec for NodeSpec {
    const READ_ONLY: &[&str] = &["version", "boot_id", "io", "egress", "role", "workers", "calls", "legs", "revision"];
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Node)]
pub(crate) struct NodeView {
    pub(crate) version: &'static str,
    /// New whenever calls were lost.
    pub(crate) boot_id: String,
    /// `uring` or `epoll`.
    pub(crate) io: &'static str,
    pub(crate) egress: &'static str,
    pub(crate) role: &'static str,
    pub(crate) workers: usize,
    pub(crate) calls: usize,
    pub(crate) legs: usize,
    pub(crate) draining: bool,
    pub(crate) revision: u64,
}
