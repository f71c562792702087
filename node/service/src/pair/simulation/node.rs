//! One process of a pair: the real machine, state and writer, with a driver and a committer that use virtual time.

use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

use floorplane_model::Change;
use floorplane_state::{CommitBatch, Source, State, Storage, testing};
use floorplane_store::pair::{EtcdView, FencingToken, Poll, Writer};
use floorplane_store::{Keys, Sealed, Store, StoreDown, StoreError};
use parking_lot::Mutex;

use super::controller::LegChange;
use super::network::{Client, Link, Network, timed_out};
use crate::committer::writes_of;
use crate::contents::{BadRecord, Contents};
use crate::pair::driver::{prepare_first_commit, read_contents};
use crate::pair::machine::Machine;
use crate::pair::messages::{Action, Config, Input, Now};

const POLL_INTERVAL: Duration = Duration::from_millis(200);
const REQUEST_TIMEOUT: Duration = Duration::from_millis(400);
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);
const COMMIT_RETRY_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Node {
    pub(super) machine: Machine,
    pub(super) state: State,
    pub(super) serves: bool,
    /// Whether the host had the address when the machine was last told.
    pub(super) has_address: bool,
    pub(super) frozen_until: Instant,
    pub(super) merges: usize,
    /// The changes that have been acknowledged as durable since the scenario last took them.
    pub(super) acknowledged: Vec<LegChange>,
    config: Config,
    client: Client,
    /// When the node's time of day was zero. The two machines' clocks differ.
    clock_origin: Instant,
    next_poll: Instant,
    tasks: Tasks,
    committer: Committer,
}

#[derive(Debug, Default)]
struct Tasks {
    /// The last revision that the watch has delivered.
    watch: Option<u64>,
    read: Option<(Instant, Input)>,
    request: Option<(Instant, Input)>,
    /// The time of the next beat, its token and its lease.
    heartbeat: Option<(Instant, FencingToken, Option<u64>)>,
}

#[derive(Debug, Default)]
struct Committer {
    store: Option<Sealed<Writer<Client>>>,
    is_down: bool,
    has_unsaved_replies: bool,
    /// The changes whose replies wait for the next commit, and those that wait for the one under way.
    waiting: Vec<LegChange>,
    committing: Vec<LegChange>,
    commit: Option<Commit>,
    /// The time of the next step of the commit, or of the next attempt.
    next_step: Option<Instant>,
    release: Option<FencingToken>,
}

#[derive(Debug)]
enum Commit {
    Begun(CommitBatch),
    Written { is_saved: bool },
}

impl Node {
    pub(super) fn start(
        network: &Arc<Mutex<Network>>,
        machine: usize,
        policy: StoreDown,
        clock_origin: Instant,
        has_address: bool,
    ) -> Self {
        let now = network.lock().now;
        let id = network.lock().below(u32::MAX).into();
        let config = Config { id, policy, layout: network.lock().layout.clone(), sealing_key: None };
        let view = Arc::new(Mutex::new(EtcdView::new(now, 0, Err(timed_out()))));
        let mut client = Client { network: network.clone(), machine, process: id, view };
        let snapshot = read_contents(&config, &mut client);
        if let Ok((position, _)) = &snapshot {
            *client.view.lock() = EtcdView::new(now, position.revision, Ok(position.status.clone()));
        }
        let view = client.view.lock().clone();
        let mut node = Self {
            machine: Machine::new(config.clone(), view, has_address),
            state: testing::state(2, 16, Storage::Pair, id),
            serves: false,
            has_address,
            frozen_until: now,
            merges: 0,
            acknowledged: Vec::new(),
            config,
            client,
            clock_origin,
            next_poll: now,
            tasks: Tasks::default(),
            committer: Committer::default(),
        };
        node.handle(Input::Snapshot(snapshot));
        node
    }

    /// Does all that is due.
    pub(super) fn step(&mut self, has_address: bool) {
        let now = self.now();
        if mem::replace(&mut self.has_address, has_address) != has_address {
            self.handle(Input::Address(has_address));
        }
        if let Some((_, input)) = self.tasks.request.take_if(|(due, _)| *due <= now) {
            self.handle(input);
        }
        if let Some((_, input)) = self.tasks.read.take_if(|(due, _)| *due <= now) {
            self.handle(input);
        }
        if self.machine.role.deadline().is_some_and(|deadline| deadline <= now) {
            self.handle(Input::Deadline);
        }
        if self.next_poll <= now {
            self.poll();
        }
        self.watch();
        self.beat();
        if self.committer.next_step.is_none_or(|due| due <= now) {
            self.commit();
        }
    }

