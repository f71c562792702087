//! What a call knows of one participant.

use std::sync::Arc;
use std::time::Duration;

use floorplane_wire::Ssrc;

use crate::{
    CallConfig, CallKind, Class, Instant, MAX_RECORDING_SILENCE, Modes, Participant, Ptt, RECORDING_RETRY_INTERVAL,
};

/// Replaces the identity of a user who has asked for privacy, in fields that cannot be left out.
pub(crate) const ANONYMOUS: &str = "anonymous@anonymous.invalid";

/// What a call is told about a leg that joins it or changes.
#[derive(Debug)]
pub(crate) struct Joiner {
    pub(crate) name: Arc<str>,
    pub(crate) participant: Participant,
    pub(crate) modes: Modes,
    pub(crate) location: Option<Box<[u8]>>,
    pub(crate) has_floor_port: bool,
    /// The member is another call on this node, and has no leg.
    pub(crate) is_link: bool,
}

/// A member fits the allocator's size class of 128 bytes.
const _: () = assert!(size_of::<Member>() <= 128);
const _: () = assert!(RECORDING_RETRY_INTERVAL.as_millis() <= u16::MAX as u128);

#[derive(Debug)]
pub(super) struct Member {
    pub(super) name: Arc<str>,
    pub(super) participant: Participant,
    pub(super) has_floor_port: bool,
    pub(super) is_link: bool,
    /// The SSRC of the member's latest RTP packet.
    pub(super) rtp_ssrc: Option<Ssrc>,
    /// In its last burst, the member sent with another SSRC than Floor Granted gave it. A take-over forgets this.
    pub(super) ignores_granted_ssrc: bool,
    /// The member is in the call's list of [senders without permission](super::unpermitted).
    pub(super) sends_unpermitted: bool,
    /// The member has sent media without permission since its latest Floor Revoke.
    pub(super) sent_since_revoke: bool,
    /// The recording of the member's current burst has lost packets, and the loss has been reported.
    pub(super) recording_lost: bool,
    /// The member's [`Burst::since`](crate::Burst::since). The next field is how long after that its last packet was
    /// recorded.
    recorded_since: Instant,
    last_recorded_ms: u16,
}

impl Member {
    pub(super) fn new(joiner: Joiner) -> Self {
        let Joiner { name, participant, has_floor_port, is_link, .. } = joiner;
        Self {
            name,
            participant,
            has_floor_port,
            is_link,
            rtp_ssrc: None,
            ignores_granted_ssrc: false,
            sends_unpermitted: false,
            sent_since_revoke: false,
            recording_lost: false,
            recorded_since: Instant::default(),
            last_recorded_ms: 0,
        }
    }

    /// Notes a packet that is about to be recorded, and returns the [`Burst::since`](crate::Burst::since) for it.
    pub(super) fn note_recorded(&mut self, received: Instant) -> Instant {
        let last_recorded = self.recorded_since + Duration::from_millis(self.last_recorded_ms.into());
        if received.since(last_recorded) > MAX_RECORDING_SILENCE
            || received.since(self.recorded_since) >= RECORDING_RETRY_INTERVAL
        {
            self.recorded_since = received;
        }
        self.last_recorded_ms = received.since(self.recorded_since).as_millis() as u16;
        self.recorded_since
    }

    /// How the member asks for the floor in this call. An ambient call's talker never asks, and must not hear a tone.
    pub(super) fn ptt(&self, call: &CallConfig) -> Ptt {
        match self.participant.ptt {
            Ptt::Dtmf | Ptt::Voice if !call.arbitrates() || call.kind == CallKind::Ambient => Ptt::Api,
            ptt => ptt,
        }
    }

    /// Whether the member may talk, whatever the class of its request.
    pub(super) fn may_talk(&self, call: &CallConfig) -> bool {
        let one_way = matches!(call.kind, CallKind::Broadcast | CallKind::Ambient);
        self.may_send(call) && (!one_way || call.talker.as_ref() == Some(&self.name))
    }

    /// Whether the member may talk with a request of this class. A high class overrides a broadcast (TS 23.379
    /// §10.6.2.5).
    pub(super) fn may_talk_as(&self, call: &CallConfig, class: Class) -> bool {
        let lowest = if call.broadcast_override { Class::Preemptive } else { Class::Emergency };
        self.may_talk(call) || (call.kind == CallKind::Broadcast && class >= lowest && self.may_send(call))
    }

    fn may_send(&self, call: &CallConfig) -> bool {
        // A phone that has put the call on hold may be sending music.
        let holds = self.participant.send_only && self.participant.ptt != Ptt::Api && call.kind != CallKind::Ambient;
        !self.participant.receive_only && !holds && !self.participant.hold
    }
}
