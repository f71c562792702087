//! The list of all calls' legs, in which a user can be found without knowing the call.
//!
//! There is no index by user, which every leg would pay for with memory and every join with time. A request walks
//! through a bounded part of the tables instead, and its cursor says where the next one goes on.

use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;

use floorplane_model::{LegInCallView, Page, Problem};

use super::paging::{MAX_EXAMINED, Paging};
use super::query::Query;
use crate::state::State;

/// A place in the list. Each call begins with a place that has no leg, so that empty calls count towards the bound.
struct Place<'a> {
    call: &'a Arc<str>,
    /// The leg's name and its user.
    leg: Option<(&'a Arc<str>, &'a Arc<str>)>,
}

impl State {
    /// Lists legs by their call's name, and then by their own. Links are left out, since no user is at their end.
    pub fn list_all_legs(&self, paging: &Paging) -> Result<Query<Page<LegInCallView>>, Problem> {
        let after = paging.after.as_deref().map(parse_cursor).transpose()?;
        let mut places = self.places_after(after.as_ref().map(|(call, leg)| (call.as_str(), *leg)));
        let mut found = Vec::new();
        let mut last = None;
        for place in places.by_ref().take(MAX_EXAMINED) {
            if let Some((name, _)) = place.leg.filter(|&(name, user)| paging.matches(name, || Some(user.clone()))) {
                let call = place.call.clone();
                found.push(self.read_leg((&call, name))?.map(|leg| LegInCallView { call, leg }));
            }
            last = Some(place);
            if found.len() == paging.limit {
                break;
            }
        }
        let next = places.next().and(last).map(|place| place.cursor());
        Ok(Query::all(found).map(|items| Page { items, next }))
    }

    /// `after` has the names of a call and of a leg. Neither has to exist any longer.
    fn places_after<'a>(&'a self, after: Option<(&'a str, &'a str)>) -> impl Iterator<Item = Place<'a>> {
        let first_call = after.map_or(Unbounded, |(call, _)| Included(call));
        self.calls.range::<str, _>((first_call, Unbounded)).flat_map(move |(call, entry)| {
            let last_leg = after.filter(|&(last_call, _)| *last_call == **call).map(|(_, leg)| leg);
            let beginning = last_leg.is_none().then_some(Place { call, leg: None });
            let legs = entry.legs.iter_from(last_leg.map_or(Unbounded, Excluded));
            beginning.into_iter().chain(legs.map(move |(name, leg)| Place { call, leg: Some((name, leg.spec.user())) }))
        })
    }
}

impl Place<'_> {
    /// A cursor is `CALL/LEG`. The call's name is escaped, so that the first slash ends it.
    fn cursor(&self) -> Arc<str> {
        let call = self.call.replace('%', "%25").replace('/', "%2F");
        format!("{call}/{}", self.leg.map_or("", |(name, _)| name)).into()
    }
}

fn parse_cursor(cursor: &str) -> Result<(String, &str), Problem> {
    let (call, leg) =
        cursor.split_once('/').ok_or_else(|| Problem::invalid("after", "must be the `next` of the page before"))?;
    Ok((call.replace("%2F", "/").replace("%25", "%"), leg))
}
