//! The workers' engines and the delay between them, driven as the control plane and the runtime do.

use std::collections::BTreeMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::{
    CallId, CallRelease, Direction, Engine, Event, FloorState, Instant, LegConfig, Repeats, SessionCall, Slice,
    WorkerId, WorkerMessage,
};

use crate::dice::Dice;
use crate::model::{Member, Model};
use crate::network::Packet;

const MOST_WORKERS: usize = 3;
/// For Connect and Disconnect. Short, so that sessions go through their states within a run.
pub(crate) const REPEATS: Repeats = Repeats { interval: Duration::from_millis(700), count: 3 };

/// What a session's client is told of a call. Its URI is the leg's name, by which the oracle knows the member.
pub(crate) fn told(leg: &LegConfig) -> Arc<SessionCall> {
    Arc::new(SessionCall { uri: leg.name.clone(), connect: REPEATS, disconnect: REPEATS, ..Default::default() })
}

/// A crossing on its way to a worker.
pub(crate) struct Carried {
    pub(crate) worker: usize,
    pub(crate) crossing: WorkerMessage,
    /// The member's packet that is in it, if it is one.
    pub(crate) packet: Option<(usize, Packet)>,
}

pub(crate) struct Node {
    pub(crate) engines: Vec<Engine>,
    slice: Slice,
    longest_delay_millis: u32,
    in_flight: BTreeMap<(Instant, u64), Carried>,
    sent: u64,
    /// By sender, receiver and direction: when the last arrives. Each of those is a queue.
    last_arrival: [[[Instant; 2]; MOST_WORKERS]; MOST_WORKERS],
}

impl Node {
    pub(crate) fn new(dice: &mut Dice) -> Self {
        let workers = dice.pick(&[1, 2, 2, MOST_WORKERS as u16]);
        Self {
            engines: (0..workers).map(|worker| Engine::new(WorkerId(worker), NonZeroU32::MAX)).collect(),
            slice: Slice::default(),
            // Far longer than in life, so that much happens meanwhile.
            longest_delay_millis: dice.pick(&[0, 3, 25]),
            in_flight: BTreeMap::new(),
            sent: 0,
            last_arrival: Default::default(),
        }
    }

    pub(crate) fn put_call(&mut self, now: Instant, call: usize, model: &Model) {
        let (id, home, config) = (CallId(call as u32), model.homes[call], &model.calls[call]);
        for (worker, engine) in self.engines.iter_mut().enumerate() {
            if worker == home {
                engine.put_call(now, id, config.clone())
            } else {
                engine.put_remote_call(id, WorkerId(home as u16), config)
            }
        }
    }

    pub(crate) fn put_leg(&mut self, now: Instant, member: usize, model: &Model, request_floor: bool, joins: bool) {
        let Member { id, call, config, worker, session, .. } = model.members[member].clone();
        let (home, call) = (model.homes[call], CallId(call as u32));
        match session.filter(|_| joins) {
            Some(session) => {
                self.engines[worker].connect(now, model.sessions[session].id, (call, id), &config, told(&config));
            }
            None if worker != home => self.engines[worker].host_leg(now, call, id, &config),
            None => return self.engines[home].put_leg(now, call, id, config, request_floor),
        }
        self.engines[home].put_member(now, call, (id, WorkerId(worker as u16)), config, request_floor);
    }

    pub(crate) fn remove_leg(&mut self, now: Instant, member: usize, model: &Model, release: CallRelease) {
        let Member { id, call, worker, session, .. } = model.members[member];
        match session {
            Some(session) => self.engines[worker].disconnect(now, id, model.sessions[session].id, release),
            None => self.engines[worker].remove_leg(now, id),
        }
        if model.is_abroad(member) {
            self.engines[model.homes[call]].remove_member(now, CallId(call as u32), id);
        }
    }

    pub(crate) fn floor(&self, call: usize, model: &Model) -> FloorState {
        self.engines[model.homes[call]].floor(CallId(call as u32)).unwrap_or_default()
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        let arrival = self.in_flight.first_key_value().map(|((at, _), _)| *at);
        self.engines.iter().filter_map(Engine::next_deadline).chain(arrival).min()
    }

    /// Nothing is between the workers, or waiting to be sent.
    pub(crate) fn is_at_rest(&self) -> bool {
        self.in_flight.is_empty() && self.engines.iter().all(|engine| engine.is_idle() && !engine.has_worker_messages())
    }

    /// Puts what the engines have for each other under way. `packet` is in the last that goes to a call;
    /// returns whether there was such a one.
    pub(crate) fn take_crossings(&mut self, now: Instant, dice: &mut Dice, packet: Option<(usize, Packet)>) -> bool {
        let mut last_to_call = None;
        for (from, engine) in self.engines.iter_mut().enumerate().filter(|(_, engine)| engine.has_worker_messages()) {
            engine.offer_worker_messages(|to, direction, crossing| {
                let worker = usize::from(to.0);
                let arrival = &mut self.last_arrival[from][worker][direction as usize];
                *arrival = (now + dice.millis(0..self.longest_delay_millis + 1)).max(*arrival);
                self.sent += 1;
                self.in_flight.insert((*arrival, self.sent), Carried { worker, crossing, packet: None });
                if direction == Direction::ToCall {
                    last_to_call = Some((*arrival, self.sent));
                }
                None
            });
        }
        last_to_call.and_then(|key| self.in_flight.get_mut(&key)).map(|carried| carried.packet = packet).is_some()
    }

    /// The next crossing, if it has arrived by then. With no time given, whenever it would.
    pub(crate) fn arrive(&mut self, by: Option<Instant>) -> Option<Carried> {
        self.in_flight.first_entry().filter(|first| by.is_none_or(|by| first.key().0 <= by)).map(|first| first.remove())
    }

    pub(crate) fn take_events(&mut self) -> Vec<Event> {
        self.engines.iter_mut().flat_map(|engine| std::iter::from_fn(|| engine.poll_event())).collect()
    }

    pub(crate) fn take_packets(&mut self, now: Instant) -> Vec<Packet> {
        let mut packets = Vec::new();
        for (worker, engine) in self.engines.iter_mut().enumerate() {
            while !engine.is_idle() {
                engine.poll_slice(now, &mut self.slice);
                packets.extend(self.slice.transmits().map(|copy| Packet {
                    to_node: false,
                    member: None,
                    worker,
                    port: copy.port,
                    remote: copy.to,
                    bytes: copy.bytes.into(),
                }));
            }
        }
        packets
    }
}
