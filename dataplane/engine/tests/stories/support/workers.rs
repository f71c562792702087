//! Several engines, with short queues between them.

use std::collections::{BTreeMap, VecDeque};

use floorplane_engine::{CallId, Direction, INDEX_BITS, LegConfig, LegId, LegStatus, WorkerId, WorkerMessage};

use super::{CallConfig, Channel, Duration, Member, SERVER, TestCall};
use crate::outcome::Outcome;

const QUEUE: usize = 32;

/// The id of a later call or leg that reuses the index of `number`.
pub(crate) const fn successor(number: u32) -> u32 {
    number + (1 << INDEX_BITS)
}

struct Place {
    worker: usize,
    call: CallId,
    id: LegId,
    leg: LegConfig,
}

/// A node with several workers, which are known by their indices. Each step runs until no more messages can pass
/// between them.
pub(crate) struct TestNode {
    pub(crate) workers: Vec<TestCall>,
    inboxes: Vec<[VecDeque<WorkerMessage>; 2]>,
    stalled: Vec<bool>,
    calls: BTreeMap<CallId, (usize, CallConfig)>,
    places: BTreeMap<Member, Place>,
}

/// The actions of call control.
impl TestNode {
    /// Makes three workers, with the first as the home of call 0. Its members, starting with Alice, are on the workers
    /// in `places`.
    pub(crate) fn with(places: &[usize]) -> Self {
        let mut node = Self {
            workers: (0..3).map(|worker| TestCall::empty(WorkerId(worker))).collect(),
            inboxes: (0..3).map(|_| Default::default()).collect(),
            stalled: vec![false; 3],
            calls: BTreeMap::new(),
            places: BTreeMap::new(),
        };
        node.open(0, 0);
        for (member, &worker) in (0..).map(Member).zip(places) {
            node.join(member, worker, 0);
        }
        node
    }

    pub(crate) fn open(&mut self, call: u32, home: usize) {
        let mut config = CallConfig::new(format!("call{call}").into(), SERVER);
        config.timers.idle_count = 1;
        let worker = &mut self.workers[home];
        worker.engine.put_call(worker.now, CallId(call), config.clone());
        self.calls.insert(CallId(call), (home, config));
    }

    /// Changes a call on its home worker only. This is enough if it has no members on other workers, or if they need
    /// not know of the change.
    pub(crate) fn configure(&mut self, call: u32, edit: impl FnOnce(&mut CallConfig)) {
        let (home, config) = self.calls.get_mut(&CallId(call)).unwrap();
        edit(config);
        let worker = &mut self.workers[*home];
        worker.engine.put_call(worker.now, CallId(call), config.clone());
    }

    pub(crate) fn end(&mut self, call: u32) -> Outcome {
        for worker in &mut self.workers {
            worker.engine.remove_call(worker.now, CallId(call));
        }
        self.carry()
    }

    pub(crate) fn join(&mut self, member: Member, worker: usize, call: u32) -> Outcome {
        self.join_as(member, member.id().0, worker, call)
    }

    pub(crate) fn join_as(&mut self, member: Member, id: u32, worker: usize, call: u32) -> Outcome {
        self.places.insert(member, Place { worker, call: CallId(call), id: LegId(id), leg: member.leg() });
        self.put(member, |_| {})
    }

    pub(crate) fn put(&mut self, member: Member, edit: impl FnOnce(&mut LegConfig)) -> Outcome {
        let Place { worker, call, id, leg } = self.places.get_mut(&member).unwrap();
        edit(leg);
        let (home, config) = &self.calls[call];
        let host = &mut self.workers[*worker];
        let now = host.now;
        host.names.extend([Channel::Media, Channel::Floor].map(|channel| (member.address(channel), member)));
        if worker == home {
            host.engine.put_leg(now, *call, *id, leg.clone(), false);
        } else {
            host.engine.put_remote_call(*call, WorkerId(*home as u16), config);
            host.engine.host_leg(now, *call, *id, leg);
            self.workers[*home].engine.put_member(now, *call, (*id, WorkerId(*worker as u16)), leg.clone(), false);
        }
        self.carry()
    }

