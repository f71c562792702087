//! Comparing the two sides' versions of each record with the version that both had before they parted.

use std::collections::{BTreeMap, BTreeSet};

use floorplane_model::{Change, Key, LearnedPorts, Record};

use crate::state::State;

/// One resource that either side has, or had.
#[derive(Debug)]
pub(super) struct Versions {
    pub(super) key: Key,
    pub(super) local: Option<Record>,
    pub(super) stored: Option<Record>,
    pub(super) is_changed_here: bool,
    /// The stored version holds, because the other node has changed it or because this node's change clashes.
    pub(super) is_taken_in: bool,
}

/// The versions of every resource below the node, in the order of their keys.
///
/// Contents are compared, because a dialog changes without a new revision, and both sides may have given the same
/// revision to different changes. `arrived` has the last revisions of commits that are known to have reached the store.
pub(super) fn compare(state: &State, stored: Vec<Change>, arrived: &[u64]) -> Vec<Versions> {
    let mut sides = BTreeMap::<Key, [Option<Record>; 2]>::new();
    for (side, records) in [state.records(), stored].into_iter().enumerate() {
        for (key, record) in records.into_iter().filter(|(key, _)| !matches!(key, Key::Node | Key::SrtcpKey(_))) {
            sides.entry(key).or_default()[side] = record;
        }
    }
    let compare = |(key, [local, stored]): (Key, [Option<Record>; 2])| {
        let base = desired(state.dirty.as_ref().and_then(|dirty| dirty.base(&key)).unwrap_or(&local));
        // If the store has had a resource that this node created, and lacks it now, the other node has deleted it.
        let was_stored = state.dirty.as_ref().is_some_and(|dirty| dirty.was_created_by(&key, arrived));
        let is_taken_in = was_stored || desired(&stored) != base;
        Versions { is_changed_here: desired(&local) != base, is_taken_in, key, local, stored }
    };
    sides.into_iter().map(compare).collect()
}

impl Versions {
    /// Whether only the other node has seen the client move to the ports that the store has for it.
    pub(super) fn has_newer_ports(&self, state: &State) -> bool {
        let learned = |record: &Option<Record>| match record {
            Some(Record::Leg(leg)) => leg.learned.clone(),
            Some(Record::Session(session)) => session.learned.clone(),
            _ => LearnedPorts::default(),
        };
        learned(&self.local) != learned(&self.stored) && !self.is_unsaved(state)
    }

    pub(super) fn is_leg_of(&self, sessions: &BTreeSet<Key>) -> bool {
        let Some(Record::Leg(leg)) = self.stored.as_ref().filter(|_| !sessions.is_empty()) else { return false };
        leg.spec.unpack().session.is_some_and(|session| sessions.contains(&Key::Session(session)))
    }

    /// The change to the stored version. A port that this node has learned and not saved is newer than the stored one.
    pub(super) fn into_change(mut self, state: &State) -> Change {
        let is_unsaved = self.is_unsaved(state);
        match (&self.local, &mut self.stored) {
            (Some(Record::Leg(own)), Some(Record::Leg(stored))) if is_unsaved && own.local == stored.local => {
                stored.learned = own.learned.kept(&own.spec.unpack(), &stored.spec.unpack()).or(&stored.learned);
            }
            (Some(Record::Session(own)), Some(Record::Session(stored))) if is_unsaved && own.local == stored.local => {
                stored.learned = own.learned.kept(&own.spec.as_leg(), &stored.spec.as_leg()).or(&stored.learned);
            }
            _ => {}
        }
        (self.key, self.stored)
    }

    fn is_unsaved(&self, state: &State) -> bool {
        state.dirty.as_ref().is_some_and(|dirty| dirty.contains(&self.key))
    }
}

/// The record without what the workers have observed, and without its id, which a merge may have changed.
pub(super) fn desired(record: &Option<Record>) -> Option<Record> {
    let mut record = record.clone()?;
    if let Some(id) = id_of(&mut record) {
        *id = 0;
    }
    match &mut record {
        Record::Call(call) => {
            call.sequence = 0;
            call.home = None;
        }
        Record::Leg(leg) => {
            leg.learned = LearnedPorts::default();
            leg.accepted = false;
        }
        Record::Session(session) => session.learned = LearnedPorts::default(),
        Record::Mapping(mapping) => mapping.in_use = None,
        _ => {}
    }
    Some(record)
}

pub(super) fn id_of(record: &mut Record) -> Option<&mut u32> {
    match record {
        Record::Call(call) => Some(&mut call.id),
        Record::Bearer(bearer) => Some(&mut bearer.id),
        Record::Session(session) => Some(&mut session.id),
        Record::Leg(leg) => Some(&mut leg.id),
        Record::Link(link) => Some(&mut link.id),
        Record::Node(_) | Record::SrtcpKey(_) | Record::Mapping(_) => None,
    }
}
