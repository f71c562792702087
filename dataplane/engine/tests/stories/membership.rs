//! Late entry and leaving (§6.3.5.2.2, §6.3.5.8.2).

use crate::support::*;

#[test]
fn joiner_on_an_idle_floor_is_told_so() {
    let mut call = TestCall::of(0);

    call.join(ALICE).assert_sent(["alice: Idle"]);
    call.join(BOB).assert_sent(["bob: Idle"]);
}

#[test]
fn late_joiner_gets_taken_and_then_the_next_packet() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call.talk_for(ALICE, secs(1));

    call.join(CAROL).assert_sent(["carol: Taken alice"]).assert_field(CAROL, Field::Ssrc(ALICE.rtp_ssrc()));
    call.speak(ALICE).assert_sent(["bob, carol: RTP alice"]);
}

#[test]
fn talker_who_leaves_frees_the_floor_and_is_sent_nothing() {
    let mut call = TestCall::of(3);
    call.request(ALICE);

    call.leave(ALICE).assert_sent(["bob, carol: Idle"]).assert_events(["alice Released(Left)", "Idle"]);
    call.speak(ALICE).assert_dropped(DropReason::UnknownSource);
    assert!(call.advance(secs(10)).to(ALICE).is_empty());
}

#[test]
fn talker_who_leaves_hands_over_to_the_queue() {
    let mut call = TestCall::of(3);
    call.request(ALICE);
    call.request(CAROL);

    call.leave(ALICE).assert_sent(["carol: Granted", "bob: Taken carol"]);
}

#[test]
fn leaver_loses_its_place_in_the_queue() {
    let mut call = TestCall::of(3);
    call.request(ALICE);
    call.request(BOB);

    call.leave(BOB).assert_silent().assert_events(["bob Dequeued(Left)"]);
    call.join(BOB);
    call.release(ALICE).assert_sent(["alice, bob, carol: Idle"]);
}

#[test]
fn talker_who_is_left_alone_keeps_the_floor() {
    let mut call = TestCall::of(2);
    call.request(ALICE);

    call.leave(BOB).assert_silent();
    call.talk_for(ALICE, secs(10)).assert_silent();
    call.join(CAROL).assert_sent(["carol: Taken alice"]);
}

#[test]
fn invited_leg_is_no_member_until_it_has_an_address() {
    let mut call = TestCall::of(1);
    call.put(BOB, |bob| bob.transport.media = None).assert_silent();

    call.request(ALICE).assert_sent(["alice: Deny 3"]);
    call.request(BOB).assert_dropped(DropReason::UnknownSource);
    call.put(BOB, |bob| bob.transport.media = Some(BOB.address(Channel::Media))).assert_sent(["bob: Idle"]);
    call.request(ALICE).assert_sent(["alice: Granted", "bob: Taken alice"]);
}

#[test]
fn repeating_a_put_changes_nothing() {
    let mut call = TestCall::of(3);
    call.request(ALICE);
    call.request(BOB);

    for member in [ALICE, BOB, CAROL] {
        call.join(member).assert_silent().assert_events([]);
    }
    call.configure(|_| {}).assert_silent().assert_events([]);
    call.exactly_after(secs(4)).assert_sent(["bob: Granted", "alice, carol: Taken bob"]);
}

#[test]
fn thousand_joins_and_leaves_leave_nothing_behind() {
    let mut call = TestCall::of(2);
    call.request(ALICE);

    for member in (10..1010).map(Member) {
        call.join(member);
        call.request(member);
        call.speak(member);
        call.leave(member);
    }

    assert_eq!(call.size(), (1, 2));
    call.talk_for(ALICE, secs(5)).assert_silent();
    call.release(ALICE).assert_sent(["alice, bob: Idle"]);
}
