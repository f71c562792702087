//! Two engines with their driver, and what call control has asked of them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use floorplane_engine::*;

use crate::config::{self, BEARERS, CALLS, MEMBERS, SERVER};
use crate::watch::Watch;

/// Far more than one step can make work for.
const MOST_TURNS: usize = 10_000;
const MOST_DEADLINES_IN_A_WAIT: usize = 50;

/// [`Engine::connect`] or [`Engine::reconnect`].
type Connect = fn(&mut Engine, Instant, LegId, (CallId, LegId), &LegConfig, Arc<SessionCall>);

#[derive(Debug)]
pub struct Node {
    pub(crate) now: Instant,
    pub(crate) engines: [Engine; 2],
    inboxes: [[VecDeque<WorkerMessage>; 2]; 2],
    slice: Slice,
    pub(crate) watch: Watch,
    /// Each has its home on the worker of its index.
    pub(crate) calls: [(CallId, CallConfig); CALLS],
    pub(crate) members: [Member; MEMBERS],
    pub(crate) bearers: [Arc<Bearer>; BEARERS],
    /// By call and bearer.
    pub(crate) mappings: BTreeMap<(usize, usize), MappingConfig>,
}

#[derive(Debug)]
pub(crate) struct Member {
    pub(crate) worker: usize,
    pub(crate) id: LegId,
    pub(crate) session: Option<LegId>,
    pub(crate) call: Option<usize>,
    pub(crate) config: LegConfig,
    /// Of its last RTP packet.
    pub(crate) sequence: u16,
}

fn engines() -> [Engine; 2] {
    [0, 1].map(|worker| Engine::new(WorkerId(worker), 500.try_into().expect("it is not zero")))
}

/// The driver.
impl Node {
    /// Two group calls without members.
    pub(crate) fn new() -> Self {
        let mut node = Self {
            now: Instant::from_nanos(1_000_000_000),
            engines: engines(),
            inboxes: Default::default(),
            slice: Slice::default(),
            watch: Watch::default(),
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
        (0..CALLS).for_each(|call| node.put_call(call));
        node
    }

    pub(crate) fn turn(&mut self, worker: usize) {
        let engine = &mut self.engines[worker];
        for direction in [Direction::ToLegs, Direction::ToCall] {
            while engine.takes(direction)
                && let Some(crossing) = self.inboxes[worker][direction as usize].pop_front()
            {
                engine.handle_worker_message(self.now, crossing);
            }
        }
        engine.handle_timeout(self.now);
        engine.offer_worker_messages(|to, direction, crossing| {
            let inbox = &mut self.inboxes[usize::from(to.0)][direction as usize];
            if inbox.len() == 4 {
                return Some(crossing);
            }
            inbox.push_back(crossing);
            None
        });
        while engine.poll_event().is_some() {}
        engine.poll_slice(self.now, &mut self.slice);
        self.slice.transmits().for_each(|transmit| self.watch.check(&self.members, &transmit));
    }

    pub(crate) fn settle(&mut self) {
        for _ in 0..MOST_TURNS {
            let is_at_rest = |engine: &Engine| {
                engine.is_idle()
                    && !engine.has_worker_messages()
                    && engine.next_deadline().is_none_or(|at| at > self.now)
            };
            if self.engines.iter().all(is_at_rest) && self.inboxes.iter().flatten().all(VecDeque::is_empty) {
                return;
            }
            (0..2).for_each(|worker| self.turn(worker));
        }
        panic!("the engines should come to rest while no time passes");
    }

    /// The end of a long wait passes as a stall.
    pub(crate) fn wait(&mut self, duration: Duration) {
        let end = self.now + duration;
        for _ in 0..MOST_DEADLINES_IN_A_WAIT {
            self.settle();
            self.now = self.engines.iter().filter_map(Engine::next_deadline).fold(end, Instant::min);
        }
        self.now = end;
    }
}

/// Call control.
impl Node {
    pub(crate) fn put_call(&mut self, call: usize) {
        let (id, config) = &self.calls[call];
        self.engines[1 - call].put_remote_call(*id, WorkerId(call as u16), config);
        self.engines[call].put_call(self.now, *id, config.clone());
    }

