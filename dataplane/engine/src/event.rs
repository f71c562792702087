//! The events that the engine reports to call control.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::{CallId, Channel, Counters, DenyCause, Instant, LegId, RecordingFault, RevokeCause};

/// The worker takes all events at the end of each turn, and one turn raises far fewer than this.
const CAPACITY: usize = 8192;

/// An event carries names as well as ids, because an id may have been reused by the time the event is read.
#[derive(Clone, Debug)]
pub struct Event {
    pub at: Instant,
    /// `None` for a session that has no leg.
    pub call: Option<(CallId, Arc<str>)>,
    pub leg: Option<(LegId, Arc<str>)>,
    /// Only a recorder sets this, since it may report long after the leg has gone. For a worker's events, the control
    /// plane looks the user up.
    pub recorded_user: Option<Arc<str>>,
    /// The name of the bearer that the event is about, of the leg's session, or of a recording's file.
    pub subject: Option<Arc<str>>,
    pub kind: EventKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventKind {
    Granted {
        priority: u8,
    },
    Queued {
        position: usize,
    },
    /// A request left the queue without being granted or denied.
    Dequeued(DequeueReason),
    Denied(DenyCause),
    /// T2 or T12 will expire after this time, unless the burst ends first.
    RevokeSoon(Duration),
    Revoked(RevokeCause),
    /// A talk burst has ended.
    Released(EndReason),
    Idle,
    /// T4 will expire after this time, unless the floor is granted first.
    InactiveSoon(Duration),
    /// T4 has expired. The event repeats for as long as the floor stays idle.
    Inactive,
    MaxDuration,
    /// The call has been unused for its idle expiry. The event repeats every second until the call is removed or used.
    CallExpired,
    /// A port has been learned behind a NAT. `address` replaces the signalled address `given`, which call control may
    /// have changed since.
    Learned {
        channel: Channel,
        address: SocketAddr,
        given: Option<SocketAddr>,
    },
    /// The leg has been silent for its expiry time. The event repeats every second until the leg is removed or used.
    LegExpired,
    /// The client has stopped showing signs of life, and is sent no more speech.
    Vanished,
    /// A client that had vanished is sent speech again.
    Returned,
    /// The leg is still sending media without the floor after three Floor Revoke messages.
    Misbehaving,
    /// The leg has begun to send faster than it may.
    Floods(Channel),
    /// The upstream does not answer, so the call now decides the floor itself.
    Silent,
    /// The upstream answers again, and the call follows it again.
    Recovered,
    /// A session's client has accepted the call.
    Connected,
    /// A session's client has refused the call with this Reason Code. No more packets pass, and the event repeats every
    /// second until the leg is removed.
    Refused {
        reason: u16,
    },
    /// A session's client has not answered any Connect. No more packets pass, and the event repeats every second until
    /// the leg is removed.
    Unanswered,
    Mapped {
        subchannel: u8,
    },
    Unmapped {
        subchannel: u8,
    },
    /// No subchannel is free. The call stays on unicast until one is.
    BearerFull,
    /// The recorder has finished a burst's file. It is not `complete` if a process stopped in the middle of the burst.
    RecordingSaved {
        duration_ms: Option<u32>,
        complete: bool,
    },
    /// A burst is not recorded in full. The worker and the recorder may both report this for the same burst.
    RecordingFailed {
        fault: RecordingFault,
        /// When the burst [began](crate::Burst::began).
        /// `None` for a file that an earlier process has left.
        burst: Option<Instant>,
    },
}

/// How a talk burst ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EndReason {
    Release,
    /// The talker went quiet, and T1 or T11 expired.
    Silence,
    /// The talker was revoked, and any grace period is over.
    Revoked,
    Left,
}

impl Event {
    /// Whether the control plane must delete the event's call or leg.
    pub fn ends_resource(&self) -> bool {
        use EventKind::{CallExpired, LegExpired, Refused, Unanswered};
        self.call.is_some() && matches!(self.kind, CallExpired | LegExpired | Refused { .. } | Unanswered)
    }
}

impl EndReason {
    /// The name that events and recordings use for this reason.
    pub fn name(self) -> &'static str {
        match self {
            Self::Release => "release",
            Self::Silence => "silence",
            Self::Revoked => "revoked",
            Self::Left => "left",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DequeueReason {
    Withdrawn,
    Cancelled,
    TimedOut,
    Left,
}

#[derive(Debug)]
pub(crate) struct Events(VecDeque<Event>);

impl Events {
    pub(crate) fn new() -> Self {
        Self(VecDeque::with_capacity(CAPACITY))
    }

    pub(crate) fn push(&mut self, event: Event, counters: &mut Counters) {
        if self.0.len() < CAPACITY {
            self.0.push_back(event);
        } else {
            counters.events_lost += 1;
        }
    }

    pub(crate) fn pop(&mut self) -> Option<Event> {
        let event = self.0.pop_front();
        if self.0.is_empty() {
            // This resets the ring buffer to its start, so that the same few cache lines are used again.
            self.0.clear();
        }
        event
    }
}
