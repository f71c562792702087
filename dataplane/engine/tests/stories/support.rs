//! Only this module and its submodules touch the [`Engine`]. They call its methods directly, so that a story can stop
//! between any two steps of a worker's turn.

pub(crate) mod bearers;
pub(crate) mod multiplex;
mod phones;
pub(crate) mod restore;
pub(crate) mod sessions;
pub(crate) mod trees;
pub(crate) mod workers;

use std::collections::{BTreeMap, HashMap};
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::ops::Range;
pub(crate) use std::time::Duration;

pub(crate) use floorplane_engine::{
    CallConfig, CallKind, Channel, Class, DropReason, FloorAction, FloorMode, Hears, Observation, Ssrc, Urgency,
};
use floorplane_engine::{
    CallId, Counters, Datagram, Engine, Instant, LegConfig, LegId, LegStatus, Participant, Port, Slice, Transport,
    WorkerId,
};
use floorplane_wire::mcpt::Message;
pub(crate) use floorplane_wire::mcpt::{Field, FloorIndicator, MessageType};

use crate::outcome::{Outcome, Sent};
use restore::Records;

pub(crate) const ALICE: Member = Member(0);
pub(crate) const BOB: Member = Member(1);
pub(crate) const CAROL: Member = Member(2);
pub(crate) const DAVE: Member = Member(3);
pub(crate) const ERIN: Member = Member(4);

thread_local!(static RATE: std::cell::Cell<u32> = const { std::cell::Cell::new(MAX_TALKER_PPS) });

/// Turns the rate limits off for this story's engines, so that one member can stand for the many that a flood would
/// need.
pub(crate) fn without_rate_limits() {
    RATE.set(u32::MAX);
}

/// The server's SSRC in every call.
pub(crate) const SERVER: Ssrc = Ssrc(0x5e5e_5e5e);
pub(crate) const MAX_TALKER_PPS: u32 = 500;
pub(crate) const FRAME: Duration = millis(20);
/// The Floor Indicator of a plain group call: normal, with queueing.
pub(crate) const PLAIN: Field<'static> = indicator(0x8400);

const MAIN_CALL: CallId = CallId(0);
/// The most timeouts at one instant. More means that the engine has a deadline that it never clears.
const MAX_TIMEOUTS: usize = 10_000;

pub(crate) const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

pub(crate) const fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub(crate) const fn indicator(bits: u16) -> Field<'static> {
    Field::Indicator(FloorIndicator(bits))
}

/// A port of the NAT that a member may be behind.
pub(crate) fn nat(port: u16) -> SocketAddr {
    ([198, 51, 100, 7], port).into()
}

/// A client. Its name, addresses and SSRCs all follow from its number. The SSRC of its RTP has been signalled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Member(pub(crate) u16);

impl Member {
    pub(crate) fn name(self) -> String {
        let names = ["alice", "bob", "carol", "dave", "erin"];
        names.get(usize::from(self.0)).map_or_else(|| format!("m{}", self.0), |&name| name.into())
    }

    pub(crate) fn id(self) -> LegId {
        LegId(self.0.into())
    }

    pub(crate) fn address(self, channel: Channel) -> SocketAddr {
        let [high, low] = self.0.to_be_bytes();
        (Ipv4Addr::new(10, 1, high, low), if channel == Channel::Media { 4000 } else { 4002 }).into()
    }

    /// The SSRC in the headers of its floor messages.
    pub(crate) fn header_ssrc(self) -> Ssrc {
        Ssrc(0xf000_0000 + u32::from(self.0))
    }

    pub(crate) fn rtp_ssrc(self) -> Ssrc {
        Ssrc(0xa000_0000 + u32::from(self.0))
    }

    /// An RTP packet whose payload is the sender's name.
    pub(crate) fn rtp(self, sequence: u16) -> Vec<u8> {
        let timestamp = u32::from(sequence) * 320;
        let header = [&[0x80, 96][..], &sequence.to_be_bytes(), &timestamp.to_be_bytes()].concat();
        [&header[..], &self.rtp_ssrc().0.to_be_bytes(), self.name().as_bytes()].concat()
    }

