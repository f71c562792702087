//! Media from a member who does not hold the floor (§6.3.5.7).

use floorplane_engine::{Datagram, Port};

use crate::support::*;

/// Makes a call in which Alice holds the floor for the whole story, and Bob has been revoked once for sending without
/// it.
fn bob_talks_over_alice() -> TestCall {
    let mut call = TestCall::with(3, |call| call.timers.end_of_media = secs(60));
    call.request(ALICE);
    call.speak(BOB).assert_sent(["bob: Revoke 3"]);
    call
}

#[test]
fn sender_without_the_floor_is_never_heard_but_still_hears() {
    let mut call = bob_talks_over_alice();

    call.speak(BOB).assert_dropped(DropReason::NoFloor);
    call.speak(ALICE).assert_sent(["bob, carol: RTP alice"]);
}

#[test]
fn member_who_copies_the_talkers_ssrc_is_not_heard() {
    let mut call = TestCall::of(3);
    call.request(ALICE);
    call.speak(ALICE);

    call.send_bytes(BOB, Channel::Media, &ALICE.rtp(2)).assert_sent(["bob: Revoke 3"]);
}

#[test]
fn media_on_an_idle_floor_is_dropped_without_a_word() {
    TestCall::of(2).speak(BOB).assert_dropped(DropReason::NoFloor);
}

#[test]
fn late_packets_cause_no_revoke_for_200_ms() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call.release(ALICE);

    call.advance(millis(199));
    call.speak(ALICE).assert_dropped(DropReason::NoFloor);
    call.advance(millis(1));
    call.speak(ALICE).assert_sent(["alice: Revoke 3"]);
}

#[test]
fn late_packets_cause_no_revoke_after_a_take_over_either() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call.request(BOB);
    call.release(ALICE);

    call.speak(ALICE).assert_dropped(DropReason::NoFloor);
}

#[test]
fn packet_that_reached_the_host_before_the_release_is_still_forwarded() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    let received = call.now();
    call.advance(millis(1));
    call.release(ALICE);

    let port = Port { block: 0, channel: Channel::Media };
    let from = ALICE.address(Channel::Media);
    call.deliver(Datagram { port, from, bytes: &ALICE.rtp(1), received }).assert_sent(["bob: RTP alice"]);
}

#[test]
fn talker_who_comes_back_after_t1_is_told_to_stop() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call.advance(millis(4500));

    call.speak(ALICE).assert_sent(["alice: Revoke 3"]);
}

#[test]
fn talker_who_goes_on_after_t3_is_told_to_stop() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call.talk_for(ALICE, secs(33));

    call.talk_for(ALICE, millis(500)).assert_sent(["alice: Revoke 3"]);
}

#[test]
fn call_control_is_told_once_when_three_revokes_have_had_no_effect() {
    let mut call = bob_talks_over_alice();

    call.talk_for(BOB, millis(2980)).assert_sent(["bob: Revoke 3", "bob: Revoke 3"]).assert_events([]);
    call.talk_for(BOB, FRAME).assert_events(["bob Misbehaving"]);
    call.talk_for(BOB, secs(2)).assert_sent(["bob: Revoke 3", "bob: Revoke 3"]).assert_events([]);
}

#[test]
fn its_requests_are_dropped() {
    let mut call = bob_talks_over_alice();

    call.request(BOB).assert_dropped(DropReason::Unexpected);
    call.ask_position(BOB).assert_dropped(DropReason::Unexpected);
}

#[test]
fn its_release_ends_the_revokes_and_gets_the_state_of_the_floor() {
    let mut call = bob_talks_over_alice();
    call.speak(BOB);

    call.release(BOB).assert_sent(["bob: Taken alice"]);
    call.advance(secs(5)).assert_silent();
    call.request(BOB).assert_sent(["bob: Position 1"]);
}

#[test]
fn it_is_sent_neither_idle_nor_taken_until_it_releases() {
    let mut call = bob_talks_over_alice();

    call.release(ALICE).assert_sent(["alice, carol: Idle"]);
    call.request(CAROL).assert_sent(["carol: Granted", "alice: Taken carol"]);
    call.release(CAROL);
    call.release(BOB).assert_sent(["bob: Idle"]);
}

#[test]
fn falling_silent_is_as_good_as_a_release() {
    let mut call = bob_talks_over_alice();

    call.exactly_after(secs(1)).assert_sent(["bob: Taken alice"]);
    call.advance(secs(5)).assert_silent().assert_events([]);
    call.request(BOB).assert_sent(["bob: Position 1"]);
}

#[test]
fn queued_member_who_starts_too_early_is_still_granted() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call.request(BOB);
    call.speak(BOB).assert_sent(["bob: Revoke 3"]);

    call.release(ALICE).assert_sent(["bob: Granted", "alice: Taken bob"]);
    call.speak(BOB).assert_sent(["alice: RTP bob"]);
    call.talk_for(BOB, secs(3)).assert_silent();
}

#[test]
fn queued_member_who_falls_silent_keeps_its_place() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call.request(BOB);
    call.speak(BOB);

    call.exactly_after(secs(1)).assert_sent(["bob: Taken alice"]);
    assert_eq!(call.queue(), ["bob"]);
}
