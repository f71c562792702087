//! What ng reads: the calls that need attention, and the traffic of legs.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::{Channel, LegStatus};

use super::query::Query;
use crate::state::State;

/// A leg's addresses and counters, without its settings.
#[derive(Debug)]
pub struct LegTraffic {
    pub name: Arc<str>,
    pub user: Arc<str>,
    /// The node's media address.
    pub local: SocketAddr,
    pub status: LegStatus,
    /// The time since a packet last came to the leg's media or RTCP port.
    pub silent_for: Option<Duration>,
}

impl State {
    /// The time in milliseconds since the Unix epoch.
    pub fn now_ms(&self) -> u64 {
        self.now.unix_ms
    }

    /// When the call was created, in milliseconds since the Unix epoch.
    pub fn created_ms(&self, call: &str) -> Option<u64> {
        self.calls.get(call).map(|call| call.created_ms)
    }

    pub fn call_names(&self) -> impl Iterator<Item = &Arc<str>> {
        self.calls.keys()
    }

    /// The calls whose dialogs are [due](floorplane_model::Dialog::due_ms).
    pub fn due_dialogs(&self) -> impl Iterator<Item = &Arc<str>> {
        self.due_dialogs.iter().take_while(|(due_ms, _)| *due_ms <= self.now.unix_ms).map(|(_, call)| call)
    }

    /// How many legs a call has, besides those for its other media lines.
    pub fn audio_legs(&self, call: &str) -> usize {
        self.calls.get(call).map_or(0, |call| call.legs.values().filter(|leg| leg.spec.unpack().line.is_none()).count())
    }

    /// The node's media address for a leg.
    pub fn local_address(&self, (call, name): (&str, &str)) -> Option<SocketAddr> {
        Some(self.ports.announced(self.calls.get(call)?.legs.get(name)?.block)[0])
    }

    /// The traffic of those of the named legs that exist.
    pub fn traffic<'a>(&self, call: &str, names: impl IntoIterator<Item = &'a str>) -> Query<Vec<LegTraffic>> {
        let legs = names.into_iter().filter_map(|name| self.calls.get(call)?.leg(name).ok());
        let queries = legs.map(|(name, leg)| {
            let (name, user, local) = (name.clone(), leg.spec.user().clone(), self.ports.announced(leg.block)[0]);
            self.status(leg).map_at(move |status, now| {
                let silent_for = status.heard[Channel::Media as usize].map(|heard| now.since(heard));
                LegTraffic { name, user, local, status, silent_for }
            })
        });
        Query::all(queries.collect())
    }
}
