//! The store on this host: one redb file with one table.

use std::cell::Cell;
use std::cmp::Ordering;
use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::Once;

use redb::{Database, ReadableTable, ReadableTableMetadata, TableDefinition};

use crate::deferred_file::DeferredFile;
use crate::directory::{Directory, Inode};
use crate::error::StoreError;
use crate::format::{FORMAT, SEAL};
use crate::reserve::{Reserve, is_disk_full};
use crate::store::{Store, Write};

const FILE: &str = "calls.redb";
/// This file says that the store lacks changes. It is empty, so that even a full disk may have room for it.
const MARKER: &str = "unsaved";
/// An empty file with this name and a count of restarts records a restart that could not be committed.
const RESTARTS: &str = "restarts.";
const RECORDS: TableDefinition<'_, &str, &[u8]> = TableDefinition::new("records");
const FORMAT_KEY: &str = "format";
/// redb's cache is small, because the store is read only at the start, and the kernel has a cache too.
const CACHE_BYTES: usize = 16 << 20;

#[derive(Debug)]
pub(crate) struct Disk {
    directory: PathBuf,
    /// The directory whose lock this process holds.
    locked: Inode,
    path: PathBuf,
    /// The file at `path` is missing or lacks earlier commits, so no commit may be added until it has been replaced.
    is_lost: bool,
    /// Whether [`MARKER`] exists. `None` until this process has made or removed it.
    is_marked: Option<bool>,
    /// A commit of this process has made the files of [`RESTARTS`] needless, and they have been removed.
    has_committed: bool,
    reserve: Reserve,
    /// Records may have been deleted since the file was last compacted.
    may_have_free_pages: bool,
    /// redb refuses all work after an error, so the database is then closed and opened again.
    open: Option<(Database, DeferredFile)>,
}

/// An error of redb. It is boxed because it is large.
struct Failure(Box<redb::Error>);

impl Disk {
    /// `locked` is the directory at `directory`. The caller keeps it for as long as it uses the store.
    pub(crate) fn new(directory: &Path, locked: &Directory) -> io::Result<Self> {
        Ok(Self {
            directory: directory.into(),
            locked: locked.inode()?,
            path: directory.join(FILE),
            is_lost: false,
            is_marked: None,
            has_committed: false,
            reserve: Reserve::new(directory),
            may_have_free_pages: true,
            open: None,
        })
    }

