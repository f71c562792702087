//! The line of positions along which all keys move.

use floorplane_engine::SRTCP_INDICES;

pub(super) const BLOCK: u64 = 8192;
/// In blocks.
pub(crate) const SPARE_BLOCKS: u32 = 64;
/// Keys begin in one half of their indices, which leaves each about the other half to use.
pub(super) const LAP: u64 = SRTCP_INDICES as u64 / 2;
/// Replay windows of one key, besides two for each holder.
pub(super) const MOST_WINDOWS: usize = 1024;

/// Turns a key's mark into positions.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Bounds {
    /// The lead without its spare.
    pub(super) first: u64,
    pub(super) lead: u64,
    pub(super) floor: u32,
}

impl Bounds {
    pub(super) fn spare(self) -> u64 {
        self.lead - self.first
    }

    /// Where a key goes on from, if another process has left it with this mark.
    pub(super) fn start(self, mark: u32) -> u64 {
        self.first + u64::from(mark.max(self.floor))
    }

    pub(super) fn limit(self, mark: u32) -> u64 {
        self.lead + u64::from(mark.max(self.floor)) + BLOCK
    }
}
