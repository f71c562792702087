//! The commands that put a call or a leg on its workers. This is the part of the control plane that the simulator and
//! the fuzzer stand in for, and both use this one copy of it.

use std::sync::Arc;

use floorplane_engine::{CallConfig, CallId, CallRelease, Command, LegConfig, LegId, SessionCall, WorkerId};

/// Commands with the index of the worker for each. They must be applied in this order.
pub type Commands = Vec<(usize, Command)>;

/// Where a leg is, and where its call is decided.
#[derive(Clone, Copy, Debug)]
pub struct LegPlacement {
    pub call: CallId,
    pub home: usize,
    pub leg: LegId,
    pub worker: usize,
    /// The pre-established session whose ports the leg uses.
    pub session: Option<LegId>,
}

/// Creates or changes a call, which may have legs on any of the `workers`.
pub fn put_call(call: CallId, home: usize, workers: usize, config: &CallConfig) -> Commands {
    let command = |worker| match Box::new(config.clone()) {
        config if worker == home => Command::PutCall(call, config),
        config => Command::PutRemoteCall { call, home: WorkerId(home as u16), config },
    };
    (0..workers).map(|worker| (worker, command(worker))).collect()
}

/// As [`put_call`], for a call that an earlier process has served.
pub fn restore_call(call: CallId, home: usize, workers: usize, config: &CallConfig) -> Commands {
    let mut commands = put_call(call, home, workers, config);
    commands[home].1 = Command::RestoreCall(call, Box::new(config.clone()));
    commands
}

impl LegPlacement {
    /// Creates a leg that has no session, or changes any leg.
    pub fn put(self, config: &LegConfig, request_floor: bool) -> Commands {
        let Self { call, home, leg, worker, .. } = self;
        let boxed = Box::new(config.clone());
        if worker == home {
            vec![(home, Command::PutLeg { call, leg, config: boxed, request_floor })]
        } else {
            vec![(worker, Command::HostLeg { call, leg, config: boxed }), self.put_member(config, request_floor)]
        }
    }

    /// Creates a leg. If it has a session, the session's client is sent Connect with `call_info`.
    pub fn join(self, config: &LegConfig, call_info: Arc<SessionCall>, request_floor: bool) -> Commands {
        let Self { call, leg, worker, session: Some(session), .. } = self else {
            return self.put(config, request_floor);
        };
        let connect = Command::Connect { session, call, leg, config: Box::new(config.clone()), call_info };
        vec![(worker, connect), self.put_member(config, request_floor)]
    }

    /// As [`Self::join`], for a leg that an earlier process has served.
    pub fn restore(self, config: &LegConfig, call_info: Arc<SessionCall>) -> Commands {
        let Self { call, leg, worker, session: Some(session), .. } = self else { return self.put(config, false) };
        let reconnect = Command::Reconnect { session, call, leg, config: Box::new(config.clone()), call_info };
        vec![(worker, reconnect), self.put_member(config, false)]
    }

    pub fn remove(self, release: CallRelease) -> Commands {
        let Self { call, home, leg, worker, session } = self;
        let mut commands = match session {
            Some(session) => vec![(worker, Command::Disconnect { leg, session, release })],
            None => vec![(worker, Command::RemoveLeg(leg))],
        };
        if worker != home {
            commands.push((home, Command::RemoveMember(call, leg)));
        }
        commands
    }

    fn put_member(self, config: &LegConfig, request_floor: bool) -> (usize, Command) {
        let Self { call, home, leg, worker, .. } = self;
        let worker = WorkerId(worker as u16);
        (home, Command::PutMember { call, leg, worker, config: Box::new(config.clone()), request_floor })
    }
}
