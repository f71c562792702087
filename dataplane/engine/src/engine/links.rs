//! Regrouping, in which one call on this node is the upstream of another (TS 23.379 §10.9.1.4).
//!
//! A link is a member of both calls under the same id, and the calls exchange messages over it as two servers would.
//! [`Engine::put_link`] creates each end, the upstream call's first, and [`Engine::remove_member`] removes one.

use std::sync::Arc;

use floorplane_wire::RtpView;
use floorplane_wire::mcpt::MessageView;

use crate::call::Joiner;
use crate::fanout::Link;
use crate::{CallId, Class, Codec, DropReason, Engine, Format, Instant, LegId, Modes, Participant, WorkerId};

/// One end of a link, as the call that has it sees it.
#[derive(Clone, Debug)]
pub struct LinkConfig {
    /// The name of the link in events and in the floor state.
    pub name: Arc<str>,
    /// The other call and its home worker.
    pub peer: (CallId, WorkerId),
    /// The other call decides the floor.
    pub upstream: bool,
}

impl Engine {
    /// Creates one end of a link, on the call's home worker. Repeating the command changes nothing.
    pub fn put_link(&mut self, now: Instant, call: CallId, id: LegId, config: LinkConfig) {
        if self.calls.get(call).is_none_or(|call| call.has_member(id)) {
            return;
        }
        let LinkConfig { name, peer: (peer, home), upstream } = config;
        self.fanout.put_link(call, Link { leg: id, call: peer, home });
        // Both calls have the same controller, so the link gets every right and does not limit those of the members
        // behind it.
        let participant = Participant {
            format: Format { codec: Some(Codec::AmrWb), ..Format::default() },
            priority: u8::MAX,
            class: Class::Emergency,
            dispatcher: true,
            upstream,
            downstream: !upstream,
            ..Participant::new(name.clone())
        };
        let joiner =
            Joiner { name, participant, modes: Modes::ALL, location: None, has_floor_port: true, is_link: true };
        self.with_call(now, call, |call, cx| call.join(cx, id, joiner, false));
    }

    /// Handles a packet from the other end of a link. Media comes with its talker's `format`, and a floor message with
    /// none.
    pub(super) fn receive_from_link(
        &mut self,
        now: Instant,
        (call, leg): (CallId, LegId),
        format: Option<Format>,
        packet: (&[u8], Instant),
    ) -> Result<(), DropReason> {
        if format.is_some() && !self.fanout.admits_media(call) {
            return Err(DropReason::Overload);
        }
        let outcome = self.with_call(now, call, |call, cx| {
            // The two ends of a link are not created or removed at the same instant, so this is not counted as a drop.
            if call.restoring || !call.has_member(leg) {
                return Ok(());
            }
            call.touch(now);
            let Some(format) = format else {
                return call.handle_message(cx, leg, &MessageView::parse_first(packet.0)?, packet.1);
            };
            call.note_linked_format(format);
            call.handle_media(cx, leg, RtpView::parse(packet.0)?.ssrc(), packet)
        });
        outcome.unwrap_or(Ok(()))
    }
}
