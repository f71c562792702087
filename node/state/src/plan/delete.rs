//! Planning deletions, whether a request asks for them or a worker's event does.

use std::time::Duration;

use floorplane_engine::{CallRelease, Event, EventKind, Instant};
use floorplane_model::{Key, Part};

use super::changes::Plan;
use crate::state::State;

/// `apply` removes what depends on the resource. The plan adds only the calls that end with their last leg.
pub(crate) fn resource(state: &State, key: Key, release: CallRelease) -> Plan {
    let legs = match &key {
        Key::Call(call, Part::Leg(leg)) => &[(call.clone(), leg.clone())],
        Key::Session(name) => state.sessions.get(name).map_or(&[][..], |session| session.legs.all()),
        _ => &[],
    };
    let ending = legs.iter().filter(|(name, leg)| {
        state.calls.get(name).is_some_and(|call| call.ends_with_last_leg && call.legs.keys().eq([leg]))
    });
    let calls = ending.map(|(name, _)| Key::Call(name.clone(), Part::Itself));
    Plan::deleting(state, std::iter::once(key).chain(calls), release)
}

/// Returns `None` if the event no longer holds, because a change was on its way to the worker when it was raised.
pub(crate) fn for_event(state: &State, event: &Event) -> Option<Plan> {
    let (call_id, call_name) = event.call.as_ref().filter(|_| event.ends_resource())?;
    let call = state.calls.get(call_name).filter(|call| call.id == *call_id)?;
    let has_passed = |limit: Option<Duration>, written: Instant| {
        limit.is_some_and(|limit| state.now.instant.since(written.max(state.serving_since)) >= limit)
    };
    let disconnect = CallRelease::Disconnect { cause: None };
    if event.kind == EventKind::CallExpired {
        let has_expired = has_passed(call.spec.idle_expiry(), call.written);
        return has_expired.then(|| resource(state, Key::call(call_name), disconnect));
    }
    let (leg_id, name) = event.leg.as_ref()?;
    let leg = call.legs.get(name).filter(|leg| leg.id == *leg_id)?;
    let key = Key::leg(call_name, name);
    if event.kind == EventKind::LegExpired {
        return has_passed(leg.spec.unpack().expiry(), leg.written).then(|| resource(state, key, disconnect));
    }
    Some(resource(state, key, CallRelease::Silent))
}
