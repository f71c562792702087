//! MapGroupToBearer and UnmapGroupFromBearer. Which subchannel a call has is its home worker's to say.

use std::sync::Arc;

use floorplane_engine::{Bearer, Command, MAX_MAPPINGS, MappingConfig, MappingStatus};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, OptionFuture};

use super::{CallEntry, IfMatch, Key, MappingEntry, Paging, Registry, Write, written};
use crate::workers::Pending;
use floorplane_model::{Body, MappingSpec, MappingView, Page};
use floorplane_model::{Code, Problem};

/// A mapping, once its worker has told its part.
type PendingMapping = BoxFuture<'static, MappingView>;

impl Registry {
    pub(crate) fn read_mapping(&mut self, call_name: &str, bearer: &str) -> Result<PendingMapping, Problem> {
        let (_, call) = self.call(call_name)?;
        call.mapping(bearer)?;
        let command = Command::ReadMapping(call.id, self.bearer(bearer)?.bearer.id);
        let status = self.workers.send(call.worker, command);
        self.mapping_view(call_name, bearer, status)
    }

    /// Whether speech in the call goes on this bearer. A mapping on demand counts, since the next grant makes it.
    pub(super) fn carries(&mut self, call: &str, bearer: Option<&str>) -> impl Future<Output = bool> + use<> {
        let question = bearer.and_then(|bearer| {
            let call = self.calls.get(call).filter(|call| call.mappings.contains_key(bearer))?;
            Some((call.worker, Command::ReadMapping(call.id, self.bearer(bearer).ok()?.bearer.id)))
        });
        let status = OptionFuture::from(question.map(|(home, command)| self.workers.send(home, command).mapping()));
        status.map(|status| status.is_some_and(|status| status != MappingStatus::Waiting))
    }

    pub(crate) fn list_mappings(&mut self, call: &str, paging: &Paging) -> Result<Page<PendingMapping>, Problem> {
        paging.names(&self.call(call)?.1.mappings).try_map(|bearer| self.read_mapping(call, &bearer))
    }

    /// Also tells whether the mapping is new.
    pub(crate) fn write_mapping(
        &mut self,
        (call_name, bearer_name): (&str, &str),
        write: Write,
        body: Body,
        if_match: IfMatch<'_>,
    ) -> Result<(bool, PendingMapping), Problem> {
        let ((call_name, call), bearer) = (self.call(call_name)?, &self.bearer(bearer_name)?.bearer);
        let current = written(call.mapping(bearer_name), write)?;
        if_match.check(current.map(|mapping| mapping.revision))?;
        let mut spec =
            MappingSpec::parse(body, current.filter(|_| write == Write::Patch).map(|mapping| &mapping.spec))?;
        spec.announce_on.get_or_insert_with(|| bearer.name.clone());
        self.check_mapping(call_name, &spec, bearer)?;
        let in_use = spec.subchannel.is_some_and(|index| bearer.occupancy.is_in_use(index.into()));
        if in_use && current.is_none() && !spec.is_on_demand() {
            return Err(Problem::of_field(Code::Conflict, "subchannel", "is in use by another call"));
        }
        if call.spec.is_private() {
            return Err(Problem::new(Code::Conflict, "a private or ambient call cannot go on a bearer"));
        }
        call.check_room_for_mapping(bearer_name)?;

        let (created, call_name, bearer_name) = (current.is_none(), call_name.clone(), bearer.name.clone());
        if current.is_none_or(|mapping| mapping.spec != spec) {
            let in_use = current.and_then(|mapping| mapping.in_use);
            self.will_change(|| Key::mapping(&call_name, &bearer_name));
            let mapping = MappingEntry { spec, revision: self.next_revision(), in_use };
            self.edit_mappings(&call_name, |call| call.mappings.insert(bearer_name.clone(), mapping));
        }
        let status = self.send_mapping(&call_name, &bearer_name);
        Ok((created, self.mapping_view(&call_name, &bearer_name, status)?))
    }

