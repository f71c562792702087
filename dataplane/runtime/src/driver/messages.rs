//! The arguments of `sendmmsg` and `recvmmsg`, which the epoll driver and the packet socket both use.

use std::io;
use std::os::fd::AsRawFd;

use socket2::Socket;

pub(crate) fn blank<const N: usize>() -> ([libc::iovec; N], [libc::mmsghdr; N]) {
    // SAFETY: both are integers and pointers, for which zero is valid.
    unsafe { std::mem::zeroed() }
}

/// Sends messages until one fails, and returns how many were sent. The error number is known only if the first fails.
///
/// # Safety
///
/// Every pointer in the headers must be valid for reading, with the length that the header gives for it.
pub(crate) unsafe fn send_many(socket: &Socket, headers: &mut [libc::mmsghdr]) -> Result<usize, i32> {
    // SAFETY: the pointer and the count describe `headers`, and the caller guarantees what they point to.
    let sent = unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), headers.len() as _, 0) };
    usize::try_from(sent).map_err(|_| io::Error::last_os_error().raw_os_error().unwrap_or(0))
}
