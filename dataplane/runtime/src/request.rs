//! What the control plane puts in a worker's queue. Every request gets one response, in order.

use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::{Command, Counters, Reply};

use crate::{BlockSockets, EgressCounters, Latencies};

/// An engine command, or one of the two things that only the runtime can do.
#[derive(Debug)]
pub enum Request {
    Command(Command),
    /// Carries an empty report, which comes back filled, so that the worker does not have to allocate one.
    Report(Box<Report>),
    /// Starts receiving on a block that [`ExtraBlocks`](crate::ExtraBlocks) has bound. The response is [`Reply::Done`].
    AddBlock(Arc<BlockSockets>),
}

impl From<Command> for Request {
    fn from(command: Command) -> Self {
        Self::Command(command)
    }
}

#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "a box would make the worker allocate for every reply")]
pub enum Response {
    Reply(Reply),
    Report(Box<Report>),
}

/// A worker's measurements.
#[derive(Debug, Default)]
pub struct Report {
    /// Totals since the start.
    pub counters: Counters,
    /// Totals since the start.
    pub egress: EgressCounters,
    /// The CPU time that the worker's thread has used.
    pub cpu_time: Duration,
    /// The latencies that were measured since the last report.
    pub latencies: Latencies,
    pub calls: usize,
    /// This includes the sessions that are in no call.
    pub legs: usize,
}
