//! The interface that every store implements.

use std::fmt::Debug;

use crate::error::StoreError;

/// A value for a key, or `None` to delete it.
pub type Write = (String, Option<Vec<u8>>);

/// Each method may block.
pub trait Store: Debug + Send {
    /// Makes sure that it can be used, and changes nothing. The others do that too, as need be.
    fn open(&mut self) -> Result<(), StoreError>;

    /// Hands over every record, and changes nothing. After an error, none of them may be used.
    fn read(&mut self, each: &mut dyn FnMut(&str, &[u8])) -> Result<(), StoreError>;

    /// The record [`SEAL`](crate::SEAL), as it is stored. It changes nothing, and fails as a commit would if the store is not in place.
    fn seal(&mut self) -> Result<Option<Vec<u8>>, StoreError>;

    /// All of the writes, in order, or none. After an error it may be either.
    fn commit(&mut self, writes: &[Write]) -> Result<(), StoreError>;

    /// Makes these writes its whole contents, or leaves it as it was. After an error it may be either.
    fn replace(&mut self, all: &[Write]) -> Result<(), StoreError>;

    /// Whether what was committed is still where a start would look for it. If not, a commit fails and says why.
    fn is_in_place(&self) -> bool;

    /// Whether the last process to use it had changes that it could not save.
    fn is_behind(&self) -> bool;

    /// Leaves word of that for the next start, if it can.
    fn set_behind(&mut self, is_behind: bool);

    /// The highest count that has been [noted](Self::note_restart), or zero.
    fn noted_restarts(&self) -> Result<u32, StoreError> {
        Ok(0)
    }

    /// Leaves the next start the count of restarts that a failed commit had. Returns whether that is durable.
    fn note_restart(&mut self, _restarts: u32) -> bool {
        false
    }

    /// Lets another process open it.
    fn close(&mut self);
}