    /// `None` if there was no such mapping.
    pub(crate) fn delete_mapping(
        &mut self,
        call: &str,
        bearer: &str,
        if_match: IfMatch<'_>,
    ) -> Result<Option<Pending>, Problem> {
        let mapping = self.calls.get(call).and_then(|call| call.mappings.get(bearer));
        mapping.iter().try_for_each(|mapping| if_match.check(Some(mapping.revision)))?;
        Ok(self.remove_mapping(call, bearer))
    }

    pub(super) fn remove_mapping(&mut self, call_name: &str, bearer: &str) -> Option<Pending> {
        self.calls.get(call_name)?.mappings.get(bearer)?;
        self.will_change(|| Key::mapping(call_name, bearer));
        self.edit_mappings(call_name, |call| call.mappings.remove(bearer))?;
        let (call, bearer) = (self.calls.get(call_name)?, &self.bearers.get(bearer)?.bearer);
        Some(self.workers.send(call.worker, Command::RemoveMapping(call.id, bearer.id)))
    }

    pub(super) fn send_mapping(&mut self, call: &str, bearer: &str) -> Pending {
        let (call, bearer_named) = (&self.calls[call], |name: &str| self.bearers[name].bearer.clone());
        let spec = &call.mappings[bearer].spec;
        let config = MappingConfig {
            bearer: bearer_named(bearer),
            announce_on: bearer_named(spec.announce_on.as_deref().unwrap_or(bearer)),
            group: call.spec.group(),
            subchannel: spec.subchannel,
            on_demand: spec.is_on_demand(),
            timers: call.spec.mapping_timers(),
        };
        self.workers.send(call.worker, Command::PutMapping(call.id, Box::new(config)))
    }

    /// The mappings that are to a bearer or are announced on it, each by its call and its own bearer.
    pub(super) fn mappings_using(&self, bearer: &str) -> Vec<(Arc<str>, Arc<str>)> {
        let calls = self.bearers.get(bearer).into_iter().flat_map(|entry| &entry.calls);
        let mappings = calls
            .flat_map(|call| self.calls[call].mappings.iter().map(move |(mapped, mapping)| (call, mapped, mapping)));
        let uses = mappings
            .filter(|(_, mapped, mapping)| ***mapped == *bearer || mapping.spec.announce_on.as_deref() == Some(bearer));
        uses.map(|(call, mapped, _)| (call.clone(), mapped.clone())).collect()
    }

    /// Whether a mapping would still have what it needs, if one of its bearers became `changed`.
    pub(super) fn check_mapping_survives(&self, call: &str, mapped: &str, changed: &Bearer) -> Result<(), Problem> {
        let spec = &self.calls[call].mappings[mapped].spec;
        let needed = |field| {
            Err(Problem::of_field(Code::Conflict, field, format_args!("lacks what the call `{call}` is using")))
        };
        if *changed.name == *mapped
            && spec.subchannel.is_some_and(|index| usize::from(index) >= changed.subchannels.len())
        {
            return needed("subchannels");
        }
        if spec.announce_on.as_ref() == Some(&changed.name) && changed.control.is_none() {
            return needed("control");
        }
        Ok(())
    }

    /// For a call that is about to go.
    pub(super) fn unlist_from_bearers(&mut self, call: &str) {
        self.edit_mappings(call, |call| Some(std::mem::take(&mut call.mappings)));
    }

