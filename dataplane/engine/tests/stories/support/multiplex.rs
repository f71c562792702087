//! Multiplexed sessions. The SSRCs of a session's leg follow from the number of its call.

use std::num::NonZeroU8;
use std::sync::Arc;

use floorplane_engine::{
    CallId, CallRelease, LegConfig, LegId, LegStatus, MultiplexConfig, MultiplexedLeg, SessionCall, SessionConfig,
    SessionType, WorkerId,
};
use floorplane_wire::mcpc::{Message, ReasonCode};

use super::sessions::SESSION_SSRC;
use super::{CallConfig, Channel, Field, Member, MessageType, Ssrc, TestCall};
use crate::outcome::Outcome;

/// The header SSRC of what the node sends for this call.
pub(crate) const fn floor_ssrc(call: u32) -> Ssrc {
    Ssrc(0x1100_0000 + call)
}

/// The header SSRC of what the client sends for this call.
pub(crate) const fn local_ssrc(call: u32) -> Ssrc {
    Ssrc(0x2200_0000 + call)
}

pub(crate) const fn audio_ssrc(call: u32) -> Ssrc {
    Ssrc(0x3300_0000 + call)
}

/// A copy of a control message or of an RTP packet with another SSRC.
pub(crate) fn with_ssrc(packet: &[u8], ssrc: Ssrc) -> Vec<u8> {
    let at = if (200..=207).contains(&packet[1]) { 4 } else { 8 };
    [&packet[..at], &ssrc.0.to_be_bytes(), &packet[at + 4..]].concat()
}

pub(crate) fn acknowledgement(call: u32, reason: u16) -> Vec<u8> {
    Message::Acknowledge(ReasonCode(reason)).write(local_ssrc(call)).unwrap().as_bytes().to_vec()
}

impl Member {
    pub(super) fn leg_id_in(self, call: u32) -> LegId {
        LegId(2000 + 100 * u32::from(self.0) + call)
    }
}

impl Outcome {
    /// What a multiplexed session's client got, in order. Each control message begins with the call that it names.
    pub(crate) fn by_call(&self, member: Member) -> Vec<String> {
        let describe = |(what, bytes): (String, &[u8])| match floorplane_wire::rtcp_sender(bytes) {
            Some(ssrc) if what != "Report" => format!("{}: {what}", ssrc.0.wrapping_sub(floor_ssrc(0).0)),
            _ => what,
        };
        self.to(member).into_iter().zip(self.bytes(member)).map(describe).collect()
    }
}

/// The actions of call control.
impl TestCall {
    /// Creates or changes the member's multiplexed session. `edit` changes what its legs have in common.
    pub(crate) fn multiplex(&mut self, member: Member, max_heard: u8, edit: impl FnOnce(&mut LegConfig)) -> Outcome {
        let mut leg = member.leg();
        edit(&mut leg);
        let config = SessionConfig {
            name: format!("{}'s", member.name()).into(),
            transport: leg.transport,
            ssrc: SESSION_SSRC,
            floor_ssrc: None,
            protection: None,
            multiplex: Some(MultiplexConfig { max_heard: NonZeroU8::new(max_heard) }),
        };
        self.engine.put_session(self.now, member.session_id(), &config);
        self.records.sessions.insert(member, (config, None));
        self.names.extend([Channel::Media, Channel::Floor].map(|channel| (member.address(channel), member)));
        let calls = self.records.multiplexed.keys().filter(|(other, _)| *other == member).map(|&(_, call)| call);
        let calls = Vec::from_iter(calls);
        let mut outcome = self.turn();
        for call in calls {
            outcome.extend(self.change_in(member, call, |own| own.transport = leg.transport));
        }
        outcome
    }

    /// Puts the member's multiplexed session in one more call.
    pub(crate) fn enter(&mut self, member: Member, call: u32, edit: impl FnOnce(&mut LegConfig)) -> Outcome {
        let leg = self.host_in(member, call, edit);
        self.engine.put_member(self.now, CallId(call), (member.leg_id_in(call), WorkerId(0)), leg, false);
        self.turn()
    }

    /// The part of [`Self::enter`] that is done on the session's worker.
    pub(super) fn host_in(&mut self, member: Member, call: u32, edit: impl FnOnce(&mut LegConfig)) -> LegConfig {
        let mut leg = member.leg();
        leg.transport = self.records.sessions[&member].0.transport;
        leg.participant.floor_ssrc = Some(floor_ssrc(call));
        leg.participant.ssrc = Some(audio_ssrc(call));
        leg.multiplexed =
            Some(MultiplexedLeg { local_ssrc: local_ssrc(call), hearing_priority: 0, is_restored: false });
        edit(&mut leg);
        let uri = format!("sip:call{call}@example.org").into();
        let told = Arc::new(SessionCall { session_type: SessionType::PREARRANGED, uri, ..SessionCall::default() });
        self.engine.connect(self.now, member.session_id(), (CallId(call), member.leg_id_in(call)), &leg, told.clone());
        self.records.multiplexed.insert((member, call), (leg.clone(), told));
        leg
    }

    pub(crate) fn change_in(&mut self, member: Member, call: u32, edit: impl FnOnce(&mut LegConfig)) -> Outcome {
        let (leg, _) = self.records.multiplexed.get_mut(&(member, call)).unwrap();
        edit(leg);
        self.engine.put_leg(self.now, CallId(call), member.leg_id_in(call), leg.clone(), false);
        self.turn()
    }

    pub(crate) fn exit(&mut self, member: Member, call: u32, release: CallRelease) -> Outcome {
        self.records.multiplexed.remove(&(member, call));
        self.engine.disconnect(self.now, member.leg_id_in(call), member.session_id(), release);
        self.turn()
    }

    pub(crate) fn configure_call(&mut self, call: u32, edit: impl FnOnce(&mut CallConfig)) -> Outcome {
        let config = self.records.other_calls.get_mut(&CallId(call)).unwrap_or(&mut self.config);
        edit(config);
        self.engine.put_call(self.now, CallId(call), config.clone());
        self.turn()
    }

    pub(crate) fn status_in(&self, member: Member, call: u32) -> LegStatus {
        self.engine.leg(member.leg_id_in(call)).unwrap()
    }

    pub(crate) fn session_status(&self, member: Member) -> LegStatus {
        self.engine.leg(member.session_id()).unwrap()
    }
}

/// The actions of the client.
impl TestCall {
    pub(crate) fn acknowledge_in(&mut self, member: Member, call: u32, reason: u16) -> Outcome {
        self.send_bytes(member, Channel::Floor, &acknowledgement(call, reason))
    }

    pub(crate) fn send_in(&mut self, member: Member, call: u32, kind: MessageType, fields: &[Field<'_>]) -> Outcome {
        self.send_bytes(member, Channel::Floor, &with_ssrc(&member.message(kind, fields), local_ssrc(call)))
    }

    pub(crate) fn speak_with(&mut self, member: Member, ssrc: Ssrc) -> Outcome {
        self.rtp_sequence = self.rtp_sequence.wrapping_add(1);
        self.send_bytes(member, Channel::Media, &with_ssrc(&member.rtp(self.rtp_sequence), ssrc))
    }
}
