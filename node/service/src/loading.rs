//! Loading records and starting to serve them. A restart, a take-over and a failover all come this way.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use floorplane_engine::Command;
use floorplane_model::{Change, Key, Part, Problem};
use floorplane_state::{Activation, LEGS_FOR_A_HOME, Source, State};
use floorplane_store::StoreSettings;
use tokio::time::sleep;

use crate::contents::{BadRecord, Contents, quarantine};
use crate::error::LoadError;
use crate::phase::Phase;
use crate::receipt::Receipts;
use crate::service::Service;

/// The workers apply this many records while the next are prepared, which bounds the memory that commands take.
const RECORDS_PER_STEP: usize = 256;
/// A process that was killed holds its ports until the kernel has taken its rings down.
const PORTS_TIMEOUT: Duration = Duration::from_secs(3);
/// After a failover, talkers have this long to be heard again before their calls are told that the floor is idle.
const FAILOVER_GRACE: Duration = Duration::from_millis(500);
/// After a failover, a worker tells one member in this time. Floor messages go before speech, and T7 repeats each one
/// twice, so at five times this pace they would take the worker's whole core.
const TIME_PER_MEMBER: Duration = Duration::from_micros(100);
const MEMBERS_PER_STEP: usize = 100;

/// Checks that the node has every port that the records' clients send to, and binds those beyond the pool. A client
/// sends to the port that it was told, so its call cannot come back on another.
pub fn check_ports(service: &Service, changes: &[Change]) -> Result<(), LoadError> {
    let began = Instant::now();
    while let Err((local, error)) = service.with_state(|state| state.open_blocks(changes)) {
        if !error.is_port_in_use {
            return Err(LoadError::FurtherPort { local, cause: error.cause });
        }
        if began.elapsed() >= PORTS_TIMEOUT {
            break;
        }
        std::thread::sleep(PORTS_TIMEOUT / 100);
    }
    let mut needed = changes.iter().filter_map(|(key, record)| Some((key, record.as_ref()?.local()?)));
    match service.read(|state| needed.find(|&(_, local)| !state.has_media_port(local))) {
        Some((key, local)) => Err(LoadError::PortLacking { record: key.to_string(), local }),
        None => Ok(()),
    }
}

impl Service {
    /// Brings back the calls of a state directory, and starts to serve them.
    pub async fn restart(&self, settings: &StoreSettings, contents: Contents) -> Result<(), LoadError> {
        let Contents { records, mut bad, quarantined, is_behind, noted_restarts } = contents;
        check_ports(self, &records)?;
        let is_new = records.is_empty() && bad.is_empty();
        for (index, problem) in self.load(&records, Source::Restart).await {
            bad.push(BadRecord::new(&records[index], problem.detail()));
        }
        drop(records);

        let lost = bad.len();
        let mut held = self.store.hold().await;
        self.store.totals.lock().quarantined = quarantined + lost;
        held.write_first(quarantine(bad, quarantined));
        if is_behind && !is_new {
            tracing::warn!("the last process ended with changes that it could not save, so boot_id is new");
        }
        let restart = Activation::Restart { noted_restarts, was_lost: lost > 0 || is_behind };
        self.activate(if is_new { Activation::FirstStart } else { restart });
        // Calls that have come back are served even if the disk is failing.
        if let (held, Err(source)) = self.save(held).await {
            if is_new {
                return Err(LoadError::of_store(settings, source));
            }
            let restarts = self.read(State::index_blocks);
            if held.with_store(move |store, _| store.note_restart(restarts)).await.1 == Some(true) {
                self.with_state(State::use_saved_reservations);
            }
        }

        // Every call must have its subchannel back before a call on another worker resumes and takes a free one.
        self.ask_all(|| Command::Barrier).await;
        let calls = self.read(State::calls_by_urgency);
        self.in_steps(calls.chunks(RECORDS_PER_STEP), |state, calls| {
            for call in calls {
                state.resume_call(call);
            }
        })
        .await;
        if !is_new {
            let size = self.read(State::size);
            let (legs, sessions, bearers) = (size.legs, size.sessions, size.bearers);
            tracing::info!(calls = size.calls, legs, sessions, bearers, quarantined = lost, "restored");
            // At least the end of every talk burst has gone unreported.
            self.events.publish_loss();
        }
        Ok(())
    }

