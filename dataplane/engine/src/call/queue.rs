//! The queue of requests, and pre-emption, which is a place at its front and a talker revoked (§6.3.4.4.7).

use super::burst::Cause;
use super::party::Party;
use super::request::{Origin, Request};
use super::{Call, Context};
use crate::{DenyCause, DequeueReason, EventKind, FloorMode, RevokeCause};

/// The levels that can pre-empt: three classes, of which the urgent two may also be borrowed.
const PREEMPTING_LEVELS: usize = 5;

impl Call {
    /// For a request that cannot be granted now.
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
                // A joiner has been sent Floor Taken, which is its answer (§6.3.5.2.2).
                (false, _) if request.origin == Origin::Join => {
                    return self.report(cx, Some(request.leg), EventKind::Denied(DenyCause::ANOTHER_HAS_PERMISSION));
                }
                (false, _) => return self.deny(cx, &request, DenyCause::ANOTHER_HAS_PERMISSION),
            }
        }
        self.preempt(cx, to_revoke.unwrap_or(0));

        let index = unchanged.unwrap_or_else(|| self.queue.partition_point(|queued| queued.rank >= request.rank));
        self.queue.insert(index, request);
        self.send_queue_position(cx, index);
        self.tell_dispatchers(cx, request.party(), Some(index));
        self.report(cx, Some(request.leg), EventKind::Queued { position: index + 1 });
    }

    /// How many talkers must be leaving for this request to get a place, if it is entitled to that.
    /// With one talker this is the standard's rule: its level is above the holder's and above every
    /// queued request's. With several, each request of its level or above takes a place first.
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
            // It must outclass the talker who stays, to talk over that one.
            FloorMode::Dual if lower == talkers => 1,
            _ => talkers,
        };
        (request.may_preempt() && needed <= lower).then_some(needed)
    }

    /// Revokes the lowest talkers, the latest granted first, until `count` are leaving.
    fn preempt(&mut self, cx: &mut Context<'_>, count: usize) {
        for _ in self.leaving()..count {
            let staying = self.talkers.iter().enumerate().rev().filter(|(_, talker)| !talker.is_revoked());
            if let Some((index, _)) = staying.min_by_key(|(_, talker)| talker.request.rank) {
                self.revoke(cx, index, RevokeCause::PRE_EMPTED);
            }
        }
    }

    /// Grants every queued request that has a place.
    pub(super) fn serve_queue(&mut self, cx: &mut Context<'_>) {
        while let Some(request) = self.take_next_in_queue() {
            self.grant(cx, request, Cause::Queue);
        }
    }

    /// The request to grant now, if any. One that has no place lets its equals pass, but no lower rank.
    fn take_next_in_queue(&mut self) -> Option<Request> {
        let top = self.queue.first()?.rank;
        let mut equals = self.queue.iter().take_while(|queued| queued.rank == top);
        let index = equals.position(|queued| self.has_place_for(queued))?;
        Some(self.queue.remove(index))
    }

    /// A member without queueing waits only while a talker is leaving for it.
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
        self.tell_dispatchers(cx, request.party(), None);
    }

    /// Takes the request of a party who does not talk out of the queue, here or upstream, without telling the party.
    pub(super) fn dequeue(&mut self, cx: &mut Context<'_>, party: Party, reason: DequeueReason) -> Option<Request> {
        let request = match self.queue_index(party) {
            Some(index) => {
                let request = self.queue.remove(index);
                self.tell_dispatchers(cx, party, None);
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

    /// The requests that wait, here or upstream.
    pub(super) fn waiting(&self) -> impl Iterator<Item = &Request> {
        self.queue.iter().chain(self.waiting_upstream())
    }

    /// The last of those that wait and are `wanted`.
    pub(super) fn last_waiting(&self, wanted: impl Fn(&Request) -> bool) -> Option<Party> {
        self.waiting().filter(|request| wanted(request)).last().map(Request::party)
    }

    pub(super) fn can_queue(&self, request: &Request) -> bool {
        self.config.queues()
            && self.member(request.leg).participant.queueing
            && request.track_info().is_none_or(|track| track.queueing())
    }

    /// A full queue still takes those who pre-empt: at most one of each level for each talker.
    pub(super) fn queue_limit(&self) -> usize {
        usize::from(self.config.queue_depth) + PREEMPTING_LEVELS * self.config.talker_limit()
    }

    pub(super) fn leaving(&self) -> usize {
        self.talkers.iter().filter(|talker| talker.is_revoked()).count()
    }
}
