//! Handles RTP from a member, which is forwarded only if the member may talk.

use std::time::Duration;

use floorplane_wire::Ssrc;

use super::{Call, Context};
use crate::fanout::{Audience, Coded, Payload, Unread};
use crate::leg::Precedence;
use crate::mbms::{Activity, Bearers};
use crate::{CallKind, Channel, DropReason, Format, Instant, LegId, Ptt};

/// Media and floor messages use different ports, so a Floor Release often overtakes the last packets of its burst.
/// Packets that arrive within this time after the end are dropped without a Floor Revoke.
pub(super) const LATE_PACKET_TIME: Duration = Duration::from_millis(200);

impl Call {
    pub(crate) fn handle_media(
        &mut self,
        cx: &mut Context<'_>,
        leg: LegId,
        ssrc: Ssrc,
        packet: (&[u8], Instant),
    ) -> Result<(), DropReason> {
        let Some(member) = self.members.get_mut(&leg) else { return self.pass_early_media(cx, leg, packet) };
        member.rtp_ssrc = Some(ssrc);
        if member.participant.hold {
            return Err(DropReason::Hold);
        }
        match member.ptt(&self.config) {
            Ptt::Api => {}
            Ptt::Dtmf => return self.handle_media_or_key(cx, (leg, ssrc), packet),
            Ptt::Voice => return self.handle_media_by_voice(cx, leg, packet),
        }
        let talker = self.talker_of_packet(leg, ssrc);
        let audience = match talker {
            _ if self.is_upstream(leg) && self.config.arbitrates() => self.audience_of_upstream(cx, leg),
            Some(index) => return self.forward_from_talker(cx, index, ssrc, packet),
            None => self.audience_without_floor(cx, leg, packet.1),
        };
        self.forward_media(cx, (leg, ssrc), talker, audience.ok_or(DropReason::NoFloor)?, packet)
    }

    pub(super) fn forward_from_talker(
        &mut self,
        cx: &mut Context<'_>,
        index: usize,
        ssrc: Ssrc,
        packet: (&[u8], Instant),
    ) -> Result<(), DropReason> {
        self.talker_heard(cx.now, index);
        self.forward_media(cx, (self.talkers[index].leg(), ssrc), Some(index), self.audience_of(index), packet)
    }

    /// `talker` is the index of the packet's talker, if it has one.
    fn forward_media(
        &mut self,
        cx: &mut Context<'_>,
        (leg, ssrc): (LegId, Ssrc),
        talker: Option<usize>,
        audience: Audience,
        packet @ (bytes, _): (&[u8], Instant),
    ) -> Result<(), DropReason> {
        self.record(cx, (leg, ssrc), packet);
        self.note_modes(leg, packet.0);
        let payload = self.payload_of(leg);
        if let Some(index) = talker {
            self.check_announced_ssrc(cx, index, ssrc, payload);
        }
        let kept = self.buffer.keep(leg, packet, self.config.buffer);
        if self.members.len() == 1 && self.mappings.is_empty() {
            return kept;
        }
        if matches!(payload, Payload::Coded(..)) {
            self.buffer.note_streamed();
            self.feed_mixer(cx, leg, packet, false);
            self.stream_event(cx, (leg, audience), bytes)?;
        }
        let is_rendered_for_all = matches!(payload, Payload::Coded(_, Coded::Source(None), _));
        if is_rendered_for_all && !self.has_plain_members() {
            return Ok(());
        }
        let bearers = if self.is_uplink(leg) || is_rendered_for_all {
            Bearers::NONE
        } else {
            self.mappings.carry(cx, Channel::Media, bytes, Activity::Starts)
        };
        cx.fanout.forward_with(cx.call, (payload, self.precedence_of(leg, ssrc)), audience, &bearers, packet)
    }

    /// Ranks a talker for the phones that hear one talker at a time. An overriding talker and a higher class come first.
    fn precedence_of(&self, leg: LegId, ssrc: Ssrc) -> Precedence {
        if self.talkers.len() < 2 && self.config.arbitrates() {
            return Precedence::OnlyTalker;
        }
        let talker = self.talker_of_packet(leg, ssrc).map(|index| &self.talkers[index]);
        Precedence::Talker(
            talker.map_or(0, |talker| if talker.overriding { u8::MAX } else { talker.request.rank.class as u8 }),
        )
    }

