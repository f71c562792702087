//! What a worker is asked to do. Every command gets one reply, in order, once it has been applied.

use floorplane_engine::{CallConfig, CallId, Counters, FloorAction, FloorState, LegConfig, LegId, LegStatus};

use crate::Latencies;

/// Most stand for the method of the same name on [`Engine`](floorplane_engine::Engine).
#[derive(Debug)]
pub enum Command {
    PutCall(CallId, Box<CallConfig>),
    RemoveCall(CallId),
    /// Answered with [`Reply::Leg`].
    PutLeg {
        call: CallId,
        leg: LegId,
        config: Box<LegConfig>,
        request_floor: bool,
    },
    RemoveLeg(LegId),
    /// Answered with [`Reply::Leg`].
    ReadLeg(LegId),
    /// Acts if there is an action. Answered with [`Reply::Floor`].
    Floor(CallId, Option<FloorAction>),
    /// Brings an empty report, which comes back filled: so the worker neither allocates nor copies much.
    Report(Box<Report>),
}

#[derive(Debug)]
pub enum Reply {
    Done,
    Leg(LegStatus),
    Floor(FloorState),
    Report(Box<Report>),
}

/// A worker's measurements.
#[derive(Debug, Default)]
pub struct Report {
    /// Totals since the start.
    pub counters: Counters,
    /// Those since the last report.
    pub latencies: Latencies,
    pub calls: usize,
    pub legs: usize,
}
