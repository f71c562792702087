//! Floor messages from a member (§6.3.5.3 to §6.3.5.7). One that the state has no entry for changes nothing.

use floorplane_wire::mcpt::{MessageType, MessageView, TrackInfo};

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

        let message_type = message.message_type();
        let from_server = matches!(message_type, Granted | Taken | Deny | Idle | Revoke | QueuePositionInfo);
        if from_server || !self.config.arbitrates() {
            return Err(DropReason::Unexpected);
        }
        let track = message.track_info();
        if message.asks_ack() {
            self.send_ack(cx, leg, message_type, track);
        }
        match message_type {
            Request => return self.handle_request(cx, leg, message, received),
            Release => self.release(cx, leg, track, Some(received)),
            QueuePositionRequest => return self.handle_queue_position_request(cx, leg, track),
            QueuedFloorRequests => return self.handle_cancel_request(cx, leg, message),
            RevokeRequest => return self.handle_revoke_request(cx, leg, message),
            // No state waits for an ack, and the flow of media is the leg's concern.
            Ack | UnicastMediaFlowControl => {}
            _ => return Err(DropReason::Unexpected),
        }
        Ok(())
    }

    /// Floor Release ends a burst, withdraws a request, or is a repeat whose answer was lost.
    /// One from call control has no time at which it was `received`.
    pub(super) fn release(
        &mut self,
        cx: &mut Context<'_>,
        leg: LegId,
        track: Option<TrackInfo<'_>>,
        received: Option<Instant>,
    ) {
        if let Some(index) = self.talker_index(leg) {
            let audience = self.audience_of(index);
            self.end_burst(cx, index, EndReason::Release);
            if let Some(burst) = self.recent.of(leg) {
                burst.released = received.map(|received| (received, audience));
            }
        } else {
            self.held_request.take_if(|held| held.leg == leg);
            self.pardon(leg);
            self.dequeue(cx, leg, DequeueReason::Withdrawn);
            self.send_tracked_floor_state(cx, leg, track);
        }
        self.settle(cx);
    }

    fn handle_request(
        &mut self,
        cx: &mut Context<'_>,
        leg: LegId,
        message: &MessageView<'_>,
        received: Instant,
    ) -> Result<(), DropReason> {
        let revoked = self.talker_index(leg).is_some_and(|index| self.talkers[index].is_revoked());
        if revoked || self.member(leg).rogue {
            return Err(DropReason::Unexpected);
        }
        self.request(cx, Request::from_message(cx.now, leg, message, received).ok_or(DropReason::Oversized)?);
        Ok(())
    }

    fn handle_queue_position_request(
        &mut self,
        cx: &mut Context<'_>,
        leg: LegId,
        track: Option<TrackInfo<'_>>,
    ) -> Result<(), DropReason> {
        if self.talkers.is_empty() || self.talker_index(leg).is_some() || self.member(leg).rogue {
            return Err(DropReason::Unexpected);
        }
        let index = self.queue_index(leg);
        cx.fanout.send(cx.call, leg, &self.queue_position_message(index, None, track), None);
        Ok(())
    }
}
