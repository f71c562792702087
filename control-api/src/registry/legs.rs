//! Creating, changing and deleting legs.

use std::sync::Arc;
use std::time::Instant;

use floorplane_engine::LegId;
use floorplane_runtime::Command;

use super::calls::check_parties;
use super::{CallEntry, IfMatch, LegEntry, Paging, Registry, Write};
use crate::model::{Body, CallSpec, LegChange, LegSpec, LegView, Page};
use crate::ports::{BlockId, Interface};
use crate::problem::{Code, Problem};
use crate::workers::Pending;

/// A leg, but for the part that its worker is about to tell.
#[derive(Debug)]
pub(crate) struct PendingLeg(LegView, Pending);

impl PendingLeg {
    pub(crate) async fn view(self) -> LegView {
        self.0.with_status(&self.1.leg().await)
    }
}

impl Registry {
    pub(crate) fn read_leg(&mut self, call: &str, name: &str) -> Result<PendingLeg, Problem> {
        let (_, call) = self.call(call)?;
        let (name, leg) = call.leg(name)?;
        let (view, worker, id) = (self.leg_view(call, name, leg), call.worker, leg.id);
        Ok(PendingLeg(view, self.workers.send(worker, Command::ReadLeg(id))))
    }

    pub(crate) fn list_legs(&mut self, call: &str, paging: &Paging) -> Result<Page<PendingLeg>, Problem> {
        let Page { items: page, next } = paging.of(&self.call(call)?.1.legs);
        let names: Vec<_> = page.into_iter().map(|(name, _)| name.clone()).collect();
        Ok(Page { items: names.iter().map(|name| self.read_leg(call, name)).collect::<Result<_, _>>()?, next })
    }

    /// Also tells whether the leg is new. With `create_call`, a call that is missing is made for it.
    pub(crate) fn write_leg(
        &mut self,
        (call_name, name): (&str, &str),
        write: Write,
        body: Body,
        if_match: IfMatch<'_>,
        create_call: bool,
    ) -> Result<(bool, PendingLeg), Problem> {
        let call = match self.call(call_name) {
            Err(missing) if write == Write::Patch || !create_call => return Err(missing),
            found => found.ok().map(|(_, call)| call),
        };
        let current = match call.map(|call| call.leg(name)) {
            Some(Err(missing)) if write == Write::Patch => return Err(missing),
            found => found.and_then(Result::ok).map(|(_, leg)| leg),
        };
        if_match.check(current.map(|leg| leg.revision))?;
        let mut change = LegChange::parse(body, current.filter(|_| write == Write::Patch).map(|leg| &leg.spec))?;
        self.ports.check_not_ours(&change.spec)?;
        let wish = change.local.as_ref().and_then(|local| self.ports.find(local.media?));
        let present = current.map(|leg| leg.block).or(wish).map(|block| self.ports.interface_of(block));
        let interface = self.ports.interface_for(&change.spec, present)?;
        change.spec.network = Some(self.ports.network(interface));
        if let Some(call) = call {
            let others = call.legs.iter().filter(|(other, _)| ***other != *name).map(|(_, leg)| &leg.spec);
            check_parties(&call.spec, others.chain([&change.spec]), "user")?;
        }

        let created = current.is_none();
        if created {
            self.create_leg(call_name, name, change.spec, interface, wish)?;
        } else {
            self.change_leg(call_name, name, change.spec, interface)?;
        }
        // A repeated PUT must change nothing, so its request is not made again.
        let request_floor = change.request_floor && (created || write == Write::Patch);
        Ok((created, self.send_leg(call_name, name, request_floor)?))
    }

    /// `None` if there was no such leg.
    pub(crate) fn delete_leg(
        &mut self,
        call: &str,
        name: &str,
        if_match: IfMatch<'_>,
    ) -> Result<Option<Pending>, Problem> {
        let leg = self.calls.get(call).and_then(|call| call.legs.get(name));
        leg.iter().try_for_each(|leg| if_match.check(Some(leg.revision)))?;
        Ok(self.remove_leg(call, name))
    }

    pub(super) fn remove_leg(&mut self, call_name: &str, name: &str) -> Option<Pending> {
        let call = self.calls.get_mut(call_name)?;
        let leg = call.legs.remove(name)?;
        call.written = Instant::now();
        let (worker, ends) = (call.worker, call.ends_with_last_leg && call.legs.is_empty());
        let applied = self.free_leg(worker, &leg);
        if ends { self.remove_call(call_name) } else { Some(applied) }
    }

