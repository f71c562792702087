//! Checks that Connect and Disconnect are sent in the right order, and no more often than their counters allow.

use floorplane_engine::{Event, EventKind};
use floorplane_wire::mcpc::Message;

use super::Oracle;
use crate::model::Model;
use crate::node::REPEATS;
use crate::{Verdict, Violation, require};

impl Oracle {
    /// Whether no packets of the call may pass, because the member's session has not been sent Connect or has turned it
    /// down.
    pub(super) fn is_outside_call(&self, model: &Model, member: usize) -> bool {
        let seen = &self.members[member];
        model.members[member].session.is_some() && (seen.session_messages[0] == 0 || seen.turned_down)
    }

    /// Notes the sessions that have refused or not answered, and returns their members, which call control should now
    /// remove.
    pub(crate) fn turned_down(&mut self, model: &Model, events: &[Event]) -> Vec<usize> {
        let refusals =
            events.iter().filter(|event| matches!(event.kind, EventKind::Refused { .. } | EventKind::Unanswered));
        let members: Vec<_> = refusals.filter_map(|event| Some(model.named(&event.leg.as_ref()?.1))).collect();
        members.iter().for_each(|&member| self.members[member].turned_down = true);
        members
    }

    pub(super) fn check_session_message(&mut self, model: &Model, message: Message<'_>) -> Verdict {
        let (member, is_connect) = match message {
            Message::Connect(connect) => (model.named(connect.session.uri), true),
            Message::Disconnect { session, .. } => (model.named(session.uri), false),
            Message::Acknowledge(_) => return Err(Violation("the node acknowledges".into())),
        };
        let seen = &mut self.members[member];
        let [connects, disconnects] = &mut seen.session_messages;
        if is_connect {
            require!(!model.members[member].left && *disconnects == 0, "m{member} is sent Connect after its end");
            require!(*connects < REPEATS.count, "m{member} is sent too many Connect messages");
            self.totals.connects += u64::from(*connects == 0);
            seen.just_switched |= *connects == 0;
            *connects += 1;
            self.awaits_output = true;
        } else {
            require!(*connects > 0, "m{member} is sent Disconnect without a Connect");
            // One more Disconnect than the counter allows may be sent if the session's next call is waiting.
            *disconnects += 1;
            let session = model.members[member].session.map(|session| &model.sessions[session]);
            let superseded = session.is_some_and(|session| session.member != Some(member));
            require!(*disconnects <= REPEATS.count || superseded, "m{member} is sent too many Disconnect messages");
        }
        Ok(())
    }
}
