//! The rules for which legs can be in which call. They are checked both when a leg is written and when its call changes.

use std::collections::BTreeSet;

use floorplane_model::{CallSpec, Code, Kind, LegSpec, Problem, Role};

use crate::entries::CallEntry;
use crate::state::State;

/// This leaves room for two users' devices, for invitations that are still open, and for recorders.
const MAX_LEGS_OF_TWO_PARTIES: usize = 64;

/// Checks that the call's legs, mappings and links allow it to change to `spec`.
pub(super) fn check_call_change(state: &State, call: &CallEntry, spec: &CallSpec) -> Result<(), Problem> {
    let legs = || call.legs.values().map(|leg| leg.spec.unpack());
    let conflict =
        |field, why: &str, when| Err(Problem::of_field(Code::Conflict, field, format_args!("{why} while {when}")));
    check_parties(spec, legs(), "kind")?;

    let obstacle = match call.spec.kind {
        Kind::Relay => (spec.kind != Kind::Relay).then_some(("kind", "must be `relay`")),
        _ => spec.obstacle_to_servers().filter(|_| call.spec.obstacle_to_servers().is_none()),
    };
    if let Some((field, why)) = obstacle
        && legs().any(|leg| leg.role != Role::Client)
    {
        return conflict(field, why, "a leg is a server");
    }
    if spec.arbitrates() && !call.spec.arbitrates() && legs().any(|leg| is_server_without_floor(&leg)) {
        return conflict("floor.mode", "must be `none`", "a server has no `floor` address");
    }
    if (spec.end_to_end, spec.arbitrates()) != (call.spec.end_to_end, call.spec.arbitrates()) {
        legs().try_for_each(|leg| leg.check_ptt(spec, &*state.machine))?;
    }
    let changes_protection = (spec.end_to_end != call.spec.end_to_end).then_some(("end_to_end", "must stay"));
    if let Some((field, why)) = spec.obstacle_to_links().or(changes_protection)
        && call.links > 0
    {
        return conflict(field, why, "the call is linked");
    }
    if spec.is_private() && !call.mappings.is_empty() {
        return Err(Problem::of_field(Code::Conflict, "kind", "cannot be that of a call on a bearer: unmap it first"));
    }
    Ok(())
}

/// A relay has two legs. A private or ambient call has two users, who may each have several devices. Recorders, and
/// users who are only invited, do not count.
pub(super) fn check_parties(call: &CallSpec, legs: impl Iterator<Item = LegSpec>, field: &str) -> Result<(), Problem> {
    let max_legs = match call.kind {
        Kind::Group | Kind::Broadcast => return Ok(()),
        Kind::Relay => 2,
        Kind::Private | Kind::Ambient => MAX_LEGS_OF_TWO_PARTIES,
    };
    let legs: Vec<_> = legs.take(max_legs + 1).collect();
    let takes_part = |leg: &LegSpec| {
        leg.has_floor_port() || (leg.media.is_some() && (leg.talks_by_ptt() || !call.arbitrates()) && !leg.receive_only)
    };
    let users: BTreeSet<_> =
        legs.iter().filter(|leg| leg.line.is_none() && takes_part(leg)).map(|leg| &leg.user).collect();
    if legs.len() > max_legs {
        Err(Problem::new(Code::Conflict, format!("a call of this kind has at most {max_legs} legs")))
    } else if users.len() > 2 {
        Err(Problem::of_field(Code::Conflict, field, "would put a third user in a call that is between two"))
    } else {
        Ok(())
    }
}

/// Checks that a leg which is another server fits a call that has the spec `call`.
pub(super) fn check_role(state: &State, names: (&str, &str), leg: &LegSpec, call: &CallSpec) -> Result<(), Problem> {
    if leg.link.is_some() || state.links.named(names).is_some() {
        return Err(link_is_fixed());
    }
    if leg.role == Role::Client || (leg.role, call.kind) == (Role::Upstream, Kind::Relay) {
        return Ok(());
    }
    if let Some((field, why)) = call.obstacle_to_servers() {
        let detail = format_args!("cannot be a server in this call: its `{field}` {why}");
        return Err(Problem::of_field(Code::Conflict, "role", detail));
    }
    for (field, is_set) in [("session", leg.session.is_some()), ("bearer", leg.bearer.is_some())] {
        if is_set {
            return Err(Problem::invalid(field, "is for a client, and the leg is a server"));
        }
    }
    if call.arbitrates() && is_server_without_floor(leg) {
        return Err(Problem::invalid("floor", "is required of a server, in a call with floor control"));
    }
    if leg.role == Role::Upstream { check_has_no_upstream(state, names, "role") } else { Ok(()) }
}

/// Checks that the call has no upstream other than the leg `name`.
pub(super) fn check_has_no_upstream(state: &State, (call, name): (&str, &str), field: &str) -> Result<(), Problem> {
    let legs = state.calls.get(call).into_iter().flat_map(|call| call.legs.iter());
    let upstreams = legs.filter(|(_, leg)| leg.spec.unpack().role == Role::Upstream).map(|(name, _)| name);
    match upstreams.chain(state.links.up.get(call).map(|link| &link.name)).find(|other| ***other != *name) {
        Some(other) => {
            Err(Problem::of_field(Code::Conflict, field, format_args!("would be a second upstream, after `{other}`")))
        }
        None => Ok(()),
    }
}

pub(super) fn link_is_fixed() -> Problem {
    Problem::of_field(Code::Conflict, "link", "cannot be given to a leg or taken from it: delete it and create it anew")
}

/// Checks that a call which is to change to `spec` still has only SRTP members, or none.
///
/// The node forwards media as it comes. A member who has agreed to plain RTP would send clear speech into a protected
/// call, and one who has agreed to SRTP would be sent clear speech in any other. The leg `rewritten` is changed in the
/// same step, and is checked on its own.
pub(super) fn check_srtp_of_members(
    state: &State,
    name: &str,
    spec: &CallSpec,
    rewritten: Option<&str>,
) -> Result<(), Problem> {
    let Some(call) = state.calls.get(name) else { return Ok(()) };
    if (call.spec.end_to_end, call.spec.is_private()) == (spec.end_to_end, spec.is_private()) {
        return Ok(());
    }
    for (leg_name, leg) in call.legs.iter().filter(|(leg_name, _)| Some(&***leg_name) != rewritten) {
        let leg = leg.spec.unpack();
        let client = state.session_with_terms_of(&leg).map_or(leg, |session| session.endpoint.spec.unpack());
        if let Some(protocol) = client.protocol_at_odds_with(spec) {
            let detail = format_args!("cannot be {} while the leg `{leg_name}` has {protocol}", spec.end_to_end);
            return Err(Problem::of_field(Code::Conflict, "end_to_end", detail));
        }
    }
    Ok(())
}

/// The same check for a leg that is being written. New SDP of its own has been checked when it was negotiated.
pub(super) fn check_srtp_of_leg(
    state: &State,
    leg: &LegSpec,
    (old, spec): (Option<&CallSpec>, &CallSpec),
    is_new: bool,
) -> Result<(), Problem> {
    let call_changes = old.is_some_and(|old| old.end_to_end != spec.end_to_end);
    match state.session_with_terms_of(leg) {
        Some(session) if is_new || call_changes => session.endpoint.spec.unpack().check_protocol(spec, "session"),
        None if call_changes => leg.check_protocol(spec, "sdp"),
        _ => Ok(()),
    }
}

fn is_server_without_floor(leg: &LegSpec) -> bool {
    leg.role != Role::Client && leg.media.is_some() && leg.floor.is_none()
}
