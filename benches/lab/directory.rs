//! A state directory on a real disk, with measurements of its size and of the disk's speed.

use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::Instant;

use anyhow::{Context, ensure};
use tempfile::TempDir;

use crate::interrupt;
use crate::statistics::median_of;

/// The directories are made under Cargo's target directory. The system's temporary directory is often in memory, where
/// a commit costs nothing.
const PARENT: &str = env!("CARGO_TARGET_TMPDIR");
const SYNCS: u8 = 50;

/// A temporary directory, which is removed when the value is dropped.
#[derive(Debug)]
pub(crate) struct Directory(TempDir);

impl Directory {
    pub(crate) fn new() -> anyhow::Result<Self> {
        let made = std::fs::create_dir_all(PARENT).and_then(|()| TempDir::with_prefix_in("lab-state-", PARENT));
        let directory = made.with_context(|| format!("no directory can be made in {PARENT}"))?;
        let is_in_memory = rustix::fs::statfs(directory.path())?.f_type == libc::TMPFS_MAGIC as rustix::fs::FsWord;
        ensure!(!is_in_memory, "{PARENT} is on tmpfs: set CARGO_TARGET_DIR to a directory on a disk");
        Ok(Self(directory))
    }

    pub(crate) fn path(&self) -> &str {
        self.0.path().to_str().expect("the parent is a string, and the name is ASCII")
    }

    /// Counts the blocks that the files occupy. Their lengths would overstate that, because a file may have holes.
    pub(crate) fn bytes_on_disk(&self) -> anyhow::Result<u64> {
        std::fs::read_dir(&self.0)?.map(|entry| Ok(entry?.metadata()?.blocks() * 512)).sum()
    }

    /// The median time of a write of 4 KiB and its `fdatasync`, which is the least that a commit can take.
    pub(crate) fn sync_us(&self) -> anyhow::Result<f64> {
        let file = tempfile::tempfile_in(&self.0)?;
        let write = |byte| {
            interrupt::check()?;
            let start = Instant::now();
            file.write_all_at(&[byte; 4096], 0)?;
            file.sync_data()?;
            Ok(start.elapsed())
        };
        // The first write is left out. It also allocates the block, and so writes to the file system's journal.
        let times = (0..=SYNCS).map(write).collect::<anyhow::Result<Vec<_>>>()?;
        Ok(median_of(&times[1..], |time| time.as_secs_f64() * 1e6))
    }
}
