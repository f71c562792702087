//! What a worker is asked to do. Every command gets one reply, in order, once it has been applied.

use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::{
    Bearer, BearerId, CallConfig, CallId, Channel, Counters, Engine, Farewell, FloorAction, FloorState, ImportError,
    Instant, LegConfig, LegId, LegStatus, LinkConfig, MappingConfig, MappingStatus, Recollection, SessionCall,
    SessionConfig, Signalling, Ssrc, WorkerId,
};

use crate::{BlockSockets, Latencies, XdpCounters};

/// Most stand for the method of the same name on [`Engine`]. Those that put or read a leg, a session or
/// a mapping are answered with its status.
#[derive(Debug)]
pub enum Command {
    PutCall(CallId, Box<CallConfig>),
    PutBranch {
        call: CallId,
        home: WorkerId,
        config: Box<CallConfig>,
    },
    RemoveCall(CallId),
    PutLeg {
        call: CallId,
        leg: LegId,
        config: Box<LegConfig>,
        request_floor: bool,
    },
    HostLeg {
        call: CallId,
        leg: LegId,
        config: Box<LegConfig>,
    },
    PutMember {
        call: CallId,
        leg: LegId,
        worker: WorkerId,
        config: Box<LegConfig>,
        request_floor: bool,
    },
    PutLink(CallId, LegId, Box<LinkConfig>),
    RemoveLeg(LegId),
    RemoveMember(CallId, LegId),
    ReadLeg(LegId),
    PutSession(LegId, Box<SessionConfig>),
    Connect {
        session: LegId,
        call: CallId,
        leg: LegId,
        config: Box<LegConfig>,
        told: Arc<SessionCall>,
    },
    Disconnect {
        leg: LegId,
        session: LegId,
        farewell: Farewell,
    },
    PutMapping(CallId, Box<MappingConfig>),
    RemoveMapping(CallId, BearerId),
    ReadMapping(CallId, BearerId),
    Page {
        bearer: Arc<Bearer>,
        group: Arc<str>,
        ssrc: Ssrc,
    },
    /// Acts if there is an action. Answered with [`Reply::Floor`].
    Floor(CallId, Option<FloorAction>),
    /// Brings an empty report, which comes back filled: so the worker neither allocates nor copies much.
    Report(Box<Report>),

    /// A further block, from the [`Reserve`](crate::Reserve).
    AddBlock(Arc<BlockSockets>),

    /// Its reply tells that all earlier commands have been applied.
    Nothing,

    RestoreCall(CallId, Box<CallConfig>),
    Reconnect {
        session: LegId,
        call: CallId,
        leg: LegId,
        config: Box<LegConfig>,
        told: Arc<SessionCall>,
    },
    NoteSignalling(LegId, Signalling),
    RecallPort(LegId, Channel, u16),
    RecallSubchannel(CallId, BearerId, u8),
    Wake(CallId, Recollection),

    Lull(CallId, Recollection),
    /// The worker discards what it receives and what it would send, and runs no timers, until [`Self::Serve`].
    StandBy,
    Serve {
        sequence_lead: u16,
    },

    /// Stops reading sockets and running timers. It is answered once the worker has nothing left to send or to pass on,
    /// or once a [`Self::Resume`] has been queued.
    Pause,
    Resume,
    /// Pauses too. A packet crosses between workers at most twice, so all must have answered two pauses before.
    /// Messages across links may take more crossings, and the new process repeats those that had no answer.
    Export,
    Import(Arc<[Vec<u8>]>),
}

#[derive(Debug)]
pub enum Reply {
    Done,
    Leg(LegStatus),
    Mapping(MappingStatus),
    Floor(FloorState),
    Report(Box<Report>),
    Exported(Vec<u8>),
    Imported(Result<(), ImportError>),
}

/// A worker's measurements.
#[derive(Debug, Default)]
pub struct Report {
    /// Totals since the start.
    pub counters: Counters,
    /// Likewise, if media leaves by AF_XDP.
    pub xdp: Option<XdpCounters>,
    /// How long its thread has run.
    pub cpu_time: Duration,
    /// Those since the last report.
    pub latencies: Latencies,
    pub calls: usize,
    /// With the sessions that have none.
    pub legs: usize,
}

