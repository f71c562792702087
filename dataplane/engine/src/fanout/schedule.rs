//! Fills a slice, by choosing which jobs run and in what order.
//!
//! Each leg gets its packets in the order in which the call decided them, so a call's jobs run from the front of its
//! queue. Only an answer may go out of turn, and its leg first gets its own copy of every job ahead of it. An answer
//! therefore waits for only a few copies, however large the call is.

use super::allowance::RESERVE_MEMBERS;
use super::backlog::Priority;
use super::group::Group;
use super::job::{Copier, Job, Kind, SLOTS_PER_COPY};
use super::lanes::Lane;
use super::queue::{Jobs, Key, Queue};
use super::shedding::Shedding;
use super::{Fanout, Slice};
use crate::id::Table;
use crate::leg::Leg;
use crate::multiplex::Multiplex;
use crate::{CallId, Counters, DropReason, Instant, LegId};

const SLOTS_PER_SLICE: usize = 4_096;
/// The progress of calls is compared only in a lane with at most this many. In a longer lane they simply take turns.
const MAX_COMPARED: usize = 8;

impl Fanout {
    pub(crate) fn fill(
        &mut self,
        now: Instant,
        slice: &mut Slice,
        (legs, multiplexes): (&mut Table<LegId, Leg>, &mut Table<LegId, Multiplex>),
        counters: &mut Counters,
    ) {
        slice.clear();
        self.shedding.iter_mut().for_each(|shedding| shedding.sending.step(now));
        self.end_interrupted_turn();
        while !slice.is_full()
            && let Some((to, bytes)) = self.standalone.pop_front()
        {
            to.copy(&bytes, slice, counters);
        }
        let mut slots_left = SLOTS_PER_SLICE;
        while !slice.is_full()
            && slots_left > 0
            && let Some((call, lane)) = self.lanes.next()
        {
            let group = self.groups.get_mut(call).expect("a call leaves the lanes when it is removed");
            let (room, slots) = (slice.room(), slots_left);
            let shedding = &self.shedding[usize::from(group.is_urgent())];
            while Lane::of(group, lane.kind()) == Some(lane) && !slice.is_full() && slots_left > 0 {
                let Group { queue, roster, allowances, summary, is_multiplexed, .. } = group;
                let copier = &mut Copier {
                    now,
                    call,
                    summary,
                    roster,
                    legs,
                    multiplexes,
                    is_multiplexed: *is_multiplexed,
                    counters,
                    slice,
                    slots_left: &mut slots_left,
                };
                let mut turn = Turn { queue, jobs: &mut self.jobs, shedding, copier };
                if lane.kind() == Kind::Answer {
                    turn.run_answer();
                    break;
                }
                if let Some(done) = turn.run_first()
                    && lane.kind() == Kind::Media
                    && done.kind() != Kind::Media
                {
                    let copies = done.cost().max(1).into();
                    allowances.spend(now, done.priority, roster.len(), copies);
                    if done.priority == Priority::UrgentRequest {
                        self.reserve.spend(now, done.priority, RESERVE_MEMBERS, copies);
                    }
                }
            }
            self.lanes.charge(lane, room - slice.room() + (slots - slots_left) / SLOTS_PER_COPY);
            if lane.kind() != Kind::Answer && Lane::of(group, lane.kind()) == Some(lane) {
                self.interrupted = Some((call, lane));
            } else {
                self.lanes.finish_turn(lane, group);
            }
        }
        for (shedding, priority) in self.shedding.iter_mut().zip([Priority::Ordinary, Priority::UrgentCall]) {
            if self.jobs.backlog.count(Kind::Media, priority) == 0 {
                shedding.sending.caught_up();
            }
        }
    }

    /// Moves the call in which the last slice ended to the back of its lane. That is put off until now so that it goes
    /// behind the calls that have arrived since.
    fn end_interrupted_turn(&mut self) {
        if let Some((call, lane)) = self.interrupted.take()
            && !(lane.kind() == Kind::Media && self.is_nearest_its_end(call, lane))
            && let Some(group) = self.groups.get_mut(call)
        {
            self.lanes.finish_turn(lane, group);
        }
    }

    /// Whether the call has fewer copies of its packet left to make than every other call in its lane. Such a call
    /// keeps its turn, because taking turns would make all of them finish late.
    fn is_nearest_its_end(&self, call: CallId, lane: Lane) -> bool {
        let progress = |call| Some(self.jobs[self.groups.get(call)?.queue.first()?].progress());
        let calls = self.lanes.calls_in(lane);
        (2..=MAX_COMPARED).contains(&calls.len())
            && progress(call).is_some_and(|(done, left)| {
                done > 0 && calls.iter().filter_map(|&other| progress(other)).all(|(_, theirs)| left <= theirs)
            })
    }
}

/// One call's turn at filling the slice, which still has room.
struct Turn<'a, 'b> {
    queue: &'a mut Queue,
    jobs: &'a mut Jobs,
    shedding: &'a Shedding,
    copier: &'a mut Copier<'b>,
}

impl Turn<'_, '_> {
    /// Runs the job at the front of the queue, and returns it if it is done.
    fn run_first(&mut self) -> Option<Job> {
        let key = self.queue.first().expect("a call whose turn it is has a job");
        (self.shed(key) || self.jobs[key].run(self.copier)).then(|| self.queue.remove(self.jobs, key))
    }

    /// Runs the first of the answers that have the highest priority.
    fn run_answer(&mut self) {
        let highest = self.queue.backlog.highest(Kind::Answer);
        let answer = self.queue.keys(self.jobs).find_map(|key| {
            let job = &self.jobs[key];
            job.answered_leg().filter(|_| Some(job.priority) == highest).map(|leg| (key, leg))
        });
        let (last, leg) = answer.expect("a call whose turn it is has an answer");

        let mut next = self.queue.first();
        while let Some(key) = next.filter(|_| !self.copier.slice.is_full()) {
            next = self.jobs.after(key).filter(|_| key != last);
            *self.copier.slots_left = self.copier.slots_left.saturating_sub(1);
            if self.shed(key) || self.jobs[key].run_for(leg, self.copier) {
                self.queue.remove(self.jobs, key);
            }
        }
    }

    /// Returns whether the job is speech that is too old to send, and counts it if so.
    fn shed(&mut self, key: Key) -> bool {
        let is_stale =
            self.jobs[key].waiting_since().is_some_and(|since| self.shedding.is_stale(self.copier.now, since));
        self.copier.counters.count_drops(DropReason::Stale, is_stale.into());
        is_stale
    }
}