    /// Puts a member's multiplexed session, which is on `worker`, in one more call.
    pub(crate) fn enter(&mut self, member: Member, worker: usize, call: u32) -> Outcome {
        let (home, config) = &self.calls[&CallId(call)];
        let host = &mut self.workers[worker];
        host.engine.put_remote_call(CallId(call), WorkerId(*home as u16), config);
        let (now, leg) = (host.now, host.host_in(member, call, |_| {}));
        let place = (member.leg_id_in(call), WorkerId(worker as u16));
        self.workers[*home].engine.put_member(now, CallId(call), place, leg, false);
        self.carry()
    }

    pub(crate) fn leave(&mut self, member: Member) -> Outcome {
        let Place { worker, call, id, .. } = self.places.remove(&member).unwrap();
        let now = self.workers[worker].now;
        let home = self.calls[&call].0;
        self.workers[worker].engine.remove_leg(now, id);
        if worker != home {
            self.workers[home].engine.remove_member(now, call, id);
        }
        self.carry()
    }

    pub(crate) fn status(&self, member: Member) -> LegStatus {
        let place = &self.places[&member];
        self.workers[place.worker].engine.leg(place.id).unwrap()
    }
}

/// The actions of the clients.
impl TestNode {
    pub(crate) fn request(&mut self, member: Member) -> Outcome {
        self.step(member, TestCall::request)
    }

    pub(crate) fn release(&mut self, member: Member) -> Outcome {
        self.step(member, TestCall::release)
    }

    pub(crate) fn speak(&mut self, member: Member) -> Outcome {
        self.step(member, TestCall::speak)
    }

    fn step(&mut self, member: Member, step: fn(&mut TestCall, Member) -> Outcome) -> Outcome {
        self.on(self.places[&member].worker, |worker| step(worker, member))
    }

    pub(crate) fn on(&mut self, worker: usize, step: impl FnOnce(&mut TestCall) -> Outcome) -> Outcome {
        let mut outcome = step(&mut self.workers[worker]);
        outcome.extend(self.carry());
        outcome
    }
}

/// Running the workers.
impl TestNode {
    /// Lets time pass. Messages that the timers cause for other workers are delivered only at the end.
    pub(crate) fn advance(&mut self, duration: Duration) -> Outcome {
        let mut outcome = Outcome::default();
        self.workers.iter_mut().for_each(|worker| outcome.extend(worker.advance(duration)));
        outcome.extend(self.carry());
        outcome
    }

    /// Makes the worker take no messages from other workers until [`Self::recover`].
    pub(crate) fn stall(&mut self, worker: usize) {
        self.stalled[worker] = true;
    }

    pub(crate) fn recover(&mut self) -> Outcome {
        self.stalled.fill(false);
        self.carry()
    }

    /// How many messages each worker has taken from the others.
    pub(crate) fn worker_messages(&self) -> [u64; 3] {
        [0, 1, 2].map(|worker| self.workers[worker].counters().worker_messages)
    }

    pub(crate) fn is_settled(&self) -> bool {
        self.inboxes.iter().flatten().all(VecDeque::is_empty)
            && self.workers.iter().all(|worker| !worker.engine.has_worker_messages() && !worker.is_congested())
    }

    fn carry(&mut self) -> Outcome {
        let mut outcome = Outcome::default();
        let mut moved = true;
        while std::mem::take(&mut moved) {
            for (index, worker) in self.workers.iter_mut().enumerate() {
                for direction in [Direction::ToLegs, Direction::ToCall] {
                    while !self.stalled[index]
                        && worker.engine.takes(direction)
                        && let Some(message) = self.inboxes[index][direction as usize].pop_front()
                    {
                        worker.engine.handle_worker_message(worker.now, message);
                        moved = true;
                    }
                }
                worker.engine.offer_worker_messages(|to, direction, message| {
                    let inbox = &mut self.inboxes[usize::from(to.0)][direction as usize];
                    if inbox.len() == QUEUE {
                        return Some(message);
                    }
                    inbox.push_back(message);
                    moved = true;
                    None
                });
                outcome.extend(worker.turn());
            }
        }
        outcome
    }
}
