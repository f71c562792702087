//! How much is waiting to be sent, and whether there is room for more.
//!
//! Each priority has room of its own, so ordinary calls cannot fill what an emergency needs. Network input is refused
//! first, then commands, then timers. So input never keeps those two from their turn, and a floor message that has been
//! decided on always fits.

use std::time::Duration;

use super::Fanout;
use super::allowance::{Allowance, RESERVE_MEMBERS};
use super::group::Group;
use super::job::{Job, Kind};
use crate::crossing::Cargo;
use crate::{CallId, Direction, Instant};

/// The packets of media that may wait: of ordinary calls, of urgent ones, and of one call.
const MAX_MEDIA: [usize; 2] = [8_192, 12_288];
const MAX_MEDIA_OF_CALL: usize = 1_024;
/// By priority: input is refused before so many floor messages wait. No input has the priority of a timer.
const MAX_MESSAGES: [usize; PRIORITIES] = [14_336, 0, 6_144, 2_048];
const MAX_MESSAGES_OF_CALL: usize = 2_048;
/// The same by priority, while more comes in than the worker can read. Refusing a message takes much less time than
/// deciding it. The messages of one urgent request must not shut out the next.
const MAX_MESSAGES_OF_CALL_WHILE_BEHIND: [usize; PRIORITIES] = [4, 0, 4, 128];
/// A relay has only two legs, each within its rate, and a server does not repeat all that it sends.
const MIN_MESSAGES_OF_RELAY: usize = 32;
/// The longest for which a worker that is behind has a call's home refuse its input.
const MAX_SUSPENSION: Duration = Duration::from_secs(1);

/// Floor messages of all priorities together, from which each trigger of them has to wait.
const MESSAGES_FOR_INPUT: usize = MAX_MESSAGES[0] + MAX_MESSAGES[2] + MAX_MESSAGES[3] + 1_024;
const MESSAGES_FOR_COMMANDS: usize = MESSAGES_FOR_INPUT + 2_048;
const MESSAGES_FOR_TIMERS: usize = MESSAGES_FOR_COMMANDS + 2_048;
/// No one input, command or timer makes 2,048 jobs.
pub(super) const MAX_JOBS: usize = MESSAGES_FOR_TIMERS + 2_048 + MAX_MEDIA[0] + MAX_MEDIA[1];

/// The messages outside any call that may wait. They are sent ahead of everything else, so only a few are made at a
/// time while urgent speech waits.
pub(super) const MAX_LOOSE: usize = 2_048;
const MAX_LOOSE_AHEAD_OF_URGENT: usize = 8;

pub(crate) const PRIORITIES: usize = Priority::ALL.len();

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Priority {
    Ordinary,
    /// The answers that a timer of an ordinary call leads to. No client repeats anything to get those.
    Timer,
    /// Whatever an emergency or imminent peril call sends.
    UrgentCall,
    /// The messages that follow from a request of one of those classes, in any call.
    UrgentRequest,
}

impl Priority {
    const ALL: [Self; 4] = [Self::Ordinary, Self::Timer, Self::UrgentCall, Self::UrgentRequest];

    pub(crate) fn is_urgent(self) -> bool {
        self >= Self::UrgentCall
    }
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
    jobs: [[u32; PRIORITIES]; 3],
    /// By priority: about how many copies the announcements need.
    announced: [u32; PRIORITIES],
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

    /// The highest priority among the jobs of this kind, if there are any.
    pub(super) fn highest(&self, kind: Kind) -> Option<Priority> {
        Priority::ALL.into_iter().rfind(|&priority| self.count(kind, priority) > 0)
    }

    fn messages(&self, priority: Priority) -> usize {
        self.count(Kind::Answer, priority) + self.count(Kind::Announcement, priority)
    }
}

impl Group {
    fn allowance(&self, now: Instant, priority: Priority) -> Allowance {
        self.allowances.get(now, priority, self.roster.len())
    }

    fn announced(&self, priority: Priority) -> u64 {
        self.queue.backlog.announced[priority as usize].into()
    }
}

impl Fanout {
    pub(crate) fn is_idle(&self) -> bool {
        self.jobs.is_empty() && self.loose.is_empty()
    }

    pub(crate) fn has_urgent_speech(&self) -> bool {
        self.jobs.backlog.count(Kind::Media, Priority::UrgentCall) > 0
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
        let limit = if self.has_urgent_speech() { MAX_LOOSE_AHEAD_OF_URGENT } else { MAX_LOOSE };
        match trigger {
            // A client's acknowledgement seldom leads to a message, and never to more than one for each Connect.
            Trigger::Input => self.loose.len() < MAX_LOOSE - 1,
            Trigger::Command => self.loose.len() <= limit / 2,
            Trigger::Timer => self.loose.len() <= limit / 4 * 3,
        }
    }

