//! New ids for stored resources whose ids this node has given to others.
//!
//! The workers know a resource by its id, so this node's own keep theirs, and their calls are not interrupted. Clients
//! and controllers never see an id.

use std::collections::{BTreeSet, HashSet};

use floorplane_engine::INDEX_BITS;

use super::Difference;
use crate::registry::{Record, Registry};
use floorplane_model::{Key, Part};

/// The ids of one kind.
#[derive(Debug, Default)]
struct Space {
    /// The indices of this node's resources that stay.
    kept: HashSet<u32>,
    /// From here on, neither side uses an index.
    free: u32,
}

/// Calls have one kind of id, bearers another, and legs share the third with sessions and links.
const CALLS: usize = 0;
const BEARERS: usize = 1;
const LEGS: usize = 2;

impl Registry {
    /// Returns the records that must be committed, so that the store has the new ids.
    pub(super) fn renumber(&self, differences: &mut [Difference]) -> Vec<Key> {
        let mut spaces = [self.call_ids.end(), self.last_bearer_id.saturating_add(1), self.leg_ids.end()]
            .map(|free| Space { free, ..Space::default() });
        for Difference { local, stored, is_taken_in, .. } in differences.iter_mut() {
            if let Some((kind, id)) = id_of(stored) {
                spaces[kind].free = spaces[kind].free.max(index(kind, *id).saturating_add(1));
            }
            if let Some((kind, id)) = id_of(local).filter(|_| !*is_taken_in) {
                spaces[kind].kept.insert(index(kind, *id));
            }
        }

        let mut changed = BTreeSet::new();
        for Difference { key, stored, .. } in differences.iter_mut().filter(|difference| difference.is_taken_in) {
            // A standby removes a resource whose id has changed, with all that depends on it, and then needs those
            // records again. What it depends on has a smaller key, so that has had its turn.
            let is_dependant = depends_on(key, stored).iter().any(|other| changed.contains(other));
            let clashing = id_of(stored).filter(|(kind, id)| spaces[*kind].kept.contains(&index(*kind, **id)));
            if is_dependant || clashing.is_some() {
                changed.insert(key.clone());
            }
            if let Some((kind, id)) = clashing {
                *id = spaces[kind].free;
                spaces[kind].free += 1;
            }
        }
        changed.into_iter().collect()
    }
}

fn id_of(record: &mut Option<Record>) -> Option<(usize, &mut u32)> {
    match record.as_mut()? {
        Record::Call(call) => Some((CALLS, &mut call.id)),
        Record::Bearer(bearer) => Some((BEARERS, &mut bearer.id)),
        Record::Session(session) => Some((LEGS, &mut session.id)),
        Record::Leg(leg) => Some((LEGS, &mut leg.id)),
        Record::Link(link) => Some((LEGS, &mut link.id)),
        Record::Node(_) | Record::SrtcpKey(_) | Record::Mapping(_) => None,
    }
}

/// The part of an id that no two resources may share.
fn index(kind: usize, id: u32) -> u32 {
    if kind == BEARERS { id } else { id % (1 << INDEX_BITS) }
}

fn depends_on(key: &Key, record: &Option<Record>) -> Vec<Key> {
    let (call, others) = match (key, record) {
        (Key::Call(call, _), Some(Record::Leg(leg))) => {
            let spec = leg.spec.unpack();
            (call, [spec.session.map(Key::Session), spec.bearer.map(Key::Bearer)])
        }
        (Key::Call(call, Part::Mapping(bearer)), Some(Record::Mapping(mapping))) => {
            (call, [Some(Key::Bearer(bearer.clone())), mapping.spec.announce_on.clone().map(Key::Bearer)])
        }
        (Key::Link(call), Some(Record::Link(link))) => (call, [Some(Key::call(&link.upstream)), None]),
        _ => return Vec::new(),
    };
    others.into_iter().flatten().chain([Key::call(call)]).collect()
}
