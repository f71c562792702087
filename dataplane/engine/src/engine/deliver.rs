//! Passes input from a leg to its call: directly if both are on this worker, and otherwise as a message to the call's
//! home worker.

use floorplane_wire::RtpView;
use floorplane_wire::mcpt::MessageView;

use crate::fanout::{Priority, Trigger, Unread};
use crate::worker_message::MessageBody;
use crate::{CallId, Channel, Direction, DropReason, Engine, Instant, LegId, WorkerId, WorkerMessage};

/// The kinds of input that a leg passes to its call.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Input {
    Media,
    /// RTCP reports for the other party.
    Report,
    Unread(Unread),
    /// One floor message.
    Message,
    /// Control messages for a relay to pass on.
    Relayed,
    KeepAlive,
    /// The leg has missed floor messages. If it is `asking`, a Floor Request from it comes next.
    Missed {
        asking: bool,
    },
}

impl Input {
    pub(super) fn channel(self) -> Channel {
        if matches!(self, Self::Media | Self::Report | Self::Unread(_) | Self::KeepAlive) {
            Channel::Media
        } else {
            Channel::Floor
        }
    }
}

impl Engine {
    /// Gives `send` the messages for other workers. A message that `send` gives back for lack of room is offered again
    /// next time, and later messages for the same worker wait behind it.
    pub fn offer_worker_messages(
        &mut self,
        send: impl FnMut(WorkerId, Direction, WorkerMessage) -> Option<WorkerMessage>,
    ) {
        let dropped = self.fanout.offer(send);
        self.counters.count_drops(DropReason::Overload, dropped);
    }

    /// Whether any messages for other workers are waiting to be taken.
    pub fn has_worker_messages(&self) -> bool {
        !self.fanout.outbound.is_empty()
    }

    /// Whether there is room for the work that one more message from another worker may cause. If not, the message
    /// should stay in its queue.
    pub fn takes(&self, direction: Direction) -> bool {
        match direction {
            Direction::ToLegs => self.fanout.has_room_here(Trigger::Timer),
            Direction::ToCall => self.fanout.has_room(Trigger::Command),
        }
    }

    pub fn handle_worker_message(&mut self, now: Instant, WorkerMessage(call, body): WorkerMessage) {
        self.counters.worker_messages += 1;
        match body {
            MessageBody::Job(job) => {
                self.fanout.accept(now, call, job).unwrap_or_else(|reason| self.counters.count_drops(reason, 1))
            }
            MessageBody::AddToRoster(leg) => self.add_to_roster(call, leg),
            MessageBody::Listen(leg, bearer) => self.listen(leg, bearer),
            MessageBody::FollowsUrgent(follows_urgent) => self.fanout.set_follows_urgent(call, follows_urgent),
            MessageBody::Behind { priority, until } => self.fanout.suspend_input(call, priority, until),
            MessageBody::Dropped(leg, reason) => {
                if let Some(leg) = self.legs.get_mut(leg) {
                    leg.count_drop(reason);
                }
            }
            MessageBody::Linked { leg, format, bytes, received } => self
                .receive_from_link(now, (call, leg), format, (&bytes, received.unwrap_or(now)))
                .unwrap_or_else(|reason| self.counters.count_drops(reason, 1)),
            MessageBody::Input { leg, input, bytes, received } => {
                let outcome = match input {
                    Input::Media | Input::Report | Input::Unread(_) if !self.fanout.admits_media(call) => {
                        Err(DropReason::Overload)
                    }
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
        let at_home = self.fanout.summary(call).is_some_and(|summary| summary.home == self.worker);
        let outbound = &self.fanout.outbound;
        match input.channel() {
            Channel::Media if at_home => self.fanout.admits_media(call),
            Channel::Media => outbound.admits_media(Direction::ToCall, self.fanout.priority_of(call)),
            Channel::Floor if at_home && matches!(input, Input::Missed { .. }) => {
                self.fanout.admits_message(now, call, Priority::Ordinary)
            }
            // The call itself decides whether to admit a floor message, because only it knows what the message would
            // cost.
            Channel::Floor if at_home => true,
            Channel::Floor => {
                let has_urgent_class = self.legs.get(leg).is_some_and(|leg| leg.rights.has_urgent_class());
                let priority = if has_urgent_class { Priority::UrgentRequest } else { self.fanout.priority_of(call) };
                outbound.admits_message(Direction::ToCall, priority)
            }
        }
    }

    /// Gives the call an input that has no packet.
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
        let home = self.fanout.summary(call).ok_or(DropReason::UnknownSource)?.home;
        if home == self.worker {
            return self.give_to_call(now, call, leg, input, (bytes, received));
        }
        let bytes = self.fanout.store(call, input.channel(), bytes)?;
        self.fanout.outbound.push(home, call, MessageBody::Input { leg, input, bytes, received });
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
        if self.standby.resumes_on_demand && !self.resume_for_input(now, call, leg, input, packet.0) {
            return Ok(());
        }
        let outcome = self.with_call(now, call, |call, cx| {
            call.touch(now);
            match input {
                Input::KeepAlive | Input::Missed { .. } if call.restoring => {}
                _ if call.restoring => return Err(DropReason::Unexpected),
                Input::Media => return call.handle_media(cx, leg, RtpView::parse(packet.0)?.ssrc(), packet),
                Input::Unread(unread) => return call.pass_unread(cx, leg, unread, packet),
                Input::KeepAlive => {}
                // The leg has left while this input was between workers, or it has not finished joining.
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
