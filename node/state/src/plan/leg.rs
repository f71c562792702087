//! Planning the changes of a leg.

use std::iter;
use std::net::SocketAddr;

use floorplane_engine::CallRelease;
use floorplane_model::sdp::Draft;
use floorplane_model::{
    CallSpec, Code, Key, LearnedPorts, LegChange, LegRecord, LegSpec, Negotiation, PackedLeg, Part, Problem, Record,
    Remote, Source,
};

use super::changes::Plan;
use super::endpoint::{self, Site};
use super::request::{Method, WriteRequest};
use super::session::{check_session_for, choose_ssrcs};
use super::{call, formats, rules};
use crate::entries::{CallEntry, Endpoint};
use crate::ports::{LEGS_PER_WORKER, Runs};
use crate::state::State;

/// Plans an HTTP request. With `create_call`, a PUT creates the leg's call if that is missing.
/// Also returns the leg's new spec.
pub(crate) fn write(
    state: &State,
    (call_name, name): (&str, &str),
    request: WriteRequest<'_>,
    create_call: bool,
) -> Result<(Plan, LegSpec), Problem> {
    let is_patch = request.method == Method::Patch;
    let found = state.call(call_name).map(|(_, call)| call);
    let call = if create_call && !is_patch { found.ok() } else { Some(found?) };
    let current = match call {
        Some(call) if is_patch => Some(call.leg(name)?.1),
        Some(call) => call.legs.get(name).map(|leg| &**leg),
        None => None,
    };
    request.if_match.check(current.map(|leg| leg.revision))?;
    let old = current.map(|leg| leg.spec.unpack());
    let base = request.base(old.as_ref());
    let mut change = LegChange::parse(request.body, base)?;
    let remote = change.spec.remote_after(change.sdp.take(), base)?;

    let end_to_end = remote.as_ref().is_some_and(|remote| remote.description.is_end_to_end());
    let new_call = call.is_none().then(|| CallSpec::group_call(end_to_end).checked(&call_name.into())).transpose()?;
    let call_spec = call.map(|call| &call.spec).or(new_call.as_ref()).expect("the call exists or is to be created");
    // The offer of a leg that a controller replays has been answered before, so its implicit request is not repeated.
    let is_first_offer = old.is_none() && change.local_sdp.is_none() && !change.spec.invite;
    let is_implicit =
        is_first_offer && remote.as_ref().is_some_and(Remote::asks_for_floor) && change.spec.may_request(call_spec);
    // A repeated PUT must change nothing, so it does not ask for the floor again.
    change.request_floor = Some(change.request_floor.unwrap_or(is_implicit) && (old.is_none() || is_patch));
    state.negotiate((call_name, call_spec), &mut change, remote, old.as_ref(), None)?;
    put(state, (call_name, name), change, old.as_ref(), new_call)
}

