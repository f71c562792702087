//! A node of two simulated workers, and what call control has asked of it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::*;
use floorplane_simulator::placement::{self, Commands, LegPlacement};
use floorplane_simulator::worker::{SimulatedWorker, exports};

use crate::config::{self, BEARERS, CALLS, MEMBERS, SERVER};
use crate::output_check::OutputCheck;

const WORKERS: usize = 2;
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
    /// A call's index here is also the index of its home worker.
    pub(crate) calls: [(CallId, CallConfig); CALLS],
    pub(crate) members: [Member; MEMBERS],
    pub(crate) bearers: [Arc<Bearer>; BEARERS],
    /// The mappings, by the indices of their call and bearer.
    pub(crate) mappings: BTreeMap<(usize, usize), MappingConfig>,
}

#[derive(Debug)]
pub(crate) struct Member {
    pub(crate) worker: usize,
    pub(crate) id: LegId,
    pub(crate) session: Option<LegId>,
    pub(crate) call: Option<usize>,
    pub(crate) config: LegConfig,
    /// The sequence number of the member's last RTP packet.
    pub(crate) sequence: u16,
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
    /// Makes a node with two group calls that have no members.
    pub(crate) fn new() -> Self {
        let mut node = Self {
            now: Instant::from_nanos(1_000_000_000),
            workers: paused_workers(),
            output_check: OutputCheck::default(),
            calls: [0, 1].map(|call| (CallId(call), CallConfig::new(format!("c{call}").into(), SERVER))),
            members: std::array::from_fn(|member| Member {
                worker: usize::from(member % 3 == 2),
                id: LegId(member as u32),
                session: None,
                call: None,
                config: config::plain_leg(member),
                sequence: 0,
            }),
            bearers: std::array::from_fn(config::bearer),
            mappings: BTreeMap::new(),
        };
        node.resume();
        (0..CALLS).for_each(|call| node.put_call(call));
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
        worker.queues.events.clear();
        for sent in worker.queues.sent.drain(..) {
            self.output_check.check(&self.members, &sent);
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
            if self.workers.iter().all(is_at_rest) {
                return;
            }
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

    fn apply(&mut self, commands: Commands) {
        for (worker, command) in commands {
            self.command(worker, command);
        }
    }
}

/// The actions of call control.
impl Node {
    pub(crate) fn put_call(&mut self, call: usize) {
        let (id, config) = &self.calls[call];
        self.apply(placement::put_call(*id, call, WORKERS, config));
    }

    pub(crate) fn remove_call(&mut self, call: usize) {
        let id = self.calls[call].0;
        self.command_all(|| Command::RemoveCall(id));
        for member in 0..MEMBERS {
            if self.members[member].call == Some(call) {
                self.leave(member, CallRelease::Disconnect { cause: None });
            }
        }
        self.mappings.retain(|&(mapped, _), _| mapped != call);
        let CallId(id) = &mut self.calls[call].0;
        *id = id.wrapping_add(1 << INDEX_BITS);
    }

    pub(crate) fn put_session(&mut self, member: usize) {
        let Member { worker, session: Some(id), ref config, .. } = self.members[member] else { return };
        let name = config.name.clone();
        let floor_ssrc = config.participant.floor_ssrc;
        let session = SessionConfig {
            protection: config.protection.clone(),
            name,
            transport: config.transport,
            ssrc: SERVER,
            floor_ssrc,
        };
        self.command(worker, Command::PutSession(id, Box::new(session)));
    }

    /// Returns `None` for a member that is in no call.
    fn placement(&self, member: usize) -> Option<LegPlacement> {
        let Member { worker, id, session, call, .. } = self.members[member];
        call.map(|home| LegPlacement { call: self.calls[home].0, home, leg: id, worker, session })
    }

    pub(crate) fn put_leg(&mut self, member: usize, request_floor: bool) {
        if let Some(placement) = self.placement(member) {
            self.apply(placement.put(&self.members[member].config, request_floor));
        }
    }

    pub(crate) fn join(&mut self, member: usize, request_floor: bool) {
        if let Some(placement) = self.placement(member) {
            self.apply(placement.join(&self.members[member].config, config::session_call(), request_floor));
        }
    }

    pub(crate) fn leave(&mut self, member: usize, release: CallRelease) {
        let Some(placement) = self.placement(member) else { return };
        self.apply(placement.remove(release));
        let member = &mut self.members[member];
        member.call = None;
        member.id.0 = member.id.0.wrapping_add(1 << INDEX_BITS);
    }

    pub(crate) fn remove_session(&mut self, member: usize) {
        self.leave(member, CallRelease::Silent);
        if let Some(session) = self.members[member].session.take() {
            self.command(self.members[member].worker, Command::RemoveLeg(session));
        }
    }

    /// Starts new workers and gives them everything that call control has asked for. They stay paused, and their calls
    /// are still being restored.
    pub(crate) fn restore(&mut self) {
        self.workers = paused_workers();
        self.bearers = std::array::from_fn(config::bearer);
        for (call, (id, config)) in self.calls.clone().iter().enumerate() {
            self.apply(placement::restore_call(*id, call, WORKERS, config));
        }
        for member in 0..MEMBERS {
            self.put_session(member);
            if let Some(placement) = self.placement(member) {
                self.apply(placement.restore(&self.members[member].config, config::session_call()));
            }
        }
        for (&(_, bearer), mapping) in &mut self.mappings {
            mapping.bearer = self.bearers[bearer].clone();
            mapping.announce_on = self.bearers[bearer].clone();
        }
        for ((call, _), mapping) in self.mappings.clone() {
            self.command(call, Command::PutMapping(self.calls[call].0, Box::new(mapping)));
        }
        self.settle();
    }

    /// Pauses the workers and returns their live state.
    pub fn export(&mut self) -> Vec<u8> {
        self.settle();
        exports(self.command_all(|| Command::Export)).concat()
    }

    /// The workers stay paused, so that no timer changes the imported state before [`Self::resume`].
    pub fn take_over_from(&mut self, export: &[u8]) -> Result<(), ImportError> {
        self.restore();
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
        (0..CALLS).for_each(|call| self.remove_call(call));
        (0..MEMBERS).for_each(|member| self.remove_session(member));
        self.settle();
        let mut engines = self.workers.iter().map(SimulatedWorker::engine);
        assert!(engines.all(|engine| engine.size() == (0, 0) && engine.next_deadline().is_none()));
        assert!(self.bearers.iter().all(|bearer| !bearer.occupancy.is_in_use(0)), "a subchannel is left in use");
    }
}
