//! The interface that every store implements.

use std::fmt::Debug;

use crate::error::StoreError;

/// A value for a key, or `None` to delete it.
pub type Write = (String, Option<Vec<u8>>);

/// Each method may block.
pub trait Store: Debug + Send {
    /// Checks that the store can be used, and changes nothing. The other methods also open the store if it is not open.
    fn open(&mut self) -> Result<(), StoreError>;

    /// Passes every record to `each`, and changes nothing. After an error, none of those records may be used.
    fn read(&mut self, each: &mut dyn FnMut(&str, &[u8])) -> Result<(), StoreError>;

    /// The record [`SEAL`](crate::SEAL), as it is stored. It changes nothing, and fails as a commit would if the store is not in place.
    fn seal(&mut self) -> Result<Option<Vec<u8>>, StoreError>;

    /// Makes all of the writes, in order, or none of them. After an error, either may have happened.
    fn commit(&mut self, writes: &[Write]) -> Result<(), StoreError>;

    /// Replaces the store's whole contents with these writes, or leaves it as it was. After an error, either may have
    /// happened.
    fn replace(&mut self, all: &[Write]) -> Result<(), StoreError>;

    /// Whether what was committed is still where a start would look for it. If not, a commit fails and says why.
    fn is_in_place(&self) -> bool;

    /// Whether the last process that used the store had changes that it could not save.
    fn is_behind(&self) -> bool;

    /// Records for the next start whether there are changes that could not be saved. A failure to record that is
    /// ignored.
    fn set_behind(&mut self, is_behind: bool);

    /// The highest count of restarts that has been [noted](Self::note_restart), or zero.
    fn noted_restarts(&self) -> Result<u32, StoreError> {
        Ok(0)
    }

    /// Records the count of restarts for the next start, when a commit with that count has failed. Returns whether the
    /// count is now on disk.
    fn note_restart(&mut self, _restarts: u32) -> bool {
        false
    }

    /// Closes the store, so that another process can open it.
    fn close(&mut self);
}