    /// Fails if the path no longer leads to the locked directory. Another process may be using the one that is there now.
    fn check_directory(&self) -> Result<(), StoreError> {
        match Inode::at(&self.directory) {
            Ok(named) if named == self.locked => Ok(()),
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error.into()),
            _ => Err(StoreError::Displaced),
        }
    }

    fn sync_directory(&self) -> io::Result<()> {
        File::open(&self.directory)?.sync_all()
    }

    fn make_empty_file(&self, name: &str) -> io::Result<()> {
        OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(self.directory.join(name))?;
        self.sync_directory()
    }

    /// The counts in the names of the files of [`RESTARTS`].
    fn noted(&self) -> io::Result<Vec<u32>> {
        let mut counts = Vec::new();
        for entry in std::fs::read_dir(&self.directory)? {
            let name = entry?.file_name();
            counts.extend(name.to_str().and_then(|name| name.strip_prefix(RESTARTS)?.parse::<u32>().ok()));
        }
        Ok(counts)
    }

    /// Errors are ignored, since a file with an old count does no harm.
    fn remove_noted_below(&self, end: u32) {
        for count in self.noted().unwrap_or_default().into_iter().filter(|&count| count < end) {
            _ = std::fs::remove_file(self.directory.join(format!("{RESTARTS}{count}")));
        }
    }

    /// `None` if there is no file. With `verify`, every page is checked against its checksum.
    fn database(&mut self, verify: bool) -> Result<Option<&(Database, DeferredFile)>, StoreError> {
        if self.open.is_none() {
            let file = match DeferredFile::open(&self.path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
                file => file?,
            };
            let (database, format) = self.guarded(|| {
                let mut database = builder().create_with_backend(file.clone())?;
                if verify {
                    database.check_integrity()?;
                }
                let format = database.begin_read()?.open_table(RECORDS)?.get(FORMAT_KEY)?;
                Ok((database, format.and_then(|format| serde_json::from_slice(format.value()).ok())))
            })?;
            match format {
                None => return Err(self.damaged("it has no format version".into())),
                Some(newer) if newer > FORMAT => return Err(StoreError::Newer(newer)),
                Some(_) => self.open = Some((database, file)),
            }
        }
        Ok(self.open.as_ref())
    }

    fn create(&self, path: &Path, all: &[Write]) -> Result<(), StoreError> {
        let file = OpenOptions::new().read(true).write(true).create(true).truncate(true).mode(0o600).open(path)?;
        let format = (FORMAT_KEY.into(), Some(FORMAT.to_string().into()));
        self.guarded(|| write(&builder().create_file(file)?, all.iter().chain([&format])).map(drop))
    }

    /// Runs `work`, and translates redb's errors. That includes the panics with which redb reacts to some kinds of damage.
    fn guarded<T>(&self, work: impl FnOnce() -> Result<T, Failure>) -> Result<T, StoreError> {
        let outcome = quietly(work).ok_or_else(|| self.damaged("its pages do not fit together".into()))?;
        outcome.map_err(|Failure(error)| match *error {
            redb::Error::Io(error) if error.raw_os_error().is_some() => error.into(),
            redb::Error::Io(_) => self.damaged("it is cut short, or is no store".into()),
            redb::Error::TableDoesNotExist(_) => self.damaged("it has no records".into()),
            error => self.damaged(error.to_string()),
        })
    }

    fn damaged(&self, cause: String) -> StoreError {
        StoreError::Damaged { file: self.path.clone(), cause }
    }

    /// The database, if it is still the one that a start would find.
    fn in_place(&mut self) -> Result<&(Database, DeferredFile), StoreError> {
        self.check_directory()?;
        if !self.is_lost {
            self.is_lost = match self.database(false)?.map(|(_, file)| file.check_in_place()) {
                Some(Ok(())) => false,
                Some(Err(error)) if error.kind() != io::ErrorKind::NotFound => return Err(error.into()),
                _ => true,
            };
        }
        self.open.as_ref().filter(|_| !self.is_lost).ok_or(StoreError::Empty)
    }

    fn try_seal(&mut self) -> Result<Option<Vec<u8>>, StoreError> {
        self.in_place()?;
        let Some((database, _)) = &self.open else { return Ok(None) };
        self.guarded(|| Ok(database.begin_read()?.open_table(RECORDS)?.get(SEAL)?.map(|value| value.value().to_vec())))
    }

    fn try_commit(&mut self, writes: &[Write]) -> Result<(), StoreError> {
        self.fill_reserve()?;
        let Some((database, file)) = &self.open else { return Err(StoreError::Empty) };
        file.apply_deferred()?;
        self.guarded(|| write(database, writes)).map(drop)
    }

    /// Returns the size that the reserve should have, which it may lack. It fails if the store is not in place.
    fn fill_reserve(&mut self) -> Result<u64, StoreError> {
        let size = Reserve::size_for(self.in_place()?.1.allocated_bytes()?);
        self.reserve.resize(size);
        Ok(size)
    }

    /// Tries again a commit that has failed with `disk_full`, now with the help of the reserve.
    ///
    /// Compaction may use half of the reserve, and a commit that leaves fewer records may use all of it. A commit that
    /// keeps their number may use three quarters, so there is room for it even after a compaction. `--store-down refuse`
    /// needs that, because it allows no deletion until such a commit has succeeded.
    fn commit_on_full_disk(&mut self, writes: &[Write], disk_full: io::Error) -> Result<(), StoreError> {
        self.close_database();
        let half = self.fill_reserve()? / 2;
        if std::mem::take(&mut self.may_have_free_pages) {
            // Without this, redb may choose a hole for a new page while pages that are on the disk are free.
            self.reserve.resize(half);
            _ = self.compact();
            return self.commit(writes);
        }

        // The database has just been opened, so this commit is deferred. If it is refused, it has taken no space.
        let Some((database, file)) = &self.open else { return Err(StoreError::Empty) };
        // In the order of their keys, deletions empty one page after another, and so few pages are copied at once.
        let mut sorted = Vec::from_iter(writes);
        sorted.sort_by_key(|(key, _)| key);
        let usable = match self.guarded(|| write(database, sorted))? {
            Ordering::Less => self.reserve.bytes(),
            Ordering::Equal => self.reserve.bytes().saturating_sub(half / 2),
            Ordering::Greater => 0,
        };
        let needed = file.needed_bytes();
        if needed > usable {
            return Err(disk_full.into());
        }
        // The file system needs some blocks of its own for the new pages, so all that may be used is given up.
        if needed > 0 {
            self.reserve.resize(self.reserve.bytes() - usable);
        }
        Ok(file.apply_deferred()?)
    }

    /// Moves the records to the start of the file, and shortens the file. A crash meanwhile is safe, because redb
    /// compacts in ordinary commits.
    fn compact(&mut self) -> Result<(), StoreError> {
        let Some((mut database, file)) = self.open.take() else { return Ok(()) };
        self.guarded(move || {
            file.apply_deferred()?;
            Ok(database.compact().map(drop)?)
        })
    }

    fn close_database(&mut self) {
        quietly(|| self.open = None);
    }
}

