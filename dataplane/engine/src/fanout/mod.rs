//! Turns "this packet, to that audience" into copies, a slice at a time.
//!
//! Calls with something to send stand in one of three lanes: floor messages, urgent media, other
//! media. The first lane that is not empty is served, and a call that fills a slice goes to the back
//! of its lane, so that a large call holds up a small one for a slice at most.

mod audience;
mod group;
mod job;
mod pool;
mod slice;

use std::collections::VecDeque;

use bytes::Bytes;
use floorplane_wire::mcpt::{Message, MessageType};
use slab::Slab;

pub(crate) use audience::{Audience, Filter};
use group::Group;
use job::{Copier, Job, Target};
use pool::Pool;
pub use slice::{Latency, SLICE_COPIES, Slice, Transmit};

use crate::id::Table;
use crate::leg::{Leg, Seat};
use crate::{CallId, Channel, Counters, DropReason, Instant, LegId};

const JOBS: usize = 16_384;
/// Input is refused while fewer jobs are free. No one input, timer or command makes as many, so a
/// floor message that has been decided on always finds room.
const JOBS_IN_RESERVE: usize = 2_048;
/// The jobs that one call may have waiting. Media is refused at half of this, and at half of [`JOBS`].
const CALL_BACKLOG: usize = 2_048;
/// The most legs that an announcement leaves out by name: a full queue, and some without the floor who send.
const MAX_SPARED: usize = 384;
const SEATS_PER_SLICE: usize = 4_096;

const FLOOR_LANE: usize = 0;
const URGENT_LANE: usize = 1;
const ORDINARY_LANE: usize = 2;

#[derive(Debug)]
pub(crate) struct Fanout {
    groups: Table<CallId, Group>,
    jobs: Slab<Job>,
    lanes: [VecDeque<CallId>; 3],
    pool: Pool,
    next_serial: u64,
}

impl Fanout {
    pub(crate) fn new() -> Self {
        Self {
            groups: Table::new(),
            jobs: Slab::with_capacity(JOBS),
            lanes: Default::default(),
            pool: Pool::new(),
            next_serial: 0,
        }
    }

    pub(crate) fn put_call(&mut self, call: CallId, urgent: bool) {
        self.groups.get_or_insert_with(call, Group::default).urgent = urgent;
        for lane in &mut self.lanes {
            lane.reserve(self.groups.len() - lane.len());
        }
    }

    /// What the call had waiting is not sent.
    pub(crate) fn remove_call(&mut self, call: CallId) {
        let Some(mut group) = self.groups.remove(call) else { return };
        for channel in [Channel::Media, Channel::Floor] {
            while group.pop(&mut self.jobs, channel).is_some() {}
        }
        for lane in &mut self.lanes {
            lane.retain(|&waiting| waiting != call);
        }
    }

    pub(crate) fn seat(&mut self, call: CallId, leg: LegId) -> Option<Seat> {
        Some(Seat { index: self.groups.get_mut(call)?.seat(leg), since: self.next_serial })
    }

    pub(crate) fn unseat(&mut self, call: CallId, seat: Seat) {
        if let Some(group) = self.groups.get_mut(call) {
            group.unseat(seat.index);
        }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.jobs.is_empty()
    }

    pub(crate) fn is_congested(&self) -> bool {
        self.jobs.len() > JOBS - JOBS_IN_RESERVE
    }

    /// Whether the call may take one more packet from the network.
    pub(crate) fn admits(&self, call: CallId, channel: Channel) -> bool {
        let backlog = self.groups.get(call).map_or(0, |group| group.backlog);
        match channel {
            Channel::Media => backlog < CALL_BACKLOG / 2 && self.jobs.len() < JOBS / 2,
            Channel::Floor => backlog < CALL_BACKLOG && !self.is_congested(),
        }
    }

    pub(crate) fn send(&mut self, call: CallId, leg: LegId, message: &Message, latency: Option<Latency>) {
        let job = self.floor_job(message, Target::Leg(leg));
        self.push(call, Job { latency, ..job });
    }

    pub(crate) fn announce(
        &mut self,
        call: CallId,
        audience: Audience,
        spared: impl Iterator<Item = LegId>,
        message: &Message,
    ) {
        let mut ids = [[0; 4]; MAX_SPARED];
        let count = ids.iter_mut().zip(spared).map(|(id, leg)| *id = leg.0.to_ne_bytes()).count();
        let spared = if count == 0 { Bytes::new() } else { self.keep(ids[..count].as_flattened()) };
        let job = self.floor_job(message, Target::Audience { audience, spared });
        self.push(call, job);
    }

