//! A participating function: control messages pass between the two legs unread (§6.4.2), except those
//! that can go on a bearer (§10.2.3.2).

use floorplane_wire::mcpt::{Field, Message, MessageType, MessageView, Source};
use floorplane_wire::{App, AppBuf, Rtcp};

use super::{Call, Context};
use crate::fanout::{Audience, Payload};
use crate::mbms::{Activity, Bearers};
use crate::{CallKind, Channel, DropReason, Instant, LegId};

impl Call {
    pub(crate) fn relay(
        &mut self,
        cx: &mut Context<'_>,
        from: LegId,
        packet: (&[u8], Instant),
    ) -> Result<(), DropReason> {
        self.admit_relayed(cx)?;
        let audience = Audience::EVERYONE.except(from);
        if self.mappings.is_empty() || self.is_client(from) {
            cx.fanout.forward(cx.call, Payload::Messages, audience, &Bearers::NONE, packet)?;
        } else {
            for app in Rtcp::parse(packet.0)?.apps() {
                let bearers = self.relay_by_bearer(cx, from, app).unwrap_or(Bearers::NONE);
                cx.fanout.forward(cx.call, Payload::Messages, audience, &bearers, (app.as_bytes(), packet.1))?;
            }
        }
        // A relayed message may be a request or its answer, so it must not wait as an announcement would.
        self.members.keys().filter(|&&leg| leg != from).for_each(|&leg| cx.fanout.serve_early(cx.call, leg));
        Ok(())
    }

    /// Whether a relay may have the leg's speech from its client. The server has not judged that yet, so it stays off
    /// the bearers. Only the speech of a leg that is known to be the server goes there.
    pub(super) fn is_uplink(&self, from: LegId) -> bool {
        let faces_client = || !self.is_client(from) && self.members.keys().any(|&leg| self.is_client(leg));
        let is_server = || self.member(from).participant.upstream || faces_client();
        self.config.kind == CallKind::Relay && !is_server()
    }

    /// Whether the leg is known to be a relay's client: the other is named as the server, or it reports that it listens.
    fn is_client(&self, leg: LegId) -> bool {
        let own = &self.member(leg).participant;
        !own.upstream && (own.bearer.is_some() || self.members.values().any(|member| member.participant.upstream))
    }

    /// Returns the bearers whose listeners have the message.
    fn relay_by_bearer(&mut self, cx: &mut Context<'_>, from: LegId, app: App<'_>) -> Option<Bearers> {
        let message = MessageView::parse(app).ok()?;
        let activity = match message.message_type() {
            MessageType::Taken => Activity::Starts,
            MessageType::Idle | MessageType::ReleaseMultiTalker => Activity::Continues,
            _ => return None,
        };
        // The server numbers its announcements, and one that is not newer is on the bearer already.
        let numbers = message.sequence_number().zip(self.relayed_sequence);
        let bearers = if numbers.is_some_and(|(new, last)| new.wrapping_sub(last).cast_signed() <= 0) {
            self.mappings.mapped()
        } else {
            self.relayed_sequence = message.sequence_number().or(self.relayed_sequence);
            let plain = AppBuf::unacknowledged(app.as_bytes()).ok()?;
            self.mappings.carry(cx, Channel::Floor, plain.as_bytes(), activity)
        };
        // Nobody answers a broadcast, so the ack that the server asked of its client comes from here.
        let mut clients = self.members.iter().filter(|(leg, _)| **leg != from).map(|(_, member)| &member.participant);
        if app.asks_ack()
            && clients.any(|client| {
                !client.legacy && client.bearer.is_some_and(|bearer| bearers.reach(bearer, client.bearer_key))
            })
        {
            let mut ack = Message::new(MessageType::Ack, self.config.ssrc);
            ack.push(Field::Source(Source::PARTICIPATING_FUNCTION)).ok()?;
            ack.push(Field::MessageType(message.message_type())).ok()?;
            if let Some(track) = message.track_info() {
                _ = ack.push(Field::TrackInfo(track));
            }
            cx.fanout.send(cx.call, from, &ack, None);
        }
        Some(bearers)
    }
}
