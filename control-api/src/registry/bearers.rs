//! Creating, changing and deleting bearers. Workers know a bearer only through its mappings.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use floorplane_engine::{Bearer, BearerId, Command, Delivery};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, OptionFuture};

use super::{BearerEntry, IfMatch, Key, Paging, Registry, Write, random_ssrc, written};
use crate::workers::Pending;
use floorplane_model::{BearerChange, BearerSpec, BearerView, Body, LegSpec, PackedLeg, Page, PageRequest};
use floorplane_model::{Code, Problem};

const MOST_BEARERS: usize = 10_000;

impl Registry {
    pub(crate) fn read_bearer(&self, name: &str) -> Result<BearerView, Problem> {
        self.bearer(name).map(BearerEntry::view)
    }

    pub(crate) fn list_bearers(&self, paging: &Paging) -> Page<BearerView> {
        let Page { items, next } = paging.of(&self.bearers);
        Page { items: items.into_iter().map(|(_, entry)| entry.view()).collect(), next }
    }

    /// Also tells whether the bearer is new. The calls on it follow the change.
    pub(crate) fn write_bearer(
        &mut self,
        name: &str,
        write: Write,
        body: Body,
        if_match: IfMatch<'_>,
    ) -> Result<(bool, BoxFuture<'static, BearerView>), Problem> {
        let current = written(self.bearer(name), write)?;
        if_match.check(current.map(|entry| entry.revision))?;
        let old = current.map(|entry| &entry.spec);
        let spec = BearerChange::parse(body, old.filter(|_| write == Write::Patch))?.apply(old)?;
        self.check_key("control_key", old.and_then(|old| old.control_key.as_deref()), spec.control_key.as_deref())?;
        self.check_key("floor_key", old.and_then(|old| old.floor_key.as_deref()), spec.floor_key.as_deref())?;
        let id = current.map_or(BearerId(self.last_bearer_id.wrapping_add(1)), |entry| entry.bearer.id);
        let bearer = self.bearer_from(name, id, &spec)?;
        self.check_bearer_destinations(&spec)?;
        let created = current.is_none();
        if created && self.bearers.len() >= MOST_BEARERS {
            return Err(Problem::new(Code::Full, format!("the node holds {MOST_BEARERS} bearers, which is its limit")));
        }
        let users = self.mappings_using(name);
        users.iter().try_for_each(|(call, mapped)| self.check_mapping_survives(call, mapped, &bearer))?;

        let revision = current.filter(|entry| entry.spec == spec).map(|entry| entry.revision);
        let revision = revision.unwrap_or_else(|| {
            self.will_change(|| Key::Bearer(name.into()));
            self.next_revision()
        });
        if created {
            self.last_bearer_id = id.0;
        }
        self.insert_bearer(bearer, spec, revision);
        let applied = users.iter().map(|(call, mapped)| self.send_mapping(call, mapped)).reduce(Pending::and);
        let view = self.read_bearer(name)?;
        Ok((created, OptionFuture::from(applied.map(Pending::done)).map(|_| view).boxed()))
    }

    /// What the workers need to know of a bearer, but for its keys. One that exists keeps its subchannels' occupants.
    pub(super) fn bearer_from(&self, name: &str, id: BearerId, spec: &BearerSpec) -> Result<Bearer, Problem> {
        let (tmgi, delivery) = (spec.tmgi()?, spec.delivery(self.ports.media_ips(), &crate::host::SystemHost)?);
        let old = self.bearers.get(name).map(|old| (old.bearer.name.clone(), old.bearer.occupancy.clone()));
        let (name, occupancy) = old.unwrap_or_else(|| (name.into(), Arc::default()));
        Ok(Bearer {
            id,
            name,
            tmgi,
            delivery,
            control: spec.control,
            subchannels: spec.subchannels(),
            occupancy,
            control_key: None,
            floor_key: None,
        })
    }

    /// Through a tunnel, the node sends to none of the multicast addresses itself.
    fn check_bearer_destinations(&self, spec: &BearerSpec) -> Result<(), Problem> {
        if let Some(tunnel) = spec.tunnel {
            return self.ports.check_bearer_destination("tunnel", tunnel);
        }
        spec.control.iter().try_for_each(|&control| self.ports.check_bearer_destination("control", control))?;
        spec.subchannels().iter().try_for_each(|subchannel| {
            let floor = subchannel.floor.map(|(_, port)| SocketAddr::new(subchannel.media.ip(), port));
            let mut addresses = floor.into_iter().chain([subchannel.media]);
            addresses.try_for_each(|address| self.ports.check_bearer_destination("subchannels", address))
        })
    }

