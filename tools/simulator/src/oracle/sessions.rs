//! Checks that Connect and Disconnect are sent in the right order, and no more often than their counters allow.

use floorplane_engine::{Event, EventKind};
use floorplane_wire::mcpc::Message;

use super::Oracle;
use crate::model::Model;
use crate::network::Packet;
use crate::sessions::REPEAT_COUNT;
use crate::{Verdict, Violation, require};

impl Oracle {
    /// Whether no packets of the call may pass, because the member's session has not been sent Connect or has turned it
    /// down.
    pub(super) fn is_outside_call(&self, model: &Model, member: usize) -> bool {
        let seen = &self.members[member];
        model.members[member].session.is_some() && (seen.session_messages[0] == 0 || seen.turned_down)
    }

    /// Notes the members whose sessions have refused their call or have not answered.
    pub(crate) fn note_turned_down(&mut self, model: &Model, events: &[Event]) {
        for event in events {
            if let (EventKind::Refused { .. } | EventKind::Unanswered, Some((_, leg))) = (event.kind, &event.leg) {
                self.members[model.named(leg)].turned_down = true;
            }
        }
    }

    pub(super) fn check_session_message(&mut self, model: &Model, packet: &Packet, message: Message<'_>) -> Verdict {
        // A Connect names its member as the inviting user. A Disconnect belongs to the client's latest Connect.
        let (call, is_connect) = match message {
            Message::Connect(connect) => {
                self.connected.insert(packet.remote, model.named(connect.inviting_user.unwrap_or_default()));
                (connect.session.uri, true)
            }
            Message::Disconnect { session, .. } => (session.uri, false),
            Message::Acknowledge(_) => return Err(Violation("the node acknowledges".into())),
        };
        let Some(&member) = self.connected.get(&packet.remote) else {
            return Err(Violation(format!("{} is sent Disconnect without a Connect", packet.remote)));
        };
        require!(*call == *model.call_of(member).name, "m{member} is sent {message:?}, which is for another call");
        let seen = &mut self.members[member];
        let [connects, disconnects] = &mut seen.session_messages;
        if is_connect {
            require!(!model.members[member].left && *disconnects == 0, "m{member} is sent Connect after its end");
            require!(*connects < REPEAT_COUNT, "m{member} is sent too many Connect messages");
            self.totals.connects += u64::from(*connects == 0);
            seen.just_switched |= *connects == 0;
            *connects += 1;
            self.awaits_output = true;
        } else {
            // One more Disconnect than the counter allows may be sent if the session's next call is waiting.
            *disconnects += 1;
            let superseded =
                model.members[member].session.is_some_and(|session| model.sessions[session] != Some(member));
            require!(*disconnects <= REPEAT_COUNT || superseded, "m{member} is sent too many Disconnect messages");
        }
        Ok(())
    }
}
