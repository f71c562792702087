//! Call control's commands for bearers. A mapping lives on its call's home worker.

use std::sync::Arc;

use floorplane_wire::mcmc;

use crate::{Bearer, BearerId, CallId, Engine, Instant, MappingConfig, MappingStatus, Ssrc};

impl Engine {
    /// Maps a call to a bearer, or applies a change to the mapping, its bearers or the call's group. A call may have up
    /// to [`MAX_MAPPINGS`](crate::MAX_MAPPINGS) mappings.
    pub fn put_mapping(&mut self, now: Instant, call: CallId, config: MappingConfig) {
        self.with_call(now, call, |call, cx| {
            let ssrc = call.config().ssrc;
            call.touch(now);
            if call.restoring {
                call.mappings.put_restoring(now, config, ssrc)
            } else {
                call.mappings.put(cx, config, ssrc)
            }
        });
    }

    /// Unmaps a call from a bearer. The listeners on that bearer get unicast from the next packet on.
    pub fn remove_mapping(&mut self, now: Instant, call: CallId, bearer: BearerId) {
        self.with_call(now, call, |call, cx| call.mappings.remove(cx, bearer));
    }

    pub fn mapping(&self, call: CallId, bearer: BearerId) -> Option<MappingStatus> {
        self.calls.get(call)?.mappings.status(bearer)
    }

    /// Sends Application Paging on the bearer's general purpose subchannel (§10.2.3.12).
    pub fn page(&mut self, bearer: &Bearer, group: &Arc<str>, ssrc: Ssrc) {
        if let (Some(control), Ok(paging)) = (bearer.control, mcmc::Message::ApplicationPaging { group }.write(ssrc)) {
            bearer.send_standalone(&mut self.fanout, &mut self.counters, control, paging.as_bytes());
        }
    }
}
