//! Dual floor: override without revoke (§6.3.6).

use crate::support::*;

/// Alice holds the floor and Bob may talk over her. Carol hears both, Dave only Bob, Erin only Alice.
fn alice_holds() -> TestCall {
    let mut call = TestCall::with(5, |call| {
        call.mode = FloorMode::Dual;
        call.timers.overriding_end_of_media = secs(2);
        call.timers.overriding_stop_talking = secs(10);
        call.timers.end_of_media = secs(20);
        call.timers.stop_talking = secs(60);
    });
    call.set(BOB, |bob| bob.class = Class::Preemptive);
    call.set(DAVE, |dave| dave.hears = Hears::Overriding);
    call.set(ERIN, |erin| erin.hears = Hears::Overridden);
    call.request(ALICE);
    call
}

fn bob_overrides() -> TestCall {
    let mut call = alice_holds();
    call.request(BOB);
    call
}

#[test]
fn single_talker_is_heard_by_everyone() {
    alice_holds().speak(ALICE).assert_sent(["bob, carol, dave, erin: RTP alice"]);
}

#[test]
fn override_is_granted_at_once_and_announced_to_those_who_will_hear_it() {
    let mut call = alice_holds();

    call.request(BOB)
        .assert_sent(["bob: Granted (dual)", "dave: Idle", "alice, carol, dave: Taken bob (dual)"])
        .assert_field(BOB, Field::Duration(10))
        .assert_field(CAROL, Field::Ssrc(BOB.rtp_ssrc()));
    assert_eq!(call.talkers(), ["alice", "bob"]);
}

#[test]
fn each_member_hears_whom_it_is_meant_to() {
    let mut call = bob_overrides();

    call.speak(ALICE).assert_sent(["bob, carol, erin: RTP alice"]);
    call.speak(BOB).assert_sent(["alice, carol, dave: RTP bob"]);
}

#[test]
fn talkers_hear_each_other_whatever_their_setting() {
    let mut call = alice_holds();
    call.set(ALICE, |alice| alice.hears = Hears::Overridden);
    call.set(BOB, |bob| bob.hears = Hears::Overriding);
    call.request(BOB);

    assert_eq!(call.speak(ALICE).to(BOB), ["RTP alice"]);
    assert_eq!(call.speak(BOB).to(ALICE), ["RTP bob"]);
}

#[test]
fn request_of_the_holders_class_queues() {
    alice_holds().request(CAROL).assert_sent(["carol: Position 1"]);
}

#[test]
fn overriding_talker_who_asks_again_is_granted_again() {
    bob_overrides().request(BOB).assert_sent(["bob: Granted (dual)"]);
}

#[test]
fn end_of_the_override_gives_everyone_back_to_the_holder() {
    let mut call = bob_overrides();

    let end = call.release(BOB);

    assert_eq!(end.to(ALICE), ["Idle (dual)"]);
    for member in [BOB, CAROL, DAVE] {
        assert_eq!(end.to(member), ["Idle (dual)", "Taken alice"]);
    }
    assert_eq!(end.to(ERIN), ["Taken alice"]);
    call.speak(ALICE).assert_sent(["bob, carol, dave, erin: RTP alice"]);
}

#[test]
fn overriding_talker_who_leaves_ends_the_override() {
    let mut call = bob_overrides();

    assert_eq!(call.leave(BOB).to(DAVE), ["Idle (dual)", "Taken alice"]);
    assert_eq!(call.talkers(), ["alice"]);
}

#[test]
fn t11_ends_a_silent_override() {
    let mut call = bob_overrides();
    call.advance(secs(1));
    call.speak(BOB);

    call.exactly_after(secs(2)).assert_events(["bob Released(Silence)"]);
}

#[test]
fn t12_stops_the_overriding_talker_with_no_grace() {
    let mut call = bob_overrides();
    call.talk_for(BOB, secs(9));

    assert_eq!(call.exactly_after(secs(1)).to(BOB), ["Revoke 2 (dual)", "Idle (dual)", "Taken alice"]);
    call.speak(BOB).assert_dropped(DropReason::NoFloor);
}

#[test]
fn holders_timers_run_on_under_an_override() {
    let mut call = alice_holds();
    call.advance(secs(19));
    call.request(BOB);

    call.exactly_after(secs(1)).assert_events(["alice Released(Silence)"]);
}

#[test]
fn overriding_talker_becomes_the_holder_without_a_new_grant() {
    let mut call = bob_overrides();

    let end = call.release(ALICE);

    assert_eq!(end.to(BOB), ["Idle"]);
    for member in [ALICE, CAROL, ERIN] {
        assert_eq!(end.to(member), ["Idle", "Taken bob"]);
    }
    assert_eq!(end.to(DAVE), ["Taken bob"]);
    end.assert_field(ERIN, Field::Ssrc(BOB.rtp_ssrc()));
    call.speak(BOB).assert_sent(["alice, carol, dave, erin: RTP bob"]);
}

#[test]
fn new_holder_keeps_what_was_left_of_its_time() {
    let mut call = bob_overrides();
    call.talk_for(BOB, secs(6));
    call.release(ALICE);

    call.talk_for(BOB, secs(3)).assert_silent();
    call.exactly_after(secs(1)).assert_sent(["bob: Revoke 2"]);
}

#[test]
fn queue_waits_for_both_talkers_and_is_never_sent_idle() {
    for (first, second, taken) in [(ALICE, BOB, "Taken bob"), (BOB, ALICE, "Taken alice")] {
        let mut call = bob_overrides();
        call.request(CAROL);

        assert_eq!(call.release(first).to(CAROL), [taken]);
        assert_eq!(call.release(second).to(CAROL), ["Granted"]);
    }
}

#[test]
fn there_is_never_a_third_talker() {
    let mut call = bob_overrides();
    call.set(CAROL, |carol| carol.class = Class::Preemptive);

    call.request(CAROL).assert_sent(["carol: Position 1"]);
    assert_eq!(call.release(BOB).to(CAROL).last().unwrap(), "Granted (dual)");
    assert_eq!(call.talkers(), ["alice", "carol"]);
}

#[test]
fn class_above_both_talkers_preempts_the_lower() {
    let mut call = bob_overrides();
    call.set(CAROL, |carol| carol.class = Class::Emergency);

    call.request(CAROL).assert_sent(["alice: Revoke 4", "carol: Position 1"]);
    call.release(ALICE);
    assert_eq!(call.talkers(), ["bob", "carol"]);
}

#[test]
fn late_joiner_is_told_of_the_talkers_that_it_will_hear() {
    let mut call = bob_overrides();
    let mut join = |number, hears| call.set(Member(number), |joiner| joiner.hears = hears).to(Member(number));

    assert_eq!(join(10, Hears::Both), ["Taken alice", "Taken bob (dual)"]);
    assert_eq!(join(11, Hears::Overridden), ["Taken alice"]);
    assert_eq!(join(12, Hears::Overriding), ["Idle", "Taken bob (dual)"]);
}

#[test]
fn change_of_hears_holds_from_the_next_packet() {
    let mut call = bob_overrides();

    call.set(DAVE, |dave| dave.hears = Hears::Overridden).assert_sent(["dave: Taken alice"]);
    call.speak(BOB).assert_sent(["alice, carol: RTP bob"]);
    call.speak(ALICE).assert_sent(["bob, carol, dave, erin: RTP alice"]);
}
