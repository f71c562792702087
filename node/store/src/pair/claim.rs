//! The small transactions by which the two nodes settle who writes: claims, the pulse, loans and notices.

use std::time::Duration;

use super::access::{Access, PATIENCE};
use super::layout::{Head, Loan, RELEASED, Status};
use crate::etcd::{Client, Compare, Error, Operation, Txn};

/// The shortest lease that etcd grants with its default timers.
const PULSE_SECONDS: u64 = 2;
const BEAT_EVERY: Duration = Duration::from_millis(500);

/// The serial that a claim begins with tells what it found, even to a claimant who never got the reply.
const NOTHING_MISSED: u64 = 1;
const SOMETHING_MISSED: u64 = 2;

/// An epoch that this process has claimed.
#[derive(Clone, Debug)]
pub struct Claim {
    pub head: Head,
    /// As the claim has left it.
    pub status: Status,
}

impl Claim {
    /// Whether the store was as the claimant knew it, or void.
    pub fn has_missed_nothing(&self) -> bool {
        self.head.serial == NOTHING_MISSED
    }
}

/// One process, which may try for an epoch several times.
#[derive(Debug)]
pub struct Claimant {
    access: Access,
    client: Client,
    pub id: u64,
    /// The epoch of a claim that may have got through.
    tried: Option<u64>,
    /// etcd has answered the last claim with an error, as it does when it is full.
    pub was_refused: bool,
}

impl Claimant {
    pub fn new(access: Access, id: u64) -> Self {
        Self { client: access.cluster.hasty_client(PATIENCE), access, id, tried: None, was_refused: false }
    }

    /// `seen` is a recent status, `newest` the newest head ever seen, and `known` the one whose records this node has.
    /// `None` if another node has claimed since. It can be given up at any time, and tried again.
    pub async fn claim(
        &mut self,
        seen: &Status,
        newest: Option<Head>,
        known: Option<Head>,
    ) -> Result<Option<Claim>, Error> {
        let (layout, last) = (&self.access.layout, newest.map_or(0, |head| head.epoch));
        let is_ours =
            |epoch: &u64| *epoch > last || newest.is_some_and(|head| (head.epoch, head.holder) == (*epoch, self.id));
        // With the time of day in it, an epoch is also newer than those of a store that has been lost.
        let now = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        let epoch = *self.tried.insert(self.tried.filter(is_ours).unwrap_or(now.max(last.saturating_add(1))));
        let key = layout.pair("head");
        let put_head = |serial| Operation::put(&key, Head { epoch, holder: self.id, serial }.to_string());

        let (when, mut then) = if seen.is_void(newest) {
            let then = layout.make_void().into_iter().chain([put_head(NOTHING_MISSED)]).collect();
            (Compare::was_written_at(&key, seen.head_revision), then)
        } else {
            let when = vec![Compare::is(&key, &known.map_or("none".into(), |head| head.to_string()))];
            let mark = Txn { when, then: vec![put_head(NOTHING_MISSED)], or_else: vec![put_head(SOMETHING_MISSED)] };
            let next_epoch = Head { epoch: epoch.min(last.saturating_add(1)), holder: 0, serial: 0 };
            (Compare::is_below(&key, &next_epoch.to_string()), vec![Operation::nested(mark)])
        };
        then.extend([layout.put_format(), Operation::delete(&layout.pair("pulse")), layout.get_status()]);
        let outcome = self.client.txn(Txn { when: vec![when], then, or_else: vec![layout.get_status()] }).await;
        self.was_refused = matches!(outcome, Err(Error::Refused(_)));
        let status = layout.status(outcome?.into_entries());
        let head = status.head.filter(|head| (head.epoch, head.holder) == (epoch, self.id));
        Ok(head.map(|head| Claim { head, status }))
    }

    /// The claim has been taken up, so the next is for a new epoch.
    pub fn settle(&mut self) {
        self.tried = None;
    }

    /// The watch tells whether it has worked.
    pub fn borrow(&self, block: u32, seen: &Status) -> impl Future<Output = bool> + use<> {
        let key = self.access.layout.pair("loan");
        let then = vec![Operation::put(&key, Loan { block, holder: self.id }.to_string())];
        self.access.attempt(vec![Compare::was_written_at(&key, seen.loan_revision)], then)
    }
}

impl Access {
    /// Shows that the node has the address, for as long as this is polled.
    pub async fn beat(self, term: Head) {
        let (mut client, mut lease) = (self.cluster.hasty_client(PATIENCE), None);
        loop {
            match lease {
                Some(id) if client.renew_lease(id).await.is_ok_and(|is_there| !is_there) => lease = None,
                Some(_) => {}
                None => {
                    if let Ok(id) = client.grant_lease(PULSE_SECONDS).await {
                        let put = Operation::put_leased(&self.layout.pair("pulse"), "beating", id);
                        lease = self.attempt(self.layout.fence(term, u64::MAX), vec![put]).await.then_some(id);
                    }
                }
            }
            tokio::time::sleep(BEAT_EVERY).await;
        }
    }

    /// Tells a node that has the address that it need not wait for the pulse to end.
    pub fn release(&self, term: Head) -> impl Future<Output = bool> + use<> {
        self.attempt(self.layout.fence(term, u64::MAX), vec![Operation::put(&self.layout.pair("pulse"), RELEASED)])
    }

    pub fn tell_of_loss(&self) -> impl Future<Output = bool> + use<> {
        self.attempt(Vec::new(), vec![Operation::put(&self.layout.pair("behind"), "1")])
    }

    pub fn clear_loss(&self, revision: u64) -> impl Future<Output = bool> + use<> {
        let key = self.layout.pair("behind");
        self.attempt(vec![Compare::was_written_at(&key, revision)], vec![Operation::delete(&key)])
    }

    /// Returns whether it is known to have been carried out.
    fn attempt(&self, when: Vec<Compare>, then: Vec<Operation>) -> impl Future<Output = bool> + use<> {
        let mut client = self.cluster.hasty_client(PATIENCE);
        async move { client.txn(Txn { when, then, ..Txn::default() }).await.is_ok_and(|outcome| outcome.succeeded) }
    }
}
