//! Where calls are kept across restarts: records under keys, written in atomic commits.
//!
//! ```text
//! request ─► registry ─journal─► keeper ─commit─► Store (sealed, over redb in a directory or over a pair's etcd)
//! start   ◄─ restore ◄─ contents ◄──────── read ──┘
//! ```

mod contents;
mod directory;
mod disk;
mod held;
mod keeper;
mod own_key;
mod restore;
mod sealed;

use std::fmt::{self, Debug};
use std::io;
use std::path::{Path, PathBuf};

pub(crate) use contents::{BadRecord, Contents, SET_ASIDE, set_aside};
pub(crate) use directory::Directory;
pub(crate) use keeper::{Held, Keeper, Totals};
pub(crate) use restore::{adopt, check_ports, in_steps, restore};
pub use sealed::KeyFileError;
pub(crate) use sealed::{Keys, SEAL, Sealed, SealingKey, read_unsealed};

use self::disk::Disk;
use self::own_key::OwnKey;
use crate::{Pair, StartError};

/// The version of the keys and records. This version reads it and every earlier one.
pub(crate) const FORMAT: u32 = 1;

/// A value for a key, or `None` to delete it.
pub(crate) type Write = (String, Option<Vec<u8>>);

/// Each method may block.
pub(crate) trait Store: Debug + Send {
    /// Makes sure that it can be used, and changes nothing. The others do that too, as need be.
    fn open(&mut self) -> Result<(), StoreError>;

    /// Hands over every record, and changes nothing. After an error, none of them may be used.
    fn read(&mut self, each: &mut dyn FnMut(&str, &[u8])) -> Result<(), StoreError>;

    /// The record [`SEAL`], as it is stored. It changes nothing, and fails as a commit would if the store is not in place.
    fn seal(&mut self) -> Result<Option<Vec<u8>>, StoreError>;

    /// All of the writes, in order, or none. After an error it may be either.
    fn commit(&mut self, writes: &[Write]) -> Result<(), StoreError>;

    /// Makes these writes its whole contents, or leaves it as it was. After an error it may be either.
    fn replace(&mut self, all: &[Write]) -> Result<(), StoreError>;

    /// Whether what was committed is still where a start would look for it. If not, a commit fails and says why.
    fn is_in_place(&self) -> bool;

    /// Whether the last process to use it had changes that it could not save.
    fn is_behind(&self) -> bool;

    /// Leaves word of that for the next start, if it can.
    fn set_behind(&mut self, is_behind: bool);

    /// The highest count that has been [noted](Self::note_restart), or zero.
    fn noted_restarts(&self) -> Result<u32, StoreError> {
        Ok(0)
    }

    /// Leaves the next start the count of restarts that a failed commit had. Returns whether that is durable.
    fn note_restart(&mut self, _restarts: u32) -> bool {
        false
    }

    /// Lets another process open it.
    fn close(&mut self);
}

/// `--state`, with what belongs to it.
#[derive(Clone, Debug)]
pub struct State {
    pub place: Place,
    pub store_down: StoreDown,
    pub sealing: Sealing,
    /// The options that a process which takes over starts from, as flags.
    pub options: Vec<String>,
}

/// What the stored records are sealed with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Sealing {
    /// A state directory gets a key of its own. A pair cannot make one for both machines, and so takes no floor keys.
    Default,
    KeyFile(PathBuf),
    /// The operator means them to be in clear.
    Off,
}

#[derive(Clone, Debug)]
pub enum Place {
    Directory(PathBuf),
    Etcd(Pair),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Directory(directory) => write!(f, "{}", directory.display()),
            Self::Etcd(pair) => write!(f, "{}", pair.url),
        }
    }
}

impl State {
    /// It makes no file.
    pub(crate) fn keys(&self) -> Result<Keys, KeyFileError> {
        let own = self.own_key();
        Ok(match &self.sealing {
            Sealing::Off => Keys::default(),
            Sealing::KeyFile(file) => {
                // The store may still be sealed with the node's own key. If it is not, that file does not matter.
                let former = own.and_then(|own| own.load().ok().flatten());
                Keys { current: Some(SealingKey::load(file)?), former, ..Keys::default() }
            }
            Sealing::Default => {
                let current = own.as_ref().map(OwnKey::load).transpose()?.flatten();
                Keys { to_make: own.filter(|_| current.is_none()), current, ..Keys::default() }
            }
        })
    }

    /// Why a state directory that exists would stay in clear, though nobody has asked for that.
    pub fn obstacle_to_sealing(&self) -> Option<String> {
        let own = self.keys().ok()?.to_make?;
        let cause = own.check_place().err().filter(|cause| cause.kind() != io::ErrorKind::NotFound)?;
        Some(format!("the key {} cannot be made ({cause}): give a --state-key-file", own.file().display()))
    }

    /// Whether a floor key would reach etcd in clear, though nobody has asked for that.
    pub(crate) fn refuses_floor_keys(&self) -> bool {
        matches!(self.place, Place::Etcd(_)) && self.sealing == Sealing::Default
    }

    fn own_key(&self) -> Option<OwnKey> {
        if let Place::Directory(path) = &self.place { Some(OwnKey::beside(path)) } else { None }
    }

    /// It touches nothing yet. The caller keeps `locked` for as long as it uses the store.
    pub(crate) fn store(&self, path: &Path, locked: &Directory, keys: Keys) -> Result<Box<dyn Store>, StartError> {
        let disk = Disk::new(path, locked).map_err(|source| self.error(source.into()))?;
        Ok(Box::new(Sealed::new(disk, keys)))
    }

    pub(crate) fn error(&self, source: StoreError) -> StartError {
        StartError::State { place: self.place.to_string(), source }
    }
}

/// What becomes of a change while the store cannot be written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StoreDown {
    #[default]
    Accept,
    Refuse,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StoreError {
    #[error("another floorplane process is using it: stop that, or give --take-over to replace it")]
    Locked,
    #[error(
        "it has format {0}, from a newer version, and this one reads up to format {FORMAT}: run that version, \
         or give another --state. It was left untouched"
    )]
    Newer(u32),
    #[error(
        "{} is damaged ({cause}): put a copy in its place, or move it away to start without calls. It was left untouched",
        .file.display()
    )]
    Damaged { file: PathBuf, cause: String },
    #[error(
        "it is sealed: give its --state-key-file, or put back the key that the node made, which has the directory's \
         name with `.key` added. It was left untouched"
    )]
    NoKey,
    #[error(
        "its record {record:?} has a floor key in clear: give both nodes the same --state-key-file, made with \
         `openssl rand -hex 32`, or give --state-sealing off if that is meant. It was left untouched"
    )]
    KeysInClear { record: String },
    #[error("it is sealed with another key: give the --state-key-file that it had. It was left untouched")]
    WrongKey,
    #[error(
        "its record {record:?} has been altered without the key: put a copy of the store in its place, or move it \
         away to start without calls. It was left untouched"
    )]
    Altered { record: String },
    #[error("the directory that this process locked has been removed or replaced: put it back, or restart")]
    Displaced,
    /// The commit was not made, and none will be until everything has been written by a replacement.
    #[error("it is empty")]
    Empty,
    #[error("{0}")]
    Etcd(String),
    #[error("another node has become the active one")]
    Deposed,
    #[error(transparent)]
    Io(#[from] io::Error),
}
