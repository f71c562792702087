//! Where changes come from, which decides what the workers and the clients are told about them.

use floorplane_engine::CallRelease;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// The plan of a request or of an expiry.
    Request {
        /// The leg that is written asks for the floor.
        request_floor: bool,
        /// What the client of a session is told when its leg is deleted.
        release: CallRelease,
    },
    /// The inverse of changes that have failed, or that could not be saved.
    Undo,
    /// The other node's changes, which the active node of a pair takes in after a partition.
    Merge,
    /// The store, when the node starts.
    Restart,
    /// The process that this one takes over from.
    TakeOver,
    /// The store, while this node is the standby of a pair.
    Standby,
}

impl Source {
    /// Whether this process is serving the calls. What its own workers have observed then outranks the records.
    pub(crate) fn is_live(self) -> bool {
        matches!(self, Self::Request { .. } | Self::Undo | Self::Merge)
    }

    pub(crate) fn is_request(self) -> bool {
        matches!(self, Self::Request { .. })
    }

    pub(crate) fn release(self) -> CallRelease {
        match self {
            Self::Request { release, .. } => release,
            Self::Undo | Self::Merge => CallRelease::Disconnect { cause: None },
            Self::Restart | Self::TakeOver | Self::Standby => CallRelease::Silent,
        }
    }
}
