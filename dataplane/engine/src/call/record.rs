//! Recording. Each packet that is forwarded is also given to the recorder, if its queue has room.

use super::{Call, Context};
use crate::{Burst, DropReason, EndReason, EventKind, Grant, Instant, LegId, RecordingFault, Ssrc, ToRecorder};

impl Call {
    /// Gives a packet to the recorder. The first packet of a burst that does not fit is reported from here, because the
    /// recorder itself may be stuck.
    pub(super) fn record(
        &mut self,
        cx: &mut Context<'_>,
        (leg, ssrc): (LegId, Ssrc),
        (bytes, received): (&[u8], Instant),
    ) {
        let Some(group) = &self.config.record else { return };
        let since = self.members.get_mut(&leg).map_or(received, |member| member.note_recorded(received));
        let member = self.member(leg);
        let talker = self.talker_of_packet(leg, ssrc);
        let grant = talker.map(|index| self.grant_of(index));
        let external_user = talker.and_then(|index| self.external_user(self.talkers[index].request.external_user?));
        let after_loss = member.recording_lost;
        let participant = &member.participant;
        let wrap = |packet, external_user| {
            let burst = Burst {
                call: (cx.call, self.config.name.clone()),
                group: group.clone(),
                urgency: self.config.urgency,
                end_to_end: self.config.end_to_end,
                leg: (leg, member.name.clone()),
                user: participant.user.clone(),
                alias: participant.alias.clone(),
                external_user,
                privacy: participant.privacy,
                format: if member.is_link { self.format_of(leg) } else { participant.format },
                grant,
                since,
            };
            ToRecorder::Packet { burst, packet, received, after_loss }
        };
        let taps = &mut cx.fanout.taps;
        let outcome = taps.recorder.as_mut().ok_or(RecordingFault::NoDirectory).and_then(|recorder| {
            let has_caught_up = recorder.tap.has_caught_up();
            let external_user = external_user
                .map(|external_user| [external_user.user(), external_user.alias()].map(|name| recorder.keep(name)));
            recorder
                .offer(cx.now, bytes, |packet| wrap(packet, external_user))
                .then_some(has_caught_up)
                .ok_or(RecordingFault::Slow)
        });
        taps.fed |= outcome.is_ok();
        let is_lost = match outcome {
            // Without floor control a burst never ends, so the flag is cleared once the recorder has caught up.
            // Otherwise the next loss would never be reported.
            Ok(has_caught_up) => after_loss && (self.config.arbitrates() || !has_caught_up),
            // This packet arrived after the end of its burst, whose file is about to be closed anyway.
            Err(_) if grant.is_none() && self.config.arbitrates() => false,
            Err(fault) if !after_loss => {
                self.report(
                    cx,
                    Some(leg),
                    EventKind::RecordingFailed { fault, burst: Some(Burst::began(grant, since)) },
                );
                true
            }
            Err(_) => true,
        };
        cx.counters.count_drops(DropReason::NotRecorded, outcome.is_err().into());
        if let Some(member) = self.members.get_mut(&leg) {
            member.recording_lost = is_lost;
        }
    }

    /// Sends [`ToRecorder::Ended`]. If the queue is full, the recorder notices the end from the silence instead.
    pub(crate) fn end_recording(
        &mut self,
        cx: &mut Context<'_>,
        (leg, asked): (Option<LegId>, Option<Instant>),
        reason: EndReason,
    ) {
        if self.config.record.is_none() {
            return;
        }
        let member = leg.and_then(|leg| self.members.get_mut(&leg));
        let after_loss = member.is_some_and(|member| std::mem::take(&mut member.recording_lost));
        if let Some(recorder) = &cx.fanout.taps.recorder {
            cx.fanout.taps.fed |=
                recorder.tap.push(ToRecorder::Ended { call: cx.call, leg, asked, reason, after_loss });
        }
    }

    fn grant_of(&self, index: usize) -> Grant {
        let request = &self.talkers[index].request;
        let (mut location, given) = ([0; 16], request.location().map_or(&[][..], |location| location.as_bytes()));
        let length = location.iter_mut().zip(given).map(|(to, from)| *to = *from).count() as u8;
        Grant {
            asked: request.since,
            class: request.rank.class,
            priority: request.rank.priority,
            location: (location, length),
        }
    }
}
