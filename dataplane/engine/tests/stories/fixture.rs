//! Keeps the format of the live state fixed, by means of `fixtures/live-1.hex`.
//!
//! That file is the export of [`busy_node`] by the first version that supported a take-over. It has every type and
//! variant that can occur in the live state. **Every later version must read it, and it is never regenerated**: if a
//! story here fails, a running node cannot be upgraded. Whatever a later version adds to the format gets a file of its
//! own.

use std::net::{Ipv6Addr, SocketAddr};

use floorplane_engine::{Datagram, Port, SessionType};
use floorplane_wire::mcpc::{Connect, Message, SessionIdentity};
use floorplane_wire::mcpt::{Location, TrackInfo};

use crate::outcome::{Outcome, call_control};
use crate::support::bearers::*;
use crate::support::sessions::*;
use crate::support::*;

const ROUTE: [u8; 10] = [1, 4, b'f', b'i', b'r', b'e', 0, 0, 0, 7];
const COORDINATES: [u8; 7] = [6, 1, 2, 3, 4, 5, 6];
const REPORT: [u8; 8] = [0x80, 201, 0, 1, 0, 0, 0, 7];
/// The time from the first steps of the calls to the export.
const AGE: Duration = millis(1100);

// Call 0, in which Alice is pre-empted and the others up to Erin wait.
const UNPERMITTED: Member = Member(5);
const INVITED: Member = Member(6);
const BEHIND_NAT: Member = Member(7);
const ON_IPV6: Member = Member(8);
// Call 1, a dual floor.
const WAS_OVERRIDDEN: Member = Member(10);
const WAS_OVERRIDING: Member = Member(11);
const HOLDER: Member = Member(12);
const OVERRIDING: Member = Member(13);
// Calls 2 and 3, which nobody has answered.
const BUFFERED: Member = Member(20);
const HELD: Member = Member(30);
// Call 4, a relay.
const UPSTREAM: Member = Member(40);
const CLIENT: Member = Member(41);
// Call 5, of sessions.
const NOT_IN_USE: Member = Member(50);
const CONNECTING: Member = Member(51);
const IN_USE: Member = Member(52);
const RELEASING: Member = Member(53);
const AWAITS_NEXT_CALL: Member = Member(54);
const REFUSED: Member = Member(55);
const UNANSWERED: Member = Member(56);
// Call 6, whose talker has been granted from the queue.
const FORMER_TALKER: Member = Member(60);
const NEXT_TALKER: Member = Member(61);

fn route() -> Field<'static> {
    Field::TrackInfo(TrackInfo::parse(&ROUTE, false).unwrap())
}

fn place() -> Field<'static> {
    Field::Location(Location::parse(&COORDINATES).unwrap())
}

fn nat6(port: u16) -> SocketAddr {
    (Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 7), port).into()
}

/// Builds the node that the fixture was exported from. Its calls, legs and mappings must stay as they are.
pub(crate) fn busy_node() -> TestCall {
    let mut node = TestCall::with(1, |call| call.timers.inactivity = None);
    node.open_with(1, 10..14, |call| call.mode = FloorMode::Dual);
    node.open_with(4, 40..42, |call| call.kind = CallKind::Relay);
    node.open(6, 60..62, Urgency::Normal);
    start_calls_and_sessions(&mut node);
    node.configure(|call| (call.urgency, call.timers.max_duration) = (Urgency::Emergency, Some(secs(1))));
    node.advance(AGE);
    fill_the_first_call(&mut node);
    fill_the_dual_floor(&mut node);
    fill_the_relay(&mut node);
    fill_the_sessions(&mut node);
    node.request(FORMER_TALKER);
    node.request(NEXT_TALKER);
    node.release(FORMER_TALKER);
    node
}

