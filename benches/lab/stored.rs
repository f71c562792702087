//! One process of a node that has a store.

use anyhow::{Context, ensure};

use crate::Bench;
use crate::directory::Directory;
use crate::lab::Lab;
use crate::log::{self, Log};
use crate::node::Node;

/// A node with its log. The process is killed with SIGKILL when the value is dropped.
#[derive(Debug)]
pub(crate) struct Stored<'a> {
    pub(crate) node: Node<'a>,
    pub(crate) log: Log,
}

/// The values that must be the same after a restart or a take-over.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Contents {
    boot_id: String,
    calls: u64,
    legs: u64,
}

impl<'a> Stored<'a> {
    /// Starts a process, and returns without waiting for it to be ready.
    pub(crate) fn spawn(bench: &Bench, lab: &'a Lab, state: &'a Directory, options: &[&str]) -> anyhow::Result<Self> {
        let (log, stderr) = Log::open(lab)?;
        let options = [&["--state", state.path()], &log::OPTIONS[..], options].concat();
        Ok(Self { node: Node::spawn(lab, &bench.node, &options, stderr)?, log })
    }

    /// Starts a process that takes over from this one, and puts it in this one's place. Returns the old process once it
    /// has exited.
    pub(crate) fn take_over(
        &mut self,
        bench: &Bench,
        lab: &'a Lab,
        state: &'a Directory,
        options: &[&str],
    ) -> anyhow::Result<Self> {
        let mut new = Self::spawn(bench, lab, state, &[options, &["--take-over"]].concat())?;
        let old = &mut self.node.process;
        let has_exited = |_: &_| old.status().is_some();
        new.node.process.wait_until_ready(has_exited).context("the new process")?;
        let status = old.status().context("the old process still runs")?;
        ensure!(status.success(), "the old process has failed ({status})");
        Ok(std::mem::replace(self, new))
    }

    pub(crate) fn contents(&self) -> anyhow::Result<Contents> {
        let status = self.node.status()?;
        ensure!(status["store"] == "up", "the store is not up: {status}");
        let read = || {
            let boot_id = status["boot_id"].as_str()?.into();
            Some(Contents { boot_id, calls: status["calls"].as_u64()?, legs: status["legs"].as_u64()? })
        };
        read().with_context(|| format!("the node's status is {status}"))
    }

    pub(crate) fn check_has(&self, before: &Contents) -> anyhow::Result<()> {
        let after = self.contents()?;
        ensure!(after == *before, "{before:?} became {after:?}");
        Ok(())
    }
}
