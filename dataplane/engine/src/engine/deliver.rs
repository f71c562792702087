//! From a leg to its call and back: directly where both are on this worker, and otherwise by a crossing.

use floorplane_wire::RtpView;
use floorplane_wire::mcpt::MessageView;

use crate::crossing::Cargo;
use crate::fanout::{Priority, Trigger};
use crate::{CallId, Channel, Direction, DropReason, Engine, Instant, LegId, WorkerId, WorkerMessage};

/// What a leg has for its call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Input {
    Media,
    /// RTCP reports for the other party.
    Report,
    /// One floor message.
    Message,
    /// Control messages for a relay to pass on.
    Relayed,
    KeepAlive,
    /// The leg has not been getting its floor messages. If it is `asking`, its Floor Request follows.
    Missed {
        asking: bool,
    },
}

impl Input {
    pub(super) fn channel(self) -> Channel {
        if matches!(self, Self::Media | Self::Report | Self::KeepAlive) { Channel::Media } else { Channel::Floor }
    }
}

impl Engine {
    /// Hands out what is to go to other workers. What `send` gives back, for want of room, is offered
    /// again next time, with what is behind it for that worker.
    pub fn offer_worker_messages(
        &mut self,
        send: impl FnMut(WorkerId, Direction, WorkerMessage) -> Option<WorkerMessage>,
    ) {
        let dropped = self.fanout.offer(send);
        self.counters.count_drops(DropReason::Overload, dropped);
    }

    /// Whether crossings are still waiting to be taken.
    pub fn has_worker_messages(&self) -> bool {
        !self.fanout.outbound.is_empty()
    }

    /// Whether there is room for what one more crossing may lead to. If not, it should wait where it is.
    pub fn takes(&self, direction: Direction) -> bool {
        match direction {
            Direction::ToLegs => self.fanout.has_room_here(Trigger::Timer),
            Direction::ToCall => self.fanout.has_room(Trigger::Command),
        }
    }

    pub fn handle_worker_message(&mut self, now: Instant, WorkerMessage(call, cargo): WorkerMessage) {
        self.counters.worker_messages += 1;
        match cargo {
            Cargo::Job(job) => {
                self.fanout.accept(now, call, job).unwrap_or_else(|reason| self.counters.count_drops(reason, 1))
            }
            Cargo::Seat(leg) => self.seat(call, leg),
            Cargo::Listen(leg, bearer) => self.listen(leg, bearer),
            Cargo::FollowsUrgent(follows_urgent) => self.fanout.set_follows_urgent(call, follows_urgent),
            Cargo::Behind { priority, until } => self.fanout.suspend_input(call, priority, until),
            Cargo::Dropped(leg, reason) => self.legs.get_mut(leg).into_iter().for_each(|leg| leg.count_drop(reason)),
            Cargo::Linked { leg, format, bytes, received } => self
                .receive_from_link(now, (call, leg), format, (&bytes, received.unwrap_or(now)))
                .unwrap_or_else(|reason| self.counters.count_drops(reason, 1)),
            Cargo::Input { leg, input, bytes, received } => {
                let outcome = match input {
                    Input::Media | Input::Report if !self.fanout.admits_media(call) => Err(DropReason::Overload),
                    _ => self.give_to_call(now, call, leg, input, (&bytes, received)),
                };
                if let Err(reason) = outcome {
                    self.counters.count_drops(reason, 1);
                    self.fanout.tell_of_drop(call, leg, reason);
                }
            }
        }
    }

    /// Whether one more input from the network may be given to the call.
    pub(super) fn admits(&self, now: Instant, call: CallId, leg: LegId, input: Input) -> bool {
        let at_home = self.fanout.branch(call).is_some_and(|branch| branch.home == self.worker);
        let outbound = &self.fanout.outbound;
        match input.channel() {
            Channel::Media if at_home => self.fanout.admits_media(call),
            Channel::Media => outbound.admits_media(Direction::ToCall, self.fanout.priority_of(call)),
            Channel::Floor if at_home && matches!(input, Input::Missed { .. }) => {
                self.fanout.admits_message(now, call, Priority::Ordinary)
            }
            // The call judges a message by what it would cost.
            Channel::Floor if at_home => true,
            Channel::Floor => {
                let has_urgent_class = self.legs.get(leg).is_some_and(|leg| leg.rights.has_urgent_class());
                let priority = if has_urgent_class { Priority::UrgentRequest } else { self.fanout.priority_of(call) };
                outbound.admits_message(Direction::ToCall, priority)
            }
        }
    }

    /// For an input that is not a packet.
    pub(super) fn tell_call(&mut self, now: Instant, call: CallId, leg: LegId, input: Input) {
        _ = self.deliver(now, call, leg, input, (&[], now));
    }

    pub(super) fn deliver(
        &mut self,
        now: Instant,
        call: CallId,
        leg: LegId,
        input: Input,
        (bytes, received): (&[u8], Instant),
    ) -> Result<(), DropReason> {
        let home = self.fanout.branch(call).ok_or(DropReason::UnknownSource)?.home;
        if home == self.worker {
            return self.give_to_call(now, call, leg, input, (bytes, received));
        }
        let bytes = self.fanout.store(call, input.channel(), bytes)?;
        self.fanout.outbound.push(home, call, Cargo::Input { leg, input, bytes, received });
        Ok(())
    }

    fn give_to_call(
        &mut self,
        now: Instant,
        call: CallId,
        leg: LegId,
        input: Input,
        packet: (&[u8], Instant),
    ) -> Result<(), DropReason> {
        if self.standby.is_waking && !self.rouse_by(now, call, leg, input, packet.0) {
            return Ok(());
        }
        let outcome = self.with_call(now, call, |call, cx| {
            call.touch(now);
            match input {
                Input::KeepAlive | Input::Missed { .. } if call.dormant => {}
                _ if call.dormant => return Err(DropReason::Unexpected),
                Input::Media => return call.handle_media(cx, leg, RtpView::parse(packet.0)?.ssrc(), packet),
                Input::KeepAlive => {}
                // It has left while this crossed, or has not quite joined.
                Input::Missed { .. } if !call.has_member(leg) => {}
                _ if !call.has_member(leg) => return Err(DropReason::UnknownSource),
                Input::Message => return call.handle_message(cx, leg, &MessageView::parse_first(packet.0)?, packet.1),
                Input::Report => return call.pass_report(cx, leg, packet),
                Input::Relayed => return call.relay(cx, leg, packet),
                Input::Missed { asking } => call.bring_up_to_date(cx, leg, asking),
            }
            Ok(())
        });
        outcome.unwrap_or(Err(DropReason::UnknownSource))
    }
}
