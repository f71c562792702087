//! Limits the floor traffic of each call with a token bucket, the *allowance*, which is counted in copies.
//!
//! A call's speech must wait for the floor messages ahead of it, so those are sent at the priority of speech. Without a
//! limit, members who keep pressing during a burst would use up the capacity that other calls need for their speech.

use std::time::Duration;

use super::Priority;
use crate::Instant;

/// A call's full allowance is this many copies for each member, plus the base below.
const COPIES_PER_MEMBER: u64 = 4;
const COPIES_BASE: u64 = 2_048;
/// The allowance refills by this many copies a second for each member, plus the base below. In a large call that is an
/// eighth of what one talker's speech needs.
const REFILL_PER_MEMBER: u64 = 6;
const REFILL_BASE: u64 = 60;

/// The urgent requests of all calls on a worker share a reserve, which is the allowance of a call with this many
/// members. It lets them exceed their own call's allowance, and takes only a small part of the worker however many
/// calls use it.
pub(super) const RESERVE_MEMBERS: usize = 4_096;

/// One time for a call's urgent requests, and one for all of its other floor messages.
#[derive(Debug, Default)]
pub(super) struct ByUrgency([Instant; 2]);

impl ByUrgency {
    pub(super) fn get(&self, priority: Priority) -> Instant {
        self.0[usize::from(priority == Priority::UrgentRequest)]
    }

    pub(super) fn get_mut(&mut self, priority: Priority) -> &mut Instant {
        &mut self.0[usize::from(priority == Priority::UrgentRequest)]
    }
}

/// The times at which a call's allowances will be full again. Urgent requests have an allowance of their own.
#[derive(Debug, Default)]
pub(super) struct Allowances(ByUrgency);

/// One allowance at the current time, for a call with `members` legs on this worker.
pub(super) struct Allowance {
    members: u64,
    now: Instant,
    whole_at: Instant,
}

impl Allowances {
    pub(super) fn get(&self, now: Instant, priority: Priority, members: usize) -> Allowance {
        Allowance { members: members as u64, now, whole_at: self.0.get(priority).max(now) }
    }

    /// Charges for the copies of floor messages that have delayed speech. The allowance does not go below zero.
    pub(super) fn spend(&mut self, now: Instant, priority: Priority, members: usize, copies: u64) {
        let allowance = self.get(now, priority, members);
        *self.0.get_mut(priority) = allowance.whole_at + allowance.time_to_refill(copies.min(allowance.left()));
    }

    /// Keeps the allowance empty until the given time.
    pub(super) fn suspend(&mut self, until: Instant, priority: Priority, members: usize) {
        let allowance = self.get(until, priority, members);
        *self.0.get_mut(priority) = allowance.whole_at.max(until + allowance.time_to_refill(allowance.whole()));
    }
}

impl Allowance {
    fn whole(&self) -> u64 {
        COPIES_PER_MEMBER * self.members + COPIES_BASE
    }

    pub(super) fn left(&self) -> u64 {
        let spent = self.whole_at.since(self.now).as_micros() * u128::from(self.refill_per_second());
        self.whole().saturating_sub(spent.div_ceil(1_000_000) as u64)
    }

    pub(super) fn time_to_refill(&self, copies: u64) -> Duration {
        Duration::from_micros((copies * 1_000_000).div_ceil(self.refill_per_second()))
    }

    fn refill_per_second(&self) -> u64 {
        REFILL_PER_MEMBER * self.members + REFILL_BASE
    }
}
