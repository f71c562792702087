//! Measures what the protocol costs without the kernel: parsing, a floor cycle and fan-out, in virtual time.
//!
//! `cargo bench --bench engine`

use std::hint::black_box;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use floorplane_engine::{
    CallConfig, CallId, Channel, Datagram, DropReason, Engine, Instant, LegConfig, LegId, Participant, Port, Slice,
    Transmit, Transport,
};
use floorplane_handset::amr::{self, FRAME_TIME, Packetiser};
use floorplane_wire::mcpt::{Field, FloorIndicator, Message, MessageType, MessageView};
use floorplane_wire::{Content, Ssrc};

const CALL: CallId = CallId(0);
/// The talker is member 0, and the listeners follow.
const TALKER: u32 = 0;
const TALKER_SSRC: Ssrc = Ssrc(0x7a1c_0001);
const TALKER_URI: &str = "sip:unit-0000@mcptt.example.org";
/// The node's defaults: the talker rate limit, and the port blocks in the pool.
const MAX_TALKER_PPS: NonZeroU32 = NonZeroU32::new(500).unwrap();
const BLOCKS: u32 = 250;
/// T2 is set very high, because a few seconds of benchmark are days of virtual speech.
const MAX_BURST: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// One group call on one engine, driven as a worker drives it.
struct Group {
    engine: Engine,
    slice: Slice,
    now: Instant,
}

impl Group {
    fn new(listeners: u32) -> Self {
        let mut group = Self {
            engine: Engine::new(floorplane_engine::WorkerId(0), MAX_TALKER_PPS),
            slice: Slice::default(),
            now: Instant::default(),
        };
        let mut call = CallConfig::new("sip:group@mcptt.example.org".into(), Ssrc(1));
        call.timers.stop_talking = MAX_BURST;
        group.engine.put_call(group.now, CALL, call);
        for member in 0..=listeners {
            let name: Arc<str> = format!("sip:unit-{member:04}@mcptt.example.org").into();
            let [media, floor] = [Channel::Media, Channel::Floor].map(|channel| Some(address(member, channel)));
            let transport = Transport { block: member % BLOCKS, media, floor, ..Transport::default() };
            let leg = LegConfig {
                modes: Default::default(),
                location: None,
                protection: None,
                name: name.clone(),
                transport,
                participant: Participant::new(name),
                expiry: None,
                keepalive: None,
                srtp: None,
                multiplexed: None,
            };
            group.engine.put_leg(group.now, CALL, LegId(member), leg, false);
            group.drain(|_| {});
        }
        group
    }

