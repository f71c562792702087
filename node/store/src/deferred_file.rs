//! A file for redb whose writes are kept in memory until they are applied.
//!
//! redb writes to a file as it opens it, and repairs one that was not closed. With this, a store can be opened, checked
//! and read, and still be left untouched if the start then fails. A commit can also be tried, to learn how
//! much space it needs.

use std::collections::BTreeMap;
use std::fs::{File, OpenOptions, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, SeekFrom, StatxFlags, seek, statx};

use crate::directory::Inode;

#[derive(Debug)]
enum Step {
    Write(u64, Vec<u8>),
    SetLength(u64),
    Sync,
}

#[derive(Debug)]
struct Inner {
    path: PathBuf,
    file: File,
    inode: Inode,
    /// The length that redb sees, with the deferred steps included.
    length: u64,
    /// `None` once they have been applied. Later steps go straight to the file.
    deferred: Option<Vec<Step>>,
}

#[derive(Clone, Debug)]
pub(crate) struct DeferredFile(Arc<Mutex<Inner>>);

impl DeferredFile {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let inode = Inode::of(&file)?;
        let length = file.metadata()?.len();
        let inner = Inner { path: path.into(), file, inode, length, deferred: Some(Vec::new()) };
        Ok(Self(Arc::new(inner.into())))
    }

    /// Applies the deferred steps in their order, syncs included, so redb can recover from a crash in between as from any
    /// other. After an error, nothing more reaches the file.
    pub(crate) fn apply_deferred(&self) -> io::Result<()> {
        let inner = &mut *self.0.lock();
        let Some(steps) = &inner.deferred else { return Ok(()) };
        inner.check_in_place()?;
        let file = OpenOptions::new().read(true).write(true).open(&inner.path)?;
        // A file that was restored from a backup may have a wider mode.
        _ = file.set_permissions(Permissions::from_mode(0o600));
        steps.iter().try_for_each(|step| step.apply(&file))?;
        inner.file = file;
        inner.deferred = None;
        Ok(())
    }

    pub(crate) fn check_in_place(&self) -> io::Result<()> {
        self.0.lock().check_in_place()
    }

    /// The space that the file takes on its disk. It is less than the length, since redb leaves holes.
    pub(crate) fn allocated_bytes(&self) -> io::Result<u64> {
        // Like `Inode`, this leaves the file's times alone.
        Ok(statx(&self.0.lock().file, "", AtFlags::EMPTY_PATH, StatxFlags::BLOCKS)?.stx_blocks * 512)
    }

    /// The further space that the deferred writes will take, which is that of the writes into holes or beyond the end.
    pub(crate) fn needed_bytes(&self) -> u64 {
        let inner = self.0.lock();
        let mut lengths_by_offset = BTreeMap::new();
        for step in inner.deferred.iter().flatten() {
            if let Step::Write(offset, bytes) = step {
                let length = bytes.len() as u64;
                if !seek(&inner.file, SeekFrom::Hole(*offset)).is_ok_and(|hole| hole >= offset + length) {
                    let longest: &mut u64 = lengths_by_offset.entry(offset).or_default();
                    *longest = length.max(*longest);
                }
            }
        }
        lengths_by_offset.values().sum()
    }

    fn write_or_defer(&self, step: Step) -> io::Result<()> {
        let inner = &mut *self.0.lock();
        if inner.deferred.is_none() {
            step.apply(&inner.file)?;
        }
        if let Step::SetLength(length) = step {
            inner.length = length;
        }
        if let Some(steps) = &mut inner.deferred {
            steps.push(step);
        }
        Ok(())
    }
}

impl Inner {
    /// A file that has been deleted or replaced would take every write, and keep none.
    fn check_in_place(&self) -> io::Result<()> {
        if Inode::at(&self.path)? == self.inode { Ok(()) } else { Err(io::ErrorKind::NotFound.into()) }
    }
}

impl Step {
    fn apply(&self, file: &File) -> io::Result<()> {
        match self {
            Self::Write(offset, bytes) => file.write_all_at(bytes, *offset),
            Self::SetLength(length) => file.set_len(*length),
            Self::Sync => file.sync_data(),
        }
    }
}

impl redb::StorageBackend for DeferredFile {
    fn len(&self) -> io::Result<u64> {
        Ok(self.0.lock().length)
    }

    fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let inner = self.0.lock();
        // A damaged file can make redb ask for any range.
        let end = offset.checked_add(length as u64).filter(|&end| end <= inner.length);
        let end = end.ok_or(io::ErrorKind::UnexpectedEof)?;
        let mut bytes = vec![0; length];
        let Some(steps) = &inner.deferred else { return inner.file.read_exact_at(&mut bytes, offset).map(|()| bytes) };
        let index = |position: u64| (position.clamp(offset, end) - offset) as usize;
        inner.file.read_exact_at(&mut bytes[..index(inner.file.metadata()?.len())], offset)?;
        for step in steps {
            match step {
                Step::Write(start, written) => {
                    let overlap = index(*start)..index(start + written.len() as u64);
                    let skipped = (offset.saturating_sub(*start) as usize).min(written.len());
                    bytes[overlap.clone()].copy_from_slice(&written[skipped..][..overlap.len()]);
                }
                Step::SetLength(length) => bytes[index(*length)..].fill(0),
                Step::Sync => {}
            }
        }
        Ok(bytes)
    }

    fn set_len(&self, length: u64) -> io::Result<()> {
        self.write_or_defer(Step::SetLength(length))
    }

    fn sync_data(&self, _eventual: bool) -> io::Result<()> {
        self.write_or_defer(Step::Sync)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_or_defer(Step::Write(offset, bytes.into()))
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use redb::StorageBackend;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded::config(300))]

        #[test]
        fn it_reads_as_written_and_the_file_changes_only_when_the_steps_are_applied(
            original in vec(1..=255_u8, 0..40),
            steps in vec((any::<bool>(), 0..60_usize, vec(1..=255_u8, 0..12)), 0..8),
        ) {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, &original).unwrap();
            let (deferred, mut model) = (DeferredFile::open(file.path()).unwrap(), original.clone());
            for (resizes, at, bytes) in steps {
                if resizes {
                    model.resize(at, 0);
                    deferred.set_len(at as u64).unwrap();
                } else if let Some(range) = model.get_mut(at..at + bytes.len()) {
                    range.copy_from_slice(&bytes);
                    deferred.write(at as u64, &bytes).unwrap();
                }
                for start in 0..model.len() {
                    let end = model.len().min(start + 7);
                    prop_assert_eq!(&deferred.read(start as u64, end - start).unwrap(), &model[start..end]);
                }
            }

            prop_assert!(deferred.read(0, model.len() + 1).is_err());
            prop_assert_eq!(std::fs::read(&file).unwrap(), original);
            deferred.apply_deferred().unwrap();
            prop_assert_eq!(std::fs::read(&file).unwrap(), model);
        }
    }
}
