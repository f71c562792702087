//! Members who leave, and others who enter late in their place.
//!
//! Nobody can say whether a packet that races with a join or a leave is owed. So a handset is owed those sent from
//! the node's reply to its join until it makes up its mind to go, and its leg is deleted only once it has had them.

use std::time::Duration;

use floorplane_client::Request;
use floorplane_handset::Instant;

use super::ear::Ear;
use super::stamp::Stamp;
use super::{DRAIN, Presence, Seat, Shard, Timer, pause, pick};
use crate::provision::{Confirmation, Ports};
use crate::tally::{Count, Delay};

/// How often a leaver looks whether it has heard everything.
const LINGER_STEP: Duration = Duration::from_millis(50);

/// A join in the middle of a burst, until its first copy.
#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    due: Instant,
    burst: u32,
    /// Earlier packets may be stragglers for the seat's last handset.
    serial: u32,
}

impl Shard<'_> {
    pub(super) fn admit(&mut self, seat: usize, ports: Ports) {
        let (seat, call) = (&mut self.seats[seat], &mut self.calls);
        let call = &mut call[seat.call];
        (seat.presence, seat.node, seat.ear) = (Presence::Member, Some(ports), Ear::open(call.sent));
        call.members += 1;
    }

    pub(super) fn plan_churn(&mut self, call: usize, after: Instant) {
        let rate = self.calls[call].plan.group.churn_per_minute.0;
        let due = pause(&mut self.calls[call].churn_dice, rate).map(|pause| after + pause);
        if let Some(due) = due.filter(|&due| due < self.end) {
            self.set(due, Timer::Churn(call));
        }
    }

    pub(super) fn handle_churn(&mut self, index: usize, due: Instant) {
        let throw = self.calls[index].churn_dice.u32(..);
        self.plan_churn(index, due);
        let (call, plan) = (&self.calls[index], self.calls[index].plan);
        let is_the_talker = |seat| plan.group.presses_per_minute.is_none() && seat == plan.handsets().start;
        let leaver = pick(plan, throw, |seat| self.seats[seat].is_idle() && !is_the_talker(seat));
        let Some((leaver, &joiner)) = leaver.zip(call.vacant.front()) else {
            self.tally[Count::ChurnSkipped] += 1;
            return;
        };

        let call = &mut self.calls[index];
        call.vacant.pop_front();
        call.members -= 1;
        self.seats[leaver].presence = Presence::Lingering(due + DRAIN);
        self.seats[leaver].ear.close(call.sent);
        let entry = call.on_air.map(|burst| Entry { due, burst, serial: call.sent });
        self.seats[joiner] =
            Seat { presence: Presence::Joining(due), entry, ..Seat::new(index, joiner, plan.is_on_bearer(joiner)) };
        self.tally[Count::Joins] += 1;
        self.unfinished += 2;
        self.order(joiner, self.setting.requests.join(plan, self.setting.sockets, joiner));
        self.set(due + LINGER_STEP, Timer::Leave(leaver));
    }

    pub(super) fn handle_lingering(&mut self, seat: usize, now: Instant) {
        let Seat { call, presence, ear, .. } = &mut self.seats[seat];
        if matches!(*presence, Presence::Lingering(until) if now < until && !ear.has_heard_all()) {
            return self.set(now + LINGER_STEP, Timer::Leave(seat));
        }
        *presence = Presence::Leaving;
        let request = self.setting.requests.leave(self.calls[*call].plan, seat);
        self.tally[Count::Leaves] += 1;
        self.order(seat, request);
    }

    pub(super) fn take_confirmations(&mut self) {
        while let Ok(Confirmation { seat, at, outcome }) = self.setting.confirmations.try_recv() {
            self.unfinished -= 1;
            if let (Presence::Joining(due), Ok(Some(ports))) = (self.seats[seat].presence, &outcome) {
                self.tally[Delay::Join].record(at.since(due));
                self.admit(seat, *ports);
                continue;
            }
            if let Err(cause) = outcome {
                self.tally[Count::ChurnFailed] += 1;
                self.first_refusal.get_or_insert(cause);
            }
            (self.seats[seat].presence, self.seats[seat].entry) = (Presence::Vacant, None);
            self.calls[self.seats[seat].call].vacant.push_back(seat);
        }
    }

    /// If the burst ended before any of it came, the wait was for a talker and says nothing of the node.
    pub(super) fn time_entry(&mut self, seat: usize, stamp: &Stamp, arrived: Instant) {
        let entry = self.seats[seat].entry.take_if(|entry| stamp.serial >= entry.serial);
        if let Some(entry) = entry.filter(|entry| entry.burst == stamp.burst) {
            self.tally[Delay::LateEntry].record(arrived.since(entry.due));
        }
    }

    /// A seat has one order at a time, which bounds the queue.
    fn order(&self, seat: usize, request: Request) {
        self.setting.orders.send((seat, request)).expect("orders are served until the shard has ended");
    }
}
