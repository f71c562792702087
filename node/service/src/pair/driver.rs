//! Feeds [the machine](super::machine) its inputs, and carries out its actions against etcd and the service.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Instant;

use floorplane_engine::Command;
use floorplane_model::Change;
use floorplane_state::{Merged, Source, State};
use floorplane_store::etcd::Watch;
use floorplane_store::pair::{AcquiredEpoch, Connection, EtcdView, PairClient, Position, Writer, read_snapshot};
use floorplane_store::{Keys, Sealed, StoreError, Write};
use futures_util::future::OptionFuture;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet, spawn_blocking};

use super::address;
use super::machine::Machine;
use super::messages::{Action, Config, Input, Now};
use crate::clock;
use crate::contents::{BadRecord, Contents, quarantine};
use crate::phase::Phase;
use crate::service::Service;

#[derive(Debug)]
pub(super) struct Driver {
    machine: Machine,
    service: Arc<Service>,
    client: PairClient,
    has_address: watch::Receiver<bool>,
    view: watch::Receiver<EtcdView>,
    tasks: Tasks,
    /// The last of a chain of tasks that use the store. They are never cancelled, so that no commit is left half done.
    store_task: Option<JoinHandle<()>>,
    /// The writes that set records aside, which go ahead of the next epoch's first commit.
    quarantine: Vec<Write>,
}

/// Each set has at most one task, which is cancelled when the set is dropped.
#[derive(Debug, Default)]
struct Tasks {
    watch: Option<Watch>,
    read: JoinSet<Input>,
    request: JoinSet<Input>,
    heartbeat: JoinSet<()>,
    resume_calls: JoinSet<()>,
}

impl Driver {
    /// `snapshot` is what the node has read at its start. This returns once the node stands by or serves.
    pub(super) async fn start(
        config: Config,
        service: Arc<Service>,
        client: PairClient,
        ips: Vec<IpAddr>,
        snapshot: Input,
    ) -> io::Result<Self> {
        // The workers must be silent first. Otherwise a standby would announce the recordings that were left open.
        service.step_down().await;
        let has_address = address::follow(ips)?;
        let view = client.view.subscribe();
        let machine = Machine::new(config, view.borrow().clone(), *has_address.borrow());
        tokio::spawn(client.clone().poll());
        let tasks = Tasks::default();
        let mut driver =
            Self { machine, service, client, has_address, view, tasks, store_task: None, quarantine: vec![] };
        driver.handle(snapshot).await;
        while driver.machine.role.deadline().is_some() {
            driver.step().await;
        }
        Ok(driver)
    }

    pub(super) async fn run(&mut self) {
        loop {
            self.step().await;
        }
    }

    /// Waits for the next input, and handles it.
    async fn step(&mut self) {
        let deadline = self.machine.role.deadline().map(|deadline| tokio::time::sleep_until(deadline.into()));
        let input = tokio::select! {
            biased;
            Ok(()) = self.has_address.changed() => Input::Address(*self.has_address.borrow_and_update()),
            Some(Ok(input)) = self.tasks.request.join_next() => input,
            Some(Ok(input)) = self.tasks.read.join_next() => input,
            Some(()) = OptionFuture::from(deadline) => Input::Deadline,
            Ok(()) = self.view.changed() => Input::Polled(self.view.borrow_and_update().clone()),
            Some(events) = OptionFuture::from(self.tasks.watch.as_mut().map(Watch::next)) => Input::Watched(events),
        };
        self.handle(input).await;
    }

    async fn handle(&mut self, input: Input) {
        if matches!(input, Input::Watched(None)) {
            self.tasks.watch = None;
        }
        let mut next = Some(input);
        while let Some(input) = next.take() {
            let now = Now { instant: Instant::now(), unix_ms: clock::now().unix_ms };
            for action in self.service.read(|state| self.machine.handle(now, input, state)) {
                next = self.carry_out(action).await;
            }
        }
        let status = self.machine.status();
        *self.service.pair.lock() = status;
        if !self.service.lifecycle.phase().owns_calls() {
            self.service.lifecycle.set(if status.is_loaded { Phase::Standby } else { Phase::Loading });
        }
    }

    /// Saves what it can before the node stops, and leaves the other node what that needs to know.
    pub(super) async fn leave(mut self) {
        self.carry_out(Action::StepDown).await;
        OptionFuture::from(self.store_task).await;
        self.service.close_store().await.give_up();
        if self.machine.owes_loss_notice || self.service.lock().receipts.has_unsaved_replies {
            let unsaved_records = self.service.read(State::unsaved_count);
            tracing::error!(unsaved_records, "the store has not taken the last changes");
            _ = self.client.send(self.machine.config.layout.put_loss_notice()).await;
        }
        if let Some(token) = self.machine.role.token() {
            _ = self.client.send(self.machine.config.layout.release(token)).await;
        }
    }

