//! The workers of one node, and the delay of the messages between them.

use std::collections::BTreeMap;
use std::num::NonZeroU32;

use floorplane_engine::{Command, Direction, Engine, Event, FloorState, Instant, Reply, SLICE_COPIES, WorkerMessage};

use crate::control_plane::Commands;
use crate::model::Model;
use crate::network::Packet;
use crate::rng::Rng;
use crate::worker::SimulatedWorker;

pub(crate) const MAX_WORKERS: usize = 3;

/// A message on its way from one worker to another.
pub(crate) struct InFlight {
    pub(crate) worker: usize,
    pub(crate) direction: Direction,
    pub(crate) message: WorkerMessage,
    /// The member and its packet, if the message carries one to the call's home worker.
    pub(crate) packet: Option<(usize, Packet)>,
}

pub(crate) struct Node {
    pub(crate) workers: Vec<SimulatedWorker>,
    max_delay_millis: u32,
    in_flight: BTreeMap<(Instant, u64), InFlight>,
    sent: u64,
    /// When the last message arrives, by sender, receiver and direction. A later message must not overtake it.
    last_arrival: [[[Instant; 2]; MAX_WORKERS]; MAX_WORKERS],
}

impl Node {
    /// The workers are paused until they get [`Command::Resume`].
    pub(crate) fn new(rng: &mut Rng) -> Self {
        let workers = rng.pick(&[1, 2, 2, MAX_WORKERS]);
        // A turn sends one slice. With short slices, the copies of several inputs meet in the engine's queues, as they
        // do in a large call.
        let slice_copies = rng.pick(&[1, 1, 2, SLICE_COPIES]);
        Self {
            workers: (0..workers).map(|id| SimulatedWorker::new(id, NonZeroU32::MAX, slice_copies)).collect(),
            // These delays are far longer than real ones, so that much happens while a message is in flight.
            max_delay_millis: rng.pick(&[0, 3, 25]),
            in_flight: BTreeMap::new(),
            sent: 0,
            last_arrival: Default::default(),
        }
    }

    pub(crate) fn engines(&self) -> impl Iterator<Item = &Engine> {
        self.workers.iter().map(SimulatedWorker::engine)
    }

    pub(crate) fn command(&mut self, now: Instant, worker: usize, command: Command) -> Reply {
        self.workers[worker].command(now, command).expect("a simulated call is too small to congest its worker")
    }

    pub(crate) fn command_all(&mut self, now: Instant, command: impl Fn() -> Command) -> Vec<Reply> {
        (0..self.workers.len()).map(|worker| self.command(now, worker, command())).collect()
    }

    pub(crate) fn apply(&mut self, now: Instant, commands: Commands) {
        for (worker, command) in commands {
            self.command(now, worker, command);
        }
    }

    pub(crate) fn floor(&self, call: usize, model: &Model) -> FloorState {
        self.workers[model.homes[call]].engine().floor(model.call_ids[call]).unwrap_or_default()
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        let arrival = self.in_flight.first_key_value().map(|((at, _), _)| *at);
        self.engines().filter_map(Engine::next_deadline).chain(arrival).min()
    }

    /// Whether nothing is waiting to be sent, and no message is between the workers.
    pub(crate) fn is_at_rest(&self) -> bool {
        let is_done = |worker: &SimulatedWorker| worker.engine().is_idle() && worker.queues.outbox.is_empty();
        self.in_flight.is_empty() && self.workers.iter().all(is_done)
    }

    /// Puts the messages that the workers have sent each other in flight. The last one that goes to a call is marked as
    /// carrying `packet`. Returns whether there was such a message.
    pub(crate) fn launch_messages(&mut self, now: Instant, rng: &mut Rng, packet: Option<(usize, Packet)>) -> bool {
        let mut last_to_call = None;
        for (from, sender) in self.workers.iter_mut().enumerate() {
            for (to, direction, message) in sender.queues.outbox.drain(..) {
                let worker = usize::from(to.0);
                let arrival = &mut self.last_arrival[from][worker][direction as usize];
                *arrival = (now + rng.millis(0..self.max_delay_millis + 1)).max(*arrival);
                self.sent += 1;
                self.in_flight.insert((*arrival, self.sent), InFlight { worker, direction, message, packet: None });
                if direction == Direction::ToCall {
                    last_to_call = Some((*arrival, self.sent));
                }
            }
        }
        let Some(last) = last_to_call.and_then(|key| self.in_flight.get_mut(&key)) else { return false };
        last.packet = packet;
        true
    }

    /// Takes the next message in flight if it arrives by the given time. With no time given, any arrival time will do.
    pub(crate) fn arrive(&mut self, by: Option<Instant>) -> Option<InFlight> {
        self.in_flight.first_entry().filter(|first| by.is_none_or(|by| first.key().0 <= by)).map(|first| first.remove())
    }

    pub(crate) fn deliver(&mut self, now: Instant, arrived: InFlight) {
        let worker = &mut self.workers[arrived.worker];
        worker.queues.inbox[arrived.direction as usize].push_back(arrived.message);
        worker.turn_on_input(now);
    }

    /// Gives each worker turns until it has nothing left to send.
    pub(crate) fn finish_sending(&mut self, now: Instant) {
        for worker in &mut self.workers {
            while !worker.engine().is_idle() {
                worker.turn_on_input(now);
            }
        }
    }

    pub(crate) fn take_events(&mut self) -> Vec<Event> {
        self.workers.iter_mut().flat_map(|worker| worker.queues.events.drain(..)).collect()
    }

    pub(crate) fn take_packets(&mut self) -> Vec<Packet> {
        let mut packets = Vec::new();
        for (index, worker) in self.workers.iter_mut().enumerate() {
            // The simulated clients have no RTCP port, so the node's reports reach nobody.
            let sent = worker.queues.sent.drain(..).filter(|sent| !sent.is_rtcp_port);
            packets.extend(sent.map(|sent| Packet::from_worker(index, sent)));
        }
        packets
    }
}
