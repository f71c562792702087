//! The faults of one seed, and the checks of the pair as a whole.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use floorplane_model::{Key, Problem, Record};
use floorplane_state::State;
use floorplane_store::StoreDown;
use parking_lot::Mutex;

use super::controller::{Controller, LegChange};
use super::network::{Link, Network};
use super::node::Node;

const STEP: Duration = Duration::from_millis(20);
const FAULTS_PER_ROUND: usize = 12;
/// This covers the lease of a heartbeat, the wait for that to end, and the late requests that may still arrive.
const SETTLE_TIME: Duration = Duration::from_secs(9);

#[derive(Debug)]
struct Scenario {
    network: Arc<Mutex<Network>>,
    controller: Controller,
    policy: StoreDown,
    nodes: [Option<Node>; 2],
    addresses: [bool; 2],
    clock_origins: [Instant; 2],
    merges: usize,
    steps_with_two_serving: usize,
}

/// How often the events have happened that the checks are about.
#[derive(Debug, Default)]
struct Totals {
    durable_changes: usize,
    fenced_writes: usize,
    merges: usize,
    steps_with_two_serving: usize,
}

fn run(seed: u64, totals: &mut Totals) {
    let mut scenario = Scenario::new(seed);
    for _ in 0..2 {
        scenario.start_nodes();
        for _ in 0..FAULTS_PER_ROUND {
            scenario.cause_fault();
            let longest = [100, 1000, 4000][scenario.below(3)];
            let end = scenario.network.lock().within(longest);
            scenario.run_until(end, true);
        }
        scenario.heal_and_check();
    }
    totals.durable_changes += scenario.controller.durable.len();
    totals.fenced_writes += scenario.network.lock().fenced;
    totals.merges += scenario.merges;
    totals.steps_with_two_serving += scenario.steps_with_two_serving;
}

impl Scenario {
    /// No node is running yet, and the first machine has the address.
    fn new(seed: u64) -> Self {
        let mut network = Network::new(seed);
        let clock_origins = [(); 2].map(|()| network.within(5000));
        network.advance(Duration::from_secs(10));
        Self {
            network: Arc::new(network.into()),
            controller: Controller::default(),
            policy: if seed.is_multiple_of(3) { StoreDown::Refuse } else { StoreDown::Accept },
            nodes: [None, None],
            addresses: [true, false],
            clock_origins,
            merges: 0,
            steps_with_two_serving: 0,
        }
    }

    fn node(&self, machine: usize) -> &Node {
        self.nodes[machine].as_ref().expect("the node is running")
    }

    fn request(
        &mut self,
        machine: usize,
        send: impl FnOnce(&mut Controller, &mut State) -> Result<Vec<LegChange>, Problem>,
    ) {
        let node = self.nodes[machine].as_mut().expect("the node is running");
        node.take_request(|_, state| send(&mut self.controller, state).expect("the request is valid"));
    }

    fn run_for(&mut self, time: Duration) {
        let end = self.network.lock().now + time;
        self.run_until(end, false);
    }

    fn below(&self, end: u32) -> usize {
        self.network.lock().below(end) as usize
    }

    fn start_nodes(&mut self) {
        for (machine, node) in self.nodes.iter_mut().enumerate() {
            node.get_or_insert_with(|| {
                Node::start(&self.network, machine, self.policy, self.clock_origins[machine], self.addresses[machine])
            });
        }
    }

    fn cause_fault(&mut self) {
        let machine = self.below(2);
        match self.below(20) {
            0..4 => self.addresses = [machine == 0, machine == 1],
            4..6 => self.addresses[machine] ^= true,
            6 => self.network.lock().links[machine] = Link::OneWay,
            7 | 8 => self.network.lock().links[machine] = Link::Cut,
            9..11 => self.network.lock().links[machine] = Link::Late,
            11..14 => self.network.lock().links[machine] = Link::Good,
            14 => self.nodes[machine] = None,
            15 | 16 => self.start_nodes(),
            17 => {
                if let Some(node) = &mut self.nodes[machine] {
                    node.frozen_until = self.network.lock().within(4000);
                }
            }
            18 => self.network.lock().etcd.is_full ^= true,
            _ => self.network.lock().etcd.compact(),
        }
    }

    fn run_until(&mut self, end: Instant, has_requests: bool) {
        while self.network.lock().now < end {
            self.network.lock().advance(STEP);
            let now = self.network.lock().now;
            for (node, has_address) in self.nodes.iter_mut().zip(self.addresses) {
                let Some(node) = node.as_mut().filter(|node| node.frozen_until <= now) else { continue };
                node.step(has_address);
                assert!(has_address || !node.serves, "a node serves without the address");
                if has_requests && self.network.lock().below(10) == 0 {
                    node.take_request(|network, state| self.controller.send(network, state));
                }
                self.controller.durable.append(&mut node.acknowledged);
                self.merges += std::mem::take(&mut node.merges);
            }
            self.steps_with_two_serving += usize::from(self.serving().len() == 2);
        }
    }

    fn serving(&self) -> Vec<&Node> {
        self.nodes.iter().flatten().filter(|node| node.serves).collect()
    }