    pub(crate) fn message(self, message_type: MessageType, fields: &[Field<'_>]) -> Vec<u8> {
        let mut message = Message::new(message_type, self.header_ssrc());
        for &field in fields {
            message.push(field).unwrap();
        }
        message.as_bytes().to_vec()
    }

    fn leg(self) -> LegConfig {
        let media = Some(self.address(Channel::Media));
        let floor = Some(self.address(Channel::Floor));
        LegConfig {
            modes: Default::default(),
            location: None,
            protection: None,
            name: self.name().into(),
            transport: Transport { media, floor, ..Transport::default() },
            participant: Participant {
                ssrc: Some(self.rtp_ssrc()),
                ..Participant::new(format!("sip:{}@example.org", self.name()).into())
            },
            expiry: None,
            keepalive: None,
            srtp: None,
            multiplexed: None,
        }
    }
}

/// One engine with one call, and with more where a story opens them.
pub(crate) struct TestCall {
    engine: Engine,
    slice: Slice,
    now: Instant,
    config: CallConfig,
    legs: BTreeMap<Member, (CallId, LegConfig)>,
    records: Records,
    names: HashMap<SocketAddr, Member>,
    rtp_sequence: u16,
    paused: bool,
    takes_events: bool,
}

/// The actions of call control.
impl TestCall {
    /// A plain group call of the first `members` members.
    pub(crate) fn of(members: u16) -> Self {
        Self::with(members, |_| {})
    }

    /// Without T4 and the repeats of Floor Idle, so that other timers stand out.
    pub(crate) fn quiet(members: u16) -> Self {
        Self::with(members, |call| (call.timers.inactivity, call.timers.idle_count) = (None, 1))
    }

    pub(crate) fn observations(&mut self) -> Vec<Observation> {
        std::iter::from_fn(|| self.engine.poll_observation()).collect()
    }

    pub(crate) fn with(members: u16, edit: impl FnOnce(&mut CallConfig)) -> Self {
        let mut call = Self::empty(WorkerId(0));
        call.configure(edit);
        for member in (0..members).map(Member) {
            call.join(member);
        }
        call
    }

    fn empty(worker: WorkerId) -> Self {
        Self {
            engine: Engine::new(worker, NonZeroU32::new(RATE.get()).unwrap()),
            slice: Slice::default(),
            now: Instant::default() + secs(1000),
            config: CallConfig::new("call".into(), SERVER),
            legs: BTreeMap::new(),
            records: Records::default(),
            names: HashMap::new(),
            rtp_sequence: 0,
            paused: false,
            takes_events: true,
        }
    }

    /// Opens another call on the same engine, with the first one's timers.
    pub(crate) fn open(&mut self, number: u32, members: Range<u16>, urgency: Urgency) {
        self.open_with(number, members, |call| call.urgency = urgency);
    }

    pub(crate) fn open_with(&mut self, number: u32, members: Range<u16>, edit: impl FnOnce(&mut CallConfig)) {
        let timers = self.config.timers.clone();
        let mut config = CallConfig { timers, ..CallConfig::new(format!("call{number}").into(), SERVER) };
        edit(&mut config);
        self.records.other_calls.insert(CallId(number), config.clone());
        self.engine.put_call(self.now, CallId(number), config);
        for member in members.map(Member) {
            self.join_call(number, member);
        }
    }

    pub(crate) fn configure(&mut self, edit: impl FnOnce(&mut CallConfig)) -> Outcome {
        edit(&mut self.config);
        self.engine.put_call(self.now, MAIN_CALL, self.config.clone());
        self.turn()
    }

    pub(crate) fn end(&mut self) -> Outcome {
        self.engine.remove_call(self.now, MAIN_CALL);
        self.turn()
    }

    pub(crate) fn join(&mut self, member: Member) -> Outcome {
        self.put(member, |_| {})
    }

    pub(crate) fn join_call(&mut self, number: u32, member: Member) -> Outcome {
        self.legs.insert(member, (CallId(number), member.leg()));
        self.join(member)
    }

    /// Changes a member's rights, or joins it with them.
    pub(crate) fn set(&mut self, member: Member, edit: impl FnOnce(&mut Participant)) -> Outcome {
        self.put(member, |leg| edit(&mut leg.participant))
    }

    /// Creates or changes a leg.
    pub(crate) fn put(&mut self, member: Member, edit: impl FnOnce(&mut LegConfig)) -> Outcome {
        self.put_leg(member, edit, false)
    }

