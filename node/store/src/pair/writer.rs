//! The active node's store. Every transaction is fenced by the head, and raises it.
//!
//! So nothing gets in from a node that has been deposed, nor from a request that timed out and arrives after a later one.
//! A commit that is too large for one transaction is staged in parts, made whole by one key, and then spread over the
//! records. Whoever finds one that is whole finishes it.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::watch;

use super::access::Access;
use super::layout::{Head, Whole, encode_part};
use super::scout::Sight;
use super::snapshot::Reader;
use crate::error::StoreError;
use crate::etcd::{Client, Compare, MOST_BYTES, MOST_OPERATIONS, Operation, Range, Txn};
use crate::format::SEAL;
use crate::store::{Store, Write};

/// A member sends a write to a leader that has died, and waits. The next member may know the new one.
const PATIENCE: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub struct Writer {
    access: Access,
    threads: Handle,
    client: Client,
    sight: watch::Receiver<Sight>,
    /// The last that is known to have been written.
    head: Head,
    last_serial: u64,
    is_void: bool,
    /// No commit is staged.
    is_tidy: bool,
    /// That record, once it has been read. Nobody else can change it.
    seal: Option<Option<Vec<u8>>>,
}

impl Writer {
    /// `head` is the one that its claim has written.
    pub fn new(access: Access, sight: watch::Receiver<Sight>, head: Head, is_void: bool) -> Self {
        let (threads, client) = (Handle::current(), access.cluster.client(PATIENCE));
        Self { access, threads, client, sight, head, last_serial: head.serial, is_void, is_tidy: false, seal: None }
    }

    fn transact(&mut self, mut then: Vec<Operation>) -> Result<(), StoreError> {
        self.last_serial += 1;
        let (layout, next) = (&self.access.layout, Head { serial: self.last_serial, ..self.head });
        let put_head = || Operation::put(&layout.pair("head"), next.to_string());
        then.push(put_head());
        let txn = Txn { when: layout.fence(self.head, next.serial), then, or_else: vec![layout.get_status()] };
        let outcome = self.threads.block_on(async {
            tokio::select! {
                outcome = self.client.txn(txn) => outcome.map_err(StoreError::from),
                // Its reload must not wait for attempts that cannot succeed.
                Ok(_) = self.sight.wait_for(|sight| sight.deposes(next)) => Err(StoreError::Deposed),
            }
        })?;
        if !outcome.succeeded {
            let found = layout.status(outcome.into_entries());
            if found.head > Some(next) {
                return Err(StoreError::Deposed);
            }
            // Unless an earlier attempt got through, etcd has been emptied, or put back from a backup.
            if found.head != Some(next) {
                tracing::warn!("etcd has lost what was committed, so everything is written anew");
                let when = vec![Compare::was_written_at(&layout.pair("head"), found.head_revision)];
                let then = layout.make_void().into_iter().chain([layout.put_format(), put_head()]).collect();
                self.is_void = true;
                if self.threads.block_on(self.client.txn(Txn { when, then, ..Txn::default() }))?.succeeded {
                    self.head = next;
                }
                return Err(StoreError::Empty);
            }
        }
        self.head = next;
        Ok(())
    }

    /// Finishes or clears away what an earlier commit has left staged.
    fn tidy(&mut self) -> Result<(), StoreError> {
        if self.is_tidy {
            return Ok(());
        }
        // After this, no attempt that timed out can still arrive.
        self.transact(Vec::new())?;
        let mut reader = Reader::begin(&self.access, &self.threads)?;
        let (writes, whole) = (reader.staged_writes()?, reader.position.status.whole);
        self.spread(&writes.iter().collect::<Vec<_>>(), whole.is_some_and(|whole| whole.replaces_all))
    }

    fn stage(&mut self, writes: &[&Write], replaces_all: bool) -> Result<(), StoreError> {
        self.is_tidy = false;
        let layout = self.access.layout.clone();
        let parts: Vec<_> = runs(writes, usize::MAX).collect();
        for (number, part) in parts.iter().enumerate() {
            let mut operations = vec![Operation::put(&layout.staged(number), encode_part(part))];
            if number + 1 == parts.len() {
                let whole = Whole { parts: parts.len(), replaces_all }.to_string();
                operations
                    .extend([Operation::put(&layout.pair("whole"), whole), Operation::delete(&layout.pair("void"))]);
            }
            self.transact(operations)?;
        }
        self.spread(writes, replaces_all)
    }

    fn spread(&mut self, writes: &[&Write], replaces_all: bool) -> Result<(), StoreError> {
        let layout = self.access.layout.clone();
        if replaces_all {
            self.transact(vec![Operation::delete_all(&layout.directory("records"))])?;
        }
        for run in runs(writes, MOST_OPERATIONS) {
            self.transact(run.iter().map(|write| layout.write(write)).collect())?;
        }
        self.transact(vec![
            Operation::delete_all(&layout.directory("staged")),
            Operation::delete(&layout.pair("whole")),
        ])?;
        self.is_tidy = true;
        Ok(())
    }

    fn check_not_void(&self) -> Result<(), StoreError> {
        if self.is_void { Err(StoreError::Empty) } else { Ok(()) }
    }
}

impl Store for Writer {
    fn open(&mut self) -> Result<(), StoreError> {
        Ok(())
    }

    fn read(&mut self, each: &mut dyn FnMut(&str, &[u8])) -> Result<(), StoreError> {
        Reader::begin(&self.access, &self.threads)?.read(each)
    }

    fn seal(&mut self) -> Result<Option<Vec<u8>>, StoreError> {
        self.check_not_void()?;
        self.tidy()?;
        if self.seal.is_none() {
            let range = Range::just(&self.access.layout.record(SEAL));
            self.seal =
                Some(self.threads.block_on(self.client.range(&range, 1, 0))?.kvs.pop().map(|entry| entry.value));
        }
        Ok(self.seal.clone().flatten())
    }

    fn commit(&mut self, writes: &[Write]) -> Result<(), StoreError> {
        self.check_not_void()?;
        self.tidy()?;
        let writes = last_of_each(writes);
        if runs(&writes, MOST_OPERATIONS).nth(1).is_some() {
            return self.stage(&writes, false);
        }
        self.transact(writes.iter().map(|write| self.access.layout.write(write)).collect())
    }

    fn replace(&mut self, all: &[Write]) -> Result<(), StoreError> {
        self.seal = None;
        self.tidy()?;
        self.stage(&last_of_each(all), true)?;
        self.is_void = false;
        Ok(())
    }

    fn is_in_place(&self) -> bool {
        let sight = self.sight.borrow();
        sight.can_write() && sight.status.as_ref().is_ok_and(|status| status.head == Some(self.head))
    }

    /// A pair has [its own way](super::layout) to tell of that.
    fn is_behind(&self) -> bool {
        false
    }

    fn set_behind(&mut self, _: bool) {}

    fn close(&mut self) {}
}

/// etcd refuses a transaction that writes one key twice.
fn last_of_each(writes: &[Write]) -> Vec<&Write> {
    writes.iter().map(|write| (&write.0, write)).collect::<BTreeMap<_, _>>().into_values().collect()
}

/// Cuts the writes into runs that each fit in a request.
fn runs<'a, 'w>(mut writes: &'a [&'w Write], most: usize) -> impl Iterator<Item = &'a [&'w Write]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fits = |(key, value): &&&Write| {
            let before = bytes;
            bytes += key.len() + value.as_ref().map_or(0, Vec::len);
            before < MOST_BYTES
        };
        let count = writes.iter().take(most).take_while(fits).count();
        writes.split_off(..count).filter(|run| !run.is_empty())
    })
}
