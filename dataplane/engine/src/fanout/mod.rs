//! Turns "this packet, to that audience" into copies: here a slice at a time, and for legs on other
//! workers by passing the job on, once to each.

mod audience;
mod coded;
mod group;
mod job;
mod link;
mod pool;
mod schedule;
mod shedding;
mod slice;
mod taps;

use std::collections::VecDeque;
use std::num::NonZeroUsize;

use bytes::Bytes;
use floorplane_wire::mcpt::{Message, MessageType};
use slab::Slab;

pub(crate) use audience::{Audience, Filter};
pub(crate) use coded::Coded;
pub(crate) use group::Branch;
use group::Group;
pub(crate) use job::Payload;
use job::Target;
pub(crate) use job::{Destination, Job};
pub(crate) use link::Link;
use pool::Pool;
use schedule::Lanes;
use shedding::Shedding;
pub use slice::{LONGEST_SLICE, Latency, SLICE_COPIES, Slice, Transmit};
pub(crate) use taps::Inlet;
use taps::Taps;

use crate::crossing::{Cargo, Outbound};
use crate::id::Table;
use crate::leg::Seat;
use crate::mbms::Bearers;
use crate::{CallId, Channel, Crossing, Direction, DropReason, Format, Instant, LegId, WorkerId};

const JOBS: usize = 16_384;
/// Input is refused while fewer jobs are free. No one input, timer or command makes as many, so a
/// floor message that has been decided on always finds room.
const JOBS_IN_RESERVE: usize = 2_048;
/// Ordinary media is refused while so many jobs wait, and urgent media at the second number.
const MEDIA_JOBS: [usize; 2] = [JOBS / 2, JOBS / 4 * 3];
/// The jobs that one call may have waiting. Its media is refused at half of this.
const CALL_BACKLOG: usize = 2_048;
/// The most legs that an announcement leaves out by name: a full queue, and some without the floor who send.
const MAX_SPARED: usize = 384;
/// The worker counts as congested at half of this.
const LOOSE: usize = 2_048;

#[derive(Debug)]
pub(crate) struct Fanout {
    groups: Table<CallId, Group>,
    jobs: Slab<Job>,
    /// Messages that belong to no call, or outlive theirs. They go first.
    loose: VecDeque<(Destination, Bytes)>,
    lanes: Lanes,
    shedding: Shedding,
    pool: Pool,
    next_serial: u64,
    /// Since [`Self::offer`] last told.
    dropped_for_links: u64,
    pub(crate) outbound: Outbound,
    pub(crate) taps: Taps,
}

/// Calls and their legs.
impl Fanout {
    pub(crate) fn new() -> Self {
        Self {
            groups: Table::new(),
            jobs: Slab::with_capacity(JOBS),
            loose: VecDeque::with_capacity(LOOSE),
            lanes: Lanes::default(),
            shedding: Shedding::default(),
            pool: Pool::new(),
            next_serial: 0,
            dropped_for_links: 0,
            outbound: Outbound::new(),
            taps: Taps::default(),
        }
    }

    pub(crate) fn put_call(&mut self, call: CallId, branch: Branch) {
        let group = self.groups.get_or_insert_with(call, || Group::new(branch.clone()));
        if std::mem::replace(&mut group.branch, branch).urgent != group.branch.urgent {
            self.lanes.change_lane(call, group);
        }
        self.lanes.reserve(self.groups.len());
    }

    pub(crate) fn branch(&self, call: CallId) -> Option<&Branch> {
        self.groups.get(call).map(|group| &group.branch)
    }

    /// What the call had waiting is not sent.
    pub(crate) fn remove_call(&mut self, call: CallId) {
        let Some(mut group) = self.groups.remove(call) else { return };
        for channel in [Channel::Media, Channel::Floor] {
            while group.pop(&mut self.jobs, channel).is_some() {}
        }
        self.lanes.remove(call);
    }

    pub(crate) fn seat(&mut self, call: CallId, leg: LegId) -> Option<Seat> {
        let index = self.groups.get_mut(call)?.seat(leg);
        Some(Seat { number: NonZeroUsize::MIN.saturating_add(index), since: self.next_serial })
    }

    pub(crate) fn next_serial(&self) -> u64 {
        self.next_serial
    }

    pub(crate) fn unseat(&mut self, call: CallId, seat: Seat) {
        if let Some(group) = self.groups.get_mut(call) {
            group.unseat(seat.number.get() - 1);
        }
    }

