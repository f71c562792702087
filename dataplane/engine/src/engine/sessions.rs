//! Pre-established sessions. A session is a leg that outlives its calls. It is stored under its own id between calls,
//! and under the id of its leg during a call. A [multiplexed](crate::multiplex) one always keeps its own id.

use std::sync::Arc;

use floorplane_wire::AppBuf;

use super::Input;
use crate::fanout::{Destination, Fanout};
use crate::leg::{ClientAddress, Leg, Session, Step};
use crate::protection::EMPTY_BUFFER;
use crate::{
    CallId, CallRelease, Channel, Counters, Engine, Instant, LegConfig, LegId, Port, SessionCall, SessionConfig,
};

impl Engine {
    /// Creates a session or changes one that has no leg or is multiplexed. The legs of the latter must be put again
    /// afterwards. [`Self::remove_leg`] ends it.
    pub fn put_session(&mut self, now: Instant, id: LegId, config: &SessionConfig) {
        self.unreported.admit_leg(id);
        let leg = self.legs.get_or_insert_with(id, || Leg::new(config.name.clone()));
        self.routes.remove(id, &leg.paths.transport());
        let before = ClientAddress::of(leg);
        leg.configure_session(now, id, config);
        self.other_senders.note_change(now, id, before, leg);
        self.routes.insert(id, &leg.paths.transport());
        self.leg_deadlines.admit(id, self.legs.len());
        match config.multiplex {
            Some(multiplex) => self.multiplexes.get_or_insert_with(id, Default::default).configure(multiplex),
            None => _ = self.multiplexes.remove(id),
        }
    }

    /// Makes the session a leg of `call` and sends Connect. This replaces the first [`Self::host_leg`], so
    /// [`Self::put_member`] must follow. `config` must have the session's transport.
    pub fn connect(
        &mut self,
        now: Instant,
        session: LegId,
        (call, id): (CallId, LegId),
        config: &LegConfig,
        call_info: Arc<SessionCall>,
    ) {
        self.attach(now, session, (call, id), config, &call_info);
        self.step_session(now, id, |session| session.connect(now, call_info));
    }

    /// Like [`Self::connect`], but sends nothing, because the client accepted the call before a restart.
    pub fn reconnect(
        &mut self,
        now: Instant,
        session: LegId,
        (call, id): (CallId, LegId),
        config: &LegConfig,
        call_info: Arc<SessionCall>,
    ) {
        self.attach(now, session, (call, id), config, &call_info);
        self.step_session(now, id, |session| session.reconnect(call_info));
    }

    /// Ends the call for a leg and keeps its session. This replaces [`Self::remove_leg`].
    pub fn disconnect(&mut self, now: Instant, id: LegId, session: LegId, release: CallRelease) {
        self.detach(now, id);
        if self.multiplexed_session_of(id).is_some() {
            return self.end_multiplexed_leg(now, session, id, release);
        }
        self.rename(id, session);
        self.step_session(now, session, |session| session.disconnect(now, release));
    }

    /// Gives an input to the leg's session, if it has one, and sends the message and the event that result.
    pub(super) fn step_session(&mut self, now: Instant, id: LegId, input: impl FnOnce(&mut Session) -> Step) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        let Some(step) = leg.session.as_deref_mut().map(input) else { return };
        if let Some(message) = &step.message {
            Self::send_session_message(leg, message, &mut self.fanout, &mut self.counters);
        }
        self.leg_deadlines.set(id, leg.deadline());
        if let Some(call) = leg.call.filter(|_| step.catch_up) {
            self.tell_call(now, call, id, Input::Missed { asking: false });
        }
        if let Some(kind) = step.event {
            self.report_leg(now, id, kind);
        }
    }

    pub(super) fn send_session_message(leg: &mut Leg, message: &AppBuf, fanout: &mut Fanout, counters: &mut Counters) {
        let Some(to) = leg.remote(Channel::Floor) else { return };
        let port = Port { block: leg.paths.block(), channel: Channel::Floor };
        let (mut buffer, message) = (EMPTY_BUFFER, message.as_bytes());
        match leg.protection.as_ref().map_or(Ok(message), |protection| protection.key.protect(message, &mut buffer)) {
            Ok(datagram) => {
                leg.sent[Channel::Floor as usize].add(datagram.len());
                fanout.send_standalone(Destination { port, to, multicast: None }, datagram);
            }
            Err(reason) => counters.count_drops(reason, 1),
        }
    }

    fn attach(
        &mut self,
        now: Instant,
        session: LegId,
        (call, id): (CallId, LegId),
        config: &LegConfig,
        call_info: &SessionCall,
    ) {
        if self.multiplexes.get(session).is_some() {
            self.add_multiplexed_leg(session, id, config, &call_info.uri);
        } else {
            self.rename(session, id);
        }
        if let Some(leg) = self.legs.get_mut(id) {
            leg.forget_last_call();
        }
        self.configure_leg(now, call, id, config);
    }

    /// Moves a leg to a new id. Jobs and worker messages that still have the old id then find no leg.
    fn rename(&mut self, old: LegId, new: LegId) {
        if let Some(leg) = self.legs.remove(old) {
            self.leg_deadlines.set(old, None);
            self.report_deadlines.set(old, None);
            self.routes.remove(old, &leg.paths.transport());
            self.routes.insert(new, &leg.paths.transport());
            self.other_senders.rename(old, new, &leg);
            self.unreported.admit_leg(new);
            if self.unreported.legs.remove(old) {
                self.unreported.legs.insert(new);
            }
            self.legs.get_or_insert_with(new, || leg);
            self.leg_deadlines.admit(new, self.legs.len());
        }
    }
}
