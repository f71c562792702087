//! What follows when a leg's address has been learned from a packet.

use std::net::SocketAddr;

use floorplane_wire::Content;
use floorplane_wire::mcpt::{MessageType, MessageView};

use super::Input;
use crate::leg::Path;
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
        let Some(leg) = self.legs.get(id).filter(|_| path != Path::Rtcp) else { return };
        let channel = path.channel();
        let missed_messages = channel == Channel::Floor && previous != leg.paths.remote(path);
        let call = leg.active_call();
        let given = leg.paths.given(path);
        self.report_leg(now, id, EventKind::Learned { channel, address, given });
        let missed = Input::Missed { asking: asks_for_floor(content) };
        if let Some(call) = call.filter(|&call| missed_messages && self.admits(now, call, id, missed)) {
            // Only a keep-alive makes Connect be repeated. Any other packet shows that the client already knows of the
            // call.
            if matches!(content, Content::KeepAlive) {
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
