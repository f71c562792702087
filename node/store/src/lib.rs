//! Where a node keeps its calls across restarts. This crate knows only bytes under keys, written in atomic commits.
//!
//! ```text
//! Store ◄─ Sealed ─┬─ Disk: a redb file in the state directory
//!                  └─ pair::Writer: a pair's keys in etcd
//! ```

#![forbid(unsafe_code)]

pub mod credentials;
mod deferred_file;
mod directory;
mod disk;
mod error;
pub mod etcd;
mod format;
pub mod outbound;
mod own_key;
pub mod pair;
mod reserve;
mod sealed;
mod sealing_key;
#[cfg(test)]
mod seeded;
mod settings;
mod store;

pub use directory::Directory;
pub use error::StoreError;
pub use etcd::EtcdUrl;
pub use format::{FORMAT, QUARANTINE, SEAL};
pub use own_key::OwnKey;
pub use sealed::{Keys, Sealed, read_unsealed};
pub use sealing_key::{KeyFileError, SealingKey};
pub use settings::{Pair, Place, Sealing, StoreDown, StoreSettings};
pub use store::{Store, Write};
