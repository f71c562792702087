//! The commands with which call control changes and reads calls and legs.
//!
//! A leg on its call's home worker needs only [`Engine::put_leg`]. A leg on another worker needs
//! [`Engine::put_remote_call`] and [`Engine::host_leg`] on that worker, and after that [`Engine::put_member`] on the
//! home worker.

use super::Input;
use crate::call::{Call, Joiner};
use crate::fanout::CallSummary;
use crate::leg::{ClientAddress, Leg};
use crate::worker_message::MessageBody;
use crate::{
    BearerId, CallConfig, CallId, CallRelease, Channel, EndReason, Engine, EventKind, FloorAction, FloorState, Instant,
    LegConfig, LegId, LegStatus, WorkerId,
};

/// Commands for calls.
impl Engine {
    /// Creates or changes a call whose home is this worker. Putting the same configuration again only postpones the
    /// call's expiry.
    pub fn put_call(&mut self, now: Instant, id: CallId, config: CallConfig) {
        self.put_remote_call(id, self.worker, &config);
        self.calls.get_or_insert_with(id, || Call::new(now, config.clone()));
        self.unreported.calls.admit(id);
        self.call_deadlines.admit(id, self.calls.len());
        self.with_call(now, id, |call, cx| call.configure(cx, config));
    }

    /// Creates or changes this worker's part of a call whose home is another worker, so that the call can have legs
    /// here.
    pub fn put_remote_call(&mut self, id: CallId, home: WorkerId, config: &CallConfig) {
        self.fanout.put_call(id, CallSummary::new(home, config));
    }

    /// Ends a call on this worker at once, and nothing more is sent for it (§6.3.4.6.2). Its legs stay, without effect,
    /// until each is removed. Ending a large call is thus many short steps.
    pub fn remove_call(&mut self, now: Instant, id: CallId) {
        self.standby.forget(id);
        self.with_call(now, id, |call, cx| call.end_recording(cx, (None, None), EndReason::Left));
        if self.with_call(now, id, |call, cx| call.mappings.end(cx)).is_some() {
            self.calls.remove(id);
            self.call_deadlines.set(id, None);
        }
        self.fanout.remove_call(id);
    }

    /// Acts on the floor for a leg. Nothing happens if that leg is not a member.
    pub fn act(&mut self, now: Instant, call: CallId, action: FloorAction) {
        self.with_call(now, call, |call, cx| call.act(cx, action));
    }

    pub fn floor(&self, call: CallId) -> Option<FloorState> {
        self.calls.get(call).map(Call::floor)
    }
}

/// Commands for legs.
impl Engine {
    /// Creates or changes a leg, which must stay in the same call. The leg is a member while it has a media address.
    /// `request_floor` makes an implicit floor request, which waits until the leg has that address.
    pub fn put_leg(&mut self, now: Instant, call: CallId, id: LegId, config: LegConfig, request_floor: bool) {
        let moved = self.configure_leg(now, call, id, &config);
        self.introduce(now, call, (id, self.worker), config, moved, request_floor);
    }

    /// The part of [`Self::put_leg`] that is done on the leg's worker.
    pub fn host_leg(&mut self, now: Instant, call: CallId, id: LegId, config: &LegConfig) {
        if self.configure_leg(now, call, id, config) {
            self.tell_call(now, call, id, Input::Missed { asking: false });
        }
    }

    /// The part of [`Self::put_leg`] that is done on the call's home worker, for a leg that is on `worker`.
    pub fn put_member(
        &mut self,
        now: Instant,
        call: CallId,
        leg: (LegId, WorkerId),
        config: LegConfig,
        request_floor: bool,
    ) {
        self.introduce(now, call, leg, config, false, request_floor);
    }

    /// Removes a leg. Nothing more is sent to it, not even copies that were waiting (§6.3.5.8.2). If the call's home is
    /// another worker, that worker needs [`Self::remove_member`]. This also ends a session, without a Disconnect.
    pub fn remove_leg(&mut self, now: Instant, id: LegId) {
        self.detach(now, id);
        if let Some(session) = self.multiplexed_session_of(id) {
            return self.end_multiplexed_leg(now, session, id, CallRelease::Silent);
        }
        self.multiplexes.remove(id);
        if let Some(leg) = self.legs.remove(id) {
            self.routes.remove(id, &leg.paths.transport());
            self.other_senders.note_removal(now, id, &leg);
            self.leg_deadlines.set(id, None);
            self.report_deadlines.set(id, None);
        }
    }

    pub fn remove_member(&mut self, now: Instant, call: CallId, id: LegId) {
        self.fanout.remove_link(call, id);
        self.fanout.remove_remote_member(call, id);
        self.with_call(now, call, |call, cx| call.forget(cx, id));
    }

    pub fn leg(&self, id: LegId) -> Option<LegStatus> {
        let leg = self.legs.get(id)?;
        let mut status = leg.status();
        self.complete_status(id, leg, &mut status);
        Some(status)
    }

