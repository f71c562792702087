//! The [`Engine`] type, whose methods are grouped by topic in the modules below.

mod bearers;
mod control;
mod deliver;
mod identify;
mod keepalive;
mod learn;
mod links;
mod multiplex;
mod observe;
mod receive;
mod restore;
mod sessions;
mod standby;
pub(crate) mod take_over;
mod taps;
mod unread;

use std::num::NonZeroU32;
use std::time::Duration;

pub(crate) use deliver::Input;
pub use links::LinkConfig;
pub use receive::Datagram;
use standby::Standby;
pub use take_over::ImportError;

use crate::call::{Call, Context};
use crate::deadlines::Deadlines;
use crate::event::Events;
use crate::fanout::{Fanout, Priority, Trigger};
use crate::id::Table;
use crate::leg::{Lag, Leg, OtherSenders, Rate, Routes};
use crate::multiplex::Multiplex;
use crate::observation::Unreported;
use crate::time::{earliest, is_due};
use crate::{CallId, Counters, Direction, Event, EventKind, Instant, LegId, Slice, WorkerId};

/// An event that call control must act on is repeated at this interval until it does, so that a lost event cannot leak
/// a call or a leg.
pub(crate) const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// The most calls and legs whose timers are handled at once, so that packets get their turn.
const TIMEOUTS_PER_TURN: usize = 256;

/// One worker's calls and legs.
///
/// Every input comes with the time, which must never go back. [`Worker`](crate::Worker) calls the methods in the right
/// order, and a [`Command`](crate::Command) stands for each change that call control can make.
///
/// Only call control's changes allocate.
#[derive(Debug)]
pub struct Engine {
    worker: WorkerId,
    calls: Table<CallId, Call>,
    legs: Table<LegId, Leg>,
    /// The further state of the sessions that are multiplexed, under their ids.
    multiplexes: Table<LegId, Multiplex>,
    routes: Routes,
    other_senders: OtherSenders,
    call_deadlines: Deadlines<CallId>,
    leg_deadlines: Deadlines<LegId>,
    /// When each leg is next sent an RTCP report.
    report_deadlines: Deadlines<LegId>,
    fanout: Fanout,
    events: Events,
    unreported: Unreported,
    counters: Counters,
    /// The rate limits for one leg, indexed by [`Channel`](crate::Channel).
    rates: [Rate; 2],
    lag: Lag,
    standby: Standby,
    /// The live state has been given to a process that is taking over.
    pub(crate) has_exported: bool,
}

impl Engine {
    /// Media from one leg beyond `max_talker_pps` packets a second is dropped, and so are floor messages beyond a tenth
    /// of that.
    pub fn new(worker: WorkerId, max_talker_pps: NonZeroU32) -> Self {
        Self {
            worker,
            calls: Table::new(),
            legs: Table::new(),
            multiplexes: Table::new(),
            routes: Routes::default(),
            other_senders: OtherSenders::default(),
            call_deadlines: Deadlines::new(),
            leg_deadlines: Deadlines::new(),
            report_deadlines: Deadlines::new(),
            fanout: Fanout::new(),
            events: Events::new(),
            unreported: Unreported::default(),
            counters: Counters::default(),
            rates: Rate::of_channels(max_talker_pps),
            lag: Lag::default(),
            standby: Standby::new(),
            has_exported: false,
        }
    }

    /// Tells the engine whether this turn has read all waiting datagrams and worker messages. If several turns in a row
    /// have not, calls that already have floor messages to send refuse further ones, so that reading can catch up.
    pub fn finish_reading(&mut self, now: Instant, has_read_all: bool) {
        self.fanout.finish_reading(now, has_read_all);
    }

