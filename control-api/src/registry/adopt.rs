//! Making the registry as records say: after a restart, in a hand-over, in a standby, and to take back what could not be saved.
//!
//! The changes must be in the order of their keys, and lead from one consistent state to another. All of them go
//! through [`Registry::make_way`] first, since two resources may have swapped an id, an address or a session. Then each
//! goes through [`Registry::adopt`]. A call that this makes is dormant, until it is [woken](super::wake).

use std::net::IpAddr;
use std::sync::Arc;

use floorplane_engine::{BearerId, CallId, CallRelease, Command, LegId, Ssrc};

use super::legs::Greeting;
use super::{CallEntry, LegEntry, MappingEntry, Registry, SessionEntry};
use crate::ports::BlockId;
use crate::store::BadRecord;
use floorplane_model::LearnedPorts as Learned;
use floorplane_model::{BearerRecord, CallRecord, Change, LegRecord, MappingRecord, Record, SessionRecord};
use floorplane_model::{CallSpec, LegSpec, PackedLeg, SessionSpec};
use floorplane_model::{Code, Problem};
use floorplane_model::{Key, Part};

/// A call's home is chosen by so many of its legs.
const LEGS_FOR_A_HOME: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Occasion {
    Restart,
    HandOver,
    Follow,
    Undo,
}

impl Registry {
    /// Removes what is gone or has been replaced, and frees what the rest holds of its neighbours.
    pub(crate) fn make_way(&mut self, changes: &[Change], occasion: Occasion) {
        // A record whose block cannot be bound is refused when its turn comes.
        _ = super::reopen_blocks(&mut self.ports, changes);
        let farewell =
            if occasion == Occasion::Undo { CallRelease::Disconnect { cause: None } } else { CallRelease::Silent };
        for (key, record) in changes.iter().rev() {
            if record.as_ref().is_none_or(|record| !self.is_the_same(key, record)) {
                match key {
                    Key::Node => {}
                    Key::SrtcpKey(fingerprint) => self.ledgers.remove(*fingerprint),
                    Key::Bearer(name) => _ = self.remove_bearer(name),
                    Key::Session(name) => _ = self.remove_session(name),
                    Key::Call(call, Part::Itself) => _ = self.remove_call(call, farewell),
                    Key::Call(call, Part::Leg(leg)) => _ = self.take_leg(call, leg, farewell),
                    Key::Call(call, Part::Mapping(bearer)) => _ = self.remove_mapping(call, bearer),
                    Key::Link(call) => _ = self.remove_link(call),
                }
            }
        }
        for (key, _) in changes {
            match key {
                Key::Session(name) => {
                    let session = self.sessions.get(name);
                    session.into_iter().for_each(|session| self.ports.release(session.block, &session.spec.as_leg()));
                }
                Key::Call(call, Part::Leg(leg)) => _ = self.unlist_leg(call, leg),
                _ => {}
            }
        }
    }

    /// Takes the first of `changes`; the others only help to place a call. A new one that is refused leaves no trace.
    pub(crate) fn adopt(&mut self, changes: &[Change], occasion: Occasion) -> Result<(), Problem> {
        let Some(((key, Some(record)), later)) = changes.split_first() else { return Ok(()) };
        let revision = match (key, record) {
            (Key::Node, Record::Node(node)) => {
                // Spare indices may have raised the count since a change that is now taken back.
                (self.boot_id, self.restarts) = (node.boot_id.clone(), self.restarts.max(node.restarts));
                (self.node, self.node_revision) = (node.spec.clone(), node.revision);
                self.ledgers.adopt_base(node.indices, node.restarts, occasion);
                node.last_revision
            }
            (Key::SrtcpKey(fingerprint), Record::SrtcpKey(ledger)) => {
                self.ledgers.adopt(*fingerprint, ledger, occasion);
                return Ok(());
            }
            (Key::Bearer(name), Record::Bearer(bearer)) => self.adopt_bearer(name, bearer).map(|()| bearer.revision)?,
            (Key::Session(name), Record::Session(session)) => {
                self.adopt_session(name, session).map(|()| session.revision)?
            }
            (Key::Call(name, Part::Itself), Record::Call(call)) => {
                self.adopt_call(name, call, later)?;
                if occasion == Occasion::Follow {
                    self.lull(name);
                }
                call.revision
            }
            (Key::Call(call, Part::Leg(name)), Record::Leg(leg)) => {
                self.adopt_leg((call, name), leg, occasion).map(|()| leg.revision)?
            }
            (Key::Call(call, Part::Mapping(bearer)), Record::Mapping(mapping)) => {
                self.adopt_mapping((call, bearer), mapping).map(|()| mapping.revision)?
            }
            (Key::Link(call), Record::Link(link)) => self.adopt_link(call, link).map(|()| link.revision)?,
            _ => unreachable!("a record is of its key's kind"),
        };
        self.last_revision = self.last_revision.max(revision);
        Ok(())
    }

