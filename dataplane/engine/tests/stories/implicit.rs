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
fn floor_request_that_repeats_it_is_not_denied() {
    let mut call = alice_calls();

    call.request(ALICE).assert_silent();
    call.join(BOB).assert_sent(["alice: Granted", "bob: Taken alice"]);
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
fn joiner_without_queueing_gets_only_taken() {
    let mut call = TestCall::of(2);
    call.request(ALICE);

    call.put_asking(CAROL, |carol| carol.participant.queueing = false).assert_sent(["carol: Taken alice"]);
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