impl Store for Disk {
    fn open(&mut self) -> Result<(), StoreError> {
        if self.database(false)?.is_some() {
            OpenOptions::new().write(true).open(&self.path)?;
        }
        Ok(())
    }

    fn read(&mut self, each: &mut dyn FnMut(&str, &[u8])) -> Result<(), StoreError> {
        self.database(true)?;
        let Some((database, _)) = &self.open else { return Ok(()) };
        self.guarded(|| {
            for entry in database.begin_read()?.open_table(RECORDS)?.iter()? {
                let (key, value) = entry?;
                if key.value() != FORMAT_KEY {
                    each(key.value(), value.value());
                }
            }
            Ok(())
        })
    }

    fn seal(&mut self) -> Result<Option<Vec<u8>>, StoreError> {
        self.try_seal().inspect_err(|_| self.close_database())
    }

    fn commit(&mut self, writes: &[Write]) -> Result<(), StoreError> {
        let outcome = match self.try_commit(writes) {
            Err(StoreError::Io(error)) if is_disk_full(&error) => self.commit_on_full_disk(writes, error),
            outcome => outcome,
        };
        outcome.inspect_err(|_| self.close_database())?;
        self.may_have_free_pages |= writes.iter().any(|(_, value)| value.is_none());
        if !std::mem::replace(&mut self.has_committed, true) {
            self.remove_noted_below(u32::MAX);
        }
        Ok(())
    }

    /// The new file is written under another name and then renamed, so that [`FILE`] is always a whole store.
    fn replace(&mut self, all: &[Write]) -> Result<(), StoreError> {
        self.check_directory()?;
        // Both files must fit on the disk for a moment. The next commit fills the reserve again.
        self.reserve.resize(0);
        let new = self.path.with_extension("new");
        let renamed = self.create(&new, all).and_then(|()| Ok(std::fs::rename(&new, &self.path)?));
        renamed.inspect_err(|_| _ = std::fs::remove_file(&new))?;
        self.close_database();
        // Until the name is on disk, a loss of power would bring the old file back.
        self.is_lost = true;
        self.sync_directory()?;
        self.is_lost = false;
        self.database(false).map(drop)
    }

    fn is_in_place(&self) -> bool {
        let has_file =
            || self.open.as_ref().map_or_else(|| self.path.exists(), |(_, file)| file.check_in_place().is_ok());
        !self.is_lost && self.check_directory().is_ok() && has_file()
    }

    fn is_behind(&self) -> bool {
        self.directory.join(MARKER).exists()
    }

    fn set_behind(&mut self, is_behind: bool) {
        if self.is_marked == Some(is_behind) || self.check_directory().is_err() {
            return;
        }
        if is_behind {
            self.is_marked = self.make_empty_file(MARKER).ok().map(|()| true);
        } else {
            _ = std::fs::remove_file(self.directory.join(MARKER));
            self.is_marked = (!self.is_behind()).then_some(false);
        }
    }

    fn noted_restarts(&self) -> Result<u32, StoreError> {
        Ok(self.noted()?.into_iter().max().unwrap_or(0))
    }

    fn note_restart(&mut self, restarts: u32) -> bool {
        let is_noted = self.check_directory().is_ok() && self.make_empty_file(&format!("{RESTARTS}{restarts}")).is_ok();
        if is_noted {
            self.remove_noted_below(restarts);
        }
        is_noted
    }

