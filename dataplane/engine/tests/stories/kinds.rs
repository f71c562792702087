//! Private, broadcast and ambient listening calls, and the relay of a participating function (§6.4.2).

use crate::support::*;

/// Makes a call in which only Alice may talk.
fn one_way(kind: CallKind, members: u16) -> TestCall {
    TestCall::with(members, |call| (call.kind, call.talker) = (kind, Some("alice".into())))
}

#[test]
fn private_call_is_arbitrated_like_a_group() {
    let mut call = TestCall::with(0, |call| call.kind = CallKind::Private);
    call.ask_implicitly(ALICE);

    call.join(BOB).assert_sent(["alice: Granted", "bob: Taken alice"]);
    call.request(BOB).assert_sent(["bob: Position 1"]);
    call.speak(ALICE).assert_sent(["bob: RTP alice"]);
    call.release(ALICE).assert_sent(["bob: Granted", "alice: Taken bob"]);
    call.speak(BOB).assert_sent(["alice: RTP bob"]);
}

#[test]
fn private_call_without_floor_control_relays_both_ways_and_says_nothing() {
    let mut call = TestCall::with(0, |call| (call.kind, call.mode) = (CallKind::Private, FloorMode::None));
    call.ask_implicitly(ALICE).assert_silent();
    call.join(BOB).assert_silent();

    call.speak(ALICE).assert_sent(["bob: RTP alice"]);
    call.speak(BOB).assert_sent(["alice: RTP bob"]);
    call.request(BOB).assert_dropped(DropReason::Unexpected);
    call.talk_for(ALICE, secs(40)).assert_silent().assert_events([]);
    call.advance(secs(100)).assert_silent().assert_events([]);
}

#[test]
fn receive_only_member_is_not_heard_even_without_floor_control() {
    let mut call = TestCall::with(3, |call| call.mode = FloorMode::None);
    call.set(CAROL, |carol| carol.receive_only = true);

    call.speak(CAROL).assert_dropped(DropReason::NoFloor);
    call.speak(ALICE).assert_sent(["bob, carol: RTP alice"]);
}

#[test]
fn broadcast_tells_listeners_that_they_may_not_ask() {
    let mut call = one_way(CallKind::Broadcast, 3);

    call.request(ALICE)
        .assert_sent(["alice: Granted", "bob, carol: Taken alice"])
        .assert_field(BOB, Field::PermissionToRequest(false))
        .assert_field(BOB, indicator(0x4400));
    call.release(ALICE).assert_sent(["alice, bob, carol: Idle"]).assert_field(ALICE, indicator(0x4400));
}

#[test]
fn broadcast_denies_everyone_else_in_any_state() {
    let mut call = one_way(CallKind::Broadcast, 2);
    call.set(BOB, |bob| bob.class = Class::ImminentPeril);

    call.request(BOB).assert_sent(["bob: Deny 5"]).assert_field(BOB, indicator(0x4400));
    call.request(ALICE);
    call.request(BOB).assert_sent(["bob: Deny 5"]);
}

#[test]
fn broadcasts_talker_may_join_last() {
    let mut call = one_way(CallKind::Broadcast, 0);
    call.join(BOB);
    call.join(CAROL);

    call.ask_implicitly(ALICE).assert_sent(["alice: Granted", "bob, carol: Taken alice"]);
}

#[test]
fn ambient_party_is_granted_unasked_and_must_acknowledge() {
    for (first, second) in [(ALICE, BOB), (BOB, ALICE)] {
        let mut call = one_way(CallKind::Ambient, 0);
        call.join(first);

        let outcome = call.join(second);

        outcome
            .assert_sent(["alice: Granted", "bob: Taken alice"])
            .assert_field(BOB, Field::PermissionToRequest(false));
        assert!(outcome.message(ALICE).asks_ack());
        outcome.assert_field(ALICE, Field::Duration(u16::MAX));
    }
}

#[test]
fn ambient_grant_is_repeated_since_no_request_would_recover_it() {
    one_way(CallKind::Ambient, 2).advance(secs(10)).assert_sent(["alice: Granted", "alice: Granted"]);
}

#[test]
fn ambient_burst_is_ended_neither_by_its_length_nor_by_silence() {
    let mut call = one_way(CallKind::Ambient, 2);

    call.talk_for(ALICE, secs(40)).assert_silent();
    call.advance(secs(3600)).assert_silent().assert_events([]);
    call.speak(ALICE).assert_sent(["bob: RTP alice"]);
}

#[test]
fn ambient_listener_is_denied_and_never_heard() {
    let mut call = one_way(CallKind::Ambient, 2);

    call.request(BOB).assert_sent(["bob: Deny 5"]);
    assert!(call.speak(BOB).to(ALICE).is_empty());
}

#[test]
fn relay_passes_messages_and_media_both_ways_as_they_came() {
    let mut call = TestCall::with(2, |call| call.kind = CallKind::Relay);
    let mut release = ALICE.message(MessageType::Release, &[PLAIN]);
    release[0] |= 0x10;
    let granted = BOB.message(MessageType::Granted, &[Field::Duration(7)]);

    assert_eq!(call.send_bytes(ALICE, Channel::Floor, &release).assert_sent(["bob: Release"]).bytes(BOB), [&release]);
    assert_eq!(call.send_bytes(BOB, Channel::Floor, &granted).bytes(ALICE), [&granted]);
    call.speak(ALICE).assert_sent(["bob: RTP alice"]);
    call.speak(BOB).assert_sent(["alice: RTP bob"]);
}

#[test]
fn relay_decides_nothing_and_runs_no_floor_timer() {
    let mut call = TestCall::with(1, |call| call.kind = CallKind::Relay);

    call.ask_implicitly(BOB).assert_silent();
    call.request(ALICE).assert_sent(["bob: Request"]).assert_events([]);
    call.advance(secs(100)).assert_silent().assert_events([]);
    assert!(call.talkers().is_empty());
}

#[test]
fn relay_keeps_a_release_behind_the_media_that_came_before_it() {
    let mut call = TestCall::with(2, |call| call.kind = CallKind::Relay);
    call.pause();
    call.speak(ALICE);
    call.release(ALICE);

    call.resume().assert_sent(["bob: RTP alice", "bob: Release"]);
}