    /// Takes a request as the service does.
    pub(super) fn take_request(&mut self, request: impl FnOnce(&mut Network, &mut State) -> Vec<LegChange>) {
        if !self.serves || self.committer.is_down && self.config.policy == StoreDown::Refuse {
            return;
        }
        let changes = request(&mut self.client.network.lock(), &mut self.state);
        if self.committer.is_down {
            self.committer.has_unsaved_replies = true;
        } else {
            self.committer.waiting.extend(changes);
        }
    }

    fn now(&self) -> Instant {
        self.client.network.lock().now
    }

    fn handle(&mut self, input: Input) {
        let now = Now { instant: self.now(), unix_ms: (self.now() - self.clock_origin).as_millis() as u64 };
        for action in self.machine.handle(now, input, &self.state) {
            self.carry_out(action);
        }
        self.state.take_effects();
    }

    fn carry_out(&mut self, action: Action) {
        match action {
            Action::Read => {
                let snapshot = read_contents(&self.config, &mut self.client);
                self.tasks.watch = None;
                self.tasks.read = Some((self.client.network.lock().within(600), Input::Snapshot(snapshot)));
            }
            Action::Watch(revision) => self.tasks.watch = Some(revision),
            Action::Send(txn) => {
                let mut network = self.client.network.lock();
                let reply = network.send(&self.client, txn);
                let due = if reply.is_ok() { network.within(150) } else { network.now + REQUEST_TIMEOUT };
                self.tasks.request = Some((due, Input::Answered(reply)));
            }
            Action::Load(records) => {
                self.finish_commit();
                self.machine.owes_loss_notice |= mem::take(&mut self.committer).has_unsaved_replies;
                let everything = self.state.begin_clearing();
                self.apply(&everything);
                self.state.reset_numbers();
                let refused = self.apply(&records);
                self.handle(Input::Applied(refused));
            }
            Action::Apply(changes) => {
                let refused = self.apply(&changes);
                self.handle(Input::Applied(refused));
            }
            Action::Activate { activation, can_commit } => {
                assert!(!mem::replace(&mut self.serves, true), "a node that serves has been activated");
                self.tasks.watch = None;
                self.state.activate(activation);
                if !can_commit {
                    self.fail_commits();
                }
            }
            Action::Quarantine(bad, _) => assert!(bad.is_empty(), "a standby cannot serve {bad:?}"),
            Action::Merge { contents, prefers_stored_boot_id } => self.merge(contents, prefers_stored_boot_id),
            Action::StartWriting(acquired) => {
                prepare_first_commit(&mut self.state, &acquired);
                self.finish_commit();
                let writer = Writer::new(self.client.clone(), self.config.layout.clone(), acquired);
                self.committer.store = Some(Sealed::new(writer, Keys::default()));
                self.committer.next_step = None;
            }
            Action::StartHeartbeat(token) => self.tasks.heartbeat = Some((self.now(), token, None)),
            Action::KeepBelowReservation(block) => self.state.keep_below_standby_range(block),
            Action::RenewBootId => self.state.renew_boot_id(),
            Action::StepDown => {
                self.serves = false;
                self.tasks = Tasks::default();
            }
            Action::SaveAndRelease(token) => self.committer.release = Some(token),
            Action::FailCommits => self.fail_commits(),
        }
    }

    fn apply(&mut self, changes: &[Change]) -> Vec<BadRecord> {
        let removals = self.state.removals(changes);
        self.state.apply(&removals, Source::Standby);
        let refused = self.state.apply(changes, Source::Standby);
        refused.into_iter().map(|(index, problem)| BadRecord::new(&changes[index], problem.detail())).collect()
    }

    fn merge(&mut self, Contents { records, bad, .. }: Contents, prefers_stored_boot_id: bool) {
        let merged = self.state.merge(records, prefers_stored_boot_id);
        assert!(bad.is_empty() && merged.refused.is_empty(), "a merge has refused {merged:?}");
        self.merges += usize::from(merged.taken_in > 0);
    }

