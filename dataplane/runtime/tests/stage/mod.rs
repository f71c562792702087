//! One call with its home on one worker, and members on real sockets there and on the other.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use floorplane_engine::{
    CallConfig, CallId, Channel, Command, Counters, DropReason, EventKind, LegConfig, LegId, LinkConfig, MappingConfig,
    Participant, SessionCall, SessionConfig, Ssrc, Transport, WorkerId,
};
use floorplane_runtime::{Block, Link, Report, Request, Response};
use floorplane_test_kit::wait::{TIMEOUT, wait_for};
use floorplane_wire::mcpt::{Field, Message, MessageType};

use crate::ALLOCATIONS;

pub(crate) const NEVER: Duration = Duration::from_secs(600);
pub(crate) const MEMBER_IP: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const CALL: CallId = CallId(0);
const UPPER_CALL: CallId = CallId(1);
pub(crate) const RTP: [u8; 16] = [0x80, 97, 0, 1, 0, 0, 0, 0, 0, 0, 0, 7, 0xf0, 0x7c, 0, 0];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Home,
    Away,
}

pub(crate) struct Stage<'a> {
    /// The home worker's, as is `block`.
    pub(crate) link: &'a Link,
    pub(crate) block: Block,
    away: (&'a Link, Block),
    /// Indexed by id. Sessions are among them.
    legs: Vec<Side>,
    allocations_before_set_up: usize,
}

impl<'a> Stage<'a> {
    pub(crate) fn new((link, block): (&'a Link, Block), away: (&'a Link, Block)) -> Self {
        Self { link, block, away, legs: Vec::new(), allocations_before_set_up: 0 }
    }

    pub(crate) fn clear(&mut self) {
        for side in [Side::Home, Side::Away] {
            self.command(side, Command::RemoveCall(CALL));
            self.command(side, Command::RemoveCall(UPPER_CALL));
        }
        for (leg, side) in (0..).zip(std::mem::take(&mut self.legs)) {
            self.command(side, Command::RemoveLeg(LegId(leg)));
        }
        while self.link.poll_event().or_else(|| self.away.0.poll_event()).is_some() {}
    }

    /// Replaces the call with a new one, in which no timer runs out unless `adjust` says so.
    pub(crate) fn call(&mut self, adjust: impl FnOnce(&mut CallConfig)) {
        self.clear();
        let mut config = CallConfig::new("call".into(), Ssrc(1));
        let timers = &mut config.timers;
        (timers.end_of_media, timers.stop_talking, timers.grace, timers.repeat_revoke) = (NEVER, NEVER, NEVER, NEVER);
        (timers.overriding_end_of_media, timers.repeat_granted, timers.repeat_idle) = (NEVER, NEVER, NEVER);
        adjust(&mut config);
        self.allocations_before_set_up = ALLOCATIONS.load(SeqCst);
        let (home, config) = (WorkerId(self.block.worker as u16), Box::new(config));
        self.command(Side::Away, Command::PutRemoteCall { call: CALL, home, config: config.clone() });
        self.command(Side::Home, Command::PutCall(CALL, config));
    }

    pub(crate) fn member(&mut self, adjust: impl FnOnce(&mut Participant)) -> Member {
        self.leg(|leg| adjust(&mut leg.participant), false)
    }

    pub(crate) fn leg(&mut self, adjust: impl FnOnce(&mut LegConfig), request_floor: bool) -> Member {
        let (leg, member, mut config) = self.next_leg(Side::Home);
        adjust(&mut config);
        self.command(Side::Home, Command::PutLeg { call: CALL, leg, config, request_floor });
        member
    }

    /// Joins while the floor is idle. Floor Idle shows that both workers are done with the join.
    pub(crate) fn member_on(&mut self, side: Side, adjust: impl FnOnce(&mut Participant)) -> Member {
        let (leg, member, mut config) = self.next_leg(side);
        adjust(&mut config.participant);
        self.command(side, Command::HostLeg { call: CALL, leg, config: config.clone() });
        self.admit(side, leg, config);
        member.expect(MessageType::Idle);
        member
    }

    /// On the home worker. What it is sent is left unread.
    pub(crate) fn protected_leg(&mut self, protection: floorplane_engine::Protection) -> Member {
        let (leg, member, mut config) = self.next_leg(Side::Home);
        config.protection = Some(Arc::new(protection));
        self.command(Side::Home, Command::PutLeg { call: CALL, leg, config, request_floor: false });
        member
    }

    /// A member by a new session, which has been sent its first Connect.
    pub(crate) fn session(&mut self, side: Side, told: SessionCall) -> Member {
        let session = LegId(self.legs.len() as u32);
        self.legs.push(side);
        let (leg, member, config) = self.next_leg(side);
        let (name, transport) = (config.name.clone(), config.transport);
        let own = SessionConfig { protection: None, name, transport, ssrc: Ssrc(2), floor_ssrc: None };
        self.command(side, Command::PutSession(session, Box::new(own)));
        self.command(
            side,
            Command::Connect { session, call: CALL, leg, config: config.clone(), call_info: Arc::new(told) },
        );
        self.admit(side, leg, config);
        self.settle();
        member
    }

