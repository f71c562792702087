//! Planning the changes of a call, and of the node's own resource.

use std::sync::Arc;

use floorplane_model::{CallRecord, CallSpec, Code, Codecs, Dialog, Key, Part, Problem, Record};

use super::changes::Plan;
use super::request::WriteRequest;
use super::rules::{check_call_change, check_srtp_of_members};
use crate::state::State;

/// A node holds as many calls as legs, and at least this many.
const MIN_CALL_LIMIT: usize = 10_000;

pub(crate) fn write(state: &State, name: &str, mut request: WriteRequest<'_>) -> Result<Plan, Problem> {
    let current = request.target(state.call(name), |(_, call)| call.revision)?;
    let name = current.map_or_else(|| name.into(), |(name, _)| name.clone());
    let current = current.map(|(_, call)| call);
    let old = current.map(|call| &call.spec);
    // A request may set this field, so that a call which a controller replays after a restart still ends by itself.
    let mut ends_with_last_leg = current.is_some_and(|call| call.ends_with_last_leg);
    if request.body.has("ends_with_last_leg") {
        ends_with_last_leg = request.body.take("ends_with_last_leg")?.unwrap_or(false);
    }
    let base = request.base(old);
    let spec = request.body.apply(base)?.checked(&name)?;
    spec.check_media(old, state.config.has_recorders, &*state.machine)?;

    let mut plan = Plan::new(state);
    let mut record = match current {
        None => new_record(state, &mut plan, spec, state.workers_by_load()[0])?,
        Some(call) if call.spec == spec && call.ends_with_last_leg == ends_with_last_leg => call.record(),
        Some(call) => {
            check_call_change(state, call, &spec)?;
            // Mixing needs the decoder of every codec, also of those that have been passed on so far.
            let starts_mix = spec.mix && !call.spec.mix;
            let (before, field) = if starts_mix { (Codecs::default(), "mix") } else { (call.codecs, "end_to_end") };
            call.codecs.check(before, Some(&spec), field, &*state.machine)?;
            check_srtp_of_members(state, &name, &spec, None)?;
            Box::new(CallRecord { spec, revision: plan.revision(None), ..*call.record() })
        }
    };
    record.ends_with_last_leg = ends_with_last_leg;
    plan.put(Key::Call(name, Part::Itself), Record::Call(record));
    Ok(plan)
}

/// The dialog is no part of the resource that users see, so the call keeps its revision.
pub(crate) fn set_dialog(state: &State, name: &str, dialog: Dialog) -> Result<Plan, Problem> {
    let (name, call) = state.call(name)?;
    let mut plan = Plan::new(state);
    if call.dialog.as_deref() != Some(&dialog) {
        let record = CallRecord { dialog: Some(Box::new(dialog)), ..*call.record() };
        plan.put(Key::Call(Arc::clone(name), Part::Itself), Record::Call(Box::new(record)));
    }
    Ok(plan)
}

pub(crate) fn write_node(state: &State, request: WriteRequest<'_>) -> Result<Plan, Problem> {
    request.if_match.check(Some(state.node_revision))?;
    let (mut plan, mut record) = (Plan::new(state), state.node_record());
    record.spec = request.body.apply(Some(&state.node))?;
    record.revision = plan.revision((record.spec == state.node).then_some(state.node_revision));
    plan.put(Key::Node, Record::Node(record));
    Ok(plan)
}

/// The record of a new call that ends with its last leg.
pub(super) fn new_record(
    state: &State,
    plan: &mut Plan,
    spec: CallSpec,
    home: usize,
) -> Result<Box<CallRecord>, Problem> {
    check_room(state)?;
    Ok(Box::new(CallRecord {
        id: state.call_ids.next(),
        revision: plan.revision(None),
        ssrc: state.machine.random() as u32,
        created_ms: state.now.unix_ms,
        sequence: state.first_sequence(),
        ends_with_last_leg: true,
        dialog: None,
        spec,
        home: Some(home),
    }))
}

pub(super) fn check_room(state: &State) -> Result<(), Problem> {
    state.check_not_draining()?;
    let limit = state.config.max_legs.max(MIN_CALL_LIMIT);
    if state.calls.len() >= limit {
        return Err(Problem::new(Code::Full, format!("the node holds {limit} calls, which is its limit")));
    }
    Ok(())
}