    /// On the home worker, for a leg on another.
    pub(crate) fn seat_abroad(&mut self, call: CallId, leg: LegId, worker: WorkerId) {
        if let Some(group) = self.groups.get_mut(call) {
            group.abroad.get_or_insert_default().add(leg, worker);
            self.outbound.push(worker, call, Cargo::Seat(leg));
        }
    }

    pub(crate) fn unseat_abroad(&mut self, call: CallId, leg: LegId) {
        if let Some(group) = self.groups.get_mut(call) {
            group.abroad.take_if(|abroad| abroad.remove(leg));
        }
    }

    /// Has a leg on another worker count a drop. It is only a statistic, so it gives way as media does.
    pub(crate) fn tell_of_drop(&mut self, call: CallId, leg: LegId, reason: DropReason) {
        let worker = self.groups.get(call).and_then(|group| group.abroad.as_ref()?.worker_of(leg));
        if let Some(worker) = worker.filter(|_| self.outbound.admits_media(Direction::ToLegs, false)) {
            self.outbound.push(worker, call, Cargo::Dropped(leg, reason));
        }
    }
}

/// Load.
impl Fanout {
    pub(crate) fn is_idle(&self) -> bool {
        self.jobs.is_empty() && self.loose.is_empty()
    }

    /// Whether there is room for a job from another worker.
    pub(crate) fn has_room(&self) -> bool {
        self.jobs.len() <= JOBS - JOBS_IN_RESERVE
    }

    /// Whether a call must not be given anything to decide.
    pub(crate) fn is_congested(&self) -> bool {
        !self.has_room() || self.loose.len() > LOOSE / 2 || self.outbound.is_congested(Direction::ToLegs)
    }

    pub(crate) fn is_urgent(&self, call: CallId) -> bool {
        self.branch(call).is_some_and(|branch| branch.urgent)
    }

    /// Returns how many packets were dropped. See [`Outbound::offer`].
    pub(crate) fn offer(&mut self, send: impl FnMut(WorkerId, Direction, Crossing) -> Option<Crossing>) -> u64 {
        self.outbound.offer(|call| self.groups.get(call).is_some_and(|group| group.branch.urgent), send)
            + std::mem::take(&mut self.dropped_for_links)
    }

    /// Whether the call may take one more packet from the network.
    pub(crate) fn admits(&self, call: CallId, channel: Channel) -> bool {
        let (backlog, urgent) = self.groups.get(call).map_or((0, false), |group| (group.backlog, group.branch.urgent));
        match channel {
            Channel::Media => backlog < CALL_BACKLOG / 2 && self.jobs.len() < MEDIA_JOBS[usize::from(urgent)],
            Channel::Floor => backlog < CALL_BACKLOG && !self.is_congested(),
        }
    }
}

/// Sending. `bearers` are those on which the same has just been sent, and whose listeners are left out.
impl Fanout {
    pub(crate) fn send(&mut self, call: CallId, leg: LegId, message: &Message, latency: Option<Latency>) {
        let job = self.floor_job(message, Target::Leg(leg));
        self.push(call, Job { latency, ..job });
    }

    pub(crate) fn announce(
        &mut self,
        call: CallId,
        audience: Audience,
        spared: impl Iterator<Item = LegId>,
        bearers: &Bearers,
        message: &Message,
    ) {
        let target = self.sparing::<MAX_SPARED>(audience, spared, bearers);
        let job = self.floor_job(message, target);
        self.push(call, job);
    }

    /// Passes on a datagram from a leg.
    pub(crate) fn forward(
        &mut self,
        call: CallId,
        payload: Payload,
        audience: Audience,
        bearers: &Bearers,
        (datagram, received): (&[u8], Instant),
    ) -> Result<(), DropReason> {
        let channel = payload.channel();
        let bytes = self.store(call, channel, datagram)?;
        let bearers = self.keep(bearers.as_bytes());
        let mut job = Job::new(payload, bytes, Target::Audience { audience, spared: Bytes::new(), bearers });
        match payload {
            Payload::Rtp(_) | Payload::Coded(..) => job.latency = Some(Latency::Forward(received)),
            Payload::Messages => job.follows_media = true,
            Payload::Report => {}
        }
        self.push_unless_behind(call, job)
    }

