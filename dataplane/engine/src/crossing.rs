//! What passes between the workers of a call whose legs are not all on its home worker.
//!
//! ```text
//! a leg's worker ── to the call: its packets ──► home ── to the legs: one job for all of them ──► each worker
//! ```
//!
//! Media and floor messages share each direction's queue, which is what keeps Floor Taken ahead of its
//! burst and Floor Idle behind it. Media is refused when a queue backs up. Floor traffic never is: it
//! waits, and the input that would make more of it is refused instead. The directions have separate
//! queues so that two full workers cannot wait for each other: what goes to the legs needs no room
//! for anything further to cross, so it can always be taken.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::engine::Input;
use crate::fanout::{Job, PRIORITIES, Priority, Trigger};
use crate::{BearerId, CallId, Channel, DropReason, Format, Instant, LegId, WorkerId};

const CAPACITY: usize = 8_192;
/// With so many crossings waiting for room at other workers, ordinary and urgent media are refused, and floor messages
/// from the network by their priority. Commands and timers go on for longer.
const MEDIA_LIMITS: [usize; 2] = [1_024, 3_584];
const MESSAGE_LIMITS: [usize; PRIORITIES] = [1_536, 2_048, 2_560, 4_096];
const INPUT_LIMIT: usize = 4_608;
const COMMAND_LIMIT: usize = 5_120;
const TIMER_LIMIT: usize = 6_144;
/// The packets of media that are kept for workers that take nothing: of ordinary calls, and of urgent ones.
const MAX_MEDIA_KEPT: [usize; 2] = [512, 768];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    ToLegs,
    ToCall,
}

/// For the driver to carry to another worker's engine, in order within each direction.
#[derive(Debug)]
pub struct WorkerMessage(pub(crate) CallId, pub(crate) Cargo);

#[derive(Debug)]
pub(crate) enum Cargo {
    Job(Job),
    /// The call has taken the leg in, so it is served from the jobs that follow.
    Seat(LegId),
    /// The call has heard where the leg listens, which holds for the jobs that follow.
    Listen(LegId, Option<BearerId>),
    /// The call has begun or ceased to follow an urgent upstream.
    FollowsUrgent(bool),
    /// The call has dropped one of the leg's packets.
    Dropped(LegId, DropReason),
    /// A worker has more of the call's floor messages waiting than it should, so the call is to refuse such input.
    Behind {
        priority: Priority,
        until: Instant,
    },
    /// From the call at the other end of a link: media with its talker's format, or else a floor message.
    Linked {
        leg: LegId,
        format: Option<Format>,
        bytes: Bytes,
        received: Option<Instant>,
    },
    Input {
        leg: LegId,
        input: Input,
        bytes: Bytes,
        received: Instant,
    },
}

impl Cargo {
    fn is_media(&self) -> bool {
        match self {
            Self::Job(job) => job.channel == Channel::Media,
            Self::Input { input, .. } => matches!(input, Input::Media | Input::Report),
            Self::Linked { format, .. } => format.is_some(),
            Self::Seat(_) | Self::Listen(..) | Self::FollowsUrgent(_) | Self::Dropped(..) | Self::Behind { .. } => {
                false
            }
        }
    }
}

/// Crossings that the driver has not taken yet.
#[derive(Debug)]
pub(crate) struct Outbound([VecDeque<(WorkerId, WorkerMessage)>; 2]);

impl Outbound {
    pub(crate) fn new() -> Self {
        Self([VecDeque::with_capacity(CAPACITY), VecDeque::with_capacity(CAPACITY)])
    }

    pub(crate) fn push(&mut self, to: WorkerId, call: CallId, cargo: Cargo) {
        let is_input = matches!(cargo, Cargo::Input { .. } | Cargo::Linked { .. } | Cargo::Behind { .. });
        let direction = if is_input { Direction::ToCall } else { Direction::ToLegs };
        self.0[direction as usize].push_back((to, WorkerMessage(call, cargo)));
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.iter().all(VecDeque::is_empty)
    }

    pub(crate) fn has_room(&self, direction: Direction, trigger: Trigger) -> bool {
        let limit = match trigger {
            Trigger::Input => INPUT_LIMIT,
            Trigger::Command => COMMAND_LIMIT,
            Trigger::Timer => TIMER_LIMIT,
        };
        self.0[direction as usize].len() < limit
    }

    pub(crate) fn admits_media(&self, direction: Direction, priority: Priority) -> bool {
        self.0[direction as usize].len() < MEDIA_LIMITS[usize::from(priority.is_urgent())]
    }

    pub(crate) fn admits_message(&self, direction: Direction, priority: Priority) -> bool {
        self.0[direction as usize].len() < MESSAGE_LIMITS[priority as usize]
    }

    /// A worker that takes nothing holds up only what is for it. Returns how many packets of media were
    /// dropped so that they do not crowd out those for the others.
    pub(crate) fn offer(
        &mut self,
        is_urgent: impl Fn(CallId) -> bool,
        mut send: impl FnMut(WorkerId, Direction, WorkerMessage) -> Option<WorkerMessage>,
    ) -> u64 {
        let mut dropped = 0;
        for direction in [Direction::ToLegs, Direction::ToCall] {
            let queue = &mut self.0[direction as usize];
            // A bit for each worker. Those that share one only wait a little longer.
            let (mut full, mut media_kept) = (0_u128, 0);
            for _ in 0..queue.len() {
                let Some((to, crossing)) = queue.pop_front() else { break };
                let bit = 1 << (to.0 % 128);
                let Some(crossing) = (if full & bit == 0 { send(to, direction, crossing) } else { Some(crossing) })
                else {
                    continue;
                };
                full |= bit;
                let is_media = crossing.1.is_media();
                if is_media && media_kept >= MAX_MEDIA_KEPT[usize::from(is_urgent(crossing.0))] {
                    dropped += 1;
                } else {
                    media_kept += usize::from(is_media);
                    queue.push_back((to, crossing));
                }
            }
            if queue.is_empty() {
                // Rewinds the ring, so that the same few cache lines are used again.
                queue.clear();
            }
        }
        dropped
    }
}
