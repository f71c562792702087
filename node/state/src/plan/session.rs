//! Planning the changes of a pre-established session.

use floorplane_model::{Code, Key, LegSpec, Problem, Record, SessionChange, SessionRecord, SessionSpec};

use super::changes::Plan;
use super::endpoint::{self, Site};
use super::request::{Method, WriteRequest};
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
    let in_call = current.and_then(|session| session.leg.as_ref());
    if let Some((call, _)) = in_call {
        client.check_protocol(&state.calls[call].spec, "sdp")?;
    }
    let present = old.as_ref().zip(current.map(|session| session.endpoint.block));
    let site = Site::find(state, &mut client, present, local.and_then(|local| local.media), None)?;
    match &old {
        None => endpoint::check_room(state)?,
        Some(old) if in_call.is_some() => check_change_in_call(old, &client)?,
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
    // On a standby, the new ports may belong to another worker. The standby then removes the session with its leg, and
    // needs the leg's record again.
    if let Some((call, leg)) = in_call
        && present.is_some_and(|(_, block)| state.ports.announced(block)[0] != local)
    {
        plan.put(Key::leg(call, leg), Record::Leg(state.leg_record(&state.calls[call].legs[leg])));
    }
    Ok(plan)
}

/// Checks that a leg can have the session that it names. Fills in the leg's user, and returns the session's block.
pub(crate) fn check_session_for(state: &State, leg: &mut LegSpec, is_new: bool) -> Result<BlockId, Problem> {
    let name = leg.session.clone().unwrap_or_default();
    let refuse = |code, detail: &str| Err(Problem::of_field(code, "session", format_args!("is `{name}`, {detail}")));
    let Some(session) = state.sessions.get(&name) else { return refuse(Code::Invalid, "which does not exist") };
    if let Some((call, leg)) = session.leg.as_ref().filter(|_| is_new) {
        return refuse(Code::Conflict, &format!("which is in use by the leg `{leg}` of the call `{call}`"));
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

fn check_change_in_call(old: &LegSpec, new: &LegSpec) -> Result<(), Problem> {
    let has_same_codec = new.codec == old.codec && new.other_format() == old.other_format();
    let needed = [("user", new.user == old.user), ("media", new.media.is_some()), ("codec", has_same_codec)];
    match needed.into_iter().find(|(_, is_kept)| !is_kept) {
        Some((field, _)) => {
            Err(Problem::of_field(Code::Conflict, field, "is needed by the call that the session is in"))
        }
        None => Ok(()),
    }
}
