//! The cells of the general machine (§6.3.4) and of a participant's (§6.3.5), state by state.
//! Timers are in [`crate::timers`], and the state of one who sends without the floor in [`crate::unpermitted`].

use crate::support::*;

fn alice_talks() -> TestCall {
    let mut call = TestCall::of(3);
    call.request(ALICE);
    call
}

fn alice_is_being_revoked() -> TestCall {
    let mut call = alice_talks();
    call.act(FloorAction::Revoke(ALICE.id()));
    call
}

#[test]
fn only_participant_is_denied() {
    TestCall::of(1).request(ALICE).assert_sent(["alice: Deny 3"]).assert_events(["alice Denied 3"]);
}

#[test]
fn being_alone_is_the_cause_before_being_receive_only() {
    let mut call = TestCall::of(1);
    call.set(ALICE, |alice| alice.receive_only = true);

    call.request(ALICE).assert_sent(["alice: Deny 3"]);
}

#[test]
fn receive_only_member_is_denied_on_an_idle_and_on_a_taken_floor() {
    let mut call = TestCall::of(2);
    call.set(BOB, |bob| (bob.receive_only, bob.class) = (true, Class::Emergency));

    call.request(BOB).assert_sent(["bob: Deny 5"]);
    call.request(ALICE);
    call.request(BOB).assert_sent(["bob: Deny 5"]);
}

#[test]
fn release_on_an_idle_floor_gets_idle_for_its_sender_alone() {
    let mut call = alice_talks();
    call.release(ALICE);

    call.release(ALICE).assert_sent(["alice: Idle"]).assert_events([]);
}

#[test]
fn position_request_on_an_idle_floor_is_dropped() {
    TestCall::of(2).ask_position(BOB).assert_dropped(DropReason::Unexpected);
}

#[test]
fn release_from_a_listener_gets_taken_and_leaves_the_talker_alone() {
    let mut call = alice_talks();

    call.release(BOB).assert_sent(["bob: Taken alice"]).assert_events([]);
    assert_eq!(call.talkers(), ["alice"]);
}

#[test]
fn holder_who_asks_again_is_granted_what_is_left_of_its_time() {
    let mut call = TestCall::of(2);
    call.set(ALICE, |alice| alice.priority = 9);
    call.request_at(ALICE, 4);
    call.talk_for(ALICE, secs(10));

    let again = call.request_at(ALICE, 9);

    again.assert_sent(["alice: Granted"]).assert_events([]);
    assert_eq!(again.fields(ALICE), [Field::Duration(20), Field::Ssrc(ALICE.rtp_ssrc()), Field::Priority(4), PLAIN]);
}

#[test]
fn holder_who_asks_again_restarts_no_timer() {
    let mut call = alice_talks();
    call.advance(secs(3));
    call.request(ALICE);

    call.exactly_after(secs(1)).assert_sent(["alice, bob, carol: Idle"]);
}

#[test]
fn position_request_from_the_holder_is_dropped() {
    alice_talks().ask_position(ALICE).assert_dropped(DropReason::Unexpected);
}

#[test]
fn revoked_holder_is_still_heard() {
    alice_is_being_revoked().speak(ALICE).assert_sent(["bob, carol: RTP alice"]);
}

#[test]
fn revoked_holder_can_ask_for_nothing() {
    let mut call = alice_is_being_revoked();

    call.request(ALICE).assert_dropped(DropReason::Unexpected);
    call.ask_position(ALICE).assert_dropped(DropReason::Unexpected);
}

#[test]
fn revoked_holder_who_releases_gets_idle_and_no_more_revokes() {
    let mut call = alice_is_being_revoked();

    call.release(ALICE).assert_sent(["alice, bob, carol: Idle"]);
    assert_eq!(call.advance(secs(10)).to(ALICE), ["Idle", "Idle"]);
}

#[test]
fn revoked_holder_who_leaves_frees_the_floor_at_once() {
    alice_is_being_revoked().leave(ALICE).assert_sent(["bob, carol: Idle"]);
}

#[test]
fn request_during_the_grace_is_queued_and_restarts_no_timer() {
    let mut call = alice_is_being_revoked();
    call.set(BOB, |bob| bob.class = Class::Emergency);
    call.advance(millis(1500));

    call.request(BOB).assert_sent(["bob: Position 1"]);

    call.exactly_after(millis(500)).assert_sent(["alice: Revoke 7"]);
    call.exactly_after(secs(1)).assert_sent(["bob: Granted", "alice, carol: Taken bob"]);
}

#[test]
fn upgrade_during_the_grace_waits_at_the_front_and_restarts_no_timer() {
    let mut call = alice_is_being_revoked();
    call.request(CAROL);
    call.advance(millis(2500));
    call.configure(|call| call.urgency = Urgency::Emergency);

    call.ask_implicitly(BOB).assert_sent(["bob: Position 1"]);
    call.exactly_after(millis(500)).assert_sent(["bob: Granted", "alice, carol: Taken bob"]);
}

#[test]
fn servers_messages_from_a_client_change_nothing() {
    let mut call = alice_talks();

    call.send(BOB, MessageType::Granted, &[]).assert_dropped(DropReason::Unexpected);
    call.send(BOB, MessageType::ReleaseMultiTalker, &[]).assert_dropped(DropReason::Unexpected);
    call.send(ALICE, MessageType::Idle, &[Field::SequenceNumber(9)]).assert_dropped(DropReason::Unexpected);
    assert_eq!(call.talkers(), ["alice"]);
}

#[test]
fn released_call_sends_nothing_more_in_any_state() {
    for mut call in [TestCall::of(3), alice_talks(), alice_is_being_revoked()] {
        call.end().assert_silent();

        call.speak(ALICE).assert_dropped(DropReason::UnknownSource);
        call.request(BOB).assert_dropped(DropReason::UnknownSource);
        call.advance(secs(100)).assert_silent().assert_events([]);
        for member in [ALICE, BOB, CAROL] {
            call.leave(member).assert_silent();
        }
        assert_eq!(call.size(), (0, 0));
    }
}
