//! Applies changes to a call or to a member's rights while someone talks. The standard has no procedure for this.
//!
//! Our rule is that a change takes effect at once. A talker who may no longer talk is revoked with no grace period, and
//! a request that may no longer wait is denied. A new class reorders the queue, but it pre-empts nobody until its
//! member asks again.

use super::{Call, Context};
use crate::{CallConfig, DenyCause, RevokeCause};

impl Call {
    pub(crate) fn configure(&mut self, cx: &mut Context<'_>, config: CallConfig) {
        self.touch(cx.now);
        if self.restoring {
            self.config = config;
            return self.follow_quietly();
        }
        self.buffer.resize(config.buffer);
        if config == self.config {
            return;
        }
        if !config.arbitrates() {
            self.decide_locally(cx);
        }
        // Surplus talkers are cut off before the mode changes, so that the old mode decides how that is announced. Two
        // talkers mean something different in each mode, so only one talker survives a change of mode.
        let limit = if config.mode == self.config.mode { config.talker_limit() } else { config.talker_limit().min(1) };
        while self.talkers.len() > limit && !self.follows() {
            let talkers = self.talkers.iter().enumerate().rev();
            let lowest = talkers.min_by_key(|(_, talker)| (!talker.is_revoked(), talker.request.rank));
            self.cut_off(cx, lowest.map_or(0, |(index, _)| index), RevokeCause::OTHER);
        }
        if !config.arbitrates() {
            self.end_floor_control(cx);
        }

        let old = std::mem::replace(&mut self.config, config);
        self.reserve();
        if old.arbitrates() != self.config.arbitrates() {
            // Buffered speech is dropped, because the floor messages around its replay would no longer match it.
            self.buffer.empty();
            self.follow(cx);
        }
        if old.kind != self.config.kind {
            self.restart_burst_timers(cx.now);
        }
        if self.config.queue_depth < old.queue_depth && self.config.queues() {
            while self.queue.len() > usize::from(self.config.queue_depth) + self.leaving() {
                self.deny_queued(cx, self.queue.len() - 1, DenyCause::QUEUE_FULL);
            }
        }
        self.apply_rights(cx);
        if self.buffer.is_open()
            && let Some(held) = self.held_request.take()
        {
            self.request(cx, *held);
        }
    }

    /// Applies the members' current rights to the talkers and to the queue.
    pub(super) fn apply_rights(&mut self, cx: &mut Context<'_>) {
        for index in (0..self.queue.len()).rev() {
            if self.has_right(&self.queue[index]) {
                self.queue[index].rank = self.rank(&self.queue[index]);
            } else {
                self.deny_queued(cx, index, DenyCause::RECEIVE_ONLY);
            }
        }
        while let Some(party) = self.last_waiting(|request| !self.has_right(request)) {
            if let Some(request) = &self.withdraw(cx, party) {
                self.deny(cx, request, DenyCause::RECEIVE_ONLY);
            }
        }
        self.queue.sort_by_key(|request| std::cmp::Reverse(request.rank));
        for index in (0..self.talkers.len()).rev() {
            let leg = self.talkers[index].leg();
            if self.is_upstream(leg) || self.has_right(&self.talkers[index].request) {
                self.talkers[index].request.rank = self.rank(&self.talkers[index].request);
            } else {
                self.cut_off(cx, index, RevokeCause::NO_PERMISSION);
            }
        }
        self.start_ambient(cx);
        self.settle(cx);
    }

    /// Turns floor control off. Queued requests are denied and Floor Idle is sent, so that no client is left waiting
    /// for an answer.
    fn end_floor_control(&mut self, cx: &mut Context<'_>) {
        while let Some(last) = self.queue.len().checked_sub(1) {
            self.deny_queued(cx, last, DenyCause::OTHER);
        }
        while let Some(sender) = self.unpermitted_senders.pop_front() {
            self.clear_unpermitted(sender.leg);
        }
        if let Some(held) = self.held_request.take() {
            self.deny(cx, &held, DenyCause::OTHER);
        }
        self.settle(cx);
        self.idle = None;
    }
}
