//! Lets the old process kill a new one that has taken the token and then hangs.
//!
//! The new process sends a pidfd of itself. Unlike a process id, a pidfd can never come to name another process.

use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use rustix::io::Errno;
use rustix::process::{PidfdFlags, Signal, getpid, pidfd_open, pidfd_send_signal};
use tokio::net::unix::pipe;

/// How long a killed process is given to exit. One that takes longer is stuck in the kernel, for example on a disk. It
/// will never run its own code again, so the calls need not wait for it.
const EXIT_TIMEOUT: Duration = Duration::from_secs(3);

/// `None` if the kernel or a seccomp filter refuses it.
pub(super) fn own_pidfd() -> Option<OwnedFd> {
    pidfd_open(getpid(), PidfdFlags::empty()).ok()
}

/// Kills the process, and waits until it has exited.
///
/// It fails if the new process has sent no pidfd, runs as another user, or is outside this one's PID namespace.
pub(super) async fn kill(pidfd: Option<OwnedFd>) -> io::Result<()> {
    let pidfd = pidfd.ok_or_else(|| io::Error::other("it has sent no pidfd"))?;
    match pidfd_send_signal(&pidfd, Signal::KILL) {
        Ok(()) | Err(Errno::SRCH) => {}
        Err(errno) => return Err(errno.into()),
    }
    // A pidfd becomes readable when its process has exited. Tokio's type for pipes can wait for that without unsafe code.
    if let Ok(exit) = pipe::Receiver::from_owned_fd_unchecked(pidfd) {
        _ = tokio::time::timeout(EXIT_TIMEOUT, exit.readable()).await;
    }
    Ok(())
}
