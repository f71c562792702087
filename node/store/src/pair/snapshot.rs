//! Reads all that a pair has in etcd, as it was at one revision.

use std::collections::BTreeMap;
use std::fmt::Debug;

use super::layout::{Layout, Name};
use super::status::{FencingToken, Status};
use super::view::EtcdView;
use crate::error::StoreError;
use crate::etcd::{Entry, Outcome, Page, Range, Txn};
use crate::sealed::read_unsealed;
use crate::sealing_key::SealingKey;
use crate::store::Write;

const RECORDS_PER_PAGE: usize = 5000;
const PARTS_PER_PAGE: usize = 8;

/// Blocking requests to etcd. The simulation of a pair implements them in memory.
pub trait Connection: Debug + Send {
    /// Reads up to `limit` entries as they were at `revision`. Zero means no limit, and the newest revision.
    fn range(&mut self, range: &Range, limit: usize, revision: u64) -> Result<Page, StoreError>;

    /// Sends a transaction of the holder of `token`, and stops waiting for it once that holder is deposed.
    fn txn(&mut self, txn: Txn, token: FencingToken) -> Result<Outcome, StoreError>;

    fn view(&self) -> EtcdView;
}

/// The pair's keys at one revision, without the records. A watch goes on from here.
#[derive(Debug)]
pub struct Position {
    pub revision: u64,
    pub status: Status,
    /// The staged parts of a commit, by their numbers.
    pub staged: BTreeMap<usize, Vec<u8>>,
    pub is_sealed: bool,
}

impl Position {
    pub(super) fn read(etcd: &mut impl Connection, layout: &Layout) -> Result<Self, StoreError> {
        let page = etcd.range(&layout.directory("pair"), 0, 0)?;
        let status = layout.status(&page.kvs);
        status.check_format()?;
        let mut staged = BTreeMap::new();
        read_pages(etcd, layout.directory("staged"), PARTS_PER_PAGE, page.header.revision, |entry| {
            if let Some(Name::Staged(number)) = layout.name(&entry) {
                staged.insert(number, entry.value);
            }
        })?;
        Ok(Self { revision: page.header.revision, status, staged, is_sealed: false })
    }

    /// Takes the writes of the staged commit, if all of its parts are there.
    pub fn take_staged_writes(&mut self) -> Result<Vec<Write>, StoreError> {
        self.status.staged_commit.map_or(Ok(Vec::new()), |commit| commit.writes(|number| self.staged.remove(&number)))
    }

    /// Hands `each` every record as it is stored.
    pub(super) fn read_records(
        &mut self,
        etcd: &mut impl Connection,
        layout: &Layout,
        each: &mut dyn FnMut(&str, &[u8]),
    ) -> Result<(), StoreError> {
        let newer = BTreeMap::from_iter(self.take_staged_writes()?);
        if !self.status.staged_commit.is_some_and(|commit| commit.replaces_all) {
            read_pages(etcd, layout.directory("records"), RECORDS_PER_PAGE, self.revision, |entry| {
                match layout.name(&entry) {
                    Some(Name::Record(key)) if !newer.contains_key(key) => each(key, &entry.value),
                    _ => {}
                }
            })?;
        }
        for (key, value) in newer {
            if let Some(value) = value {
                each(&key, &value);
            }
        }
        Ok(())
    }
}

/// Hands `each` every record, unsealed with `key`. It fails if etcd compacts the revision meanwhile.
pub fn read_snapshot(
    etcd: &mut impl Connection,
    layout: &Layout,
    key: Option<&SealingKey>,
    each: &mut dyn FnMut(&str, &[u8]),
) -> Result<Position, StoreError> {
    let mut position = Position::read(etcd, layout)?;
    position.is_sealed = read_unsealed(key.as_slice(), |each| position.read_records(etcd, layout, each), each)?;
    Ok(position)
}

fn read_pages(
    etcd: &mut impl Connection,
    mut range: Range,
    limit: usize,
    revision: u64,
    mut each: impl FnMut(Entry),
) -> Result<(), StoreError> {
    loop {
        let page = etcd.range(&range, limit, revision)?;
        let next = page.kvs.last().filter(|_| page.more).map(|last| [&last.key[..], &[0]].concat());
        page.kvs.into_iter().for_each(&mut each);
        let Some(next) = next else { return Ok(()) };
        range.from = next;
    }
}
