//! The real control plane, a [`State`], driven as a node's service drives it. The fuzzer uses it too.

use floorplane_engine::{CallRelease, Command, Event, Instant};
use floorplane_model::{Body, Change, IfMatch, Key, Part, Problem, Record};
use floorplane_state::testing::{self, FIRST_PORT, MEDIA_IP};
use floorplane_state::{Activation, Method, Now, Source, State, Storage, WriteRequest};
use serde_json::{Value, json};

use crate::placements::Placements;
use crate::worker::SimulatedWorker;

/// Commands with the index of the worker for each. They must be applied in this order.
pub type Commands = Vec<(usize, Command)>;

/// A method that returns commands has already noted them in [`Self::placements`].
#[derive(Debug)]
pub struct ControlPlane {
    pub state: State,
    pub placements: Placements,
    blocks: usize,
}

/// The value of a request's `local` field that asks for a port block. The blocks are dealt out to the workers in turn.
pub fn preferred_block(number: usize) -> Value {
    json!({"media": std::net::SocketAddr::from((MEDIA_IP, FIRST_PORT + 4 * number as u16))})
}

impl ControlPlane {
    pub fn new(workers: usize, blocks: usize, seed: u64) -> Self {
        let mut control = Self::empty(workers, blocks, seed);
        control.state.activate(Activation::FirstStart);
        control
    }

    /// Starts the control plane of a process that takes over from this one, or that follows it after a crash. The
    /// records pass through their stored form.
    pub fn successor(&self, now: Instant, workers: usize, source: Source) -> Self {
        let store_and_read = |(key, record): Change| {
            let mut bytes = Vec::new();
            record.expect("every listed key has a record").write(&mut bytes);
            let record = Record::read(&key, &bytes).expect("a record that has been written can be read");
            (key, Some(record))
        };
        let records: Vec<_> = self.state.records().into_iter().map(store_and_read).collect();
        let mut next = Self::empty(workers, self.blocks, now.as_nanos());
        next.set_time(now);
        let refused = next.state.apply(&records, source);
        assert!(refused.is_empty(), "the new process refuses {refused:?} of {records:?}");
        next.state.activate(match source {
            Source::TakeOver => Activation::TakeOver { unsaved: Vec::new(), store_is_up: true },
            _ => Activation::Restart { noted_restarts: 0, was_lost: false },
        });
        next
    }

    /// Makes a PUT or a PATCH request with a JSON body.
    pub fn write(&mut self, now: Instant, method: Method, key: &Key, body: &Value) -> Result<Commands, Problem> {
        self.set_time(now);
        let request = WriteRequest { method, body: Body::parse(body.to_string().as_bytes())?, if_match: IfMatch(None) };
        self.state.transact(|transaction| match key {
            Key::Call(call, Part::Itself) => transaction.write_call(call, request).map(drop),
            Key::Call(call, Part::Leg(leg)) => transaction.write_leg((call, leg), request, true).map(drop),
            Key::Call(call, Part::Mapping(bearer)) => transaction.write_mapping((call, bearer), request).map(drop),
            Key::Session(name) => transaction.write_session(name, request).map(drop),
            Key::Bearer(name) => transaction.write_bearer(name, request).map(drop),
            Key::Node | Key::SrtcpKey(_) | Key::Link(_) => unreachable!("no simulated request writes {key}"),
        })?;
        Ok(self.take_commands())
    }

    pub fn delete(&mut self, now: Instant, key: Key, release: CallRelease) -> Commands {
        self.set_time(now);
        let outcome = self.state.transact(|transaction| transaction.delete(key, IfMatch(None), release));
        outcome.expect("a deletion without a precondition is never refused");
        self.take_commands()
    }

    /// Makes a request to a call's floor route.
    pub fn act(&mut self, call: &str, body: &Value) -> Result<Commands, Problem> {
        let request = Body::parse(body.to_string().as_bytes())?.apply(None)?;
        let query = self.state.floor(call, Some(request))?;
        Ok(self.take_commands().into_iter().chain(query.commands).collect())
    }

    /// Gives the state what a worker has observed.
    pub fn observe(&mut self, worker: &mut SimulatedWorker) {
        for observation in worker.queues.observations.drain(..) {
            self.state.observe(&observation);
        }
    }

    /// Deletes the call or the leg whose end the event reports, if it does. Returns whether something was deleted. The
    /// commands for that wait for [`Self::take_commands`].
    pub fn expire(&mut self, now: Instant, event: &Event) -> bool {
        self.set_time(now);
        self.state.expire(event)
    }

    /// Commits all changes to a store that never fails, and returns the commands that are waiting.
    pub fn take_commands(&mut self) -> Commands {
        if self.state.begin_commit().is_some() {
            self.state.end_commit(true);
        }
        let orders = self.state.take_effects().orders;
        for order in &orders {
            self.placements.note(order.worker, &order.command);
        }
        orders.into_iter().map(|order| (order.worker, order.command)).collect()
    }

    /// Everything that a controller can read from the workers. It is compared before and after a take-over, because
    /// clients recover from some losses, such as that of a queue, without breaking a rule.
    pub fn readings(&self, workers: &[SimulatedWorker]) -> Vec<String> {
        let Placements { calls, legs, sessions, bearers } = &self.placements;
        let read = |key: &Key| match key {
            Key::Call(call, Part::Itself) => {
                format!("{key}: {:?}", workers[calls[call].home].engine().floor(calls[call].id))
            }
            Key::Call(call, Part::Mapping(bearer)) => {
                format!("{key}: {:?}", workers[calls[call].home].engine().mapping(calls[call].id, bearers[bearer].id))
            }
            Key::Call(_, Part::Leg(leg)) => {
                format!("{key}: {:?}", workers[legs[leg].worker].engine().leg(legs[leg].id))
            }
            Key::Session(name) => {
                format!("{key}: {:?}", workers[sessions[name].worker].engine().leg(sessions[name].id))
            }
            Key::Node | Key::SrtcpKey(_) | Key::Bearer(_) | Key::Link(_) => String::new(),
        };
        self.state.keys().iter().map(read).collect()
    }

    fn empty(workers: usize, blocks: usize, seed: u64) -> Self {
        Self {
            state: testing::state(workers, blocks, Storage::Directory, seed),
            placements: Placements::default(),
            blocks,
        }
    }

    fn set_time(&mut self, now: Instant) {
        self.state.set_time(Now { instant: now, unix_ms: now.as_nanos() / 1_000_000 });
    }
}
