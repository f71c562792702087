//! Checks floor messages: what each may contain, and that together they give every member the true state of the floor.

use floorplane_engine::{CallKind, FloorMode, Instant, RevokeCause, Ssrc};
use floorplane_wire::mcpt::{FloorIndicator, MessageType, MessageView};

use super::{Oracle, Seen};
use crate::model::Model;
use crate::network::Packet;
use crate::{Verdict, Violation, require};

impl Seen {
    /// Whether Floor Taken may name this talker by that SSRC.
    pub(super) fn has_ssrc(&self, ssrc: Ssrc) -> bool {
        self.ssrc == Some(ssrc) || self.sent_ssrcs.contains(&ssrc)
    }

    pub(super) fn tell(&mut self, message: &MessageView<'_>) {
        self.told.handle_message(Instant::default(), message);
        while self.told.poll_message().is_some() {}
    }
}

impl Oracle {
    pub(super) fn check_message(&mut self, model: &Model, member: usize, packet: &Packet) -> Verdict {
        self.totals.floor_messages += 1;
        let message = MessageView::parse_first(&packet.bytes)
            .map_err(|error| Violation(format!("a message is damaged: {error}")))?;
        let call = model.call_of(member);
        let rights = &model.members[member].config.participant;
        require!(
            !rights.legacy || message.fields().all(|field| field.id() <= 14),
            "legacy m{member} is sent a later field"
        );
        if call.kind == CallKind::Relay {
            return Ok(());
        }
        require!(
            message.header_ssrc() == rights.floor_ssrc.unwrap_or(call.ssrc),
            "m{member} is sent the wrong header SSRC"
        );

        let floor = &self.floors[model.members[member].call];
        let seen = &mut self.members[member];
        if let Some(sequence) = message.sequence_number() {
            let last = seen.sequence.replace(sequence);
            require!(
                last.is_none_or(|last| sequence > last),
                "m{member} is sent the sequence number {sequence} after {last:?}"
            );
            seen.sends_unpermitted = false;
        }
        let talks = floor.talkers.contains(&member);
        let is_queued = floor.queue.iter().any(|queued| queued.0 == member);
        match message.message_type() {
            MessageType::Granted => {
                require!(talks || seen.just_talked, "m{member} is sent Floor Granted without having the floor");
                seen.unsent_grants = seen.unsent_grants.saturating_sub(1);
                seen.ssrc = message.ssrc();
                seen.sends_unpermitted = false;
            }
            MessageType::Revoke
                if message.reject_cause().is_some_and(|reject| reject.cause == RevokeCause::NO_PERMISSION.0) =>
            {
                seen.sends_unpermitted = true;
            }
            MessageType::Idle if message.indicator().is_none_or(|bits| !bits.contains(FloorIndicator::DUAL_FLOOR)) => {
                require!(
                    !is_queued || seen.just_queued,
                    "m{member} is sent Floor Idle, which takes it out of the queue"
                );
            }
            _ => {}
        }
        if matches!(message.message_type(), MessageType::Taken | MessageType::Idle | MessageType::ReleaseMultiTalker) {
            seen.tell(&message);
        }
        Ok(())
    }

    /// Checks that, if no message were lost, every listener would know exactly whom it hears.
    pub(super) fn check_everyone_is_told(&mut self, model: &Model) -> Verdict {
        for (call, floor) in self.floors.iter().enumerate() {
            let ssrcs: Vec<_> = floor.talkers.iter().filter_map(|&talker| self.members[talker].ssrc).collect();
            require!(
                ssrcs.iter().all(|ssrc| ssrcs.iter().filter(|&other| other == ssrc).count() == 1),
                "talkers share an SSRC"
            );
            for member in model.present(call) {
                let may_miss_messages = self.is_outside_call(model, member) || self.members[member].just_switched;
                let seen = &mut self.members[member];
                let several = matches!(model.calls[call].mode, FloorMode::Dual | FloorMode::MultiTalker);
                seen.unsure &= !floor.talkers.is_empty() || seen.told.talkers().count() > 0;
                seen.unsure |= several && seen.bearers != 0 && model.is_remote(member);
                let unsent = std::mem::take(&mut seen.unsent_grants);
                require!(
                    unsent == 0 || may_miss_messages || !model.members[member].has_floor_port(),
                    "m{member} was not sent its Floor Granted"
                );
                if floor.talkers.contains(&member) || !self.is_kept_informed(model, member) {
                    continue;
                }
                let heard: Vec<_> = floor.talkers.iter().filter(|&&talker| self.hears(model, member, talker)).collect();
                let told: Vec<_> = self.members[member].told.talkers().collect();
                let named = |talker: &&usize| {
                    let talker = &self.members[**talker];
                    talker.ssrc.is_none() || told.iter().any(|&ssrc| talker.has_ssrc(ssrc))
                };
                // Queued members get no Floor Idle, so in a dual floor they may still show a holder whom they no longer
                // hear.
                let may_know_more = model.calls[call].mode == FloorMode::Dual && heard.len() < floor.talkers.len();
                let right = if knows_one_talker(model, member) && !heard.is_empty() {
                    told.len() == 1 && heard.iter().any(named)
                } else {
                    heard.iter().all(named) && (told.len() == heard.len() || (may_know_more && told.len() == 2))
                };
                require!(right, "m{member} has been told of {told:?}, and hears {heard:?} with {ssrcs:?}");
            }
        }
        Ok(())
    }

    pub(super) fn is_kept_informed(&self, model: &Model, member: usize) -> bool {
        let leg = &model.members[member];
        leg.has_floor_port()
            && model.has_floor_control(leg.call)
            && !self.members[member].sends_unpermitted
            && !self.members[member].unsure
            && !self.is_outside_call(model, member)
    }
}

/// Release 13 has no way to name several talkers.
pub(super) fn knows_one_talker(model: &Model, member: usize) -> bool {
    model.members[member].config.participant.legacy && model.call_of(member).mode == FloorMode::MultiTalker
}
