//! What follows when a leg's address has been learned from a packet.

use std::net::SocketAddr;

use floorplane_wire::Content;
use floorplane_wire::mcpt::{MessageType, MessageView};

use super::Input;
use crate::fanout::Trigger;
use crate::leg::{Leg, Path};
use crate::{Channel, Engine, EventKind, Instant, LegId};

impl Engine {
    /// Tells call control of the address, and has the client told what it has missed while packets went to `previous`.
    pub(super) fn report_learned(
        &mut self,
        now: Instant,
        id: LegId,
        (path, address): (Path, SocketAddr),
        previous: Option<SocketAddr>,
        content: Content<'_>,
    ) {
        self.share_addresses(id);
        let Some(leg) = self.legs.get(id).filter(|_| path != Path::Rtcp) else { return };
        let channel = path.channel();
        let missed_messages = channel == Channel::Floor && previous != leg.paths.remote(path);
        let given = leg.paths.given(path);
        self.report_leg(now, id, EventKind::Learned { channel, address, given });
        if !missed_messages {
            return;
        }
        self.catch_up(now, id, content);
        // A multiplexed session's message is about one of its calls, and says no more of the others than a keep-alive.
        let named = if let Content::Rtcp(rtcp) = content { rtcp.apps().next() } else { None };
        let named = named.and_then(|message| self.leg_named_by(id, message.as_bytes()));
        for leg in self.multiplexed_legs(id) {
            self.catch_up(now, leg, if named == Some(leg) { content } else { Content::KeepAlive });
        }
    }

    fn catch_up(&mut self, now: Instant, id: LegId, content: Content<'_>) {
        let missed = Input::Missed { asking: asks_for_floor(content) };
        let call = self.legs.get(id).and_then(Leg::active_call);
        if let Some(call) = call.filter(|&call| self.admits(now, call, id, missed)) {
            // Only a keep-alive makes Connect be repeated. Any other packet shows that the client already knows of the
            // call.
            if matches!(content, Content::KeepAlive) && self.fanout.has_room_outside_calls(Trigger::Input) {
                self.step_session(now, id, |session| session.handle_learned_port(now));
            }
            self.tell_call(now, call, id, missed);
        }
    }
}

fn asks_for_floor(content: Content<'_>) -> bool {
    let is_request = |app| MessageView::parse(app).is_ok_and(|message| message.message_type() == MessageType::Request);
    matches!(content, Content::Rtcp(rtcp) if rtcp.apps().any(is_request))
}