/// Plans a new leg, or a change of the one that is `old`. With `call_spec`, its call is created or changed in the same
/// step. Also returns the leg's new spec.
pub(crate) fn put(
    state: &State,
    names @ (call_name, name): (&str, &str),
    change: LegChange,
    old: Option<&LegSpec>,
    call_spec: Option<CallSpec>,
) -> Result<(Plan, LegSpec), Problem> {
    let (call_name, call) = match state.calls.get_key_value(call_name) {
        Some((name, call)) => (name.clone(), Some(&**call)),
        None => (call_name.into(), None),
    };
    let current = call.and_then(|call| call.legs.get(name)).map(|leg| &**leg);
    let LegChange { mut spec, floor_key, local, ipv4, request_floor, .. } = change;
    let old_key = old.and_then(|old| old.floor_key.as_deref());
    spec.floor_key = floor_key.apply("floor_key", old_key, state.now.unix_ms)?;
    endpoint::check_key(state, "floor_key", old_key, spec.floor_key.as_deref())?;
    endpoint::check_key(state, "sdp", old.and_then(LegSpec::sdes), spec.sdes())?;
    let mut spec = spec.checked()?;
    let fixed = old.map(|old| [("session", old.session == spec.session), ("line", old.line == spec.line)]);
    if let Some((field, _)) = fixed.into_iter().flatten().find(|(_, is_kept)| !is_kept) {
        return Err(Problem::of_field(Code::Conflict, field, "cannot be changed: delete the leg and create it anew"));
    }
    if old.is_some_and(|old| old.has_own_dialog() != spec.has_own_dialog()) {
        let detail = "cannot be given to a leg of a session later, or taken from it: delete the leg and create it anew";
        return Err(Problem::of_field(Code::Conflict, "sdp", detail));
    }
    let site = if spec.session.is_some() {
        choose_ssrcs(state, &mut spec, old, local.and_then(|local| local.floor_ssrc))?;
        check_session_for(state, &call_name, &mut spec, current.is_none())?;
        None
    } else {
        let current = old.zip(current.map(|leg| leg.block));
        Some(Site::find(state, &mut spec, current, local.and_then(|local| local.media), ipv4)?)
    };
    let call_spec = call_spec.filter(|spec| call.is_none_or(|call| call.spec != *spec));
    check(state, names, (call, call_spec.as_ref()), current, &spec)?;

    let mut plan = Plan::new(state);
    plan.request_floor = request_floor == Some(true);
    let (local, home) = place(state, call, current.is_none(), site, &spec)?;
    state.check_hairpin(names, &spec, local)?;
    let call_record = match (call, call_spec) {
        (None, spec) => Some(call::new_record(state, &mut plan, spec.expect("a new call has a spec"), home)?),
        (Some(call), None) if call.home == home => None,
        (Some(call), spec) => {
            let mut record = call.record();
            if let Some(spec) = spec {
                record.spec = spec;
                record.revision = plan.revision(None);
            }
            if call.home != home {
                // The old home may still have messages on their way to other workers. With the same id, those would
                // reach the new leg, and their sequence numbers would make it ignore the new home's.
                record.id = state.call_ids.next();
                record.home = Some(home);
                record.sequence = state.first_sequence();
            }
            Some(record)
        }
    };
    if let Some(record) = call_record {
        plan.put(Key::Call(call_name.clone(), Part::Itself), Record::Call(record));
    }
    let packed = PackedLeg::new(&spec);
    let record = LegRecord {
        id: current.map_or_else(|| state.leg_ids.next(), |leg| leg.id.0),
        revision: plan.revision(current.filter(|leg| leg.spec == packed).map(|leg| leg.revision)),
        local,
        learned: LearnedPorts::default(),
        accepted: false,
        spec: packed,
    };
    let name = if *spec.user == *name { spec.user.clone() } else { name.into() };
    plan.put(Key::Call(call_name, Part::Leg(name)), Record::Leg(record));
    Ok((plan, spec))
}

/// The leg keeps its id, its ports and its revision.
pub(crate) fn rename(state: &State, (call, former): (&str, &str), name: &str) -> Result<Plan, Problem> {
    if state.has_leg((call, name)) || state.links.named((call, name)).is_some() {
        return Err(Problem::new(Code::Conflict, format!("the tag `{name}` is the name of another leg of the call")));
    }
    let Some(leg) = state.call(call)?.1.legs.get(former) else { return Ok(Plan::new(state)) };
    let record = state.leg_record(leg);
    let mut plan = Plan::deleting(state, [Key::leg(call, former)], CallRelease::Silent);
    plan.put(Key::leg(call, name), Record::Leg(record));
    Ok(plan)
}

impl State {
    /// Applies a client's SDP to a change of its leg. `call` is the spec that the call has or is about to get.
    pub fn negotiate(
        &self,
        (call_name, call): (&str, &CallSpec),
        change: &mut LegChange,
        remote: Option<Remote>,
        old: Option<&LegSpec>,
        source: Option<Source>,
    ) -> Result<(), Problem> {
        let entry = self.calls.get(call_name).filter(|_| remote.is_some() || change.spec.invite);
        let members = entry.map(|entry| formats::of_members(self, entry, old)).unwrap_or_default();
        let restored = change.local_sdp.as_deref().filter(|_| old.is_none()).and_then(Draft::restored);
        let context = Negotiation {
            host: &*self.machine,
            call: Some(call),
            members: &members,
            old,
            restored: restored.as_ref(),
            source,
            requests_floor: change.request_floor == Some(true),
        };
        let session = self.session_of(&change.spec).filter(|_| remote.is_some());
        let session = session.map(|session| session.endpoint.spec.unpack());
        if remote.is_some()
            && change.spec.session.is_some()
            && session.as_ref().is_none_or(|one| one.multiplex.is_none())
        {
            return Err(Problem::invalid("sdp", "belongs to the session: change it there"));
        }
        change.spec.negotiate(remote, context)?;
        session.map_or(Ok(()), |session| change.spec.share_ports_of(&session, old))
    }
}

