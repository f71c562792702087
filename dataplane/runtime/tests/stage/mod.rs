//! One worker with one call, and members on real sockets.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use floorplane_engine::{
    CallConfig, CallId, Channel, DropReason, EventKind, LegConfig, LegId, Participant, Ssrc, Transport,
};
use floorplane_runtime::{Block, Command, Link, Reply};
use floorplane_wire::mcpt::{Field, Message, MessageType};

use crate::ALLOCATIONS;

const PATIENCE: Duration = Duration::from_secs(20);
const NEVER: Duration = Duration::from_secs(600);
const CALL: CallId = CallId(0);
pub(crate) const RTP: [u8; 16] = [0x80, 97, 0, 1, 0, 0, 0, 0, 0, 0, 0, 7, 0xf0, 0x7c, 0, 0];

#[track_caller]
pub(crate) fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

pub(crate) struct Stage<'a> {
    pub(crate) link: &'a Link,
    pub(crate) block: Block,
    legs: u32,
    allocations_before_set_up: usize,
}

impl<'a> Stage<'a> {
    pub(crate) fn new(link: &'a Link, block: Block) -> Self {
        Self { link, block, legs: 0, allocations_before_set_up: 0 }
    }

    /// Replaces the call with a new one, in which no timer runs out unless `adjust` says so.
    pub(crate) fn call(&mut self, adjust: impl FnOnce(&mut CallConfig)) {
        self.command(Command::RemoveCall(CALL));
        for leg in 0..std::mem::take(&mut self.legs) {
            self.command(Command::RemoveLeg(LegId(leg)));
        }
        while self.link.poll_event().is_some() {}
        let mut config = CallConfig::new("call".into(), Ssrc(1));
        let timers = &mut config.timers;
        (timers.end_of_media, timers.stop_talking, timers.grace, timers.repeat_revoke) = (NEVER, NEVER, NEVER, NEVER);
        (timers.overriding_end_of_media, timers.repeat_granted, timers.repeat_idle) = (NEVER, NEVER, NEVER);
        adjust(&mut config);
        self.allocations_before_set_up = ALLOCATIONS.load(SeqCst);
        self.command(Command::PutCall(CALL, Box::new(config)));
    }

    pub(crate) fn member(&mut self, adjust: impl FnOnce(&mut Participant)) -> Member {
        self.leg(|leg| adjust(&mut leg.participant), false)
    }

    pub(crate) fn leg(&mut self, adjust: impl FnOnce(&mut LegConfig), request_floor: bool) -> Member {
        let (leg, mut member) = (LegId(self.legs), Member::new(self.block.media.ip(), self.block));
        self.legs += 1;
        member.user = format!("sip:{}@example.org", leg.0);
        let [media, floor] = [&member.media, &member.floor].map(|socket| socket.local_addr().ok());
        let mut config = LegConfig {
            name: member.user.as_str().into(),
            transport: Transport { block: self.block.index, media, floor, nat_ip: None },
            participant: Participant::new(member.user.as_str().into()),
            expiry: None,
        };
        adjust(&mut config);
        self.command(Command::PutLeg { call: CALL, leg, config: Box::new(config), request_floor });
        member
    }

    #[track_caller]
    pub(crate) fn assert_no_allocation(&self, play: impl FnOnce()) {
        let before = ALLOCATIONS.load(SeqCst);
        assert!(before > self.allocations_before_set_up, "the counter must have seen the commands allocate");
        play();
        // Twice, so that the worker has finished the turn in which it read the last packet.
        for _ in 0..2 {
            self.command(Command::Report(Box::default()));
        }
        assert_eq!(ALLOCATIONS.load(SeqCst) - before, 0, "allocations on worker {}", self.block.worker);
    }

    /// Skips to this event.
    #[track_caller]
    pub(crate) fn expect(&self, kind: EventKind) {
        wait_for(&format!("{kind:?}"), || self.link.poll_event().filter(|event| event.kind == kind));
    }

    pub(crate) fn drops(&self, reason: DropReason) -> u64 {
        let Reply::Report(report) = self.command(Command::Report(Box::default())) else { panic!("not a report") };
        report.counters.drops(reason)
    }

    fn command(&self, command: Command) -> Reply {
        self.link.send(command).unwrap();
        wait_for("a reply", || self.link.poll_reply())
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
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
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
        let mut buffer = [0; 2048];
        loop {
            assert!(self.floor.recv(&mut buffer).is_ok(), "{} got no {message_type:?}", self.user);
            if buffer[0] & 0x0f == message_type as u8 {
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