    /// Workers that are behind do not cost the listeners here the packet.
    fn push_unless_behind(&mut self, call: CallId, job: Job) -> Result<(), DropReason> {
        let reaches_all = |group: &Group| {
            group.abroad.is_none() || self.outbound.admits_media(Direction::ToLegs, group.branch.urgent)
        };
        if job.channel == Channel::Floor || self.groups.get(call).is_none_or(reaches_all) {
            self.push(call, job);
            return Ok(());
        }
        self.push_here(call, job);
        Err(DropReason::Overload)
    }

    /// Sends kept media to one leg, ahead of whatever is forwarded after it.
    pub(crate) fn replay(&mut self, call: CallId, leg: LegId, train: Bytes, payload: Payload) {
        self.push(call, Job::new(payload, train, Target::Train(leg)));
    }

    /// Sends to a bearer, in order with the rest of the call. A floor message follows the media ahead of it.
    pub(crate) fn send_to(&mut self, call: CallId, to: Destination, datagram: &[u8]) -> Result<(), DropReason> {
        let payload =
            if to.port.channel == Channel::Floor { Payload::Messages } else { Payload::Rtp(Format::default()) };
        let job = Job::new(payload, self.store(call, to.port.channel, datagram)?, Target::Address(to));
        self.push_here(call, Job { follows_media: true, ..job });
        Ok(())
    }

    pub(crate) fn send_loose(&mut self, to: Destination, message: &[u8]) {
        let bytes = self.keep(message);
        self.loose.push_back((to, bytes));
    }

    /// Takes a job from the call's home worker.
    pub(crate) fn accept(&mut self, call: CallId, job: Job) -> Result<(), DropReason> {
        if job.channel == Channel::Media && !self.admits(call, Channel::Media) {
            return Err(DropReason::Overload);
        }
        self.push_here(call, job);
        Ok(())
    }

    /// Copies a packet into the pool. Only media can be refused.
    pub(crate) fn store(&mut self, call: CallId, channel: Channel, bytes: &[u8]) -> Result<Bytes, DropReason> {
        match channel {
            Channel::Media => self.pool.store(bytes, self.is_urgent(call)).ok_or(DropReason::Overload),
            Channel::Floor => Ok(self.keep(bytes)),
        }
    }

    /// With the pool used up, an allocation is a smaller harm than a lost floor message.
    fn keep(&mut self, bytes: &[u8]) -> Bytes {
        if bytes.is_empty() {
            Bytes::new()
        } else {
            self.pool.store(bytes, true).unwrap_or_else(|| Bytes::copy_from_slice(bytes))
        }
    }

    /// The audience without the first `MOST` of `spared`.
    fn sparing<const MOST: usize>(
        &mut self,
        audience: Audience,
        spared: impl Iterator<Item = LegId>,
        bearers: &Bearers,
    ) -> Target {
        let mut ids = [[0; 4]; MOST];
        let count = ids.iter_mut().zip(spared).map(|(id, leg)| *id = leg.0.to_ne_bytes()).count();
        Target::Audience {
            audience,
            spared: self.keep(ids[..count].as_flattened()),
            bearers: self.keep(bearers.as_bytes()),
        }
    }

    fn floor_job(&mut self, message: &Message, target: Target) -> Job {
        use MessageType::{Idle, Release, ReleaseMultiTalker, Taken};

        let follows_media = matches!(message.message_type(), Idle | Taken | Release | ReleaseMultiTalker);
        Job { follows_media, ..Job::new(Payload::Messages, self.keep(message.as_bytes()), target) }
    }

    fn push(&mut self, call: CallId, job: Job) {
        let Some(group) = self.groups.get(call) else { return };
        if let Some(links) = &group.links {
            self.dropped_for_links += links.pass(&job, group.branch.urgent, &mut self.outbound);
        }
        if let Some(abroad) = &group.abroad {
            match job.target {
                Target::Leg(leg) | Target::Train(leg) => {
                    if let Some(worker) = abroad.worker_of(leg) {
                        return self.outbound.push(worker, call, Cargo::Job(job));
                    }
                }
                _ => abroad.workers().for_each(|worker| self.outbound.push(worker, call, Cargo::Job(job.clone()))),
            }
        }
        self.push_here(call, job);
    }

    fn push_here(&mut self, call: CallId, job: Job) {
        let Some(group) = self.groups.get_mut(call) else { return };
        let channel = job.channel;
        group.push(&mut self.jobs, Job { serial: self.next_serial, ..job });
        self.next_serial += 1;
        self.lanes.line_up(call, group, channel);
    }
}