    fn poll(&mut self) {
        let mut network = self.client.network.lock();
        let now = network.now;
        let poll = Poll { revision: network.etcd.revision, status: network.status(), is_full: network.etcd.is_full };
        let poll = if network.answers(self.client.machine) { Ok(poll) } else { Err(timed_out()) };
        // The real poller reports a failure only when three requests in a row have timed out.
        let is_reported = poll.is_ok() || network.below(4) == 0;
        drop(network);
        self.next_poll = now + POLL_INTERVAL;
        if is_reported {
            self.client.view.lock().update(now, now, poll);
            let view = self.client.view.lock().clone();
            self.handle(Input::Polled(view));
        }
    }

    fn watch(&mut self) {
        let mut network = self.client.network.lock();
        let Some(revision) = self.tasks.watch.filter(|&revision| revision < network.etcd.revision) else { return };
        let odds = match network.links[self.client.machine] {
            Link::Good => 2,
            Link::Late => 50,
            Link::OneWay | Link::Cut => return,
        };
        if network.below(odds) == 0 {
            let events = network.etcd.events_after(revision);
            self.tasks.watch = events.is_some().then_some(network.etcd.revision);
            drop(network);
            self.handle(Input::Watched(events));
        }
    }

    fn beat(&mut self) {
        let mut network = self.client.network.lock();
        let now = network.now;
        let Some((due, token, lease)) = self.tasks.heartbeat.as_mut().filter(|(due, ..)| *due <= now) else { return };
        *due = now + HEARTBEAT_INTERVAL;
        if !network.answers(self.client.machine) {
            return;
        }
        if let Some(id) = *lease {
            *lease = network.etcd.renew_lease(now, id).then_some(id);
        } else {
            let id = network.etcd.grant_lease(now);
            let reply = network.send(&self.client, self.config.layout.start_heartbeat(*token, id));
            *lease = reply.is_ok_and(|outcome| outcome.succeeded).then_some(id);
        }
    }

    /// Takes one step of a commit. Requests and inputs come between the steps, as they do in the service.
    fn commit(&mut self) {
        let committer = &mut self.committer;
        let Some(store) = &mut committer.store else { return };
        let mut delay_ms = 60;
        match committer.commit.take() {
            None => {
                committer.commit = self.state.begin_commit().map(Commit::Begun);
                committer.committing = mem::take(&mut committer.waiting);
                if committer.commit.is_none() {
                    self.release();
                }
            }
            Some(Commit::Begun(batch)) => {
                let mut outcome = writes_of(store, &[], batch).and_then(|writes| store.commit(&writes));
                if matches!(outcome, Err(StoreError::Empty)) {
                    let everything = CommitBatch { changes: self.state.records(), keep_only: None };
                    outcome = writes_of(store, &[], everything).and_then(|writes| store.replace(&writes));
                }
                committer.commit = Some(Commit::Written { is_saved: outcome.is_ok() });
                if outcome.is_err() {
                    delay_ms = 1500;
                }
            }
            Some(Commit::Written { is_saved: true }) => {
                self.state.end_commit(true);
                self.acknowledged.append(&mut committer.committing);
                committer.has_unsaved_replies &= self.state.needs_commit();
                committer.is_down = false;
            }
            Some(Commit::Written { is_saved: false }) => {
                self.fail_commits();
                self.state.end_commit(false);
                self.release();
                self.committer.next_step = Some(self.now() + COMMIT_RETRY_INTERVAL);
                return;
            }
        }
        self.committer.next_step = Some(self.client.network.lock().within(delay_ms));
    }

    fn finish_commit(&mut self) {
        while self.committer.commit.is_some() {
            self.commit();
        }
    }

    fn fail_commits(&mut self) {
        let committer = &mut self.committer;
        if !self.state.tracks_changes() || mem::replace(&mut committer.is_down, true) {
            return;
        }
        let has_waiting = !committer.waiting.is_empty() || !committer.committing.is_empty();
        committer.waiting.clear();
        committer.committing.clear();
        match self.config.policy {
            StoreDown::Accept => committer.has_unsaved_replies |= has_waiting && self.serves,
            StoreDown::Refuse => assert!(self.state.undo_unsaved().is_empty(), "a change cannot be taken back"),
        }
    }

    fn release(&mut self) {
        if let Some(token) = self.committer.release.take().filter(|_| !self.serves) {
            _ = self.client.network.lock().send(&self.client, self.config.layout.release(token));
        }
    }
}
