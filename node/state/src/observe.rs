//! Taking in what the workers have found out: the observed fields of the entries.

use std::net::SocketAddr;
use std::sync::Arc;

use floorplane_engine::{BearerId, CallId, Channel, Event, Observation};
use floorplane_model::{Key, Part};

use crate::entries::Endpoint;
use crate::ports::Ports;
use crate::state::State;

impl State {
    /// An observation of a resource that has been deleted or replaced since is ignored.
    pub fn observe(&mut self, observation: &Observation) {
        match observation {
            Observation::Call { call, sequence, subchannels } => self.observe_call(call, *sequence, subchannels),
            Observation::Client { leg, session, learned, is_connected } => {
                if let Some(name) = session
                    && let Some(session) = self.sessions.get(name)
                    && note_ports(&session.endpoint, &mut self.ports, learned)
                {
                    self.mark_observed(Key::Session(name.clone()));
                }
                if let Some(((call_id, call_name), (id, name))) = leg
                    && let Some(call) = self.calls.get_mut(call_name).filter(|call| call.id == *call_id)
                    && let Some(leg) = call.legs.get_mut(name).filter(|leg| leg.id == *id)
                {
                    let has_new_ports = leg.has_own_ports && note_ports(leg, &mut self.ports, learned);
                    let has_just_accepted = *is_connected && !leg.accepted;
                    leg.accepted |= is_connected;
                    if has_new_ports || has_just_accepted {
                        self.mark_observed(Key::Call(call_name.clone(), Part::Leg(name.clone())));
                    }
                }
            }
        }
    }

    /// The user of the event's leg, even if that leg has just been deleted. A link has no user.
    pub fn user_of<'a>(&'a self, event: &'a Event) -> Option<&'a str> {
        let ((_, call), leg) = event.call.as_ref().zip(event.leg.as_ref())?;
        let present = self.calls.get(call).and_then(|call| call.legs.get(&leg.1)).filter(|entry| entry.id == leg.0);
        let user = present.map(|entry| entry.spec.user()).or_else(|| self.former_users.get(leg));
        user.or(event.recorded_user.as_ref()).map(|user| &**user).filter(|user| !user.is_empty())
    }

    fn observe_call(&mut self, (id, name): &(CallId, Arc<str>), sequence: u16, subchannels: &[Option<(BearerId, u8)>]) {
        let sequence = sequence.wrapping_sub(self.sequence_offset());
        let Some(call) = self.calls.get_mut(name).filter(|call| call.id == *id) else { return };
        let mut changed = Vec::new();
        if std::mem::replace(&mut call.sequence, sequence) != sequence {
            changed.push(Part::Itself);
        }
        for (bearer, mapping) in &mut call.mappings {
            let id = self.bearers[bearer].bearer.id;
            let in_use = subchannels.iter().flatten().find(|(other, _)| *other == id).map(|&(_, index)| index);
            if std::mem::replace(&mut mapping.in_use, in_use) != in_use {
                changed.push(Part::Mapping(bearer.clone()));
            }
        }
        for part in changed {
            self.mark_observed(Key::Call(name.clone(), part));
        }
    }
}

/// Returns whether a port has changed.
fn note_ports(endpoint: &Endpoint, ports: &mut Ports, learned: &[Option<(SocketAddr, Option<SocketAddr>)>; 2]) -> bool {
    let client = endpoint.spec.unpack();
    let before = ports.learned(endpoint.id);
    let mut after = before.clone();
    for (channel, learned) in [Channel::Media, Channel::Floor].into_iter().zip(learned) {
        if let Some((address, given)) = *learned {
            after.note(&client, channel, address, given);
        }
    }
    ports.set_learned((endpoint.id, endpoint.block), &client, &after);
    after != before
}
