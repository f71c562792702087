//! The state machine of a pre-established session at the participating function (§9.3.2). The session's ports serve one
//! call after another, with Connect and Disconnect messages in place of SIP.

use std::sync::Arc;
use std::time::Duration;

use floorplane_wire::mcpc::{self, Connect, ReasonCode, SessionIdentity, SessionType};
use floorplane_wire::{AppBuf, Ssrc, TooLong};
use serde::{Deserialize, Serialize};

use super::ClientRelease;
use crate::engine::REPORT_INTERVAL;
use crate::time::{earliest, is_due};
use crate::{EventKind, Instant, LegId, MultiplexConfig, Protection, Transport};

/// An Acknowledge does not say which message it answers. A new call therefore waits for the answer to the previous
/// call's Disconnect, for at most this long after it was sent.
const DISCONNECT_ACK_TIMEOUT: Duration = Duration::from_millis(250);

#[derive(Clone, Debug)]
pub struct SessionConfig {
    /// The name of the session in events.
    pub name: Arc<str>,
    pub transport: Transport,
    /// Our own SSRC.
    pub ssrc: Ssrc,
    /// The client's `mc_floor_ssrc`.
    pub floor_ssrc: Option<Ssrc>,
    pub protection: Option<Arc<Protection>>,
    /// The session may be in several calls at once. This must not be set or cleared while it is in any.
    pub multiplex: Option<MultiplexConfig>,
}

/// How a message is repeated until it is acknowledged: T55 and C55 for Connect, or T56 and C56 for Disconnect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Repeats {
    pub interval: Duration,
    /// How many times the message is sent, including the first.
    pub count: u8,
}

impl Default for Repeats {
    fn default() -> Self {
        Self { interval: Duration::from_secs(2), count: 3 }
    }
}

/// What a session's client is told of a call.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SessionCall {
    pub session_type: SessionType,
    pub uri: Arc<str>,
    pub group: Option<Arc<str>>,
    pub warning: Option<Arc<str>>,
    pub confirmed: Option<bool>,
    pub inviting_user: Option<Arc<str>>,
    pub invited_user: Option<Arc<str>>,
    pub key_message: Option<Vec<u8>>,
    pub connect: Repeats,
    pub disconnect: Repeats,
}

/// How a session's call ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallRelease {
    Disconnect {
        cause: Option<u16>,
    },
    /// No Disconnect is sent, because the client has left by SIP.
    Silent,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SessionStatus {
    #[default]
    Idle,
    Connecting,
    Connected,
    Releasing,
}

impl SessionCall {
    /// Builds the Connect message. Call control must check that this succeeds before it connects a session.
    pub fn connect_message(&self, ssrc: Ssrc) -> Result<AppBuf, TooLong> {
        mcpc::Message::Connect(self.connect_fields()).write(ssrc)
    }

    fn connect_fields(&self) -> Connect<'_> {
        Connect {
            session: self.identity(),
            group: self.group.as_deref(),
            media_streams: None,
            warning: self.warning.as_deref(),
            confirmed: self.confirmed,
            inviting_user: self.inviting_user.as_deref(),
            invited_user: self.invited_user.as_deref(),
            key_message: self.key_message.as_deref().filter(|message| !message.is_empty()),
        }
    }

    fn identity(&self) -> SessionIdentity<'_> {
        SessionIdentity { session_type: self.session_type, uri: &self.uri }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Release {
    call: Arc<SessionCall>,
    cause: Option<u16>,
    last_sent: Instant,
    sent: u8,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum State {
    NotInUse,
    /// `late` says that the client may have ignored floor messages that arrived before it knew of the call.
    Connecting {
        call: Arc<SessionCall>,
        due: Instant,
        sent: u8,
        late: bool,
    },
    InUse(Arc<SessionCall>),
    Releasing(Release),
    /// The previous call is being released, and the next call is waiting for that.
    #[serde(rename = "HandingOver")]
    ReleasingWithNextCall(Release, Arc<SessionCall>),
}

/// Why a session's client has not joined the call that it was sent Connect for.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum TurnedDown {
    Refused { reason: u16 },
    Unanswered,
}

/// The part of a [`Session`] that a [take-over](crate::engine::take_over) carries.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LiveSession {
    state: State,
    turned_down: Option<(TurnedDown, Instant)>,
    #[serde(default)]
    client_release: ClientRelease,
}

/// What the engine must do after an input to a session.
#[derive(Debug, Default)]
pub(crate) struct Step {
    pub(crate) message: Option<AppBuf>,
    pub(crate) event: Option<EventKind>,
    /// The call should tell the client the state of the floor again.
    pub(crate) catch_up: bool,
}

