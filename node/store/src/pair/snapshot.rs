//! Reads all that a pair has in etcd, as it was at one revision.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::runtime::Handle;

use super::access::Access;
use super::layout::{Name, Status};
use crate::error::StoreError;
use crate::etcd::{Client, Entry};
use crate::sealed::read_unsealed;
use crate::store::Write;

const PATIENCE: Duration = Duration::from_secs(5);
const RECORDS_PER_PAGE: usize = 5000;
const PARTS_PER_PAGE: usize = 8;

/// Where a watch goes on from.
#[derive(Debug)]
pub struct Position {
    pub revision: u64,
    pub status: Status,
    /// The parts of a commit that is not whole yet.
    pub staged: BTreeMap<usize, Vec<u8>>,
    pub is_sealed: bool,
}

/// Each method blocks.
#[derive(Debug)]
pub struct Reader<'a> {
    access: &'a Access,
    threads: &'a Handle,
    client: Client,
    pub position: Position,
}

impl<'a> Reader<'a> {
    /// Fixes the revision, and reads all but the records.
    pub fn begin(access: &'a Access, threads: &'a Handle) -> Result<Self, StoreError> {
        let mut client = access.cluster.client(PATIENCE);
        let (revision, status) = threads.block_on(access.status(&mut client))?;
        status.check_format()?;
        let position = Position { revision, status, staged: BTreeMap::new(), is_sealed: false };
        let (mut reader, mut staged) = (Self { access, threads, client, position }, BTreeMap::new());
        reader.page_through("staged", PARTS_PER_PAGE, |entry| {
            if let Some(Name::Staged(number)) = access.layout.name(&entry) {
                staged.insert(number, entry.value);
            }
        })?;
        reader.position.staged = staged;
        Ok(reader)
    }

    /// Those of a commit that is whole, and not yet among the records.
    pub fn staged_writes(&mut self) -> Result<Vec<Write>, StoreError> {
        let Position { status, staged, .. } = &mut self.position;
        status.whole.map_or(Ok(Vec::new()), |whole| whole.writes(|number| staged.remove(&number)))
    }

    /// As [`Store::read`](crate::store::Store::read).
    pub fn read(&mut self, each: &mut dyn FnMut(&str, &[u8])) -> Result<(), StoreError> {
        let (layout, newer) = (&self.access.layout, BTreeMap::from_iter(self.staged_writes()?));
        if !self.position.status.whole.is_some_and(|whole| whole.replaces_all) {
            self.page_through("records", RECORDS_PER_PAGE, |entry| match layout.name(&entry) {
                Some(Name::Record(key)) if !newer.contains_key(key) => each(key, &entry.value),
                _ => {}
            })?;
        }
        newer.iter().for_each(|(key, value)| value.iter().for_each(|value| each(key, value)));
        Ok(())
    }

    /// A compaction past the revision fails it.
    fn page_through(&mut self, directory: &str, limit: usize, mut each: impl FnMut(Entry)) -> Result<(), StoreError> {
        let mut range = self.access.layout.directory(directory);
        loop {
            let page = self.threads.block_on(self.client.range(&range, limit, self.position.revision))?;
            let next = page.kvs.last().filter(|_| page.more).map(|last| [&last.key[..], &[0]].concat());
            page.kvs.into_iter().for_each(&mut each);
            let Some(next) = next else { return Ok(()) };
            range.from = next;
        }
    }
}

/// Hands `each` every record, unsealed. It blocks.
pub fn read(access: &Access, threads: &Handle, each: &mut dyn FnMut(&str, &[u8])) -> Result<Position, StoreError> {
    let mut reader = Reader::begin(access, threads)?;
    let is_sealed = read_unsealed(&Vec::from_iter(&access.key), |each| reader.read(each), each)?;
    Ok(Position { is_sealed, ..reader.position })
}
