//! Regrouping: a call on this node as the upstream of another.
//!
//! Users see a link as a leg of the lower call. It has no ports and depends on two calls, so it is kept apart from the
//! legs, and its record comes after those of all calls.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::successors;
use std::sync::Arc;

use floorplane_engine::{Command, LegId, LinkConfig, WorkerId};
use futures_util::FutureExt;

use super::legs::PendingLeg;
use super::{CallEntry, IfMatch, Key, Registry, Write};
use crate::workers::Pending;
use floorplane_model::{Body, Codec, LegChange, LegView};
use floorplane_model::{Code, Problem};

/// Each of them gets its own crossing of every packet.
const MOST_CALLS_UNDER_ONE: usize = 64;
/// From any call to the one that decides.
const MOST_LINKS_IN_A_ROW: usize = 4;

pub(super) use floorplane_model::LinkRecord as Link;

#[derive(Debug, Default)]
pub(super) struct Links {
    /// By the name of the lower call.
    pub(super) up: BTreeMap<Arc<str>, Link>,
    /// By the name of the upper call.
    down: BTreeMap<Arc<str>, BTreeSet<Arc<str>>>,
}

pub(super) fn view_of(link: &Link) -> LegView {
    LegView::of_link(link.name.clone(), link.spec(), link.revision)
}

impl Links {
    pub(super) fn named(&self, (call, name): (&str, &str)) -> Option<&Link> {
        self.up.get(call).filter(|link| *link.name == *name)
    }

    fn below(&self, call: &str) -> impl Iterator<Item = &Arc<str>> {
        self.down.get(call).into_iter().flatten()
    }

    /// How many links the longest row below the call has.
    fn height(&self, call: &str) -> usize {
        self.below(call).map(|lower| 1 + self.height(lower)).max().unwrap_or(0)
    }
}

impl Registry {
    /// As [`Self::write_leg`], for a leg that is a link or is to be one.
    pub(super) fn write_link(
        &mut self,
        (call_name, name): (&str, &str),
        write: Write,
        body: Body,
        if_match: IfMatch<'_>,
    ) -> Result<(bool, PendingLeg), Problem> {
        let (call_name, call) = self.call(call_name)?;
        let (call_name, old) = (call_name.clone(), self.links.named((call_name, name)).cloned());
        match call.leg(name) {
            Ok(_) => return Err(is_fixed()),
            Err(missing) if old.is_none() && write == Write::Patch => return Err(missing),
            Err(_) => if_match.check(old.as_ref().map(|link| link.revision))?,
        }
        let patched = old.as_ref().filter(|_| write == Write::Patch).map(Link::spec);
        let [upstream, user] = LegChange::parse(body, patched.as_ref())?.into_link()?.ok_or_else(is_fixed)?;
        let stays = old.as_ref().filter(|old| old.upstream == upstream);
        if let Some(old) = stays.filter(|old| old.user == user) {
            let view = view_of(old);
            return Ok((false, self.send_link(&call_name).done().map(|()| view).boxed()));
        }
        if old.is_none() {
            self.check_room_for_leg()?;
            self.check_has_no_upstream(&call_name, name, "link")?;
        }
        if stays.is_none() {
            self.check_link(&call_name, &upstream)?;
        }

        let parted = stays.is_none().then(|| self.remove_link(&call_name)).flatten();
        self.will_change(|| Key::Link(call_name.clone()));
        let id = stays.map_or_else(|| self.leg_ids.take(), |old| old.id);
        let link = Link { id, revision: self.next_revision(), name: name.into(), user, upstream };
        let view = view_of(&link);
        self.insert_link(&call_name, link);
        let applied = parted.into_iter().fold(self.send_link(&call_name), Pending::and);
        Ok((old.is_none(), applied.done().map(|()| view).boxed()))
    }

    pub(super) fn adopt_link(&mut self, call: &Arc<str>, link: &Link) -> Result<(), Problem> {
        if !self.links.up.contains_key(call) {
            if self.call(call)?.1.leg(&link.name).is_ok() {
                return Err(is_fixed());
            }
            self.check_has_no_upstream(call, &link.name, "link")?;
            self.check_link(call, &link.upstream)?;
            super::adopt::claimed(self.leg_ids.claim(link.id))?;
        }
        self.insert_link(call, link.clone());
        self.send_link(call);
        Ok(())
    }

    /// Whether the call's link can be changed into this one, and need not be made anew.
    pub(super) fn has_link_like(&self, call: &str, link: &Link) -> bool {
        self.links.named((call, &link.name)).is_some_and(|old| (old.id, &old.upstream) == (link.id, &link.upstream))
    }