    /// Creates or changes a leg, with an implicit floor request.
    pub(crate) fn put_asking(&mut self, member: Member, edit: impl FnOnce(&mut LegConfig)) -> Outcome {
        self.put_leg(member, edit, true)
    }

    pub(crate) fn ask_implicitly(&mut self, member: Member) -> Outcome {
        self.put_asking(member, |_| {})
    }

    pub(crate) fn leave(&mut self, member: Member) -> Outcome {
        self.legs.remove(&member);
        self.engine.remove_leg(self.now, member.id());
        self.turn()
    }

    pub(crate) fn note_signalling(&mut self, member: Member, signalling: floorplane_engine::Signalling) {
        self.engine.note_signalling(self.now, member.id(), signalling);
    }

    pub(crate) fn act(&mut self, action: FloorAction) -> Outcome {
        self.engine.act(self.now, MAIN_CALL, action);
        self.turn()
    }

    pub(crate) fn talkers(&self) -> Vec<String> {
        self.engine.floor(MAIN_CALL).unwrap().talkers.iter().map(ToString::to_string).collect()
    }

    pub(crate) fn queue(&self) -> Vec<String> {
        self.engine.floor(MAIN_CALL).unwrap().queue.iter().map(ToString::to_string).collect()
    }

    pub(crate) fn status(&self, member: Member) -> LegStatus {
        self.engine.leg(member.id()).unwrap()
    }

    pub(crate) fn counters(&self) -> &Counters {
        self.engine.counters()
    }

    /// How many calls and legs the engine holds.
    pub(crate) fn size(&self) -> (usize, usize) {
        self.engine.size()
    }

    fn put_leg(&mut self, member: Member, edit: impl FnOnce(&mut LegConfig), request_floor: bool) -> Outcome {
        let (call, leg) = self.legs.entry(member).or_insert_with(|| (MAIN_CALL, member.leg()));
        edit(leg);
        self.names.extend([Channel::Media, Channel::Floor].map(|channel| (member.address(channel), member)));
        self.engine.put_leg(self.now, *call, member.id(), leg.clone(), request_floor);
        self.turn()
    }
}

/// The actions of the clients.
impl TestCall {
    pub(crate) fn request(&mut self, member: Member) -> Outcome {
        self.send(member, MessageType::Request, &[])
    }

    pub(crate) fn request_at(&mut self, member: Member, priority: u8) -> Outcome {
        self.send(member, MessageType::Request, &[Field::Priority(priority)])
    }

    pub(crate) fn release(&mut self, member: Member) -> Outcome {
        self.send(member, MessageType::Release, &[])
    }

    pub(crate) fn ask_position(&mut self, member: Member) -> Outcome {
        self.send(member, MessageType::QueuePositionRequest, &[])
    }

