//! One process of a node that has a store.

use anyhow::{Context, ensure};

use super::directory::Directory;
use super::log::{self, Log};
use crate::Bench;
use crate::lab::Lab;
use crate::node::Node;

/// Killed with SIGKILL when dropped.
#[derive(Debug)]
pub(super) struct Stored<'a> {
    pub(super) node: Node<'a>,
    pub(super) log: Log,
}

/// What must pass from one process to the next.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Holdings {
    boot_id: String,
    calls: u64,
    legs: u64,
}

impl<'a> Stored<'a> {
    /// Returns before the node is ready.
    pub(super) fn spawn(bench: &Bench, lab: &'a Lab, state: &'a Directory, options: &[&str]) -> anyhow::Result<Self> {
        let (log, stderr) = Log::open(lab)?;
        let options = [&["--state", state.path()], &log::OPTIONS[..], options].concat();
        Ok(Self { node: Node::spawn(lab, &bench.node, &options, stderr)?, log })
    }

    pub(super) fn holdings(&self) -> anyhow::Result<Holdings> {
        let status = self.node.status()?;
        ensure!(status["store"] == "up", "the store is not up: {status}");
        let read = || {
            let boot_id = status["boot_id"].as_str()?.into();
            Some(Holdings { boot_id, calls: status["calls"].as_u64()?, legs: status["legs"].as_u64()? })
        };
        read().with_context(|| format!("the node's status is {status}"))
    }

    pub(super) fn check_has(&self, before: &Holdings) -> anyhow::Result<()> {
        let after = self.holdings()?;
        ensure!(after == *before, "{before:?} became {after:?}");
        Ok(())
    }
}
