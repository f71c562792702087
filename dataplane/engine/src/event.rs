//! What call control is told.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use crate::{CallId, Channel, Counters, DenyCause, Instant, LegId, RecordingFault, RevokeCause};

/// Well above what one turn of a worker's loop can raise, after which it takes them all.
const CAPACITY: usize = 8192;

/// An event carries names as well as ids, since an id may be in other use by the time it is read.
#[derive(Clone, Debug)]
pub struct Event {
    pub at: Instant,
    /// `None` for a session that has no leg.
    pub call: Option<(CallId, Arc<str>)>,
    pub leg: Option<(LegId, Arc<str>)>,
    /// The name of the bearer that it is about, of the leg's session, or of a recording's file.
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
    Revoked(RevokeCause),
    /// A talk burst ended, in whatever way.
    Released(EndReason),
    Idle,
    /// T4 ran out. It repeats for as long as the floor stays idle.
    Inactive,
    MaxDuration,
    /// Repeats every second until the call is removed or used.
    CallExpired,
    /// The Message Sequence Number has reached a multiple of [`SEQUENCE_STEP`](crate::SEQUENCE_STEP).
    Sequence(u16),
    /// `address` stands in for `given`, which call control may have changed since.
    Learned {
        channel: Channel,
        address: SocketAddr,
        given: Option<SocketAddr>,
    },
    /// Repeats every second until the leg is removed or used.
    LegExpired,
    /// Media without the floor goes on after three Floor Revoke messages.
    Misbehaving,
    /// The leg has begun to send faster than it may.
    Floods(Channel),
    /// The upstream does not answer, so the call decides by itself.
    Silent,
    /// It answers again, and decides again.
    Recovered,
    /// A session's client has accepted the call.
    Connected,
    /// It has refused, with this Reason Code. Nothing passes any more, and this repeats every second until the
    /// leg is removed.
    Refused {
        reason: u16,
    },
    /// It has answered no Connect. Likewise.
    Unanswered,
    Mapped {
        subchannel: u8,
    },
    Unmapped {
        subchannel: u8,
    },
    /// No subchannel is free. The call stays on unicast until one is.
    BearerFull,
    /// The driver's: a burst's file is finished. It is not `complete` if a process stopped in the middle of it.
    RecordingSaved {
        duration_ms: Option<u32>,
        complete: bool,
    },
    /// The worker and the recorder may both tell of one burst.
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
    /// T1 or T11 ran out.
    Silence,
    /// It was revoked, and its grace, if any, is over.
    Revoked,
    Left,
}

impl EndReason {
    /// As events and recordings have it.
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
            // Rewinds the ring, so that the same few cache lines are used again.
            self.0.clear();
        }
        event
    }
}