    pub(crate) fn send(&mut self, member: Member, message_type: MessageType, fields: &[Field<'_>]) -> Outcome {
        self.send_bytes(member, Channel::Floor, &member.message(message_type, fields))
    }

    pub(crate) fn send_for_ack(&mut self, member: Member, message_type: MessageType, fields: &[Field<'_>]) -> Outcome {
        let mut bytes = member.message(message_type, fields);
        bytes[0] |= 0x10;
        self.send_bytes(member, Channel::Floor, &bytes)
    }

    /// Sends one RTP packet from the member.
    pub(crate) fn speak(&mut self, member: Member) -> Outcome {
        self.rtp_sequence = self.rtp_sequence.wrapping_add(1);
        self.send_bytes(member, Channel::Media, &member.rtp(self.rtp_sequence))
    }

    /// A packet and then a frame's wait, again and again. The outcome leaves the media out.
    pub(crate) fn talk_for(&mut self, member: Member, duration: Duration) -> Outcome {
        let mut outcome = Outcome::default();
        for _ in 0..duration.as_millis() / FRAME.as_millis() {
            outcome.extend(self.speak(member));
            outcome.extend(self.advance(FRAME));
        }
        outcome.sent.retain(|sent| sent.port.channel == Channel::Floor);
        outcome
    }

    pub(crate) fn send_bytes(&mut self, member: Member, channel: Channel, bytes: &[u8]) -> Outcome {
        self.send_from(member.address(channel), channel, bytes)
    }

    pub(crate) fn send_from(&mut self, from: SocketAddr, channel: Channel, bytes: &[u8]) -> Outcome {
        self.deliver(Datagram { port: Port { block: 0, channel }, from, bytes, received: self.now })
    }

    pub(crate) fn deliver(&mut self, datagram: Datagram<'_>) -> Outcome {
        self.deliver_by(Engine::handle_datagram, datagram)
    }

    pub(crate) fn send_to_rtcp_port(&mut self, from: SocketAddr, bytes: &[u8]) -> Outcome {
        let port = Port { block: 0, channel: Channel::Media };
        self.deliver_by(Engine::handle_rtcp_port, Datagram { port, from, bytes, received: self.now })
    }

    fn deliver_by(&mut self, handle: fn(&mut Engine, Instant, Datagram<'_>), datagram: Datagram<'_>) -> Outcome {
        let before = self.counters().clone();
        handle(&mut self.engine, self.now, datagram);
        let mut outcome = self.turn();
        for &reason in DropReason::ALL {
            outcome.drops.extend((before.drops(reason)..self.counters().drops(reason)).map(|_| reason));
        }
        outcome
    }
}

/// Running the engine and moving its clock.
impl TestCall {
    pub(crate) fn now(&self) -> Instant {
        self.now
    }

    /// Sleeps from deadline to deadline, so a timer that the engine does not announce never fires.
    pub(crate) fn advance(&mut self, duration: Duration) -> Outcome {
        let until = self.now + duration;
        let (mut outcome, mut turns) = (Outcome::default(), 0);
        while let Some(deadline) = self.engine.next_deadline().filter(|&deadline| deadline <= until) {
            turns = if deadline > self.now { 0 } else { turns + 1 };
            assert!(turns < MAX_TIMEOUTS, "the engine's deadline stays in the past");
            self.now = self.now.max(deadline);
            self.engine.handle_timeout(self.now);
            outcome.extend(self.turn());
            if self.is_congested() {
                break;
            }
        }
        self.now = until;
        outcome
    }

    /// What happens after `duration`. Nothing may be sent or reported any sooner.
    #[track_caller]
    pub(crate) fn exactly_after(&mut self, duration: Duration) -> Outcome {
        let tick = Duration::from_nanos(1);
        self.advance(duration - tick).assert_silent().assert_events([]);
        self.advance(tick)
    }

    /// From now on copies wait, as they would behind a busy socket, until [`Self::next_slice`] or [`Self::resume`].
    pub(crate) fn pause(&mut self) {
        self.paused = true;
    }

    pub(crate) fn resume(&mut self) -> Outcome {
        self.paused = false;
        self.turn()
    }

    pub(crate) fn next_slice(&mut self) -> Outcome {
        self.engine.poll_slice(self.now, &mut self.slice);
        let sent = self.slice.transmits().map(|copy| {
            if copy.port.block == Port::BEARER_BLOCK {
                return bearers::broadcast(copy);
            }
            let to = self.names.get(&copy.to).map_or_else(|| copy.to.to_string(), |member| member.name());
            let to = if copy.by_rtcp_port { format!("{to} by the RTCP port") } else { to };
            Sent { to, port: copy.port, bytes: copy.bytes.to_vec(), delivery: None }
        });
        Outcome { sent: sent.collect(), latencies: self.slice.latencies().to_vec(), ..Outcome::default() }
    }

    /// Ends a turn of one millisecond, which has or has not read all input.
    pub(crate) fn finish_reading(&mut self, has_read_all: bool) {
        self.now = self.now + millis(1);
        self.engine.finish_reading(self.now, has_read_all);
    }

    pub(crate) fn is_congested(&self) -> bool {
        self.engine.is_congested()
    }

    /// Whether events are read, or left to pile up.
    pub(crate) fn take_events(&mut self, takes_events: bool) -> Outcome {
        self.takes_events = takes_events;
        self.turn()
    }

    fn turn(&mut self) -> Outcome {
        let events = std::iter::from_fn(|| self.takes_events.then(|| self.engine.poll_event())?).collect();
        let mut outcome = Outcome { events, ..Outcome::default() };
        while !self.paused && !self.engine.is_idle() {
            outcome.extend(self.next_slice());
        }
        outcome
    }
}