/// A session fills the allocator's size class of 80 bytes.
const _: () = assert!(size_of::<Session>() <= 80);

#[derive(Debug)]
pub(crate) struct Session {
    pub(crate) name: Arc<str>,
    pub(crate) own_ssrc: Ssrc,
    /// The SSRC for the headers: the client's `mc_floor_ssrc`, or our own.
    pub(crate) header_ssrc: Ssrc,
    /// The release of the client, as its latest leg had it.
    pub(super) client_release: ClientRelease,
    /// The id of the multiplexed session, in that session itself and in each of its legs. It is kept as bytes, so that it
    /// needs no alignment padding.
    multiplex: Option<[u8; 4]>,
    state: State,
    /// Set if the client has refused the call or never answered, with the time at which that is next reported. Reports
    /// continue until the leg is removed.
    turned_down: Option<(TurnedDown, Instant)>,
}

impl Session {
    pub(crate) fn new(name: Arc<str>, ssrc: Ssrc) -> Self {
        Self {
            name,
            own_ssrc: ssrc,
            header_ssrc: ssrc,
            client_release: ClientRelease::Current,
            multiplex: None,
            state: State::NotInUse,
            turned_down: None,
        }
    }

    /// A multiplexed session has a further state machine for each of its calls.
    pub(crate) fn for_one_call(&self) -> Self {
        Self { multiplex: self.multiplex, ..Self::new(self.name.clone(), self.own_ssrc) }
    }

    pub(crate) fn multiplex(&self) -> Option<LegId> {
        self.multiplex.map(|bytes| LegId(u32::from_ne_bytes(bytes)))
    }

    pub(super) fn set_multiplex(&mut self, session: Option<LegId>) {
        self.multiplex = session.map(|id| id.0.to_ne_bytes());
    }

    /// Whether a Disconnect for the call with this session identity has not been answered yet.
    pub(crate) fn is_releasing(&self, uri: &str) -> bool {
        matches!(&self.state, State::Releasing(release) if *release.call.uri == *uri)
    }

    /// Whether a call's packets pass, in either direction.
    pub(crate) fn is_in_use(&self) -> bool {
        matches!(self.state, State::Connecting { .. } | State::InUse(_))
    }

