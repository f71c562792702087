//! Acting on others' requests and bursts, by a dispatcher's messages or through call control
//! (§6.3.4.4.13, §6.3.4.4.16), and the longest wait in the queue.

use floorplane_wire::mcpt::{ListBuf, Purpose};

use crate::outcome::Outcome;
use crate::support::*;

/// Makes a call in which Alice talks and Dave is a dispatcher.
fn dispatched_call() -> TestCall {
    let mut call = TestCall::with(4, |call| call.timers.end_of_media = secs(60));
    call.set(DAVE, |dave| dave.dispatcher = true);
    call.request(ALICE);
    call
}

fn bob_and_carol_wait() -> TestCall {
    let mut call = dispatched_call();
    call.request(BOB);
    call.request(CAROL);
    call
}

/// Sends a cancel request. If `users` is empty, the message has no list.
pub(crate) fn cancel(call: &mut TestCall, sender: Member, users: &[&str]) -> Outcome {
    let mut list = ListBuf::default();
    let mut fields = vec![Field::Purpose(Purpose::CANCEL_REQUEST)];
    if !users.is_empty() {
        fields.push(Field::QueuedUsers(list.uris(users.iter().copied()).unwrap()));
    }
    call.send(sender, MessageType::QueuedFloorRequests, &fields)
}

fn revoke(call: &mut TestCall, sender: Member, user: &str) -> Outcome {
    call.send(sender, MessageType::RevokeRequest, &[Field::RevokeUserId(user)])
}

#[test]
fn dispatcher_is_told_who_enters_and_leaves_the_queue() {
    let mut call = dispatched_call();

    call.request(BOB).assert_sent(["bob: Position 1", "dave: Position 1 of bob"]);
    call.request(CAROL).assert_sent(["carol: Position 2", "dave: Position 2 of carol"]);
    assert_eq!(call.release(BOB).to(DAVE), ["Position 254 of bob", "Cancelled bob of bob"]);
    let outcome = call.set(CAROL, |carol| carol.receive_only = true);
    assert_eq!(outcome.to(DAVE), ["Position 254 of carol", "Cancelled of carol"]);
}

#[test]
fn dispatcher_is_notified_of_each_cancellation_but_not_of_a_grant() {
    let mut call = bob_and_carol_wait();
    call.set(ERIN, |erin| erin.dispatcher = true);

    let outcome = cancel(&mut call, DAVE, &["sip:bob@example.org"]);
    assert_eq!(outcome.to(ERIN), ["Position 254 of bob", "Cancelled dave of bob"]);
    assert_eq!(call.leave(CAROL).to(ERIN), ["Position 254 of carol", "Cancelled of carol"]);
    call.request(BOB);
    assert_eq!(call.release(ALICE).to(ERIN), ["Taken bob"]);
}

#[test]
fn queued_dispatcher_gets_no_notification_that_it_would_take_for_its_own() {
    let mut call = bob_and_carol_wait();
    call.request(DAVE);

    assert_eq!(call.release(BOB).to(DAVE), ["Position 254 of bob"]);
    assert_eq!(call.act(FloorAction::Cancel(DAVE.id())).to(DAVE), ["Cancelled"]);
}

#[test]
fn cancel_notification_keeps_a_users_privacy() {
    let mut call = bob_and_carol_wait();
    call.set(BOB, |bob| bob.privacy = true);

    assert_eq!(call.release(BOB).to(DAVE), ["Position 254 of anonymous", "Cancelled anonymous of anonymous"]);
}

#[test]
fn dispatcher_is_told_of_its_own_request_once() {
    dispatched_call().request(DAVE).assert_sent(["dave: Position 1"]);
}

#[test]
fn dispatcher_cancels_a_named_request() {
    let mut call = bob_and_carol_wait();
    let remaining = &mut ListBuf::default();

    let outcome = cancel(&mut call, DAVE, &["sip:bob@example.org"]);

    assert_eq!(outcome.fields(BOB), [Field::Purpose(Purpose(2)), Field::UserId("sip:dave@example.org")]);
    assert_eq!(outcome.to(DAVE), ["Position 254 of bob", "Result 0"]);
    outcome.assert_field(DAVE, Field::QueuedUsers(remaining.uris(["sip:carol@example.org"]).unwrap()));
    outcome.assert_events(["bob Dequeued(Cancelled)"]);
    assert_eq!(call.queue(), ["carol"]);
}

#[test]
fn cancel_without_a_list_empties_the_queue() {
    let mut call = bob_and_carol_wait();

    let outcome = cancel(&mut call, DAVE, &[]);

    assert_eq!([outcome.to(BOB), outcome.to(CAROL)], [["Cancelled dave"]; 2]);
    call.release(ALICE).assert_sent(["alice, bob, carol, dave: Idle"]);
}

#[test]
fn cancel_result_says_what_was_found() {
    let mut call = bob_and_carol_wait();
    let mut result = |users| cancel(&mut call, DAVE, users).to(DAVE).pop().unwrap();

    assert_eq!(result(&["sip:erin@example.org"]), "Result 3");
    assert_eq!(result(&["sip:erin@example.org", "sip:bob@example.org"]), "Result 5");
    assert_eq!(result(&[]), "Result 0");
    assert_eq!(result(&[]), "Result 2");
}

