//! The record of each entry.

use floorplane_model::*;

use super::{BearerEntry, CallEntry, LegEntry, MappingEntry, Registry, SessionEntry};

impl Registry {
    pub(super) fn record(&self, key: &Key) -> Option<Record> {
        Some(match key {
            Key::Node => self.node_record(),
            Key::SrtcpKey(fingerprint) => Record::SrtcpKey(self.ledgers.record(*fingerprint)?),
            Key::Bearer(name) => self.bearers.get(name)?.record(),
            Key::Session(name) => self.session_record(self.sessions.get(name)?),
            Key::Call(call, Part::Itself) => self.calls.get(call)?.record(),
            Key::Call(call, Part::Leg(leg)) => self.leg_record(self.calls.get(call)?.legs.get(leg)?),
            Key::Call(call, Part::Mapping(bearer)) => self.calls.get(call)?.mappings.get(bearer)?.record(),
            Key::Link(call) => Record::Link(self.links.up.get(call)?.clone().into()),
        })
    }

    /// In the order of their keys.
    pub(crate) fn all_records(&self) -> Vec<Change> {
        let mut all = Vec::with_capacity(1 + self.bearers.len() + self.calls.len() + self.leg_ids.in_use());
        let mut add = |key, record| all.push((key, Some(record)));
        add(Key::Node, self.node_record());
        self.ledgers
            .records()
            .for_each(|(fingerprint, ledger)| add(Key::SrtcpKey(fingerprint), Record::SrtcpKey(ledger)));
        self.bearers.iter().for_each(|(name, bearer)| add(Key::Bearer(name.clone()), bearer.record()));
        self.sessions.iter().for_each(|(name, session)| add(Key::Session(name.clone()), self.session_record(session)));
        for (name, call) in &self.calls {
            let mut add = |part, record| add(Key::Call(name.clone(), part), record);
            add(Part::Itself, call.record());
            call.legs.iter().for_each(|(name, leg)| add(Part::Leg(name.clone()), self.leg_record(leg)));
            call.mappings.iter().for_each(|(bearer, mapping)| add(Part::Mapping(bearer.clone()), mapping.record()));
        }
        self.links.up.iter().for_each(|(call, link)| add(Key::Link(call.clone()), Record::Link(link.clone().into())));
        all
    }

    fn node_record(&self) -> Record {
        Record::Node(Box::new(NodeRecord {
            boot_id: self.boot_id.clone(),
            restarts: self.restarts,
            last_revision: self.last_revision,
            revision: self.node_revision,
            indices: self.ledgers.base,
            spec: self.node.clone(),
        }))
    }

    fn session_record(&self, session: &SessionEntry) -> Record {
        let local = self.ports.announced(session.block)[0];
        let mut record =
            SessionRecord::new(session.id.0, session.revision, session.ssrc.0, local, session.spec.as_leg());
        record.learned = session.learned;
        Record::Session(Box::new(record))
    }

    fn leg_record(&self, leg: &LegEntry) -> Record {
        Record::Leg(LegRecord {
            id: leg.id.0,
            revision: leg.revision,
            local: leg.has_own_ports.then(|| self.ports.announced(leg.block)[0]),
            learned: leg.learned,
            accepted: leg.accepted,
            spec: leg.spec.clone(),
        })
    }
}

impl BearerEntry {
    fn record(&self) -> Record {
        Record::Bearer(Box::new(BearerRecord::new(self.bearer.id.0, self.revision, self.spec.clone())))
    }
}

impl CallEntry {
    fn record(&self) -> Record {
        Record::Call(Box::new(CallRecord {
            id: self.id.0,
            revision: self.revision,
            ssrc: self.ssrc.0,
            created_ms: self.created_ms,
            sequence: self.sequence,
            ends_with_last_leg: self.ends_with_last_leg,
            dialog: self.dialog.clone(),
            home: None,
            spec: self.spec.clone(),
        }))
    }
}

impl MappingEntry {
    fn record(&self) -> Record {
        Record::Mapping(MappingRecord { revision: self.revision, in_use: self.in_use, spec: self.spec.clone() })
    }
}
