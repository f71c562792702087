//! Restores calls that another process has served.
//!
//! [`Engine::restore_call`] creates a call in the restoring state. Its legs and mappings are then added as usual, but
//! nothing is sent. The state ends with [`Engine::resume_call`] after a restart, with [`Engine::import`] in a
//! take-over, and on demand in a [standby](super::standby).

use std::net::SocketAddr;

use crate::call::Call;
use crate::{BearerId, CallConfig, CallId, Channel, Engine, Instant, LegId, ResumeState};

impl Engine {
    /// Creates a call in the restoring state. This replaces the first [`Self::put_call`].
    pub fn restore_call(&mut self, now: Instant, id: CallId, config: CallConfig) {
        self.unreported.calls.admit(id);
        self.calls.get_or_insert_with(id, || Call::new(now, config.clone())).restoring = true;
        self.put_call(now, id, config);
    }

    /// Gives a leg or a session an address that it had learned behind its NAT.
    pub fn restore_port(&mut self, now: Instant, id: LegId, channel: Channel, address: SocketAddr) {
        if let Some(leg) = self.legs.get_mut(id) {
            leg.paths.restore(now, channel.into(), address);
        }
        self.share_addresses(id);
    }

    /// Gives a call that is being restored the subchannel that it had before. Do this for all calls before any resumes,
    /// because a resumed call takes any free subchannel.
    pub fn restore_subchannel(&mut self, now: Instant, call: CallId, bearer: BearerId, subchannel: u8) {
        if let Some(call) = self.calls.get_mut(call).filter(|call| call.restoring) {
            call.mappings.restore(now, bearer, subchannel);
        }
    }

    /// Goes on after a pause. If the live state has been exported, the take-over has been given up, and the new process
    /// may have used the next SRTP indices.
    pub(crate) fn resume(&mut self, now: Instant) {
        if std::mem::take(&mut self.has_exported) {
            for (id, leg) in self.legs.iter_mut() {
                leg.restart_srtp(now, id);
            }
        }
    }

    /// Ends the restoring state. The floor is idle, and Floor Idle is sent to the members.
    pub fn resume_call(&mut self, now: Instant, id: CallId, resume_state: ResumeState) {
        self.with_call(now, id, |call, cx| call.resume(cx, resume_state, None));
    }
}
