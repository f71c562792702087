//! Memory for packets that are waiting to be copied. It is allocated once, at start.

use bytes::{Bytes, BytesMut};

const CHUNK_BYTES: usize = 16 * 1024;
const CHUNKS: usize = 256;
/// How many chunks any call may use. The rest are kept for urgent calls.
const COMMON_CHUNKS: usize = CHUNKS / 4 * 3;

/// A ring of chunks. Packets are cut from the current chunk, and a chunk is reused once all of its packets have been
/// dropped. A worker that keeps up therefore stays in one chunk that is in the CPU's cache, and a packet can still
/// outlive the turn that received it.
#[derive(Debug)]
pub(super) struct Pool {
    chunks: Vec<BytesMut>,
    current: usize,
}

impl Pool {
    pub(super) fn new() -> Self {
        let chunk = |_| {
            let mut chunk = BytesMut::with_capacity(CHUNK_BYTES);
            // The first split allocates the chunk's reference count.
            drop(chunk.split());
            chunk
        };
        Self { chunks: (0..CHUNKS).map(chunk).collect(), current: 0 }
    }

    /// Copies `bytes` into the pool. Returns `None` if every chunk that the caller may use is full.
    pub(super) fn store(&mut self, bytes: &[u8], privileged: bool) -> Option<Bytes> {
        let reserve = COMMON_CHUNKS..if privileged { CHUNKS } else { COMMON_CHUNKS };
        let mut chunks = (self.current..COMMON_CHUNKS).chain(0..self.current).chain(reserve);
        let found = chunks.find(|&at| self.chunks[at].try_reclaim(bytes.len()))?;
        if found < COMMON_CHUNKS {
            self.current = found;
        }
        let chunk = &mut self.chunks[found];
        chunk.extend_from_slice(bytes);
        Some(chunk.split().freeze())
    }
}
