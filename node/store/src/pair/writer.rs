//! The active node's store. Every transaction checks the fencing token, and raises it.
//!
//! So etcd takes nothing from a node that has been deposed, nor from a request that timed out and arrives after a later
//! one. A commit that is too large for one transaction is staged in parts. One key then marks it as complete, and its
//! writes are copied to the records. If the node dies during that, the next writer finishes the copy.

use std::collections::BTreeMap;

use super::layout::Layout;
use super::snapshot::{Connection, Position};
use super::status::{FencingToken, StagedCommit};
use super::transactions::AcquiredEpoch;
use crate::error::StoreError;
use crate::etcd::{MAX_BYTES, MAX_OPERATIONS, Operation, Range, Txn};
use crate::format::SEAL;
use crate::store::{Store, Write};

#[derive(Debug)]
pub struct Writer<C> {
    etcd: C,
    layout: Layout,
    /// The last token that is known to have been written.
    token: FencingToken,
    /// The serial of the last transaction that was sent, whether or not it arrived.
    last_serial: u64,
    is_empty: bool,
    /// An earlier commit, of this node or the other, may have left staged parts.
    may_have_staged: bool,
    /// The record [`SEAL`], once it has been read. No other node can change it during this epoch.
    seal: Option<Option<Vec<u8>>>,
}

impl<C: Connection> Writer<C> {
    pub fn new(etcd: C, layout: Layout, AcquiredEpoch { token, is_store_empty: is_empty, .. }: AcquiredEpoch) -> Self {
        Self { etcd, layout, token, last_serial: token.serial, is_empty, may_have_staged: true, seal: None }
    }

    fn transact(&mut self, operations: Vec<Operation>) -> Result<(), StoreError> {
        self.last_serial += 1;
        let next = FencingToken { serial: self.last_serial, ..self.token };
        let outcome = self.etcd.txn(self.layout.fenced_write(self.token, next, operations), next)?;
        let found = self.layout.status(&outcome.entries);
        // If the token is `next` already, an earlier attempt at this transaction has got through.
        if outcome.succeeded || found.token == Some(next) {
            self.token = next;
            return Ok(());
        }
        if found.token > Some(next) {
            return Err(StoreError::Deposed);
        }
        // The token has gone back, so etcd has been emptied, or restored from a backup.
        tracing::warn!("etcd has lost what was committed, so everything is written anew");
        self.is_empty = true;
        if self.etcd.txn(self.layout.start_anew(&found, next), next)?.succeeded {
            self.token = next;
        }
        Err(StoreError::Empty)
    }

    /// Finishes an earlier staged commit if it is complete, and deletes its parts in any case.
    fn finish_staged(&mut self) -> Result<(), StoreError> {
        if !self.may_have_staged {
            return Ok(());
        }
        // This raises the token, so that no request that timed out can change what is read next.
        self.transact(Vec::new())?;
        let mut position = Position::read(&mut self.etcd, &self.layout)?;
        let replaces_all = position.status.staged_commit.is_some_and(|commit| commit.replaces_all);
        self.copy_to_records(&Vec::from_iter(&position.take_staged_writes()?), replaces_all)
    }

    fn commit_in_parts(&mut self, writes: &[&Write], replaces_all: bool) -> Result<(), StoreError> {
        self.may_have_staged = true;
        let parts: Vec<_> = chunks(writes, usize::MAX).collect();
        for (number, part) in parts.iter().enumerate() {
            let encoded = postcard::to_allocvec(part).expect("writes are plain data");
            let mut operations = vec![Operation::put(self.layout.key("staged", &format!("{number:08}")), encoded)];
            if number + 1 == parts.len() {
                let commit = StagedCommit { parts: parts.len(), replaces_all };
                operations.push(Operation::put(self.layout.key("pair", "whole"), commit.to_text()));
                operations.push(Operation::Delete(self.layout.key("pair", "void")));
            }
            self.transact(operations)?;
        }
        self.copy_to_records(writes, replaces_all)
    }

