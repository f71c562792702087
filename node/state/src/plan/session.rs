//! Planning the changes of a pre-established session.

use std::iter::repeat_with;

use floorplane_engine::MAX_SESSION_CALLS;
use floorplane_model::{Code, Key, LegSpec, Problem, Record, SessionChange, SessionRecord, SessionSpec};

use super::changes::Plan;
use super::endpoint::{self, Site};
use super::request::{Method, WriteRequest};
use crate::entries::SessionEntry;
use crate::ports::{BlockId, Runs};
use crate::state::State;

pub(crate) fn write(state: &State, name: &str, request: WriteRequest<'_>) -> Result<Plan, Problem> {
    let current = request.target(state.session(name).map(|(_, one)| one), |session| session.endpoint.revision)?;
    let old = current.map(|session| session.endpoint.spec.unpack());
    let SessionChange { spec, local, .. } = SessionChange::parse(
        request.body,
        old.clone().map(SessionSpec::from_leg).as_ref(),
        request.method == Method::Patch,
        &*state.machine,
        state.now.unix_ms,
    )?;
    let mut client = spec.as_leg();
    let old_key = old.as_ref().and_then(|old| old.floor_key.as_deref());
    endpoint::check_key(state, "floor_key", old_key, client.floor_key.as_deref())?;
    let legs = current.map_or(&[][..], |session| session.legs.all());
    for (call, leg) in legs {
        let call = &state.calls[call];
        if !call.legs[leg].spec.unpack().has_own_dialog() {
            client.check_protocol(&call.spec, "sdp")?;
        }
    }
    let present = old.as_ref().zip(current.map(|session| session.endpoint.block));
    let site = Site::find(state, &mut client, present, local.and_then(|local| local.media), None)?;
    match &old {
        None => endpoint::check_room(state)?,
        Some(old) if !legs.is_empty() => check_change_in_call(old, &client)?,
        Some(_) => {}
    }

    let (local, _) = site.place(state, &client, &state.workers_by_load(), &Runs::default())?;
    let mut plan = Plan::new(state);
    let revision = plan.revision(current.filter(|_| old.as_ref() == Some(&client)).map(|one| one.endpoint.revision));
    let (id, ssrc) = match current {
        Some(session) => (session.endpoint.id.0, session.ssrc.0),
        None => (state.leg_ids.next(), state.machine.random() as u32),
    };
    plan.put(
        Key::Session(name.into()),
        Record::Session(Box::new(SessionRecord::new(id, revision, ssrc, local, client))),
    );
    // On a standby, the new ports may belong to another worker. The standby then removes the session with its legs, and
    // needs their records again.
    if present.is_some_and(|(_, block)| state.ports.announced(block)[0] != local) {
        for (call, leg) in legs {
            plan.put(Key::leg(call, leg), Record::Leg(state.leg_record(&state.calls[call].legs[leg])));
        }
    }
    Ok(plan)
}

/// Completes the SSRCs of a leg whose session is multiplexed. `local` is the `local.floor_ssrc` of the request.
pub(super) fn choose_ssrcs(
    state: &State,
    leg: &mut LegSpec,
    old: Option<&LegSpec>,
    local: Option<u32>,
) -> Result<(), Problem> {
    let Some(session) = state.session_of(leg).filter(|session| session.legs.is_multiplexed()) else { return Ok(()) };
    let others: Vec<_> = specs_of_legs(state, session).chain([session.endpoint.spec.unpack()]).collect();
    let is_free = |&ssrc: &u32| ssrc != session.ssrc.0 && !others.iter().any(|other| other.has_ssrc(ssrc));
    let draw = || repeat_with(|| state.machine.random() as u32).find(is_free).expect("the numbers never end");
    leg.choose_ssrcs(old, local, draw)
}

/// Checks that a leg of `call` can have the session that it names. Fills in the leg's user, and returns the session's block.
pub(crate) fn check_session_for(
    state: &State,
    call: &str,
    leg: &mut LegSpec,
    is_new: bool,
) -> Result<BlockId, Problem> {
    let name = leg.session.clone().unwrap_or_default();
    let refuse = |code, detail: &str| Err(Problem::of_field(code, "session", format_args!("is `{name}`, {detail}")));
    let Some(session) = state.sessions.get(&name) else { return refuse(Code::Invalid, "which does not exist") };
    let (legs, is_multiplexed) = (session.legs.all(), session.legs.is_multiplexed());
    if is_multiplexed != leg.multiplex.is_some() {
        return refuse(Code::Conflict, "whose `multiplex` is not as it was when the leg was made");
    }
    if is_new {
        if let Some((call, leg)) = legs.iter().find(|(other, _)| !is_multiplexed || **other == *call) {
            return refuse(Code::Conflict, &format!("which is in use by the leg `{leg}` of the call `{call}`"));
        }
        if legs.len() >= MAX_SESSION_CALLS {
            return refuse(Code::Conflict, &format!("which is in {MAX_SESSION_CALLS} calls, and can be in no more"));
        }
        for ((call, _), other) in legs.iter().zip(specs_of_legs(state, session)) {
            if let Some(field) = leg.shared_floor_ssrc(&other) {
                let detail = format_args!("is that of the session's leg in the call `{call}`");
                return Err(Problem::of_field(Code::Conflict, field, detail));
            }
        }
    }
    let LegSpec { user, media, .. } = session.endpoint.spec.unpack();
    if media.is_none() {
        return refuse(Code::Conflict, "which has no addresses yet");
    }
    if !leg.user.is_empty() && leg.user != user {
        return Err(Problem::invalid("user", format_args!("must be the session's, `{user}`, or be left out")));
    }
    leg.user = user;
    Ok(session.endpoint.block)
}

fn specs_of_legs(state: &State, session: &SessionEntry) -> impl Iterator<Item = LegSpec> {
    session.legs.all().iter().map(|(call, leg)| state.calls[call].legs[leg].spec.unpack())
}

fn check_change_in_call(old: &LegSpec, new: &LegSpec) -> Result<(), Problem> {
    let has_same_codec = new.codec == old.codec && new.other_format() == old.other_format();
    if new.multiplex.is_some() != old.multiplex.is_some() {
        return Err(Problem::of_field(Code::Conflict, "multiplex", "cannot be changed while the session is in a call"));
    }
    let needed = [("user", new.user == old.user), ("media", new.media.is_some()), ("codec", has_same_codec)];
    match needed.into_iter().find(|(_, is_kept)| !is_kept) {
        Some((field, _)) => {
            Err(Problem::of_field(Code::Conflict, field, "is needed by the call that the session is in"))
        }
        None => Ok(()),
    }
}
