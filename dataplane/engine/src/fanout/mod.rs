//! The fan-out turns a packet and its audience into copies. Copies for legs on this worker are made one slice at a
//! time. For legs on other workers, the job is passed once to each of those workers.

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
use std::num::NonZeroU32;

use bytes::Bytes;
use floorplane_wire::mcpt::Message;
use tinyvec::ArrayVec;

pub(crate) use audience::{Audience, Filter};
use backlog::MAX_STANDALONE;
pub(crate) use backlog::{PRIORITIES, Priority, Trigger};
pub(crate) use coded::{Coded, OtherSsrc};
pub(crate) use group::CallSummary;
use group::Group;
pub(crate) use job::Payload;
pub(crate) use job::{Destination, Job, Unread};
use job::{Exclusions, Kind, Target};
use lanes::{Lane, Lanes};
pub(crate) use link::Link;
use pool::Pool;
use queue::Jobs;
use shedding::{Behind, Shedding};
pub use slice::{Latency, MAX_SLICE_COPIES, SLICE_COPIES, Slice, Transmit};
pub(crate) use taps::Inlet;
use taps::Taps;

use crate::id::Table;
use crate::leg::{Precedence, RosterSlot};
use crate::mbms::Bearers;
use crate::worker_message::{MessageBody, Outbound};
use crate::{CallId, Channel, Direction, DropReason, Format, Instant, LegId, MAX_MAPPINGS, WorkerId, WorkerMessage};

/// The most legs that an announcement can exclude by id. That covers a full queue and some members who send without the
/// floor.
const MAX_EXCLUDED: usize = 384;

/// A floor message for many members.
pub(crate) struct Announcement<'a> {
    pub(crate) message: &'a Message,
    pub(crate) audience: Audience,
    /// The bearers on which the same message has just been sent. Their listeners get no unicast copy.
    pub(crate) bearers: &'a Bearers,
    /// The message gives the complete state of the floor to everyone who needs it, so it replaces an earlier one that
    /// has not been sent yet.
    pub(crate) is_whole_state: bool,
    pub(crate) other_ssrc: OtherSsrc,
}

impl<'a> Announcement<'a> {
    pub(crate) fn new(message: &'a Message, audience: Audience, bearers: &'a Bearers) -> Self {
        Self { message, audience, bearers, is_whole_state: false, other_ssrc: OtherSsrc::NONE }
    }
}

#[derive(Debug)]
pub(crate) struct Fanout {
    groups: Table<CallId, Group>,
    jobs: Jobs,
    /// Messages that belong to no call, or whose call has ended. They are sent before any job.
    standalone: VecDeque<(Destination, Bytes)>,
    lanes: Lanes,
    /// The call in which the last slice ended.
    interrupted: Option<(CallId, Lane)>,
    shedding: [Shedding; 2],
    reading: Behind,
    /// The [allowance](allowance::RESERVE_MEMBERS) that the urgent requests of all calls share.
    reserve: allowance::Allowances,
    /// The memory for waiting packets, indexed by [`Channel`]. Floor messages have their own pool, because they can
    /// wait a long time and would keep chunks that speech needs.
    pools: [Pool; 2],
    /// The priority of the input or timer that is being handled. The floor messages that it causes get this priority.
    pub(crate) input_priority: Priority,
    next_serial: u64,
    /// How many packets for links have been dropped since the last [`Self::offer`].
    dropped_for_links: u64,
    pub(crate) outbound: Outbound,
    pub(crate) taps: Taps,
}

