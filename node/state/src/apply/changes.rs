//! Applying a set of changes: first the removals, then the records.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use floorplane_model::{Change, Key, LegSpec, NodeRecord, Part, Problem, Record};

use crate::entries::Endpoint;
use crate::machine::BindError;
use crate::source::Source;
use crate::state::State;

struct AbortOnDrop;

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        std::process::abort();
    }
}

impl State {
    /// Makes the state as the changes say. They must lead from one consistent state to another, and their records
    /// must be in the order of their keys. Deleting a resource also deletes whatever depends on it.
    ///
    /// Returns the index of each record that cannot be served here, with the reason. Such a record changes nothing.
    ///
    /// A panic in here ends the process. It would leave the tables half changed, which no inverse can repair, and they
    /// would then be committed.
    pub fn apply(&mut self, changes: &[Change], source: Source) -> Vec<(usize, Problem)> {
        let guard = AbortOnDrop;
        // A record whose block cannot be bound is refused when its turn comes.
        _ = self.open_blocks(changes);
        // The two sides of a merge may have given one id to different legs.
        if !matches!(source, Source::Merge) {
            self.rename_legs(changes);
        }
        // Removals come first, because a new resource may have the id or the session of one that is removed.
        for (key, record) in changes {
            if self.must_remove(key, record) {
                self.remove(key, source);
            }
        }

        let mut refused = Vec::new();
        let mut restored_calls = Vec::new();
        for (index, (key, record)) in changes.iter().enumerate() {
            let Some(record) = record else { continue };
            if let Key::Call(name, Part::Itself) = key
                && matches!(source, Source::Undo | Source::Merge)
                && !self.calls.contains_key(name)
            {
                restored_calls.push(name);
            }
            self.note_inverse(key);
            match self.put(key, record, &changes[index + 1..], source) {
                Ok(()) => self.last_revision = self.last_revision.max(record.revision().unwrap_or(0)),
                Err(problem) => refused.push((index, problem)),
            }
        }
        for name in restored_calls {
            self.resume_restored_call(name);
        }
        std::mem::forget(guard);
        refused
    }

    /// The removals with which [`Self::apply`] would begin. Once these have been applied, a large set of changes can
    /// be applied in parts.
    pub fn removals(&self, changes: &[Change]) -> Vec<Change> {
        let removed = changes.iter().filter(|(key, record)| self.must_remove(key, record));
        removed.map(|(key, _)| (key.clone(), None)).collect()
    }

    /// Binds the further port blocks that the records' clients send to. The error names the first that cannot be bound.
    pub fn open_blocks(&mut self, changes: &[Change]) -> Result<(), (SocketAddr, BindError)> {
        self.ports.open_blocks(changes)
    }

    pub fn has_media_port(&self, announced: SocketAddr) -> bool {
        self.ports.find_announced(announced, None).is_some()
    }

    /// Must be called before an entry is changed or removed.
    pub(crate) fn note_inverse(&mut self, key: &Key) {
        if let Some(mut inverse) = self.inverse.take() {
            inverse.push((key.clone(), self.record(key)));
            self.inverse = Some(inverse);
        }
    }

    /// Stops collecting the inverse, and returns it in the order of its keys.
    pub(crate) fn take_inverse(&mut self) -> Vec<Change> {
        let mut inverse = self.inverse.take().unwrap_or_default();
        // The sort is stable, so the earliest version of each record is the one that stays.
        inverse.sort_by(|(one, _), (other, _)| one.cmp(other));
        inverse.dedup_by(|(later, _), (earlier, _)| later == earlier);
        inverse
    }

    fn put(&mut self, key: &Key, record: &Record, later: &[Change], source: Source) -> Result<(), Problem> {
        match (key, record) {
            (Key::Node, Record::Node(node)) => self.put_node(node, source),
            (Key::SrtcpKey(fingerprint), Record::SrtcpKey(record)) => self.srtcp.put(*fingerprint, record, source),
            (Key::Bearer(name), Record::Bearer(bearer)) => self.put_bearer(name, bearer)?,
            (Key::Session(name), Record::Session(session)) => self.put_session(name, session, source)?,
            (Key::Call(name, Part::Itself), Record::Call(call)) => self.put_call(name, call, later, source)?,
            (Key::Call(call, Part::Leg(name)), Record::Leg(leg)) => self.put_leg((call, name), leg, source)?,
            (Key::Call(call, Part::Mapping(bearer)), Record::Mapping(mapping)) => {
                self.put_mapping((call, bearer), mapping, source)?;
            }
            (Key::Link(call), Record::Link(link)) => self.put_link(call, link)?,
            _ => unreachable!("a record is of its key's kind"),
        }
        Ok(())
    }

