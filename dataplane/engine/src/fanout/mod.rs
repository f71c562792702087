//! Turns "this packet, to that audience" into copies: here a slice at a time, and for legs on other
//! workers by passing the job on, once to each.

mod allowance;
mod audience;
mod backlog;
mod coded;
mod group;
mod job;
mod lanes;
mod link;
mod pool;
mod queue;
mod schedule;
mod shedding;
mod slice;
mod taps;

use std::collections::VecDeque;
use std::num::NonZeroUsize;

use bytes::Bytes;
use floorplane_wire::mcpt::Message;
use tinyvec::ArrayVec;

pub(crate) use audience::{Audience, Filter};
use backlog::MAX_LOOSE;
pub(crate) use backlog::{PRIORITIES, Priority, Trigger};
pub(crate) use coded::Coded;
pub(crate) use group::Branch;
use group::Group;
pub(crate) use job::Payload;
pub(crate) use job::{Destination, Job};
use job::{Exclusions, Kind, Target};
use lanes::{Lane, Lanes};
pub(crate) use link::Link;
use pool::Pool;
use queue::Jobs;
use shedding::{Behind, Shedding};
pub use slice::{Latency, MAX_SLICE_COPIES, SLICE_COPIES, Slice, Transmit};
pub(crate) use taps::Inlet;
use taps::Taps;

use crate::crossing::{Cargo, Outbound};
use crate::id::Table;
use crate::leg::Seat;
use crate::mbms::Bearers;
use crate::{CallId, Channel, Direction, DropReason, Format, Instant, LegId, MAX_MAPPINGS, WorkerId, WorkerMessage};

/// The most legs that an announcement leaves out by name: a full queue, and some without the floor who send.
const MAX_SPARED: usize = 384;

/// A floor message for many members.
pub(crate) struct Announcement<'a> {
    pub(crate) message: &'a Message,
    pub(crate) audience: Audience,
    /// The bearers on which the same has just been sent, and whose listeners are left out.
    pub(crate) bearers: &'a Bearers,
    /// It tells all that there is to know of the floor, to everyone who needs to know. So it makes an earlier one
    /// pointless that has not been sent yet.
    pub(crate) is_whole_state: bool,
}