    /// A stored bearer is restored even if it points where a new one may not. It then gets a tunnel to port 0, to which
    /// the kernel sends nothing.
    pub(super) fn confine_bearer(&self, spec: &BearerSpec, bearer: &mut Bearer) {
        let Err(problem) = self.check_bearer_destinations(spec) else { return };
        tracing::warn!(bearer = ?bearer.name, cause = problem.detail(), "nothing is sent on a stored bearer");
        let nowhere = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        // The inner header needs a source of the subchannels' IP family.
        let group = bearer.control.or(bearer.subchannels.first().map(|subchannel| subchannel.media));
        bearer.delivery = Delivery::Tunnel { to: nowhere, source: group.unwrap_or(nowhere).ip(), ttl: 1 };
    }

    /// The workers learn of it when its mappings are sent again.
    pub(super) fn insert_bearer(&mut self, mut bearer: Bearer, spec: BearerSpec, revision: u64) {
        [bearer.control_key, bearer.floor_key] =
            [&spec.control_key, &spec.floor_key].map(|key| Some(Box::new(self.hold_key(&key.as_ref()?.current))));
        let name = bearer.name.clone();
        let (calls, reports) = self.bearers.remove(&name).map(|old| (old.calls, old.reports)).unwrap_or_default();
        self.bearers.insert(name, BearerEntry { bearer: Arc::new(bearer), spec, revision, calls, reports });
    }

    pub(crate) fn delete_bearer(&mut self, name: &str, if_match: IfMatch<'_>) -> Result<Option<Pending>, Problem> {
        self.bearers.get(name).iter().try_for_each(|entry| if_match.check(Some(entry.revision)))?;
        Ok(self.remove_bearer(name))
    }

    /// The calls on it are unmapped, and so are those that were announced on it.
    pub(super) fn remove_bearer(&mut self, name: &str) -> Option<Pending> {
        self.bearers.get(name)?;
        let users = self.mappings_using(name);
        let applied = users.iter().filter_map(|(call, mapped)| self.remove_mapping(call, mapped)).reduce(Pending::and);
        self.will_change(|| Key::Bearer(name.into()));
        // The reports lapse. Workers need not hear of that, since the bearer's id is never used again.
        for call in self.bearers.remove(name).into_iter().flat_map(|entry| entry.reports.into_keys()) {
            let legs = self.calls.get(&*call).into_iter().flat_map(|call| &call.legs);
            let lapsed = legs.filter_map(|(leg_name, leg)| {
                let mut spec = leg.spec.unpack();
                spec.bearer.take_if(|bearer| **bearer == *name).map(|_| (leg_name.clone(), PackedLeg::new(&spec)))
            });
            for (leg_name, spec) in lapsed.collect::<Vec<_>>() {
                self.will_change(|| Key::leg(&call, &leg_name));
                let revision = self.next_revision();
                let leg = self.calls.get_mut(&*call).and_then(|call| call.legs.get_mut(&leg_name));
                leg.into_iter().zip([spec]).for_each(|(leg, spec)| (leg.spec, leg.revision) = (spec, revision));
            }
        }
        applied
    }

    pub(crate) fn page(&mut self, name: &str, request: PageRequest) -> Result<Pending, Problem> {
        let (bearer, group) = (self.bearer(name)?.bearer.clone(), request.checked()?);
        if bearer.control.is_none() {
            return Err(Problem::new(Code::Conflict, "the bearer has no `control` address to page on"));
        }
        Ok(self.workers.send(self.workers_by_load()[0], Command::Page { bearer, group, ssrc: random_ssrc() }))
    }

    /// The bearer on which a leg reports listening.
    pub(super) fn bearer_id(&self, leg: &LegSpec) -> Result<Option<BearerId>, Problem> {
        let find = |name: &Arc<str>| {
            let entry = self
                .bearers
                .get(name)
                .ok_or_else(|| Problem::invalid("bearer", format_args!("is `{name}`, which does not exist")));
            entry.map(|entry| entry.bearer.id)
        };
        leg.bearer.as_ref().map(find).transpose()
    }

    /// For a leg that starts or stops reporting what `leg` says.
    pub(super) fn count_report(&mut self, call: &str, leg: &LegSpec, change: isize) {
        let Some(entry) = leg.bearer.as_ref().and_then(|name| self.bearers.get_mut(name)) else { return };
        let count = entry.reports.remove(call).unwrap_or(0).saturating_add_signed(change);
        entry.reports.extend((count > 0).then(|| (call.into(), count)));
    }

    pub(super) fn bearer(&self, name: &str) -> Result<&BearerEntry, Problem> {
        self.bearers.get(name).ok_or_else(|| Problem::new(Code::NotFound, format!("there is no bearer `{name}`")))
    }
}

impl BearerEntry {
    fn view(&self) -> BearerView {
        BearerView::new(self.bearer.name.clone(), self.spec.clone(), self.revision)
    }
}
