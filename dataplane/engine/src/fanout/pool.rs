//! Memory for packets that wait to be copied out, taken once at start.

use bytes::{Bytes, BytesMut};

const CHUNK_BYTES: usize = 16 * 1024;
const CHUNKS: usize = 256;
/// The rest are kept for urgent calls.
const COMMON_CHUNKS: usize = CHUNKS / 4 * 3;

/// A ring of chunks. Packets are cut from the current one, which is used again once all of them are
/// dropped. So a worker that keeps up stays in one warm chunk, and a packet may outlive its worker's turn.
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

    /// `None` if every chunk that it may have is in use.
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
