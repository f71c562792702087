//! The members of an `end_to_end` call all use SRTP, and those of any other call use none.
//!
//! The node forwards media as it comes. A member who has agreed to plain RTP would therefore send clear speech into a
//! protected call, and one who has agreed to SRTP would be sent clear speech. A leg's own SDP is checked when it is
//! negotiated. This file checks the other ways to a mismatch: a change of the call, and a session.

use super::Registry;
use floorplane_model::{CallSpec, LegSpec};
use floorplane_model::{Code, Problem};

impl Registry {
    /// For a call that is to change to `spec`. The leg `rewritten` is changed in the same step, and checked on its own.
    pub(super) fn check_srtp_of_members(
        &self,
        name: &str,
        spec: &CallSpec,
        rewritten: Option<&str>,
    ) -> Result<(), Problem> {
        let Some(call) = self.calls.get(name) else { return Ok(()) };
        if (call.spec.end_to_end, call.spec.is_private()) == (spec.end_to_end, spec.is_private()) {
            return Ok(());
        }
        for (leg_name, leg) in call.legs.iter().filter(|(leg_name, _)| Some(&***leg_name) != rewritten) {
            if let Some(protocol) = self.client_of(leg.spec.unpack()).protocol_at_odds_with(spec) {
                let detail = format_args!("cannot be {} while the leg `{leg_name}` has {protocol}", spec.end_to_end);
                return Err(Problem::of_field(Code::Conflict, "end_to_end", detail));
            }
        }
        Ok(())
    }

    /// For a leg that is being written. `is_new` is false for one that is in the call already.
    pub(super) fn check_srtp_of_leg(
        &self,
        (call_name, name): (&str, &str),
        leg: &LegSpec,
        spec: &CallSpec,
        is_new: bool,
    ) -> Result<(), Problem> {
        self.check_srtp_of_members(call_name, spec, Some(name))?;
        let call_changes = self.calls.get(call_name).is_some_and(|call| call.spec.end_to_end != spec.end_to_end);
        match leg.session {
            Some(_) if is_new || call_changes => self.client_of(leg.clone()).check_protocol(spec, "session"),
            None if call_changes => leg.check_protocol(spec, "sdp"),
            _ => Ok(()),
        }
    }

    /// For a session whose client is to be as `client` says, which matters while it is in a call.
    pub(super) fn check_srtp_of_session(&self, name: &str, client: &LegSpec) -> Result<(), Problem> {
        let call = self.sessions.get(name).and_then(|session| self.calls.get(&session.leg.as_ref()?.0));
        call.map_or(Ok(()), |call| client.check_protocol(&call.spec, "sdp"))
    }

    /// The leg itself, or its session in the form of a leg.
    fn client_of(&self, leg: LegSpec) -> LegSpec {
        let session = leg.session.as_ref().and_then(|name| self.sessions.get(name));
        session.map_or(leg, |session| session.spec.as_leg())
    }
}
