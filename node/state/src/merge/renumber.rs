//! Giving the stored resources ids that are free on this node.
//!
//! The workers know a resource by its id, so this node's own resources keep theirs, and their calls are not
//! interrupted. Clients and controllers never see an id.

use std::collections::HashSet;

use floorplane_engine::INDEX_BITS;
use floorplane_model::{Key, Part, Record};

use super::versions::{Versions, desired, id_of};
use crate::state::State;

/// Calls have one kind of id and bearers another. Legs, sessions and links share the third.
const CALLS: usize = 0;
const BEARERS: usize = 1;
const LEGS: usize = 2;

/// Returns whether the store has any resource under another id than this node now gives it.
pub(super) fn renumber(state: &State, all: &mut [Versions]) -> bool {
    // For each kind, the first index that neither side has used.
    let mut free = [state.call_ids.end(), state.last_bearer_id.saturating_add(1), state.leg_ids.end()];
    let mut kept = HashSet::new();
    let mut arriving = Vec::new();
    let mut ids_differ = false;
    for one in all {
        let kind = match one.key {
            Key::Call(_, Part::Itself) => CALLS,
            Key::Bearer(_) => BEARERS,
            _ => LEGS,
        };
        let is_same = is_same_resource(&one.local, &one.stored);
        let local = one.local.as_mut().and_then(id_of).map(|id| *id);
        if let Some(id) = local.filter(|_| is_same || !one.is_taken_in) {
            kept.insert((kind, index(kind, id)));
        }
        let Some(stored) = one.stored.as_mut().and_then(id_of) else { continue };
        free[kind] = free[kind].max(index(kind, *stored).saturating_add(1));
        match local {
            Some(id) if is_same => ids_differ |= std::mem::replace(stored, id) != id,
            _ if one.is_taken_in => arriving.push((kind, stored)),
            _ => {}
        }
    }
    for (kind, id) in arriving {
        if kept.contains(&(kind, index(kind, *id))) {
            *id = free[kind];
            free[kind] += 1;
            ids_differ = true;
        }
    }
    ids_differ
}

/// Whether the two are versions of one resource, and not two resources that were created under the same name.
fn is_same_resource(local: &Option<Record>, stored: &Option<Record>) -> bool {
    match (local, stored) {
        (Some(Record::Call(one)), Some(Record::Call(other))) => one.ssrc == other.ssrc,
        (Some(Record::Session(one)), Some(Record::Session(other))) => one.ssrc == other.ssrc,
        (Some(Record::Bearer(_)), Some(Record::Bearer(_))) => true,
        _ => local.is_some() && desired(local) == desired(stored),
    }
}

/// The part of an id that no two resources may share.
fn index(kind: usize, id: u32) -> u32 {
    if kind == BEARERS { id } else { id % (1 << INDEX_BITS) }
}
