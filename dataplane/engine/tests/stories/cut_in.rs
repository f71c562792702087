//! Audio cut-in: any request takes the floor at once (TS 23.379 §10.9.1.5).

use crate::support::*;

fn alice_talks() -> TestCall {
    let mut call = TestCall::with(3, |call| call.mode = FloorMode::CutIn);
    call.request(ALICE);
    call
}

#[test]
fn request_takes_the_floor_with_no_grace() {
    let mut call = alice_talks();

    call.request(BOB).assert_sent(["alice: Revoke 4", "bob: Granted", "alice, carol: Taken bob"]);
    call.speak(ALICE).assert_dropped(DropReason::NoFloor);
    call.speak(BOB).assert_sent(["alice, carol: RTP bob"]);
    call.release(ALICE).assert_sent(["alice: Taken bob"]);
    call.talk_for(BOB, secs(5)).assert_silent();
}

#[test]
fn ranks_are_not_compared_and_queueing_is_not_offered() {
    let mut call = alice_talks();
    call.set(ALICE, |alice| alice.class = Class::Emergency);

    call.request(BOB).assert_field(BOB, indicator(0x8000));
    assert_eq!(call.talkers(), ["bob"]);
}

#[test]
fn talker_does_not_cut_in_on_itself() {
    alice_talks().request(ALICE).assert_sent(["alice: Granted"]);
}

#[test]
fn receive_only_member_cannot_cut_in() {
    let mut call = alice_talks();
    call.set(BOB, |bob| bob.receive_only = true);

    call.request(BOB).assert_sent(["bob: Deny 5"]);
}

#[test]
fn joining_does_not_cut_in() {
    alice_talks().ask_implicitly(DAVE).assert_sent(["dave: Taken alice", "dave: Deny 1"]);
}

#[test]
fn t2_has_no_grace_either() {
    alice_talks().talk_for(ALICE, secs(30)).assert_sent(["alice: Revoke 2", "alice, bob, carol: Idle"]);
}
