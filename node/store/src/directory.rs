//! The state directory. Whoever holds its lock may use what is in it.

use std::fs::{DirBuilder, File, Permissions};
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, CWD, FlockOperation, StatxFlags, flock, statx};
use rustix::io::Errno;

use crate::error::StoreError;

const TAKE_OVER_SOCKET: &str = "take-over.sock";
/// A process that was killed holds the lock until the kernel has taken it down.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);

/// The lock is on the directory itself. It goes with the descriptor, so it passes to a new process without a gap.
#[derive(Debug)]
pub struct Directory(File);

/// The identity of a file or a directory. It differs from that of a later one with the same name, as long as this one
/// is held open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Inode {
    device: (u32, u32),
    number: u64,
}

impl Inode {
    pub(crate) fn of(file: &File) -> io::Result<Self> {
        Self::find(file, Path::new(""), AtFlags::EMPTY_PATH)
    }

    pub(crate) fn at(path: &Path) -> io::Result<Self> {
        Self::find(CWD, path, AtFlags::empty())
    }

    /// This must not ask for the file's times, as `std::fs::metadata` does. Since Linux 6.13 that makes the next write
    /// change them, and so each commit would have to write the inode too.
    fn find(directory: impl AsFd, path: &Path, flags: AtFlags) -> io::Result<Self> {
        let found = statx(directory, path, flags, StatxFlags::INO)?;
        Ok(Self { device: (found.stx_dev_major, found.stx_dev_minor), number: found.stx_ino })
    }
}

impl Directory {
    /// Locks the directory, and makes it first if it is missing.
    pub fn lock(path: &Path) -> Result<Self, StoreError> {
        if !path.exists() {
            DirBuilder::new().recursive(true).mode(0o700).create(path)?;
            _ = File::open(path.join("..")).and_then(|parent| parent.sync_all());
        }
        let directory = Self::open(path)?;
        let began = Instant::now();
        loop {
            match flock(&directory.0, FlockOperation::NonBlockingLockExclusive) {
                Ok(()) => return Ok(directory),
                Err(Errno::WOULDBLOCK) if began.elapsed() < LOCK_TIMEOUT => std::thread::sleep(LOCK_TIMEOUT / 100),
                Err(Errno::WOULDBLOCK) => return Err(StoreError::Locked),
                Err(errno) => return Err(StoreError::Io(errno.into())),
            }
        }
    }

    /// Makes the socket to which a new process connects to take over.
    pub fn listen(&self, path: &Path) -> io::Result<UnixListener> {
        let socket = self.socket_path(path);
        _ = std::fs::remove_file(&socket);
        let listener = UnixListener::bind(&socket)?;
        std::fs::set_permissions(&socket, Permissions::from_mode(0o600))?;
        Ok(listener)
    }

    pub fn connect(path: &Path) -> io::Result<UnixStream> {
        UnixStream::connect(Self::open(path)?.socket_path(path))
    }

    pub(crate) fn inode(&self) -> io::Result<Inode> {
        Inode::of(&self.0)
    }

    fn open(path: &Path) -> io::Result<Self> {
        let directory = File::open(path)?;
        if directory.metadata()?.is_dir() { Ok(Self(directory)) } else { Err(Errno::NOTDIR.into()) }
    }

    /// A socket's address has room for only 107 bytes, so a longer path is reached through the directory's descriptor.
    fn socket_path(&self, path: &Path) -> PathBuf {
        let plain = Some(path.join(TAKE_OVER_SOCKET)).filter(|socket| socket.as_os_str().len() < 108);
        plain.unwrap_or_else(|| format!("/proc/self/fd/{}/{TAKE_OVER_SOCKET}", self.0.as_raw_fd()).into())
    }
}

impl AsFd for Directory {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl From<OwnedFd> for Directory {
    fn from(locked: OwnedFd) -> Self {
        Self(locked.into())
    }
}