    fn close(&mut self) {
        self.close_database();
        // A process that takes over needs the space for its own reserve.
        self.reserve.resize(0);
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        self.close();
    }
}

impl<E: Into<redb::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self(Box::new(error.into()))
    }
}

fn builder() -> redb::Builder {
    let mut builder = redb::Builder::new();
    // Later versions of redb read only this format.
    builder.create_with_file_format_v3(true).set_cache_size(CACHE_BYTES);
    builder
}

/// Commits the writes. Returns how the number of records compares with that before.
fn write<'a>(database: &Database, writes: impl IntoIterator<Item = &'a Write>) -> Result<Ordering, Failure> {
    let mut transaction = database.begin_write()?;
    // Otherwise redb would take damage to the last commit for a crash during it, and silently drop that commit.
    transaction.set_two_phase_commit(true);
    let mut table = transaction.open_table(RECORDS)?;
    let records_before = table.len()?;
    for (key, value) in writes {
        match value {
            Some(value) => drop(table.insert(key.as_str(), value.as_slice())?),
            None => drop(table.remove(key.as_str())?),
        }
    }
    let change = table.len()?.cmp(&records_before);
    drop(table);
    transaction.commit()?;
    Ok(change)
}

/// Runs `work`. If that panics, it returns `None` and prints nothing.
fn quietly<T>(work: impl FnOnce() -> T) -> Option<T> {
    thread_local!(static QUIET: Cell<bool> = const { Cell::new(false) });
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            if !QUIET.get() {
                usual(panic);
            }
        }));
    });
    let was_quiet = QUIET.replace(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    QUIET.set(was_quiet);
    outcome.ok()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn disk(directory: &Path) -> Disk {
        Disk::new(directory, &Directory::lock(directory).unwrap()).unwrap()
    }

    fn records(directory: &Path) -> Result<Vec<Write>, StoreError> {
        let mut records = Vec::new();
        disk(directory).read(&mut |key, value| records.push((key.into(), Some(value.into())))).map(|()| records)
    }

    /// Returns the store's file as a crash leaves it, the file as a clean stop leaves it, and the records in them.
    fn files() -> ([Vec<u8>; 2], Vec<Write>) {
        let directory = tempfile::tempdir().unwrap();
        let (mut disk, path) = (disk(directory.path()), directory.path().join(FILE));
        let written: Vec<Write> = (100..400).map(|n| (format!("key {n}"), Some(vec![n as u8 | 1; 150]))).collect();
        assert!(matches!(disk.commit(&written), Err(StoreError::Empty)));
        disk.replace(&[]).unwrap();
        written.chunks(100).for_each(|commit| disk.commit(commit).unwrap());
        let crashed = std::fs::read(&path).unwrap();
        disk.close();
        ([crashed, std::fs::read(&path).unwrap()], written)
    }

    #[test]
    fn damage_is_harmless_or_refused_and_never_touched() {
        let (files, written) = files();
        let directory = tempfile::tempdir().unwrap();
        let damage = (0..2_usize, any::<prop::sample::Index>(), 1..=255_u8, 0..8_u8);
        let used = files.each_ref().map(|bytes| (0..bytes.len()).filter(|&at| bytes[at] != 0).collect::<Vec<_>>());
        let (refused, config) = (Cell::new(0), crate::seeded::config(48));
        let cases = config.cases;
        proptest!(config, |((which, position, bits, kind) in damage)| {
            let (mut bytes, used) = (files[which].clone(), &used[which]);
            match kind {
                0 => bytes.truncate(*position.get(used)),
                1 => bytes[position.index(320)] ^= bits,
                2 => bytes[position.get(used) / 4096 * 4096..][..4096].fill(bits),
                _ => bytes[*position.get(used)] ^= bits,
            }
            std::fs::write(directory.path().join(FILE), &bytes).unwrap();

            match records(directory.path()) {
                Ok(found) => prop_assert!(found == written, "{} records were read", found.len()),
                Err(StoreError::Damaged { .. }) => refused.set(refused.get() + 1),
                Err(other) => prop_assert!(false, "{other}"),
            }
            prop_assert!(std::fs::read(directory.path().join(FILE)).unwrap() == bytes);
        });
        assert!(refused.get() > cases / 3);
    }
}