    fn put_node(&mut self, record: &NodeRecord, source: Source) {
        self.node = record.spec.clone();
        self.node_revision = record.revision;
        // While the node serves, the other fields are its own bookkeeping, which no request changes.
        if !source.is_live() {
            self.boot_id = record.boot_id.clone();
            self.restarts = self.restarts.max(record.restarts);
            self.last_revision = self.last_revision.max(record.last_revision);
            self.failover_revisions.clone_from(&record.failover_revisions);
            self.srtcp.put_base(record.indices, record.restarts, source);
        }
    }

    fn remove(&mut self, key: &Key, source: Source) {
        match key {
            Key::Node => {}
            Key::SrtcpKey(fingerprint) => self.srtcp.remove(*fingerprint),
            Key::Bearer(name) => self.remove_bearer(name),
            Key::Session(name) => self.remove_session(name, source.release()),
            Key::Call(call, Part::Itself) => self.remove_call(call, source.release()),
            Key::Call(call, Part::Leg(leg)) => self.remove_leg((call, leg), source.release()),
            Key::Call(call, Part::Mapping(bearer)) => self.remove_mapping(call, bearer),
            Key::Link(call) => self.remove_link(call),
        }
    }

    /// Whether the change deletes its resource, or replaces it by one that the workers know as another.
    fn must_remove(&self, key: &Key, record: &Option<Record>) -> bool {
        let Some(record) = record else { return true };
        match (key, record) {
            (Key::Bearer(name), Record::Bearer(new)) => {
                self.bearers.get(name).is_some_and(|old| old.bearer.id.0 != new.id)
            }
            (Key::Session(name), Record::Session(new)) => self.sessions.get(name).is_some_and(|old| {
                old.ssrc.0 != new.ssrc
                    || (old.legs.is_multiplexed() != new.spec.multiplex && !old.legs.all().is_empty())
                    || !self.is_same_endpoint(&old.endpoint, new.id, Some(new.local), &new.spec.as_leg())
            }),
            (Key::Call(name, _), Record::Call(new)) => self.calls.get(name).is_some_and(|old| {
                (old.id.0, old.ssrc.0) != (new.id, new.ssrc) || new.home.is_some_and(|home| home != old.home)
            }),
            (Key::Call(call, Part::Leg(name)), Record::Leg(new)) => {
                let old = self.calls.get(call).and_then(|call| call.legs.get(name));
                old.is_some_and(|old| !self.is_same_endpoint(old, new.id, new.local, &new.spec.unpack()))
            }
            (Key::Link(call), Record::Link(new)) => {
                let old = self.links.up.get(call);
                old.is_some_and(|old| (old.id, &old.name, &old.upstream) != (new.id, &new.name, &new.upstream))
            }
            _ => false,
        }
    }

    /// An endpoint can move to other ports of its worker, but not to another worker or session.
    fn is_same_endpoint(&self, old: &Endpoint, id: u32, local: Option<SocketAddr>, spec: &LegSpec) -> bool {
        if old.id.0 != id || old.has_own_ports != spec.session.is_none() {
            return false;
        }
        if !old.has_own_ports {
            let old = old.spec.unpack();
            return old.session == spec.session && old.has_same_multiplexing(spec);
        }
        let block = local.and_then(|local| self.ports.find_announced(local, spec.network.as_deref()));
        block.is_some_and(|block| self.ports.worker_of(block) == self.ports.worker_of(old.block))
    }

    /// A leg whose id goes on under another name in the same call is renamed, so that its worker keeps what it knows
    /// of the client. This happens when a callee answers with its SIP tag.
    fn rename_legs(&mut self, changes: &[Change]) {
        let mut deleted: HashMap<(&Arc<str>, u32), &Arc<str>> = HashMap::new();
        for change in changes {
            if let (Key::Call(call, Part::Leg(name)), None) = change
                && let Some(leg) = self.calls.get(call).and_then(|call| call.legs.get(name))
                && leg.has_own_ports
            {
                deleted.insert((call, leg.id.0), name);
            }
        }
        if deleted.is_empty() {
            return;
        }
        for (key, record) in changes {
            if let (Key::Call(call, Part::Leg(name)), Some(Record::Leg(leg))) = (key, record)
                && !self.has_leg((call, name))
                && let Some(former) = deleted.remove(&(call, leg.id))
            {
                self.note_inverse(&Key::Call(call.clone(), Part::Leg(former.clone())));
                self.note_inverse(key);
                let legs = &mut self.calls.get_mut(call).expect("the call has the leg").legs;
                let leg = legs.remove(former).expect("the leg has just been found");
                self.former_users.insert((leg.id, former.clone()), leg.spec.user().clone());
                legs.insert(name.clone(), leg);
            }
        }
    }
}
