//! Which calls can have other servers among their legs.

use super::{CallEntry, Registry};
use floorplane_model::{CallSpec, Kind, LegSpec, Role};
use floorplane_model::{Code, Problem};

impl Registry {
    /// For a leg of a call that is or will be as `call` says.
    pub(super) fn check_role(&self, names: (&str, &str), leg: &LegSpec, call: &CallSpec) -> Result<(), Problem> {
        if leg.link.is_some() || self.links.named(names).is_some() {
            return Err(super::links::is_fixed());
        }
        if leg.role == Role::Client || (leg.role, call.kind) == (Role::Upstream, Kind::Relay) {
            return Ok(());
        }
        if let Some((field, why)) = call.obstacle_to_servers() {
            return Err(Problem::of_field(
                Code::Conflict,
                "role",
                format_args!("cannot be a server in this call: its `{field}` {why}"),
            ));
        }
        for (field, is_set) in [("session", leg.session.is_some()), ("bearer", leg.bearer.is_some())] {
            if is_set {
                return Err(Problem::invalid(field, "is for a client, and the leg is a server"));
            }
        }
        if call.arbitrates() && is_server_without_floor(leg) {
            return Err(Problem::invalid("floor", "is required of a server, in a call with floor control"));
        }
        if leg.role == Role::Upstream { self.check_has_no_upstream(names.0, names.1, "role") } else { Ok(()) }
    }

    /// Other than the leg `name`.
    pub(super) fn check_has_no_upstream(&self, call: &str, name: &str, field: &str) -> Result<(), Problem> {
        let legs = self.calls.get(call).into_iter().flat_map(|call| &call.legs);
        let legs = legs.filter(|(_, leg)| leg.spec.unpack().role == Role::Upstream).map(|(name, _)| name);
        match legs.chain(self.links.up.get(call).map(|link| &link.name)).find(|other| ***other != *name) {
            None => Ok(()),
            Some(other) => Err(Problem::of_field(
                Code::Conflict,
                field,
                format_args!("would be a second upstream, after `{other}`"),
            )),
        }
    }
}

impl CallEntry {
    pub(super) fn check_change_for_servers(&self, spec: &CallSpec) -> Result<(), Problem> {
        let conflict = |field, why: &str, state| {
            Err(Problem::of_field(Code::Conflict, field, format_args!("{why} while {state}")))
        };
        let has_server = || self.legs.values().any(|leg| leg.spec.unpack().role != Role::Client);
        let obstacle = match self.spec.kind {
            Kind::Relay => (spec.kind != Kind::Relay).then_some(("kind", "must be `relay`")),
            _ => spec.obstacle_to_servers().filter(|_| self.spec.obstacle_to_servers().is_none()),
        };
        if let Some((field, why)) = obstacle.filter(|_| has_server()) {
            return conflict(field, why, "a leg is a server");
        }
        let begins_to_arbitrate = spec.arbitrates() && !self.spec.arbitrates();
        if begins_to_arbitrate && self.legs.values().any(|leg| is_server_without_floor(&leg.spec.unpack())) {
            return conflict("floor.mode", "must be `none`", "a server has no `floor` address");
        }
        let changes_protection = (spec.end_to_end != self.spec.end_to_end).then_some(("end_to_end", "must stay"));
        match spec.obstacle_to_links().or(changes_protection) {
            Some((field, why)) if self.links > 0 => conflict(field, why, "the call is linked"),
            _ => Ok(()),
        }
    }
}

fn is_server_without_floor(leg: &LegSpec) -> bool {
    leg.role != Role::Client && leg.media.is_some() && leg.floor.is_none()
}
