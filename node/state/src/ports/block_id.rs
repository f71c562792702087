//! How the other files name a port block.

/// An index into the node's blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct BlockId(pub(super) u32);

impl BlockId {
    /// Its word in a set of blocks that has one bit for each.
    pub(super) fn word(self) -> usize {
        self.0 as usize / 64
    }

    pub(super) fn bit(self) -> u64 {
        1 << (self.0 % 64)
    }
}
