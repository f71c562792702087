//! Actions on other members' requests and bursts, by a dispatcher's message or by call control (§6.3.4.4.13,
//! §6.3.4.4.16; TS 23.379 §10.9.1.3.4).

use floorplane_wire::mcpt::{CancelResult, Field, ListBuf, Message, MessageType, MessageView, Purpose, UriList};

use super::party::Party;
use super::request::{Origin, Request};
use super::{Call, Context};
use crate::{DequeueReason, DropReason, LegId, OneStream, RevokeCause};

/// What call control can do on a floor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FloorAction {
    /// Acts like a Floor Request from the leg. Without a priority, the request has the highest that the leg may use.
    Request {
        leg: LegId,
        priority: Option<u8>,
    },
    /// Acts like a Floor Release from the leg.
    Release(LegId),
    /// Revokes the leg, if it talks.
    Revoke(LegId),
    /// Cancels the leg's request, if it is queued.
    Cancel(LegId),
    ClearQueue,
}

impl Call {
    pub(crate) fn act(&mut self, cx: &mut Context<'_>, action: FloorAction) {
        self.touch(cx.now);
        // Call control cannot request or release for a server's leg, because it does not know which of the server's
        // users is meant.
        let is_member = |leg| self.has_member(leg) && !self.is_upstream(leg) && !self.is_downstream(leg);
        match action {
            _ if self.restoring => return,
            _ if !self.config.arbitrates() => {}
            FloorAction::Request { leg, priority } if is_member(leg) => {
                let mut request = Request::implicit(cx.now, leg, Origin::Console);
                request.asked = priority.unwrap_or(request.asked);
                self.request(cx, request);
            }
            FloorAction::Release(leg) if is_member(leg) => self.release(cx, leg.into(), None, None),
            FloorAction::Revoke(leg) if !self.is_upstream(leg) => {
                for index in (0..self.talkers.len()).rev() {
                    if self.talkers[index].leg() == leg {
                        self.revoke(cx, index, RevokeCause::BY_ANOTHER_CLIENT);
                    }
                }
            }
            FloorAction::Cancel(leg) => {
                while let Some(party) = self.last_waiting(|request| request.leg == leg) {
                    self.cancel(cx, party, DequeueReason::Cancelled, None);
                }
            }
            FloorAction::ClearQueue => self.cancel_users(cx, None, None),
            FloorAction::Request { .. } | FloorAction::Release(_) | FloorAction::Revoke(_) => {}
        }
        self.settle(cx);
    }

    pub(super) fn handle_cancel_request(
        &mut self,
        cx: &mut Context<'_>,
        sender: LegId,
        message: &MessageView<'_>,
    ) -> Result<(), DropReason> {
        if message.purpose() != Some(Purpose::CANCEL_REQUEST) {
            return Err(DropReason::Unexpected);
        }
        if !self.member(sender).participant.dispatcher {
            self.send_cancel_result(cx, sender, CancelResult::NOT_AUTHORISED, message.track_info());
            return Err(DropReason::NotAuthorised);
        }
        if self.follows() {
            return self.forward_message(cx, sender, message);
        }
        let users = message.queued_users();
        let is_queued = |user: &str| self.queue.iter().any(|request| self.is_user(request.party(), user));
        let result = match users {
            _ if self.queue.is_empty() => CancelResult::QUEUE_EMPTY,
            Some(users) if !users.iter().any(is_queued) => CancelResult::NONE_QUEUED,
            Some(users) if !users.iter().all(is_queued) => CancelResult::SOME_NOT_QUEUED,
            _ => CancelResult::REMOVED,
        };
        self.cancel_users(cx, users, Some(sender));
        self.send_cancel_result(cx, sender, result, message.track_info());
        self.settle(cx);
        Ok(())
    }

