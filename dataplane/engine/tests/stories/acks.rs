//! Floor Ack (§8.2.13), and the Track Info that answers carry back (§8.2.3.13).

use floorplane_wire::mcpt::{Source, TrackInfo};

use crate::support::*;

/// The value of a Track Info field with queueing, the participant type "fire" and two references.
const ROUTE: [u8; 14] = [1, 4, b'f', b'i', b'r', b'e', 0, 0, 0, 7, 0, 0, 0, 9];

fn track(value: &[u8]) -> Field<'_> {
    Field::TrackInfo(TrackInfo::parse(value, false).unwrap())
}

#[test]
fn release_is_acknowledged_first_in_every_state() {
    let mut call = TestCall::of(2);
    let release = |call: &mut TestCall, member| call.send_for_ack(member, MessageType::Release, &[]).to(member);

    assert_eq!(release(&mut call, BOB), ["Ack Release", "Idle"]);
    call.request(ALICE);
    assert_eq!(release(&mut call, BOB), ["Ack Release", "Taken alice"]);
    call.speak(BOB);
    assert_eq!(release(&mut call, BOB), ["Ack Release", "Taken alice"]);
    assert_eq!(release(&mut call, ALICE), ["Ack Release", "Idle"]);
    call.request(ALICE);
    call.act(FloorAction::Revoke(ALICE.id()));
    assert_eq!(release(&mut call, ALICE), ["Ack Release", "Idle"]);
}

#[test]
fn ack_is_from_the_controlling_function_and_names_the_type_without_its_ack_bit() {
    let outcome = TestCall::of(2).send_for_ack(BOB, MessageType::Release, &[]);

    let ack: [&[u8]; 4] = [&[0x8a, 204, 0, 4, 0x5e, 0x5e, 0x5e, 0x5e], b"MCPT", &[10, 2, 0, 2], &[12, 2, 4, 0]];
    assert_eq!(outcome.bytes(BOB)[0], ack.concat());
}

#[test]
fn acks_are_asked_for_only_where_the_call_says_so() {
    for ask_acks in [false, true] {
        let mut call = TestCall::with(3, |call| (call.ask_acks, call.queue_depth) = (ask_acks, 1));

        let grant = call.request(ALICE);
        assert_eq!(grant.message(ALICE).asks_ack(), ask_acks);
        assert_eq!(grant.message(BOB).asks_ack(), ask_acks);
        assert_eq!(call.request(BOB).message(BOB).asks_ack(), ask_acks);
        assert_eq!(call.request(CAROL).message(CAROL).asks_ack(), ask_acks);
        assert!(!call.act(FloorAction::Revoke(ALICE.id())).message(ALICE).asks_ack(), "Floor Revoke has no ack bit");
        call.release(BOB);
        assert_eq!(call.release(ALICE).message(BOB).asks_ack(), ask_acks);
    }
}

#[test]
fn nothing_waits_for_an_ack_or_follows_from_one() {
    let mut call = TestCall::with(2, |call| call.ask_acks = true);
    call.request(ALICE);
    call.talk_for(ALICE, secs(5)).assert_silent();

    let ack = [Field::Source(Source::PARTICIPANT), Field::MessageType(MessageType::Granted)];
    assert_eq!(call.send(ALICE, MessageType::Ack, &ack).assert_silent().drops, []);
}

#[test]
fn holders_track_info_is_kept_for_granted_and_revoke_and_shown_to_nobody_else() {
    let mut call = TestCall::of(2);

    let grant = call.send(ALICE, MessageType::Request, &[track(&ROUTE)]);

    assert_eq!(grant.assert_field(ALICE, track(&ROUTE)).message(BOB).track_info(), None);
    call.act(FloorAction::Revoke(ALICE.id())).assert_field(ALICE, track(&ROUTE));
    call.release(ALICE);
    assert_eq!(call.request(ALICE).message(ALICE).track_info(), None);
}

#[test]
fn track_info_waits_in_the_queue_with_its_request() {
    let mut call = TestCall::of(2);
    call.request(ALICE);

    call.send(BOB, MessageType::Request, &[track(&ROUTE)]).assert_field(BOB, track(&ROUTE));
    call.release(ALICE).assert_field(BOB, track(&ROUTE));
}

#[test]
fn track_info_is_echoed_in_every_direct_answer() {
    let mut call = TestCall::with(2, |call| call.queue_depth = 0);
    call.request(ALICE);
    let route = track(&ROUTE);

    call.send(BOB, MessageType::Request, &[route]).assert_sent(["bob: Deny 1"]).assert_field(BOB, route);
    call.send(BOB, MessageType::QueuePositionRequest, &[route]).assert_field(BOB, route);
    call.send(BOB, MessageType::Release, &[route]).assert_sent(["bob: Taken alice"]).assert_field(BOB, route);
    call.send_for_ack(BOB, MessageType::UnicastMediaFlowControl, &[Field::MediaFlow(true), route])
        .assert_sent(["bob: Ack UnicastMediaFlowControl"])
        .assert_field(BOB, route);
}

#[test]
fn track_info_with_the_other_reading_of_its_length_is_echoed_unchanged() {
    let short = Field::TrackInfo(TrackInfo::parse(&ROUTE, true).unwrap());

    TestCall::of(2).send(ALICE, MessageType::Request, &[short]).assert_field(ALICE, short);
}

#[test]
fn track_info_without_queueing_is_not_queued() {
    let mut call = TestCall::of(2);
    call.request(ALICE);

    call.send(BOB, MessageType::Request, &[track(&[0, 0, 0, 0, 0, 7])]).assert_sent(["bob: Deny 1"]);
}
