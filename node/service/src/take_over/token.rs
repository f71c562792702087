//! Decides which of the two processes may use the sockets.

use std::io;
use std::os::fd::OwnedFd;

use rustix::event::{EventfdFlags, eventfd};

/// An eventfd with a count of one. Both processes have it open, and only the first read succeeds.
#[derive(Debug)]
pub(super) struct Token(pub(super) OwnedFd);

impl Token {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self(eventfd(1, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?))
    }

    /// Returns whether this process was the first to take it.
    pub(super) fn take(&self) -> bool {
        rustix::io::read(&self.0, &mut [0; 8]).is_ok()
    }
}
