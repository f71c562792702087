//! The rows of the state's tables.
//!
//! An entry has three kinds of field. *Desired* ones come from requests. *Observed* ones come from the workers, and an
//! undo leaves them alone. Both kinds are stored. The rest are derived from the records whenever those are applied.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use floorplane_engine::{Bearer, CallId, Instant, LegId, Modes, SmallMap, Ssrc};
use floorplane_model::{
    BearerSpec, CallSpec, Code, Codec, Codecs, Dialog, LinkRecord, MappingSpec, PackedLeg, Problem,
};
use thin_vec::ThinVec;

use crate::ports::{BlockId, Runs};

/// A call fits the allocator's size class of 256 bytes. A private call has only two legs to share that.
const _: () = assert!(size_of::<CallEntry>() <= 256);

#[derive(Debug)]
pub(crate) struct CallEntry {
    pub(crate) id: CallId,
    pub(crate) ssrc: Ssrc,
    pub(crate) spec: CallSpec,
    pub(crate) revision: u64,
    pub(crate) ends_with_last_leg: bool,
    pub(crate) dialog: Option<Box<Dialog>>,
    pub(crate) created_ms: u64,
    /// Observed: see [`CallRecord::sequence`](floorplane_model::CallRecord::sequence).
    pub(crate) sequence: u16,
    /// The worker that makes the call's decisions.
    pub(crate) home: usize,
    /// Each other worker that has legs of the call, and how many it has.
    pub(crate) remote_legs: ThinVec<(usize, usize)>,
    pub(crate) runs: Runs,
    pub(crate) codecs: Codecs,
    /// A leg has had fewer than all AMR-WB modes, and may still be there.
    pub(crate) has_had_mode_set: bool,
    /// How many links the call is an end of.
    pub(crate) links: u8,
    /// When the call or one of its legs was last written. A write postpones the expiry.
    pub(crate) written: Instant,
    pub(crate) legs: SmallMap<Arc<str>, Box<Endpoint>>,
    /// The key is the name of the bearer.
    pub(crate) mappings: BTreeMap<Arc<str>, MappingEntry>,
}

/// The node's end of one client, which is a leg or a pre-established session.
#[derive(Debug)]
pub(crate) struct Endpoint {
    pub(crate) id: LegId,
    /// A session's fields are kept as those of a leg.
    pub(crate) spec: PackedLeg,
    pub(crate) revision: u64,
    pub(crate) block: BlockId,
    /// It is false for a leg that uses its session's ports.
    pub(crate) has_own_ports: bool,
    /// Observed: the client of the leg's session has accepted the Connect.
    pub(crate) accepted: bool,
    /// The client's codec, which a leg may have from its session.
    pub(crate) codec: Option<Codec>,
    /// The AMR-WB modes that the client has agreed with the node, which a leg may have from its session too.
    pub(crate) modes: Option<Modes>,
    pub(crate) written: Instant,
}

/// A session fits the allocator's size class of 112 bytes.
const _: () = assert!(size_of::<SessionEntry>() <= 112);

#[derive(Debug)]
pub(crate) struct SessionEntry {
    pub(crate) endpoint: Endpoint,
    pub(crate) ssrc: Ssrc,
    pub(crate) legs: SessionLegs,
}

/// The names of each call that a session is in, and of its leg there.
#[derive(Debug)]
pub(crate) enum SessionLegs {
    Plain(Option<(Arc<str>, Arc<str>)>),
    /// The list is sorted.
    Multiplexed(ThinVec<(Arc<str>, Arc<str>)>),
}

#[derive(Debug)]
pub(crate) struct BearerEntry {
    /// The form that the workers share.
    pub(crate) bearer: Arc<Bearer>,
    pub(crate) spec: BearerSpec,
    pub(crate) revision: u64,
    /// The calls that are mapped to the bearer, or announced on it.
    pub(crate) calls: BTreeSet<Arc<str>>,
    /// For each call, how many of its legs report that they listen on the bearer.
    pub(crate) listeners: BTreeMap<Arc<str>, usize>,
}

#[derive(Debug)]
pub(crate) struct MappingEntry {
    pub(crate) spec: MappingSpec,
    pub(crate) revision: u64,
    /// Observed: the subchannel that the call has.
    pub(crate) in_use: Option<u8>,
}

/// Users see a link as a leg of the lower call. But it has no ports and depends on two calls, so it has its own table.
#[derive(Debug, Default)]
pub(crate) struct Links {
    /// The key is the name of the lower call.
    pub(crate) up: BTreeMap<Arc<str>, LinkRecord>,
    /// For each upper call, the calls that are linked to it.
    pub(crate) down: BTreeMap<Arc<str>, BTreeSet<Arc<str>>>,
}

impl CallEntry {
    pub(crate) fn leg(&self, name: &str) -> Result<(&Arc<str>, &Endpoint), Problem> {
        let found = self.legs.get_key_value(name).map(|(name, leg)| (name, &**leg));
        found.ok_or_else(|| Problem::new(Code::NotFound, format!("the call has no leg `{name}`")))
    }

    pub(crate) fn mapping(&self, bearer: &str) -> Result<&MappingEntry, Problem> {
        let missing = || Problem::new(Code::NotFound, format!("the call is not on the bearer `{bearer}`"));
        self.mappings.get(bearer).ok_or_else(missing)
    }

    pub(crate) fn legs_on(&self, worker: usize) -> usize {
        if worker == self.home {
            return self.legs.len() - self.remote_legs.iter().map(|(_, legs)| legs).sum::<usize>();
        }
        self.remote_legs.iter().find(|(other, _)| *other == worker).map_or(0, |&(_, legs)| legs)
    }

    /// Speech crosses a link as AMR-WB, so G.711 is transcoded in its own call.
    pub(crate) fn codec_of_link(&self) -> Option<Codec> {
        (!self.spec.end_to_end).then_some(Codec::AmrWb)
    }
}

impl SessionLegs {
    pub(crate) fn none(is_multiplexed: bool) -> Self {
        if is_multiplexed { Self::Multiplexed(ThinVec::new()) } else { Self::Plain(None) }
    }

    pub(crate) fn is_multiplexed(&self) -> bool {
        matches!(self, Self::Multiplexed(_))
    }

    pub(crate) fn all(&self) -> &[(Arc<str>, Arc<str>)] {
        match self {
            Self::Plain(leg) => leg.as_slice(),
            Self::Multiplexed(legs) => legs,
        }
    }

    pub(crate) fn insert(&mut self, new: (Arc<str>, Arc<str>)) {
        match self {
            Self::Plain(leg) => *leg = Some(new),
            Self::Multiplexed(legs) => {
                if let Err(index) = legs.binary_search(&new) {
                    legs.insert(index, new);
                }
            }
        }
    }

    /// A session has at most one leg in a call.
    pub(crate) fn remove(&mut self, call: &str) {
        match self {
            Self::Plain(leg) => *leg = None,
            Self::Multiplexed(legs) => legs.retain(|(other, _)| **other != *call),
        }
    }
}

impl Links {
    pub(crate) fn named(&self, (call, name): (&str, &str)) -> Option<&LinkRecord> {
        self.up.get(call).filter(|link| *link.name == *name)
    }

    pub(crate) fn below(&self, call: &str) -> impl Iterator<Item = &Arc<str>> {
        self.down.get(call).into_iter().flatten()
    }
}