#[test]
fn ordinary_member_cannot_cancel_and_learns_nothing_of_the_queue() {
    let mut call = bob_and_carol_wait();

    let outcome = cancel(&mut call, BOB, &[]);

    assert_eq!(outcome.assert_sent(["bob: Result 1"]).message(BOB).queued_users(), None);
    assert_eq!(call.queue(), ["bob", "carol"]);
}

#[test]
fn dispatcher_revokes_the_talker_with_the_usual_grace() {
    let mut call = dispatched_call();

    revoke(&mut call, DAVE, "sip:alice@example.org")
        .assert_sent(["alice: Revoke 7"])
        .assert_events(["alice Revoked 7"]);
    assert_eq!(call.advance(secs(3)).to(ALICE), ["Revoke 7", "Revoke 7", "Idle"]);
}

#[test]
fn revoke_request_needs_a_dispatcher_and_a_talker() {
    let mut call = dispatched_call();

    revoke(&mut call, BOB, "sip:alice@example.org").assert_dropped(DropReason::NotAuthorised);
    revoke(&mut call, DAVE, "sip:bob@example.org").assert_dropped(DropReason::Unexpected);
}

#[test]
fn former_dispatcher_has_no_powers_and_is_told_nothing() {
    let mut call = dispatched_call();
    call.set(DAVE, |dave| dave.dispatcher = false);

    call.request(BOB).assert_sent(["bob: Position 1"]);
    revoke(&mut call, DAVE, "sip:alice@example.org").assert_dropped(DropReason::NotAuthorised);
}

#[test]
fn call_control_cancels_one_request_or_all() {
    let mut call = bob_and_carol_wait();

    assert_eq!(call.act(FloorAction::Cancel(BOB.id())).to(BOB), ["Cancelled"]);
    assert_eq!(call.queue(), ["carol"]);
    assert_eq!(call.act(FloorAction::ClearQueue).to(CAROL), ["Cancelled"]);
    assert!(call.queue().is_empty());
}

#[test]
fn call_control_asks_and_releases_within_the_legs_rights() {
    let mut call = TestCall::of(2);
    call.set(ALICE, |alice| alice.priority = 5);

    for (priority, granted) in [(None, 5), (Some(2), 2), (Some(9), 5)] {
        call.act(FloorAction::Request { leg: ALICE.id(), priority }).assert_field(ALICE, Field::Priority(granted));
        call.act(FloorAction::Release(ALICE.id())).assert_sent(["alice, bob: Idle"]);
    }
    call.set(BOB, |bob| bob.receive_only = true);
    call.act(FloorAction::Request { leg: BOB.id(), priority: None }).assert_events(["bob Denied 5"]);
}

#[test]
fn actions_that_fit_nobody_do_nothing() {
    let mut call = bob_and_carol_wait();
    let stranger = ERIN.id();

    for action in [
        FloorAction::Request { leg: stranger, priority: None },
        FloorAction::Release(stranger),
        FloorAction::Revoke(BOB.id()),
        FloorAction::Cancel(ALICE.id()),
    ] {
        call.act(action).assert_silent().assert_events([]);
    }
}

#[test]
fn console_without_a_floor_port_listens_and_talks_through_call_control() {
    let mut call = TestCall::of(2);
    call.put(CAROL, |console| console.transport.floor = None).assert_silent();
    call.request(ALICE).assert_sent(["alice: Granted", "bob: Taken alice"]);
    call.speak(ALICE).assert_sent(["bob, carol: RTP alice"]);

    call.act(FloorAction::Request { leg: CAROL.id(), priority: None }).assert_events(["carol Queued 1"]);
    call.release(ALICE).assert_sent(["alice, bob: Taken carol"]);
    call.speak(CAROL).assert_sent(["alice, bob: RTP carol"]);
    call.act(FloorAction::Release(CAROL.id())).assert_sent(["alice, bob: Idle"]);
}

#[test]
fn console_that_always_sends_is_not_heard_and_not_reported() {
    let mut call = dispatched_call();
    call.put(ERIN, |console| console.transport.floor = None);

    call.speak(ERIN).assert_dropped(DropReason::NoFloor);
    call.talk_for(ERIN, secs(10)).assert_silent().assert_events([]);
}

#[test]
fn request_is_cancelled_after_the_longest_wait() {
    let mut call = dispatched_call();
    call.configure(|call| call.timers.queued = Some(secs(5)));
    call.request(BOB);
    call.advance(secs(2));
    call.request(CAROL);
    call.request(BOB);

    call.exactly_after(secs(3))
        .assert_sent(["bob: Cancelled", "dave: Position 254 of bob", "dave: Cancelled of bob"])
        .assert_events(["bob Dequeued(TimedOut)"]);
    call.exactly_after(secs(2)).assert_events(["carol Dequeued(TimedOut)"]);
}

#[test]
fn longest_wait_does_not_cancel_a_preemptor_during_the_grace() {
    let mut call = dispatched_call();
    call.configure(|call| call.timers.queued = Some(secs(1)));
    call.set(BOB, |bob| bob.class = Class::Emergency);
    call.request(BOB);

    assert_eq!(call.advance(secs(3)).to(BOB), ["Granted"]);
}
