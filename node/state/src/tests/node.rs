//! A state with real engines for its workers and a map for its store.

use std::collections::BTreeMap;
use std::num::NonZeroU32;

use floorplane_engine::{Channel, Engine, Instant, Observation, WorkerId};
use floorplane_model::{Change, Key, Problem, Record};

use super::requests::Request;
use crate::activation::Activation;
use crate::commit::CommitBatch;
use crate::entries::SessionLegs;
use crate::source::Source;
use crate::state::{State, Storage};
use crate::testing;

const WORKERS: usize = 2;
const BLOCKS: usize = 6;

pub(super) type Store = BTreeMap<Key, Vec<u8>>;

pub(super) struct Node {
    pub(super) state: State,
    pub(super) store: Store,
    engines: Vec<Engine>,
}

impl Node {
    pub(super) fn new() -> Self {
        Self::restart(&Store::new(), 1)
    }

    pub(super) fn restart(store: &Store, seed: u64) -> Self {
        let engines = (0..WORKERS).map(|id| Engine::new(WorkerId(id as u16), NonZeroU32::MAX)).collect();
        let mut node =
            Self { state: testing::state(WORKERS, BLOCKS, Storage::Directory, seed), store: store.clone(), engines };
        let refused = node.state.apply(&read(store), Source::Restart);
        assert!(refused.is_empty(), "{refused:?}");
        node.state.activate(Activation::Restart { noted_restarts: 0, was_lost: false });
        node.send_commands();
        node
    }

    pub(super) fn run(&mut self, request: &Request) -> Result<(), Problem> {
        let outcome = self.state.transact(|transaction| request.run(transaction));
        let commands = self.send_commands();
        assert!(outcome.is_ok() || commands == 0, "a refused request has sent commands");
        outcome
    }

    /// Returns how many there were.
    pub(super) fn send_commands(&mut self) -> usize {
        let orders = self.state.take_effects().orders;
        let count = orders.len();
        for order in orders {
            order.command.apply(Instant::default(), &mut self.engines[order.worker]);
        }
        count
    }

    pub(super) fn commit(&mut self) {
        if let Some(batch) = self.state.begin_commit() {
            self.write(batch);
            self.state.end_commit(true);
        }
    }

    pub(super) fn write(&mut self, CommitBatch { changes, keep_only }: CommitBatch) {
        if let Some(live) = keep_only {
            self.store.retain(|key, _| live.contains(key));
        }
        for (key, record) in changes {
            match record {
                Some(record) => drop(self.store.insert(key, json(&record))),
                None => drop(self.store.remove(&key)),
            }
        }
    }

    /// As if the leg's worker had learned this media port behind the leg's NAT.
    pub(super) fn learn(&mut self, (call, name): (&str, &str), port: u16) {
        let (call_name, entry) = self.state.call(call).unwrap();
        let (name, leg) = entry.leg(name).unwrap();
        let spec = leg.spec.unpack();
        let mut learned = [None; 2];
        learned[Channel::Media as usize] = Some(((spec.nat_ip.unwrap(), port).into(), spec.media));
        let leg = Some(((entry.id, call_name.clone()), (leg.id, name.clone())));
        self.state.observe(&Observation::Client { leg, session: None, learned, is_connected: false });
    }

    /// Checks that the workers hold the calls and the legs that the state has placed on them.
    pub(super) fn check_workers(&self) {
        for (worker, engine) in self.engines.iter().enumerate() {
            let state = &self.state;
            let calls = state.calls.values().filter(|call| call.home == worker).count();
            let legs: usize = state.calls.values().map(|call| call.legs_on(worker)).sum();
            let sessions = state.sessions.values().filter(|one| state.ports.worker_of(one.endpoint.block) == worker);
            let is_own_entry = |legs: &SessionLegs| legs.is_multiplexed() || legs.all().is_empty();
            let own_entries = sessions.clone().filter(|session| is_own_entry(&session.legs)).count();
            assert_eq!(engine.size(), (calls, legs + own_entries), "worker {worker}");
            assert_eq!(state.load[worker], calls + legs + sessions.count(), "worker {worker}");
        }
    }
}

pub(super) fn read(store: &Store) -> Vec<Change> {
    store.iter().map(|(key, json)| (key.clone(), Some(Record::read(key, json).unwrap()))).collect()
}

/// The stored form of each resource, without the numbers that only ever grow.
pub(super) fn resources(state: &State) -> BTreeMap<String, String> {
    let mut all = BTreeMap::from([("node".to_owned(), format!("{:?}", state.node()))]);
    for (key, record) in state.records() {
        let mut record = record.unwrap();
        if let Record::Call(call) = &mut record {
            call.sequence = 0;
        }
        if !matches!(key, Key::Node | Key::SrtcpKey(_)) {
            all.insert(key.to_string(), String::from_utf8(json(&record)).unwrap());
        }
    }
    all
}

/// Everything that `apply` derives from the records, except for the choice of each call's home.
pub(super) fn derived(state: &State) -> Vec<String> {
    let mut lines = vec![format!("{:?} {} {:?}", state.size(), state.call_ids.in_use(), state.links.down)];
    for (name, call) in &state.calls {
        let legs = [0, 1].map(|worker| call.legs_on(worker));
        lines.push(format!("{name}: {:?} {} {legs:?}", call.codecs, call.links));
    }
    lines.extend(state.sessions.iter().map(|(name, session)| format!("{name}: {:?}", session.legs)));
    lines.extend(state.bearers.iter().map(|(name, one)| format!("{name}: {:?} {:?}", one.calls, one.listeners)));
    lines.push(format!("{:?}", state.ports.claims_by_block()));
    lines
}

fn json(record: &Record) -> Vec<u8> {
    let mut json = Vec::new();
    record.write(&mut json);
    json
}
