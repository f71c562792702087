//! What the workers' events change here: some end a call or a leg, and some tell what a restart must know.

use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::{CallRelease, Event, EventKind, Instant};

use super::Registry;
use floorplane_model::Key;

impl Registry {
    /// Carries out what an event calls for. Returns whether it still holds, since a change may have been on its way.
    pub(crate) fn confirm(&mut self, event: &Event) -> bool {
        if !self.standing.is_active {
            return false;
        }
        if let Some(key) = self.remember(event) {
            self.has_learned(key);
        }
        let Some((call_id, call_name)) = &event.call else { return true };
        let call = self.calls.get(call_name).filter(|call| call.id == *call_id);
        let leg =
            event.leg.as_ref().and_then(|(id, name)| Some((name, call?.legs.get(name).filter(|leg| leg.id == *id)?)));
        let serving_since = self.standing.serving_since;
        let has_passed = |limit: Option<Duration>, since: Instant| {
            limit.is_some_and(|limit| floorplane_runtime::now().since(since.max(serving_since)) >= limit)
        };
        let farewell = CallRelease::Disconnect { cause: None };
        match event.kind {
            // They repeat, for whichever process then serves.
            EventKind::CallExpired | EventKind::LegExpired | EventKind::Refused { .. } | EventKind::Unanswered
                if self.holds_still =>
            {
                false
            }
            EventKind::CallExpired => {
                let expired = call.is_some_and(|call| has_passed(call.spec.idle_expiry(), call.written));
                expired && self.remove_call(call_name, farewell).is_some()
            }
            EventKind::LegExpired => {
                let expired = leg.filter(|(_, leg)| has_passed(leg.spec.unpack().expiry(), leg.written));
                expired.map(|(name, _)| name).is_some_and(|name| self.remove_leg(call_name, name, farewell).is_some())
            }
            EventKind::Refused { .. } | EventKind::Unanswered => leg
                .map(|(name, _)| name)
                .is_some_and(|name| self.remove_leg(call_name, name, CallRelease::Silent).is_some()),
            _ => true,
        }
    }

    /// While another process takes over, no event removes anything.
    pub(crate) fn hold_still(&mut self, on: bool) {
        self.holds_still = on;
    }

    /// Returns the record that the event has changed, if any.
    fn remember(&mut self, event: &Event) -> Option<Key> {
        if let (EventKind::Learned { channel, address, given }, Some(name)) = (event.kind, &event.subject) {
            let session = self.sessions.get_mut(name)?;
            let is_news = session.learned.note(&session.spec.as_leg(), channel, address, given);
            return is_news.then(|| Key::Session(Arc::clone(name)));
        }
        let (id, call_name) = event.call.as_ref()?;
        let lead = self.sequence_offset();
        let call = self.calls.get_mut(call_name).filter(|call| call.id == *id)?;
        match event.kind {
            EventKind::Sequence(number) => {
                call.sequence = number.wrapping_sub(lead);
                Some(Key::call(call_name))
            }
            EventKind::Mapped { subchannel } | EventKind::Unmapped { subchannel } => {
                let bearer = event.subject.as_ref()?;
                let is_mapped = matches!(event.kind, EventKind::Mapped { .. });
                call.mappings.get_mut(bearer)?.in_use = is_mapped.then_some(subchannel);
                Some(Key::mapping(call_name, bearer))
            }
            EventKind::Learned { channel, address, given } => {
                let (name, leg) = call.leg_of(event)?;
                let spec = leg.spec.unpack();
                let is_news = leg.learned.note(&spec, channel, address, given);
                self.ports.note_learned(leg.block, &spec, leg.learned.port(floorplane_engine::Channel::Media));
                is_news.then(|| Key::leg(call_name, name))
            }
            EventKind::Connected => {
                let (name, leg) = call.leg_of(event)?;
                leg.accepted = true;
                Some(Key::leg(call_name, name))
            }
            _ => None,
        }
    }
}

impl super::CallEntry {
    fn leg_of<'a>(&mut self, event: &'a Event) -> Option<(&'a str, &mut super::LegEntry)> {
        let (id, name) = event.leg.as_ref()?;
        Some((name, self.legs.get_mut(name).filter(|leg| leg.id == *id)?))
    }
}