    /// Advances time by one frame and delivers a datagram from the talker. `sent` is given every copy that results.
    fn step(&mut self, channel: Channel, bytes: &[u8], sent: impl FnMut(Transmit<'_>)) {
        self.now = self.now + FRAME_TIME;
        let port = Port { block: TALKER % BLOCKS, channel };
        let datagram = Datagram { port, from: address(TALKER, channel), bytes, received: self.now };
        self.engine.handle_datagram(self.now, datagram);
        if self.engine.next_deadline().is_some_and(|deadline| deadline <= self.now) {
            self.engine.handle_timeout(self.now);
        }
        self.drain(sent);
    }

    fn drain(&mut self, mut sent: impl FnMut(Transmit<'_>)) {
        while let Some(event) = self.engine.poll_event() {
            black_box(event);
        }
        while !self.engine.is_idle() {
            self.engine.poll_slice(self.now, &mut self.slice);
            self.slice.transmits().for_each(&mut sent);
        }
    }

    /// Sends a floor message, and returns which message each member was sent, in the order of the members.
    fn answers(&mut self, message: &Message) -> Vec<(SocketAddr, MessageType)> {
        let mut answers = Vec::new();
        self.step(Channel::Floor, message.as_bytes(), |transmit| {
            let answer = MessageView::parse_first(transmit.bytes).expect("the engine sends well-formed messages");
            answers.push((transmit.to, answer.message_type()));
        });
        answers.sort_by_key(|&(to, _)| to);
        answers
    }

    /// Checks that no timer or limit dropped packets during the run, which would have made it look cheaper than it is.
    fn assert_nothing_dropped(&self) {
        for &reason in DropReason::ALL {
            assert_eq!(self.engine.counters().drops(reason), 0, "packets were dropped as {}", reason.name());
        }
    }
}

fn address(member: u32, channel: Channel) -> SocketAddr {
    let ip = Ipv4Addr::from_bits(Ipv4Addr::new(10, 0, 0, 1).to_bits() + member);
    SocketAddr::from((ip, 4000 + 2 * channel as u16))
}

fn speech() -> Vec<u8> {
    Packetiser::default().packet(TALKER_SSRC, &amr::filler_frame(0), false)
}

fn message(message_type: MessageType, fields: &[Field<'_>]) -> Message {
    let mut message = Message::new(message_type, TALKER_SSRC);
    fields.iter().try_for_each(|&field| message.push(field)).expect("a few short fields fit");
    message
}

fn consume(transmit: Transmit<'_>) {
    black_box(transmit);
}

fn parsing(criterion: &mut Criterion) {
    let mut benches = criterion.benchmark_group("parse");

    let packet = speech();
    let read_rtp = |bytes| match Content::parse(bytes) {
        Ok(Content::Rtp(rtp)) => Some((rtp.ssrc(), rtp.payload().ok()?)),
        _ => None,
    };
    assert_eq!(read_rtp(&packet), Some((TALKER_SSRC, &packet[12..])));
    benches.bench_function("rtp", |bencher| bencher.iter(|| read_rtp(black_box(&packet))));

    let indicator = Field::Indicator(FloorIndicator::NORMAL);
    let request = [Field::Priority(5), Field::UserId(TALKER_URI), indicator];
    let taken = [
        Field::GrantedParty(TALKER_URI),
        Field::PermissionToRequest(true),
        Field::SequenceNumber(7),
        indicator,
        Field::Ssrc(TALKER_SSRC),
    ];
    for (name, message_type, fields) in
        [("floor_request", MessageType::Request, &request[..]), ("floor_taken", MessageType::Taken, &taken[..])]
    {
        let message = message(message_type, fields);
        let parse = |bytes| MessageView::parse_first(bytes).expect("what we write can be read");
        assert_eq!(parse(message.as_bytes()).message_type(), message_type);
        assert_eq!(parse(message.as_bytes()).fields().collect::<Vec<_>>(), fields);
        // A view decodes a field only when it is read, so the benchmark reads them all.
        benches.bench_function(name, |bencher| {
            bencher.iter(|| parse(black_box(message.as_bytes())).fields().for_each(|field| _ = black_box(field)));
        });
    }
}

/// Measures one floor cycle: Floor Request, Granted and Taken, and then Floor Release and Idle.
fn floor_cycle(criterion: &mut Criterion) {
    let mut benches = criterion.benchmark_group("floor_cycle");
    let request = message(MessageType::Request, &[Field::Priority(0)]);
    let release = message(MessageType::Release, &[]);
    for listeners in [10, 100] {
        let mut group = Group::new(listeners);
        benches.bench_function(BenchmarkId::from_parameter(listeners), |bencher| {
            bencher.iter(|| {
                group.step(Channel::Floor, request.as_bytes(), consume);
                group.step(Channel::Floor, release.as_bytes(), consume);
            });
        });

        // This is checked after the run, to show that the last cycle did as much work as the first.
        let everyone = |talker_gets, listeners_get| -> Vec<_> {
            let gets = |member| if member == TALKER { talker_gets } else { listeners_get };
            (0..=listeners).map(|member| (address(member, Channel::Floor), gets(member))).collect()
        };
        assert_eq!(group.answers(&request), everyone(MessageType::Granted, MessageType::Taken));
        assert_eq!(group.answers(&release), everyone(MessageType::Idle, MessageType::Idle));
        group.assert_nothing_dropped();
    }
}

/// Measures sending one packet of speech to every listener. The throughput is in copies.
fn fan_out(criterion: &mut Criterion) {
    let mut benches = criterion.benchmark_group("fan_out");
    let packet = speech();
    for listeners in [10, 100, 1000] {
        let mut group = Group::new(listeners);
        group.step(Channel::Floor, message(MessageType::Request, &[]).as_bytes(), consume);
        benches.throughput(Throughput::Elements(listeners.into()));
        benches.bench_function(BenchmarkId::from_parameter(listeners), |bencher| {
            bencher.iter(|| group.step(Channel::Media, black_box(&packet), consume));
        });

        // This is checked after the run, to show that the talker kept the floor throughout.
        let mut reached = Vec::new();
        group.step(Channel::Media, &packet, |transmit| {
            assert_eq!(transmit.bytes, packet);
            reached.push(transmit.to);
        });
        reached.sort();
        assert_eq!(reached, (1..=listeners).map(|member| address(member, Channel::Media)).collect::<Vec<_>>());
        group.assert_nothing_dropped();
    }
}

criterion_group!(benches, parsing, floor_cycle, fan_out);
criterion_main!(benches);
