//! A file for redb whose writes are held back in memory until it is released.
//!
//! redb writes to a file as it opens it, and repairs one that was not closed. With this, a store can be opened, checked
//! and read, and still be left untouched if the start then fails.

use std::fs::{File, OpenOptions, Permissions};
use std::io;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;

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
    /// As redb knows it.
    length: u64,
    /// `None` once it has been released.
    held: Option<Vec<Step>>,
}

#[derive(Clone, Debug)]
pub(crate) struct HeldFile(Arc<Mutex<Inner>>);

impl HeldFile {
    pub(crate) fn open(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let inner = Inner { path: path.into(), length: file.metadata()?.len(), file, held: Some(Vec::new()) };
        Ok(Self(Arc::new(inner.into())))
    }

    /// Carries out what was held, in its order, so that a crash meanwhile is one that redb allows for. After an
    /// error, nothing more reaches the file.
    pub(crate) fn release(&self) -> io::Result<()> {
        let inner = &mut *self.0.lock();
        inner.check_in_place()?;
        let Some(steps) = &inner.held else { return Ok(()) };
        let file = OpenOptions::new().read(true).write(true).open(&inner.path)?;
        // It may have been put back from a copy.
        _ = file.set_permissions(Permissions::from_mode(0o600));
        steps.iter().try_for_each(|step| step.apply(&file))?;
        (inner.file, inner.held) = (file, None);
        Ok(())
    }

    pub(crate) fn check_in_place(&self) -> io::Result<()> {
        self.0.lock().check_in_place()
    }

    fn take(&self, step: Step) -> io::Result<()> {
        let inner = &mut *self.0.lock();
        if inner.held.is_none() {
            step.apply(&inner.file)?;
        }
        if let Step::SetLength(length) = step {
            inner.length = length;
        }
        inner.held.iter_mut().zip([step]).for_each(|(held, step)| held.push(step));
        Ok(())
    }
}

impl Inner {
    /// A file that has been deleted or replaced would take every write, and keep none.
    fn check_in_place(&self) -> io::Result<()> {
        let (ours, named) = (self.file.metadata()?, std::fs::metadata(&self.path)?);
        if Inode::from(ours) == Inode::from(named) { Ok(()) } else { Err(io::ErrorKind::NotFound.into()) }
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

impl redb::StorageBackend for HeldFile {
    fn len(&self) -> io::Result<u64> {
        Ok(self.0.lock().length)
    }

    fn read(&self, offset: u64, length: usize) -> io::Result<Vec<u8>> {
        let inner = self.0.lock();
        // A damaged file may ask for anything.
        let end = offset.checked_add(length as u64).filter(|&end| end <= inner.length);
        let (end, mut bytes) = (end.ok_or(io::ErrorKind::UnexpectedEof)?, vec![0; length]);
        let Some(steps) = &inner.held else { return inner.file.read_exact_at(&mut bytes, offset).map(|()| bytes) };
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
        self.take(Step::SetLength(length))
    }

    fn sync_data(&self, _eventual: bool) -> io::Result<()> {
        self.take(Step::Sync)
    }

    fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.take(Step::Write(offset, bytes.into()))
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
        fn it_reads_as_written_and_the_file_changes_only_on_release(
            original in vec(1..=255_u8, 0..40),
            steps in vec((any::<bool>(), 0..60_usize, vec(1..=255_u8, 0..12)), 0..8),
        ) {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, &original).unwrap();
            let (held, mut model) = (HeldFile::open(file.path()).unwrap(), original.clone());
            for (resizes, at, bytes) in steps {
                if resizes {
                    model.resize(at, 0);
                    held.set_len(at as u64).unwrap();
                } else if let Some(place) = model.get_mut(at..at + bytes.len()) {
                    place.copy_from_slice(&bytes);
                    held.write(at as u64, &bytes).unwrap();
                }
                for start in 0..model.len() {
                    let end = model.len().min(start + 7);
                    prop_assert_eq!(&held.read(start as u64, end - start).unwrap(), &model[start..end]);
                }
            }

            prop_assert!(held.read(0, model.len() + 1).is_err());
            prop_assert_eq!(std::fs::read(&file).unwrap(), original);
            held.release().unwrap();
            prop_assert_eq!(std::fs::read(&file).unwrap(), model);
        }
    }
}
