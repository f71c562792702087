//! The small numbers by which calls, legs and ports are known, and the table that they index.

use std::marker::PhantomData;

/// A call, node-wide. Whoever drives the engine keeps these dense, and may use one again once it is free.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CallId(pub u32);

/// A leg, node-wide, on the same terms as [`CallId`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct LegId(pub u32);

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

pub(crate) trait Id: Copy {
    fn index(self) -> usize;
}

impl Id for CallId {
    fn index(self) -> usize {
        self.0 as usize
    }
}

impl Id for LegId {
    fn index(self) -> usize {
        self.0 as usize
    }
}

/// Values by id. They are boxed, because the ids of other workers leave holes.
#[derive(Debug)]
pub(crate) struct Table<I, T> {
    slots: Vec<Option<Box<T>>>,
    len: usize,
    id: PhantomData<I>,
}

impl<I: Id, T> Table<I, T> {
    pub(crate) fn new() -> Self {
        Self { slots: Vec::new(), len: 0, id: PhantomData }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn get(&self, id: I) -> Option<&T> {
        self.slots.get(id.index())?.as_deref()
    }

    pub(crate) fn get_mut(&mut self, id: I) -> Option<&mut T> {
        self.slots.get_mut(id.index())?.as_deref_mut()
    }

    pub(crate) fn get_or_insert_with(&mut self, id: I, make: impl FnOnce() -> T) -> &mut T {
        if self.slots.len() <= id.index() {
            self.slots.resize_with(id.index() + 1, || None);
        }
        self.slots[id.index()].get_or_insert_with(|| {
            self.len += 1;
            Box::new(make())
        })
    }

    pub(crate) fn remove(&mut self, id: I) -> Option<Box<T>> {
        let value = self.slots.get_mut(id.index())?.take()?;
        self.len -= 1;
        Some(value)
    }
}