impl Command {
    pub(crate) fn pauses(&self) -> bool {
        matches!(self, Self::Pause | Self::Export)
    }

    pub(crate) fn apply(self, now: Instant, engine: &mut Engine, latencies: &mut Latencies) -> Reply {
        let leg_status = |engine: &Engine, leg| Reply::Leg(engine.leg(leg).unwrap_or_default());
        let mapping_status =
            |engine: &Engine, call, bearer| Reply::Mapping(engine.mapping(call, bearer).unwrap_or_default());
        match self {
            Self::PutCall(call, config) => engine.put_call(now, call, *config),
            Self::PutBranch { call, home, config } => engine.put_branch(call, home, &config),
            Self::RemoveCall(call) => engine.remove_call(now, call),
            Self::PutLeg { call, leg, config, request_floor } => {
                engine.put_leg(now, call, leg, *config, request_floor);
                return leg_status(engine, leg);
            }
            Self::HostLeg { call, leg, config } => {
                engine.host_leg(now, call, leg, &config);
                return leg_status(engine, leg);
            }
            Self::PutMember { call, leg, worker, config, request_floor } => {
                engine.put_member(now, call, (leg, worker), *config, request_floor);
            }
            Self::PutLink(call, leg, config) => engine.put_link(now, call, leg, *config),
            Self::RemoveLeg(leg) => engine.remove_leg(now, leg),
            Self::RemoveMember(call, leg) => engine.remove_member(now, call, leg),
            Self::ReadLeg(leg) => return leg_status(engine, leg),
            Self::PutSession(session, config) => {
                engine.put_session(now, session, &config);
                return leg_status(engine, session);
            }
            Self::Connect { session, call, leg, config, told } => {
                engine.connect(now, session, (call, leg), &config, told);
                return leg_status(engine, leg);
            }
            Self::Disconnect { leg, session, farewell } => engine.disconnect(now, leg, session, farewell),
            Self::PutMapping(call, config) => {
                let bearer = config.bearer.id;
                engine.put_mapping(now, call, *config);
                return mapping_status(engine, call, bearer);
            }
            Self::RemoveMapping(call, bearer) => engine.remove_mapping(now, call, bearer),
            Self::ReadMapping(call, bearer) => return mapping_status(engine, call, bearer),
            Self::Page { bearer, group, ssrc } => engine.page(&bearer, &group, ssrc),
            Self::Floor(call, action) => {
                action.into_iter().for_each(|action| engine.act(now, call, action));
                return Reply::Floor(engine.floor(call).unwrap_or_default());
            }
            Self::Report(mut report) => {
                report.counters = engine.counters().clone();
                report.cpu_time = crate::clock::cpu_time();
                (report.calls, report.legs) = engine.size();
                std::mem::swap(&mut report.latencies, latencies);
                return Reply::Report(report);
            }
            Self::RestoreCall(call, config) => engine.restore_call(now, call, *config),
            Self::Reconnect { session, call, leg, config, told } => {
                engine.reconnect(now, session, (call, leg), &config, told);
                return leg_status(engine, leg);
            }
            Self::NoteSignalling(leg, signalling) => engine.note_signalling(now, leg, signalling),
            Self::RecallPort(leg, channel, port) => engine.recall_port(now, leg, channel, port),
            Self::RecallSubchannel(call, bearer, index) => engine.recall_subchannel(now, call, bearer, index),
            Self::Wake(call, recollection) => engine.wake(now, call, recollection),
            Self::Lull(call, recollection) => engine.lull(now, call, recollection),
            Self::StandBy => engine.stand_by(),
            Self::Serve { sequence_lead } => engine.serve(now, sequence_lead),
            Self::AddBlock(_) | Self::Nothing | Self::Pause | Self::Resume => {}
            Self::Export => return Reply::Exported(engine.export()),
            Self::Import(exports) => return Reply::Imported(engine.import(&exports)),
        }
        Reply::Done
    }
}
