//! Where the control plane has put each resource, and with which settings, as its commands to the workers show.

use std::collections::BTreeMap;
use std::sync::Arc;

use floorplane_engine::{Bearer, CallConfig, CallId, Command, LegConfig, LegId};

/// Each table is by name. The simulations give no two legs the same name, even in different calls.
#[derive(Debug, Default)]
pub struct Placements {
    pub calls: BTreeMap<Arc<str>, PlacedCall>,
    pub legs: BTreeMap<Arc<str>, PlacedLeg>,
    pub sessions: BTreeMap<Arc<str>, PlacedSession>,
    /// Only the bearers to which a call has been mapped.
    pub bearers: BTreeMap<Arc<str>, Arc<Bearer>>,
}

#[derive(Clone, Debug)]
pub struct PlacedCall {
    pub id: CallId,
    pub home: usize,
    pub config: CallConfig,
}

#[derive(Clone, Debug)]
pub struct PlacedLeg {
    pub id: LegId,
    pub call: CallId,
    pub worker: usize,
    pub config: LegConfig,
}

#[derive(Clone, Copy, Debug)]
pub struct PlacedSession {
    pub id: LegId,
    pub worker: usize,
    pub block: u32,
}

impl Placements {
    pub(crate) fn note(&mut self, worker: usize, command: &Command) {
        match *command {
            Command::PutCall(id, ref config) | Command::RestoreCall(id, ref config) => {
                self.calls.insert(config.name.clone(), PlacedCall { id, home: worker, config: (**config).clone() });
            }
            Command::RemoveCall(id) => self.calls.retain(|_, call| (call.id, call.home) != (id, worker)),
            Command::PutLeg { call, leg, ref config, .. }
            | Command::HostLeg { call, leg, ref config }
            | Command::Connect { call, leg, ref config, .. }
            | Command::Reconnect { call, leg, ref config, .. } => {
                self.legs.insert(config.name.clone(), PlacedLeg { id: leg, call, worker, config: (**config).clone() });
            }
            Command::PutSession(id, ref config) => {
                self.sessions.insert(config.name.clone(), PlacedSession { id, worker, block: config.transport.block });
            }
            Command::RemoveLeg(id) | Command::Disconnect { leg: id, .. } => {
                self.legs.retain(|_, leg| leg.id != id);
                self.sessions.retain(|_, session| session.id != id);
            }
            Command::PutMapping(_, ref config) => {
                self.bearers.insert(config.bearer.name.clone(), config.bearer.clone());
            }
            _ => {}
        }
    }
}
