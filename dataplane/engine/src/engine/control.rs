//! Call control's changes and questions.

use crate::call::{Call, Joiner};
use crate::leg::Leg;
use crate::{
    CallConfig, CallId, Channel, Engine, FloorAction, FloorState, Instant, LegConfig, LegId, LegStatus, Urgency,
};

impl Engine {
    /// Creates a call or changes it. The same configuration again only puts off its expiry.
    pub fn put_call(&mut self, now: Instant, id: CallId, config: CallConfig) {
        self.fanout.put_call(id, config.urgency != Urgency::Normal);
        self.calls.get_or_insert_with(id, || Call::new(now, config.clone()));
        self.call_deadlines.admit(id, self.calls.len());
        self.with_call(now, id, |call, cx| call.configure(cx, config));
    }

    /// Ends a call at once: nothing more is sent for it (§6.3.4.6.2). Its legs stay, mute, until each is
    /// removed, so that the end of a large call is many short steps. Its id is free after the last.
    pub fn remove_call(&mut self, id: CallId) {
        if self.calls.remove(id).is_some() {
            self.call_deadlines.set(id, None);
            self.fanout.remove_call(id);
        }
    }

    /// Creates a leg or changes it; a leg stays in one call. It is a member while it has a media address.
    /// `request_floor` is an implicit floor request, which waits for that address if need be.
    pub fn put_leg(&mut self, now: Instant, call: CallId, id: LegId, config: LegConfig, request_floor: bool) {
        let leg = self.legs.get_or_insert_with(id, || Leg::new(call, config.name.clone()));
        let floor_path = |leg: &Leg| (leg.transport.block, leg.remote(Channel::Floor));
        let old_floor_path = floor_path(leg);
        self.routes.remove(&leg.transport);
        leg.configure(now, &config);
        self.routes.insert(id, &leg.transport);
        leg.wants_floor |= request_floor;

        let moved = floor_path(leg) != old_floor_path;
        let expires_at = leg.expires_at();
        let has_floor_port = config.transport.floor.is_some();
        let joiner = Joiner { name: config.name, participant: config.participant, has_floor_port };
        match (leg.seat, config.transport.media) {
            (None, Some(_)) => {
                leg.seat = self.fanout.seat(call, id);
                let request_floor = std::mem::take(&mut leg.wants_floor);
                self.with_call(now, call, |call, cx| call.join(cx, id, joiner, request_floor));
            }
            (Some(_), Some(_)) => {
                leg.wants_floor = false;
                self.with_call(now, call, |call, cx| call.update(cx, id, joiner, moved, request_floor));
            }
            (_, None) => self.unseat(now, id),
        }
        self.leg_deadlines.admit(id, self.legs.len());
        self.leg_deadlines.set(id, expires_at);
    }

    /// Nothing more is sent to the leg, not even what was waiting (§6.3.5.8.2).
    pub fn remove_leg(&mut self, now: Instant, id: LegId) {
        self.unseat(now, id);
        if let Some(leg) = self.legs.remove(id) {
            self.routes.remove(&leg.transport);
            self.leg_deadlines.set(id, None);
        }
    }

    /// Acts on the floor for a leg. Nothing happens if that leg is not a member.
    pub fn act(&mut self, now: Instant, call: CallId, action: FloorAction) {
        self.with_call(now, call, |call, cx| call.act(cx, action));
    }

    pub fn floor(&self, call: CallId) -> Option<FloorState> {
        self.calls.get(call).map(Call::floor)
    }

    pub fn leg(&self, id: LegId) -> Option<LegStatus> {
        self.legs.get(id).map(Leg::status)
    }

    fn unseat(&mut self, now: Instant, id: LegId) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        let call = leg.call;
        if let Some(seat) = leg.seat.take() {
            self.fanout.unseat(call, seat);
        }
        self.with_call(now, call, |call, cx| call.leave(cx, id));
    }
}
