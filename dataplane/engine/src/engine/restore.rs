//! Calls that another process has had.
//!
//! [`Engine::restore_call`] makes one dormant. Its legs and mappings are then put in as ever, and nothing is sent.
//! It ends with [`Engine::resume_call`] after a restart, with [`Engine::import`] in a hand-over, and by itself in a
//! [standby](super::standby).

use crate::call::Call;
use crate::{BearerId, CallConfig, CallId, Channel, Engine, Instant, LegId, ResumeState};

impl Engine {
    /// Stands for the first [`Self::put_call`].
    pub fn restore_call(&mut self, now: Instant, id: CallId, config: CallConfig) {
        self.calls.get_or_insert_with(id, || Call::new(now, config.clone())).dormant = true;
        self.put_call(now, id, config);
    }

    /// Gives a leg or a session a port that it had learned behind its NAT.
    pub fn restore_port(&mut self, now: Instant, id: LegId, channel: Channel, port: u16) {
        self.legs.get_mut(id).into_iter().for_each(|leg| leg.paths.recall(now, channel.into(), port));
    }

    /// Gives a dormant call the subchannel that it had. Do that for all before any wakes, and takes a free one.
    pub fn restore_subchannel(&mut self, now: Instant, call: CallId, bearer: BearerId, subchannel: u8) {
        if let Some(call) = self.calls.get_mut(call).filter(|call| call.dormant) {
            call.mappings.recall(now, bearer, subchannel);
        }
    }

    /// The floor is idle, and the members are told.
    pub fn resume_call(&mut self, now: Instant, id: CallId, resume_state: ResumeState) {
        self.with_call(now, id, |call, cx| call.wake(cx, resume_state, None));
    }
}
