//! Counts what is waiting to be sent, and decides whether there is room for more.
//!
//! Each priority has its own room, so ordinary calls cannot use up what an emergency needs. As the backlog grows,
//! network input is refused first, then commands wait, and then timers. Input therefore never starves commands or
//! timers, and a floor message that has been decided on always fits.

use std::time::Duration;

use super::Fanout;
use super::allowance::{Allowance, RESERVE_MEMBERS};
use super::group::Group;
use super::job::{Job, Kind};
use crate::worker_message::MessageBody;
use crate::{CallId, Direction, Instant};

/// How many media packets may wait, for ordinary calls and for urgent ones. The next limit is for a single call.
const MAX_MEDIA: [usize; 2] = [8_192, 12_288];
const MAX_MEDIA_OF_CALL: usize = 1_024;
/// How many floor messages of each priority may wait before input is refused. The entry for timers is zero, because no
/// input has that priority.
const MAX_MESSAGES: [usize; PRIORITIES] = [14_336, 0, 6_144, 2_048];
const MAX_MESSAGES_OF_CALL: usize = 2_048;
/// How many floor messages of each priority one call may have waiting while input arrives faster than the worker reads
/// it. The limits are low because refusing a message takes much less time than deciding it. Urgent requests get more,
/// so that the messages of one do not shut out the next.
const MAX_MESSAGES_OF_CALL_WHILE_BEHIND: [usize; PRIORITIES] = [4, 0, 4, 128];
/// A relay may always have this many messages waiting. It has only two rate-limited legs, and its server does not
/// repeat everything that it sends.
const MIN_MESSAGES_OF_RELAY: usize = 32;
/// The longest time for which an overloaded worker makes a call's home worker refuse the call's input.
const MAX_SUSPENSION: Duration = Duration::from_secs(1);

/// With this many floor messages of all priorities waiting, input is refused. At the next two limits, commands and
/// timers wait.
const MESSAGES_FOR_INPUT: usize = MAX_MESSAGES[0] + MAX_MESSAGES[2] + MAX_MESSAGES[3] + 1_024;
const MESSAGES_FOR_COMMANDS: usize = MESSAGES_FOR_INPUT + 2_048;
const MESSAGES_FOR_TIMERS: usize = MESSAGES_FOR_COMMANDS + 2_048;
/// The size of the table of jobs. The margin of 2,048 is more than any single input, command or timer can add.
pub(super) const MAX_JOBS: usize = MESSAGES_FOR_TIMERS + 2_048 + MAX_MEDIA[0] + MAX_MEDIA[1];

/// How many messages that belong to no call may wait. They are sent before everything else, so only a few are allowed
/// while urgent speech is waiting.
pub(super) const MAX_STANDALONE: usize = 2_048;
const MAX_STANDALONE_AHEAD_OF_URGENT: usize = 8;

pub(crate) const PRIORITIES: usize = Priority::ALL.len();

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Priority {
    Ordinary,
    /// The answers that a timer of an ordinary call causes. They rank above other answers, because no client will
    /// repeat a message to get them again.
    Timer,
    /// Everything that an emergency or imminent peril call sends.
    UrgentCall,
    /// The messages that an emergency or imminent peril request causes, in any call.
    UrgentRequest,
}

impl Priority {
    const ALL: [Self; 4] = [Self::Ordinary, Self::Timer, Self::UrgentCall, Self::UrgentRequest];

    pub(crate) fn is_urgent(self) -> bool {
        self >= Self::UrgentCall
    }
}

/// The kind of input that is about to cause floor messages.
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
    /// For each priority, roughly how many copies the waiting announcements need.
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
        self.jobs.is_empty() && self.standalone.is_empty()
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

    /// Like [`Self::has_room_here`], but also checks the room for jobs that go to other workers.
    pub(crate) fn has_room(&self, trigger: Trigger) -> bool {
        self.has_room_here(trigger) && self.outbound.has_room(Direction::ToLegs, trigger)
    }

    /// Whether there is room for one more message of a session or a bearer.
    pub(crate) fn has_room_outside_calls(&self, trigger: Trigger) -> bool {
        let limit = if self.has_urgent_speech() { MAX_STANDALONE_AHEAD_OF_URGENT } else { MAX_STANDALONE };
        match trigger {
            // A client's acknowledgement seldom leads to a message, and never to more than one for each Connect.
            Trigger::Input => self.standalone.len() < MAX_STANDALONE - 1,
            Trigger::Command => self.standalone.len() <= limit / 2,
            Trigger::Timer => self.standalone.len() <= limit / 4 * 3,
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

    /// Whether the call's home worker may accept one more floor message from the network, with at least this priority.
    pub(crate) fn admits_message(&self, now: Instant, call: CallId, priority: Priority) -> bool {
        let Some(group) = self.groups.get(call) else { return true };
        let priority = priority.max(group.priority());
        let while_behind = MAX_MESSAGES_OF_CALL_WHILE_BEHIND[priority as usize];
        let limit = if self.reading.is_overload() { while_behind } else { MAX_MESSAGES_OF_CALL };
        group.queue.backlog.messages(priority) < self.share(group, priority, limit)
            && (self.admits_announcement(now, call, priority) || self.reserve_admits(now, priority))
            && (group.remote_members.is_none() || self.outbound.admits_message(Direction::ToLegs, priority))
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
    /// A call may use half of the room that is free, and the last eighth is kept for calls that have nothing waiting. A
    /// quiet call is therefore served however many others are flooded.
    fn share(&self, group: &Group, priority: Priority, limit: usize) -> usize {
        let room = MAX_MESSAGES[priority as usize];
        let used = self.jobs.backlog.messages(priority);
        let least = if group.summary.relays() { MIN_MESSAGES_OF_RELAY } else { 1 };
        if used < room { ((room / 8 * 7).saturating_sub(used) / 2).min(limit).max(least) } else { 0 }
    }

    /// Asks the call's home worker to slow down, if this worker has too many of the call's floor messages waiting.
    ///
    /// The home worker admits a call's input by its own backlog alone. If this worker has more waiting than the home
    /// would allow, the home is told to refuse input for as long as the allowance needs to cover the surplus. Leaving
    /// the messages in the queue between the two workers would delay all other calls.
    pub(super) fn report_surplus(&mut self, now: Instant, call: CallId, priority: Priority) {
        let Some(group) = self.groups.get(call) else { return };
        let priority = if priority == Priority::UrgentRequest { priority } else { group.priority() };
        let allowance = group.allowance(now, priority);
        let share = self.share(group, priority, MAX_MESSAGES_OF_CALL);
        let messages = group.queue.backlog.messages(priority).saturating_sub(share) as u64;
        let surplus = messages.max(group.announced(priority).saturating_sub(allowance.left()));
        // To keep reports few, a new one is sent only if it at least doubles the remaining suspension.
        let suspension = allowance.time_to_refill(surplus).min(MAX_SUSPENSION);
        if let Some(group) = self.groups.get_mut(call)
            && suspension > 2 * group.suspended.get(priority).since(now)
        {
            *group.suspended.get_mut(priority) = now + suspension;
            self.outbound.push(group.summary.home, call, MessageBody::Behind { priority, until: now + suspension });
        }
    }

    /// Makes the call's home worker refuse input, after another worker has [reported a surplus](Self::report_surplus).
    pub(crate) fn suspend_input(&mut self, call: CallId, priority: Priority, until: Instant) {
        if let Some(group) = self.groups.get_mut(call) {
            group.allowances.suspend(until, priority, group.roster.len());
            self.reserve.suspend(until, priority, RESERVE_MEMBERS);
        }
    }
}