/// Checks the leg against its call and the call's other legs. `new_call` is the call's spec if that changes too.
fn check(
    state: &State,
    names @ (call_name, name): (&str, &str),
    (call, new_call): (Option<&CallEntry>, Option<&CallSpec>),
    current: Option<&Endpoint>,
    spec: &LegSpec,
) -> Result<(), Problem> {
    if let Some(bearer) = spec.bearer.as_ref().filter(|&bearer| !state.bearers.contains_key(bearer)) {
        return Err(Problem::invalid("bearer", format_args!("is `{bearer}`, which does not exist")));
    }
    let old_call = call.map(|call| &call.spec);
    if let Some(new_call) = new_call {
        if let Some(call) = call {
            rules::check_call_change(state, call, new_call)?;
        }
        new_call.check_media(old_call, state.config.has_recorders, &*state.machine)?;
        rules::check_srtp_of_members(state, call_name, new_call, Some(name))?;
    }
    let call_spec = new_call.or(old_call).expect("the call exists or is to be created");
    rules::check_role(state, names, spec, call_spec)?;
    spec.check_line(call_spec)?;
    spec.check_ptt(call_spec, &*state.machine)?;
    rules::check_srtp_of_leg(state, spec, (old_call, call_spec), current.is_none())?;
    let others = call.into_iter().flat_map(|call| call.legs.iter()).filter(|(other, _)| ***other != *name);
    let parties = others.map(|(_, leg)| leg.spec.unpack()).chain(iter::once_with(|| spec.clone()));
    rules::check_parties(call_spec, parties, "user")?;
    formats::check(state, (call, call_spec), current, spec)?;
    // Only a new leg is sent a Connect, so a later change of the call is no reason to refuse a change of the leg.
    if spec.session.is_some() {
        let any_call = CallSpec::default();
        spec.session_call(if current.is_none() { call_spec } else { &any_call })?;
    }
    Ok(())
}

/// Returns the leg's media address, unless it has a session, and the home that its call is to have.
fn place(
    state: &State,
    call: Option<&CallEntry>,
    is_new: bool,
    site: Option<Site<'_>>,
    spec: &LegSpec,
) -> Result<(Option<SocketAddr>, usize), Problem> {
    if is_new {
        endpoint::check_room(state)?;
    }
    let workers = match call {
        Some(call) => workers_for_leg(state, call),
        None => call::check_room(state).map(|()| state.workers_by_load())?,
    };
    let Some(site) = site else { return Ok((None, call.map_or(workers[0], |call| call.home))) };
    let no_runs = Runs::default();
    let (local, worker) = site.place(state, spec, &workers, call.map_or(&no_runs, |call| &call.runs))?;
    // The home of an empty call follows its first leg, so that a call which a controller replays stays on one worker.
    let is_empty = |call: &&CallEntry| call.legs.is_empty() && call.mappings.is_empty() && call.links == 0;
    Ok((Some(local), call.filter(|call| !is_empty(call)).map_or(worker, |call| call.home)))
}

/// All workers, with the best one for the call's next leg first. A later one is used if those have no port for the leg.
fn workers_for_leg(state: &State, call: &CallEntry) -> Vec<usize> {
    let mut workers = state.workers_by_load();
    let wanted = call.legs.len() / LEGS_PER_WORKER + 1;
    let may_take_another = call.remote_legs.len() + 1 < wanted;
    workers.sort_by_key(|&worker| match call.legs_on(worker) {
        _ if wanted == 1 && worker == call.home => 0,
        0 if !may_take_another && worker != call.home => usize::MAX,
        legs => legs + 1,
    });
    workers
}

#[cfg(test)]
mod tests {
    use floorplane_engine::Command;

    use super::*;
    use crate::state::Storage;
    use crate::testing::{request, state};

    #[test]
    fn empty_call_gets_a_new_id_when_its_home_moves() {
        let mut state = state(2, 2, Storage::None, 0);
        let leg = r#"{"user": "a", "media": "10.0.0.1:4000", "local": {"media": "192.0.2.1:20004"}}"#;
        state.transact(|transaction| transaction.write_call("c", request(Method::Put, "{}"))).unwrap();
        state.transact(|transaction| transaction.write_leg(("c", "a"), request(Method::Put, leg), false)).unwrap();

        let orders = state.take_effects().orders;
        let puts = orders.iter().filter_map(|order| match order.command {
            Command::PutCall(id, _) => Some((order.worker, id)),
            _ => None,
        });
        let [(0, old_id), (1, new_id)] = puts.collect::<Vec<_>>()[..] else { panic!("{orders:?}") };
        assert_ne!(old_id, new_id);
    }
}