    /// Applies records in steps, and returns once the workers have them all. The result has the index of each record
    /// that was refused.
    pub(crate) async fn load(&self, changes: &[Change], source: Source) -> Vec<(usize, Problem)> {
        let removals = self.with_state(|state| {
            _ = state.open_blocks(changes);
            state.removals(changes)
        });
        self.in_steps(removals.chunks(RECORDS_PER_STEP), |state, step| drop(state.apply(step, source))).await;
        let mut refused = Vec::new();
        let mut done = 0;
        self.in_steps(steps_of(changes), |state, step| {
            refused.extend(state.apply(step, source).into_iter().map(|(index, problem)| (done + index, problem)));
            done += step.len();
        })
        .await;
        refused
    }

    pub(crate) fn activate(&self, activation: Activation) {
        let mut core = self.lock();
        core.state.activate(activation);
        self.lifecycle.set(Phase::Active);
    }

    /// Silences the workers of a pair's node. From now on, no request changes anything.
    pub(crate) fn step_down(&self) -> impl Future<Output = ()> + use<> {
        {
            let _no_request_under_way = self.lock();
            self.lifecycle.set(Phase::Standby);
        }
        let silent = self.ask_all(|| Command::StandBy);
        async { drop(silent.await) }
    }

    /// Empties the state of a pair's node that is to load the store anew.
    pub(crate) async fn clear(&self) {
        let everything = {
            let mut core = self.lock();
            self.store_is_down.store(false, SeqCst);
            core.receipts = Receipts::default();
            core.state.begin_clearing()
        };
        self.load(&everything, Source::Standby).await;
        self.with_state(State::reset_numbers);
    }

    /// The work that follows a failover: it repeats the Connects that were unanswered, and tells the calls that nobody
    /// has needed yet that their floor is idle. Call it before requests are taken, because it lists those Connects at once.
    pub(crate) fn resume_after_failover(self: Arc<Self>) -> impl Future<Output = ()> {
        let unanswered = self.read(State::unanswered_sessions);
        async move {
            sleep(FAILOVER_GRACE).await;
            self.in_steps(unanswered.chunks(RECORDS_PER_STEP), |state, legs| {
                for leg in legs {
                    if let Err(problem) = state.connect_again(leg) {
                        tracing::error!(record = %leg.0, cause = problem.detail(), "a session cannot be connected again");
                    }
                }
            })
            .await;
            let mut calls = self.read(State::calls_by_urgency).into_iter().peekable();
            while calls.peek().is_some() {
                let mut members = 0;
                self.with_state(|state| {
                    while let Some(call) = calls.next_if(|_| members < MEMBERS_PER_STEP) {
                        state.resume_call(&call);
                        members += 1 + state.leg_count(&call);
                    }
                });
                sleep(TIME_PER_MEMBER * members.div_ceil(self.worker_count()) as u32).await;
            }
        }
    }

    /// Runs each step while the workers apply the one before it. Returns when they have applied the last.
    async fn in_steps<S>(&self, steps: impl Iterator<Item = S>, mut each: impl FnMut(&mut State, S)) {
        let mut applied = None;
        for step in steps {
            self.with_state(|state| each(state, step));
            if let Some(earlier) = applied.replace(self.ask_all(|| Command::Barrier)) {
                earlier.await;
            }
        }
        if let Some(last) = applied {
            last.await;
        }
    }
}

fn steps_of(mut changes: &[Change]) -> impl Iterator<Item = &[Change]> {
    std::iter::from_fn(move || {
        let is_leg = |(key, _): &&Change| matches!(key, Key::Call(_, Part::Leg(_)));
        // A step goes on into the legs that follow it, because a call's home is chosen by its first legs.
        let legs = changes.iter().skip(RECORDS_PER_STEP).take(LEGS_FOR_A_HOME).take_while(is_leg).count();
        changes.split_off(..changes.len().min(RECORDS_PER_STEP + legs)).filter(|step| !step.is_empty())
    })
}
