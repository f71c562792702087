//! Pages of lists, and searches in them.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use super::links::Link;
use super::{BearerEntry, CallEntry, LegEntry, MappingEntry, SessionEntry};
use floorplane_model::Page;

/// By one request. The registry is held meanwhile, so a search of a million must let changes through.
const MOST_LOOKED_AT: usize = 5000;

/// Which part of a list is wanted.
#[derive(Debug)]
pub(crate) struct Paging {
    after: Option<String>,
    limit: usize,
    /// In lower case.
    search: Option<String>,
}

/// An entry of a list.
pub(super) trait Listed {
    /// Whether the name that it has besides its id, if it has one, passes the test.
    fn is_known_as(&self, _test: impl Fn(&str) -> bool) -> bool {
        false
    }
}

impl Listed for Box<CallEntry> {
    fn is_known_as(&self, test: impl Fn(&str) -> bool) -> bool {
        test(&self.spec.group())
    }
}

impl Listed for Box<LegEntry> {
    fn is_known_as(&self, test: impl Fn(&str) -> bool) -> bool {
        test(self.spec.user())
    }
}

impl Listed for Link {
    fn is_known_as(&self, test: impl Fn(&str) -> bool) -> bool {
        test(&self.user)
    }
}

impl Listed for Box<SessionEntry> {
    fn is_known_as(&self, test: impl Fn(&str) -> bool) -> bool {
        test(&self.spec.user)
    }
}

impl Listed for BearerEntry {}
impl Listed for MappingEntry {}

impl Paging {
    pub(crate) fn new(after: Option<String>, limit: usize, search: Option<&str>) -> Self {
        Self { after, limit, search: search.map(str::to_lowercase) }
    }

    pub(super) fn names<T: Listed>(&self, entries: &BTreeMap<Arc<str>, T>) -> Page<Arc<str>> {
        let Page { items, next } = self.of(entries);
        Page { items: items.into_iter().map(|(name, _)| name.clone()).collect(), next }
    }

    /// Puts an entry that is kept apart into a page, if that is where it belongs.
    pub(super) fn add(&self, page: &mut Page<Arc<str>>, name: &Arc<str>, entry: &impl Listed) {
        let has_come = self.after.as_deref().is_none_or(|after| after < &**name);
        if has_come && page.next.as_ref().is_none_or(|next| name < next) && self.wants(name, entry) {
            page.items.insert(page.items.partition_point(|other| other < name), name.clone());
        }
        if page.items.len() > self.limit {
            page.items.pop();
            page.next = page.items.last().cloned();
        }
    }

    /// The entries of this page, and the cursor of the next. A cursor is an id, so it outlives deletions.
    pub(super) fn of<'a, T: Listed>(&self, entries: &'a BTreeMap<Arc<str>, T>) -> Page<(&'a Arc<str>, &'a T)> {
        let start = self.after.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        let mut rest = entries.range::<str, _>((start, Bound::Unbounded));
        let mut last = None;
        let looked_at = rest.by_ref().take(MOST_LOOKED_AT).inspect(|&(name, _)| last = Some(name));
        let items = looked_at.filter(|&(name, entry)| self.wants(name, entry)).take(self.limit).collect();
        Page { items, next: rest.next().and(last).cloned() }
    }

    fn wants(&self, id: &str, entry: &impl Listed) -> bool {
        self.search.as_deref().is_none_or(|search| {
            let holds = |name: &str| name.to_lowercase().contains(search);
            holds(id) || entry.is_known_as(holds)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl Listed for () {}

    #[test]
    fn a_search_stops_at_its_bound_and_its_cursors_lead_to_every_match_once() {
        let entries: BTreeMap<Arc<str>, ()> = (0..12_000).map(|number| (format!("{number:05}").into(), ())).collect();
        let apart = "07000-11999".into();
        let mut pages = Vec::new();
        let mut after = None;
        loop {
            let paging = Paging::new(after, 100, Some("11999"));
            let mut page = paging.names(&entries);
            paging.add(&mut page, &apart, &());
            after = page.next.as_deref().map(String::from);
            pages.push(page.items.join(" "));
            if after.is_none() {
                break;
            }
        }

        assert_eq!(pages, ["", "07000-11999", "11999"]);
    }
}
