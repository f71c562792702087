//! The commands that call control sends to a worker. Each gets one reply, in order, once it has been applied.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::{
    Bearer, BearerId, CallConfig, CallId, CallRelease, Channel, Engine, FloorAction, FloorState, ImportError, Instant,
    LegConfig, LegId, LegStatus, LinkConfig, MappingConfig, MappingStatus, ResumeState, SessionCall, SessionConfig,
    Signalling, Ssrc, WorkerId,
};

/// Most commands call the [`Engine`] method of the same name. Those that put or read a leg, a session or a mapping are
/// answered with its status.
#[derive(Debug)]
pub enum Command {
    PutCall(CallId, Box<CallConfig>),
    PutRemoteCall {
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
        call_info: Arc<SessionCall>,
    },
    Disconnect {
        leg: LegId,
        session: LegId,
        release: CallRelease,
    },
    PutMapping(CallId, Box<MappingConfig>),
    RemoveMapping(CallId, BearerId),
    ReadMapping(CallId, BearerId),
    Page {
        bearer: Arc<Bearer>,
        group: Arc<str>,
        ssrc: Ssrc,
    },
    /// Carries out the action, if there is one, and replies with the state of the floor.
    Floor(CallId, Option<FloorAction>),

    /// Does nothing. Its reply shows that all earlier commands have been applied.
    Barrier,

    RestoreCall(CallId, Box<CallConfig>),
    Reconnect {
        session: LegId,
        call: CallId,
        leg: LegId,
        config: Box<LegConfig>,
        call_info: Arc<SessionCall>,
    },
    NoteSignalling(LegId, Signalling),
    RestorePort(LegId, Channel, SocketAddr),
    RestoreSubchannel(CallId, BearerId, u8),
    ResumeCall(CallId, ResumeState),

    ResumeCallOnDemand(CallId, ResumeState),
    /// The worker discards what it receives and what it would send, and runs no timers, until [`Self::Serve`].
    StandBy,
    Serve {
        sequence_offset: u16,
    },

    /// Stops reading sockets and running timers until [`Self::Resume`]. The reply comes once the worker has nothing
    /// left to send or to pass on, or once a [`Self::Resume`] has been queued.
    Pause,
    Resume,
    /// Pauses the worker and replies with its live state.
    ///
    /// A packet passes between workers at most twice, so every worker must first have answered two rounds of
    /// [`Self::Pause`]. Messages over links between calls may need more passes, and the new process repeats those that
    /// got no answer.
    Export,
    Import(Arc<[Vec<u8>]>),
}

#[derive(Debug)]
pub enum Reply {
    Done,
    Leg(LegStatus),
    Mapping(MappingStatus),
    Floor(FloorState),
    Exported(Vec<u8>),
    Imported(Result<(), ImportError>),
}

impl Command {
    /// Whether the reply to this command has all that `read` would get right after it.
    pub fn answers(&self, read: &Self) -> bool {
        match (self, read) {
            (
                Self::PutLeg { leg, .. }
                | Self::HostLeg { leg, .. }
                | Self::Connect { leg, .. }
                | Self::PutSession(leg, _),
                Self::ReadLeg(wanted),
            ) => leg == wanted,
            _ => false,
        }
    }

    /// Applies the command to an engine. Pausing and standing by also need the [`Worker`](crate::Worker) around it.
    pub fn apply(self, now: Instant, engine: &mut Engine) -> Reply {
        let leg_status = |engine: &Engine, leg| Reply::Leg(engine.leg(leg).unwrap_or_default());
        let mapping_status =
            |engine: &Engine, call, bearer| Reply::Mapping(engine.mapping(call, bearer).unwrap_or_default());
        match self {
            Self::PutCall(call, config) => engine.put_call(now, call, *config),
            Self::PutRemoteCall { call, home, config } => engine.put_remote_call(call, home, &config),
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
            Self::Connect { session, call, leg, config, call_info } => {
                engine.connect(now, session, (call, leg), &config, call_info);
                return leg_status(engine, leg);
            }
            Self::Disconnect { leg, session, release } => engine.disconnect(now, leg, session, release),
            Self::PutMapping(call, config) => {
                let bearer = config.bearer.id;
                engine.put_mapping(now, call, *config);
                return mapping_status(engine, call, bearer);
            }
            Self::RemoveMapping(call, bearer) => engine.remove_mapping(now, call, bearer),
            Self::ReadMapping(call, bearer) => return mapping_status(engine, call, bearer),
            Self::Page { bearer, group, ssrc } => engine.page(&bearer, &group, ssrc),
            Self::Floor(call, action) => {
                if let Some(action) = action {
                    engine.act(now, call, action);
                }
                return Reply::Floor(engine.floor(call).unwrap_or_default());
            }
            Self::RestoreCall(call, config) => engine.restore_call(now, call, *config),
            Self::Reconnect { session, call, leg, config, call_info } => {
                engine.reconnect(now, session, (call, leg), &config, call_info);
                return leg_status(engine, leg);
            }
            Self::NoteSignalling(leg, signalling) => engine.note_signalling(now, leg, signalling),
            Self::RestorePort(leg, channel, address) => engine.restore_port(now, leg, channel, address),
            Self::RestoreSubchannel(call, bearer, index) => engine.restore_subchannel(now, call, bearer, index),
            Self::ResumeCall(call, resume_state) => engine.resume_call(now, call, resume_state),
            Self::ResumeCallOnDemand(call, resume_state) => engine.resume_call_on_demand(now, call, resume_state),
            Self::StandBy => engine.stand_by(),
            Self::Serve { sequence_offset } => engine.serve(now, sequence_offset),
            Self::Barrier | Self::Pause => {}
            Self::Resume => engine.resume(now),
            Self::Export => {
                engine.has_exported = true;
                return Reply::Exported(engine.export());
            }
            Self::Import(exports) => return Reply::Imported(engine.import(&exports)),
        }
        Reply::Done
    }
}
