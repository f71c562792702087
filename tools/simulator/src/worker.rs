//! The engine's real [`Worker`], with queues in memory in place of sockets and threads. The fuzzer uses it too.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::num::NonZeroU32;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::{
    Command, Counters, Datagram, Direction, Engine, Event, FromMixer, Instant, Mode, Observation, Port, ReceiveBatch,
    Reply, Slice, Worker, WorkerId, WorkerIo, WorkerMessage,
};

/// A datagram between one of a worker's ports and a remote address, in either direction.
#[derive(Clone, Debug)]
pub struct OwnedDatagram {
    pub port: Port,
    /// The local end is the RTCP port that follows the media port `port`.
    pub is_rtcp_port: bool,
    pub remote: SocketAddr,
    pub bytes: Rc<[u8]>,
}

/// What waits for a worker, and what it has put out. Its owner fills and empties these queues between turns.
#[derive(Debug, Default)]
pub struct Queues {
    pub received: VecDeque<OwnedDatagram>,
    pub commands: VecDeque<Command>,
    /// Messages from workers, indexed by [`Direction`].
    pub inbox: [VecDeque<WorkerMessage>; 2],
    pub sent: Vec<OwnedDatagram>,
    pub replies: VecDeque<Reply>,
    pub events: Vec<Event>,
    pub observations: Vec<Observation>,
    pub outbox: Vec<(WorkerId, Direction, WorkerMessage)>,
    /// If set, the outbox refuses messages in a direction once it holds this many of them.
    pub outbox_capacity: Option<usize>,
    paused: bool,
    now: Instant,
    /// The time to which the clock moves while the worker waits for input.
    wakes_at: Instant,
}

#[derive(Debug)]
pub struct SimulatedWorker {
    worker: Worker,
    pub queues: Queues,
}

impl SimulatedWorker {
    /// The worker is paused until it gets [`Command::Resume`].
    pub fn new(id: usize, max_talker_pps: NonZeroU32, slice_copies: usize) -> Self {
        let worker = Worker::new(Engine::new(WorkerId(id as u16), max_talker_pps), slice_copies);
        Self { worker, queues: Queues { paused: true, ..Queues::default() } }
    }

    /// Lets a test look at the state without giving the worker a turn.
    pub fn engine(&self) -> &Engine {
        self.worker.engine()
    }

    /// Runs a turn that begins at `now`, and so handles the timers that are due then.
    pub fn turn(&mut self, now: Instant) {
        self.run_turn(now, now);
    }

    /// Runs a turn in which the worker was already waiting when its input came at `now`. A timer that is due at exactly
    /// `now` is therefore left for a later turn, so everything that this turn decides is caused by the input.
    pub fn turn_on_input(&mut self, now: Instant) {
        self.run_turn(Instant::from_nanos(now.as_nanos().saturating_sub(1)), now);
    }

    /// Queues a command and runs one turn. Returns the reply if the worker had room to apply the command at once.
    pub fn command(&mut self, now: Instant, command: Command) -> Option<Reply> {
        self.queues.commands.push_back(command);
        self.turn_on_input(now);
        self.queues.replies.pop_front()
    }

    fn run_turn(&mut self, begins_at: Instant, wakes_at: Instant) {
        self.queues.now = begins_at;
        self.queues.wakes_at = wakes_at;
        let Ok(_) = self.worker.turn(&mut self.queues);
    }
}

/// Collects the replies of all workers to [`Command::Export`], as [`Command::Import`] takes them.
pub fn exports(replies: impl IntoIterator<Item = Reply>) -> Arc<[Vec<u8>]> {
    let bytes = |reply| match reply {
        Reply::Exported(bytes) => bytes,
        other => panic!("an export is answered with {other:?}"),
    };
    replies.into_iter().map(bytes).collect()
}

impl WorkerIo for Queues {
    type Error = Infallible;

    fn now(&self) -> Instant {
        self.now
    }

    fn receive(&mut self, _: Option<Duration>, batch: &mut ReceiveBatch<'_>) -> Result<bool, Infallible> {
        self.now = self.wakes_at;
        while !self.paused
            && let Some(OwnedDatagram { port, is_rtcp_port, remote, bytes }) = self.received.pop_front()
        {
            batch.handle(self.now, Datagram { port, from: remote, bytes: &bytes, received: self.now }, is_rtcp_port);
        }
        Ok(true)
    }

    fn send(&mut self, slice: &Slice, _: &mut Counters) -> Result<(), Infallible> {
        self.sent.extend(slice.transmits().map(|copy| OwnedDatagram {
            port: copy.port,
            is_rtcp_port: copy.by_rtcp_port,
            remote: copy.to,
            bytes: copy.bytes.into(),
        }));
        Ok(())
    }

    fn set_mode(&mut self, mode: Mode) -> Result<(), Infallible> {
        self.paused = mode.paused;
        Ok(())
    }

    fn has_stopped_receiving(&self) -> bool {
        self.paused
    }

    fn has_command(&self) -> bool {
        !self.commands.is_empty()
    }

    fn take_command(&mut self, _: &Engine) -> Result<Option<Command>, Infallible> {
        Ok(self.commands.pop_front())
    }

    fn has_resume_command(&self) -> bool {
        self.commands.iter().any(|command| matches!(command, Command::Resume))
    }

    fn reply(&mut self, reply: Reply) {
        self.replies.push_back(reply);
    }

    fn has_worker_message(&self, direction: Direction) -> bool {
        !self.inbox[direction as usize].is_empty()
    }

    fn take_worker_message(&mut self, direction: Direction) -> Option<WorkerMessage> {
        self.inbox[direction as usize].pop_front()
    }

    fn send_worker_message(
        &mut self,
        to: WorkerId,
        direction: Direction,
        message: WorkerMessage,
    ) -> Option<WorkerMessage> {
        let waiting = || self.outbox.iter().filter(|(_, other, _)| *other == direction).count();
        if self.outbox_capacity.is_some_and(|capacity| waiting() >= capacity) {
            return Some(message);
        }
        self.outbox.push((to, direction, message));
        None
    }

    fn has_rendered(&self) -> bool {
        false
    }

    fn take_rendered(&mut self) -> Option<FromMixer> {
        None
    }

    fn wake_taps(&mut self) {}

    fn has_room_for_observation(&self) -> bool {
        true
    }

    fn send_observation(&mut self, observation: Observation) {
        self.observations.push(observation);
    }

    fn send_event(&mut self, event: Event, _: &Engine) -> bool {
        self.events.push(event);
        true
    }
}
