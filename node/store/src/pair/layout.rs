//! The names of a pair's keys in etcd. **Every later version must read these.**
//!
//! ```text
//! /floorplane/NODE/records/KEY    a record
//!                  staged/NUMBER  one part of a commit that is too large for one transaction
//!                  pair/format    the version of the store's format
//!                  pair/head      the fencing token: EPOCH.HOLDER.SERIAL
//!                  pair/whole     the number of staged parts, once all parts of a commit are there
//!                  pair/void      present while the records are being written anew, and must not be read
//!                  pair/pulse     the heartbeat: leased while the active node has the address, then `released`
//!                  pair/loan      the standby's reservation of SRTCP indices: BLOCK.HOLDER
//!                  pair/behind    the loss notice: a deposed node has dropped changes that it had accepted
//! ```

use super::status::Status;
use crate::etcd::{Entry, Range};

#[derive(Clone, Debug)]
pub struct Layout {
    root: String,
}

/// A key's directory, with the key's name in that directory.
#[derive(Debug)]
pub enum Name<'a> {
    Record(&'a str),
    Staged(usize),
    Pair(&'a str),
}

impl Layout {
    pub fn new(node: &str) -> Self {
        Self { root: format!("/floorplane/{node}/") }
    }

    pub fn everything(&self) -> Range {
        Range::below(&self.root)
    }

    pub fn directory(&self, name: &str) -> Range {
        Range::below(&format!("{}{name}/", self.root))
    }

    pub(super) fn key(&self, directory: &str, name: &str) -> String {
        format!("{}{directory}/{name}", self.root)
    }

    pub fn name<'a>(&self, entry: &'a Entry) -> Option<Name<'a>> {
        match str::from_utf8(&entry.key).ok()?.strip_prefix(&self.root)?.split_once('/')? {
            ("records", key) => Some(Name::Record(key)),
            ("staged", number) => number.parse().ok().map(Name::Staged),
            ("pair", name) => Some(Name::Pair(name)),
            _ => None,
        }
    }

    pub fn status(&self, entries: &[Entry]) -> Status {
        let mut status = Status::default();
        for entry in entries {
            if let Some(Name::Pair(name)) = self.name(entry) {
                status.update(name, Some(entry));
            }
        }
        status
    }
}
