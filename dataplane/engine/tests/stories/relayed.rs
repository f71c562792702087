//! Bearers and sessions beneath a relay, where another server decides (§6.4.2, §10.2.3).

use floorplane_wire::mcpt::{MessageView, Source};

use crate::outcome::Outcome;
use crate::support::bearers::*;
use crate::support::sessions::*;
use crate::support::*;

/// The controlling server. Bob is the client.
const UPSTREAM: Member = ALICE;

fn mapped_relay() -> TestCall {
    let mut call = TestCall::with(2, |call| call.kind = CallKind::Relay);
    let north = north(1);
    call.map(&north);
    call.listen(BOB, &north);
    call
}

fn taken(sequence: u16) -> [Field<'static>; 2] {
    [Field::GrantedParty("sip:erin@example.org"), Field::SequenceNumber(sequence)]
}

fn idle(call: &mut TestCall, sequence: u16) -> Outcome {
    call.send(UPSTREAM, MessageType::Idle, &[Field::SequenceNumber(sequence)])
}

#[test]
fn announcements_and_media_take_the_bearer_and_all_else_goes_by_unicast() {
    let mut call = mapped_relay();

    call.send(UPSTREAM, MessageType::Taken, &taken(1)).assert_sent(["north/0: Taken erin"]);
    call.speak(UPSTREAM).assert_sent(["north/0: RTP alice"]);
    let gone = [Field::Ssrc(ERIN.rtp_ssrc()), Field::UserId("sip:erin@example.org")];
    call.send(UPSTREAM, MessageType::ReleaseMultiTalker, &gone).assert_sent(["north/0: Released erin"]);
    idle(&mut call, 2).assert_sent(["north/0: Idle"]);
    call.request(BOB).assert_sent(["alice: Request"]);
    call.send(UPSTREAM, MessageType::Granted, &[Field::Duration(30)]).assert_sent(["bob: Granted"]);
}

#[test]
fn announcement_that_is_not_newer_is_not_broadcast_again() {
    let mut call = mapped_relay();
    idle(&mut call, u16::MAX).assert_sent(["north/0: Idle"]);

    idle(&mut call, u16::MAX).assert_silent();
    idle(&mut call, u16::MAX - 1).assert_silent();
    idle(&mut call, 0).assert_sent(["north/0: Idle"]);
}

#[test]
fn ack_that_the_server_asks_of_a_listener_comes_from_here_for_duplicates_too() {
    let mut call = mapped_relay();

    let outcome = call.send_for_ack(UPSTREAM, MessageType::Taken, &taken(7));

    outcome.assert_sent(["alice: Ack Taken", "north/0: Taken erin"]);
    outcome.assert_field(UPSTREAM, Field::Source(Source::PARTICIPATING_FUNCTION));
    assert_eq!(outcome.bytes_on("north/0"), [UPSTREAM.message(MessageType::Taken, &taken(7))]);
    call.send_for_ack(UPSTREAM, MessageType::Taken, &taken(7)).assert_sent(["alice: Ack Taken"]);
}

#[test]
fn ack_from_here_echoes_track_info() {
    let mut call = mapped_relay();
    let mut idle = UPSTREAM.message(MessageType::Idle, &[Field::SequenceNumber(1)]);
    idle.extend([11, 6, 1, 0, 0, 0, 0, 42]);
    idle[0] |= 0x10;
    idle[3] += 2;
    let track = MessageView::parse_first(&idle).unwrap().track_info().unwrap();

    call.send_bytes(UPSTREAM, Channel::Floor, &idle).assert_field(UPSTREAM, Field::TrackInfo(track));
}

#[test]
fn client_on_unicast_gets_duplicates_and_acknowledges_for_itself() {
    let mut call = mapped_relay();
    call.stop_listening(BOB);

    for _ in 0..2 {
        let outcome = call.send_for_ack(UPSTREAM, MessageType::Taken, &taken(7));
        assert!(outcome.message(BOB).asks_ack() && outcome.to(UPSTREAM).is_empty());
    }
}

#[test]
fn servers_taken_makes_a_mapping_on_demand_and_its_idle_does_not() {
    let mut call = TestCall::with(2, |call| call.kind = CallKind::Relay);
    call.map_with(&north(1), on_demand);

    idle(&mut call, 1).assert_sent(["bob: Idle"]);
    call.send(UPSTREAM, MessageType::Taken, &taken(2)).assert_sent([
        "bob: Taken erin",
        "north/control: Map call0 to north/0",
        "north/0: Taken erin",
    ]);
}

/// Only the server knows whether the client has the floor.
#[test]
fn listeners_own_media_goes_to_the_server_alone() {
    mapped_relay().speak(BOB).assert_sent(["alice: RTP bob"]);
}

#[test]
fn announcement_from_a_listener_is_not_broadcast_and_does_not_silence_the_server() {
    let mut call = mapped_relay();

    let mut outcome = call.send(BOB, MessageType::Taken, &taken(1000));
    outcome.extend(idle(&mut call, 1));

    assert_eq!(outcome.on("north/0"), ["Idle"]);
}

#[test]
fn session_is_relayed_only_while_in_use_and_keeps_its_acknowledge_to_itself() {
    let mut call = TestCall::with(1, |call| call.kind = CallKind::Relay);
    call.establish(BOB);

    call.connect(BOB, 0).assert_sent(["bob: Connect call0"]);
    call.acknowledge(BOB, ACCEPTED).assert_silent().assert_events(["bob Connected on bob's"]);
    call.request(BOB).assert_sent(["alice: Request"]);
    idle(&mut call, 1).assert_sent(["bob: Idle"]);
    call.disconnect(BOB, None);
    call.request(BOB).assert_dropped(DropReason::Unexpected);
    idle(&mut call, 2).assert_silent();
}

#[test]
fn with_the_server_named_a_client_on_unicast_is_not_broadcast_either() {
    let mut call = TestCall::with(2, |call| call.kind = CallKind::Relay);
    let north = north(1);
    call.set(UPSTREAM, |server| server.upstream = true);
    call.map(&north);

    call.speak(BOB).assert_sent(["alice: RTP bob"]);
    call.speak(UPSTREAM).assert_sent(["north/0, bob: RTP alice"]);
}

#[test]
fn speech_is_not_broadcast_while_nothing_tells_the_server_from_the_client() {
    let mut call = TestCall::with(2, |call| call.kind = CallKind::Relay);
    let north = north(1);
    call.map(&north);

    call.speak(BOB).assert_sent(["alice: RTP bob"]);
    call.speak(UPSTREAM).assert_sent(["bob: RTP alice"]);
}
