//! Disk space that is kept free for a store that has filled its disk.
//!
//! redb never overwrites a page that the last commit uses, so even a commit that only deletes needs some free space.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, fallocate};

/// The reserve is a multiple of this, so that it seldom changes.
const STEP_BYTES: u64 = 1 << 20;
const PAGE_BYTES: u64 = 4096;

/// The space is held by a file without a name. It is given back when the process ends, and is part of no backup.
#[derive(Debug)]
pub(crate) struct Reserve {
    path: PathBuf,
    file: Option<File>,
    bytes: u64,
}

impl Reserve {
    pub(crate) fn new(directory: &Path) -> Self {
        Self { path: directory.join("reserve"), file: None, bytes: 0 }
    }

    /// The size to aim at for a store that takes `store_bytes` of its disk.
    pub(crate) fn size_for(store_bytes: u64) -> u64 {
        (store_bytes / 8).max(1).next_multiple_of(STEP_BYTES)
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Gives space back, or takes as much of the missing space as there is. A store works without a reserve, so it is no
    /// error if the file system cannot provide one.
    pub(crate) fn resize(&mut self, wanted: u64) {
        if wanted == 0 {
            self.file = None;
            self.bytes = 0;
        } else if wanted != self.bytes {
            _ = self.try_resize(wanted);
        }
    }

    fn try_resize(&mut self, wanted: u64) -> io::Result<()> {
        let file = match &mut self.file {
            Some(file) => file,
            none => {
                let file = OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&self.path)?;
                fs::remove_file(&self.path)?;
                none.insert(file)
            }
        };
        self.bytes = self.bytes.min(wanted);
        let mut step = wanted - self.bytes;
        while step >= PAGE_BYTES {
            match fallocate(&*file, FallocateFlags::empty(), self.bytes, step).map_err(io::Error::from) {
                Ok(()) => self.bytes += step,
                Err(error) if is_disk_full(&error) => step = step / 2 / PAGE_BYTES * PAGE_BYTES,
                Err(_) => break,
            }
            step = step.min(wanted - self.bytes);
        }
        // This shrinks the reserve, and also frees what a failed allocation has left behind.
        file.set_len(self.bytes)
    }
}

pub(crate) fn is_disk_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
