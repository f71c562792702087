//! The calls of a tree, their users, and the networks that carry packets between them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;
use std::time::Duration;

use floorplane_engine::{
    CallRelease, Channel, Command, Direction, EventKind, FloorMode, FloorState, Instant, MAX_TALKERS, Reply,
    RevokeCause, SLICE_COPIES, Ssrc, WorkerMessage,
};
use floorplane_model::Key;
use floorplane_state::Method;
use floorplane_wire::Content;
use floorplane_wire::mcpt::MessageView;
use serde_json::{Value, json};

use super::Totals;
use crate::control_plane::{Commands, ControlPlane, preferred_block};
use crate::network::{Network, Packet};
use crate::rng::Rng;
use crate::user::{User, tag_of};
use crate::worker::{OwnedDatagram, SimulatedWorker};
use crate::{Verdict, require};

const USERS_PER_CALL: usize = 2;
const PORTS: [u16; 2] = [4000, 4002];
/// The second octet of an IP address says what kind of host it is, and the last octet says which one.
const USER: u8 = 1;
const UPPER_END: u8 = 2;
const LOWER_END: u8 = 3;
/// The delay of a message between two workers.
const WORKER_MESSAGE_DELAY: Duration = Duration::from_millis(2);

pub(super) struct Group {
    pub(super) name: String,
    /// The worker that has the call and all of its legs, which all use that worker's only port block.
    pub(super) worker: usize,
    /// The index of the call above this one. The first call has none, and ignores this.
    pub(super) upstream: usize,
    pub(super) is_link: bool,
    pub(super) is_joined: bool,
    /// Until this time, no packets pass over the network between the call and its upstream. A link is never cut.
    pub(super) cut_until: Instant,
    pub(super) is_silent: bool,
}

pub(super) struct World<'a> {
    pub(super) now: Instant,
    pub(super) rng: Rng,
    pub(super) groups: Vec<Group>,
    /// At least one call started in multi-talker mode.
    has_had_several: bool,
    pub(super) users: Vec<User>,
    /// The body of each user's leg, without its addresses.
    pub(super) rights: Vec<Value>,
    pub(super) control: ControlPlane,
    pub(super) workers: Vec<SimulatedWorker>,
    pub(super) worker_messages: VecDeque<(Instant, usize, Direction, WorkerMessage)>,
    pub(super) trunks: Network,
    /// The network between users and their calls. It loses nothing, so that any fault lies between the calls.
    access: Network,
    /// For each packet, the users who have heard it.
    pub(super) heard: BTreeMap<(usize, u32), BTreeSet<usize>>,
    /// The packets that have arrived at each end of a trunk. The next field has those that the network delivered twice.
    carried: BTreeSet<(SocketAddr, (usize, u32))>,
    doubled: BTreeSet<(usize, u32)>,
    /// The users who have been granted the floor, in order.
    pub(super) granted: Vec<usize>,
    pub(super) totals: Totals,
    trace: Option<&'a mut dyn FnMut(fmt::Arguments<'_>)>,
}

fn ip(what: u8, which: usize) -> IpAddr {
    [10, what, 0, which as u8].into()
}

pub(super) fn new_workers(count: usize) -> Vec<SimulatedWorker> {
    (0..count).map(|id| SimulatedWorker::new(id, NonZeroU32::MAX, SLICE_COPIES)).collect()
}

pub(super) fn call_of(user: usize) -> usize {
    user / USERS_PER_CALL
}

