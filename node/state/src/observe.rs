//! Taking in what the workers have found out, and what a restart must know: the observed fields of the entries.

use floorplane_engine::{Channel, Event, EventKind};
use floorplane_model::{Key, Part};

use crate::entries::Endpoint;
use crate::ports::Ports;
use crate::state::State;

impl State {
    pub fn observe(&mut self, event: &Event) {
        if let Some(key) = self.note(event) {
            self.mark_observed(key);
        }
    }

    /// Returns the key of the record that has changed, if one has.
    fn note(&mut self, event: &Event) -> Option<Key> {
        if let (EventKind::Learned { .. }, Some(name)) = (event.kind, &event.subject) {
            let session = &mut self.sessions.get_mut(name)?.endpoint;
            return note_endpoint(session, &mut self.ports, event.kind).then(|| Key::Session(name.clone()));
        }
        let sequence_offset = self.sequence_offset();
        let (id, call_name) = event.call.as_ref()?;
        let call = self.calls.get_mut(call_name).filter(|call| call.id == *id)?;
        let part = match event.kind {
            EventKind::Sequence(number) => {
                call.sequence = number.wrapping_sub(sequence_offset);
                Part::Itself
            }
            EventKind::Mapped { subchannel } | EventKind::Unmapped { subchannel } => {
                let bearer = event.subject.as_ref()?;
                let is_mapped = matches!(event.kind, EventKind::Mapped { .. });
                call.mappings.get_mut(bearer)?.in_use = is_mapped.then_some(subchannel);
                Part::Mapping(bearer.clone())
            }
            kind => {
                let (id, name) = event.leg.as_ref()?;
                let leg = call.legs.get_mut(name).filter(|leg| leg.id == *id)?;
                note_endpoint(leg, &mut self.ports, kind).then(|| Part::Leg(name.clone()))?
            }
        };
        Some(Key::Call(call_name.clone(), part))
    }
}

/// Returns whether the endpoint has changed.
fn note_endpoint(endpoint: &mut Endpoint, ports: &mut Ports, kind: EventKind) -> bool {
    match kind {
        EventKind::Learned { channel, address, given } => {
            let client = endpoint.spec.unpack();
            let has_changed = endpoint.learned.note(&client, channel, address, given);
            ports.note_learned(endpoint.block, &client, endpoint.learned.port(Channel::Media));
            has_changed
        }
        EventKind::Connected => !std::mem::replace(&mut endpoint.accepted, true),
        _ => false,
    }
}
