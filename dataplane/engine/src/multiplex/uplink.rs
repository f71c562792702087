//! Finds the call that the client's RTP belongs to. Speech that could belong to either of two calls is dropped.
//!
//! A client of Release 18 sends with the SSRC that the call has given it, which decides the matter. A client that keeps
//! an SSRC of its own can be served only while there is just one call in which it may be talking.

use std::time::Duration;

use floorplane_wire::Ssrc;
use serde::{Deserialize, Serialize};

use super::{END_OF_STREAM, Multiplex};
use crate::{CallId, DropReason, Instant, LegId};

/// Speech may arrive this long after the message by which the client has ended it, because the two use different ports.
const LATE_SPEECH: Duration = Duration::from_millis(200);

/// What is known of the client's speech in one call.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(super) struct Uplink {
    permission: Permission,
    /// The SSRC of the latest Floor Granted. It differs from the leg's own if another talker had that, or if another
    /// server has chosen it.
    granted_ssrc: Option<Ssrc>,
    /// The SSRC of the latest speech in the call, and when that came.
    stream: Option<(Ssrc, Instant)>,
    /// The latest Floor Granted was for a floor that may have another talker too.
    #[serde(default)]
    shares_floor: bool,
    /// When the client confirmed that the call has ended.
    #[serde(default)]
    left: Option<Instant>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
enum Permission {
    #[default]
    NeverGranted,
    /// The leg has been restored, and another process may have granted it the floor. The time is set once the client has
    /// been told the state of the floor.
    Unknown {
        until: Option<Instant>,
    },
    Granted,
    /// The server has ended the burst. The client may have missed that, so each further packet postpones this time.
    Lost {
        until: Instant,
    },
    /// The client has ended the burst itself.
    Released {
        until: Instant,
    },
}

impl Uplink {
    pub(super) fn restored() -> Self {
        Self { permission: Permission::Unknown { until: None }, ..Self::default() }
    }

    /// Notes that the client has been sent Floor Idle or Floor Taken, which ends a burst from before a restart.
    pub(super) fn note_announcement(&mut self, now: Instant) {
        if let Permission::Unknown { until } = &mut self.permission {
            until.get_or_insert(now + END_OF_STREAM);
        }
    }

    /// Gives up the doubt about a restored leg. A packet that could be of its call would have changed the state.
    pub(super) fn assume_silent(&mut self) {
        if matches!(self.permission, Permission::Unknown { .. }) {
            self.permission = Permission::NeverGranted;
        }
    }

    pub(super) fn grant(&mut self, ssrc: Option<Ssrc>, shares_floor: bool) {
        if self.permission != Permission::Granted {
            self.stream = None;
        }
        self.permission = Permission::Granted;
        self.granted_ssrc = ssrc;
        self.shares_floor = shares_floor;
    }

    /// Notes Floor Taken for another holder. A floor that passes straight to the next talker ends a burst in no other way.
    pub(super) fn note_other_holder(&mut self, now: Instant) {
        if !self.shares_floor {
            self.lose(now);
        }
    }

    /// Notes that the server has ended the client's burst or its call. In a call without floor control, the client has
    /// had a stream without any grant.
    pub(super) fn lose(&mut self, now: Instant) {
        self.note_announcement(now);
        let was_never_granted = self.permission == Permission::NeverGranted;
        if self.permission == Permission::Granted || (was_never_granted && self.current_stream(now).is_some()) {
            self.permission = Permission::Lost { until: now + END_OF_STREAM };
        }
    }

    pub(super) fn release(&mut self, now: Instant) {
        if !matches!(self.permission, Permission::Released { .. }) && self.may_be_talking(now) {
            self.permission = Permission::Released { until: now + LATE_SPEECH };
        }
    }

    /// Notes that the client knows of the call's end.
    pub(super) fn leave(&mut self, now: Instant) {
        self.release(now);
        self.left.get_or_insert(now);
    }

    /// Whether the client is sending speech for the call, or may be.
    pub(super) fn is_active(&self, now: Instant) -> bool {
        self.may_be_talking(now) || self.current_stream(now).is_some()
    }

