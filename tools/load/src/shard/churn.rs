//! Members who leave, and others who enter late in their place.
//!
//! A packet that is sent during a join or a leave may or may not reach the handset. So a handset expects only the
//! packets sent between the node's reply to its join and its own decision to leave. Its leg is deleted only once it has
//! received those.

use std::time::Duration;

use floorplane_client::Request;
use floorplane_handset::Instant;

use super::reception::Reception;
use super::stamp::Stamp;
use super::{DRAIN_TIMEOUT, Presence, Shard, Slot, Timer, pick, random_gap};
use crate::provision::{ChurnReply, Ports};
use crate::tally::{Count, Delay};

/// How often a leaving member checks whether it has received all expected packets.
const LINGER_STEP: Duration = Duration::from_millis(50);

/// A join during a burst, which is remembered until the handset's first copy arrives.
#[derive(Clone, Copy, Debug)]
pub(super) struct LateEntry {
    due: Instant,
    burst: u32,
    /// Packets with a lower serial number may be late copies for the slot's previous handset.
    serial: u32,
}

impl Shard<'_> {
    pub(super) fn admit(&mut self, slot: usize, ports: Ports) {
        let slot = &mut self.slots[slot];
        let call = &mut self.calls[slot.call];
        slot.presence = Presence::Member;
        slot.node = Some(ports);
        slot.reception = Reception::open(call.sent);
        call.members += 1;
    }

    pub(super) fn plan_churn(&mut self, call: usize, after: Instant) {
        let rate = self.calls[call].plan.group.churn_per_minute.0;
        let due = random_gap(&mut self.calls[call].churn_rng, rate).map(|random_gap| after + random_gap);
        if let Some(due) = due.filter(|&due| due < self.end) {
            self.set(due, Timer::Churn(call));
        }
    }

    pub(super) fn handle_churn(&mut self, index: usize, due: Instant) {
        let draw = self.calls[index].churn_rng.u32(..);
        self.plan_churn(index, due);
        let call = &self.calls[index];
        let plan = call.plan;
        let is_the_talker = |slot| plan.group.presses_per_minute.is_none() && slot == plan.steady_talker();
        let leaver = pick(plan, draw, |slot| self.slots[slot].is_idle() && !is_the_talker(slot));
        let Some((leaver, &joiner)) = leaver.zip(call.vacant.front()) else {
            self.tally[Count::ChurnSkipped] += 1;
            return;
        };

        let call = &mut self.calls[index];
        call.vacant.pop_front();
        call.members -= 1;
        self.slots[leaver].presence = Presence::Lingering(due + DRAIN_TIMEOUT);
        self.slots[leaver].reception.close(call.sent);
        let entry = call.current_burst.map(|burst| LateEntry { due, burst, serial: call.sent });
        self.slots[joiner] =
            Slot { presence: Presence::Joining(due), entry, ..Slot::new(index, joiner, plan.is_on_bearer(joiner)) };
        self.tally[Count::Joins] += 1;
        self.unfinished += 2;
        self.request_churn(joiner, self.input.requests.join(plan, self.input.sockets, joiner));
        self.set(due + LINGER_STEP, Timer::Leave(leaver));
    }

    pub(super) fn handle_lingering(&mut self, slot: usize, now: Instant) {
        let Slot { call, presence, reception, .. } = &mut self.slots[slot];
        if matches!(*presence, Presence::Lingering(until) if now < until && !reception.has_heard_all()) {
            return self.set(now + LINGER_STEP, Timer::Leave(slot));
        }
        *presence = Presence::Leaving;
        let request = self.input.requests.leave(self.calls[*call].plan, slot);
        self.tally[Count::Leaves] += 1;
        self.request_churn(slot, request);
    }

    pub(super) fn handle_churn_replies(&mut self) {
        while let Ok(ChurnReply { slot, at, outcome }) = self.input.churn_replies.try_recv() {
            self.unfinished -= 1;
            if let (Presence::Joining(due), Ok(Some(ports))) = (self.slots[slot].presence, &outcome) {
                self.tally[Delay::Join].record(at.since(due));
                self.admit(slot, *ports);
                continue;
            }
            if let Err(cause) = outcome {
                self.tally[Count::ChurnFailed] += 1;
                self.first_refusal.get_or_insert(cause);
            }
            self.slots[slot].presence = Presence::Vacant;
            self.slots[slot].entry = None;
            self.calls[self.slots[slot].call].vacant.push_back(slot);
        }
    }

    /// Records the late entry time, if this is the handset's first copy.
    ///
    /// A copy from a later burst is not timed, because the handset was then waiting for a talker and not for the node.
    pub(super) fn record_late_entry(&mut self, slot: usize, stamp: &Stamp, arrived: Instant) {
        let entry = self.slots[slot].entry.take_if(|entry| stamp.serial >= entry.serial);
        if let Some(entry) = entry.filter(|entry| entry.burst == stamp.burst) {
            self.tally[Delay::LateEntry].record(arrived.since(entry.due));
        }
    }

    /// The channel is unbounded, but each slot has at most one request in it.
    fn request_churn(&self, slot: usize, request: Request) {
        self.input.churn_requests.send((slot, request)).expect("the controller thread runs until the shard has ended");
    }
}
