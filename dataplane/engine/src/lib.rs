//! Floor control and media fan-out for one worker, without any socket, thread or clock.
//!
//! The parts follow the standard. A *call* is the controlling function, with the floor, its queue and its timers. A
//! *leg* is the participating function, with addresses and counters. A call never touches a leg. It names an audience,
//! and the *fan-out* makes the copies on whichever workers the legs are. The worker that decides a call's floor is the
//! call's *home*. *Call control* is whatever sends the [`Command`]s and reads the [`Event`]s.
//!
//! [`Worker`] drives an [`Engine`]. A bare clause number refers to 3GPP TS 24.380.

#![forbid(unsafe_code)]

mod call;
mod command;
mod config;
mod counters;
mod deadlines;
mod engine;
mod event;
mod fanout;
mod format;
mod id;
mod leg;
mod mbms;
mod multiplex;
mod observation;
mod or_default;
mod protection;
mod small_map;
mod srtp;
mod tap;
mod time;
mod transport;
mod worker;
mod worker_message;

pub use call::{FloorAction, FloorState, ResumeState, SEQUENCE_STEP};
pub use command::{Command, Reply};
pub use config::{
    CallConfig, CallKind, Class, FloorMode, Hears, LegConfig, MAX_BUFFER, MAX_QUEUE_DEPTH, MAX_TALKERS, OneStream,
    OtherLine, Participant, Ptt, Timers, Urgency,
};
pub use counters::{Counters, DropReason, Traffic};
pub use engine::{Datagram, Engine, ImportError, LinkConfig};
pub use event::{DequeueReason, EndReason, Event, EventKind};
pub use fanout::{Latency, MAX_SLICE_COPIES, SLICE_COPIES, Slice, Transmit};
pub use floorplane_wire::amr_wb::Modes;
pub use floorplane_wire::srtcp::MasterKey;
pub use floorplane_wire::srtp::{MAX_MKI_BYTES, MasterKey as SrtpMasterKey, Suite as SrtpSuite};
pub use floorplane_wire::{Ssrc, mcmc::Subchannel, mcmc::Tmgi, mcpc::SessionType, mcpt::DenyCause, mcpt::RevokeCause};
pub use format::{Codec, Encoding, Format, TelephoneEvent};
pub use id::{BearerId, CallId, Channel, INDEX_BITS, LegId, Port, WorkerId};
pub use leg::{CallRelease, Drops, LegStatus, Repeats, SessionCall, SessionConfig, SessionStatus, Signalling};
pub use mbms::{
    Bearer, Delivery, MAX_MAPPINGS, MAX_SUBCHANNELS, MappingConfig, MappingStatus, MappingTimers, Multicast, Occupancy,
};
pub use multiplex::{MAX_SESSION_CALLS, MultiplexConfig, MultiplexedLeg};
pub use observation::Observation;
pub use or_default::{OrDefault, SharedDefault};
pub use protection::{FIRST_SRTCP_INDEX, Key, Protection, ReplayWindow, SRTCP_INDICES, SrtcpKeyState};
pub use small_map::SmallMap;
pub use srtp::SrtpKeys;
pub use tap::{
    Burst, FRAME, FromMixer, Grant, Listeners, MAX_FRAME_BYTES, MAX_RECORDING_SILENCE, MAX_SOURCES, MixPlan,
    RECORDING_RETRY_INTERVAL, Recipients, RecordingFault, Rendered, Speech, Tap, ToMixer, ToPhones, ToRecorder, Tone,
};
pub use time::Instant;
pub use transport::{NatRules, RtcpPort, Transport, pool_of};
pub use worker::{Mode, ReceiveBatch, Worker, WorkerIo};
pub use worker_message::{Direction, WorkerMessage};
