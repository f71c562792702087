//! Pre-established sessions. A member's is named after it, as `bob's`, and call 0 is `call0` on the wire.

use std::sync::Arc;

use floorplane_engine::{CallId, CallRelease, LegConfig, LegId, SessionCall, SessionConfig, SessionType, WorkerId};
pub(crate) use floorplane_engine::{Repeats, SessionStatus};
use floorplane_wire::mcpc::{Message, ReasonCode};

use super::{Channel, MAIN_CALL, Member, Ssrc, TestCall};
use crate::outcome::Outcome;

/// The server's SSRC in every session.
pub(crate) const SESSION_SSRC: Ssrc = Ssrc(0x5e55_1011);
pub(crate) const ACCEPTED: u16 = 0;
pub(crate) const BUSY: u16 = 1;

impl Member {
    pub(super) fn session_id(self) -> LegId {
        LegId(1000 + u32::from(self.0))
    }
}

impl TestCall {
    pub(crate) fn establish(&mut self, member: Member) -> Outcome {
        self.establish_with(member, |_| {})
    }

    /// `edit` changes the configuration of the session, and of the leg that it becomes in each call.
    pub(crate) fn establish_with(&mut self, member: Member, edit: impl FnOnce(&mut LegConfig)) -> Outcome {
        let mut leg = member.leg();
        edit(&mut leg);
        let name = format!("{}'s", member.name()).into();
        let floor_ssrc = leg.participant.floor_ssrc;
        let config = SessionConfig {
            protection: None,
            name,
            transport: leg.transport,
            ssrc: SESSION_SSRC,
            floor_ssrc,
            multiplex: None,
        };
        self.engine.put_session(self.now, member.session_id(), &config);
        self.records.sessions.insert(member, (config, None));
        self.names.extend([Channel::Media, Channel::Floor].map(|channel| (member.address(channel), member)));
        self.legs.insert(member, (MAIN_CALL, leg));
        self.turn()
    }

    pub(crate) fn connect(&mut self, member: Member, call: u32) -> Outcome {
        self.connect_with(member, call, false, |_| {})
    }

    pub(crate) fn connect_with(
        &mut self,
        member: Member,
        call: u32,
        request_floor: bool,
        edit: impl FnOnce(&mut SessionCall),
    ) -> Outcome {
        let uri = format!("sip:call{call}@example.org").into();
        let mut told = SessionCall { session_type: SessionType::PREARRANGED, uri, ..SessionCall::default() };
        edit(&mut told);
        let told = Arc::new(told);
        let (own_call, leg) = self.legs.get_mut(&member).unwrap();
        *own_call = CallId(call);
        self.engine.connect(self.now, member.session_id(), (*own_call, member.id()), leg, told.clone());
        self.records.set_call_of(member, Some(told));
        self.engine.put_member(self.now, *own_call, (member.id(), WorkerId(0)), leg.clone(), request_floor);
        self.turn()
    }

    pub(crate) fn disconnect(&mut self, member: Member, cause: Option<u16>) -> Outcome {
        self.engine.disconnect(self.now, member.id(), member.session_id(), CallRelease::Disconnect { cause });
        self.records.set_call_of(member, None);
        self.turn()
    }

    pub(crate) fn leave_by_sip(&mut self, member: Member) -> Outcome {
        self.engine.disconnect(self.now, member.id(), member.session_id(), CallRelease::Silent);
        self.records.set_call_of(member, None);
        self.turn()
    }

    pub(crate) fn end_session(&mut self, member: Member) -> Outcome {
        self.engine.remove_leg(self.now, member.session_id());
        self.records.sessions.remove(&member);
        self.leave(member)
    }

    pub(crate) fn acknowledge(&mut self, member: Member, reason: u16) -> Outcome {
        let message = Message::Acknowledge(ReasonCode(reason)).write(member.header_ssrc()).unwrap();
        self.send_bytes(member, Channel::Floor, message.as_bytes())
    }

    pub(crate) fn session(&self, member: Member) -> Option<SessionStatus> {
        self.engine.leg(member.id()).or(self.engine.leg(member.session_id()))?.session
    }
}
