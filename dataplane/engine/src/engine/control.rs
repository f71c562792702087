//! Call control's changes to calls and legs, and its questions about them.
//!
//! A leg on its call's home worker takes [`Engine::put_leg`]. One on another worker takes two steps, in
//! this order: [`Engine::host_leg`] there, after [`Engine::put_remote_call`]; then [`Engine::put_member`] at home.

use super::Input;
use crate::call::{Call, Joiner};
use crate::crossing::Cargo;
use crate::fanout::Branch;
use crate::leg::{Leg, Whereabouts};
use crate::{
    BearerId, CallConfig, CallId, Channel, EndReason, Engine, FloorAction, FloorState, Instant, LegConfig, LegId,
    LegStatus, WorkerId,
};

/// Calls.
impl Engine {
    /// Creates a call that has its home here, or changes it. The same configuration again only puts off its expiry.
    pub fn put_call(&mut self, now: Instant, id: CallId, config: CallConfig) {
        self.put_remote_call(id, self.worker, &config);
        self.calls.get_or_insert_with(id, || Call::new(now, config.clone()));
        self.call_deadlines.admit(id, self.calls.len());
        self.with_call(now, id, |call, cx| call.configure(cx, config));
    }

    /// Prepares for legs of a call whose home is another worker, or passes on a change to that call.
    pub fn put_remote_call(&mut self, id: CallId, home: WorkerId, config: &CallConfig) {
        self.fanout.put_call(id, Branch::new(home, config));
    }

    /// Ends a call or its branch at once: nothing more is sent for it (§6.3.4.6.2). Its legs stay, mute,
    /// until each is removed, so that the end of a large call is many short steps.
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

/// Legs.
impl Engine {
    /// Creates a leg or changes it; a leg stays in one call. It is a member while it has a media address.
    /// `request_floor` is an implicit floor request, which waits for that address if need be.
    pub fn put_leg(&mut self, now: Instant, call: CallId, id: LegId, config: LegConfig, request_floor: bool) {
        let moved = self.configure_leg(now, call, id, &config);
        self.introduce(now, call, (id, self.worker), config, moved, request_floor);
    }

    /// The leg's half of [`Self::put_leg`].
    pub fn host_leg(&mut self, now: Instant, call: CallId, id: LegId, config: &LegConfig) {
        if self.configure_leg(now, call, id, config) {
            self.tell_call(now, call, id, Input::Missed { asking: false });
        }
    }

    /// The call's half of [`Self::put_leg`], for a leg that is on `worker`.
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

    /// Nothing more is sent to the leg, not even what was waiting (§6.3.5.8.2). If the call's home is
    /// another worker, that needs [`Self::remove_member`]. This also ends a session, without a word.
    pub fn remove_leg(&mut self, now: Instant, id: LegId) {
        self.detach(now, id);
        if let Some(leg) = self.legs.remove(id) {
            self.routes.remove(id, &leg.paths.transport());
            self.strays.note_removal(now, id, &leg);
            self.leg_deadlines.set(id, None);
        }
    }

    pub fn remove_member(&mut self, now: Instant, call: CallId, id: LegId) {
        self.fanout.remove_link(call, id);
        self.fanout.unseat_abroad(call, id);
        self.with_call(now, call, |call, cx| call.forget(cx, id));
    }

    pub fn leg(&self, id: LegId) -> Option<LegStatus> {
        self.legs.get(id).map(Leg::status)
    }

    /// Returns whether the floor messages of a member now go somewhere new.
    pub(super) fn configure_leg(&mut self, now: Instant, call: CallId, id: LegId, config: &LegConfig) -> bool {
        let leg = self.legs.get_or_insert_with(id, || Leg::new(config.name.clone()));
        let floor_path = |leg: &Leg| (leg.paths.block(), leg.remote(Channel::Floor));
        let (was_member, old_floor_path) =
            (leg.call.is_some() && leg.remote(Channel::Media).is_some(), floor_path(leg));
        self.routes.remove(id, &leg.paths.transport());
        let before = Whereabouts::of(leg);
        leg.configure(now, call, config);
        self.strays.note_change(now, id, before, leg);
        self.routes.insert(id, &leg.paths.transport());

        let (moved, deadline) = (was_member && floor_path(leg) != old_floor_path, leg.deadline());
        let has_timers = config.expiry.is_some() || leg.session.is_some();
        if let Some(seat) = leg.seat.take_if(|_| config.transport.media.is_none()) {
            self.fanout.unseat(call, seat);
        }
        if has_timers {
            self.leg_deadlines.admit(id, self.legs.len());
        }
        self.leg_deadlines.set(id, deadline);
        moved
    }

    /// Takes a leg out of its call, as far as that is done on this worker.
    pub(super) fn detach(&mut self, now: Instant, id: LegId) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        let Some(call) = leg.call.take() else { return };
        if let Some(seat) = leg.seat.take() {
            self.fanout.unseat(call, seat);
        }
        self.with_call(now, call, |call, cx| call.forget(cx, id));
    }

    pub(super) fn seat(&mut self, call: CallId, id: LegId) {
        let unseated =
            |leg: &&mut Leg| leg.call == Some(call) && leg.seat.is_none() && leg.remote(Channel::Media).is_some();
        if let Some(leg) = self.legs.get_mut(id).filter(unseated) {
            leg.seat = self.fanout.seat(call, id);
        }
    }

    pub(super) fn listen(&mut self, id: LegId, bearer: Option<BearerId>) {
        if let Some(leg) = self.legs.get_mut(id) {
            leg.listen(bearer, self.fanout.next_serial());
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
        let (bearer, known) = (config.participant.bearer, self.calls.get(call).and_then(|call| call.bearer_of(id)));
        if worker == self.worker {
            self.listen(id, bearer);
        } else if bearer.or(known).is_some() {
            self.fanout.outbound.push(worker, call, Cargo::Listen(id, bearer));
        }
        let has_floor_port = config.transport.floor.is_some();
        let joiner = Joiner { name: config.name, participant: config.participant, has_floor_port, is_link: false };
        if config.transport.media.is_none() {
            self.fanout.unseat_abroad(call, id);
            self.with_call(now, call, |call, cx| call.invite(cx, id, request_floor));
        } else if is_member {
            self.with_call(now, call, |call, cx| call.update(cx, id, joiner, moved, request_floor));
        } else {
            if worker == self.worker {
                self.seat(call, id)
            } else {
                self.fanout.seat_abroad(call, id, worker)
            }
            self.with_call(now, call, |call, cx| call.join(cx, id, joiner, request_floor));
        }
    }
}