    /// Handles a dispatcher's Floor Revoke Request. If the message has an SSRC, only that device of the user is
    /// revoked.
    pub(super) fn handle_revoke_request(
        &mut self,
        cx: &mut Context<'_>,
        sender: LegId,
        message: &MessageView<'_>,
    ) -> Result<(), DropReason> {
        if !self.member(sender).participant.dispatcher {
            return Err(DropReason::NotAuthorised);
        }
        if self.follows() {
            return self.forward_message(cx, sender, message);
        }
        let user = message.revoke_user_id().unwrap_or_default();
        // A dispatcher who hears a stream of the node's has been told that stream's SSRC, which is no talker's.
        let has_own_stream = self.member(sender).participant.one_stream != OneStream::Never;
        let ssrc = message.ssrc().filter(|&ssrc| !has_own_stream && ssrc != self.config.stream_ssrc());
        let mut outcome = Err(DropReason::Unexpected);
        for index in (0..self.talkers.len()).rev() {
            let talker = &self.talkers[index];
            if self.is_user(talker.party(), user) && ssrc.is_none_or(|ssrc| talker.has_ssrc(ssrc)) {
                self.revoke(cx, index, RevokeCause::BY_ANOTHER_CLIENT);
                outcome = Ok(());
            }
        }
        self.settle(cx);
        outcome
    }

    /// Removes a request from the queue and notifies its party. [`Self::settle`] must be called afterwards.
    pub(super) fn cancel(&mut self, cx: &mut Context<'_>, party: Party, reason: DequeueReason, by: Option<LegId>) {
        if let Some(request) = self.dequeue(cx, party, reason, by) {
            self.send_cancel_notification(cx, &request, by.map(|by| self.identity(by.into())));
        }
    }

    /// Tells the dispatchers a party's new position in the queue, with a Floor Queue Position Info that names the
    /// queued user.
    pub(super) fn tell_dispatchers(&self, cx: &mut Context<'_>, party: Party, index: Option<usize>) {
        if self.dispatchers > 0 {
            let message = self.queue_position_message(index, Some(self.identity(party)), None);
            self.announce_to_dispatchers(cx, &message, party.member());
        }
    }

    /// Tells the dispatchers that a party's request has left the queue without a grant (TS 23.379 §10.9.1.3.4). `by` has
    /// cancelled it, unless the server has.
    pub(super) fn tell_dispatchers_of_cancel(&self, cx: &mut Context<'_>, party: Party, by: Option<Party>) {
        self.tell_dispatchers(cx, party, None);
        if self.dispatchers == 0 {
            return;
        }
        let mut list = ListBuf::default();
        // Without the list, the notification would be about its receiver's own request.
        let Ok(users) = list.uris([self.identity(party)]) else { return };
        let fields = [
            Some(Field::Purpose(Purpose::CANCEL_NOTIFICATION)),
            Some(Field::QueuedUsers(users)),
            by.map(|by| Field::UserId(self.identity(by))),
        ];
        let informed = [Some(party), by].into_iter().flatten().filter_map(Party::member);
        let informed = informed.filter(|&leg| !self.is_downstream(leg));
        self.announce_cancel(cx, &self.message(MessageType::QueuedFloorRequests, fields), informed);
    }

    /// Sends a cancel notification to the dispatchers who are not `informed` yet. One who waits for the floor is left out
    /// too, because its client would take its own request as cancelled.
    pub(super) fn announce_cancel(
        &self,
        cx: &mut Context<'_>,
        message: &Message,
        informed: impl IntoIterator<Item = LegId>,
    ) {
        let waiting = self.waiting().filter_map(|request| request.party().member());
        let waiting = waiting.filter(|&leg| self.member(leg).participant.dispatcher);
        self.announce_to_dispatchers(cx, message, informed.into_iter().chain(waiting));
    }

    /// Cancels the queued requests of the listed users, or of everyone if there is no list.
    fn cancel_users(&mut self, cx: &mut Context<'_>, users: Option<UriList<'_>>, by: Option<LegId>) {
        while let Some(party) = self.last_waiting(|request| {
            users.is_none_or(|users| users.iter().any(|user| self.is_user(request.party(), user)))
        }) {
            self.cancel(cx, party, DequeueReason::Cancelled, by);
        }
    }
}
