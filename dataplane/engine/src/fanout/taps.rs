//! The worker's ends of the [taps](crate::tap).

use std::sync::Arc;

use bytes::Bytes;

use super::pool::Pool;
use crate::{Instant, Tap, ToMixer, ToRecorder};

#[derive(Debug, Default)]
pub(crate) struct Taps {
    pub(crate) mixer: Option<Inlet<ToMixer>>,
    pub(crate) recorder: Option<Inlet<ToRecorder>>,
    /// Something has been put in a tap since the worker last checked.
    pub(crate) fed: bool,
}

/// The writing end of a tap. It has its own pool, so that a reader that hangs holds no memory that live packets need.
#[derive(Debug)]
pub(crate) struct Inlet<T> {
    pub(crate) tap: Arc<Tap<T>>,
    pool: Pool,
}

impl<T> Inlet<T> {
    pub(crate) fn new(tap: Arc<Tap<T>>) -> Self {
        Self { tap, pool: Pool::new() }
    }

    /// Copies a name into the pool. Returns empty bytes if there is no name or no room.
    pub(crate) fn keep(&mut self, text: Option<&str>) -> Bytes {
        text.and_then(|text| self.pool.store(text.as_bytes(), true)).unwrap_or_default()
    }

    /// Copies a packet and queues it. Returns whether there was room.
    pub(crate) fn offer(&mut self, now: Instant, packet: &[u8], wrap: impl FnOnce(Bytes) -> T) -> bool {
        self.tap.takes_packets(now) && self.pool.store(packet, true).is_some_and(|bytes| self.tap.push(wrap(bytes)))
    }
}