    fn copy_to_records(&mut self, writes: &[&Write], replaces_all: bool) -> Result<(), StoreError> {
        if replaces_all {
            self.transact(vec![Operation::DeleteRange(self.layout.directory("records"))])?;
        }
        for chunk in chunks(writes, MAX_OPERATIONS) {
            self.write_records(chunk)?;
        }
        let delete_parts = Operation::DeleteRange(self.layout.directory("staged"));
        self.transact(vec![delete_parts, Operation::Delete(self.layout.key("pair", "whole"))])?;
        self.may_have_staged = false;
        Ok(())
    }

    fn write_records(&mut self, writes: &[&Write]) -> Result<(), StoreError> {
        let operations = writes.iter().map(|(key, value)| match value {
            Some(value) => Operation::put(self.layout.key("records", key), &value[..]),
            None => Operation::Delete(self.layout.key("records", key)),
        });
        self.transact(operations.collect())
    }

    fn prepare(&mut self) -> Result<(), StoreError> {
        if self.is_empty { Err(StoreError::Empty) } else { self.finish_staged() }
    }
}

impl<C: Connection> Store for Writer<C> {
    fn open(&mut self) -> Result<(), StoreError> {
        Ok(())
    }

    fn read(&mut self, each: &mut dyn FnMut(&str, &[u8])) -> Result<(), StoreError> {
        Position::read(&mut self.etcd, &self.layout)?.read_records(&mut self.etcd, &self.layout, each)
    }

    fn seal(&mut self) -> Result<Option<Vec<u8>>, StoreError> {
        self.prepare()?;
        if self.seal.is_none() {
            // As a transaction, the read has the short timeout of a write.
            let then = vec![Operation::GetRange(Range::just(&self.layout.key("records", SEAL)))];
            let mut outcome = self.etcd.txn(Txn { then, ..Txn::default() }, self.token)?;
            self.seal = Some(outcome.entries.pop().map(|entry| entry.value));
        }
        Ok(self.seal.clone().flatten())
    }

    fn commit(&mut self, writes: &[Write]) -> Result<(), StoreError> {
        self.prepare()?;
        let writes = last_of_each_key(writes);
        let fits = chunks(&writes, MAX_OPERATIONS).count() <= 1;
        if fits { self.write_records(&writes) } else { self.commit_in_parts(&writes, false) }
    }

    fn replace(&mut self, all: &[Write]) -> Result<(), StoreError> {
        self.seal = None;
        self.finish_staged()?;
        self.commit_in_parts(&last_of_each_key(all), true)?;
        self.is_empty = false;
        Ok(())
    }

    fn is_in_place(&self) -> bool {
        let view = self.etcd.view();
        view.can_write() && view.status.is_ok_and(|status| status.token == Some(self.token))
    }

    /// A pair reports dropped changes by its loss notice instead.
    fn is_behind(&self) -> bool {
        false
    }

    fn set_behind(&mut self, _: bool) {}

    fn close(&mut self) {}
}

/// etcd refuses a transaction that writes one key twice.
fn last_of_each_key(writes: &[Write]) -> Vec<&Write> {
    writes.iter().map(|write| (&write.0, write)).collect::<BTreeMap<_, _>>().into_values().collect()
}

/// Cuts the writes into chunks of at most `max_count`, each of which fits in a request.
fn chunks<'a, 'w>(mut writes: &'a [&'w Write], max_count: usize) -> impl Iterator<Item = &'a [&'w Write]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fits = |(key, value): &&&Write| {
            let before = bytes;
            bytes += key.len() + value.as_ref().map_or(0, Vec::len);
            before < MAX_BYTES
        };
        let count = writes.iter().take(max_count).take_while(fits).count();
        writes.split_off(..count).filter(|chunk| !chunk.is_empty())
    })
}