    /// Ends all faults, except that both machines may keep the address.
    fn heal_and_check(&mut self) {
        self.network.lock().links = [Link::Good; 2];
        self.network.lock().etcd.is_full = false;
        self.start_nodes();
        let machine = self.below(2);
        self.addresses[machine] = true;
        self.run_for(SETTLE_TIME);

        let epoch = self.network.lock().status().token.map(|token| token.epoch);
        for _ in 0..50 {
            self.run_for(STEP);
            assert_eq!(self.serving().len(), 1, "exactly one node must serve");
        }
        let active = self.serving()[0];
        assert_eq!(active.state.unsaved_count(), 0, "the active node has not saved everything");
        self.controller.check(&active.state);

        // A process that starts now has what etcd has.
        let fresh = Node::start(&self.network, 0, self.policy, self.clock_origins[0], false);
        for node in self.nodes.iter().flatten().chain([&fresh]) {
            let status = node.machine.status();
            assert!(status.is_loaded && status.epoch == epoch, "the pair has not settled: {status:?}");
            assert_eq!(node.state.boot_id(), active.state.boot_id());
            assert_eq!(node.state.keys(), active.state.keys());
            for key in active.state.keys() {
                assert_eq!(shared_part(&node.state, &key), shared_part(&active.state, &key), "{key} differs");
            }
        }
    }
}

/// A record without what each process decides for itself: the worker of a call, and the numbers of its messages.
fn shared_part(state: &State, key: &Key) -> Option<Record> {
    let mut record = state.record(key)?;
    match &mut record {
        Record::Call(call) => {
            call.home = None;
            call.sequence = 0;
        }
        Record::Node(node) => node.indices = Default::default(),
        _ => {}
    }
    Some(record)
}

#[test]
fn a_pair_keeps_one_writer_and_every_durable_change_through_random_faults() {
    let seeds = std::env::var("PAIR_SEEDS").map_or(40, |seeds| seeds.parse().expect("PAIR_SEEDS is a number"));
    let mut totals = Totals::default();
    let fails = |&seed: &u64| catch_unwind(AssertUnwindSafe(|| run(seed, &mut totals))).is_err();
    let failed: Vec<_> = (0..seeds).filter(fails).collect();

    assert!(failed.is_empty(), "these seeds have failed: {failed:?}");
    let Totals { durable_changes, fenced_writes, merges, steps_with_two_serving } = totals;
    let counts = [durable_changes, fenced_writes, merges, steps_with_two_serving];
    println!("{totals:?}");
    assert!(counts.iter().all(|&count| count as u64 >= seeds / 10), "the faults are too mild: {totals:?}");
}

#[test]
fn a_node_that_has_started_without_etcd_loads_when_its_very_first_poll_is_answered() {
    let mut scenario = Scenario::new(1);
    scenario.start_nodes();
    scenario.run_for(Duration::from_secs(2));
    scenario.nodes[1] = None;
    scenario.network.lock().links[1] = Link::Cut;
    scenario.start_nodes();
    assert!(!scenario.node(1).machine.status().is_loaded);

    scenario.network.lock().links[1] = Link::Good;
    scenario.run_for(Duration::from_secs(2));

    assert!(scenario.node(1).machine.status().is_loaded);
}

#[test]
fn a_loss_notice_changes_the_boot_id_even_if_the_reply_to_its_deletion_is_lost() {
    for seed in 0..20 {
        let mut scenario = Scenario::new(seed);
        scenario.start_nodes();
        scenario.run_for(Duration::from_secs(1));
        let booted = scenario.node(0).state.boot_id().clone();

        let notice = scenario.network.lock().layout.put_loss_notice();
        scenario.network.lock().etcd.txn(&notice).expect("etcd has room");
        scenario.network.lock().links[0] = Link::Late;
        scenario.run_for(Duration::from_secs(6));

        assert_eq!(scenario.network.lock().status().loss_notice_revision, 0, "seed {seed}");
        assert_ne!(*scenario.node(0).state.boot_id(), booted, "seed {seed}");
    }
}

#[test]
fn a_leg_whose_commit_was_never_answered_stays_deleted_once_the_other_node_has_deleted_it() {
    let mut scenario = Scenario::new(1);
    let join = |controller: &mut Controller, state: &mut State| {
        state.transact(|it| Ok(vec![controller.put(it, "fire", None)?]))
    };
    let new_leg = Key::leg("fire", "leg-2");
    scenario.start_nodes();
    scenario.run_for(Duration::from_secs(2));
    scenario.request(0, join);
    scenario.run_for(Duration::from_secs(1));
    scenario.network.lock().links[0] = Link::OneWay;
    scenario.request(0, join);
    scenario.run_for(Duration::from_secs(6));

    scenario.addresses = [false, true];
    scenario.run_for(Duration::from_secs(2));
    assert_eq!(scenario.node(1).state.leg_count("fire"), 2);
    scenario.request(1, |controller, state| controller.delete(state, new_leg.clone(), std::slice::from_ref(&new_leg)));
    scenario.run_for(Duration::from_secs(1));
    assert!(scenario.controller.durable.contains(&(new_leg, None)));

    scenario.addresses = [true, false];
    scenario.run_for(Duration::from_secs(1));
    scenario.network.lock().links[0] = Link::Good;
    scenario.run_for(Duration::from_secs(3));

    let merged = &scenario.node(0).state;
    assert!(merged.unsaved_count() == 0 && merged.has_leg(("fire", "leg-1")));
    assert!(!merged.has_leg(("fire", "leg-2")));
}