    /// Parts the call from its upstream.
    pub(super) fn remove_link(&mut self, call: &str) -> Option<Pending> {
        self.links.up.get(call)?;
        self.will_change(|| Key::Link(call.into()));
        let Link { id, upstream, .. } = self.links.up.remove(call)?;
        if self.links.down.get_mut(&upstream).is_some_and(|below| below.remove(call) && below.is_empty()) {
            self.links.down.remove(&upstream);
        }
        self.leg_ids.give_back(id);
        let ends = [call, &upstream].map(|name| {
            let call = self.calls.get_mut(name).expect("a link goes before either of its calls");
            (call.links, call.codecs) = (call.links - 1, call.codecs.changed(call.codec_of_link(), None));
            self.workers.send(call.worker, Command::RemoveMember(call.id, LegId(id)))
        });
        ends.into_iter().reduce(Pending::and)
    }

    /// For a call that is about to end. Those below it go on by themselves.
    pub(super) fn remove_links_of(&mut self, call: &str) -> Option<Pending> {
        self.calls.get(call).filter(|call| call.links > 0)?;
        let below: Vec<_> = self.links.below(call).cloned().collect();
        let lower_calls = below.iter().map(|lower| &**lower).chain([call]);
        lower_calls.filter_map(|lower| self.remove_link(lower)).reduce(Pending::and)
    }

    fn check_link(&self, name: &str, upstream: &Arc<str>) -> Result<(), Problem> {
        let conflict = |why: &str| Err(Problem::of_field(Code::Conflict, "link", why));
        let lower = self.call(name)?.1;
        let Some(upper) = self.calls.get(upstream) else {
            return Err(Problem::of_field(Code::NotFound, "link", format_args!("is `{upstream}`, which is no call")));
        };
        let above = || successors(Some(upstream), |&call| Some(&self.links.up.get(call)?.upstream));
        if above().any(|call| **call == *name) {
            return conflict("would make a loop");
        }
        if above().count() + self.links.height(name) > MOST_LINKS_IN_A_ROW {
            return conflict(&format!("would make a row of more than {MOST_LINKS_IN_A_ROW} links"));
        }
        if self.links.below(upstream).count() >= MOST_CALLS_UNDER_ONE {
            return conflict(&format!("names a call that has {MOST_CALLS_UNDER_ONE} under it, which is the limit"));
        }
        if lower.spec.end_to_end != upper.spec.end_to_end {
            return conflict("would join an `end_to_end` call to one that is not");
        }
        for call in [lower, upper] {
            if let Some((field, why)) = call.spec.obstacle_to_links() {
                return conflict(&format!("cannot join these calls: the `{field}` of each {why}"));
            }
            call.codecs.changed(None, call.codec_of_link()).check(
                call.codecs,
                call.spec.end_to_end,
                "link",
                &crate::host::SystemHost,
            )?;
        }
        Ok(())
    }

    fn insert_link(&mut self, call: &Arc<str>, link: Link) {
        let upstream = link.upstream.clone();
        if self.links.up.insert(call.clone(), link).is_some() {
            return;
        }
        for name in [call, &upstream] {
            let call = self.calls.get_mut(name).expect("both calls have just been found");
            (call.links, call.codecs) = (call.links + 1, call.codecs.changed(None, call.codec_of_link()));
        }
        self.links.down.entry(upstream).or_default().insert(call.clone());
    }

    /// The upper call first, so that it is there for what the lower one asks at once.
    fn send_link(&mut self, call: &Arc<str>) -> Pending {
        let link = &self.links.up[call];
        let (lower, upper) = (&self.calls[call], &self.calls[&link.upstream]);
        let end = |at: &CallEntry, name: &Arc<str>, peer: &CallEntry, upstream| {
            let config = LinkConfig { name: name.clone(), peer: (peer.id, WorkerId(peer.worker as u16)), upstream };
            Command::PutLink(at.id, LegId(link.id), Box::new(config))
        };
        let first = self.workers.send(upper.worker, end(upper, call, lower, false));
        self.workers.send_after(first, lower.worker, end(lower, &link.name, upper, true))
    }
}

impl CallEntry {
    /// Speech crosses a link as AMR-WB, so G.711 is transcoded in its own call.
    fn codec_of_link(&self) -> Option<Codec> {
        (!self.spec.end_to_end).then_some(Codec::AmrWb)
    }
}

pub(super) fn is_fixed() -> Problem {
    Problem::of_field(Code::Conflict, "link", "cannot be given to a leg or taken from it: delete it and create it anew")
}
