//! The options that say where the store is, and how it is sealed.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::{fmt, io};

use crate::directory::Directory;
use crate::disk::Disk;
use crate::error::StoreError;
use crate::etcd::EtcdUrl;
use crate::own_key::OwnKey;
use crate::sealed::{Keys, Sealed};
use crate::sealing_key::{KeyFileError, SealingKey};
use crate::store::Store;

/// The option `--state`, with the other options that configure the store.
#[derive(Clone, Debug)]
pub struct StoreSettings {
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
    /// The operator has asked for records in clear.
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

impl StoreSettings {
    /// Reads the sealing keys. It creates no file.
    pub fn keys(&self) -> Result<Keys, KeyFileError> {
        let own = self.own_key();
        Ok(match &self.sealing {
            Sealing::Off => Keys::default(),
            Sealing::KeyFile(file) => {
                // The store may still be sealed with the node's own key. If it is not, that file does not matter.
                let previous = own.and_then(|own| own.load().ok().flatten());
                Keys { current: Some(SealingKey::load(file)?), previous, ..Keys::default() }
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
        let cause = own.check_location().err().filter(|cause| cause.kind() != io::ErrorKind::NotFound)?;
        Some(format!("the key {} cannot be made ({cause}): give a --state-key-file", own.file().display()))
    }

    /// Whether a floor key would reach etcd in clear, though nobody has asked for that.
    pub fn refuses_floor_keys(&self) -> bool {
        matches!(self.place, Place::Etcd(_)) && self.sealing == Sealing::Default
    }

    fn own_key(&self) -> Option<OwnKey> {
        if let Place::Directory(path) = &self.place { Some(OwnKey::beside(path)) } else { None }
    }

    /// Sets the store up without touching the disk yet. The caller keeps `locked` for as long as it uses the store.
    pub fn store(&self, path: &Path, locked: &Directory, keys: Keys) -> Result<Box<dyn Store>, StoreError> {
        let disk = Disk::new(path, locked)?;
        Ok(Box::new(Sealed::new(disk, keys)))
    }
}

/// What becomes of a change while the store cannot be written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum StoreDown {
    #[default]
    Accept,
    Refuse,
}

/// The option `--state etcd://…`, with the other options that configure a pair.
#[derive(Clone, Debug)]
pub struct Pair {
    pub url: EtcdUrl,
    /// With either of these two, etcd is reached by TLS.
    pub ca: Option<PathBuf>,
    /// The client's certificate chain and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// A second address for the API, which stays with this machine.
    pub http_local: Option<SocketAddr>,
}