    /// Puts the call under a new one, whose home is on that side.
    pub(crate) fn link(&mut self, side: Side) {
        let leg = LegId(self.legs.len() as u32);
        self.legs.push(side);
        let mut config = Box::new(CallConfig::new("upper".into(), Ssrc(2)));
        config.timers.end_of_media = NEVER;
        self.command(side, Command::PutCall(UPPER_CALL, config));
        let ends = [(side, UPPER_CALL), (Side::Home, CALL)];
        for [(side, call), (far_side, peer)] in [ends, [ends[1], ends[0]]] {
            let peer = (peer, WorkerId(self.worker(far_side).1.worker as u16));
            let config = LinkConfig { name: "link".into(), peer, upstream: call == CALL };
            self.command(side, Command::PutLink(call, leg, Box::new(config)));
        }
    }

    pub(crate) fn map(&self, config: MappingConfig) {
        self.command(Side::Home, Command::PutMapping(CALL, Box::new(config)));
    }

    #[track_caller]
    pub(crate) fn assert_no_allocation(&self, play: impl FnOnce()) {
        let before = ALLOCATIONS.load(SeqCst);
        assert!(before > self.allocations_before_set_up, "the counter must have seen the commands allocate");
        play();
        self.settle();
        assert_eq!(ALLOCATIONS.load(SeqCst) - before, 0, "allocations, with the home on worker {}", self.block.worker);
    }

    /// Skips to this event.
    #[track_caller]
    pub(crate) fn expect(&self, kind: EventKind) {
        let next = || self.link.poll_event().or_else(|| self.away.0.poll_event());
        wait_for(&format!("{kind:?}"), || next().filter(|event| event.kind == kind));
    }

    /// On the home worker.
    pub(crate) fn drops(&self, reason: DropReason) -> u64 {
        self.counters(Side::Home).drops(reason)
    }

    pub(crate) fn counters(&self, side: Side) -> Counters {
        self.report(side).counters
    }

    pub(crate) fn report(&self, side: Side) -> Box<Report> {
        let Response::Report(report) = self.command(side, Request::Report(Box::default())) else {
            panic!("not a report")
        };
        report
    }

    /// Asks each twice, so that it has finished the turn in which it read the last packet or crossing.
    fn settle(&self) {
        for side in [Side::Home, Side::Home, Side::Away, Side::Away] {
            self.counters(side);
        }
    }

    fn next_leg(&mut self, side: Side) -> (LegId, Member, Box<LegConfig>) {
        let (leg, (_, block)) = (LegId(self.legs.len() as u32), self.worker(side));
        self.legs.push(side);
        let member = Member { user: format!("sip:{}@example.org", leg.0), ..Member::new(MEMBER_IP, block) };
        let [media, floor] = [&member.media, &member.floor].map(|socket| socket.local_addr().ok());
        let config = LegConfig {
            protection: None,
            name: member.user.as_str().into(),
            transport: Transport { block: block.index, media, floor, ..Transport::default() },
            participant: Participant::new(member.user.as_str().into()),
            expiry: None,
        };
        (leg, member, Box::new(config))
    }

    fn admit(&self, side: Side, leg: LegId, config: Box<LegConfig>) {
        let worker = WorkerId(self.worker(side).1.worker as u16);
        self.command(Side::Home, Command::PutMember { call: CALL, leg, worker, config, request_floor: false });
    }

    fn worker(&self, side: Side) -> (&'a Link, Block) {
        if side == Side::Home { (self.link, self.block) } else { self.away }
    }

    fn command(&self, side: Side, command: impl Into<Request>) -> Response {
        let (link, _) = self.worker(side);
        link.queue(command.into()).unwrap();
        link.wake();
        wait_for("a reply", || link.poll_reply())
    }
}

pub(crate) struct Member {
    pub(crate) user: String,
    pub(crate) media: UdpSocket,
    pub(crate) floor: UdpSocket,
}

impl Member {
    pub(crate) fn new(ip: IpAddr, block: Block) -> Self {
        let [media, floor] = [Channel::Media, Channel::Floor].map(|channel| {
            let socket = UdpSocket::bind((ip, 0)).unwrap();
            socket.connect(SocketAddr::new(block.media.ip(), block.port(channel))).unwrap();
            socket.set_read_timeout(Some(TIMEOUT)).unwrap();
            socket
        });
        Self { user: String::new(), media, floor }
    }

    pub(crate) fn send(&self, message_type: MessageType, fields: &[Field<'_>]) {
        let mut message = Message::new(message_type, Ssrc(7));
        message.ask_ack();
        fields.iter().for_each(|&field| message.push(field).unwrap());
        self.floor.send(message.as_bytes()).unwrap();
    }

    /// Skips to a message of this type.
    #[track_caller]
    pub(crate) fn expect(&self, message_type: MessageType) {
        self.expect_app(b"MCPT", message_type as u8);
    }

    #[track_caller]
    pub(crate) fn expect_app(&self, name: &[u8; 4], subtype: u8) {
        let mut buffer = [0; 2048];
        loop {
            assert!(self.floor.recv(&mut buffer).is_ok(), "{} got no {} {subtype}", self.user, name.escape_ascii());
            if buffer[0] & 0x0f == subtype && buffer[8..12] == *name {
                return;
            }
        }
    }

    #[track_caller]
    pub(crate) fn ask(&self, question: MessageType, answer: MessageType) {
        self.send(question, &[]);
        self.expect(answer);
    }

    pub(crate) fn speak(&self) {
        self.media.send(&RTP).unwrap();
    }

    #[track_caller]
    pub(crate) fn hear(&self) {
        assert_eq!(self.media.recv(&mut [0; 2048]).ok(), Some(RTP.len()), "what {} heard", self.user);
    }

    #[track_caller]
    pub(crate) fn talk_to(&self, listener: &Self) {
        self.speak();
        listener.hear();
    }
}