    /// Keeps each bearer's list of calls true, and the claims on its subchannels.
    pub(super) fn edit_mappings<T>(&mut self, name: &str, edit: impl FnOnce(&mut CallEntry) -> Option<T>) -> Option<T> {
        let name = self.calls.get_key_value(name)?.0.clone();
        let call = self.calls.get_mut(&name)?;
        let mut list = |call: &CallEntry, listed: bool| {
            for bearer in
                call.mappings.iter().flat_map(|(mapped, mapping)| mapping.spec.announce_on.iter().chain([mapped]))
            {
                let calls = &mut self.bearers.get_mut(bearer).expect("a bearer outlives its mappings").calls;
                if listed {
                    calls.insert(name.clone())
                } else {
                    calls.remove(&name)
                };
            }
        };
        let claimed_before = call.claims();
        list(call, false);
        let result = edit(call);
        list(call, true);
        // Workers read the claims at any time, so one that stays must not be given up even for a moment.
        for (claims, claimed) in [(call.claims(), true), (claimed_before, false)] {
            for (bearer, index) in claims {
                self.bearers[&bearer].bearer.occupancy.set_claimed(index, claimed);
            }
        }
        result
    }

    pub(super) fn check_mapping_has_bearers(&self, spec: &MappingSpec, bearer: &Bearer) -> Result<(), Problem> {
        let announcer = spec.announce_on.as_deref().unwrap_or_default();
        match self.bearers.get(announcer) {
            None => {
                return Err(Problem::invalid("announce_on", format_args!("is `{announcer}`, which does not exist")));
            }
            Some(entry) if entry.bearer.control.is_none() => {
                return Err(Problem::invalid(
                    "announce_on",
                    format_args!("is `{announcer}`, which has no `control` address"),
                ));
            }
            Some(_) => {}
        }
        if spec.subchannel.is_some_and(|index| usize::from(index) >= bearer.subchannels.len()) {
            let detail = format_args!("counts from 0, and the bearer has {} subchannels", bearer.subchannels.len());
            return Err(Problem::invalid("subchannel", detail));
        }
        Ok(())
    }

    fn check_mapping(&self, call: &str, spec: &MappingSpec, bearer: &Bearer) -> Result<(), Problem> {
        self.check_mapping_has_bearers(spec, bearer)?;
        let Some(index) = spec.subchannel else { return Ok(()) };
        // Calls that are mapped on demand may take turns on one.
        let excludes =
            |other: &MappingSpec| other.subchannel == Some(index) && !(other.is_on_demand() && spec.is_on_demand());
        let mut others = self.bearers[&bearer.name].calls.iter().filter(|other| ***other != *call);
        match others
            .find(|other| self.calls[*other].mappings.get(&bearer.name).is_some_and(|mapping| excludes(&mapping.spec)))
        {
            Some(other) => {
                Err(Problem::of_field(Code::Conflict, "subchannel", format_args!("belongs to the call `{other}`")))
            }
            None => Ok(()),
        }
    }

    fn mapping_view(&self, call: &str, bearer: &str, status: Pending) -> Result<PendingMapping, Problem> {
        let MappingEntry { spec, revision, .. } = self.call(call)?.1.mapping(bearer)?;
        let (bearer, spec, revision) = (self.bearer(bearer)?.bearer.name.clone(), spec.clone(), *revision);
        Ok(status.mapping().map(move |status| MappingView::new(bearer, spec, status, revision)).boxed())
    }
}

impl CallEntry {
    pub(super) fn check_room_for_mapping(&self, bearer: &str) -> Result<(), Problem> {
        if self.mappings.len() < MAX_MAPPINGS || self.mappings.contains_key(bearer) {
            return Ok(());
        }
        Err(Problem::new(Code::Conflict, format!("a call can be on at most {MAX_MAPPINGS} bearers")))
    }

    /// The subchannels that its mappings name, each with its bearer.
    fn claims(&self) -> Vec<(Arc<str>, u8)> {
        self.mappings.iter().filter_map(|(bearer, mapping)| Some((bearer.clone(), mapping.spec.subchannel?))).collect()
    }

    fn mapping(&self, bearer: &str) -> Result<&MappingEntry, Problem> {
        self.mappings
            .get(bearer)
            .ok_or_else(|| Problem::new(Code::NotFound, format!("the call is not on the bearer `{bearer}`")))
    }
}
