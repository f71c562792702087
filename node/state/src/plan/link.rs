//! Planning a link, which makes one call on this node the upstream of another.

use std::iter::successors;
use std::sync::Arc;

use floorplane_model::{Code, Key, LegChange, LinkRecord, Problem, Record};

use super::changes::Plan;
use super::endpoint::check_room;
use super::request::{Method, WriteRequest};
use super::rules::{check_has_no_upstream, link_is_fixed};
use crate::entries::Links;
use crate::state::State;

/// The upper call passes every packet to each of them separately.
const MAX_CALLS_UNDER_ONE: usize = 64;
/// The most links between any call and the one that decides for it.
const MAX_LINKS_IN_A_ROW: usize = 4;

/// Plans a request for a leg that is a link, or is to be one.
pub(crate) fn write(state: &State, names: (&str, &str), request: WriteRequest<'_>) -> Result<Plan, Problem> {
    let (call_name, call) = state.call(names.0)?;
    let old = state.links.named(names);
    match call.leg(names.1) {
        Ok(_) => return Err(link_is_fixed()),
        Err(missing) if old.is_none() && request.method == Method::Patch => return Err(missing),
        Err(_) => request.if_match.check(old.map(|link| link.revision))?,
    }
    let base = request.base(old).map(LinkRecord::spec);
    let [upstream, user] = LegChange::parse(request.body, base.as_ref())?.into_link()?.ok_or_else(link_is_fixed)?;
    if old.is_none() {
        check_room(state)?;
    }
    let kept = old.filter(|old| old.upstream == upstream);
    if kept.is_none() {
        check_new_link(state, names, &upstream)?;
    }

    let mut plan = Plan::new(state);
    let id = kept.map_or_else(|| state.leg_ids.next(), |old| old.id);
    let revision = plan.revision(kept.filter(|old| old.user == user).map(|old| old.revision));
    let link = LinkRecord { id, revision, name: names.1.into(), user, upstream };
    plan.put(Key::Link(call_name.clone()), Record::Link(Box::new(link)));
    Ok(plan)
}

/// Stored links get these checks too, because a loop or a mismatch of codecs would harm the workers.
pub(crate) fn check_new_link(state: &State, (call, name): (&str, &str), upstream: &Arc<str>) -> Result<(), Problem> {
    let conflict = |why: &str| Err(Problem::of_field(Code::Conflict, "link", why));
    let lower = state.call(call)?.1;
    if lower.legs.contains_key(name) {
        return Err(link_is_fixed());
    }
    check_has_no_upstream(state, (call, name), "link")?;
    let Some(upper) = state.calls.get(upstream) else {
        return Err(Problem::of_field(Code::NotFound, "link", format_args!("is `{upstream}`, which is no call")));
    };
    let above = || successors(Some(upstream), |&call| Some(&state.links.up.get(call)?.upstream));
    if above().any(|other| **other == *call) {
        return conflict("would make a loop");
    }
    if above().count() + height(&state.links, call) > MAX_LINKS_IN_A_ROW {
        return conflict(&format!("would make a row of more than {MAX_LINKS_IN_A_ROW} links"));
    }
    if state.links.below(upstream).count() >= MAX_CALLS_UNDER_ONE {
        return conflict(&format!("names a call that has {MAX_CALLS_UNDER_ONE} under it, which is the limit"));
    }
    if lower.spec.end_to_end != upper.spec.end_to_end {
        return conflict("would join an `end_to_end` call to one that is not");
    }
    for end in [lower, upper] {
        if let Some((field, why)) = end.spec.obstacle_to_links() {
            return conflict(&format!("cannot join these calls: the `{field}` of each {why}"));
        }
        end.codecs.changed(None, end.codec_of_link()).check(end.codecs, Some(&end.spec), "link", &*state.machine)?;
    }
    Ok(())
}

/// How many links the longest row below the call has.
fn height(links: &Links, call: &str) -> usize {
    links.below(call).map(|lower| 1 + height(links, lower)).max().unwrap_or(0)
}