    /// Handles timers that have run out. If many have, some are left for the next turn.
    pub fn handle_timeout(&mut self, now: Instant) {
        for _ in 0..TIMEOUTS_PER_TURN {
            let Some(call) = self.call_deadlines.due(now).filter(|_| self.fanout.has_room(Trigger::Timer)) else {
                break;
            };
            self.with_call(now, call, Call::handle_timeout);
        }
        for _ in 0..TIMEOUTS_PER_TURN {
            let Some(leg) = self.leg_deadlines.due(now).filter(|_| self.has_room(Trigger::Timer)) else { break };
            self.handle_leg_timeout(now, leg);
        }
        for _ in 0..TIMEOUTS_PER_TURN {
            let Some(leg) = self.report_deadlines.due(now) else { break };
            self.handle_report_timeout(now, leg);
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        let of_legs = [&self.leg_deadlines, &self.report_deadlines].map(|deadlines| Some(deadlines.first()?.0));
        earliest([self.call_deadlines.first().map(|(at, _)| at), earliest(of_legs)])
    }

    /// Replaces the contents of `slice` with the next copies to send.
    pub fn poll_slice(&mut self, now: Instant, slice: &mut Slice) {
        self.fanout.fill(now, slice, (&mut self.legs, &mut self.multiplexes), &mut self.counters);
        while let Some(leg) = slice.take_vanished() {
            self.report_leg(now, leg, EventKind::Vanished);
        }
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop()
    }

    /// Whether an event only reports a change on the floor of an ordinary call. A flood of requests can cause any
    /// number of these, so they are the first to be dropped.
    pub fn is_routine(&self, event: &Event) -> bool {
        use EventKind::*;

        let is_ordinary = |(call, _): &(CallId, _)| !self.fanout.priority_of(*call).is_urgent();
        matches!(
            event.kind,
            Granted { .. } | Queued { .. } | Dequeued(_) | Denied(_) | RevokeSoon(_) | Revoked(_) | Released(_) | Idle
        ) && event.call.as_ref().is_some_and(is_ordinary)
    }

    /// Whether no copies are waiting to be sent.
    pub fn is_idle(&self) -> bool {
        self.fanout.is_idle()
    }

    /// Whether speech of an urgent call is waiting to be sent.
    pub fn has_urgent_speech(&self) -> bool {
        self.fanout.has_urgent_speech()
    }

    /// Whether so much is waiting to be sent that commands should wait. Input from the network alone never causes that.
    pub fn is_congested(&self) -> bool {
        !self.has_room(Trigger::Command)
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// Lets the driver count the packets that it drops itself.
    pub fn counters_mut(&mut self) -> &mut Counters {
        &mut self.counters
    }

    /// How many calls have their home here, and how many legs and sessions it holds.
    pub fn size(&self) -> (usize, usize) {
        (self.calls.len(), self.legs.len())
    }

    fn has_room(&self, trigger: Trigger) -> bool {
        self.fanout.has_room(trigger)
            && self.fanout.has_room_outside_calls(trigger)
            && self.fanout.outbound.has_room(Direction::ToCall, trigger)
    }

    /// Handles a leg's timers. To keep packets cheap they do not move the leg's deadline, so this may find that nothing
    /// is due yet and only set a later one.
    fn handle_leg_timeout(&mut self, now: Instant, id: LegId) {
        let Some(leg) = self.legs.get_mut(id) else { return self.leg_deadlines.set(id, None) };
        leg.touch(self.standby.serving_since);
        let session_due = leg.session.as_ref().is_some_and(|session| is_due(session.deadline(), now));
        if is_due(leg.expires_at(), now) {
            leg.report_expiry_again_at(now + REPORT_INTERVAL);
            self.report_leg(now, id, EventKind::LegExpired);
        }
        if session_due {
            self.step_session(now, id, |session| session.handle_timeout(now));
        } else {
            self.handle_multiplex_timeout(now, id);
        }
        self.leg_deadlines.set(id, self.leg_deadline(id));
    }

    fn report_leg(&mut self, now: Instant, id: LegId, kind: EventKind) {
        let Some(leg) = self.legs.get(id) else { return };
        let call = leg.call.and_then(|call| Some((call, self.fanout.summary(call)?.name.clone())));
        let subject = leg.session.as_ref().map(|session| session.name.clone());
        if matches!(kind, EventKind::Learned { .. } | EventKind::Connected) {
            self.unreported.legs.insert(id);
        }
        if kind == EventKind::Connected {
            self.unreported.connected.insert(id);
        }
        let leg = call.as_ref().map(|_| (id, leg.name.clone()));
        let event = Event { at: now, call, leg, recorded_user: None, subject, kind };
        self.events.push(event, &mut self.counters);
    }

    /// Runs `input` on a call. Every input to a call goes through here, so that the call's deadline is always updated
    /// afterwards.
    fn with_call<T>(
        &mut self,
        now: Instant,
        id: CallId,
        input: impl FnOnce(&mut Call, &mut Context<'_>) -> T,
    ) -> Option<T> {
        if self.standby.resumes_on_demand {
            self.resume_if_waiting(now, id, None);
        }
        let call = self.calls.get_mut(id)?;
        let fanout = &mut self.fanout;
        let events = &mut self.events;
        let counters = &mut self.counters;
        let output =
            input(call, &mut Context { now, call: id, fanout, events, unreported: &mut self.unreported, counters });
        self.fanout.input_priority = Priority::Ordinary;
        if let Some(follows_urgent) = call.poll_follows_urgent() {
            self.fanout.set_follows_urgent(id, follows_urgent);
        }
        self.call_deadlines.set(id, call.deadline());
        Some(output)
    }
}