    pub(crate) fn finish_reading(&mut self, now: Instant, has_read_all: bool) {
        if has_read_all { self.reading.caught_up() } else { self.reading.step(now) }
    }

    pub(crate) fn priority_of(&self, call: CallId) -> Priority {
        self.groups.get(call).map_or(Priority::Ordinary, Group::priority)
    }

    /// Whether the call may take one more packet of media.
    pub(crate) fn admits_media(&self, call: CallId) -> bool {
        self.groups.get(call).is_none_or(|group| {
            group.queue.backlog.total(Kind::Media) < MAX_MEDIA_OF_CALL
                && self.jobs.backlog.count(Kind::Media, group.priority()) < MAX_MEDIA[usize::from(group.is_urgent())]
        })
    }

    /// Whether the call may take one more floor message from the network, of at least this priority. For its home.
    pub(crate) fn admits_message(&self, now: Instant, call: CallId, priority: Priority) -> bool {
        let Some(group) = self.groups.get(call) else { return true };
        let priority = priority.max(group.priority());
        let while_behind = MAX_MESSAGES_OF_CALL_WHILE_BEHIND[priority as usize];
        let limit = if self.reading.is_overload() { while_behind } else { MAX_MESSAGES_OF_CALL };
        group.queue.backlog.messages(priority) < self.share(group, priority, limit)
            && (self.admits_announcement(now, call, priority) || self.reserve_admits(now, priority))
            && (group.abroad.is_none() || self.outbound.admits_message(Direction::ToLegs, priority))
    }

    /// Whether the call's allowance covers the announcements that it has waiting.
    pub(crate) fn admits_announcement(&self, now: Instant, call: CallId, priority: Priority) -> bool {
        self.groups.get(call).is_none_or(|group| {
            let priority = priority.max(group.priority());
            group.announced(priority) < group.allowance(now, priority).left()
        })
    }

    fn reserve_admits(&self, now: Instant, priority: Priority) -> bool {
        let announced = u64::from(self.jobs.backlog.announced[priority as usize]);
        priority == Priority::UrgentRequest && announced < self.reserve.get(now, priority, RESERVE_MEMBERS).left()
    }

    /// How many floor messages of this priority the call may have waiting.
    ///
    /// A call may use half of the room that is free, and the last eighth is for calls that have nothing waiting. So
    /// however many calls are flooded, a quiet one is served.
    fn share(&self, group: &Group, priority: Priority, limit: usize) -> usize {
        let (room, used) = (MAX_MESSAGES[priority as usize], self.jobs.backlog.messages(priority));
        let least = if group.branch.relays { MIN_MESSAGES_OF_RELAY } else { 1 };
        if used < room { ((room / 8 * 7).saturating_sub(used) / 2).min(limit).max(least) } else { 0 }
    }

    /// For a worker that has just taken a floor message from the call's home.
    ///
    /// The home judges all of a call's input by its own backlog. If this worker has more waiting than the home would
    /// allow, it has the home refuse input for as long as the surplus is worth. To leave the messages in the queue
    /// between the two would hold up all other calls.
    pub(super) fn report_surplus(&mut self, now: Instant, call: CallId, priority: Priority) {
        let Some(group) = self.groups.get(call) else { return };
        let priority = if priority == Priority::UrgentRequest { priority } else { group.priority() };
        let (allowance, share) = (group.allowance(now, priority), self.share(group, priority, MAX_MESSAGES_OF_CALL));
        let messages = group.queue.backlog.messages(priority).saturating_sub(share) as u64;
        let surplus = messages.max(group.announced(priority).saturating_sub(allowance.left()));
        // Each report at least doubles what is left of the one before, so that there are few.
        let suspension = allowance.time_to_refill(surplus).min(MAX_SUSPENSION);
        if let Some(group) = self.groups.get_mut(call)
            && suspension > 2 * group.suspended.get(priority).since(now)
        {
            *group.suspended.get_mut(priority) = now + suspension;
            self.outbound.push(group.branch.home, call, Cargo::Behind { priority, until: now + suspension });
        }
    }

    /// For the call's home, when another worker has [reported](Self::report_surplus).
    pub(crate) fn suspend_input(&mut self, call: CallId, priority: Priority, until: Instant) {
        if let Some(group) = self.groups.get_mut(call) {
            group.allowances.suspend(until, priority, group.roster.len());
            self.reserve.suspend(until, priority, RESERVE_MEMBERS);
        }
    }
}
