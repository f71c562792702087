//! Changes of mode and of rights in mid-burst. Each takes effect at once, and leaves no client waiting.

use crate::support::*;

fn alice_talks_and_two_wait() -> TestCall {
    let mut call = TestCall::of(3);
    for member in [ALICE, BOB, CAROL] {
        call.request(member);
    }
    call
}

#[test]
fn talker_made_receive_only_is_stopped_with_no_grace() {
    let mut call = alice_talks_and_two_wait();

    call.set(ALICE, |alice| alice.receive_only = true).assert_sent([
        "alice: Revoke 3",
        "bob: Granted",
        "alice, carol: Taken bob",
    ]);
    call.speak(ALICE).assert_dropped(DropReason::NoFloor);
}

#[test]
fn queued_member_who_may_no_longer_talk_or_wait_is_denied() {
    let mut call = alice_talks_and_two_wait();

    call.set(BOB, |bob| bob.receive_only = true).assert_sent(["bob: Deny 5"]);
    call.set(CAROL, |carol| carol.queueing = false).assert_sent(["carol: Deny 1"]);
    assert!(call.queue().is_empty());
}

#[test]
fn lowered_priority_moves_a_request_back() {
    let mut call = alice_talks_and_two_wait();
    call.set(BOB, |bob| bob.priority = 9);
    call.set(CAROL, |carol| carol.priority = 9);
    call.request_at(BOB, 9);
    call.request_at(CAROL, 5);

    call.set(BOB, |bob| bob.priority = 1);

    assert_eq!(call.queue(), ["carol", "bob"]);
}

#[test]
fn raised_class_moves_a_request_up_but_preempts_nobody() {
    let mut call = alice_talks_and_two_wait();

    call.set(CAROL, |carol| carol.class = Class::Emergency).assert_silent();
    assert_eq!(call.queue(), ["carol", "bob"]);
}

#[test]
fn member_whose_class_was_raised_in_the_queue_preempts_when_it_asks_again() {
    let mut call = alice_talks_and_two_wait();
    call.set(CAROL, |carol| carol.class = Class::Emergency);

    call.request(CAROL).assert_sent(["alice: Revoke 4", "carol: Position 1"]);
}

#[test]
fn shorter_queue_denies_from_its_tail() {
    let mut call = alice_talks_and_two_wait();

    call.configure(|call| call.queue_depth = 1).assert_sent(["carol: Deny 7"]);
    call.configure(|call| call.queue_depth = 0).assert_sent(["bob: Deny 1"]);
}

#[test]
fn change_to_multi_talker_fills_the_new_places_from_the_queue() {
    let mut call = alice_talks_and_two_wait();

    call.configure(|call| call.mode = FloorMode::MultiTalker).assert_sent(["bob: Granted", "alice, carol: Taken bob"]);
    assert_eq!(call.queue(), ["carol"]);
}

#[test]
fn fewer_places_stop_the_latest_talker() {
    let changes: [fn(&mut CallConfig); 2] = [|call| call.mode = FloorMode::Single, |call| call.max_talkers = 1];
    for change in changes {
        let mut call = alice_talks_and_two_wait();
        call.configure(|call| call.mode = FloorMode::MultiTalker);

        call.configure(change).assert_sent(["bob: Revoke 255", "alice, bob, carol: Released bob"]);

        call.speak(BOB).assert_dropped(DropReason::NoFloor);
        call.speak(ALICE).assert_sent(["bob, carol: RTP alice"]);
    }
}

#[test]
fn end_of_dual_mode_keeps_the_higher_talker_for_everyone() {
    let mut call = TestCall::with(3, |call| call.mode = FloorMode::Dual);
    call.set(BOB, |bob| bob.class = Class::Emergency);
    call.set(CAROL, |carol| carol.hears = Hears::Overridden);
    call.request(ALICE);
    call.request(BOB);

    assert_eq!(call.configure(|call| call.mode = FloorMode::Single).to(ALICE), ["Revoke 255", "Idle", "Taken bob"]);
    call.speak(BOB).assert_sent(["alice, carol: RTP bob"]);
}

#[test]
fn change_to_cut_in_empties_the_queue_and_keeps_the_talker() {
    let mut call = alice_talks_and_two_wait();

    call.configure(|call| call.mode = FloorMode::CutIn).assert_sent(["bob, carol: Deny 1"]);
    assert_eq!(call.talkers(), ["alice"]);
}

#[test]
fn end_of_floor_control_answers_everyone_and_then_relays_everyone() {
    let mut call = alice_talks_and_two_wait();

    let change = call.configure(|call| call.mode = FloorMode::None);

    assert_eq!(change.to(ALICE), ["Revoke 255", "Idle"]);
    assert_eq!(change.to(BOB), ["Deny 255", "Idle"]);
    call.speak(CAROL).assert_sent(["alice, bob: RTP carol"]);
    call.advance(secs(100)).assert_silent().assert_events([]);
}

#[test]
fn start_of_floor_control_begins_with_an_idle_floor() {
    let mut call = TestCall::with(2, |call| call.mode = FloorMode::None);
    call.speak(ALICE);

    call.configure(|call| call.mode = FloorMode::Single).assert_sent(["alice, bob: Idle"]);
    call.speak(ALICE).assert_dropped(DropReason::NoFloor);
}

#[test]
fn change_to_broadcast_leaves_only_its_talker() {
    let mut call = alice_talks_and_two_wait();

    call.configure(|call| (call.kind, call.talker) = (CallKind::Broadcast, Some("carol".into()))).assert_sent([
        "bob: Deny 5",
        "alice: Revoke 3",
        "carol: Granted",
        "alice, bob: Taken carol",
    ]);
}

#[test]
fn call_that_ceases_to_be_ambient_limits_the_burst_again() {
    let mut call = TestCall::with(2, |call| (call.kind, call.talker) = (CallKind::Ambient, Some("alice".into())));
    call.speak(ALICE);

    call.configure(|call| (call.kind, call.talker) = (CallKind::Private, None));

    call.exactly_after(secs(4)).assert_sent(["alice, bob: Idle"]);
}
