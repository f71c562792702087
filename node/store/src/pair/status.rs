//! The values of the keys below `pair/`, which [the layout](super::Layout) lists.

use std::fmt;

use crate::error::StoreError;
use crate::etcd::Entry;
use crate::format::FORMAT;
use crate::store::Write;

pub(super) const RELEASED: &str = "released";
const REPLACES_ALL: &str = " all";

/// Names the last write to the store. Every write checks the token and raises it. Its text sorts as the token does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FencingToken {
    pub epoch: u64,
    /// The id of the process that has acquired the epoch.
    pub holder: u64,
    pub serial: u64,
}

/// The block of SRTCP indices that the standby process `holder` may use after a failover without asking etcd.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IndexReservation {
    pub block: u32,
    pub holder: u64,
}

/// A commit whose parts have all been staged. Its writes override the records that they name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StagedCommit {
    pub parts: usize,
    /// The parts are the whole contents of the store.
    pub replaces_all: bool,
}

/// Whether the holder of the epoch still has the pair's address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Heartbeat {
    #[default]
    Absent,
    Alive,
    Released,
}

/// All keys below `pair/`. The revisions are those that last wrote a key, and zero for a missing key.
#[derive(Clone, Debug, Default)]
pub struct Status {
    format: u32,
    is_marked_empty: bool,
    pub token: Option<FencingToken>,
    /// How often the token has been written.
    pub token_version: u64,
    pub token_revision: u64,
    pub staged_commit: Option<StagedCommit>,
    pub heartbeat: Heartbeat,
    pub reservation: Option<IndexReservation>,
    pub reservation_revision: u64,
    pub loss_notice_revision: u64,
}

impl Status {
    /// Takes in the new `entry` of the key `pair/NAME`, or its deletion.
    pub fn update(&mut self, name: &str, entry: Option<&Entry>) {
        let text = entry.and_then(|entry| str::from_utf8(&entry.value).ok());
        let revision = entry.map_or(0, |entry| entry.mod_revision);
        match name {
            "format" => self.format = text.map_or(0, |text| text.parse().unwrap_or(u32::MAX)),
            "head" => {
                self.token = text.and_then(FencingToken::parse);
                self.token_version = entry.map_or(0, |entry| entry.version);
                self.token_revision = revision;
            }
            "whole" => self.staged_commit = text.and_then(StagedCommit::parse),
            "void" => self.is_marked_empty = entry.is_some(),
            "pulse" if text == Some(RELEASED) => self.heartbeat = Heartbeat::Released,
            "pulse" => self.heartbeat = text.map_or(Heartbeat::Absent, |_| Heartbeat::Alive),
            "loan" => {
                self.reservation = text.and_then(IndexReservation::parse);
                self.reservation_revision = revision;
            }
            "behind" => self.loss_notice_revision = revision,
            _ => {}
        }
    }

    pub fn check_format(&self) -> Result<(), StoreError> {
        if self.format > FORMAT { Err(StoreError::Newer(self.format)) } else { Ok(()) }
    }

    /// Whether there is nothing to load: the store is new, is being written anew, or has lost the write `known`.
    pub fn is_empty(&self, known: Option<FencingToken>) -> bool {
        self.is_marked_empty || self.token.is_none() || self.token < known
    }
}

impl FencingToken {
    pub fn is_same_epoch(self, other: Self) -> bool {
        self.epoch == other.epoch && self.holder == other.holder
    }

    fn parse(text: &str) -> Option<Self> {
        let mut numbers = text.split('.').map(|number| number.parse().ok());
        Some(Self { epoch: numbers.next()??, holder: numbers.next()??, serial: numbers.next()?? })
            .filter(|token| token.serial > 0)
    }
}

impl fmt::Display for FencingToken {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:020}.{:020}.{:020}", self.epoch, self.holder, self.serial)
    }
}

impl IndexReservation {
    fn parse(text: &str) -> Option<Self> {
        let (block, holder) = text.split_once('.')?;
        Some(Self { block: block.parse().ok()?, holder: holder.parse().ok()? })
    }
}

impl StagedCommit {
    fn parse(text: &str) -> Option<Self> {
        let parts = text.trim_end_matches(REPLACES_ALL).parse().ok()?;
        Some(Self { parts, replaces_all: text.ends_with(REPLACES_ALL) })
    }

    pub(super) fn to_text(self) -> String {
        format!("{}{}", self.parts, if self.replaces_all { REPLACES_ALL } else { "" })
    }

    /// Decodes the commit's writes. `part` returns the staged part with a given number.
    pub fn writes(self, mut part: impl FnMut(usize) -> Option<Vec<u8>>) -> Result<Vec<Write>, StoreError> {
        let mut writes = Vec::new();
        for number in 0..self.parts {
            let read = part(number).and_then(|bytes| postcard::from_bytes::<Vec<Write>>(&bytes).ok());
            let damaged = || StoreError::Etcd(format!("its staged part {number} is missing or damaged"));
            writes.extend(read.ok_or_else(damaged)?);
        }
        Ok(writes)
    }
}
