//! Messages between workers, for a call whose legs are not all on its home worker.
//!
//! ```text
//! a leg's worker ── to the call: its packets ──► home ── to the legs: one job for all of them ──► each worker
//! ```
//!
//! In each direction, media and floor messages share one queue. That keeps Floor Taken ahead of its burst and Floor
//! Idle behind it. When a queue backs up, media is dropped. Floor messages wait instead, and input that would cause
//! more of them is refused.
//!
//! The two directions have separate queues so that two full workers cannot deadlock. A message towards the legs needs
//! no room for further messages, so it can always be taken.

use std::collections::VecDeque;

use bytes::Bytes;

use crate::engine::Input;
use crate::fanout::{Job, PRIORITIES, Priority, Trigger};
use crate::{BearerId, CallId, Channel, DropReason, Format, Instant, LegId, WorkerId};

const CAPACITY: usize = 8_192;
/// New media is refused once this many messages wait for room at other workers: for ordinary calls, and for urgent ones.
const MEDIA_LIMITS: [usize; 2] = [1_024, 3_584];
/// Floor messages from the network are refused once this many wait, for each priority.
const MESSAGE_LIMITS: [usize; PRIORITIES] = [1_536, 2_048, 2_560, 4_096];
/// No input of any kind is handled once this many wait.
const INPUT_LIMIT: usize = 4_608;
/// Commands and timers have higher limits than input, so that input can never keep them from their turn.
const COMMAND_LIMIT: usize = 5_120;
const TIMER_LIMIT: usize = 6_144;
/// How many media packets are kept waiting for workers whose queues are full, for ordinary calls and for urgent ones.
const MAX_MEDIA_KEPT: [usize; 2] = [512, 768];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    ToLegs,
    ToCall,
}

/// A message that the driver must carry to another worker's engine. Messages in the same direction must stay in order.
#[derive(Debug)]
pub struct WorkerMessage(pub(crate) CallId, pub(crate) MessageBody);

#[derive(Debug)]
pub(crate) enum MessageBody {
    Job(Job),
    /// The call has accepted the leg as a member, so the leg gets copies from the jobs that follow.
    AddToRoster(LegId),
    /// The call has learned which bearer the leg listens on. This applies to the jobs that follow.
    Listen(LegId, Option<BearerId>),
    /// The call has started or stopped following an urgent upstream.
    FollowsUrgent(bool),
    /// The call has dropped one of the leg's packets.
    Dropped(LegId, DropReason),
    /// The sending worker has too many of the call's floor messages waiting, so the call must refuse such input for a
    /// while.
    Behind {
        priority: Priority,
        until: Instant,
    },
    /// A packet from the call at the other end of a link. Media has its talker's format, and a floor message has none.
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

impl MessageBody {
    fn is_media(&self) -> bool {
        match self {
            Self::Job(job) => job.channel == Channel::Media,
            Self::Input { input, .. } => matches!(input, Input::Media | Input::Report),
            Self::Linked { format, .. } => format.is_some(),
            Self::AddToRoster(_)
            | Self::Listen(..)
            | Self::FollowsUrgent(_)
            | Self::Dropped(..)
            | Self::Behind { .. } => false,
        }
    }
}

/// The messages for other workers that the driver has not taken yet, by direction.
#[derive(Debug)]
pub(crate) struct Outbound([VecDeque<(WorkerId, WorkerMessage)>; 2]);

impl Outbound {
    pub(crate) fn new() -> Self {
        Self([VecDeque::with_capacity(CAPACITY), VecDeque::with_capacity(CAPACITY)])
    }

    pub(crate) fn push(&mut self, to: WorkerId, call: CallId, body: MessageBody) {
        let is_input =
            matches!(body, MessageBody::Input { .. } | MessageBody::Linked { .. } | MessageBody::Behind { .. });
        let direction = if is_input { Direction::ToCall } else { Direction::ToLegs };
        self.0[direction as usize].push_back((to, WorkerMessage(call, body)));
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

    /// Offers each waiting message to `send`. A worker whose queue is full delays only the messages that are for it.
    /// Returns how many media packets were dropped to keep room for the other workers' messages.
    pub(crate) fn offer(
        &mut self,
        is_urgent: impl Fn(CallId) -> bool,
        mut send: impl FnMut(WorkerId, Direction, WorkerMessage) -> Option<WorkerMessage>,
    ) -> u64 {
        let mut dropped = 0;
        for direction in [Direction::ToLegs, Direction::ToCall] {
            let queue = &mut self.0[direction as usize];
            // `full` has a bit for each worker that has refused a message. Workers that share a bit only wait a little
            // longer.
            let (mut full, mut media_kept) = (0_u128, 0);
            for _ in 0..queue.len() {
                let Some((to, message)) = queue.pop_front() else { break };
                let bit = 1 << (to.0 % 128);
                let Some(message) = (if full & bit == 0 { send(to, direction, message) } else { Some(message) }) else {
                    continue;
                };
                full |= bit;
                let is_media = message.1.is_media();
                if is_media && media_kept >= MAX_MEDIA_KEPT[usize::from(is_urgent(message.0))] {
                    dropped += 1;
                } else {
                    media_kept += usize::from(is_media);
                    queue.push_back((to, message));
                }
            }
            if queue.is_empty() {
                // This resets the ring buffer to its start, so that the same few cache lines are used again.
                queue.clear();
            }
        }
        dropped
    }
}
