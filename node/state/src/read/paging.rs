//! Pages of lists, and searches in them.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use floorplane_model::Page;

/// One request looks at no more entries than this. It holds the state meanwhile, and changes must not wait for a search
/// through a million.
pub(super) const MAX_EXAMINED: usize = 5000;

/// Which part of a list is wanted.
#[derive(Debug)]
pub struct Paging {
    pub(super) after: Option<String>,
    pub(super) limit: usize,
    /// The text to search for, in lower case.
    search: Option<String>,
}

impl Paging {
    pub fn new(after: Option<String>, limit: usize, search: Option<&str>) -> Self {
        Self { after, limit, search: search.map(str::to_lowercase) }
    }

    /// The names on this page, and the cursor of the next. A cursor is a name, so it stays valid when entries are
    /// deleted. A search looks in each entry's name, and in the user or group that `alias` gives for it.
    pub(super) fn names<T>(
        &self,
        entries: &BTreeMap<Arc<str>, T>,
        alias: impl Fn(&T) -> Option<Arc<str>>,
    ) -> Page<Arc<str>> {
        self.names_among(entries.range::<str, _>((self.start(), Bound::Unbounded)), alias)
    }

    pub(super) fn start(&self) -> Bound<&str> {
        self.after.as_deref().map_or(Bound::Unbounded, Bound::Excluded)
    }

    /// Like [`Self::names`], given the entries from [`Self::start`] on.
    pub(super) fn names_among<'a, T: 'a>(
        &self,
        mut rest: impl Iterator<Item = (&'a Arc<str>, &'a T)>,
        alias: impl Fn(&T) -> Option<Arc<str>>,
    ) -> Page<Arc<str>> {
        let mut last = None;
        let examined = rest.by_ref().take(MAX_EXAMINED).inspect(|&(name, _)| last = Some(name));
        let found = examined.filter(|&(name, entry)| self.matches(name, || alias(entry)));
        let items = found.take(self.limit).map(|(name, _)| name.clone()).collect();
        Page { items, next: rest.next().and(last).cloned() }
    }

    /// Adds the name of an entry from another table, if it belongs on this page.
    pub(super) fn add(&self, page: &mut Page<Arc<str>>, name: &Arc<str>, alias: &Arc<str>) {
        let is_on_page = self.after.as_deref().is_none_or(|after| after < &**name)
            && page.next.as_ref().is_none_or(|next| name < next);
        if is_on_page && self.matches(name, || Some(alias.clone())) {
            page.items.insert(page.items.partition_point(|other| other < name), name.clone());
        }
        if page.items.len() > self.limit {
            page.items.pop();
            page.next = page.items.last().cloned();
        }
    }

    pub(super) fn matches(&self, name: &str, alias: impl FnOnce() -> Option<Arc<str>>) -> bool {
        let Some(search) = &self.search else { return true };
        let contains = |text: &str| text.to_lowercase().contains(search);
        contains(name) || alias().is_some_and(|alias| contains(&alias))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_search_stops_at_its_bound_and_its_cursors_lead_to_every_match_once() {
        let entries: BTreeMap<Arc<str>, ()> = (0..12_000).map(|number| (format!("{number:05}").into(), ())).collect();
        let added = "07000-11999".into();
        let mut pages = Vec::new();
        let mut after = None;
        loop {
            let paging = Paging::new(after, 100, Some("11999"));
            let mut page = paging.names(&entries, |()| None);
            paging.add(&mut page, &added, &"".into());
            after = page.next.as_deref().map(String::from);
            pages.push(page.items.join(" "));
            if after.is_none() {
                break;
            }
        }

        assert_eq!(pages, ["", "07000-11999", "11999"]);
    }
}
