//! RTP from a member: forwarded if it holds the floor, and never otherwise.

use std::time::Duration;

use floorplane_wire::Ssrc;

use super::{Call, Context};
use crate::fanout::{Audience, Coded, Payload};
use crate::mbms::{Activity, Bearers};
use crate::{Channel, DropReason, Format, Instant, LegId};

/// Media and control use different ports, so the end of a burst often overtakes its last packets.
/// For so long, those are dropped without a Floor Revoke.
const STRAGGLER_TIME: Duration = Duration::from_millis(200);

impl Call {
    pub(crate) fn handle_media(
        &mut self,
        cx: &mut Context<'_>,
        leg: LegId,
        ssrc: Ssrc,
        packet @ (bytes, received): (&[u8], Instant),
    ) -> Result<(), DropReason> {
        let member = self.members.get_mut(&leg).ok_or(DropReason::UnknownSource)?;
        member.rtp_ssrc = Some(ssrc);
        if member.participant.hold {
            return Err(DropReason::Hold);
        }
        let audience = match self.talker_of_packet(leg, ssrc) {
            _ if self.is_upstream(leg) && self.config.arbitrates() => {
                self.audience_of_upstream(cx, leg).ok_or(DropReason::NoFloor)?
            }
            Some(index) => {
                self.talker_heard(cx.now, index);
                self.audience_of(index)
            }
            None => self.audience_without_floor(cx, leg, received).ok_or(DropReason::NoFloor)?,
        };
        self.record(cx, (leg, ssrc), packet);
        let kept = self.buffer.keep(leg, packet, self.config.buffer);
        if self.members.len() == 1 && self.mappings.is_empty() {
            return kept;
        }
        let payload = self.payload_of(leg);
        if matches!(payload, Payload::Coded(..)) {
            self.buffer.note_streamed();
            self.feed_mixer(cx, leg, packet, false);
        }
        let is_rendered_for_all = matches!(payload, Payload::Coded(_, Coded::Source(None)));
        if is_rendered_for_all && !self.has_plain_members() {
            return Ok(());
        }
        let bearers = if self.is_uplink(leg) || is_rendered_for_all {
            Bearers::NONE
        } else {
            self.mappings.carry(cx, Channel::Media, bytes, Activity::Starts)
        };
        cx.fanout.forward(cx.call, payload, audience, &bearers, packet)
    }

    /// Reports need no floor, and go on during a hold (RFC 3264 §5.1).
    pub(crate) fn pass_report(
        &self,
        cx: &mut Context<'_>,
        leg: LegId,
        packet: (&[u8], Instant),
    ) -> Result<(), DropReason> {
        cx.fanout.forward(cx.call, Payload::Report, Audience::EVERYONE.except(leg), &Bearers::NONE, packet)
    }

    /// As far as its packets may be adapted. SRTP authenticates the header too.
    pub(super) fn format_of(&self, leg: LegId) -> Format {
        match (self.members.get(&leg).filter(|_| !self.config.end_to_end), &self.tree) {
            (Some(member), Some(tree)) if member.is_link => tree.linked_format,
            (member, _) => member.map_or_else(Format::default, |member| member.participant.format),
        }
    }

    /// A link's packets each come with their own.
    pub(crate) fn note_linked_format(&mut self, format: Format) {
        self.tree.iter_mut().for_each(|tree| tree.linked_format = format);
    }

    /// A sender is known by its leg. The SSRC only tells apart several talkers behind one server.
    pub(super) fn talker_of_packet(&self, leg: LegId, ssrc: Ssrc) -> Option<usize> {
        let of_leg = || self.talkers.iter().enumerate().filter(|(_, talker)| talker.leg() == leg);
        of_leg().find(|(_, talker)| talker.ssrc == ssrc).or_else(|| of_leg().next()).map(|(index, _)| index)
    }

    fn audience_without_floor(&mut self, cx: &mut Context<'_>, leg: LegId, received: Instant) -> Option<Audience> {
        let last_burst = self.recent.of(leg).copied();
        let member = self.member(leg);
        if !self.config.arbitrates() {
            return member.may_talk(&self.config).then(|| Audience::EVERYONE.except(leg));
        }

        // It reached this machine before the Floor Release did, and only our reading put it second.
        if let Some((released, audience)) = last_burst.and_then(|burst| burst.released)
            && received < released
        {
            return Some(audience);
        }
        let straggler = last_burst.is_some_and(|burst| received.since(burst.ended) < STRAGGLER_TIME);
        if self.is_downstream(leg) {
            // It polices its own users (§6.3.5.3.8), so this was sent with the floor.
            return last_burst.and_then(|burst| burst.released).filter(|_| straggler).map(|(_, audience)| audience);
        }
        // On an idle floor, only the last talker is told to stop (§6.3.5.3.8).
        let contested = !self.talkers.is_empty() || last_burst.is_some_and(|burst| burst.grants == self.grants);
        if member.rogue || (member.has_floor_port && contested && !straggler) {
            self.rogue_heard(cx, leg);
        }
        None
    }
}