/// Adding and removing calls and their legs.
impl Fanout {
    pub(crate) fn new() -> Self {
        Self {
            groups: Table::new(),
            jobs: Jobs::new(),
            standalone: VecDeque::with_capacity(MAX_STANDALONE),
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

    pub(crate) fn put_call(&mut self, call: CallId, summary: CallSummary) {
        self.groups.get_or_insert_with(call, || Group::new(summary.clone()));
        self.lanes.reserve(self.groups.len());
        self.change_group(call, |group| group.summary = summary);
    }

    /// Notes whether the call follows an urgent upstream. The home worker passes the change on to the call's other
    /// workers.
    pub(crate) fn set_follows_urgent(&mut self, call: CallId, follows_urgent: bool) {
        self.change_group(call, |group| group.follows_urgent = follows_urgent);
        if let Some(remote_members) = self.groups.get(call).and_then(|group| group.remote_members.as_ref()) {
            remote_members
                .workers()
                .for_each(|worker| self.outbound.push(worker, call, MessageBody::FollowsUrgent(follows_urgent)));
        }
    }

    /// Applies a change to a call. If its urgency has changed, it is queued in its new lanes at once, because its old
    /// ones may be slow.
    fn change_group(&mut self, call: CallId, change: impl FnOnce(&mut Group)) {
        if let Some(group) = self.groups.get_mut(call) {
            let was_urgent = group.is_urgent();
            change(group);
            if group.is_urgent() != was_urgent {
                // The allowance starts full again, so that an emergency is not limited by what the call sent before it.
                group.allowances = Default::default();
                group.suspended = Default::default();
            }
            Kind::ALL.into_iter().for_each(|kind| self.lanes.enqueue(call, group, kind));
        }
    }

    pub(crate) fn summary(&self, call: CallId) -> Option<&CallSummary> {
        self.groups.get(call).map(|group| &group.summary)
    }

    /// Removes a call. Its waiting jobs are dropped.
    pub(crate) fn remove_call(&mut self, call: CallId) {
        let Some(mut group) = self.groups.remove(call) else { return };
        while let Some(key) = group.queue.first() {
            group.queue.remove(&mut self.jobs, key);
        }
        self.interrupted.take_if(|(other, _)| *other == call);
        self.lanes.remove(call, &group);
    }

    pub(crate) fn add_to_roster(&mut self, call: CallId, leg: LegId, is_multiplexed: bool) -> Option<RosterSlot> {
        let group = self.groups.get_mut(call)?;
        group.is_multiplexed |= is_multiplexed;
        let index = group.add_to_roster(leg);
        Some(RosterSlot { number: NonZeroU32::MIN.saturating_add(index as u32), since: self.next_serial })
    }

    pub(crate) fn next_serial(&self) -> u64 {
        self.next_serial
    }

    pub(crate) fn remove_from_roster(&mut self, call: CallId, slot: RosterSlot) {
        if let Some(group) = self.groups.get_mut(call) {
            group.remove_from_roster(slot.index());
        }
    }

    /// On the call's home worker, adds a member whose leg is on another worker.
    pub(crate) fn add_remote_member(&mut self, call: CallId, leg: LegId, worker: WorkerId) {
        if let Some(group) = self.groups.get_mut(call) {
            if group.remote_members.get_or_insert_default().add(leg, worker) && group.follows_urgent {
                self.outbound.push(worker, call, MessageBody::FollowsUrgent(true));
            }
            self.outbound.push(worker, call, MessageBody::AddToRoster(leg));
        }
    }

    pub(crate) fn remove_remote_member(&mut self, call: CallId, leg: LegId) {
        if let Some(group) = self.groups.get_mut(call) {
            group.remote_members.take_if(|remote_members| remote_members.remove(leg));
        }
    }

    /// Tells another worker to count a drop on one of its legs. This is only a statistic, so it is skipped when the
    /// queue has no room for media.
    pub(crate) fn tell_of_drop(&mut self, call: CallId, leg: LegId, reason: DropReason) {
        let worker = self.groups.get(call).and_then(|group| group.remote_members.as_ref()?.worker_of(leg));
        if let Some(worker) = worker.filter(|_| self.outbound.admits_media(Direction::ToLegs, Priority::Ordinary)) {
            self.outbound.push(worker, call, MessageBody::Dropped(leg, reason));
        }
    }

    /// Offers the messages for other workers to `send`, and returns how many packets were dropped. See
    /// [`Outbound::offer`].
    pub(crate) fn offer(
        &mut self,
        send: impl FnMut(WorkerId, Direction, WorkerMessage) -> Option<WorkerMessage>,
    ) -> u64 {
        self.outbound.offer(|call| self.groups.get(call).is_some_and(Group::is_urgent), send)
            + std::mem::take(&mut self.dropped_for_links)
    }
}

/// Queueing packets. A `bearers` argument lists the bearers on which the packet has just been sent, whose listeners get
/// no unicast copy.
impl Fanout {
    pub(crate) fn send(&mut self, call: CallId, leg: LegId, message: &Message, latency: Option<Latency>) {
        let job = Job::new(Payload::MESSAGES, self.keep(message.as_bytes()), Target::Leg(leg));
        self.push(call, job.with_latency(latency));
    }

    pub(crate) fn send_taken(&mut self, call: CallId, leg: LegId, message: &Message, other_ssrc: OtherSsrc) {
        let job = Job::new(Payload::Messages(other_ssrc), self.keep(message.as_bytes()), Target::Leg(leg));
        self.push(call, job);
    }

    /// Sends a leg everything that is waiting for it with the priority of an answer, because its client is waiting for
    /// the last of those messages.
    pub(crate) fn serve_early(&mut self, call: CallId, leg: LegId) {
        self.push(call, Job::new(Payload::MESSAGES, Bytes::new(), Target::Early(leg)));
    }

    pub(crate) fn announce(
        &mut self,
        call: CallId,
        announcement: Announcement<'_>,
        excluded: impl Iterator<Item = LegId>,
    ) {
        let Announcement { message, audience, bearers, is_whole_state, other_ssrc } = announcement;
        let target = self.audience_without(audience, excluded, bearers);
        let mut job = Job::new(Payload::Messages(other_ssrc), self.keep(message.as_bytes()), target);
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
        packet: (&[u8], Instant),
    ) -> Result<(), DropReason> {
        self.forward_with(call, (payload, Precedence::OnlyTalker), audience, bearers, packet)
    }

    /// Like [`Self::forward`], for speech that may not be the only speech in its call.
    pub(crate) fn forward_with(
        &mut self,
        call: CallId,
        (payload, precedence): (Payload, Precedence),
        audience: Audience,
        bearers: &Bearers,
        (datagram, received): (&[u8], Instant),
    ) -> Result<(), DropReason> {
        let channel = payload.channel();
        let bytes = self.store(call, channel, datagram)?;
        let exclusions = Exclusions { ids: self.keep(bearers.as_bytes()), leg_count: 0 };
        let job = Job::new(payload, bytes, Target::Audience { audience, exclusions }).with_precedence(precedence);
        let is_speech = matches!(payload, Payload::Rtp(_) | Payload::Coded(..));
        self.push_unless_behind(call, job.with_latency(is_speech.then_some(Latency::Forward(received))))
    }

    /// Queues a job. If the queue to other workers has no room for media, only the legs on this worker get the packet,
    /// and the drop is reported.
    fn push_unless_behind(&mut self, call: CallId, job: Job) -> Result<(), DropReason> {
        let reaches_all = |group: &Group| {
            group.remote_members.is_none() || self.outbound.admits_media(Direction::ToLegs, group.priority())
        };
        if job.channel == Channel::Floor || self.groups.get(call).is_none_or(reaches_all) {
            self.push(call, job);
            return Ok(());
        }
        self.push_here(call, job);
        Err(DropReason::Overload)
    }

    /// Sends one leg an RTP packet of a tone, in the leg's own format. The tone replaces any speech for as long as its
    /// packets keep coming.
    pub(crate) fn send_tone(
        &mut self,
        call: CallId,
        leg: LegId,
        (format, packet): (Format, &[u8]),
    ) -> Result<(), DropReason> {
        let job = Job::new(Payload::Rtp(format), self.store(call, Channel::Media, packet)?, Target::Leg(leg));
        self.push_unless_behind(call, job.with_precedence(Precedence::Tone))
    }

    /// Sends a leg on this worker the node's own RTCP report, unless its call has too much waiting already.
    pub(crate) fn send_report(&mut self, call: CallId, leg: LegId) {
        if self.admits_media(call) {
            self.push_here(call, Job::new(Payload::OwnReport, Bytes::new(), Target::Leg(leg)));
        }
    }

    /// Sends buffered media to one leg, ahead of whatever is forwarded later.
    pub(crate) fn replay(&mut self, call: CallId, leg: LegId, batch: Bytes, payload: Payload) {
        self.push(call, Job::new(payload, batch, Target::ReplayBatch(leg)));
    }

    /// Sends to a bearer, in order with the rest of the call.
    pub(crate) fn send_to(&mut self, call: CallId, to: Destination, datagram: &[u8]) -> Result<(), DropReason> {
        let payload =
            if to.port.channel == Channel::Floor { Payload::MESSAGES } else { Payload::Rtp(Format::default()) };
        let job = Job::new(payload, self.store(call, to.port.channel, datagram)?, Target::Address(to));
        self.push_here(call, job);
        Ok(())
    }

    pub(crate) fn send_standalone(&mut self, to: Destination, message: &[u8]) {
        let bytes = self.keep(message);
        self.standalone.push_back((to, bytes));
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

    /// Copies a floor message into the pool. If the pool is full this allocates, which does less harm than losing the
    /// message.
    fn keep(&mut self, bytes: &[u8]) -> Bytes {
        if bytes.is_empty() {
            Bytes::new()
        } else {
            self.pools[Channel::Floor as usize].store(bytes, true).unwrap_or_else(|| Bytes::copy_from_slice(bytes))
        }
    }

    /// Makes the target for an audience without the first `MAX_EXCLUDED` of `excluded` and the listeners of `bearers`.
    fn audience_without(
        &mut self,
        audience: Audience,
        excluded: impl Iterator<Item = LegId>,
        bearers: &Bearers,
    ) -> Target {
        let mut ids = ArrayVec::<[[u8; 4]; MAX_EXCLUDED + MAX_MAPPINGS]>::new();
        ids.extend(excluded.take(MAX_EXCLUDED).map(|leg| leg.0.to_ne_bytes()));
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
        if let Some(remote_members) = &group.remote_members {
            match job.target {
                Target::Leg(leg) | Target::ReplayBatch(leg) | Target::Early(leg) => {
                    if let Some(worker) = remote_members.worker_of(leg) {
                        return self.outbound.push(worker, call, MessageBody::Job(job));
                    }
                }
                _ => remote_members
                    .workers()
                    .for_each(|worker| self.outbound.push(worker, call, MessageBody::Job(job.clone()))),
            }
        }
        self.push_here(call, job);
    }

    fn push_here(&mut self, call: CallId, mut job: Job) {
        let Some(group) = self.groups.get_mut(call) else { return };
        job.raise_priority(group.priority(), self.input_priority);
        job.serial = self.next_serial;
        job.slots = group.roster.len() as u32;
        self.next_serial += 1;
        let kind = job.kind();
        group.queue.push(&mut self.jobs, job);
        self.lanes.enqueue(call, group, kind);
    }
}