/// Starts the calls and sessions early, so that they reach the states that need time to pass.
fn start_calls_and_sessions(node: &mut TestCall) {
    let south = south(1);
    node.open_with(2, 20..21, |call| call.buffer = secs(1));
    node.map_call(2, &south, |mapping| (mapping.on_demand, mapping.timers.conversation) = (true, millis(950)));
    node.request(BUFFERED);
    for sequence in [1, 2] {
        node.send_bytes(BUFFERED, Channel::Media, &BUFFERED.rtp(sequence));
    }
    node.release(BUFFERED);

    node.open(3, 30..31, Urgency::Normal);
    node.map_call(3, &south, on_demand);
    node.ask_implicitly(HELD);

    node.open_with(5, 0..0, |call| call.timers.idle_count = 1);
    (NOT_IN_USE.0..=UNANSWERED.0).for_each(|member| _ = node.establish(Member(member)));
    node.connect_with(UNANSWERED, 5, false, |told| told.connect = Repeats { interval: secs(1), count: 1 });
}

fn fill_the_first_call(node: &mut TestCall) {
    node.send_bytes(ALICE, Channel::Media, &REPORT);
    node.join(UNPERMITTED);
    node.send(ALICE, MessageType::Request, &[route(), place()]);
    for sequence in [1, 4] {
        node.send_bytes(ALICE, Channel::Media, &ALICE.rtp(sequence));
    }
    node.ask_implicitly(BOB);
    node.set(CAROL, |carol| (carol.class, carol.priority) = (Class::Preemptive, 9));
    node.send(CAROL, MessageType::Request, &[Field::Priority(7), route(), place()]);
    node.set(DAVE, |dave| dave.class = Class::ImminentPeril);
    node.act(FloorAction::Request { leg: DAVE.id(), priority: None });
    node.join(ERIN);
    node.ask_implicitly(ERIN);
    node.speak(UNPERMITTED);
    node.speak(UNPERMITTED);
    node.put_asking(INVITED, |leg| leg.transport.media = None);

    node.put(BEHIND_NAT, |leg| leg.transport.nat_ip = Some(nat(0).ip()));
    node.send_from(nat(6000), Channel::Media, &[]);
    let stop = BEHIND_NAT.message(MessageType::UnicastMediaFlowControl, &[Field::MediaFlow(false)]);
    node.send_from(nat(6002), Channel::Floor, &stop);
    node.put(BEHIND_NAT, |leg| leg.transport.media = Some(([10, 2, 0, 7], 4000).into()));
    node.put(ON_IPV6, |leg| (leg.transport.nat_ip, leg.expiry) = (Some(nat6(0).ip()), Some(millis(700))));
    node.send_from(nat6(6000), Channel::Media, &[]);
}

fn fill_the_dual_floor(node: &mut TestCall) {
    node.set(WAS_OVERRIDING, |it| (it.class, it.hears) = (Class::Preemptive, Hears::Overridden));
    node.set(HOLDER, |it| it.class = Class::Preemptive);
    node.set(OVERRIDING, |it| it.class = Class::Emergency);
    node.request(WAS_OVERRIDDEN);
    node.request(WAS_OVERRIDING);
    node.release(WAS_OVERRIDING);
    node.request(HOLDER);
    node.release(WAS_OVERRIDDEN);
    node.request(OVERRIDING);
    node.speak(OVERRIDING);
}

fn fill_the_relay(node: &mut TestCall) {
    let north = north(1);
    node.map_call(4, &north, |_| {});
    node.map_call(1, &north, |_| {});
    node.listen(CLIENT, &north);
    node.send(UPSTREAM, MessageType::Idle, &[Field::SequenceNumber(7)]);
}

fn fill_the_sessions(node: &mut TestCall) {
    node.connect_with(CONNECTING, 5, false, |told| {
        told.group = Some("sip:fire@example.org".into());
        told.warning = Some("busy group".into());
        told.inviting_user = Some("sip:a@example.org".into());
        told.invited_user = Some("sip:b@example.org".into());
        told.confirmed = Some(true);
        told.key_message = Some(vec![7, 200]);
    });
    for member in [IN_USE, RELEASING, AWAITS_NEXT_CALL, REFUSED] {
        node.connect(member, 5);
        node.acknowledge(member, if member == REFUSED { BUSY } else { ACCEPTED });
    }
    node.disconnect(RELEASING, Some(5));
    node.disconnect(AWAITS_NEXT_CALL, None);
    node.connect(AWAITS_NEXT_CALL, 5);
}