    /// Creates or changes the leg itself. Returns whether it is a member whose floor messages now go to a new address.
    pub(super) fn configure_leg(&mut self, now: Instant, call: CallId, id: LegId, config: &LegConfig) -> bool {
        if self.legs.get(id).is_none() {
            self.unreported.admit_leg(id);
        }
        let leg = self.legs.get_or_insert_with(id, || Leg::new(config.name.clone()));
        let floor_path = |leg: &Leg| (leg.paths.block(), leg.remote(Channel::Floor));
        let was_member = leg.call.is_some() && leg.remote(Channel::Media).is_some();
        let old_floor_path = floor_path(leg);
        if let Some(session) = leg.multiplex() {
            leg.configure(now, (call, id), config);
            self.put_multiplexed_leg(session, (call, id), config);
        } else {
            self.routes.remove(id, &leg.paths.transport());
            let before = ClientAddress::of(leg);
            leg.configure(now, (call, id), config);
            self.other_senders.note_change(now, id, before, leg);
            self.routes.insert(id, &leg.paths.transport());
        }

        let leg = self.legs.get_mut(id).expect("the leg has just been configured");
        let moved = was_member && floor_path(leg) != old_floor_path;
        let had_vanished = leg.presence.renew();
        let deadline = leg.deadline();
        let has_timers = config.expiry.is_some() || leg.session.is_some();
        if let Some(slot) = leg.slot.take_if(|_| config.transport.media.is_none()) {
            self.fanout.remove_from_roster(call, slot);
        }
        if has_timers {
            self.leg_deadlines.admit(id, self.legs.len());
        }
        self.leg_deadlines.set(id, deadline);
        self.report_deadlines.admit(id, self.legs.len());
        self.schedule_report(now, id);
        if had_vanished {
            self.report_leg(now, id, EventKind::Returned);
        }
        moved
    }

    /// Takes a leg out of its call, as far as that is done on this worker.
    pub(super) fn detach(&mut self, now: Instant, id: LegId) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        let Some(call) = leg.call.take() else { return };
        if let Some(slot) = leg.slot.take() {
            self.fanout.remove_from_roster(call, slot);
        }
        self.with_call(now, call, |call, cx| call.forget(cx, id));
    }

    pub(super) fn add_to_roster(&mut self, call: CallId, id: LegId) {
        let needs_slot =
            |leg: &&mut Leg| leg.call == Some(call) && leg.slot.is_none() && leg.remote(Channel::Media).is_some();
        if let Some(leg) = self.legs.get_mut(id).filter(needs_slot) {
            leg.slot = self.fanout.add_to_roster(call, id, leg.multiplex().is_some());
        }
    }

    pub(super) fn listen(&mut self, id: LegId, bearer: Option<BearerId>) {
        if let Some(leg) = self.legs.get_mut(id) {
            leg.listen(bearer, self.fanout.next_serial());
        }
    }

    /// The leg of a further media line is in the roster while it has an address, but the call does not know of it.
    fn put_other_line(&mut self, call: CallId, (id, worker): (LegId, WorkerId), has_address: bool) {
        self.fanout.remove_remote_member(call, id);
        if has_address && worker == self.worker {
            self.add_to_roster(call, id);
        } else if has_address {
            self.fanout.add_remote_member(call, id, worker);
        }
    }

    fn introduce(
        &mut self,
        now: Instant,
        call: CallId,
        (id, worker): (LegId, WorkerId),
        config: LegConfig,
        moved: bool,
        request_floor: bool,
    ) {
        let is_member = self.calls.get(call).is_some_and(|call| call.has_member(id));
        let bearer = config.participant.bearer;
        let known = self.calls.get(call).and_then(|call| call.bearer_of(id));
        if worker == self.worker {
            self.listen(id, bearer);
        } else if bearer.or(known).is_some() {
            self.fanout.outbound.push(worker, call, MessageBody::Listen(id, bearer));
        }
        if config.participant.other_line.is_some() {
            return self.put_other_line(call, (id, worker), config.transport.media.is_some());
        }
        let has_floor_port = config.transport.floor.is_some();
        let joiner = Joiner {
            name: config.name,
            participant: config.participant,
            modes: config.modes,
            location: config.location,
            has_floor_port,
            is_link: false,
        };
        if config.transport.media.is_none() {
            self.fanout.remove_remote_member(call, id);
            self.with_call(now, call, |call, cx| call.invite(cx, id, request_floor));
        } else if is_member {
            self.with_call(now, call, |call, cx| call.update(cx, id, joiner, moved, request_floor));
        } else {
            if worker == self.worker {
                self.add_to_roster(call, id)
            } else {
                self.fanout.add_remote_member(call, id, worker)
            }
            self.with_call(now, call, |call, cx| call.join(cx, id, joiner, request_floor));
        }
    }
}
