//! A relay call, which is a participating function. Control messages pass between its two legs unchanged (§6.4.2),
//! except that announcements may go on a bearer (§10.2.3.2).

use floorplane_wire::mcpt::{Field, Message, MessageType, MessageView, Source};
use floorplane_wire::{App, AppBuf, Rtcp};

use super::{Call, Context};
use crate::fanout::{Audience, OtherSsrc, Payload};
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
        let is_transcoded = self.members.keys().any(|&leg| leg != from && self.hears_in_stream(from, leg));
        let payload = Payload::Messages(OtherSsrc::new(self.config.stream_ssrc(), |_| is_transcoded));
        if self.mappings.is_empty() || self.is_client(from) {
            cx.fanout.forward(cx.call, payload, audience, &Bearers::NONE, packet)?;
        } else {
            for app in Rtcp::parse(packet.0)?.apps() {
                let bearers = self.relay_by_bearer(cx, from, app).unwrap_or(Bearers::NONE);
                cx.fanout.forward(cx.call, payload, audience, &bearers, (app.as_bytes(), packet.1))?;
            }
        }
        // A relayed message may be a request or its answer, so it is sent with the priority of an answer and not that
        // of an announcement.
        self.members.keys().filter(|&&leg| leg != from).for_each(|&leg| cx.fanout.serve_early(cx.call, leg));
        Ok(())
    }

    /// Whether this is a relay and the leg's speech may be from the client. Such speech must stay off the bearers,
    /// because the server has not yet decided whether the client has the floor.
    pub(super) fn is_uplink(&self, from: LegId) -> bool {
        let faces_client = || !self.is_client(from) && self.members.keys().any(|&leg| self.is_client(leg));
        let is_server = || self.member(from).participant.upstream || faces_client();
        self.config.kind == CallKind::Relay && !is_server()
    }

    /// Whether the leg is known to be the client of a relay. That is so if the other leg is marked as the upstream, or
    /// if this leg reports listening on a bearer.
    fn is_client(&self, leg: LegId) -> bool {
        let own = &self.member(leg).participant;
        !own.upstream && (own.bearer.is_some() || self.members.values().any(|member| member.participant.upstream))
    }

    /// Sends a relayed announcement on the bearers. Returns the bearers whose listeners now have the message.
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
        // Clients do not answer a broadcast, so the relay sends the Floor Ack that the server asked for.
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
