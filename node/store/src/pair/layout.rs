//! A pair's keys in etcd. **Every later version must read these**; `format` is that of [the store](crate::FORMAT).
//!
//! ```text
//! /floorplane/NODE/records/KEY    a record
//!                  staged/NUMBER  part of a commit that is too large for one transaction
//!                  pair/format
//!                  pair/head      EPOCH.HOLDER.SERIAL: each write checks and raises it
//!                  pair/whole     so many staged parts are a commit, and hold in place of the records that they name
//!                  pair/void      the records are being written anew, and are not to be read
//!                  pair/pulse     leased while the active node has the address; `released` once it has lost that
//!                  pair/loan      BLOCK.HOLDER: the SRTCP indices that a standby may use without asking
//!                  pair/behind    a deposed node has dropped changes that it had accepted
//! ```

use std::fmt;

use crate::error::StoreError;
use crate::etcd::{Compare, Entry, Operation, Range};
use crate::format::FORMAT;
use crate::store::Write;

pub const RELEASED: &str = "released";
/// In `whole`, after the number: the staged parts are all that the store holds.
const ALL: &str = " all";

#[derive(Clone, Debug)]
pub struct Layout {
    root: String,
}

/// The last write. As text it sorts in the same way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Head {
    pub epoch: u64,
    /// The process that has claimed the epoch.
    pub holder: u64,
    pub serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Loan {
    pub block: u32,
    pub holder: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Whole {
    pub parts: usize,
    pub replaces_all: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Pulse {
    #[default]
    Absent,
    Beating,
    Released,
}

/// The keys below `pair/`.
#[derive(Clone, Debug, Default)]
pub struct Status {
    format: u32,
    pub head: Option<Head>,
    /// How often the head has been written.
    pub head_version: u64,
    pub whole: Option<Whole>,
    is_void: bool,
    pub pulse: Pulse,
    pub loan: Option<Loan>,
    /// The revisions that last wrote these keys, or zero.
    pub head_revision: u64,
    pub loan_revision: u64,
    pub behind_revision: u64,
}

/// A key, by its directory.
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

    pub fn pair(&self, name: &str) -> String {
        format!("{}pair/{name}", self.root)
    }

    pub fn staged(&self, number: usize) -> String {
        format!("{}staged/{number:08}", self.root)
    }

    pub fn record(&self, key: &str) -> String {
        format!("{}records/{key}", self.root)
    }

    pub fn write(&self, (key, value): &Write) -> Operation {
        match value {
            Some(value) => Operation::put(&self.record(key), value),
            None => Operation::delete(&self.record(key)),
        }
    }

    pub fn name<'a>(&self, entry: &'a Entry) -> Option<Name<'a>> {
        match str::from_utf8(&entry.key).ok()?.strip_prefix(&self.root)?.split_once('/')? {
            ("records", key) => Some(Name::Record(key)),
            ("staged", number) => number.parse().ok().map(Name::Staged),
            ("pair", name) => Some(Name::Pair(name)),
            _ => None,
        }
    }

    /// Holds while the head is in the same epoch as `from`, no further back, and short of the serial `before`.
    pub fn fence(&self, from: Head, before: u64) -> Vec<Compare> {
        let (key, at) = (self.pair("head"), |serial| Head { serial, ..from }.to_string());
        vec![Compare::is_above(&key, &at(from.serial - 1)), Compare::is_below(&key, &at(before))]
    }

    /// Empties the store, and marks it as that.
    pub fn make_void(&self) -> Vec<Operation> {
        let [records, staged] = ["records", "staged"].map(|name| Operation::delete_all(&self.directory(name)));
        vec![records, staged, Operation::delete(&self.pair("whole")), Operation::put(&self.pair("void"), "1")]
    }

    pub fn put_format(&self) -> Operation {
        Operation::put(&self.pair("format"), FORMAT.to_string())
    }

    pub fn get_status(&self) -> Operation {
        Operation::get_all(&self.directory("pair"))
    }

    pub fn status(&self, entries: impl IntoIterator<Item = Entry>) -> Status {
        let mut status = Status::default();
        for entry in entries {
            if let Some(Name::Pair(name)) = self.name(&entry) {
                status.note(name, Some(&entry));
            }
        }
        status
    }
}

impl Status {
    /// `None` is a deletion.
    pub fn note(&mut self, name: &str, entry: Option<&Entry>) {
        let text = entry.and_then(|entry| str::from_utf8(&entry.value).ok());
        let (revision, version) = entry.map_or((0, 0), |entry| (entry.mod_revision, entry.version));
        match name {
            "format" => self.format = text.map_or(0, |text| text.parse().unwrap_or(u32::MAX)),
            "head" => {
                (self.head, self.head_revision, self.head_version) = (text.and_then(Head::parse), revision, version)
            }
            "whole" => self.whole = text.and_then(Whole::parse),
            "void" => self.is_void = entry.is_some(),
            "pulse" => {
                self.pulse =
                    text.map_or(Pulse::Absent, |text| if text == RELEASED { Pulse::Released } else { Pulse::Beating })
            }
            "loan" => (self.loan, self.loan_revision) = (text.and_then(Loan::parse), revision),
            "behind" => self.behind_revision = revision,
            _ => {}
        }
    }

    pub fn check_format(&self) -> Result<(), StoreError> {
        if self.format > FORMAT { Err(StoreError::Newer(self.format)) } else { Ok(()) }
    }

    /// Whether it has nothing to load: it is new, or has lost a head as new as `known`.
    pub fn is_void(&self, known: Option<Head>) -> bool {
        self.is_void || self.head.is_none() || self.head < known
    }
}

impl Head {
    /// Whether both are of one node's time as the active one.
    pub fn is_of_term(self, other: Self) -> bool {
        (self.epoch, self.holder) == (other.epoch, other.holder)
    }

    fn parse(text: &str) -> Option<Self> {
        let mut numbers = text.split('.').map(|number| number.parse().ok());
        Some(Self { epoch: numbers.next()??, holder: numbers.next()??, serial: numbers.next()?? })
            .filter(|head| head.serial > 0)
    }
}

impl fmt::Display for Head {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:020}.{:020}.{:020}", self.epoch, self.holder, self.serial)
    }
}

impl Loan {
    fn parse(text: &str) -> Option<Self> {
        let (block, holder) = text.split_once('.')?;
        Some(Self { block: block.parse().ok()?, holder: holder.parse().ok()? })
    }
}

impl fmt::Display for Loan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.block, self.holder)
    }
}

impl Whole {
    fn parse(text: &str) -> Option<Self> {
        Some(Self { parts: text.trim_end_matches(ALL).parse().ok()?, replaces_all: text.ends_with(ALL) })
    }

    /// The writes of the commit. `part` gives each staged value.
    pub fn writes(self, mut part: impl FnMut(usize) -> Option<Vec<u8>>) -> Result<Vec<Write>, StoreError> {
        let mut writes = Vec::new();
        for number in 0..self.parts {
            let read = part(number).and_then(|bytes| postcard::from_bytes::<Vec<Write>>(&bytes).ok());
            writes.extend(
                read.ok_or_else(|| StoreError::Etcd(format!("its staged part {number} is missing or damaged")))?,
            );
        }
        Ok(writes)
    }
}

impl fmt::Display for Whole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.parts, if self.replaces_all { ALL } else { "" })
    }
}

pub fn encode_part(writes: &[&Write]) -> Vec<u8> {
    postcard::to_allocvec(writes).expect("they are plain data")
}
