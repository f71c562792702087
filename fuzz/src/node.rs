//! A node with the real control plane and two simulated workers.

use std::time::Duration;

use floorplane_engine::*;
use floorplane_model::Key;
use floorplane_simulator::control_plane::{Commands, ControlPlane};
use floorplane_simulator::worker::{SimulatedWorker, exports};
use floorplane_state::{Method, Source};
use serde_json::{Value, json};

use crate::config::{self, BEARERS, BLOCKS, CALLS, MEMBERS, WORKERS};
use crate::output_check::OutputCheck;

/// Slices and queues are short, so that a script of a few packets leaves work waiting and fills a queue.
const COPIES_PER_SLICE: usize = 2;
const QUEUE_CAPACITY: usize = 4;
/// Far more turns than the work of one script can need.
const MAX_TURNS: usize = 100_000;
const MAX_DEADLINES_IN_A_WAIT: usize = 50;

#[derive(Debug)]
pub struct Node {
    pub(crate) now: Instant,
    pub(crate) workers: [SimulatedWorker; WORKERS],
    pub(crate) output_check: OutputCheck,
    pub(crate) control: ControlPlane,
    /// The sequence number of each member's last RTP packet.
    pub(crate) sequences: [u16; MEMBERS],
}

fn paused_workers() -> [SimulatedWorker; WORKERS] {
    std::array::from_fn(|id| {
        let mut worker = SimulatedWorker::new(id, 500.try_into().expect("it is not zero"), COPIES_PER_SLICE);
        worker.queues.outbox_capacity = Some(QUEUE_CAPACITY);
        worker
    })
}

/// Running the workers.
impl Node {
    /// Makes a node with two bearers, and two group calls that have no members.
    pub(crate) fn new() -> Self {
        let mut node = Self {
            now: Instant::from_nanos(1_000_000_000),
            workers: paused_workers(),
            output_check: OutputCheck::default(),
            control: ControlPlane::new(WORKERS, BLOCKS, 0),
            sequences: [0; MEMBERS],
        };
        node.resume();
        let bearers = (0..BEARERS.len()).map(|index| (Key::Bearer(BEARERS[index].into()), config::bearer(index)));
        for (key, body) in bearers.chain(CALLS.map(|call| (Key::call(call), json!({})))) {
            assert!(node.write(Method::Put, &key, &body), "{key} should be created");
        }
        node
    }

    /// Gives a worker one turn, after moving to its inbox the messages that fit there.
    pub(crate) fn turn(&mut self, worker: usize) {
        for sender in 0..WORKERS {
            for (to, direction, message) in std::mem::take(&mut self.workers[sender].queues.outbox) {
                let inbox = &mut self.workers[usize::from(to.0)].queues.inbox[direction as usize];
                if inbox.len() < QUEUE_CAPACITY {
                    inbox.push_back(message);
                } else {
                    self.workers[sender].queues.outbox.push((to, direction, message));
                }
            }
        }
        let worker = &mut self.workers[worker];
        worker.turn(self.now);
        self.control.observe(worker);
        // The commands for these deletions are sent later, so the workers run on meanwhile, as real ones do.
        for event in worker.queues.events.drain(..) {
            self.control.expire(self.now, &event);
        }
        for sent in worker.queues.sent.drain(..) {
            self.output_check.check(&sent);
        }
    }

    /// Runs the workers until they have nothing left to do at the present time.
    pub(crate) fn settle(&mut self) {
        for _ in 0..MAX_TURNS {
            let is_at_rest = |worker: &SimulatedWorker| {
                let (engine, queues) = (worker.engine(), &worker.queues);
                engine.is_idle()
                    && !engine.has_worker_messages()
                    && engine.next_deadline().is_none_or(|at| at > self.now)
                    && queues.received.is_empty()
                    && queues.outbox.is_empty()
                    && queues.inbox.iter().all(|inbox| inbox.is_empty())
            };
            let commands = self.control.take_commands();
            if commands.is_empty() && self.workers.iter().all(is_at_rest) {
                return;
            }
            self.apply(commands);
            (0..WORKERS).for_each(|worker| self.turn(worker));
        }
        panic!("the workers should come to rest while no time passes");
    }

    /// Lets time pass from deadline to deadline. After many of those, the rest passes at once, as in a stall.
    pub(crate) fn wait(&mut self, duration: Duration) {
        let end = self.now + duration;
        for _ in 0..MAX_DEADLINES_IN_A_WAIT {
            self.settle();
            self.now = self.workers.iter().filter_map(|worker| worker.engine().next_deadline()).fold(end, Instant::min);
        }
        self.now = end;
        self.control.state.renew_reservations();
    }

    /// Sends a command and waits for its reply. The other worker runs only if this one cannot reply at once.
    pub(crate) fn command(&mut self, worker: usize, command: Command) -> Reply {
        self.workers[worker].queues.commands.push_back(command);
        for _ in 0..MAX_TURNS {
            self.turn(worker);
            if let Some(reply) = self.workers[worker].queues.replies.pop_front() {
                return reply;
            }
            self.turn(1 - worker);
        }
        panic!("a command should get its reply");
    }

    pub(crate) fn command_all(&mut self, command: impl Fn() -> Command) -> [Reply; WORKERS] {
        std::array::from_fn(|worker| self.command(worker, command()))
    }

    pub(crate) fn apply(&mut self, commands: Commands) {
        for (worker, command) in commands {
            self.command(worker, command);
        }
    }
}

/// The actions of call control.
impl Node {
    /// Makes a request, and returns whether the control plane has carried it out.
    pub(crate) fn write(&mut self, method: Method, key: &Key, body: &Value) -> bool {
        self.control.write(self.now, method, key, body).map(|commands| self.apply(commands)).is_ok()
    }

    pub(crate) fn delete(&mut self, key: Key, release: CallRelease) {
        let commands = self.control.delete(self.now, key, release);
        self.apply(commands);
    }

    /// Starts a new process with the records of this one. Its workers stay paused, and its calls are still being
    /// restored.
    pub(crate) fn restore(&mut self, source: Source) {
        self.workers = paused_workers();
        self.control = self.control.successor(self.now, WORKERS, source);
        self.settle();
    }

    /// Pauses the workers and returns their live state.
    pub fn export(&mut self) -> Vec<u8> {
        self.settle();
        exports(self.command_all(|| Command::Export)).concat()
    }

    /// The workers stay paused, so that no timer changes the imported state before [`Self::resume`].
    pub fn take_over_from(&mut self, export: &[u8]) -> Result<(), ImportError> {
        self.restore(Source::TakeOver);
        for reply in self.command_all(|| Command::Import([export.into()].into())) {
            let Reply::Imported(outcome) = reply else { panic!("an import is answered with {reply:?}") };
            outcome?;
        }
        Ok(())
    }

    pub fn resume(&mut self) {
        self.command_all(|| Command::Resume);
    }

    /// Removes everything, and checks that nothing is left.
    pub fn close(mut self) {
        for key in self.control.state.keys() {
            if matches!(key, Key::Call(..) | Key::Session(_)) {
                self.delete(key, CallRelease::Disconnect { cause: None });
            }
        }
        self.settle();
        let mut engines = self.workers.iter().map(SimulatedWorker::engine);
        assert!(engines.all(|engine| engine.size() == (0, 0) && engine.next_deadline().is_none()));
        assert_eq!(self.control.state.blocks_in_use().0, 0, "a port block is left in use");
        let mut bearers = self.control.placements.bearers.values();
        assert!(bearers.all(|bearer| !bearer.occupancy.is_in_use(0)), "a subchannel is left in use");
    }
}
