//! Acting on the requests and bursts of others: by a dispatcher's message, or by call control
//! (§6.3.4.4.13, §6.3.4.4.16; TS 23.379 §10.9.1.3.4).

use floorplane_wire::mcpt::{CancelResult, MessageView, Purpose, UriList};

use super::request::{Origin, Request};
use super::{Call, Context};
use crate::fanout::{Audience, Filter};
use crate::mbms::Bearers;
use crate::{DequeueReason, DropReason, LegId, RevokeCause};

/// What call control can do on a floor.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FloorAction {
    /// As a Floor Request from the leg. Without a priority it has the leg's highest.
    Request {
        leg: LegId,
        priority: Option<u8>,
    },
    /// As a Floor Release from the leg.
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
        let is_member = |leg| self.members.contains_key(&leg);
        match action {
            _ if self.dormant => return,
            _ if !self.config.arbitrates() => {}
            FloorAction::Request { leg, priority } if is_member(leg) => {
                let mut request = Request::implicit(cx.now, leg, Origin::Console);
                request.asked = priority.unwrap_or(request.asked);
                self.request(cx, request);
            }
            FloorAction::Release(leg) if is_member(leg) => self.release(cx, leg, None, None),
            FloorAction::Revoke(leg) => {
                if let Some(index) = self.talker_index(leg) {
                    self.revoke(cx, index, RevokeCause::BY_ANOTHER_CLIENT);
                }
            }
            FloorAction::Cancel(leg) => self.cancel(cx, leg, DequeueReason::Cancelled, None),
            FloorAction::ClearQueue => self.cancel_users(cx, None, None),
            FloorAction::Request { .. } | FloorAction::Release(_) => {}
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
        let users = message.queued_users();
        let is_queued = |user: &str| self.queue.iter().any(|request| self.is_user(request.leg, user));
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

    /// The SSRC, where given, picks one of a user's devices.
    pub(super) fn handle_revoke_request(
        &mut self,
        cx: &mut Context<'_>,
        sender: LegId,
        message: &MessageView<'_>,
    ) -> Result<(), DropReason> {
        if !self.member(sender).participant.dispatcher {
            return Err(DropReason::NotAuthorised);
        }
        let user = message.revoke_user_id().unwrap_or_default();
        let mut outcome = Err(DropReason::Unexpected);
        for index in (0..self.talkers.len()).rev() {
            let talker = &self.talkers[index];
            if self.is_user(talker.leg(), user) && message.ssrc().is_none_or(|ssrc| ssrc == talker.ssrc) {
                self.revoke(cx, index, RevokeCause::BY_ANOTHER_CLIENT);
                outcome = Ok(());
            }
        }
        self.settle(cx);
        outcome
    }

    /// Takes a request out of the queue and tells its member. The caller settles the floor.
    pub(super) fn cancel(&mut self, cx: &mut Context<'_>, leg: LegId, reason: DequeueReason, by: Option<LegId>) {
        if let Some(request) = self.dequeue(cx, leg, reason) {
            self.send_cancel_notification(cx, &request, by);
        }
    }

    /// Dispatchers follow the queue by Floor Queue Position Info messages that name the queued user.
    pub(super) fn tell_dispatchers(&self, cx: &mut Context<'_>, leg: LegId, index: Option<usize>) {
        if self.dispatchers > 0 {
            let message = self.queue_position_message(index, Some(self.member(leg).identity()), None);
            cx.fanout.announce(
                cx.call,
                Audience::of(Filter::Dispatchers).except(leg),
                std::iter::empty(),
                &Bearers::NONE,
                &message,
            );
        }
    }

    /// Without a list, everyone.
    fn cancel_users(&mut self, cx: &mut Context<'_>, users: Option<UriList<'_>>, by: Option<LegId>) {
        for index in (0..self.queue.len()).rev() {
            let leg = self.queue[index].leg;
            if users.is_none_or(|users| users.iter().any(|user| self.is_user(leg, user))) {
                self.cancel(cx, leg, DequeueReason::Cancelled, by);
            }
        }
    }

    /// A dispatcher knows a user with privacy only as anonymous.
    fn is_user(&self, leg: LegId, user: &str) -> bool {
        let member = self.member(leg);
        *member.participant.user == *user || member.identity() == user
    }
}
