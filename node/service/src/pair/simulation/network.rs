//! The links from the two machines to etcd. Every transaction passes here, where the fencing is checked.

use std::sync::Arc;
use std::time::{Duration, Instant};

use floorplane_store::StoreError;
use floorplane_store::etcd::{Error, Outcome, Page, Range, Txn};
use floorplane_store::pair::{Connection, EtcdView, FencingToken, Layout, Name, Status};
use oorandom::Rand32;
use parking_lot::Mutex;

use super::etcd::Etcd;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Link {
    Good,
    /// Many requests time out. Some of those have been carried out, and some arrive seconds later.
    Late,
    /// Every transaction is carried out, and no reply arrives.
    OneWay,
    Cut,
}

#[derive(Debug)]
pub(super) struct Network {
    pub(super) now: Instant,
    pub(super) etcd: Etcd,
    pub(super) layout: Layout,
    pub(super) links: [Link; 2],
    random: Rand32,
    /// The transactions that have timed out and are still under way, with their time of arrival and their sender.
    late: Vec<(Instant, u64, Txn)>,
    /// How many writes etcd has turned down because of their fencing token.
    pub(super) fenced: usize,
}

/// One process's way to etcd.
#[derive(Clone, Debug)]
pub(super) struct Client {
    pub(super) network: Arc<Mutex<Network>>,
    pub(super) machine: usize,
    pub(super) process: u64,
    pub(super) view: Arc<Mutex<EtcdView>>,
}

pub(super) fn timed_out() -> Error {
    Error::OutOfReach("no reply".into())
}

impl Network {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            now: Instant::now(),
            etcd: Etcd::default(),
            layout: Layout::new("north"),
            links: [Link::Good; 2],
            random: Rand32::new(seed),
            late: Vec::new(),
            fenced: 0,
        }
    }

    pub(super) fn below(&mut self, end: u32) -> u32 {
        self.random.rand_range(0..end)
    }

    pub(super) fn within(&mut self, millis: u32) -> Instant {
        let delay = Duration::from_millis(self.below(millis).into());
        self.now + delay
    }

    pub(super) fn advance(&mut self, step: Duration) {
        self.now += step;
        self.etcd.expire_leases(self.now, &self.layout.directory("pair"));
        self.deliver_late(self.now);
    }

    pub(super) fn status(&self) -> Status {
        self.layout.status(&self.etcd.range(&self.layout.directory("pair"), 0).kvs)
    }

    /// Whether a request from this machine is answered in time.
    pub(super) fn answers(&mut self, machine: usize) -> bool {
        self.links[machine] == Link::Good || self.links[machine] == Link::Late && self.below(3) > 0
    }

    pub(super) fn send(&mut self, client: &Client, txn: Txn) -> Result<Outcome, Error> {
        // A late request is most dangerous just before or after another.
        if self.below(4) == 0 {
            self.deliver_late(self.now + Duration::from_secs(1));
        }
        if self.answers(client.machine) {
            return self.carry_out(client.process, &txn);
        }
        let link = self.links[client.machine];
        if link != Link::Cut {
            if link == Link::OneWay || self.below(2) == 0 {
                _ = self.carry_out(client.process, &txn);
            } else {
                let arrival = self.within(4000);
                self.late.push((arrival, client.process, txn));
            }
        }
        Err(timed_out())
    }

    fn deliver_late(&mut self, until: Instant) {
        for (_, sender, txn) in Vec::from_iter(self.late.extract_if(.., |(arrival, ..)| *arrival <= until)) {
            _ = self.carry_out(sender, &txn);
        }
    }

    fn carry_out(&mut self, sender: u64, txn: &Txn) -> Result<Outcome, Error> {
        let before = self.status();
        let revision = self.etcd.revision;
        let outcome = self.etcd.txn(txn)?;
        let after = self.status();
        assert!(after.token >= before.token, "the fencing token has gone back");
        let events = self.etcd.events_after(revision).expect("nothing has been compacted since");
        let writes = events.iter().any(|event| !matches!(self.layout.name(&event.kv), Some(Name::Pair(_))));
        if writes && !before.is_empty(None) {
            assert_eq!(before.token.map(|token| token.holder), Some(sender), "a node has written in the other's epoch");
            assert!(after.token > before.token, "a write has not raised the fencing token");
        }
        self.fenced += usize::from(!outcome.succeeded && txn.when.len() == 2 && !txn.or_else.is_empty());
        Ok(outcome)
    }
}

impl Connection for Client {
    fn range(&mut self, range: &Range, limit: usize, revision: u64) -> Result<Page, StoreError> {
        let mut network = self.network.lock();
        assert!(revision == 0 || revision == network.etcd.revision, "a snapshot is read within one instant");
        // The real client tries three times.
        let is_answered = (0..3).any(|_| network.answers(self.machine));
        if is_answered { Ok(network.etcd.range(range, limit)) } else { Err(timed_out().into()) }
    }

    fn txn(&mut self, txn: Txn, _: FencingToken) -> Result<Outcome, StoreError> {
        let mut network = self.network.lock();
        match network.send(self, txn.clone()) {
            Err(Error::OutOfReach(_)) if network.below(2) == 0 => Ok(network.send(self, txn)?),
            outcome => Ok(outcome?),
        }
    }

    fn view(&self) -> EtcdView {
        self.view.lock().clone()
    }
}
