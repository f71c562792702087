//! The id of a port block.

/// An index into the node's blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct BlockId(pub(super) u32);

impl BlockId {
    /// The index of the block's 64-bit word in a bit set of blocks.
    pub(super) fn word(self) -> usize {
        self.0 as usize / 64
    }

    pub(super) fn bit(self) -> u64 {
        1 << (self.0 % 64)
    }
}
