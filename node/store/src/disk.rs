//! The store on this host: one redb file with one table.

use std::cell::Cell;
use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::Once;

use redb::{Database, ReadableTable, TableDefinition};

use crate::directory::{Directory, Inode};
use crate::error::StoreError;
use crate::format::{FORMAT, SEAL};
use crate::held::HeldFile;
use crate::store::{Store, Write};

const FILE: &str = "calls.redb";
/// It is empty, so that even a full disk may have room for it.
const MARKER: &str = "unsaved";
/// Likewise, with a count after it. It stands in for a restart that could not be committed.
const RESTARTS: &str = "restarts.";
const RECORDS: TableDefinition<'_, &str, &[u8]> = TableDefinition::new("records");
const FORMAT_KEY: &str = "format";
/// It is read once, at the start, and the kernel has a cache too.
const CACHE_BYTES: usize = 16 << 20;

#[derive(Debug)]
pub(crate) struct Disk {
    directory: PathBuf,
    /// The directory whose lock this process holds.
    locked: Inode,
    path: PathBuf,
    /// Whatever is at `path` lacks earlier commits, so no later one may be added to it.
    is_lost: bool,
    /// Whether the marker is there, once this process has made or removed it.
    is_marked: Option<bool>,
    /// A commit of this process has made the files of [`RESTARTS`] needless, and they have been removed.
    has_committed: bool,
    /// redb takes nothing more after an error, so this is then opened anew.
    open: Option<(Database, HeldFile)>,
}

/// redb's own, boxed for its size.
struct Failure(Box<redb::Error>);

impl Disk {
    /// `locked` is the directory at `directory`. The caller keeps it for as long as it uses the store.
    pub(crate) fn new(directory: &Path, locked: &Directory) -> io::Result<Self> {
        let (path, locked) = (directory.join(FILE), locked.inode()?);
        Ok(Self {
            directory: directory.into(),
            locked,
            path,
            is_lost: false,
            is_marked: None,
            has_committed: false,
            open: None,
        })
    }

    /// Another directory of the same name may be another process's.
    fn check_directory(&self) -> Result<(), StoreError> {
        match std::fs::metadata(&self.directory).map(Inode::from) {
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

    /// One that stays does no harm.
    fn remove_noted_below(&self, end: u32) {
        for count in self.noted().unwrap_or_default().into_iter().filter(|&count| count < end) {
            _ = std::fs::remove_file(self.directory.join(format!("{RESTARTS}{count}")));
        }
    }

    /// `None` if there is no file. With `verify`, every page is checked against its checksum.
    fn database(&mut self, verify: bool) -> Result<Option<&(Database, HeldFile)>, StoreError> {
        if self.open.is_none() {
            let file = match HeldFile::open(&self.path) {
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
        self.guarded(|| write(&builder().create_file(file)?, all.iter().chain([&format])))
    }

    /// redb meets some kinds of damage with a panic.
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
    fn in_place(&mut self) -> Result<&(Database, HeldFile), StoreError> {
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
        self.in_place()?.1.release()?;
        self.open.iter().try_for_each(|(database, _)| self.guarded(|| write(database, writes)))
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
        self.try_seal().inspect_err(|_| self.close())
    }

    fn commit(&mut self, writes: &[Write]) -> Result<(), StoreError> {
        self.try_commit(writes).inspect_err(|_| self.close())?;
        if !std::mem::replace(&mut self.has_committed, true) {
            self.remove_noted_below(u32::MAX);
        }
        Ok(())
    }

    /// Under another name first, so that a file of this name is always a whole store.
    fn replace(&mut self, all: &[Write]) -> Result<(), StoreError> {
        self.check_directory()?;
        let new = self.path.with_extension("new");
        let renamed = self.create(&new, all).and_then(|()| Ok(std::fs::rename(&new, &self.path)?));
        renamed.inspect_err(|_| _ = std::fs::remove_file(&new))?;
        self.close();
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
        quietly(|| self.open = None);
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
    // The format that later versions of redb read.
    builder.create_with_file_format_v3(true).set_cache_size(CACHE_BYTES);
    builder
}

fn write<'a>(database: &Database, writes: impl IntoIterator<Item = &'a Write>) -> Result<(), Failure> {
    let mut transaction = database.begin_write()?;
    // Or damage to the last commit would be taken for a crash in the middle of it, and that commit silently dropped.
    transaction.set_two_phase_commit(true);
    let mut table = transaction.open_table(RECORDS)?;
    for (key, value) in writes {
        match value {
            Some(value) => drop(table.insert(key.as_str(), value.as_slice())?),
            None => drop(table.remove(key.as_str())?),
        }
    }
    drop(table);
    Ok(transaction.commit()?)
}

/// `None` after a panic, which is not printed.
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

    /// The file as a crash leaves it and as a stop does, and what is in it.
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
        proptest!(config, |((which, place, bits, kind) in damage)| {
            let (mut bytes, used) = (files[which].clone(), &used[which]);
            match kind {
                0 => bytes.truncate(*place.get(used)),
                1 => bytes[place.index(320)] ^= bits,
                2 => bytes[place.get(used) / 4096 * 4096..][..4096].fill(bits),
                _ => bytes[*place.get(used)] ^= bits,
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
