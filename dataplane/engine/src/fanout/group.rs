//! The legs that one call has on this worker, and the jobs that wait for them.

use std::sync::Arc;

use hashbrown::HashMap;
use thin_vec::ThinVec;

use super::allowance::{Allowances, ByUrgency};
use super::backlog::Priority;
use super::lanes::QueuedLanes;
use super::link::Links;
use super::queue::Queue;
use crate::{CallConfig, CallKind, LegId, Ssrc, Urgency, WorkerId};

/// The facts about a call that each worker with legs of that call needs.
#[derive(Clone, Debug)]
pub(crate) struct CallSummary {
    pub(crate) name: Arc<str>,
    pub(crate) home: WorkerId,
    pub(crate) stream_ssrc: Ssrc,
    /// One bit for each of the constants below, which keeps a [`Group`] small.
    flags: u8,
}

impl CallSummary {
    const URGENT: u8 = 1;
    const RELAYS: u8 = 2;
    const ARBITRATES: u8 = 4;
    const PASSES_REPORTS: u8 = 8;
    const END_TO_END: u8 = 16;
    const IMMINENT_PERIL: u8 = 32;

    pub(crate) fn new(home: WorkerId, config: &CallConfig) -> Self {
        let bit = |bit, is_set| if is_set { bit } else { 0 };
        let flags = bit(Self::URGENT, config.urgency != Urgency::Normal)
            | bit(Self::IMMINENT_PERIL, config.urgency == Urgency::ImminentPeril)
            | bit(Self::RELAYS, config.kind == CallKind::Relay)
            | bit(Self::ARBITRATES, config.arbitrates())
            | bit(Self::PASSES_REPORTS, config.passes_reports())
            | bit(Self::END_TO_END, config.end_to_end);
        Self { name: config.name.clone(), home, stream_ssrc: config.stream_ssrc(), flags }
    }

    fn is_urgent(&self) -> bool {
        self.flags & Self::URGENT != 0
    }

    pub(super) fn is_imminent_peril(&self) -> bool {
        self.flags & Self::IMMINENT_PERIL != 0
    }

    pub(crate) fn relays(&self) -> bool {
        self.flags & Self::RELAYS != 0
    }

    pub(crate) fn arbitrates(&self) -> bool {
        self.flags & Self::ARBITRATES != 0
    }

    pub(crate) fn passes_reports(&self) -> bool {
        self.flags & Self::PASSES_REPORTS != 0
    }

    pub(crate) fn end_to_end(&self) -> bool {
        self.flags & Self::END_TO_END != 0
    }

    /// Whether the call is between two parties, and the node decides nothing about their media.
    pub(crate) fn is_transparent(&self) -> bool {
        self.passes_reports() && !self.arbitrates() && !self.relays()
    }
}

/// The members of a call whose legs are on other workers. Only the call's home worker keeps this.
#[derive(Debug, Default)]
pub(super) struct RemoteMembers {
    legs: HashMap<LegId, WorkerId>,
    /// How many of the legs each worker has.
    workers: Vec<(WorkerId, usize)>,
}

impl RemoteMembers {
    pub(super) fn worker_of(&self, leg: LegId) -> Option<WorkerId> {
        self.legs.get(&leg).copied()
    }

    pub(super) fn workers(&self) -> impl Iterator<Item = WorkerId> {
        self.workers.iter().map(|&(worker, _)| worker)
    }

    /// Returns whether this is the call's first leg on that worker.
    pub(super) fn add(&mut self, leg: LegId, worker: WorkerId) -> bool {
        self.legs.insert(leg, worker);
        let Some((_, count)) = self.workers.iter_mut().find(|(other, _)| *other == worker) else {
            self.workers.push((worker, 1));
            return true;
        };
        *count += 1;
        false
    }

    /// Returns whether the call has no legs left on other workers.
    pub(super) fn remove(&mut self, leg: LegId) -> bool {
        let worker = self.legs.remove(&leg);
        self.workers.retain_mut(|(other, count)| {
            *count -= usize::from(Some(*other) == worker);
            *count > 0
        });
        self.legs.is_empty()
    }
}

/// A group and its call's id together fit the allocator's size class of 192 bytes.
const _: () = assert!(size_of::<(crate::CallId, Group)>() <= 192);

#[derive(Debug)]
pub(super) struct Group {
    pub(super) summary: CallSummary,
    pub(super) remote_members: Option<Box<RemoteMembers>>,
    pub(super) links: Option<Box<Links>>,
    /// The call's legs on this worker. A leg that leaves makes a hole, so that a job that is part-way through the list
    /// neither skips nor repeats anyone.
    pub(super) roster: Vec<Option<LegId>>,
    holes: ThinVec<u32>,
    pub(super) queue: Queue,
    pub(super) queued_lanes: QueuedLanes,
    pub(super) allowances: Allowances,
    /// On a worker other than the home, the times until which it has asked the home to refuse the call's input.
    pub(super) suspended: ByUrgency,
    /// The call follows an upstream that is an emergency or imminent peril call.
    pub(super) follows_urgent: bool,
    /// The roster has had a leg of a multiplexed session.
    pub(super) is_multiplexed: bool,
}

impl Group {
    pub(super) fn new(summary: CallSummary) -> Self {
        let (roster, holes, queue, queued_lanes, allowances, suspended) = Default::default();
        Self {
            summary,
            remote_members: None,
            links: None,
            roster,
            holes,
            queue,
            queued_lanes,
            allowances,
            suspended,
            follows_urgent: false,
            is_multiplexed: false,
        }
    }

    pub(super) fn is_urgent(&self) -> bool {
        self.summary.is_urgent() || self.follows_urgent
    }

    pub(super) fn priority(&self) -> Priority {
        if self.is_urgent() { Priority::UrgentCall } else { Priority::Ordinary }
    }

    pub(super) fn add_to_roster(&mut self, leg: LegId) -> usize {
        let index = self.holes.pop().map_or(self.roster.len(), |hole| hole as usize);
        if index == self.roster.len() {
            // The roster doubles from one slot on, where `push` would begin with four.
            self.roster.reserve_exact((index + 1).next_power_of_two() - index);
            self.roster.push(None);
        }
        self.roster[index] = Some(leg);
        index
    }

    pub(super) fn remove_from_roster(&mut self, index: usize) {
        self.roster[index] = None;
        self.holes.push(index as u32);
    }
}
