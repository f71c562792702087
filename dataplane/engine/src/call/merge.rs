//! When two calls with a talker each begin to share a floor, one talker is revoked and queued (TS 23.379 §10.6.2.4.4).
//!
//! The downstream call *claims* the floor for its talker. Either the claim is denied, or it pre-empts the upstream's
//! talker. The call that has the loser as a member then makes a new request for it. A server tells the one below it to
//! do so by the phrase in its Floor Revoke.

use floorplane_wire::mcpt::FloorIndicator;
use serde::{Deserialize, Serialize};

use super::party::Party;
use super::request::{Origin, Request};
use super::{Call, Context};
use crate::{EndReason, RevokeCause};

/// The reject phrase of a Floor Revoke for a downstream server's user who has lost the floor in a merge.
pub(super) const MERGED: &[u8] = b"calls merged";

/// The part that a request has in a merge.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Merge {
    #[default]
    None,
    /// The user already has the floor in a downstream call.
    Claim,
    /// The talker is being revoked, and will be queued when its burst has ended.
    Lost,
    /// The call has made this request for a talker who lost. Its client has yet to answer the Floor Revoke.
    AwaitsRelease,
    /// The same, after the client has answered.
    Requeued,
}

impl Merge {
    pub(super) fn is_requeued(self) -> bool {
        matches!(self, Self::AwaitsRelease | Self::Requeued)
    }
}

impl Call {
    /// Marks a talker who is about to be revoked as the loser, unless it has been revoked for another reason already.
    pub(super) fn note_lost_merge(&mut self, index: usize) {
        let talker = &mut self.talkers[index];
        if !talker.is_revoked() {
            talker.request.merge = Merge::Lost;
        }
    }

    /// Stops a talker whose claim has failed. It has no grace period, because the members are missing the other talker.
    pub(super) fn give_up_claim(&mut self, cx: &mut Context<'_>, index: usize) {
        self.note_lost_merge(index);
        let request = self.talkers[index].request;
        self.cut_off(cx, index, RevokeCause::PRE_EMPTED);
        self.requeue(cx, request, Merge::AwaitsRelease);
    }

    /// Ends a burst like [`Self::end_burst`], and queues its talker if that has lost in a merge.
    pub(super) fn end_burst_and_requeue(&mut self, cx: &mut Context<'_>, index: usize, reason: EndReason) {
        let request = self.talkers[index].request;
        self.end_burst(cx, index, reason);
        self.requeue(cx, request, if reason == EndReason::Release { Merge::Requeued } else { Merge::AwaitsRelease });
    }

    /// Whether a party's Floor Release is the answer to the Floor Revoke of a merge. It must not withdraw the new request.
    pub(super) fn take_awaited_release(&mut self, party: Party) -> bool {
        let request = match self.queue_index(party) {
            Some(index) => Some(&mut self.queue[index]),
            None => self.waiting_upstream_mut(party),
        };
        let Some(request) = request.filter(|request| request.merge == Merge::AwaitsRelease) else { return false };
        request.merge = Merge::Requeued;
        true
    }

    fn requeue(&mut self, cx: &mut Context<'_>, mut request: Request, merge: Merge) {
        if request.merge != Merge::Lost
            || request.external_user.is_some()
            || !self.can_queue(&request)
            || !self.indicator(false).contains(FloorIndicator::QUEUEING)
        {
            return;
        }
        // The winner is granted first, so that the loser's client has left its burst when it is told its position.
        self.serve_queue(cx);
        request.origin = Origin::Console;
        request.since = cx.now;
        request.merge = merge;
        _ = self.decide(cx, request);
    }
}