#[derive(Debug)]
pub(crate) struct Fanout {
    groups: Table<CallId, Group>,
    jobs: Jobs,
    /// Messages that belong to no call, or outlive theirs. They go first.
    loose: VecDeque<(Destination, Bytes)>,
    lanes: Lanes,
    /// The call in which the last slice ended.
    interrupted: Option<(CallId, Lane)>,
    shedding: [Shedding; 2],
    reading: Behind,
    /// For [urgent requests](allowance::RESERVE_MEMBERS).
    reserve: allowance::Allowances,
    /// Indexed by [`Channel`]. Floor messages have a pool of their own, since those that wait long would keep its
    /// chunks from speech.
    pools: [Pool; 2],
    /// The priority of the input or timer at hand, which the floor messages that it leads to get.
    pub(crate) input_priority: Priority,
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
            jobs: Jobs::new(),
            loose: VecDeque::with_capacity(MAX_LOOSE),
            lanes: Lanes::default(),
            interrupted: None,
            shedding: Shedding::by_priority(),
            reading: Behind::of_reading(),
            reserve: Default::default(),
            pools: [Pool::new(), Pool::new()],
            input_priority: Priority::Ordinary,
            next_serial: 0,
            dropped_for_links: 0,
            outbound: Outbound::new(),
            taps: Taps::default(),
        }
    }

    pub(crate) fn put_call(&mut self, call: CallId, branch: Branch) {
        self.groups.get_or_insert_with(call, || Group::new(branch.clone()));
        self.lanes.reserve(self.groups.len());
        self.change_group(call, |group| group.branch = branch);
    }

    /// Says whether the call follows an upstream that is urgent. The home passes a change on to the other workers.
    pub(crate) fn set_follows_urgent(&mut self, call: CallId, follows_urgent: bool) {
        self.change_group(call, |group| group.follows_urgent = follows_urgent);
        if let Some(abroad) = self.groups.get(call).and_then(|group| group.abroad.as_ref()) {
            abroad.workers().for_each(|worker| self.outbound.push(worker, call, Cargo::FollowsUrgent(follows_urgent)));
        }
    }

    /// A call whose urgency has changed moves at once, since its old lanes may be slow.
    fn change_group(&mut self, call: CallId, change: impl FnOnce(&mut Group)) {
        if let Some(group) = self.groups.get_mut(call) {
            let was_urgent = group.is_urgent();
            change(group);
            if group.is_urgent() != was_urgent {
                // An emergency does not pay for what was sent before it.
                (group.allowances, group.suspended) = Default::default();
            }
            Kind::ALL.into_iter().for_each(|kind| self.lanes.line_up(call, group, kind));
        }
    }

    pub(crate) fn branch(&self, call: CallId) -> Option<&Branch> {
        self.groups.get(call).map(|group| &group.branch)
    }

    /// What the call had waiting is not sent.
    pub(crate) fn remove_call(&mut self, call: CallId) {
        let Some(mut group) = self.groups.remove(call) else { return };
        while let Some(key) = group.queue.first() {
            group.queue.remove(&mut self.jobs, key);
        }
        self.interrupted.take_if(|(other, _)| *other == call);
        self.lanes.remove(call, &group);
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
            group.unseat(seat.index());
        }
    }

    /// On the home worker, for a leg on another.
    pub(crate) fn seat_abroad(&mut self, call: CallId, leg: LegId, worker: WorkerId) {
        if let Some(group) = self.groups.get_mut(call) {
            if group.abroad.get_or_insert_default().add(leg, worker) && group.follows_urgent {
                self.outbound.push(worker, call, Cargo::FollowsUrgent(true));
            }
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
        if let Some(worker) = worker.filter(|_| self.outbound.admits_media(Direction::ToLegs, Priority::Ordinary)) {
            self.outbound.push(worker, call, Cargo::Dropped(leg, reason));
        }
    }

    /// Returns how many packets were dropped. See [`Outbound::offer`].
    pub(crate) fn offer(
        &mut self,
        send: impl FnMut(WorkerId, Direction, WorkerMessage) -> Option<WorkerMessage>,
    ) -> u64 {
        self.outbound.offer(|call| self.groups.get(call).is_some_and(Group::is_urgent), send)
            + std::mem::take(&mut self.dropped_for_links)
    }
}

/// Sending. `bearers` are those on which the same has just been sent, and whose listeners are left out.
impl Fanout {
    pub(crate) fn send(&mut self, call: CallId, leg: LegId, message: &Message, latency: Option<Latency>) {
        let job = Job::new(Payload::Messages, self.keep(message.as_bytes()), Target::Leg(leg));
        self.push(call, job.with_latency(latency));
    }

    /// Has a leg get what is waiting for it as quickly as an answer, since its client waits for the last of that.
    pub(crate) fn serve_early(&mut self, call: CallId, leg: LegId) {
        self.push(call, Job::new(Payload::Messages, Bytes::new(), Target::Early(leg)));
    }

    pub(crate) fn announce(
        &mut self,
        call: CallId,
        announcement: Announcement<'_>,
        spared: impl Iterator<Item = LegId>,
    ) {
        let Announcement { message, audience, bearers, is_whole_state } = announcement;
        let target = self.sparing(audience, spared, bearers);
        let mut job = Job::new(Payload::Messages, self.keep(message.as_bytes()), target);
        job.is_whole_state = is_whole_state;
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
        let exclusions = Exclusions { ids: self.keep(bearers.as_bytes()), leg_count: 0 };
        let job = Job::new(payload, bytes, Target::Audience { audience, exclusions });
        let is_speech = matches!(payload, Payload::Rtp(_) | Payload::Coded(..));
        self.push_unless_behind(call, job.with_latency(is_speech.then_some(Latency::Forward(received))))
    }