    /// Passes a datagram on as it came.
    pub(crate) fn forward(
        &mut self,
        call: CallId,
        channel: Channel,
        audience: Audience,
        datagram: &[u8],
        received: Instant,
    ) -> Result<(), DropReason> {
        let bytes = self.pool.store(datagram).ok_or(DropReason::Overload)?;
        let mut job = Job::new(channel, bytes, Target::Audience { audience, spared: Bytes::new() });
        match channel {
            Channel::Media => job.latency = Some(Latency::Forward(received)),
            Channel::Floor => job.follows_media = true,
        }
        self.push(call, job);
        Ok(())
    }

    /// Sends kept media to one leg, ahead of whatever is forwarded after it.
    pub(crate) fn replay(&mut self, call: CallId, leg: LegId, train: Bytes) {
        self.push(call, Job::new(Channel::Media, train, Target::Train(leg)));
    }

    pub(crate) fn fill(&mut self, slice: &mut Slice, legs: &mut Table<LegId, Leg>, counters: &mut Counters) {
        slice.clear();
        let mut seats_left = SEATS_PER_SLICE;
        while !slice.is_full()
            && seats_left > 0
            && let Some((lane, call)) = self.next_call()
        {
            let group = self.groups.get_mut(call).expect("a call leaves the lanes when it is removed");
            let channel = if lane == FLOOR_LANE { Channel::Floor } else { Channel::Media };
            while !slice.is_full()
                && group.first(channel).is_some()
                && let Some(key) = group.next_job(&self.jobs)
            {
                let job = &mut self.jobs[key];
                let roster = &group.roster;
                if !job.run(&mut Copier { call, roster, legs, counters, slice, seats_left: &mut seats_left }) {
                    break;
                }
                let done = job.channel;
                group.pop(&mut self.jobs, done);
            }
            group.in_lane[channel as usize] = false;
            self.line_up(call, channel);
        }
    }

    /// An ordinary call whose floor message waits for its own media does not take that media past urgent calls.
    fn next_call(&mut self) -> Option<(usize, CallId)> {
        let has_media_first = |group: &Group| group.next_job(&self.jobs) == group.first(Channel::Media);
        let head = self.lanes[FLOOR_LANE].front().and_then(|&call| self.groups.get(call));
        if head.is_some_and(|group| !group.urgent && has_media_first(group))
            && let Some(call) = self.lanes[URGENT_LANE].pop_front()
        {
            self.lanes[FLOOR_LANE].rotate_left(1);
            return Some((URGENT_LANE, call));
        }
        (0..3).find_map(|lane| Some((lane, self.lanes[lane].pop_front()?)))
    }

    fn floor_job(&mut self, message: &Message, target: Target) -> Job {
        use MessageType::{Idle, ReleaseMultiTalker, Taken};

        let follows_media = matches!(message.message_type(), Idle | Taken | ReleaseMultiTalker);
        Job { follows_media, ..Job::new(Channel::Floor, self.keep(message.as_bytes()), target) }
    }

    /// With the pool used up, an allocation is a smaller harm than a lost floor message.
    fn keep(&mut self, bytes: &[u8]) -> Bytes {
        self.pool.store(bytes).unwrap_or_else(|| Bytes::copy_from_slice(bytes))
    }

    fn push(&mut self, call: CallId, job: Job) {
        let Some(group) = self.groups.get_mut(call) else { return };
        let channel = job.channel;
        group.push(&mut self.jobs, Job { serial: self.next_serial, ..job });
        self.next_serial += 1;
        self.line_up(call, channel);
    }

    fn line_up(&mut self, call: CallId, channel: Channel) {
        let Some(group) = self.groups.get_mut(call) else { return };
        if group.first(channel).is_some() && !std::mem::replace(&mut group.in_lane[channel as usize], true) {
            let lane = match channel {
                Channel::Floor => FLOOR_LANE,
                Channel::Media if group.urgent => URGENT_LANE,
                Channel::Media => ORDINARY_LANE,
            };
            self.lanes[lane].push_back(call);
        }
    }
}
