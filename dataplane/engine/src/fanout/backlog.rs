//! How much is waiting to be sent, and whether there is room for more.
//!
//! Each priority has room of its own, so ordinary calls cannot fill what an emergency needs. Network input is refused
//! first, then commands, then timers. So input never keeps those two from their turn, and a floor message that has been
//! decided on always fits.

use super::Fanout;
use super::group::Group;
use super::job::{Job, Kind};
use crate::{CallId, Direction};

/// The packets of media that may wait: of ordinary calls, of urgent ones, and of one call.
const MAX_MEDIA: [usize; 2] = [8_192, 12_288];
const MAX_MEDIA_OF_CALL: usize = 1_024;
/// By priority: input is refused before so many floor messages wait.
const MAX_MESSAGES: [usize; 3] = [14_336, 6_144, 2_048];
const MAX_MESSAGES_OF_CALL: usize = 2_048;
/// A call's input is refused while its announcements need so many copies for each member, and so many more.
const ANNOUNCED_PER_MEMBER: usize = 4;
const ANNOUNCED_BASE: usize = 2_048;

/// Floor messages of all priorities together, from which each trigger of them has to wait.
const MESSAGES_FOR_INPUT: usize = MAX_MESSAGES[0] + MAX_MESSAGES[1] + MAX_MESSAGES[2] + 1_024;
const MESSAGES_FOR_COMMANDS: usize = MESSAGES_FOR_INPUT + 2_048;
const MESSAGES_FOR_TIMERS: usize = MESSAGES_FOR_COMMANDS + 2_048;
/// No one input, command or timer makes 2,048 jobs.
pub(super) const MAX_JOBS: usize = MESSAGES_FOR_TIMERS + 2_048 + MAX_MEDIA[0] + MAX_MEDIA[1];

/// The messages outside any call that may wait. They are sent ahead of everything else, so only a few are made at a
/// time while urgent copies wait.
pub(super) const MAX_LOOSE: usize = 2_048;
const MAX_LOOSE_AHEAD_OF_URGENT: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Priority {
    Ordinary,
    /// Whatever an emergency or imminent peril call sends.
    UrgentCall,
    /// The messages that follow from a request of one of those classes, in any call.
    UrgentRequest,
}

/// What has come, and may lead to floor messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Trigger {
    Input,
    Command,
    Timer,
}

/// The waiting jobs of one call or of the worker, by kind and priority.
#[derive(Debug, Default)]
pub(super) struct Backlog {
    jobs: [[u32; 3]; 3],
    /// By priority: about how many copies the announcements need.
    announced: [u32; 3],
}

impl Backlog {
    pub(super) fn add(&mut self, job: &Job) {
        self.jobs[job.kind() as usize][job.priority as usize] += 1;
        self.announced[job.priority as usize] = self.announced[job.priority as usize].wrapping_add(job.cost());
    }

    pub(super) fn remove(&mut self, job: &Job) {
        self.jobs[job.kind() as usize][job.priority as usize] -= 1;
        self.announced[job.priority as usize] = self.announced[job.priority as usize].wrapping_sub(job.cost());
    }

    pub(super) fn count(&self, kind: Kind, priority: Priority) -> usize {
        self.jobs[kind as usize][priority as usize] as usize
    }

    pub(super) fn total(&self, kind: Kind) -> usize {
        self.jobs[kind as usize].iter().sum::<u32>() as usize
    }

    fn messages(&self, priority: Priority) -> usize {
        self.count(Kind::Answer, priority) + self.count(Kind::Announcement, priority)
    }
}

impl Group {
    /// Whether its announcements of this priority need `times` as many copies as its input may cause.
    fn has_announced(&self, priority: Priority, times: usize) -> bool {
        let limit = ANNOUNCED_PER_MEMBER * self.roster.len() + ANNOUNCED_BASE;
        self.queue.backlog.announced[priority as usize] as usize >= times * limit
    }
}

impl Fanout {
    pub(crate) fn is_idle(&self) -> bool {
        self.jobs.is_empty() && self.loose.is_empty()
    }

    /// Whether this worker could take the jobs that one more input, command or timer leads to.
    pub(crate) fn has_room_here(&self, trigger: Trigger) -> bool {
        let limit = match trigger {
            Trigger::Input => MESSAGES_FOR_INPUT,
            Trigger::Command => MESSAGES_FOR_COMMANDS,
            Trigger::Timer => MESSAGES_FOR_TIMERS,
        };
        self.jobs.backlog.total(Kind::Answer) + self.jobs.backlog.total(Kind::Announcement) < limit
    }

    /// The same, and for the jobs that go to other workers too.
    pub(crate) fn has_room(&self, trigger: Trigger) -> bool {
        self.has_room_here(trigger) && self.outbound.has_room(Direction::ToLegs, trigger)
    }

    /// Whether there is room for one more message of a session or a bearer.
    pub(crate) fn has_room_outside_calls(&self, trigger: Trigger) -> bool {
        let limit = if self.has_urgent_copies() { MAX_LOOSE_AHEAD_OF_URGENT } else { MAX_LOOSE };
        match trigger {
            // A client's acknowledgement seldom leads to a message, and never to more than one for each Connect.
            Trigger::Input => self.loose.len() < MAX_LOOSE - 1,
            Trigger::Command => self.loose.len() <= limit / 2,
            Trigger::Timer => self.loose.len() <= limit / 4 * 3,
        }
    }

    pub(crate) fn priority_of(&self, call: CallId) -> Priority {
        self.groups.get(call).map_or(Priority::Ordinary, Group::priority)
    }

    /// Whether the call may take one more packet of media.
    pub(crate) fn admits_media(&self, call: CallId) -> bool {
        self.groups.get(call).is_none_or(|group| {
            group.queue.backlog.total(Kind::Media) < MAX_MEDIA_OF_CALL
                && self.jobs.backlog.count(Kind::Media, group.priority()) < MAX_MEDIA[group.priority() as usize]
        })
    }

    /// Whether the call may take one more floor message from the network, of at least this priority.
    ///
    /// A call may use half of the room that is free. So however many calls are flooded, some is left for a quiet one.
    pub(crate) fn admits_message(&self, call: CallId, priority: Priority) -> bool {
        let Some(group) = self.groups.get(call) else { return true };
        let priority = priority.max(group.priority());
        let free = MAX_MESSAGES[priority as usize].saturating_sub(self.jobs.backlog.messages(priority));
        group.queue.backlog.messages(priority) < free.div_ceil(2).min(MAX_MESSAGES_OF_CALL)
            && !group.has_announced(priority, 1)
            && (group.abroad.is_none() || self.outbound.admits_message(Direction::ToLegs, priority))
    }

    /// Whether a job from the call's home worker is taken.
    ///
    /// The home limits a call's input by its own backlog. If this worker is much slower, it drops the surplus, since
    /// leaving it in the queue between the two would hold up all other calls. The state of the floor is always taken:
    /// with no speech between them, such announcements replace each other.
    pub(super) fn admits_job(&self, call: CallId, job: &Job) -> bool {
        let has_announced = |times| {
            self.groups.get(call).is_some_and(|group| group.has_announced(job.priority.max(group.priority()), times))
        };
        match job.kind() {
            Kind::Answer => true,
            Kind::Announcement => job.is_whole_state || !has_announced(2),
            Kind::Media => self.admits_media(call) && !has_announced(3),
        }
    }
}
