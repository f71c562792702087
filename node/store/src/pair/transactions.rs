//! Builds the transactions on the keys below `pair/`. Each is harmless if it arrives twice or late.

use std::cmp::Ordering;

use super::layout::Layout;
use super::status::{FencingToken, IndexReservation, RELEASED, Status};
use crate::etcd::{Compare, Operation, Txn};
use crate::format::FORMAT;

// An epoch's first serial records whether its holder had every earlier commit. So a node whose reply was lost can
// still find that out.
const NOTHING_MISSED: u64 = 1;
const SOMETHING_MISSED: u64 = 2;

/// An epoch that this process has acquired, and has not written under yet.
#[derive(Clone, Copy, Debug)]
pub struct AcquiredEpoch {
    pub token: FencingToken,
    /// The store has no records, so the first commit must write everything.
    pub is_store_empty: bool,
    pub reservation: Option<IndexReservation>,
}

impl AcquiredEpoch {
    /// Returns `None` if `status` shows that another process has acquired an epoch instead.
    pub fn find(status: &Status, epoch: u64, holder: u64) -> Option<Self> {
        let token = status.token.filter(|token| token.epoch == epoch && token.holder == holder)?;
        Some(Self { token, is_store_empty: status.is_empty(None), reservation: status.reservation })
    }

    /// Whether a node whose records are as of the write `loaded` has every commit from before this epoch.
    pub fn is_covered_by(&self, loaded: Option<FencingToken>) -> bool {
        self.token.serial == NOTHING_MISSED || loaded == Some(self.token)
    }
}

impl Layout {
    /// Acquires `epoch`, unless another has been acquired since `newest`, and reads the status in either case. `seen` is
    /// a recent status, and `loaded` is the last write that the records of the process `holder` include.
    pub fn acquire_epoch(
        &self,
        (epoch, holder): (u64, u64),
        seen: &Status,
        newest: Option<FencingToken>,
        loaded: Option<FencingToken>,
    ) -> Txn {
        let put_token = |serial| self.put_token(FencingToken { epoch, holder, serial });
        let (when, mut then) = if seen.is_empty(newest) {
            (self.is_unchanged("head", seen.token_revision), self.empty_store(put_token(NOTHING_MISSED)))
        } else {
            let first_token = Txn {
                when: vec![self.token_is(Ordering::Equal, loaded.map_or("none".into(), |token| token.to_string()))],
                then: vec![put_token(NOTHING_MISSED)],
                or_else: vec![put_token(SOMETHING_MISSED)],
            };
            let next_epoch = epoch.min(newest.map_or(0, |token| token.epoch).saturating_add(1));
            let bound = FencingToken { epoch: next_epoch, holder: 0, serial: 0 };
            (self.token_is(Ordering::Less, bound), vec![Operation::Txn(first_token), self.put_format()])
        };
        then.extend([Operation::Delete(self.key("pair", "pulse")), self.get_status()]);
        Txn { when: vec![when], then, or_else: vec![self.get_status()] }
    }

    /// Carries out `then` and raises the token to `next`, if the token is `last` or lies between the two. It lies
    /// between them if a request that timed out has arrived after all. Otherwise the transaction reads the status.
    pub(super) fn fenced_write(&self, last: FencingToken, next: FencingToken, mut then: Vec<Operation>) -> Txn {
        then.push(self.put_token(next));
        Txn { when: self.fence(last, next.serial), then, or_else: vec![self.get_status()] }
    }

    /// Starts a store anew under `token`, after it was `seen` to have lost earlier writes.
    pub(super) fn start_anew(&self, seen: &Status, token: FencingToken) -> Txn {
        let when = vec![self.is_unchanged("head", seen.token_revision)];
        Txn { when, then: self.empty_store(self.put_token(token)), ..Txn::default() }
    }

    /// Shows that the holder of `token` has the address, until `lease` runs out.
    pub fn start_heartbeat(&self, token: FencingToken, lease: u64) -> Txn {
        let put = Operation::Put { key: self.key("pair", "pulse"), value: "beating".into(), lease: Some(lease) };
        single(self.fence(token, u64::MAX), put)
    }

    /// Tells a node that has the address that it need not wait for the heartbeat's lease to run out.
    pub fn release(&self, token: FencingToken) -> Txn {
        single(self.fence(token, u64::MAX), Operation::put(self.key("pair", "pulse"), RELEASED))
    }

    pub fn reserve_indices(&self, IndexReservation { block, holder }: IndexReservation, seen: &Status) -> Txn {
        let put = Operation::put(self.key("pair", "loan"), format!("{block}.{holder}"));
        single(vec![self.is_unchanged("loan", seen.reservation_revision)], put)
    }

    pub fn put_loss_notice(&self) -> Txn {
        single(Vec::new(), Operation::put(self.key("pair", "behind"), "1"))
    }

    pub fn delete_loss_notice(&self, revision: u64) -> Txn {
        single(vec![self.is_unchanged("behind", revision)], Operation::Delete(self.key("pair", "behind")))
    }

    /// Holds while the token is in the epoch of `from`, with a serial from that of `from` up to, but without, `end`.
    fn fence(&self, from: FencingToken, end: u64) -> Vec<Compare> {
        let at = |serial| FencingToken { serial, ..from };
        vec![self.token_is(Ordering::Greater, at(from.serial - 1)), self.token_is(Ordering::Less, at(end))]
    }

    fn token_is(&self, ordering: Ordering, value: impl ToString) -> Compare {
        Compare::Value { key: self.key("pair", "head"), ordering, value: value.to_string() }
    }

    fn is_unchanged(&self, name: &str, revision: u64) -> Compare {
        Compare::ModRevision { key: self.key("pair", name), revision }
    }

    fn empty_store(&self, put_token: Operation) -> Vec<Operation> {
        vec![
            Operation::DeleteRange(self.directory("records")),
            Operation::DeleteRange(self.directory("staged")),
            Operation::Delete(self.key("pair", "whole")),
            Operation::put(self.key("pair", "void"), "1"),
            put_token,
            self.put_format(),
        ]
    }

    fn put_token(&self, token: FencingToken) -> Operation {
        Operation::put(self.key("pair", "head"), token.to_string())
    }

    fn put_format(&self) -> Operation {
        Operation::put(self.key("pair", "format"), FORMAT.to_string())
    }

    fn get_status(&self) -> Operation {
        Operation::GetRange(self.directory("pair"))
    }
}

fn single(when: Vec<Compare>, then: Operation) -> Txn {
    Txn { when, then: vec![then], ..Txn::default() }
}
