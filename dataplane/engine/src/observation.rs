//! What a worker finds out by itself, and a restart must know.
//!
//! Events may be dropped when their queue is full, and observations never are. A leg or a call that has one is only
//! marked, with one bit. Its present state is read when there is room to pass that on, so nothing can pile up.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::id::Id;
use crate::{BearerId, CallId, LegId, MAX_MAPPINGS};

/// The id that a resource has on the workers, and the name that it has in the API.
type Named<I> = (I, Arc<str>);

#[derive(Clone, Debug, PartialEq, Eq)]
#[expect(clippy::large_enum_variant, reason = "a worker must not allocate")]
pub enum Observation {
    /// A client has been heard from a new port of its NAT, or has accepted a Connect.
    Client {
        /// The call and the leg. It is `None` for a session that is in no call.
        leg: Option<(Named<CallId>, Named<LegId>)>,
        session: Option<Arc<str>>,
        /// For each [`Channel`](crate::Channel): the learned address, and the signalled one that it stands in for.
        learned: [Option<(SocketAddr, Option<SocketAddr>)>; 2],
        /// The client has accepted its Connect since the last observation.
        is_connected: bool,
    },
    /// A call's Message Sequence Number has reached a multiple of [`SEQUENCE_STEP`](crate::SEQUENCE_STEP), or one of
    /// its mappings has taken or left a subchannel.
    Call {
        call: Named<CallId>,
        sequence: u16,
        /// The subchannels that the call has, in no particular order.
        subchannels: [Option<(BearerId, u8)>; MAX_MAPPINGS],
    },
}

/// The legs and calls that have an observation to pass on.
#[derive(Debug, Default)]
pub(crate) struct Unreported {
    pub(crate) legs: IndexSet,
    /// Those among the legs whose client has accepted its Connect.
    pub(crate) connected: IndexSet,
    pub(crate) calls: IndexSet,
}

impl Unreported {
    pub(crate) fn admit_leg(&mut self, id: LegId) {
        self.legs.admit(id);
        self.connected.admit(id);
        self.connected.remove(id);
    }
}

/// One bit for each index of an id.
#[derive(Debug, Default)]
pub(crate) struct IndexSet {
    words: Vec<u64>,
    len: usize,
    /// The word at which the search for the next member goes on, so that every member gets its turn.
    cursor: usize,
}

impl IndexSet {
    /// Makes room for the id, so that inserting it later does not allocate.
    pub(crate) fn admit(&mut self, id: impl Id) {
        self.words.resize(self.words.len().max(id.index() / 64 + 1), 0);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn insert(&mut self, id: impl Id) {
        let Some(word) = self.words.get_mut(id.index() / 64) else { return };
        let bit = 1 << (id.index() % 64);
        self.len += usize::from(*word & bit == 0);
        *word |= bit;
    }

    /// Returns whether the id was in the set.
    pub(crate) fn remove(&mut self, id: impl Id) -> bool {
        let bit = 1 << (id.index() % 64);
        let Some(word) = self.words.get_mut(id.index() / 64).filter(|word| **word & bit != 0) else { return false };
        *word &= !bit;
        self.len -= 1;
        true
    }

    /// Takes out one member, and returns its index.
    pub(crate) fn pop(&mut self) -> Option<usize> {
        if self.is_empty() {
            return None;
        }
        while self.words[self.cursor] == 0 {
            self.cursor = (self.cursor + 1) % self.words.len();
        }
        let word = &mut self.words[self.cursor];
        let index = self.cursor * 64 + word.trailing_zeros() as usize;
        *word &= *word - 1;
        self.len -= 1;
        Some(index)
    }
}
