//! The ids of calls, legs, bearers and workers, and the table that is indexed by them.

use floorplane_wire::Ssrc;
use serde::{Deserialize, Serialize};

/// The low bits of a call's or leg's id are an index into tables. Indices should be kept dense, and may be reused. The
/// high bits must then differ, so that a worker message for the old owner is not applied to the new one.
pub const INDEX_BITS: u32 = 24;

/// Identifies a call within the node. See [`INDEX_BITS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CallId(pub u32);

/// Identifies a leg within the node, or a pre-established session that is in no call. See [`INDEX_BITS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LegId(pub u32);

impl LegId {
    /// The audio SSRC that the leg is given if its own is not known, in a call whose SSRC is `call`. Call control needs
    /// it before the grant, for `mc_ssrc`.
    pub fn generated_ssrc(self, call: Ssrc) -> Ssrc {
        // Multiples of the golden ratio keep the SSRCs of different legs far from each other and from the call's.
        Ssrc(call.0.wrapping_add(self.0.wrapping_add(1).wrapping_mul(0x9e37_79b9)))
    }
}

/// Identifies a bearer within the node. Bearer ids are never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BearerId(pub u32);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WorkerId(pub u16);

/// What a local port carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Channel {
    Media,
    Floor,
}

/// A local port: one channel of one of the worker's port blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Port {
    pub block: u32,
    pub channel: Channel,
}

impl Port {
    /// Stands for the worker's sockets that send to bearers, which are not in the pool.
    pub const BEARER_BLOCK: u32 = u32::MAX;
}

pub(crate) trait Id: Copy + Eq {
    fn index(self) -> usize;
}

impl Id for CallId {
    fn index(self) -> usize {
        (self.0 & ((1 << INDEX_BITS) - 1)) as usize
    }
}

impl Id for LegId {
    fn index(self) -> usize {
        (self.0 & ((1 << INDEX_BITS) - 1)) as usize
    }
}

/// `repr(C)` puts the id in the same cache line as the value's first fields.
#[derive(Debug)]
#[repr(C)]
struct Slot<I, T> {
    id: I,
    value: T,
}

/// A map from ids to values. The values are boxed, because the indices of other workers' ids leave holes in the vector.
#[derive(Debug)]
pub(crate) struct Table<I, T> {
    slots: Vec<Option<Box<Slot<I, T>>>>,
    len: usize,
}

impl<I: Id, T> Table<I, T> {
    pub(crate) fn new() -> Self {
        Self { slots: Vec::new(), len: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (I, &T)> {
        self.slots.iter().flatten().map(|slot| (slot.id, &slot.value))
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = (I, &mut T)> {
        self.slots.iter_mut().flatten().map(|slot| (slot.id, &mut slot.value))
    }

    pub(crate) fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.slots.iter_mut().flatten().map(|slot| &mut slot.value)
    }

    pub(crate) fn get(&self, id: I) -> Option<&T> {
        self.slots.get(id.index())?.as_deref().filter(|slot| slot.id == id).map(|slot| &slot.value)
    }

    /// The entry whose id has this index.
    pub(crate) fn at(&self, index: usize) -> Option<(I, &T)> {
        self.slots.get(index)?.as_deref().map(|slot| (slot.id, &slot.value))
    }

    pub(crate) fn get_mut(&mut self, id: I) -> Option<&mut T> {
        self.slots.get_mut(id.index())?.as_deref_mut().filter(|slot| slot.id == id).map(|slot| &mut slot.value)
    }

    pub(crate) fn get_or_insert_with(&mut self, id: I, make: impl FnOnce() -> T) -> &mut T {
        if self.slots.len() <= id.index() {
            self.slots.resize_with(id.index() + 1, || None);
        }
        let Slot { id: own, value } = &mut **self.slots[id.index()].get_or_insert_with(|| {
            self.len += 1;
            Box::new(Slot { id, value: make() })
        });
        assert!(*own == id, "an index is used again only after its removal");
        value
    }

    pub(crate) fn remove(&mut self, id: I) -> Option<T> {
        let entry = self.slots.get_mut(id.index())?.take_if(|entry| entry.id == id)?;
        self.len -= 1;
        Some(entry.value)
    }
}