/// The actions of call control.
impl<'a> World<'a> {
    pub(super) fn new(seed: u64, trace: Option<&'a mut dyn FnMut(fmt::Arguments<'_>)>) -> Self {
        let mut rng = Rng::new(seed);
        let (calls, workers) = (rng.range(2..6), rng.range(1..4));
        let groups = (0..calls).map(|call| Group {
            name: format!("call{call}"),
            worker: rng.range(0..workers) as usize,
            upstream: rng.range(0..call.max(1)) as usize,
            is_link: rng.percent(30),
            is_joined: false,
            cut_until: Instant::default(),
            is_silent: false,
        });
        let groups: Vec<_> = groups.collect();
        let users = 0..groups.len() * USERS_PER_CALL;
        let rights = users.clone().map(|user| {
            json!({
                "user": format!("user{user}"),
                "priority": u8::MAX,
                "class": rng.pick(&["ordinary", "preemptive", "emergency"]),
                "preempt_from": 200,
                "queueing": rng.percent(80),
                "dispatcher": rng.percent(20),
                "privacy": rng.percent(10),
            })
        });
        let mut world = Self {
            now: Instant::default() + Duration::from_secs(1),
            rights: rights.collect(),
            users: users.map(|user| User::new(user, Ssrc(0xa000 + user as u32), ip(USER, user))).collect(),
            has_had_several: false,
            groups,
            control: ControlPlane::new(workers as usize, workers as usize, seed),
            workers: new_workers(workers as usize),
            worker_messages: VecDeque::new(),
            trunks: Network::bad(&mut rng),
            access: Network::default(),
            rng,
            heard: BTreeMap::new(),
            carried: BTreeSet::new(),
            doubled: BTreeSet::new(),
            granted: Vec::new(),
            totals: Totals::default(),
            trace,
        };
        world.users.iter_mut().for_each(|user| user.ports = PORTS);
        world.command_all(|| Command::Resume);
        for call in 0..world.groups.len() {
            let floor = json!({
                "mode": world.rng.pick(&["single", "single", "multi_talker", "cut_in"]),
                "filter": world.rng.percent(20),
                "ask_acks": world.rng.percent(20),
            });
            world.write_call(Method::Put, call, &json!({"floor": floor, "timers_ms": {"t2": 8000}}));
        }
        world.has_had_several =
            world.control.placements.calls.values().any(|call| call.config.mode == FloorMode::MultiTalker);
        (0..world.users.len()).for_each(|user| world.put_user(user));
        (1..world.groups.len()).for_each(|call| world.join(call));
        world
    }

    pub(super) fn note(&mut self, line: fmt::Arguments<'_>) {
        let millis = self.now.as_nanos() / 1_000_000;
        if let Some(trace) = &mut self.trace {
            trace(format_args!("{millis:>7} {line}"));
        }
    }

    pub(super) fn apply(&mut self, commands: Commands) {
        for (worker, command) in commands {
            let reply = self.workers[worker].command(self.now, command);
            reply.expect("a simulated call is too small to congest its worker");
        }
    }

    pub(super) fn command_all(&mut self, command: impl Fn() -> Command) -> Vec<Reply> {
        let replies = self.workers.iter_mut().map(|worker| worker.command(self.now, command()));
        replies.map(|reply| reply.expect("a worker that has sent everything replies at once")).collect()
    }

    pub(super) fn write_call(&mut self, method: Method, call: usize, body: &Value) {
        self.write(method, &Key::call(&self.groups[call].name), body);
    }

    pub(super) fn put_user(&mut self, user: usize) {
        self.put_leg(call_of(user), &format!("user{user}"), ip(USER, user), self.rights[user].clone());
    }

    pub(super) fn remove_user(&mut self, user: usize) {
        self.delete(Key::leg(&self.groups[call_of(user)].name, &format!("user{user}")));
    }

    pub(super) fn delete(&mut self, key: Key) {
        let commands = self.control.delete(self.now, key, CallRelease::Silent);
        self.apply(commands);
    }

    fn write(&mut self, method: Method, key: &Key, body: &Value) {
        let commands = self.control.write(self.now, method, key, body).expect("a tree's requests are all valid");
        self.apply(commands);
    }

    fn put_leg(&mut self, call: usize, name: &str, ip: IpAddr, mut body: Value) {
        body["media"] = json!(SocketAddr::new(ip, PORTS[0]));
        body["floor"] = json!(SocketAddr::new(ip, PORTS[1]));
        body["local"] = preferred_block(self.groups[call].worker);
        self.write(Method::Put, &Key::leg(&self.groups[call].name, name), &body);
    }

    /// Puts a call under its upstream.
    pub(super) fn join(&mut self, lower: usize) {
        let Group { upstream: upper, is_link, .. } = self.groups[lower];
        self.note(format_args!("call{lower} joins call{upper}; link: {is_link}"));
        self.groups[lower].is_joined = true;
        let upstream = format!("up{lower}");
        if is_link {
            let body = json!({"link": self.groups[upper].name});
            return self.write(Method::Put, &Key::leg(&self.groups[lower].name, &upstream), &body);
        }
        let server =
            |role| json!({"user": "server", "role": role, "priority": 255, "class": "emergency", "dispatcher": true});
        self.put_leg(upper, &format!("down{lower}"), ip(LOWER_END, lower), server("downstream"));
        self.put_leg(lower, &upstream, ip(UPPER_END, lower), server("upstream"));
    }

    pub(super) fn part(&mut self, lower: usize) {
        let upper = self.groups[lower].upstream;
        self.note(format_args!("call{lower} parts from call{upper}"));
        self.groups[lower].is_joined = false;
        self.groups[lower].is_silent = false;
        // A link has no leg of its own in the upper call, and then the first deletion does nothing.
        self.delete(Key::leg(&self.groups[upper].name, &format!("down{lower}")));
        self.delete(Key::leg(&self.groups[lower].name, &format!("up{lower}")));
    }

    pub(super) fn floor(&self, call: usize) -> FloorState {
        let call = &self.control.placements.calls[&*self.groups[call].name];
        self.workers[call.home].engine().floor(call.id).unwrap_or_default()
    }
}

