//! How much floor traffic a call may have, counted in the copies that it needs.
//!
//! A call's speech waits for the floor messages ahead of it, so those are sent at the priority of speech. Without a
//! limit on their rate, members who press during a burst would take what other calls' speech needs.

use std::time::Duration;

use super::Priority;
use crate::Instant;

/// A call's allowance is so many copies for each member, and so many more.
const COPIES_PER_MEMBER: u64 = 4;
const COPIES_BASE: u64 = 2_048;
/// It gets so many back each second, which in a large call is an eighth of what one talker's speech needs.
const REFILL_PER_MEMBER: u64 = 6;
const REFILL_BASE: u64 = 60;

/// The urgent requests of all calls on a worker share one more allowance, which is that of a call of so many. It lets
/// them go beyond their own call's, and takes a small part of the worker however many calls use it.
pub(super) const RESERVE_MEMBERS: usize = 4_096;

/// A time for a call's urgent requests, and one for all its other floor messages.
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

/// The times at which a call has its whole allowance again. Urgent requests have one of their own.
#[derive(Debug, Default)]
pub(super) struct Allowances(ByUrgency);

/// One of those, for a call with so many members on this worker.
pub(super) struct Allowance {
    members: u64,
    now: Instant,
    whole_at: Instant,
}

impl Allowances {
    pub(super) fn get(&self, now: Instant, priority: Priority, members: usize) -> Allowance {
        Allowance { members: members as u64, now, whole_at: self.0.get(priority).max(now) }
    }

    /// Takes the copies of messages that have held up speech. What is beyond the allowance is forgiven.
    pub(super) fn spend(&mut self, now: Instant, priority: Priority, members: usize, copies: u64) {
        let allowance = self.get(now, priority, members);
        *self.0.get_mut(priority) = allowance.whole_at + allowance.time_to_refill(copies.min(allowance.left()));
    }

    /// Leaves nothing of the allowance until then.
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
