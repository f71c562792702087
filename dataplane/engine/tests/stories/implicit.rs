//! The floor request that comes with a join (§6.3.4.2.2, §6.3.5.2.2).

use crate::support::*;

fn alice_calls() -> TestCall {
    let mut call = TestCall::of(0);
    call.ask_implicitly(ALICE).assert_silent();
    call
}

#[test]
fn callers_request_waits_for_a_second_member() {
    let mut call = alice_calls();

    call.advance(secs(10)).assert_silent();
    call.speak(ALICE).assert_dropped(DropReason::NoFloor);
    call.join(BOB).assert_sent(["alice: Granted", "bob: Taken alice"]);
    call.exactly_after(secs(4)).assert_sent(["alice, bob: Idle"]);
}

#[test]
fn caller_who_repeats_it_is_queued_and_its_grant_is_repeated() {
    let mut call = alice_calls();
    call.ask_position(ALICE).assert_dropped(DropReason::Unexpected);

    call.request(ALICE).assert_sent(["alice: Position 1"]);
    call.advance(secs(10)).assert_silent();
    call.ask_position(ALICE).assert_sent(["alice: Position 1"]);
    call.join(BOB).assert_sent(["alice: Granted", "bob: Taken alice"]);
    call.exactly_after(secs(1)).assert_sent(["alice: Granted"]);
}

#[test]
fn caller_who_repeats_it_and_cannot_queue_is_denied_and_not_granted_later() {
    let mut call = TestCall::of(0);
    call.put_asking(ALICE, |alice| alice.participant.queueing = false).assert_silent();
    call.advance(secs(10)).assert_silent();

    call.request(ALICE).assert_sent(["alice: Deny 3"]).assert_events(["alice Denied 3"]);
    call.join(BOB).assert_sent(["bob: Idle"]);
}

#[test]
fn caller_who_is_queued_gets_no_idle() {
    let mut call = TestCall::of(1);
    call.ask_implicitly(ALICE);
    call.request(ALICE).assert_sent(["alice: Position 1"]);

    call.advance(secs(10)).assert_silent();
    call.put(ALICE, |alice| alice.transport.floor = Some(nat(5000))).assert_silent();
}

#[test]
fn caller_who_is_queued_stays_so_when_it_upgrades_the_call() {
    let mut call = alice_calls();
    call.request(ALICE);
    call.configure(|call| call.urgency = Urgency::Emergency);

    call.ask_implicitly(ALICE);

    call.ask_position(ALICE).assert_sent(["alice: Position 1"]);
}

#[test]
fn repeat_keeps_the_right_that_an_emergency_has_given_the_caller_of_a_broadcast() {
    let mut call = TestCall::with(0, |call| {
        (call.kind, call.talker, call.urgency) = (CallKind::Broadcast, Some("bob".into()), Urgency::Emergency);
    });
    call.ask_implicitly(ALICE);

    call.request(ALICE).assert_sent(["alice: Position 1"]);
    call.join(BOB).assert_sent(["alice: Granted", "bob: Taken alice"]);
}

#[test]
fn it_is_denied_when_floor_control_is_turned_off() {
    alice_calls().configure(|call| call.mode = FloorMode::None).assert_sent(["alice: Deny 255"]);
}

#[test]
fn release_withdraws_it() {
    let mut call = alice_calls();

    call.release(ALICE).assert_sent(["alice: Idle"]);
    call.join(BOB).assert_sent(["bob: Idle"]);
}

#[test]
fn it_goes_with_a_caller_who_leaves() {
    let mut call = alice_calls();
    call.leave(ALICE);

    call.join(BOB).assert_sent(["bob: Idle"]);
    call.join(ALICE).assert_sent(["alice: Idle"]);
}

#[test]
fn caller_goes_before_an_answerer_who_also_asks() {
    alice_calls().ask_implicitly(BOB).assert_sent(["alice: Granted", "bob: Taken alice", "bob: Position 1"]);
}

#[test]
fn joiner_on_an_idle_floor_is_granted_with_no_idle_first() {
    TestCall::of(2).ask_implicitly(CAROL).assert_sent(["carol: Granted", "alice, bob: Taken carol"]);
}

#[test]
fn joiner_on_a_taken_floor_queues_at_its_highest_priority_and_never_preempts() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call.request(BOB);

    call.put_asking(CAROL, |carol| (carol.participant.priority, carol.participant.class) = (7, Class::Emergency))
        .assert_sent(["carol: Taken alice", "carol: Position 1"]);
    call.release(ALICE).assert_field(CAROL, Field::Priority(7));
}

#[test]
fn joiner_without_queueing_is_denied_after_taken() {
    let mut call = TestCall::of(2);
    call.request(ALICE);

    call.put_asking(CAROL, |carol| carol.participant.queueing = false)
        .assert_sent(["carol: Taken alice", "carol: Deny 1"]);
    assert!(call.queue().is_empty());
}

#[test]
fn receive_only_joiner_is_denied() {
    TestCall::of(2)
        .put_asking(CAROL, |carol| carol.participant.receive_only = true)
        .assert_sent(["carol: Deny 5", "carol: Idle"]);
}

#[test]
fn invited_legs_request_waits_for_its_address_and_is_carried_out_once() {
    let mut call = TestCall::of(1);
    call.put_asking(BOB, |bob| bob.transport.media = None).assert_silent();

    call.put(BOB, |bob| bob.transport.media = Some(BOB.address(Channel::Media)))
        .assert_sent(["bob: Granted", "alice: Taken bob"]);
    call.release(BOB);
    call.join(BOB).assert_silent();
}
