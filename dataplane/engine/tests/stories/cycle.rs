//! One talker, from request to idle floor, and what each message holds (§6.3.4, §8.2).

use floorplane_engine::Latency;
use floorplane_wire::mcpt::{QueueInfo, RejectCause};

use crate::support::*;

fn cause(cause: u16, phrase: &[u8]) -> Field<'_> {
    Field::RejectCause(RejectCause { cause, phrase })
}

#[test]
fn one_member_asks_talks_and_lets_go() {
    let mut call = TestCall::of(3);

    call.request(ALICE)
        .assert_sent(["alice: Granted", "bob, carol: Taken alice"])
        .assert_events(["alice Granted at 0"]);
    assert_eq!(call.talkers(), ["alice"]);
    call.speak(ALICE).assert_sent(["bob, carol: RTP alice"]);
    call.release(ALICE).assert_sent(["alice, bob, carol: Idle"]).assert_events(["alice Released(Release)", "Idle"]);
    assert!(call.talkers().is_empty());
}

#[test]
fn granted_is_these_bytes() {
    let mut call = TestCall::of(2);
    call.set(ALICE, |alice| alice.priority = 7);

    let granted: [&[u8]; 7] = [
        &[0x81, 204, 0, 7],
        &[0x5e, 0x5e, 0x5e, 0x5e],
        b"MCPT",
        &[1, 2, 0, 30],
        &[14, 6, 0xa0, 0, 0, 0, 0, 0],
        &[0, 2, 5, 0],
        &[13, 2, 0x84, 0],
    ];
    assert_eq!(call.request_at(ALICE, 5).bytes(ALICE), [granted.concat()]);
}

#[test]
fn taken_names_the_talker_and_its_ssrc_under_the_servers_header() {
    let mut call = TestCall::of(2);
    let last = call.release(BOB).message(BOB).sequence_number().unwrap();

    let outcome = call.request(ALICE);

    let taken = [
        Field::GrantedParty("sip:alice@example.org"),
        Field::PermissionToRequest(true),
        Field::SequenceNumber(last + 1),
        PLAIN,
        Field::Ssrc(ALICE.rtp_ssrc()),
    ];
    assert_eq!(outcome.fields(BOB), taken);
    assert_eq!(outcome.message(BOB).header_ssrc(), SERVER);
}

#[test]
fn idle_holds_the_next_sequence_number_and_the_indicator() {
    let mut call = TestCall::of(2);
    let last = call.request(ALICE).message(BOB).sequence_number().unwrap();

    assert_eq!(call.release(ALICE).fields(BOB), [Field::SequenceNumber(last + 1), PLAIN]);
}

#[test]
fn deny_revoke_and_position_have_no_indicator_in_a_plain_call() {
    let mut call = TestCall::of(4);
    call.set(BOB, |bob| bob.priority = 9);
    call.set(CAROL, |carol| carol.queueing = false);
    call.set(DAVE, |dave| dave.class = Class::Preemptive);
    call.request(ALICE);

    assert_eq!(call.request_at(BOB, 4).fields(BOB), [Field::QueueInfo(QueueInfo { position: 1, priority: 4 })]);
    assert_eq!(call.request(CAROL).fields(CAROL), [cause(1, b"Floor is taken")]);
    assert_eq!(call.request(DAVE).fields(ALICE), [cause(4, b"")]);
}

#[test]
fn granted_priority_is_the_lower_of_what_is_asked_and_what_is_allowed() {
    for (allowed, asked, granted) in [(5, Some(3), 3), (5, Some(200), 5), (5, None, 0), (0, Some(9), 0)] {
        let mut call = TestCall::of(2);
        call.set(ALICE, |alice| alice.priority = allowed);

        let outcome = call.send(ALICE, MessageType::Request, asked.map(Field::Priority).as_slice());

        outcome.assert_field(ALICE, Field::Priority(granted));
    }
}

#[test]
fn messages_in_one_datagram_are_handled_in_order() {
    let mut call = TestCall::of(2);
    let both = [ALICE.message(MessageType::Request, &[]), ALICE.message(MessageType::Release, &[])].concat();

    call.send_bytes(ALICE, Channel::Floor, &both).assert_sent(["alice: Granted", "alice, bob: Idle"]);
}

#[test]
fn access_and_forwarding_delays_are_measured_from_reception() {
    let mut call = TestCall::of(3);

    assert_eq!(call.request(ALICE).latencies, [Latency::Access(call.now())]);
    call.advance(FRAME);
    assert_eq!(call.speak(ALICE).latencies, [Latency::Forward(call.now())]);
    call.request(BOB);
    assert_eq!(call.release(ALICE).latencies, [], "a wait in the queue is not access time");
}
