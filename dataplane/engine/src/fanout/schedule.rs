//! Whose copies go next.
//!
//! Calls with something to send stand in one of three lanes: floor messages, urgent media, other
//! media. The first lane that is not empty is served. A call that fills a slice goes to the back of its
//! lane, behind those that have come meanwhile, so that it holds up a small call for one slice at most.
//! Only if it is nearer the end of its packet than all of those does it go on: with turns, each would end late.

use std::collections::VecDeque;

use super::group::Group;
use super::job::Copier;
use super::{Fanout, Slice};
use crate::id::Table;
use crate::leg::Leg;
use crate::{CallId, Channel, Counters, DropReason, Instant, LegId};

const SEATS_PER_SLICE: usize = 4_096;
/// After so many turns of urgent media, an ordinary call whose floor message waits for its own media has one.
/// Otherwise it would get no answers for as long as urgent calls fill the worker.
const MOST_TURNS_GIVEN: u8 = 7;

/// In a longer lane, calls just take turns.
const MOST_COMPARED: usize = 8;

const FLOOR: usize = 0;
const URGENT: usize = 1;
const ORDINARY: usize = 2;

fn lane_of(group: &Group, channel: Channel) -> usize {
    match channel {
        Channel::Floor => FLOOR,
        Channel::Media if group.branch.urgent => URGENT,
        Channel::Media => ORDINARY,
    }
}

#[derive(Debug, Default)]
pub(super) struct Lanes {
    waiting: [VecDeque<CallId>; 3],
    /// The call that the last slice ended in. It lines up again when the next is filled.
    interrupted: Option<(CallId, Channel)>,
    /// To urgent media by the floor lane, since an ordinary call last had one for its media there.
    turns_given: u8,
}

impl Lanes {
    pub(super) fn reserve(&mut self, calls: usize) {
        for lane in &mut self.waiting {
            lane.reserve(calls - lane.len());
        }
    }

    pub(super) fn remove(&mut self, call: CallId) {
        self.interrupted.take_if(|(other, _)| *other == call);
        for lane in &mut self.waiting {
            lane.retain(|&other| other != call);
        }
    }

    /// For a call whose urgency has changed. Its old lane may not move for a long time.
    pub(super) fn change_lane(&mut self, call: CallId, group: &mut Group) {
        self.remove(call);
        group.in_lane = [false; 2];
        [Channel::Floor, Channel::Media].into_iter().for_each(|channel| self.line_up(call, group, channel));
    }

    pub(super) fn line_up(&mut self, call: CallId, group: &mut Group, channel: Channel) {
        if group.first(channel).is_some() && !std::mem::replace(&mut group.in_lane[channel as usize], true) {
            self.waiting[lane_of(group, channel)].push_back(call);
        }
    }
}

impl Fanout {
    pub(crate) fn fill(
        &mut self,
        now: Instant,
        slice: &mut Slice,
        legs: &mut Table<LegId, Leg>,
        counters: &mut Counters,
    ) {
        slice.clear();
        self.shedding.start_slice(now);
        while !slice.is_full()
            && let Some((to, bytes)) = self.loose.pop_front()
        {
            to.copy(&bytes, slice, counters);
        }
        let mut seats_left = SEATS_PER_SLICE;
        while !slice.is_full()
            && seats_left > 0
            && let Some((call, channel)) = self.next_call()
        {
            let group = self.groups.get_mut(call).expect("a call leaves the lanes when it is removed");
            while !slice.is_full()
                && group.first(channel).is_some()
                && let Some(key) = group.next_job(&self.jobs)
            {
                let job = &mut self.jobs[key];
                let roster = &group.roster;
                if job.waiting_since().is_some_and(|since| self.shedding.is_stale(now, since, group.branch.urgent)) {
                    counters.count_drops(DropReason::Stale, 1);
                } else if !job.run(&mut Copier { call, roster, legs, counters, slice, seats_left: &mut seats_left }) {
                    break;
                }
                let done = job.channel;
                group.pop(&mut self.jobs, done);
            }
            group.in_lane[channel as usize] = group.first(channel).is_some();
            self.lanes.interrupted = group.first(channel).map(|_| (call, channel));
        }
        if self.is_idle() {
            self.shedding.caught_up();
        }
    }

    /// For a call that is the last in its lane.
    fn is_nearest_its_end(&self, call: CallId, lane: &VecDeque<CallId>) -> bool {
        let progress = |call| {
            let group = self.groups.get(call)?;
            let done = self.jobs[group.first(Channel::Media)?].seats_done();
            Some((done, group.roster.len() - done))
        };
        (2..=MOST_COMPARED).contains(&lane.len())
            && progress(call).is_some_and(|(done, left)| {
                done > 0 && lane.iter().filter_map(|&other| progress(other)).all(|(_, theirs)| left <= theirs)
            })
    }

    fn next_call(&mut self) -> Option<(CallId, Channel)> {
        if let Some((call, channel)) = self.lanes.interrupted.take()
            && let Some(group) = self.groups.get_mut(call)
        {
            group.in_lane[channel as usize] = false;
            self.lanes.line_up(call, group, channel);
            let lane = lane_of(group, channel);
            if channel == Channel::Media && self.is_nearest_its_end(call, &self.lanes.waiting[lane]) {
                self.lanes.waiting[lane].rotate_right(1);
            }
        }
        let Lanes { waiting: lanes, turns_given, .. } = &mut self.lanes;
        // An ordinary call whose floor message waits for its own media does not take that media past urgent calls.
        let has_media_first = |group: &Group| group.next_job(&self.jobs) == group.first(Channel::Media);
        let head = lanes[FLOOR].front().and_then(|&call| self.groups.get(call));
        if head.is_some_and(|group| !group.branch.urgent && has_media_first(group)) {
            if *turns_given < MOST_TURNS_GIVEN
                && let Some(call) = lanes[URGENT].pop_front()
            {
                *turns_given += 1;
                lanes[FLOOR].rotate_left(1);
                return Some((call, Channel::Media));
            }
            *turns_given = 0;
        }
        let channels = [Channel::Floor, Channel::Media, Channel::Media];
        lanes.iter_mut().zip(channels).find_map(|(lane, channel)| Some((lane.pop_front()?, channel)))
    }
}