    /// Whether the client has left the call and its speech has ended. It may then use the call's SSRC in another.
    fn is_over(&self, now: Instant) -> bool {
        self.left.is_some_and(|left| now.since(left) >= END_OF_STREAM) && !self.is_active(now)
    }

    /// Whether the client has been told to use this SSRC in the call. `own` is the leg's audio SSRC.
    pub(super) fn is_named(&self, own: Option<Ssrc>, ssrc: Ssrc) -> bool {
        [own, self.granted_ssrc].contains(&Some(ssrc))
    }

    fn may_be_talking(&self, now: Instant) -> bool {
        match self.permission {
            Permission::NeverGranted => false,
            Permission::Unknown { until } => until.is_none_or(|until| now < until),
            Permission::Granted => true,
            Permission::Lost { until } | Permission::Released { until } => now < until,
        }
    }

    fn current_stream(&self, now: Instant) -> Option<Ssrc> {
        self.stream.filter(|&(_, heard)| now.since(heard) < END_OF_STREAM).map(|(ssrc, _)| ssrc)
    }

    /// Notes a packet that may be of this call. Only one that `is_certain` to be can begin the call's stream.
    fn note_packet(&mut self, now: Instant, ssrc: Ssrc, is_certain: bool) {
        if is_certain || self.current_stream(now).is_some() {
            self.stream = Some((ssrc, now));
        }
        self.permission = match self.permission {
            Permission::Unknown { until: None } => Permission::Granted,
            Permission::Unknown { until: Some(until) } | Permission::Lost { until } if now < until => {
                Permission::Lost { until: now + END_OF_STREAM }
            }
            other => other,
        };
    }
}

/// One call's claim to a packet.
struct Claim<'a> {
    /// `None` if the call has ended.
    leg: Option<LegId>,
    is_named: bool,
    /// The call has no floor control, and the client may talk in it.
    is_open: bool,
    uplink: &'a mut Uplink,
}

impl Multiplex {
    /// The leg that RTP with this SSRC is for. `is_open` tells whether a call lets its members talk without a grant.
    pub(crate) fn leg_of_speech(
        &mut self,
        now: Instant,
        ssrc: Ssrc,
        is_open: impl Fn(CallId) -> bool,
    ) -> Result<LegId, DropReason> {
        let named = self.claims(now, ssrc, |_| false).filter(|claim| claim.is_named).count();
        let is_possible = |claim: &Claim<'_>| {
            let could_be_talking = (claim.is_open || claim.uplink.may_be_talking(now))
                && claim.uplink.current_stream(now).is_none_or(|stream| stream == ssrc);
            match named {
                0 => could_be_talking,
                1 => claim.is_named,
                _ => claim.is_named && could_be_talking,
            }
        };
        let possible = self.claims(now, ssrc, &is_open).filter(is_possible).count();
        let mut leg = None;
        for claim in self.claims(now, ssrc, &is_open).filter(is_possible) {
            claim.uplink.note_packet(now, ssrc, possible == 1);
            leg = claim.leg;
        }
        match possible {
            0 => Err(DropReason::NoFloor),
            1 => leg.ok_or(DropReason::UnknownCall),
            _ => Err(DropReason::UnknownCall),
        }
    }

    fn claims(
        &mut self,
        now: Instant,
        ssrc: Ssrc,
        is_open: impl Fn(CallId) -> bool,
    ) -> impl Iterator<Item = Claim<'_>> {
        let current = self.calls.iter_mut().map(move |call| Claim {
            leg: Some(call.leg),
            is_named: call.traffic.uplink.is_named(call.audio_ssrc, ssrc),
            is_open: call.may_talk && is_open(call.call),
            uplink: &mut call.traffic.uplink,
        });
        let ended = self.ended.iter_mut().filter(move |ended| !ended.uplink.is_over(now));
        current.chain(ended.map(move |ended| Claim {
            leg: None,
            is_named: ended.uplink.is_named(ended.audio_ssrc, ssrc),
            is_open: false,
            uplink: &mut ended.uplink,
        }))
    }
}
