//! The worker's ends of the [taps](crate::tap).

use std::sync::Arc;

use bytes::Bytes;

use super::pool::Pool;
use crate::{Instant, Tap, ToMixer, ToRecorder};

#[derive(Debug, Default)]
pub(crate) struct Taps {
    pub(crate) mixer: Option<Inlet<ToMixer>>,
    pub(crate) recorder: Option<Inlet<ToRecorder>>,
    /// Something has been queued since the driver last asked.
    pub(crate) fed: bool,
}

/// It has a pool of its own, so that a reader that hangs holds no memory that live packets need.
#[derive(Debug)]
pub(crate) struct Inlet<T> {
    pub(crate) tap: Arc<Tap<T>>,
    pool: Pool,
}

impl<T> Inlet<T> {
    pub(crate) fn new(tap: Arc<Tap<T>>) -> Self {
        Self { tap, pool: Pool::new() }
    }

    /// Empty if there is no room.
    pub(crate) fn keep(&mut self, text: Option<&str>) -> Bytes {
        text.and_then(|text| self.pool.store(text.as_bytes(), true)).unwrap_or_default()
    }

    /// Returns whether there was room.
    pub(crate) fn offer(&mut self, now: Instant, packet: &[u8], wrap: impl FnOnce(Bytes) -> T) -> bool {
        self.tap.takes_packets(now) && self.pool.store(packet, true).is_some_and(|bytes| self.tap.push(wrap(bytes)))
    }
}