    /// Workers that are behind do not cost the listeners here the packet.
    fn push_unless_behind(&mut self, call: CallId, job: Job) -> Result<(), DropReason> {
        let reaches_all =
            |group: &Group| group.abroad.is_none() || self.outbound.admits_media(Direction::ToLegs, group.priority());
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

    /// Sends to a bearer, in order with the rest of the call.
    pub(crate) fn send_to(&mut self, call: CallId, to: Destination, datagram: &[u8]) -> Result<(), DropReason> {
        let payload =
            if to.port.channel == Channel::Floor { Payload::Messages } else { Payload::Rtp(Format::default()) };
        let job = Job::new(payload, self.store(call, to.port.channel, datagram)?, Target::Address(to));
        self.push_here(call, job);
        Ok(())
    }

    pub(crate) fn send_loose(&mut self, to: Destination, message: &[u8]) {
        let bytes = self.keep(message);
        self.loose.push_back((to, bytes));
    }

    /// Takes a job from the call's home worker.
    pub(crate) fn accept(&mut self, now: Instant, call: CallId, job: Job) -> Result<(), DropReason> {
        let (channel, priority) = (job.channel, job.priority);
        if channel == Channel::Media && !self.admits_media(call) {
            return Err(DropReason::Overload);
        }
        self.push_here(call, job);
        if channel == Channel::Floor {
            self.report_surplus(now, call, priority);
        }
        Ok(())
    }

    /// Copies a packet into the pool. Only media can be refused.
    pub(crate) fn store(&mut self, call: CallId, channel: Channel, bytes: &[u8]) -> Result<Bytes, DropReason> {
        match channel {
            Channel::Media => {
                let is_urgent = self.priority_of(call).is_urgent();
                self.pools[channel as usize].store(bytes, is_urgent).ok_or(DropReason::Overload)
            }
            Channel::Floor => Ok(self.keep(bytes)),
        }
    }

    /// With the pool used up, an allocation is a smaller harm than a lost floor message.
    fn keep(&mut self, bytes: &[u8]) -> Bytes {
        if bytes.is_empty() {
            Bytes::new()
        } else {
            self.pools[Channel::Floor as usize].store(bytes, true).unwrap_or_else(|| Bytes::copy_from_slice(bytes))
        }
    }

    /// Makes the target for an audience without the first `MAX_SPARED` of `spared` and the listeners of `bearers`.
    fn sparing(&mut self, audience: Audience, spared: impl Iterator<Item = LegId>, bearers: &Bearers) -> Target {
        let mut ids = ArrayVec::<[[u8; 4]; MAX_SPARED + MAX_MAPPINGS]>::new();
        ids.extend(spared.take(MAX_SPARED).map(|leg| leg.0.to_ne_bytes()));
        let leg_count = ids.len() as u16;
        ids.extend(bearers.as_bytes().as_chunks().0.iter().copied());
        Target::Audience { audience, exclusions: Exclusions { ids: self.keep(ids.as_flattened()), leg_count } }
    }

    fn push(&mut self, call: CallId, mut job: Job) {
        let Some(group) = self.groups.get(call) else { return };
        job.raise_priority(group.priority(), self.input_priority);
        if let Some(links) = &group.links {
            self.dropped_for_links += links.pass(&job, &mut self.outbound);
        }
        if let Some(abroad) = &group.abroad {
            match job.target {
                Target::Leg(leg) | Target::Train(leg) | Target::Early(leg) => {
                    if let Some(worker) = abroad.worker_of(leg) {
                        return self.outbound.push(worker, call, Cargo::Job(job));
                    }
                }
                _ => abroad.workers().for_each(|worker| self.outbound.push(worker, call, Cargo::Job(job.clone()))),
            }
        }
        self.push_here(call, job);
    }

    fn push_here(&mut self, call: CallId, mut job: Job) {
        let Some(group) = self.groups.get_mut(call) else { return };
        job.raise_priority(group.priority(), self.input_priority);
        job.serial = self.next_serial;
        job.seats = group.roster.len() as u32;
        self.next_serial += 1;
        let kind = job.kind();
        group.queue.push(&mut self.jobs, job);
        self.lanes.line_up(call, group, kind);
    }
}
