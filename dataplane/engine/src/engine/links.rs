//! Regrouping: a call on this node as the upstream of another (TS 23.379 §10.9.1.4).
//!
//! A link is a member of both calls under one id, and they speak to each other as two servers would.
//! [`Engine::put_link`] makes each end, the upstream call's first. [`Engine::remove_member`] takes one out.

use std::sync::Arc;

use floorplane_wire::RtpView;
use floorplane_wire::mcpt::MessageView;

use crate::call::Joiner;
use crate::fanout::Link;
use crate::{CallId, Class, Codec, DropReason, Engine, Format, Instant, LegId, Participant, WorkerId};

/// One end of a link, as the call that has it sees it.
#[derive(Clone, Debug)]
pub struct LinkConfig {
    /// How events and the floor's state name it.
    pub name: Arc<str>,
    /// The other call, and its home.
    pub peer: (CallId, WorkerId),
    /// The other call is the one that decides.
    pub upstream: bool,
}

impl Engine {
    /// On the call's home worker. The same link again changes nothing.
    pub fn put_link(&mut self, now: Instant, call: CallId, id: LegId, config: LinkConfig) {
        if self.calls.get(call).is_none_or(|call| call.has_member(id)) {
            return;
        }
        let LinkConfig { name, peer: (peer, home), upstream } = config;
        self.fanout.put_link(call, Link { leg: id, call: peer, home });
        // Both calls have one controller, so members keep all the rights that it has given them.
        let participant = Participant {
            format: Format { codec: Some(Codec::AmrWb), ..Format::default() },
            priority: u8::MAX,
            class: Class::Emergency,
            dispatcher: true,
            upstream,
            downstream: !upstream,
            ..Participant::new(name.clone())
        };
        let joiner = Joiner { name, participant, has_floor_port: true, is_link: true };
        self.with_call(now, call, |call, cx| call.join(cx, id, joiner, false));
    }

    /// Media has its talker's `format`, and a floor message none.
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
            // The two ends do not come and go at one instant.
            if call.dormant || !call.has_member(leg) {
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
