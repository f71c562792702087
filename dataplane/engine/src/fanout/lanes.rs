//! Chooses the call whose copies are sent next.
//!
//! There is a queue of calls, a *lane*, for each kind and priority of job. A call is in one lane for each kind of job
//! that it has waiting. Lanes that are not empty share the worker by weight (start-time fair queueing). A lane that has
//! been quiet is therefore served at once, and a flood in one lane slows the others by no more than its share.
//!
//! Within a lane, a call that fills a slice goes to the back, so that a large call delays a small one by at most one
//! slice. In a lane of answers, a call goes to the back after each answer.

use std::collections::VecDeque;

use super::backlog::Priority;
use super::group::Group;
use super::job::Kind;
use crate::CallId;

/// The lanes and their weights. If two lanes are due together, the earlier in this list goes first. Urgent speech gets
/// 95 % of the copies however busy the ordinary lanes are, and ordinary speech gets two thirds of what urgent calls
/// leave.
const LANES: [(Kind, Priority, u64); 8] = [
    (Kind::Answer, Priority::UrgentRequest, 16),
    (Kind::Answer, Priority::UrgentCall, 8),
    (Kind::Media, Priority::UrgentCall, MAX_WEIGHT),
    (Kind::Announcement, Priority::UrgentCall, 4),
    (Kind::Answer, Priority::Timer, 1),
    (Kind::Answer, Priority::Ordinary, 1),
    (Kind::Announcement, Priority::Ordinary, 1),
    (Kind::Media, Priority::Ordinary, 4),
];
const MAX_WEIGHT: u64 = 128;

/// An index into [`LANES`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Lane(usize);

impl Lane {
    /// The lane in which a call belongs for its jobs of this kind, if it has any.
    pub(super) fn of(group: &Group, kind: Kind) -> Option<Self> {
        let priority = group.queue.backlog.highest(kind)?.max(group.priority());
        LANES.iter().position(|&(other, least, _)| other == kind && least <= priority).map(Self)
    }

    pub(super) fn kind(self) -> Kind {
        LANES[self.0].0
    }

    fn all() -> impl Iterator<Item = Self> {
        (0..LANES.len()).map(Self)
    }
}

/// The lanes in which a call is queued. It may no longer belong in one of them, which is noticed when its turn there
/// comes.
#[derive(Debug, Default)]
pub(super) struct QueuedLanes(u8);

const _: () = assert!(LANES.len() <= u8::BITS as usize);

impl QueuedLanes {
    fn contains(&self, lane: usize) -> bool {
        self.0 & 1 << lane != 0
    }

    /// Returns whether the lane is new.
    fn insert(&mut self, lane: usize) -> bool {
        let is_new = !self.contains(lane);
        self.0 |= 1 << lane;
        is_new
    }

    fn remove(&mut self, lane: usize) {
        self.0 &= !(1 << lane);
    }
}

#[derive(Debug, Default)]
pub(super) struct Lanes {
    waiting: [VecDeque<CallId>; LANES.len()],
    /// When each lane is next due, on a clock that counts copies divided by their lane's weight.
    due: [u64; LANES.len()],
    clock: u64,
}

impl Lanes {
    pub(super) fn reserve(&mut self, calls: usize) {
        for lane in &mut self.waiting {
            lane.reserve(calls - lane.len());
        }
    }

    pub(super) fn remove(&mut self, call: CallId, group: &Group) {
        for Lane(lane) in Lane::all().filter(|lane| group.queued_lanes.contains(lane.0)) {
            self.waiting[lane].retain(|&other| other != call);
        }
    }

    /// Puts the call at the back of the lane for its jobs of this kind, unless it has no such jobs or is already in
    /// that lane.
    pub(super) fn enqueue(&mut self, call: CallId, group: &mut Group, kind: Kind) {
        if let Some(Lane(lane)) = Lane::of(group, kind)
            && group.queued_lanes.insert(lane)
        {
            self.waiting[lane].push_back(call);
        }
    }

    pub(super) fn calls_in(&self, lane: Lane) -> &VecDeque<CallId> {
        &self.waiting[lane.0]
    }

    /// Returns the call whose turn it is. It stays at the front of its lane until [`Self::finish_turn`].
    pub(super) fn next(&mut self) -> Option<(CallId, Lane)> {
        let start = |lane: &Lane| self.due[lane.0].max(self.clock);
        let Some(lane) = Lane::all().filter(|lane| !self.waiting[lane.0].is_empty()).min_by_key(start) else {
            // Nothing is waiting, so what each lane has used so far is forgotten.
            self.due = [self.clock; LANES.len()];
            return None;
        };
        self.clock = start(&lane);
        self.waiting[lane.0].front().map(|&call| (call, lane))
    }

    pub(super) fn charge(&mut self, lane: Lane, copies: usize) {
        self.due[lane.0] = self.clock + copies as u64 * (MAX_WEIGHT / LANES[lane.0].2);
    }

    /// Takes the call at the front out of the lane, and queues it again if it has more jobs of that kind.
    pub(super) fn finish_turn(&mut self, lane: Lane, group: &mut Group) {
        if let Some(call) = self.waiting[lane.0].pop_front() {
            group.queued_lanes.remove(lane.0);
            self.enqueue(call, group, lane.kind());
        }
    }
}
