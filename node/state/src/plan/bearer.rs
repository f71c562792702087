//! Planning the changes of a bearer.

use std::net::SocketAddr;

use floorplane_model::{BearerChange, BearerRecord, BearerSpec, Code, Key, Problem, Record};

use super::changes::Plan;
use super::endpoint::check_key;
use super::request::WriteRequest;
use crate::state::State;

const MAX_BEARERS: usize = 10_000;

pub(crate) fn write(state: &State, name: &str, request: WriteRequest<'_>) -> Result<Plan, Problem> {
    let current = request.target(state.bearer(name), |bearer| bearer.revision)?;
    let old = current.map(|bearer| &bearer.spec);
    let base = request.base(old);
    let spec = BearerChange::parse(request.body, base)?.apply(old)?;
    check_key(state, "control_key", old.and_then(|old| old.control_key.as_deref()), spec.control_key.as_deref())?;
    check_key(state, "floor_key", old.and_then(|old| old.floor_key.as_deref()), spec.floor_key.as_deref())?;
    spec.delivery(&state.config.media_ips, &*state.machine)?;
    check_bearer_destinations(state, &spec)?;
    if current.is_none() && state.bearers.len() >= MAX_BEARERS {
        return Err(Problem::new(Code::Full, format!("the node holds {MAX_BEARERS} bearers, which is its limit")));
    }
    check_mappings_survive(state, name, &spec)?;

    let mut plan = Plan::new(state);
    let id = current.map_or(state.last_bearer_id.wrapping_add(1), |bearer| bearer.bearer.id.0);
    let revision = plan.revision(current.filter(|bearer| bearer.spec == spec).map(|bearer| bearer.revision));
    plan.put(Key::Bearer(name.into()), Record::Bearer(Box::new(BearerRecord::new(id, revision, spec))));
    Ok(plan)
}

pub(crate) fn check_bearer_destinations(state: &State, spec: &BearerSpec) -> Result<(), Problem> {
    // With a tunnel, the node itself sends to none of the multicast addresses.
    if let Some(tunnel) = spec.tunnel {
        return state.ports.check_bearer_destination("tunnel", tunnel);
    }
    if let Some(control) = spec.control {
        state.ports.check_bearer_destination("control", control)?;
    }
    for subchannel in spec.subchannels() {
        if let Some((_, port)) = subchannel.floor {
            state.ports.check_bearer_destination("subchannels", SocketAddr::new(subchannel.media.ip(), port))?;
        }
        state.ports.check_bearer_destination("subchannels", subchannel.media)?;
    }
    Ok(())
}

/// Checks that each mapping which uses the bearer would still have what it needs if the bearer became `spec`.
fn check_mappings_survive(state: &State, name: &str, spec: &BearerSpec) -> Result<(), Problem> {
    let subchannels = spec.subchannels().len();
    for (call, mapped) in state.mappings_using(name) {
        let mapping = &state.calls[&call].mappings[&mapped].spec;
        let lacks =
            |field| Problem::of_field(Code::Conflict, field, format_args!("lacks what the call `{call}` is using"));
        if *mapped == *name && mapping.subchannel.is_some_and(|index| usize::from(index) >= subchannels) {
            return Err(lacks("subchannels"));
        }
        if mapping.announce_on.as_deref() == Some(name) && spec.control.is_none() {
            return Err(lacks("control"));
        }
    }
    Ok(())
}
