//! The steps that the commands for a group and those for a private call share.

use std::net::IpAddr;

use floorplane_engine::{CallRelease, Signalling};
use floorplane_model::{CallSpec, Code, Dialog, IfMatch, Key, LegChange, LegSpec, LegView, Problem, Remote};
use floorplane_state::{Query, State, Transaction};

use crate::signal::Signal;

/// The name of the existing leg that a command is about. Either tag may be that name, because the tags of a member's own
/// requests are the other way round from those of our requests to it.
pub(crate) fn named<'a>(state: &State, signal: &'a Signal) -> Option<&'a str> {
    let names = if signal.leg.is_some() { [&signal.leg, &None] } else { [&signal.from_tag, &signal.to_tag] };
    names.into_iter().filter_map(Option::as_deref).find(|&name| state.has_leg((&signal.call, name)))
}

/// Whether a command is for the two parties of a private call. Such a call may have other members, such as a recorder.
pub(crate) fn is_for_dialog(state: &State, signal: &Signal) -> bool {
    let name = signal.leg.as_deref().or(named(state, signal));
    let is_in =
        |dialog: &Dialog, name| dialog.has_party(name) || dialog.earlier_callees.iter().any(|at| *at.tag == *name);
    state.dialog(&signal.call).is_some_and(|dialog| name.is_none_or(|name| is_in(dialog, name)))
}

/// The spec that the call is to have. `fresh` is the one to start from if there is no call yet.
pub(crate) fn call_for(state: &State, signal: &Signal, fresh: impl FnOnce() -> CallSpec) -> Result<CallSpec, Problem> {
    let current = state.call_spec(&signal.call).cloned().unwrap_or_else(fresh);
    let call =
        if signal.call_fields.is_empty() { current } else { signal.call_fields.clone().apply(Some(&current))? };
    call.checked(&signal.call.as_str().into())
}

/// Whether an offer asks for the floor. An implicit request counts when the leg is new, and when its call is raised to an
/// emergency or imminent peril (TS 24.380 §14.3.5). An offer that is repeated asks for nothing.
pub(crate) fn offer_requests_floor(
    state: &State,
    (call_name, call): (&str, &CallSpec),
    change: &LegChange,
    offer: &Remote,
    old: Option<&LegSpec>,
) -> bool {
    let is_raised = state.call_spec(call_name).is_some_and(|before| call.is_more_urgent_than(before));
    let is_implicit = (old.is_none() || is_raised) && offer.asks_for_floor() && change.spec.may_request(call);
    change.request_floor.unwrap_or(is_implicit) && (is_raised || !offer.repeats(old))
}

/// Writes the leg of a client that has been told its port.
pub(crate) fn put_signalled(
    transaction: &mut Transaction<'_>,
    names: (&str, &str),
    change: LegChange,
    old: Option<&LegSpec>,
    call: CallSpec,
) -> Result<Query<LegView>, Problem> {
    let ip = change.spec.nat_ip.or(change.spec.media.map(|media| media.ip()));
    let written = transaction.put_leg(names, change, old, Some(call));
    written.inspect_err(|problem| note_refusal(transaction, names, ip, problem))
}

/// A client that has been told its port sends there from `ip` even if its SDP is refused. So the worker is told not to
/// take its packets for another client's.
pub(crate) fn note_refusal(
    transaction: &mut Transaction<'_>,
    names: (&str, &str),
    ip: Option<IpAddr>,
    problem: &Problem,
) {
    if let Some(ip) = ip.filter(|_| problem.code == Code::Conflict) {
        transaction.note_signalling(names, Signalling::Refused(ip.to_canonical()));
    }
}

/// Checks that a new leg has the IP family that the proxy has asked for.
pub(crate) fn check_family(state: &State, signal: &Signal, names: (&str, &str)) -> Result<(), Problem> {
    match signal.ipv4.zip(state.local_address(names)) {
        Some((ipv4, local)) if ipv4 != local.is_ipv4() => {
            let detail = "cannot be served: the client or the network that faces it has no address of that family";
            Err(Problem::of_field(Code::Unsupported, "address-family", detail))
        }
        _ => Ok(()),
    }
}

pub(crate) fn remove_leg(transaction: &mut Transaction<'_>, (call, name): (&str, &str)) -> Result<(), Problem> {
    transaction.delete(Key::leg(call, name), IfMatch(None), CallRelease::Silent)
}