    pub(crate) fn remove_call(&mut self, call: usize) {
        self.engines.iter_mut().for_each(|engine| engine.remove_call(self.now, self.calls[call].0));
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
        let (name, floor_ssrc) = (config.name.clone(), config.participant.floor_ssrc);
        let session = SessionConfig {
            protection: config.protection.clone(),
            name,
            transport: config.transport,
            ssrc: SERVER,
            floor_ssrc,
        };
        self.engines[worker].put_session(self.now, id, &session);
    }

    pub(crate) fn put_leg(&mut self, member: usize, request_floor: bool) {
        let Member { worker, id, call: Some(home), ref config, .. } = self.members[member] else { return };
        if worker == home {
            self.engines[home].put_leg(self.now, self.calls[home].0, id, config.clone(), request_floor);
        } else {
            self.engines[worker].host_leg(self.now, self.calls[home].0, id, config);
            self.put_member(member, request_floor);
        }
    }

    pub(crate) fn join(&mut self, member: usize, request_floor: bool, connect: Connect) {
        let Member { worker, id, session: Some(session), call: Some(home), ref config, .. } = self.members[member]
        else {
            return self.put_leg(member, request_floor);
        };
        connect(&mut self.engines[worker], self.now, session, (self.calls[home].0, id), config, config::session_call());
        self.put_member(member, request_floor);
    }

    fn put_member(&mut self, member: usize, request_floor: bool) {
        let Member { worker, id, call: Some(home), ref config, .. } = self.members[member] else { return };
        let leg = (id, WorkerId(worker as u16));
        self.engines[home].put_member(self.now, self.calls[home].0, leg, config.clone(), request_floor);
    }

    pub(crate) fn leave(&mut self, member: usize, release: CallRelease) {
        let Member { worker, id, session, call, .. } = &mut self.members[member];
        let Some(home) = call.take() else { return };
        match *session {
            Some(session) => self.engines[*worker].disconnect(self.now, *id, session, release),
            None => self.engines[*worker].remove_leg(self.now, *id),
        }
        if *worker != home {
            self.engines[home].remove_member(self.now, self.calls[home].0, *id);
        }
        id.0 = id.0.wrapping_add(1 << INDEX_BITS);
    }

    pub(crate) fn remove_session(&mut self, member: usize) {
        self.leave(member, CallRelease::Silent);
        let Member { worker, session, .. } = &mut self.members[member];
        session.take().into_iter().for_each(|id| self.engines[*worker].remove_leg(self.now, id));
    }

    /// New engines get all that has been asked for. Their calls are dormant.
    pub(crate) fn restore(&mut self) {
        (self.engines, self.inboxes) = (engines(), Default::default());
        self.bearers = std::array::from_fn(config::bearer);
        for (call, (id, config)) in self.calls.iter().enumerate() {
            self.engines[1 - call].put_remote_call(*id, WorkerId(call as u16), config);
            self.engines[call].restore_call(self.now, *id, config.clone());
        }
        for member in 0..MEMBERS {
            self.put_session(member);
            self.join(member, false, Engine::reconnect);
        }
        for (&(call, bearer), mapping) in &mut self.mappings {
            (mapping.bearer, mapping.announce_on) = (self.bearers[bearer].clone(), self.bearers[bearer].clone());
            self.engines[call].put_mapping(self.now, self.calls[call].0, mapping.clone());
        }
        self.settle();
    }

    pub fn export(&mut self) -> Vec<u8> {
        self.settle();
        self.engines.iter().flat_map(Engine::export).collect()
    }

    pub fn take_over_from(&mut self, export: &[u8]) -> Result<(), ImportError> {
        self.restore();
        self.engines.iter_mut().try_for_each(|engine| engine.import(&[export.into()]))
    }

    /// Removes everything, and checks that nothing is left.
    pub fn close(mut self) {
        (0..CALLS).for_each(|call| self.remove_call(call));
        (0..MEMBERS).for_each(|member| self.remove_session(member));
        self.settle();
        assert!(self.engines.iter().all(|engine| engine.size() == (0, 0) && engine.next_deadline().is_none()));
        assert!(self.bearers.iter().all(|bearer| !bearer.occupancy.is_in_use(0)), "a subchannel is left in use");
    }
}
