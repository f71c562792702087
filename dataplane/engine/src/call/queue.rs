//! The queue of floor requests. A request that pre-empts goes to the front of the queue, and a talker is revoked for it
//! (§6.3.4.4.7).

use super::burst::Cause;
use super::merge::Merge;
use super::party::Party;
use super::request::{Origin, Request};
use super::{Call, Context};
use crate::{DenyCause, DequeueReason, EventKind, FloorMode, LegId, RevokeCause};

/// How many [levels](super::request::Rank::level) can pre-empt: three classes, of which the two urgent ones can also be
/// inherited from the call.
const PREEMPTING_LEVELS: usize = 5;

impl Call {
    /// Queues a request that cannot be granted now, pre-empting for it if it may, or else denies it.
    pub(super) fn enqueue(&mut self, cx: &mut Context<'_>, mut request: Request) {
        let old_index = self.queue_index(request.party());
        let unchanged = old_index.filter(|&index| self.queue[index].rank == request.rank);
        if let Some(index) = unchanged
            && request.origin != Origin::Upgrade
            && self.talkers_to_preempt(&request).is_none_or(|count| count <= self.leaving())
        {
            return self.send_queue_position(cx, index);
        }
        if let Some(index) = old_index {
            request.since = self.queue.remove(index).since;
        }

        let to_revoke = self.talkers_to_preempt(&request).filter(|_| self.queue.len() < self.queue_limit());
        if to_revoke.is_none() {
            let full = old_index.is_none() && self.queue.len() >= self.config.queue_depth.into();
            match (self.can_queue(&request), full) {
                (true, false) => {}
                (true, true) => return self.deny(cx, &request, DenyCause::QUEUE_FULL),
                (false, _) => return self.deny(cx, &request, DenyCause::ANOTHER_HAS_PERMISSION),
            }
        }
        self.preempt(cx, to_revoke.unwrap_or(0), &request);

        let index = unchanged.unwrap_or_else(|| self.queue.partition_point(|queued| queued.rank >= request.rank));
        self.queue.insert(index, request);
        self.send_queue_position(cx, index);
        self.tell_dispatchers(cx, request.party(), Some(index));
        self.report(cx, Some(request.leg), EventKind::Queued { position: index + 1 });
    }

    /// Returns how many talkers must stop for this request to be granted, or `None` if it may not pre-empt.
    ///
    /// With one talker this is the standard's rule: the request's level must be above the holder's and above that of
    /// every queued request. With several talkers, queued requests of the same level or higher are served first.
    fn talkers_to_preempt(&self, request: &Request) -> Option<usize> {
        let level = request.rank.level();
        let others = self.queue.iter().filter(|queued| queued.party() != request.party());
        let ahead = others.filter(|queued| queued.rank.level() >= level).count();
        let lower = self.talkers.iter().filter(|talker| talker.request.rank.level() < level).count();
        let talkers = self.talkers.len();
        let needed = match self.config.mode {
            FloorMode::MultiTalker if self.member(request.leg).participant.multi_talker => {
                (talkers + ahead + 1).saturating_sub(self.config.talker_limit()).max(1)
            }
            _ if ahead > 0 => return None,
            // To talk over the remaining talker of a dual floor, the request must be above that talker too.
            FloorMode::Dual if lower == talkers => 1,
            _ => talkers,
        };
        (request.may_preempt() && needed <= lower).then_some(needed)
    }

    /// Revokes talkers until `count` of them are being revoked. The lowest rank goes first, and among equals the latest
    /// to be granted.
    fn preempt(&mut self, cx: &mut Context<'_>, count: usize, request: &Request) {
        for _ in self.leaving()..count {
            let staying = self.talkers.iter().enumerate().rev().filter(|(_, talker)| !talker.is_revoked());
            if let Some((index, _)) = staying.min_by_key(|(_, talker)| talker.request.rank) {
                if request.merge == Merge::Claim {
                    self.note_lost_merge(index);
                }
                self.revoke(cx, index, RevokeCause::PRE_EMPTED);
            }
        }
    }

    /// Grants queued requests for as long as the floor has room for them.
    pub(super) fn serve_queue(&mut self, cx: &mut Context<'_>) {
        while let Some(request) = self.take_next_in_queue() {
            self.grant(cx, request, Cause::Queue);
        }
    }

    /// Takes the queued request that can be granted now, if any. A request that cannot be granted may be passed by one
    /// of equal rank, but not by a lower one.
    fn take_next_in_queue(&mut self) -> Option<Request> {
        let top = self.queue.first()?.rank;
        let mut equals = self.queue.iter().take_while(|queued| queued.rank == top);
        let index = equals.position(|queued| self.has_place_for(queued))?;
        Some(self.queue.remove(index))
    }

    /// Denies requests from members without queueing. Such a member may wait only while a talker is being revoked for
    /// it.
    pub(super) fn deny_those_who_cannot_queue(&mut self, cx: &mut Context<'_>) {
        let leaving = self.leaving();
        while let Some(index) = (leaving..self.queue.len()).find(|&index| !self.can_queue(&self.queue[index])) {
            self.deny_queued(cx, index, DenyCause::ANOTHER_HAS_PERMISSION);
            self.serve_queue(cx);
        }
    }

    pub(super) fn deny_queued(&mut self, cx: &mut Context<'_>, index: usize, cause: DenyCause) {
        let request = self.queue.remove(index);
        self.deny(cx, &request, cause);
        self.tell_dispatchers_of_cancel(cx, request.party(), None);
    }

    /// Removes a party's request from this call's queue or from the upstream's. The party is not notified. `by` is the
    /// dispatcher who has asked for that, if any.
    pub(super) fn dequeue(
        &mut self,
        cx: &mut Context<'_>,
        party: Party,
        reason: DequeueReason,
        by: Option<LegId>,
    ) -> Option<Request> {
        let request = match self.queue_index(party) {
            Some(index) => {
                let request = self.queue.remove(index);
                let canceller = if reason == DequeueReason::Withdrawn { Some(party) } else { by.map(Party::from) };
                self.tell_dispatchers_of_cancel(cx, party, canceller);
                request
            }
            None => self.withdraw(cx, party)?,
        };
        self.report(cx, Some(party.leg), EventKind::Dequeued(reason));
        Some(request)
    }

    pub(super) fn queue_index(&self, party: impl Into<Party>) -> Option<usize> {
        let party = party.into();
        self.queue.iter().position(|queued| queued.party() == party)
    }

    /// The requests that wait in this call's queue or for the upstream.
    pub(super) fn waiting(&self) -> impl Iterator<Item = &Request> {
        self.queue.iter().chain(self.waiting_upstream())
    }

    /// The party of the last waiting request that `wanted` accepts.
    pub(super) fn last_waiting(&self, wanted: impl Fn(&Request) -> bool) -> Option<Party> {
        self.waiting().filter(|request| wanted(request)).last().map(Request::party)
    }

    pub(super) fn can_queue(&self, request: &Request) -> bool {
        self.config.queues()
            && self.member(request.leg).participant.queueing
            && request.track_info().is_none_or(|track| track.queueing())
    }

    /// The most requests that can wait. A full queue still accepts pre-empting requests, at most one of each level for
    /// each talker.
    pub(super) fn queue_limit(&self) -> usize {
        usize::from(self.config.queue_depth) + PREEMPTING_LEVELS * self.config.talker_limit()
    }

    pub(super) fn leaving(&self) -> usize {
        self.talkers.iter().filter(|talker| talker.is_revoked()).count()
    }
}