    /// Returns the input that must come next, if the action has one.
    async fn carry_out(&mut self, action: Action) -> Option<Input> {
        let service = self.service.clone();
        match action {
            Action::Read => {
                let mut etcd = self.client.connect(Handle::current());
                let config = self.machine.config.clone();
                self.tasks.watch = None;
                self.tasks.read = task(async move {
                    let snapshot = spawn_blocking(move || read_contents(&config, &mut etcd)).await;
                    Input::Snapshot(snapshot.unwrap_or_else(|error| Err(StoreError::Etcd(error.to_string()))))
                });
            }
            Action::Watch(revision) => self.tasks.watch = Some(self.client.watch_after(revision)),
            Action::Send(txn) => {
                let reply = self.client.send(txn);
                self.tasks.request = task(async { Input::Answered(reply.await) });
            }
            Action::Load(records) => {
                OptionFuture::from(self.store_task.take()).await;
                service.store.hold().await.give_up();
                self.quarantine.clear();
                self.machine.owes_loss_notice |= service.lock().receipts.has_unsaved_replies;
                service.clear().await;
                let refused = self.apply(&records).await;
                let size = service.read(State::size);
                tracing::info!(
                    calls = size.calls,
                    legs = size.legs,
                    sessions = size.sessions,
                    bearers = size.bearers,
                    "loaded"
                );
                return Some(Input::Applied(refused));
            }
            Action::Apply(changes) => {
                return Some(Input::Applied(self.apply(&changes).await));
            }
            Action::Activate { activation, can_commit } => {
                self.tasks.watch = None;
                let resume_calls = service.clone().resume_after_failover();
                service.events.begin_anew();
                service.activate(activation);
                if !can_commit {
                    service.mark_store_down();
                }
                service.ask_all(|| Command::Barrier).await;
                self.tasks.resume_calls = task(resume_calls);
                tracing::info!(has_epoch = can_commit, "active");
            }
            Action::Quarantine(bad, earlier) => self.quarantine(bad, earlier),
            Action::Merge { contents, prefers_stored_boot_id } => self.merge(contents, prefers_stored_boot_id),
            Action::StartWriting(acquired) => {
                service.with_state(|state| prepare_first_commit(state, &acquired));
                let writer =
                    Writer::new(self.client.connect(Handle::current()), self.machine.config.layout.clone(), acquired);
                let store =
                    Sealed::new(writer, Keys { current: self.machine.config.sealing_key.clone(), ..Keys::default() });
                let first = std::mem::take(&mut self.quarantine);
                self.use_store(async move { service.store.replace(Box::new(store), first).await });
            }
            Action::StartHeartbeat(token) => self.tasks.heartbeat = task(self.client.clone().heartbeat(token)),
            Action::KeepBelowReservation(block) => service.with_state(|state| state.keep_below_standby_range(block)),
            Action::RenewBootId => {
                service.with_state(State::renew_boot_id);
                service.events.publish_loss();
            }
            Action::StepDown => {
                if service.lifecycle.phase().owns_calls() {
                    tracing::info!("standing by");
                }
                drop(service.step_down());
                self.tasks = Tasks::default();
            }
            Action::SaveAndRelease(token) => {
                let release = self.client.send(self.machine.config.layout.release(token));
                self.use_store(async move {
                    drop(service.close_store().await);
                    // The address may have come back during the commit.
                    if !service.lifecycle.phase().owns_calls() {
                        _ = release.await;
                    }
                });
            }
            Action::FailCommits => service.mark_store_down(),
        }
        None
    }

    async fn apply(&self, changes: &[Change]) -> Vec<BadRecord> {
        let refused = self.service.load(changes, Source::Standby).await;
        refused.into_iter().map(|(index, problem)| BadRecord::new(&changes[index], problem.detail())).collect()
    }

    fn merge(&mut self, Contents { records, mut bad, quarantined, .. }: Contents, prefers_stored_boot_id: bool) {
        let Merged { taken_in, dropped, refused } =
            self.service.with_state(|state| state.merge(records, prefers_stored_boot_id));
        if !bad.is_empty() {
            self.service.with_state(State::renew_boot_id);
        }
        bad.extend(refused.iter().map(|(change, problem)| BadRecord::new(change, problem.detail())));
        self.quarantine(bad, quarantined);
        if taken_in > 0 {
            tracing::warn!(taken_in, dropped, "etcd had changes that this node lacked; its own hold unless they clash");
            self.service.events.publish_loss();
        }
    }

    fn quarantine(&mut self, bad: Vec<BadRecord>, earlier: usize) {
        self.service.store.totals.lock().quarantined = earlier + bad.len();
        self.quarantine = quarantine(bad, earlier);
    }

    /// Runs `work` after all earlier work on the store, without holding up the next input.
    fn use_store(&mut self, work: impl Future<Output = ()> + Send + 'static) {
        let earlier = OptionFuture::from(self.store_task.take());
        self.store_task = Some(tokio::spawn(async {
            earlier.await;
            work.await;
        }));
    }
}

/// Reads and parses the whole store. It blocks.
pub(super) fn read_contents(config: &Config, etcd: &mut impl Connection) -> Result<(Position, Contents), StoreError> {
    let mut position = None;
    let contents = Contents::gather(|each| {
        read_snapshot(etcd, &config.layout, config.sealing_key.as_ref(), each).map(|found| position = Some(found))
    })?;
    Ok((position.expect("the read has succeeded"), contents))
}

pub(super) fn prepare_first_commit(state: &mut State, acquired: &AcquiredEpoch) {
    // The standby may have used its reserved indices, and clients would then take lower ones for replays.
    if let Some(reservation) = acquired.reservation {
        state.skip_standby_range(reservation.block);
    }
    // The commit must also record how far the keys have been used without etcd.
    state.renew_reservations();
    state.force_commit();
}

fn task<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> JoinSet<T> {
    JoinSet::from_iter([work])
}