    /// `before` has each record as it is to be again. Returns those that cannot be.
    pub(super) fn undo(&mut self, before: &[Change]) -> Vec<BadRecord> {
        self.make_way(before, Occasion::Undo);
        let (mut revived, mut refused) = (Vec::new(), Vec::new());
        for (index, (key, record)) in before.iter().enumerate() {
            if let (Key::Call(name, Part::Itself), Some(_)) = (key, record) {
                revived.extend((!self.calls.contains_key(name)).then(|| name.clone()));
            }
            if let Err(problem) = self.adopt(&before[index..], Occasion::Undo) {
                refused.push(BadRecord::new(&before[index], problem.detail()));
            }
        }
        revived.iter().for_each(|call| self.revive(call));
        refused
    }

    /// Whether the resource under that key can be changed into the record, and need not be made anew.
    fn is_the_same(&self, key: &Key, record: &Record) -> bool {
        match (key, record) {
            (Key::Bearer(name), Record::Bearer(new)) => {
                self.bearers.get(name).is_some_and(|old| old.bearer.id.0 == new.id)
            }
            (Key::Session(name), Record::Session(new)) => self.sessions.get(name).is_some_and(|old| {
                let block = self.ports.find_announced(new.local, new.spec.as_leg().network.as_deref());
                (old.id.0, old.ssrc.0, Some(old.block)) == (new.id, new.ssrc, block)
            }),
            (Key::Call(name, _), Record::Call(new)) => {
                self.calls.get(name).is_some_and(|old| (old.id.0, old.ssrc.0) == (new.id, new.ssrc))
            }
            (Key::Call(call, Part::Leg(name)), Record::Leg(new)) => {
                self.calls.get(call).and_then(|call| call.legs.get(name)).is_some_and(|old| {
                    // Not by the address alone, which two networks may share.
                    let spec = new.spec.unpack();
                    let block = new.local.and_then(|local| self.ports.find_announced(local, spec.network.as_deref()));
                    let old_block = old.has_own_ports.then_some(old.block);
                    (old.id.0, old_block, old.spec.unpack().session) == (new.id, block, spec.session)
                })
            }
            (Key::Link(call), Record::Link(link)) => self.has_link_like(call, link),
            _ => true,
        }
    }

    /// For one that is about to be changed.
    fn unlist_leg(&mut self, call_name: &str, name: &str) -> Option<()> {
        let leg = self.calls.get(call_name)?.legs.get(name)?;
        let spec = leg.spec.unpack();
        if leg.has_own_ports {
            self.ports.release(leg.block, &spec);
        }
        self.count_report(call_name, &spec, -1);
        let codec = self.codec_of(&spec);
        self.calls.get_mut(call_name).map(|call| call.codecs = call.codecs.changed(codec, None))
    }

    fn adopt_bearer(&mut self, name: &Arc<str>, record: &BearerRecord) -> Result<(), Problem> {
        let mut bearer = self.bearer_from(name, BearerId(record.id), &record.spec)?;
        self.confine_bearer(&record.spec, &mut bearer);
        self.last_bearer_id = self.last_bearer_id.max(record.id);
        self.insert_bearer(bearer, record.spec.clone(), record.revision);
        self.mappings_using(name).iter().for_each(|(call, mapped)| _ = self.send_mapping(call, mapped));
        Ok(())
    }

    fn adopt_session(&mut self, name: &Arc<str>, record: &SessionRecord) -> Result<(), Problem> {
        let mut client = record.spec.as_leg();
        let block = self.own_block(&mut client, Some(record.local))?;
        let old = self.sessions.remove(name);
        if old.is_none() {
            claimed(self.leg_ids.claim(record.id))?;
            self.load[self.ports.block(block).worker] += 1;
        }
        self.ports.claim(block, &client);
        let nat_ip = client.nat_ip;
        let session = SessionEntry {
            id: LegId(record.id),
            block,
            ssrc: Ssrc(record.ssrc),
            spec: SessionSpec::from_leg(client),
            revision: record.revision,
            learned: record.learned,
            leg: old.and_then(|old| old.leg),
        };
        self.sessions.insert(name.clone(), Box::new(session));
        self.send_session(name)?;
        self.recall_ports(self.id_of_session(name)?, block, nat_ip, record.learned);
        Ok(())
    }

    fn adopt_call(&mut self, name: &Arc<str>, record: &CallRecord, later: &[Change]) -> Result<(), Problem> {
        if !self.calls.contains_key(name) {
            claimed(self.call_ids.claim(record.id))?;
            let (id, ssrc, worker) = (CallId(record.id), Ssrc(record.ssrc), self.home_for(name, later));
            self.load[worker] += 1;
            let call = CallEntry::new(id, worker, ssrc, record.spec.clone());
            self.calls.insert(name.clone(), Box::new(call));
            self.workers.send(
                worker,
                Command::RestoreCall(id, Box::new(record.spec.config(name.clone(), ssrc, &crate::host::SystemHost))),
            );
        }
        let call = self.calls.get_mut(name).expect("the call exists by now");
        (call.revision, call.created_ms, call.sequence) = (record.revision, record.created_ms, record.sequence);
        (call.ends_with_last_leg, call.dialog) = (record.ends_with_last_leg, record.dialog.clone());
        if call.spec != record.spec {
            call.spec = record.spec.clone();
            self.send_call(name);
        }
        Ok(())
    }