/// Exercises every part of a [`busy_node`].
pub(crate) fn everyone_carries_on(node: &mut TestCall) -> Outcome {
    let mut outcome = Outcome::default();
    for sequence in [2, 5, 6] {
        for member in node.members() {
            outcome.extend(node.send_bytes(member, Channel::Media, &member.rtp(sequence)));
        }
    }
    outcome.extend(node.send_from(nat(7002), Channel::Floor, &[]));
    outcome.extend(node.send(UPSTREAM, MessageType::Idle, &[Field::SequenceNumber(7)]));
    outcome.extend(node.advance(millis(50)));
    outcome.extend(node.join_call(2, Member(21)));
    outcome.extend(node.put(INVITED, |leg| leg.transport.media = Some(INVITED.address(Channel::Media))));
    outcome.extend(node.advance(secs(3)));
    outcome.extend(node.join_call(3, Member(31)));
    for step in [TestCall::request, TestCall::speak, TestCall::release] {
        node.members().into_iter().for_each(|member| outcome.extend(step(node, member)));
        outcome.extend(node.advance(secs(2)));
    }
    outcome.extend(node.disconnect(IN_USE, None));
    outcome.extend(node.leave(ALICE));
    outcome
}

fn fixture() -> Vec<u8> {
    hex::decode(include_str!("../fixtures/live-1.hex").split_whitespace().collect::<String>()).unwrap()
}

fn upgraded() -> TestCall {
    let mut node = busy_node();
    node.take_over_from(&fixture()).unwrap();
    node
}

#[test]
fn fixture_has_every_variant() {
    let variants = "Ordinary Preemptive ImminentPeril Emergency Message Console Join Upgrade Everyone Hearing \
                    Overriding Overridden Off Open Closed Unmapped Waiting Mapped Unmapping NotInUse Connecting InUse \
                    Releasing HandingOver Refused Unanswered V4 V6";
    let fixture = fixture();
    for variant in variants.split(' ') {
        let string = [&[0xa0 + variant.len() as u8], variant.as_bytes()].concat();
        assert!(fixture.windows(string.len()).any(|window| window == string), "{variant} is missing");
    }
}

#[test]
fn revoked_talker_its_queue_and_an_unpermitted_sender_go_on() {
    let mut node = upgraded();
    node.put(INVITED, |leg| leg.transport.media = Some(INVITED.address(Channel::Media))).assert_events(["m6 Queued 5"]);
    node.set(CAROL, |carol| carol.ssrc = None);
    assert_eq!(node.talkers(), ["alice"]);
    assert_eq!(node.queue(), ["erin", "dave", "carol", "bob", "m6"]);

    let outcome = node.advance(secs(1));

    assert_eq!([outcome.to(ALICE), outcome.to(UNPERMITTED)], [["Revoke 4"], ["Revoke 3"]]);
    outcome.assert_field(ALICE, route());
    assert!(node.advance(secs(2) - millis(1)).to(ERIN).is_empty());
    assert_eq!(node.advance(millis(1)).to(ERIN), ["Granted"]);
    node.release(ERIN);
    node.release(DAVE)
        .assert_events(["dave Released(Release)", "carol Granted at 7"])
        .assert_field(CAROL, route())
        .assert_field(BOB, place())
        .assert_field(BOB, Field::Ssrc(CAROL.header_ssrc()));
}

#[test]
fn legs_keep_their_ports_flows_and_counts() {
    let mut node = upgraded();

    node.send_bytes(ALICE, Channel::Media, &ALICE.rtp(2))
        .assert_sent(["bob, carol, dave, erin, m5, [2001:db8::7]:6000: RTP alice"]);

    let alice = node.status(ALICE);
    assert_eq!((alice.received[0].packets, alice.received[0].bytes), (3, 51));
    assert_eq!((alice.lost, alice.reports_received, alice.reports_sent, alice.dropped), (1, 1, 0, 1));
    assert_eq!(Vec::from_iter(alice.drops.by_reason()), [("other", 1)], "that version kept no reasons");
    assert_eq!(node.status(BEHIND_NAT).remote[1], Some(nat(6002)));
    // Until the invited leg has answered, a new NAT port could belong to it and would not be learned.
    node.put(INVITED, |leg| leg.transport.media = Some(INVITED.address(Channel::Media)));
    node.send_from(nat(7002), Channel::Floor, &[]).assert_events(["m7 Learned Floor 198.51.100.7:7002"]);
}

