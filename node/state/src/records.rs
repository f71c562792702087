//! The record of each entry. Applying these records to an empty state gives an equal state.

use floorplane_model::{
    BearerRecord, CallRecord, Change, Key, LegRecord, MappingRecord, NodeRecord, Part, Record, SessionRecord,
};

use crate::entries::{BearerEntry, CallEntry, Endpoint, MappingEntry, SessionEntry};
use crate::state::State;

impl State {
    pub fn record(&self, key: &Key) -> Option<Record> {
        Some(match key {
            Key::Node => Record::Node(self.node_record()),
            Key::SrtcpKey(fingerprint) => Record::SrtcpKey(self.srtcp.record(*fingerprint)?),
            Key::Bearer(name) => self.bearers.get(name)?.record(),
            Key::Session(name) => Record::Session(self.session_record(self.sessions.get(name)?)),
            Key::Call(call, Part::Itself) => Record::Call(self.calls.get(call)?.record()),
            Key::Call(call, Part::Leg(leg)) => Record::Leg(self.leg_record(self.calls.get(call)?.legs.get(leg)?)),
            Key::Call(call, Part::Mapping(bearer)) => self.calls.get(call)?.mappings.get(bearer)?.record(),
            Key::Link(call) => Record::Link(self.links.up.get(call)?.clone().into()),
        })
    }

    /// All records, in the order of their keys.
    pub fn records(&self) -> Vec<Change> {
        self.changes(self.keys())
    }

    /// The keys of all records, in order.
    pub fn keys(&self) -> Vec<Key> {
        let mut keys = vec![Key::Node];
        keys.extend(self.srtcp.fingerprints().map(Key::SrtcpKey));
        keys.extend(self.bearers.keys().cloned().map(Key::Bearer));
        keys.extend(self.sessions.keys().cloned().map(Key::Session));
        for (name, call) in &self.calls {
            let legs = call.legs.keys().cloned().map(Part::Leg);
            let mappings = call.mappings.keys().cloned().map(Part::Mapping);
            keys.extend(
                [Part::Itself].into_iter().chain(legs).chain(mappings).map(|part| Key::Call(name.clone(), part)),
            );
        }
        keys.extend(self.links.up.keys().cloned().map(Key::Link));
        keys
    }

    /// Pairs each key with its present record, or with `None` if it has none.
    pub(crate) fn changes(&self, keys: impl IntoIterator<Item = Key>) -> Vec<Change> {
        keys.into_iter().map(|key| (key.clone(), self.record(&key))).collect()
    }

    pub(crate) fn node_record(&self) -> Box<NodeRecord> {
        Box::new(NodeRecord {
            boot_id: self.boot_id.clone(),
            restarts: self.restarts,
            last_revision: self.last_revision,
            revision: self.node_revision,
            indices: self.srtcp.base,
            spec: self.node.clone(),
            failover_revisions: self.failover_revisions.clone(),
        })
    }

    fn session_record(&self, SessionEntry { endpoint, ssrc, .. }: &SessionEntry) -> Box<SessionRecord> {
        let local = self.ports.announced(endpoint.block)[0];
        let mut record = SessionRecord::new(endpoint.id.0, endpoint.revision, ssrc.0, local, endpoint.spec.unpack());
        record.learned = self.ports.learned(endpoint.id);
        Box::new(record)
    }

    pub(crate) fn leg_record(&self, leg: &Endpoint) -> LegRecord {
        LegRecord {
            id: leg.id.0,
            revision: leg.revision,
            local: leg.has_own_ports.then(|| self.ports.announced(leg.block)[0]),
            learned: self.ports.learned(leg.id),
            accepted: leg.accepted,
            spec: leg.spec.clone(),
        }
    }
}

impl BearerEntry {
    fn record(&self) -> Record {
        Record::Bearer(Box::new(BearerRecord::new(self.bearer.id.0, self.revision, self.spec.clone())))
    }
}

impl CallEntry {
    pub(crate) fn record(&self) -> Box<CallRecord> {
        Box::new(CallRecord {
            id: self.id.0,
            revision: self.revision,
            ssrc: self.ssrc.0,
            created_ms: self.created_ms,
            sequence: self.sequence,
            ends_with_last_leg: self.ends_with_last_leg,
            dialog: self.dialog.clone(),
            spec: self.spec.clone(),
            home: Some(self.home),
        })
    }
}

impl MappingEntry {
    fn record(&self) -> Record {
        Record::Mapping(MappingRecord { revision: self.revision, in_use: self.in_use, spec: self.spec.clone() })
    }
}
