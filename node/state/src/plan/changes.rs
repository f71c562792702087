//! The result of planning.

use floorplane_engine::CallRelease;
use floorplane_model::{Change, Key, Record};

use crate::source::Source;
use crate::state::State;

/// Changes that have been checked against one state. They must be applied before that state changes.
#[derive(Debug)]
pub(crate) struct Plan {
    pub(crate) changes: Vec<Change>,
    pub(crate) request_floor: bool,
    release: CallRelease,
    last_revision: u64,
}

impl Plan {
    pub(crate) fn new(state: &State) -> Self {
        let last_revision = state.last_revision;
        Self { changes: Vec::new(), request_floor: false, release: CallRelease::Silent, last_revision }
    }

    /// `release` says what the clients of sessions are told if their legs are among those deleted.
    pub(crate) fn deleting(state: &State, keys: impl IntoIterator<Item = Key>, release: CallRelease) -> Self {
        Self { changes: keys.into_iter().map(|key| (key, None)).collect(), release, ..Self::new(state) }
    }

    /// `unchanged` is the resource's present revision if the request leaves it as it is. Otherwise it gets a new one.
    pub(crate) fn revision(&mut self, unchanged: Option<u64>) -> u64 {
        unchanged.unwrap_or_else(|| {
            self.last_revision += 1;
            self.last_revision
        })
    }

    /// Records must be added in the order of their keys.
    pub(crate) fn put(&mut self, key: Key, record: Record) {
        self.changes.push((key, Some(record)));
    }

    pub(crate) fn source(&self) -> Source {
        Source::Request { request_floor: self.request_floor, release: self.release }
    }
}