#[test]
fn dual_floor_goes_on_and_knows_who_heard_its_earlier_talkers() {
    let mut node = upgraded();

    node.speak(HOLDER).assert_sent(["m10, m11, m13: RTP m12"]);
    node.speak(OVERRIDING).assert_sent(["m10, m12: RTP m13"]);

    let from = WAS_OVERRIDDEN.address(Channel::Media);
    let bytes = &WAS_OVERRIDDEN.rtp(1);
    let received = floorplane_engine::Instant::from_nanos(node.now().as_nanos() - 1);
    node.deliver(Datagram { port: Port { block: 0, channel: Channel::Media }, from, bytes, received })
        .assert_sent(["m11, m12, m13: RTP m10"]);
}

#[test]
fn unanswered_calls_keep_their_speech_and_their_request() {
    let (mut node, [second, third]) = (upgraded(), [21, 31].map(Member));

    let outcome = node.join_call(2, second);

    assert_eq!(outcome.to(second), ["Taken m20", "RTP m20", "RTP m20", "Idle"]);
    assert_eq!(outcome.bytes(second)[1..3], [BUFFERED.rtp(1), BUFFERED.rtp(2)]);
    outcome.assert_field(second, Field::SequenceNumber(6));
    assert_eq!(node.join_call(3, third).to(HELD), ["Granted"]);
}

#[test]
fn mappings_go_on() {
    let mut node = upgraded();

    let statuses = [(4, north(1)), (1, north(1)), (3, south(1))].map(|(call, on)| node.mapping(call, &on).unwrap());

    assert_eq!(statuses, [MappingStatus::Mapped(0), MappingStatus::Waiting, MappingStatus::Unmapped]);
    node.send(UPSTREAM, MessageType::Idle, &[Field::SequenceNumber(7)]).assert_silent();
    node.send(UPSTREAM, MessageType::Idle, &[Field::SequenceNumber(8)]).assert_sent(["north/0: Idle"]);
    let outcome = node.advance(millis(900));
    assert_eq!(outcome.on("south/0"), ["Unmap call2"; 3]);
    assert_eq!(outcome.on("north/control"), ["Map call4 to north/0"]);
}

#[test]
fn sessions_and_timers_go_on() {
    let mut node = upgraded();

    assert_eq!(node.advance(millis(250)).to(AWAITS_NEXT_CALL), ["Connect call5", "Idle"]);
    node.advance(millis(450)).assert_events(["m8 LegExpired"]);
    let outcome = node.advance(millis(300));
    outcome.assert_events(["m56 Unanswered on m56's", "m55 Refused 1 on m55's"]);
    assert_eq!([outcome.to(BUFFERED), outcome.to(NEXT_TALKER)], [["Idle"], ["Granted"]]);
    let outcome = node.advance(secs(1));

    assert_eq!(outcome.to(RELEASING), ["Disconnect call5 cause 5"]);
    let connect = Connect {
        session: SessionIdentity { session_type: SessionType::PREARRANGED, uri: "sip:call5@example.org" },
        group: Some("sip:fire@example.org"),
        warning: Some("busy group"),
        confirmed: Some(true),
        inviting_user: Some("sip:a@example.org"),
        invited_user: Some("sip:b@example.org"),
        key_message: Some(&[7, 200]),
        ..Connect::default()
    };
    assert_eq!(call_control(outcome.bytes(CONNECTING)[0]), Message::Connect(connect));
    assert_eq!(node.session(NOT_IN_USE), Some(SessionStatus::Idle));
    node.disconnect(IN_USE, None).assert_sent(["m52: Disconnect call5"]);
}
