//! Reading the [observations](Observation) of the legs and calls that have been marked.

use crate::leg::Path;
use crate::{Engine, Observation};

impl Engine {
    pub fn has_observations(&self) -> bool {
        !self.unreported.legs.is_empty() || !self.unreported.calls.is_empty()
    }

    /// Call this only when there is room to pass the result on.
    pub fn poll_observation(&mut self) -> Option<Observation> {
        while let Some(index) = self.unreported.calls.pop() {
            if let Some((id, call)) = self.calls.at(index)
                && let Some(summary) = self.fanout.summary(id)
            {
                let (sequence, subchannels) = (call.sequence_number(), call.mappings.subchannels());
                return Some(Observation::Call { call: (id, summary.name.clone()), sequence, subchannels });
            }
        }
        while let Some(index) = self.unreported.legs.pop() {
            let Some((id, leg)) = self.legs.at(index) else { continue };
            let call = leg.call.and_then(|call| Some((call, self.fanout.summary(call)?.name.clone())));
            return Some(Observation::Client {
                leg: call.map(|call| (call, (id, leg.name.clone()))),
                session: leg.session.as_ref().map(|session| session.name.clone()),
                learned: [Path::Media, Path::Floor].map(|path| Some((leg.paths.found(path)?, leg.paths.given(path)))),
                is_connected: self.unreported.connected.remove(id),
            });
        }
        None
    }
}
