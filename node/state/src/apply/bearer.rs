//! Applying the records of bearers and mappings. A worker knows a bearer only through the mappings that name it.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use floorplane_engine::{Bearer, BearerId, Command, Delivery, MappingConfig};
use floorplane_model::{BearerRecord, Key, MappingRecord, PackedLeg, Part, Problem};

use crate::entries::{BearerEntry, MappingEntry};
use crate::plan::{check_bearer_destinations, check_mapping_fits};
use crate::source::Source;
use crate::state::State;

impl State {
    pub(crate) fn put_bearer(&mut self, name: &Arc<str>, record: &BearerRecord) -> Result<(), Problem> {
        let spec = &record.spec;
        let (tmgi, subchannels) = (spec.tmgi()?, spec.subchannels());
        let mut delivery = spec.delivery(&self.config.media_ips, &*self.machine)?;
        if let Err(problem) = check_bearer_destinations(self, spec) {
            self.effects.confined.push((Key::Bearer(name.clone()), problem));
            // The kernel sends nothing to port 0. The inner header still needs a source of the subchannels' IP family.
            let nowhere = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
            let group = spec.control.or(subchannels.first().map(|subchannel| subchannel.media));
            delivery = Delivery::Tunnel { to: nowhere, source: group.unwrap_or(nowhere).ip(), ttl: 1 };
        }

        let old = self.bearers.remove(name);
        let bearer = Arc::new(Bearer {
            id: BearerId(record.id),
            name: name.clone(),
            tmgi,
            delivery,
            control: spec.control,
            subchannels,
            occupancy: old.as_ref().map(|old| old.bearer.occupancy.clone()).unwrap_or_default(),
            control_key: spec.control_key.as_ref().map(|key| Box::new(self.hold_key(&key.current))),
            floor_key: spec.floor_key.as_ref().map(|key| Box::new(self.hold_key(&key.current))),
        });
        let (calls, listeners) = old.map(|old| (old.calls, old.listeners)).unwrap_or_default();
        let entry = BearerEntry { bearer, spec: spec.clone(), revision: record.revision, calls, listeners };
        self.bearers.insert(name.clone(), entry);
        self.last_bearer_id = self.last_bearer_id.max(record.id);
        for (call, mapped) in self.mappings_using(name) {
            self.send_mapping(&call, &mapped);
        }
        Ok(())
    }

    /// The calls that are mapped to the bearer or announced on it are unmapped, and its listeners go back to unicast.
    pub(crate) fn remove_bearer(&mut self, name: &Arc<str>) {
        if !self.bearers.contains_key(name) {
            return;
        }
        for (call, mapped) in self.mappings_using(name) {
            self.remove_mapping(&call, &mapped);
        }
        self.note_inverse(&Key::Bearer(name.clone()));
        let entry = self.bearers.remove(name).expect("the bearer has just been found");
        // The workers need not be told about the listeners, because the bearer's id is never used again.
        for call in entry.listeners.into_keys() {
            for leg_name in Vec::from_iter(self.calls[&call].legs.keys().cloned()) {
                let mut spec = self.calls[&call].legs[&leg_name].spec.unpack();
                if spec.bearer.take_if(|bearer| bearer == name).is_some() {
                    self.note_inverse(&Key::Call(call.clone(), Part::Leg(leg_name.clone())));
                    let leg = self.calls.get_mut(&call).and_then(|call| call.legs.get_mut(&leg_name));
                    let leg = leg.expect("the leg has just been found");
                    self.last_revision += 1;
                    leg.spec = PackedLeg::new(&spec);
                    leg.revision = self.last_revision;
                }
            }
        }
    }

    pub(crate) fn put_mapping(
        &mut self,
        (call, bearer): (&Arc<str>, &Arc<str>),
        record: &MappingRecord,
        source: Source,
    ) -> Result<(), Problem> {
        let entry = self.call(call)?.1;
        check_mapping_fits(self, entry, &record.spec, &self.bearer(bearer)?.bearer)?;
        let observed = entry.mappings.get(bearer).filter(|_| source.is_live()).map(|old| old.in_use);
        let in_use = observed.unwrap_or(record.in_use);
        let mapping = MappingEntry { spec: record.spec.clone(), revision: record.revision, in_use };
        self.replace_mapping(call, bearer, Some(mapping));
        self.send_mapping(call, bearer);
        Ok(())
    }

    pub(crate) fn remove_mapping(&mut self, call: &Arc<str>, bearer: &Arc<str>) {
        if self.take_mapping(call, bearer) {
            let call = &self.calls[call];
            self.effects.send(call.home, Command::RemoveMapping(call.id, self.bearers[bearer].bearer.id));
        }
    }

    /// Removes a mapping without telling the worker. Returns whether there was one.
    pub(crate) fn take_mapping(&mut self, call: &Arc<str>, bearer: &Arc<str>) -> bool {
        let exists = self.calls.get(call).is_some_and(|call| call.mappings.contains_key(bearer));
        if exists {
            self.note_inverse(&Key::Call(call.clone(), Part::Mapping(bearer.clone())));
            self.replace_mapping(call, bearer, None);
        }
        exists
    }

    pub(crate) fn send_mapping(&mut self, call: &str, bearer: &str) {
        let call = &self.calls[call];
        let spec = &call.mappings[bearer].spec;
        let config = MappingConfig {
            bearer: self.bearers[bearer].bearer.clone(),
            announce_on: self.bearers[spec.announce_on.as_deref().unwrap_or(bearer)].bearer.clone(),
            group: call.spec.group(),
            subchannel: spec.subchannel,
            on_demand: spec.is_on_demand(),
            timers: call.spec.mapping_timers(),
        };
        self.effects.send(call.home, Command::PutMapping(call.id, Box::new(config)));
    }

    /// Sets or removes a mapping, and updates the bearers' lists of calls and the claims on the subchannels.
    fn replace_mapping(&mut self, call_name: &Arc<str>, bearer: &Arc<str>, new: Option<MappingEntry>) {
        let mappings = &mut self.calls.get_mut(call_name).expect("a call outlasts its mappings").mappings;
        let old = mappings.remove(bearer);
        // Workers read the claims at any time. The new one is made first, so that one which stays is never given up.
        for (mapping, is_claimed) in [(&new, true), (&old, false)] {
            if let Some(index) = mapping.as_ref().and_then(|mapping| mapping.spec.subchannel) {
                self.bearers[bearer].bearer.occupancy.set_claimed(index, is_claimed);
            }
        }
        let announcers = [&old, &new].map(|mapping| mapping.as_ref().and_then(|one| one.spec.announce_on.clone()));
        if let Some(new) = new {
            mappings.insert(bearer.clone(), new);
        }
        for name in announcers.iter().flatten().chain([bearer]) {
            let is_announcer = mappings.values().any(|mapping| mapping.spec.announce_on.as_ref() == Some(name));
            let calls = &mut self.bearers.get_mut(name).expect("a bearer outlasts its mappings").calls;
            if is_announcer || mappings.contains_key(name) {
                calls.insert(call_name.clone());
            } else {
                calls.remove(call_name);
            }
        }
    }
}