    pub(crate) fn status(&self) -> SessionStatus {
        match self.state {
            State::NotInUse => SessionStatus::Idle,
            State::Connecting { .. } | State::ReleasingWithNextCall(..) => SessionStatus::Connecting,
            State::InUse(_) => SessionStatus::Connected,
            State::Releasing(_) => SessionStatus::Releasing,
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        earliest([self.state_deadline(), self.turned_down.map(|(_, due)| due)])
    }

    fn state_deadline(&self) -> Option<Instant> {
        match &self.state {
            State::NotInUse | State::InUse(_) => None,
            State::Connecting { due, .. } => Some(*due),
            State::Releasing(release) => Some(release.last_sent + release.call.disconnect.interval),
            State::ReleasingWithNextCall(release, _) => Some(release.last_sent + DISCONNECT_ACK_TIMEOUT),
        }
    }

    pub(crate) fn connect(&mut self, now: Instant, call: Arc<SessionCall>) -> Step {
        let State::Releasing(release) = self.state.clone() else { return self.send_connect(now, call, 0, false) };
        // An answer would have arrived by now, so the Disconnect may have been lost and is sent again.
        let step = if now.since(release.last_sent) >= DISCONNECT_ACK_TIMEOUT {
            self.send_disconnect(now, release)
        } else {
            Step::default()
        };
        if let State::Releasing(release) = self.state.clone() {
            self.state = State::ReleasingWithNextCall(release, call);
        }
        step
    }

    /// Restores a call that the client accepted before a restart.
    pub(crate) fn reconnect(&mut self, call: Arc<SessionCall>) -> Step {
        self.state = State::InUse(call);
        Step::default()
    }

    pub(crate) fn live(&self) -> LiveSession {
        LiveSession { state: self.state.clone(), turned_down: self.turned_down, client_release: self.client_release }
    }

    pub(crate) fn import(&mut self, live: LiveSession) {
        self.state = live.state;
        self.turned_down = live.turned_down;
        // An earlier version did not export this, and the leg's own is then kept.
        if live.client_release != ClientRelease::Current {
            self.client_release = live.client_release;
        }
    }

    pub(crate) fn disconnect(&mut self, now: Instant, release: CallRelease) -> Step {
        self.turned_down = None;
        self.state = match (self.state.clone(), release) {
            (State::Connecting { call, .. } | State::InUse(call), CallRelease::Disconnect { cause }) => {
                return self.send_disconnect(now, Release { call, cause, last_sent: now, sent: 0 });
            }
            (State::Releasing(release) | State::ReleasingWithNextCall(release, _), _) => State::Releasing(release),
            _ => State::NotInUse,
        };
        Step::default()
    }

    /// Sends Connect again when the client's floor port has been learned, because the earlier one went to the wrong
    /// port.
    pub(crate) fn handle_learned_port(&mut self, now: Instant) -> Step {
        match self.state.clone() {
            State::Connecting { call, sent, late, .. } => self.send_connect(now, call, sent.saturating_sub(1), late),
            _ => Step::default(),
        }
    }

    /// Handles an Acknowledge. Clients also acknowledge duplicates, so one may arrive in any state.
    pub(crate) fn handle_acknowledge(&mut self, now: Instant, reason: ReasonCode) -> Step {
        match self.state.clone() {
            State::Connecting { call, late, .. } if reason == ReasonCode::ACCEPTED => {
                self.state = State::InUse(call);
                Step { message: None, event: Some(EventKind::Connected), catch_up: late }
            }
            State::Connecting { call, .. } | State::InUse(call) if reason != ReasonCode::ACCEPTED => {
                let step = self.send_disconnect(now, Release { call, cause: reason.cause(), last_sent: now, sent: 0 });
                Step { event: self.turn_down(now, TurnedDown::Refused { reason: reason.0 }), ..step }
            }
            State::ReleasingWithNextCall(_, call) => Step { catch_up: true, ..self.send_connect(now, call, 0, false) },
            State::Releasing(_) => self.stop(),
            _ => Step::default(),
        }
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) -> Step {
        if let Some((why, _)) = self.turned_down.filter(|_| !is_due(self.state_deadline(), now)) {
            return Step { event: self.turn_down(now, why), ..Step::default() };
        }
        match self.state.clone() {
            State::Connecting { call, sent, .. } if sent < call.connect.count => {
                self.send_connect(now, call, sent, true)
            }
            State::Connecting { .. } => Step { event: self.turn_down(now, TurnedDown::Unanswered), ..self.stop() },
            State::Releasing(release) if release.sent < release.call.disconnect.count => {
                self.send_disconnect(now, release)
            }
            State::Releasing(_) => self.stop(),
            State::ReleasingWithNextCall(_, call) => Step { catch_up: true, ..self.send_connect(now, call, 0, true) },
            State::NotInUse | State::InUse(_) => Step::default(),
        }
    }

    fn stop(&mut self) -> Step {
        self.state = State::NotInUse;
        Step::default()
    }

    fn turn_down(&mut self, now: Instant, why: TurnedDown) -> Option<EventKind> {
        self.turned_down = Some((why, now + REPORT_INTERVAL));
        Some(match why {
            TurnedDown::Refused { reason } => EventKind::Refused { reason },
            TurnedDown::Unanswered => EventKind::Unanswered,
        })
    }

    /// Whether a message that has been `sent` this many times may have fields from after Release 13. A client of unknown
    /// release that has not answered may have dropped the message because of them.
    fn takes_later_fields(&self, sent: u8) -> bool {
        match self.client_release {
            ClientRelease::Current => true,
            ClientRelease::Before18 => sent == 0,
            ClientRelease::Thirteen => false,
        }
    }

    fn send_connect(&mut self, now: Instant, call: Arc<SessionCall>, sent: u8, late: bool) -> Step {
        let mut connect = call.connect_fields();
        if !self.takes_later_fields(sent) {
            connect.invited_user = None;
        }
        // A client that can read the key message cannot take part without it, so every repeat keeps it.
        if self.client_release == ClientRelease::Thirteen {
            connect.key_message = None;
        }
        let message = mcpc::Message::Connect(connect).write(self.header_ssrc).ok();
        self.state = State::Connecting { due: now + call.connect.interval, call, sent: sent + 1, late };
        Step { message, ..Step::default() }
    }

    fn send_disconnect(&mut self, now: Instant, release: Release) -> Step {
        let cause = release.cause.filter(|_| self.takes_later_fields(release.sent));
        let disconnect = mcpc::Message::Disconnect { session: release.call.identity(), cause };
        let message = disconnect.write(self.header_ssrc).ok();
        self.state = State::Releasing(Release { last_sent: now, sent: release.sent.saturating_add(1), ..release });
        Step { message, ..Step::default() }
    }
}
