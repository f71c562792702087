//! Planning the mapping of a call to a bearer. The call's home worker decides which free subchannel it gets.

use floorplane_engine::{Bearer, MAX_MAPPINGS};
use floorplane_model::{Code, Key, MappingRecord, MappingSpec, Part, Problem, Record};

use super::changes::Plan;
use super::request::WriteRequest;
use crate::entries::CallEntry;
use crate::state::State;

pub(crate) fn write(state: &State, (call, bearer): (&str, &str), request: WriteRequest<'_>) -> Result<Plan, Problem> {
    let (call_name, call) = state.call(call)?;
    let bearer = &state.bearer(bearer)?.bearer;
    let current = request.target(call.mapping(&bearer.name), |mapping| mapping.revision)?;
    let base = request.base(current.map(|mapping| &mapping.spec));
    let mut spec = MappingSpec::parse(request.body, base)?;
    spec.announce_on.get_or_insert_with(|| bearer.name.clone());
    check_mapping_fits(state, call, &spec, bearer)?;
    if let Some(index) = spec.subchannel {
        check_subchannel_is_free(state, call_name, &spec, bearer)?;
        if current.is_none() && !spec.is_on_demand() && bearer.occupancy.is_in_use(index.into()) {
            return Err(Problem::of_field(Code::Conflict, "subchannel", "is in use by another call"));
        }
    }
    if call.spec.is_private() {
        return Err(Problem::new(Code::Conflict, "a private or ambient call cannot go on a bearer"));
    }

    let mut plan = Plan::new(state);
    let revision = plan.revision(current.filter(|mapping| mapping.spec == spec).map(|mapping| mapping.revision));
    let key = Key::Call(call_name.clone(), Part::Mapping(bearer.name.clone()));
    plan.put(key, Record::Mapping(MappingRecord { revision, in_use: None, spec }));
    Ok(plan)
}

/// The checks without which a worker could not serve the mapping. Stored mappings get them too.
pub(crate) fn check_mapping_fits(
    state: &State,
    call: &CallEntry,
    spec: &MappingSpec,
    bearer: &Bearer,
) -> Result<(), Problem> {
    let name = spec.announce_on.as_deref().unwrap_or_default();
    let Some(announcer) = state.bearers.get(name) else {
        return Err(Problem::invalid("announce_on", format_args!("is `{name}`, which does not exist")));
    };
    if announcer.bearer.control.is_none() {
        return Err(Problem::invalid("announce_on", format_args!("is `{name}`, which has no `control` address")));
    }
    let count = bearer.subchannels.len();
    if spec.subchannel.is_some_and(|index| usize::from(index) >= count) {
        return Err(Problem::invalid(
            "subchannel",
            format_args!("counts from 0, and the bearer has {count} subchannels"),
        ));
    }
    if call.mappings.len() >= MAX_MAPPINGS && !call.mappings.contains_key(&bearer.name) {
        return Err(Problem::new(Code::Conflict, format!("a call can be on at most {MAX_MAPPINGS} bearers")));
    }
    Ok(())
}

/// Only calls that are all mapped on demand may name the same subchannel, on which they then take turns.
fn check_subchannel_is_free(state: &State, call: &str, spec: &MappingSpec, bearer: &Bearer) -> Result<(), Problem> {
    for other in state.bearers[&bearer.name].calls.iter().filter(|other| ***other != *call) {
        if let Some(mapping) = state.calls[other].mappings.get(&bearer.name)
            && mapping.spec.subchannel == spec.subchannel
            && !(mapping.spec.is_on_demand() && spec.is_on_demand())
        {
            return Err(Problem::of_field(Code::Conflict, "subchannel", format_args!("belongs to the call `{other}`")));
        }
    }
    Ok(())
}