    /// The worker that has the most of its legs. Their ports decide that, and the number of workers may be new.
    fn home_for(&self, name: &Arc<str>, later: &[Change]) -> usize {
        let mut legs = vec![0; self.load.len()];
        for (key, record) in later.iter().take(LEGS_FOR_A_HOME) {
            let (Key::Call(call, _), Some(Record::Leg(leg))) = (key, record) else { break };
            let block = match leg.local {
                _ if call != name => break,
                Some(local) => self.ports.find(local),
                None => leg.spec.unpack().session.and_then(|session| Some(self.sessions.get(&session)?.block)),
            };
            block.into_iter().for_each(|block| legs[self.ports.block(block).worker] += 1);
        }
        self.workers_by_load().into_iter().rev().max_by_key(|&worker| legs[worker]).expect("there is a worker")
    }

    fn adopt_leg(
        &mut self,
        (call_name, name): (&Arc<str>, &Arc<str>),
        record: &LegRecord,
        occasion: Occasion,
    ) -> Result<(), Problem> {
        let (call_name, call) = self.call(call_name)?;
        let (call_name, is_new, mut spec) = (call_name.clone(), !call.legs.contains_key(name), record.spec.unpack());
        // Without its bearer it still hears, by unicast.
        spec.bearer.take_if(|bearer| !self.bearers.contains_key(bearer));
        let block = match spec.session {
            Some(_) => self.check_session_for(&mut spec, is_new)?,
            None => self.own_block(&mut spec, record.local)?,
        };
        // The call may have changed since its Connect, in a way that one could not tell of.
        let told = spec.session_call(&call.spec).or_else(|_| spec.session_call(&CallSpec::default()))?;
        let knows = matches!(occasion, Occasion::HandOver | Occasion::Follow)
            || (occasion == Occasion::Restart && record.accepted);
        let greeting = told.filter(|_| is_new).map(if knows { Greeting::Reconnect } else { Greeting::Connect });

        let (id, &LegRecord { revision, learned, accepted, .. }) = (LegId(record.id), record);
        if is_new {
            claimed(self.leg_ids.claim(id.0))?;
            self.insert_leg((&call_name, name), id, block, &spec, revision);
        } else {
            if spec.session.is_none() {
                self.ports.claim(block, &spec);
            }
            self.count_report(&call_name, &spec, 1);
        }
        let codec = self.codec_of(&spec);
        let call = self.calls.get_mut(&call_name).expect("the call has just been found");
        call.codecs = call.codecs.changed(None, codec);
        let leg: &mut LegEntry = call.legs.get_mut(name).expect("the leg exists by now");
        (leg.revision, leg.learned, leg.accepted) = (revision, learned, accepted);
        if !is_new {
            leg.spec = PackedLeg::new(&spec);
        }
        self.send_leg((&call_name, name), &spec, false, greeting)?;
        self.ports.note_learned(block, &spec, learned.port(floorplane_engine::Channel::Media));
        self.recall_ports(id, block, spec.nat_ip, learned);
        Ok(())
    }

    fn adopt_mapping(&mut self, (call, bearer): (&Arc<str>, &Arc<str>), record: &MappingRecord) -> Result<(), Problem> {
        let (entry, on) = (self.call(call)?.1, &self.bearer(bearer)?.bearer);
        self.check_mapping_has_bearers(&record.spec, on)?;
        entry.check_room_for_mapping(bearer)?;
        let mapping = MappingEntry { spec: record.spec.clone(), revision: record.revision, in_use: record.in_use };
        self.edit_mappings(call, |call| call.mappings.insert(bearer.clone(), mapping));
        self.send_mapping(call, bearer);
        Ok(())
    }

    /// The block of a client that sends to `local`. Its network may have been given another name.
    fn own_block(&self, client: &mut LegSpec, local: Option<std::net::SocketAddr>) -> Result<BlockId, Problem> {
        let block = local.and_then(|local| self.ports.find_announced(local, client.network.as_deref()));
        let block = block.ok_or_else(|| Problem::invalid("local", "is not a port of the pool"))?;
        let interface = self.ports.interface_of(block);
        client.nat_ip.take_if(|&mut ip| !self.ports.may_be_nat(ip, interface));
        if let Err(problem) = self.ports.check_destinations(client, interface) {
            tracing::warn!(user = ?client.user, cause = problem.detail(), "a stored client is sent nothing there");
        }
        client.network = Some(self.ports.network(interface));
        Ok(block)
    }

    fn recall_ports(&mut self, id: LegId, block: BlockId, nat_ip: Option<IpAddr>, learned: Learned) {
        let may_send = |port| nat_ip.is_none_or(|ip| self.ports.may_send(block, (ip, port).into()));
        for (channel, port) in learned.ports().filter(|&(_, port)| may_send(port)) {
            self.workers.send(self.ports.block(block).worker, Command::RestorePort(id, channel, port));
        }
    }
}

pub(super) fn claimed(was_free: bool) -> Result<(), Problem> {
    if was_free { Ok(()) } else { Err(Problem::of_field(Code::Conflict, "id", "is that of another record")) }
}