/// Moving time and packets.
impl World<'_> {
    pub(super) fn run_for(&mut self, duration: Duration) -> Verdict {
        let until = self.now + duration;
        loop {
            self.turn()?;
            let workers = self.workers.iter().filter_map(|worker| worker.engine().next_deadline());
            let arrivals = [self.trunks.next_arrival(), self.access.next_arrival()].into_iter().flatten();
            let all = workers.chain(arrivals).chain(self.users.iter().filter_map(User::deadline));
            let Some(next) =
                all.chain(self.worker_messages.front().map(|(at, ..)| *at)).min().filter(|&at| at <= until)
            else {
                self.now = until;
                return Ok(());
            };
            self.now = self.now.max(next);
        }
    }

    fn turn(&mut self) -> Verdict {
        let now = self.now;
        while let Some(packet) = self.trunks.arrive(now).or_else(|| self.access.arrive(now)) {
            self.deliver(&packet)?;
        }
        while self.worker_messages.front().is_some_and(|(at, ..)| *at <= now)
            && let Some((_, worker, direction, message)) = self.worker_messages.pop_front()
        {
            self.workers[worker].queues.inbox[direction as usize].push_back(message);
        }
        for user in 0..self.users.len() {
            self.users[user].act(now);
            for (channel, bytes) in std::mem::take(&mut self.users[user].outbox) {
                if let Ok(Content::Rtp(rtp)) = Content::parse(&bytes) {
                    self.heard.insert(tag_of(&rtp), BTreeSet::new());
                }
                let worker = self.groups[call_of(user)].worker;
                let remote = self.users[user].address(channel);
                let port = floorplane_engine::Port { block: 0, channel };
                let packet = Packet { to_node: true, member: Some(user), worker, port, remote, bytes: bytes.into() };
                self.access.send(now, packet, &mut self.rng);
            }
        }
        (0..self.workers.len()).for_each(|worker| self.drive(worker));
        for call in 0..self.groups.len() {
            let talkers = self.floor(call).talkers;
            let Group { name, is_joined, is_silent, .. } = &self.groups[call];
            let config = &self.control.placements.calls[&**name].config;
            // With several talkers, one whose end has not been announced yet may be listed beside the next.
            let is_told = *is_joined && !is_silent && self.has_had_several;
            let limit = if is_told { MAX_TALKERS.into() } else { config.talker_limit() };
            require!(talkers.len() <= limit, "call{call} has the talkers {talkers:?}");
        }
        Ok(())
    }

    pub(super) fn drive(&mut self, index: usize) {
        let now = self.now;
        let worker = &mut self.workers[index];
        worker.turn(now);
        while !worker.engine().is_idle() {
            worker.turn(now);
        }
        for (to, direction, message) in worker.queues.outbox.drain(..) {
            self.worker_messages.push_back((now + WORKER_MESSAGE_DELAY, to.0.into(), direction, message));
        }
        self.control.observe(worker);
        let sent = std::mem::take(&mut worker.queues.sent);
        for event in std::mem::take(&mut worker.queues.events) {
            let call = event.call.and_then(|(_, name)| name.strip_prefix("call")?.parse().ok()).unwrap_or(0_usize);
            let leg = event.leg.map(|(_, name)| name);
            self.note(format_args!("call{call} leg {leg:?}: {:?}", event.kind));
            let user = leg.and_then(|name| name.strip_prefix("user")?.parse().ok());
            match event.kind {
                EventKind::Granted { .. } => {
                    if let Some(user) = user {
                        self.granted.push(user);
                    }
                }
                EventKind::Revoked(RevokeCause::PRE_EMPTED) => self.totals.preemptions += u64::from(user.is_some()),
                EventKind::Silent => {
                    self.groups[call].is_silent = true;
                    self.totals.silences += 1;
                }
                EventKind::Recovered => self.groups[call].is_silent = false,
                _ => {}
            }
        }
        for OwnedDatagram { port, remote: to, bytes, .. } in sent {
            let IpAddr::V4(ip_to) = to.ip() else { continue };
            let [_, what, _, which] = ip_to.octets();
            let which = usize::from(which);
            if what == USER {
                let packet = Packet { to_node: false, member: Some(which), worker: 0, port, remote: to, bytes };
                self.access.send(now, packet, &mut self.rng);
            } else if self.groups[which].cut_until <= now {
                let (call, from) =
                    if what == UPPER_END { (self.groups[which].upstream, LOWER_END) } else { (which, UPPER_END) };
                let worker = self.groups[call].worker;
                let remote = SocketAddr::new(ip(from, which), to.port());
                let packet = Packet { to_node: true, member: None, worker, port, remote, bytes };
                self.trunks.send(now, packet, &mut self.rng);
            }
        }
    }

    fn deliver(&mut self, packet: &Packet) -> Verdict {
        let Packet { to_node, member, worker, port, remote: from, ref bytes } = *packet;
        let tag = match Content::parse(bytes) {
            Ok(Content::Rtp(rtp)) => Some(tag_of(&rtp)),
            _ => None,
        };
        if port.channel == Channel::Floor && self.trace.is_some() {
            let message = MessageView::parse_first(bytes).map(|message| message.message_type());
            self.note(format_args!("{} {from}: {message:?}", if to_node { "from" } else { "to" }));
        }
        if to_node {
            if let Some(tag) = tag
                && member.is_none()
                && !self.carried.insert((from, tag))
            {
                self.doubled.insert(tag);
            }
            self.workers[worker].queues.received.push_back(packet.datagram());
        } else if let Some(user) = member {
            if let Some(tag @ (talker, _)) = tag {
                require!(talker != user, "user{user} hears itself");
                let is_first = self.heard.entry(tag).or_default().insert(user);
                require!(is_first || self.doubled.contains(&tag), "user{user} hears {tag:?} twice");
                self.totals.copies_across += u64::from(call_of(talker) != call_of(user));
            } else {
                let has_track = MessageView::parse_first(bytes).is_ok_and(|message| message.track_info().is_some());
                require!(!has_track, "user{user} is sent the servers' Track Info");
            }
            self.users[user].receive(self.now, bytes);
        }
        Ok(())
    }
}