    /// Passes a datagram to the other legs of its media line.
    pub(crate) fn pass_unread(
        &self,
        cx: &mut Context<'_>,
        leg: LegId,
        unread: Unread,
        packet: (&[u8], Instant),
    ) -> Result<(), DropReason> {
        cx.fanout.forward(cx.call, Payload::Unread(unread), Audience::EVERYONE.except(leg), &Bearers::NONE, packet)
    }

    /// Passes on the media of a callee whose SDP answer has not come yet. With floor control, it cannot have the floor.
    #[cold]
    fn pass_early_media(&self, cx: &mut Context<'_>, leg: LegId, packet: (&[u8], Instant)) -> Result<(), DropReason> {
        if self.config.kind != CallKind::Private || self.config.arbitrates() {
            return Err(DropReason::UnknownSource);
        }
        let audience = Audience::EVERYONE.except(leg);
        cx.fanout.forward(cx.call, Payload::Rtp(Format::default()), audience, &Bearers::NONE, packet)
    }

    /// Forwards an RTCP report. Reports do not need the floor, and they continue during a hold (RFC 3264 §5.1).
    pub(crate) fn pass_report(
        &self,
        cx: &mut Context<'_>,
        leg: LegId,
        packet: (&[u8], Instant),
    ) -> Result<(), DropReason> {
        // A transcoded party's reports have an SSRC and a clock that the other party never sees.
        if matches!(self.payload_of(leg), Payload::Coded(..)) {
            return Err(DropReason::RtcpReport);
        }
        cx.fanout.forward(cx.call, Payload::Report, Audience::EVERYONE.except(leg), &Bearers::NONE, packet)
    }

    /// The format of the leg's packets, for adapting them to each listener. With end-to-end SRTP the format is left
    /// unknown, because SRTP authenticates the header too and nothing may be changed.
    pub(super) fn format_of(&self, leg: LegId) -> Format {
        match (self.members.get(&leg).filter(|_| !self.config.end_to_end), &self.tree) {
            (Some(member), Some(tree)) if member.is_link => tree.linked_format,
            (member, _) => member.map_or_else(Format::default, |member| member.participant.format),
        }
    }

    /// Notes the format of the packet that a link has just delivered. Each of a link's packets may have a different
    /// one.
    pub(crate) fn note_linked_format(&mut self, format: Format) {
        if let Some(tree) = &mut self.tree {
            tree.linked_format = format;
        }
    }

    /// Finds the talker that sent a packet. The leg identifies the sender, and the SSRC only tells apart several
    /// talkers behind one server.
    pub(super) fn talker_of_packet(&self, leg: LegId, ssrc: Ssrc) -> Option<usize> {
        let of_leg = || self.talkers.iter().enumerate().filter(|(_, talker)| talker.leg() == leg);
        of_leg().find(|(_, talker)| talker.has_ssrc(ssrc)).or_else(|| of_leg().next()).map(|(index, _)| index)
    }

    fn audience_without_floor(&mut self, cx: &mut Context<'_>, leg: LegId, received: Instant) -> Option<Audience> {
        let last_burst = self.recent.of(leg).copied();
        let member = self.member(leg);
        if !self.config.arbitrates() {
            return member.may_talk(&self.config).then(|| Audience::EVERYONE.except(leg));
        }

        // The packet reached this machine before the Floor Release did, and we only read the two in the other order.
        if let Some((released, audience)) = last_burst.and_then(|burst| burst.released)
            && received < released
        {
            return Some(audience);
        }
        let is_late = last_burst.is_some_and(|burst| received.since(burst.ended) < LATE_PACKET_TIME);
        if self.is_downstream(leg) {
            // A downstream server polices its own users (§6.3.5.3.8), so a late packet from it was sent with the floor.
            return last_burst.and_then(|burst| burst.released).filter(|_| is_late).map(|(_, audience)| audience);
        }
        // On an idle floor, only the last talker is told to stop (§6.3.5.3.8).
        let contested = !self.talkers.is_empty() || last_burst.is_some_and(|burst| burst.grants == self.grants);
        if member.sends_unpermitted || (member.has_floor_port && contested && !is_late) {
            self.note_unpermitted_media(cx, leg);
        }
        None
    }
}
