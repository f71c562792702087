//! Handles floor messages from members (§6.3.5.3 to §6.3.5.7). A message that has no meaning in the current state
//! changes nothing.

use floorplane_wire::mcpt::{MessageType, MessageView, Source, TrackInfo};

use super::party::Party;
use super::request::Request;
use super::{Call, Context};
use crate::{DequeueReason, DropReason, EndReason, Instant, LegId};

impl Call {
    pub(crate) fn handle_message(
        &mut self,
        cx: &mut Context<'_>,
        leg: LegId,
        message: &MessageView<'_>,
        received: Instant,
    ) -> Result<(), DropReason> {
        use MessageType::*;

        self.admit(cx, leg, message)?;
        if self.is_upstream(leg) && self.config.arbitrates() {
            let outcome = self.handle_upstream_message(cx, leg, message);
            self.settle(cx);
            return outcome;
        }
        let message_type = message.message_type();
        let from_server = matches!(message_type, Granted | Taken | Deny | Idle | Revoke | QueuePositionInfo);
        if from_server || !self.config.arbitrates() {
            return Err(DropReason::Unexpected);
        }
        let track = message.track_info();
        if message.asks_ack() {
            let source = if self.follows() { Source::NON_CONTROLLING_FUNCTION } else { Source::CONTROLLING_FUNCTION };
            self.send_ack(cx, leg, message_type, source, track);
        }
        let party = self.sender(leg, track);
        match message_type {
            Request => return self.handle_request(cx, party, message, received),
            Release => self.release(cx, party, track, Some(received)),
            QueuePositionRequest => return self.handle_queue_position_request(cx, party, track),
            QueuedFloorRequests => return self.handle_cancel_request(cx, leg, message),
            RevokeRequest => return self.handle_revoke_request(cx, leg, message),
            // No state waits for a Floor Ack, and the leg handles Unicast Media Flow Control itself.
            Ack | UnicastMediaFlowControl => {}
            _ => return Err(DropReason::Unexpected),
        }
        Ok(())
    }

    /// Handles Floor Release, which ends a burst, withdraws a request, or repeats a release whose answer was lost.
    /// `received` is `None` when call control releases for the member.
    pub(super) fn release(
        &mut self,
        cx: &mut Context<'_>,
        party: Party,
        track: Option<TrackInfo<'_>>,
        received: Option<Instant>,
    ) {
        let leg = party.leg;
        if let Some(index) = self.talker_index(party) {
            let audience = self.audience_of(index);
            if received.is_some() {
                self.end_burst_and_requeue(cx, index, EndReason::Release);
            } else {
                self.end_burst(cx, index, EndReason::Release);
            }
            if let Some(burst) = self.recent.of(leg) {
                burst.released = received.map(|received| (received, audience));
            }
        } else if received.is_some() && self.take_awaited_release(party) {
            self.bring_up_to_date(cx, leg, false);
        } else {
            self.held_request.take_if(|held| held.leg == leg);
            self.clear_unpermitted(leg);
            self.dequeue(cx, party, DequeueReason::Withdrawn, None);
            self.send_tracked_floor_state(cx, leg, track);
        }
        self.settle(cx);
    }

    fn handle_request(
        &mut self,
        cx: &mut Context<'_>,
        party: Party,
        message: &MessageView<'_>,
        received: Instant,
    ) -> Result<(), DropReason> {
        let revoked = self.talker_index(party).is_some_and(|index| self.talkers[index].is_revoked());
        if revoked || self.member(party.leg).sends_unpermitted {
            return Err(DropReason::Unexpected);
        }
        let mut request = Request::from_message(cx.now, party.leg, message, received).ok_or(DropReason::Oversized)?;
        if let Some(external_user) = party.external_user {
            request = self.assign_to_external_user(external_user, request, message).ok_or(DropReason::Overload)?;
        }
        self.request(cx, request);
        Ok(())
    }

    fn handle_queue_position_request(
        &mut self,
        cx: &mut Context<'_>,
        party: Party,
        track: Option<TrackInfo<'_>>,
    ) -> Result<(), DropReason> {
        if let Some(held) = self.held_as_queued() {
            self.send_held_position(cx, held);
            return Ok(());
        }
        match self.talker_index(party) {
            // A downstream server asks about a user who already has the floor, so it has missed the Floor Granted.
            Some(index) if party.external_user.is_some() && !self.talkers[index].is_revoked() => {
                self.send_granted(cx, index, None)
            }
            Some(_) => return Err(DropReason::Unexpected),
            None if self.forward_position_request(cx, party) => {}
            None if self.talkers.is_empty() || self.member(party.leg).sends_unpermitted => {
                return Err(DropReason::Unexpected);
            }
            None => {
                let message = self.queue_position_message(self.queue_index(party), None, track);
                cx.fanout.send(cx.call, party.leg, &message, None);
            }
        }
        Ok(())
    }
}
