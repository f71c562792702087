//! The queue (§6.3.5.4.4).

use crate::support::*;

/// Makes a call in which Alice talks and everyone may use priorities up to 9.
fn busy_call(queue_depth: u8) -> TestCall {
    let mut call = TestCall::with(5, |call| call.queue_depth = queue_depth);
    for member in [BOB, CAROL, DAVE, ERIN] {
        call.set(member, |member| member.priority = 9);
    }
    call.request(ALICE);
    call
}

#[test]
fn head_of_the_queue_is_granted_with_no_idle_in_between() {
    let mut call = TestCall::of(3);
    call.request(ALICE);

    call.request(BOB).assert_sent(["bob: Position 1"]).assert_events(["bob Queued 1"]);
    call.release(ALICE)
        .assert_sent(["bob: Granted", "alice, carol: Taken bob"])
        .assert_events(["alice Released(Release)", "bob Granted at 0"]);
    assert!(call.queue().is_empty());
}

#[test]
fn queued_request_is_granted_when_the_talker_goes_quiet() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call.request(BOB);

    call.exactly_after(secs(4)).assert_sent(["bob: Granted", "alice: Taken bob"]);
}

#[test]
fn queue_is_served_by_rank_and_then_by_age() {
    let mut call = busy_call(10);

    call.request_at(BOB, 1).assert_sent(["bob: Position 1"]);
    call.request_at(CAROL, 5).assert_sent(["carol: Position 1"]);
    call.request_at(DAVE, 5).assert_sent(["dave: Position 2"]);
    call.request_at(ERIN, 1).assert_sent(["erin: Position 4"]);

    for (talker, next, priority) in [(ALICE, CAROL, 5), (CAROL, DAVE, 5), (DAVE, BOB, 1), (BOB, ERIN, 1)] {
        call.release(talker).assert_field(next, Field::Priority(priority));
        assert_eq!(call.talkers(), [next.name()]);
    }
}

#[test]
fn repeated_request_keeps_its_place() {
    let mut call = busy_call(10);
    call.request(BOB);
    call.request(CAROL);

    call.request(BOB).assert_sent(["bob: Position 1"]).assert_events([]);
    assert_eq!(call.queue(), ["bob", "carol"]);
}

#[test]
fn request_with_a_new_priority_moves_behind_its_new_equals() {
    let mut call = busy_call(10);
    call.request_at(BOB, 5);
    call.request_at(CAROL, 1);
    call.request_at(DAVE, 1);

    call.request_at(DAVE, 5).assert_sent(["dave: Position 2"]);
    call.request_at(BOB, 1).assert_sent(["bob: Position 3"]);
    assert_eq!(call.queue(), ["dave", "carol", "bob"]);
}

#[test]
fn full_queue_denies_newcomers_but_not_those_in_it() {
    let mut call = busy_call(2);
    call.request(BOB);
    call.request(CAROL);

    call.request_at(DAVE, 9).assert_sent(["dave: Deny 7"]).assert_events(["dave Denied 7"]);
    call.request_at(CAROL, 3).assert_sent(["carol: Position 1"]);
    assert_eq!(call.queue(), ["carol", "bob"]);
}

#[test]
fn deepest_queue_ends_at_position_253() {
    let mut call = TestCall::with(255, |call| call.queue_depth = 253);
    for member in (0..253).map(Member) {
        call.request(member);
    }

    call.request(Member(253)).assert_sent(["m253: Position 253"]);
    call.request(Member(254)).assert_sent(["m254: Deny 7"]);
}

#[test]
fn member_without_queueing_is_denied() {
    let mut call = busy_call(10);
    call.set(BOB, |bob| bob.queueing = false);

    call.request(BOB).assert_sent(["bob: Deny 1"]);
    assert!(call.queue().is_empty());
}

#[test]
fn call_without_a_queue_denies_and_does_not_offer_queueing() {
    let mut call = TestCall::with(2, |call| call.queue_depth = 0);

    call.request(ALICE).assert_field(BOB, indicator(0x8000));
    call.request(BOB).assert_sent(["bob: Deny 1"]);
}

#[test]
fn position_request_tells_the_present_place_or_that_there_is_none() {
    let mut call = busy_call(10);
    call.request(BOB);
    call.request_at(CAROL, 5);

    call.ask_position(BOB).assert_sent(["bob: Position 2"]);
    call.ask_position(DAVE).assert_sent(["dave: Position 254"]);
}

#[test]
fn release_withdraws_a_queued_request() {
    let mut call = busy_call(10);
    call.request(BOB);
    call.request(CAROL);

    call.release(BOB).assert_sent(["bob: Taken alice"]).assert_events(["bob Dequeued(Withdrawn)"]);
    assert_eq!(call.queue(), ["carol"]);
}

#[test]
fn queued_member_goes_on_hearing_the_talker() {
    let mut call = busy_call(10);
    call.request(BOB);

    call.speak(ALICE).assert_sent(["bob, carol, dave, erin: RTP alice"]);
}
