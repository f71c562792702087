//! Why a store cannot be read or written.

use std::io;
use std::path::PathBuf;

use crate::format::FORMAT;

#[derive(Debug, thiserror::Error)]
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
