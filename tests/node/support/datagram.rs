//! Waiting for a datagram in a process whose other tests start and end programs.

use std::io;
use std::os::fd::AsFd;

/// Like `recv`. The kernel does not restart a wait that has a timeout, and another test's `SIGCHLD` can interrupt it.
pub(crate) fn receive_datagram(socket: &impl AsFd, buffer: &mut [u8]) -> io::Result<usize> {
    Ok(rustix::io::retry_on_intr(|| rustix::io::read(socket, &mut *buffer))?)
}
