//! The units of the line of [positions](super), and the bounds of a key on it.

use floorplane_engine::SRTCP_INDICES;

pub(super) const BLOCK: u64 = 8192;
pub(crate) const SPARE_BLOCKS: u32 = 64;
/// A key begins in the lower half of its indices, which leaves it at least about half of them to use.
pub(super) const SEGMENT: u64 = SRTCP_INDICES as u64 / 2;
/// A key has at most this many replay windows, plus two for each leg, session or bearer that uses it.
pub(crate) const MAX_WINDOWS: usize = 1024;

/// The values that all keys share, which turn a key's `reserved` into its start_offset position and its send limit.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Bounds {
    /// The restart offset without its spare.
    pub(super) start_offset: u64,
    pub(super) restart_offset: u64,
    pub(crate) min_reserved: u32,
}

impl Bounds {
    pub(super) fn spare(self) -> u64 {
        self.restart_offset - self.start_offset
    }

    /// The position at which a key continues if the previous process left it with this reservation.
    pub(crate) fn start(self, reserved: u32) -> u64 {
        self.start_offset + u64::from(reserved.max(self.min_reserved))
    }

    pub(crate) fn limit(self, reserved: u32) -> u64 {
        self.restart_offset + u64::from(reserved.max(self.min_reserved)) + BLOCK
    }
}