    /// For a leg that has been taken out of its call.
    pub(super) fn free_leg(&mut self, worker: usize, leg: &LegEntry) -> Pending {
        self.ports.release(leg.block, &leg.spec);
        if let Some(ip) = leg.spec.nat_ip {
            self.ports.rest(leg.block, ip);
        }
        self.leg_ids.give_back(leg.id.0);
        self.load[worker] -= 1;
        self.workers.send(worker, Command::RemoveLeg(leg.id))
    }

    fn create_leg(
        &mut self,
        call_name: &str,
        name: &str,
        spec: LegSpec,
        interface: Interface,
        wish: Option<BlockId>,
    ) -> Result<(), Problem> {
        if self.leg_ids.in_use() >= self.max_legs {
            return Err(Problem::new(
                Code::Full,
                format!("the node holds {} legs, which is its --max-legs", self.max_legs),
            ));
        }
        // A call's legs are on its home worker. Until it has one, any worker will do as its home.
        let call = self.call(call_name).ok();
        let workers = match call {
            Some((_, call)) if !call.legs.is_empty() => vec![call.worker],
            Some((_, call)) => [vec![call.worker], self.workers_by_load()].concat(),
            None => self.check_room_for_call().map(|()| self.workers_by_load())?,
        };
        let call_name = call.map_or_else(|| call_name.into(), |(name, _)| name.clone());
        let block = wish
            .filter(|&block| self.ports.interface_of(block) == interface && self.ports.clash(block, &spec).is_none())
            .filter(|&block| workers.contains(&self.ports.block(block).worker))
            .or_else(|| workers.iter().find_map(|&worker| self.ports.choose(interface, worker, &spec)))
            .ok_or_else(|| self.ports.exhausted(interface, workers[0]))?;
        let worker = self.ports.block(block).worker;
        if self.calls.contains_key(&call_name) {
            self.move_call(&call_name, worker);
        } else {
            self.insert_call(call_name.clone(), CallSpec::default().checked(&call_name)?, worker, true);
            self.send_call(&call_name);
        }

        self.ports.claim(block, &spec);
        self.load[worker] += 1;
        let id = LegId(self.leg_ids.take());
        let leg = LegEntry { id, block, spec, revision: self.next_revision(), written: Instant::now() };
        self.calls.get_mut(&call_name).expect("the call exists by now").legs.insert(name.into(), Box::new(leg));
        Ok(())
    }

    /// A leg keeps its ports, unless it goes to another network or IP family.
    fn change_leg(&mut self, call: &str, name: &str, spec: LegSpec, interface: Interface) -> Result<(), Problem> {
        let call = self.calls.get_mut(call).expect("the call has just been found");
        let leg = call.legs.get_mut(name).expect("the leg has just been found");
        if leg.spec == spec {
            return Ok(());
        }
        let ports = &mut self.ports;
        ports.release(leg.block, &leg.spec);
        let placed = if ports.interface_of(leg.block) == interface {
            let detail = "cannot be told from that of another leg on the same port: delete this leg and create it anew";
            ports
                .clash(leg.block, &spec)
                .map_or(Ok(leg.block), |field| Err(Problem::of_field(Code::Conflict, field, detail)))
        } else {
            ports.choose(interface, call.worker, &spec).ok_or_else(|| ports.exhausted(interface, call.worker))
        };
        let block = placed.inspect_err(|_| ports.claim(leg.block, &leg.spec))?;
        ports.claim(block, &spec);
        if let Some(ip) = leg.spec.nat_ip.filter(|&ip| (block, spec.nat_ip) != (leg.block, Some(ip))) {
            ports.rest(leg.block, ip);
        }
        self.last_revision += 1;
        (leg.block, leg.spec, leg.revision) = (block, spec, self.last_revision);
        Ok(())
    }

    /// Also when nothing has changed, since a write puts off the leg's expiry.
    fn send_leg(&mut self, call_name: &str, name: &str, request_floor: bool) -> Result<PendingLeg, Problem> {
        if let Some(call) = self.calls.get_mut(call_name)
            && let Some(leg) = call.legs.get_mut(name)
        {
            (call.written, leg.written) = (Instant::now(), Instant::now());
        }
        let (_, call) = self.call(call_name)?;
        let (name, leg) = call.leg(name)?;
        let config = Box::new(leg.spec.config(name.clone(), self.ports.block(leg.block).index));
        let command = Command::PutLeg { call: call.id, leg: leg.id, config, request_floor };
        let (view, worker) = (self.leg_view(call, name, leg), call.worker);
        Ok(PendingLeg(view, self.workers.send(worker, command)))
    }

    fn leg_view(&self, call: &CallEntry, name: &Arc<str>, leg: &LegEntry) -> LegView {
        LegView::new(name.clone(), leg.spec.clone(), self.ports.announced(leg.block), call.ssrc, leg.revision)
    }
}
