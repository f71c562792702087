//! Whether each packet reaches each member by a bearer or by unicast (§6.4.2).

use floorplane_engine::SLICE_COPIES;

use crate::support::bearers::*;
use crate::support::*;

/// Carol and Dave listen on the bearer. Alice and Bob do not.
fn mapped_group(edit: impl FnOnce(&mut CallConfig)) -> TestCall {
    let (mut call, north) = (TestCall::quiet(4), north(1));
    call.configure(edit);
    call.map(&north);
    call.listen(CAROL, &north).assert_silent();
    call.listen(DAVE, &north);
    call
}

#[test]
fn listeners_get_taken_media_and_idle_once_by_the_bearer() {
    let mut call = mapped_group(|_| {});

    let mut outcome = call.request(ALICE);
    outcome.extend(call.speak(ALICE));
    outcome.extend(call.release(ALICE));

    outcome.assert_sent([
        "alice: Granted",
        "north/0, bob: Taken alice",
        "north/0, bob: RTP alice",
        "alice, north/0, bob: Idle",
    ]);
    assert_eq!(outcome.bytes_on("north/0"), outcome.bytes(BOB));
    assert_eq!(call.counters().copies_saved, 6);
    assert_eq!(call.counters().sent_to_bearers[Channel::Media as usize].packets, 1);
}

#[test]
fn report_of_a_bearer_that_does_not_carry_the_call_changes_nothing() {
    let mut call = mapped_group(|_| {});
    call.listen(BOB, &south(1));

    call.request(ALICE).assert_sent(["alice: Granted", "north/0, bob: Taken alice"]);
    call.speak(ALICE).assert_sent(["north/0, bob: RTP alice"]);
}

#[test]
fn answers_to_a_listener_go_by_unicast() {
    let mut call = mapped_group(|_| {});

    call.release(CAROL).assert_sent(["carol: Idle"]);
    call.request(CAROL).assert_sent(["carol: Granted", "north/0, alice, bob: Taken carol"]);
    call.speak(CAROL).assert_sent(["north/0, alice, bob: RTP carol"]);
    call.request(DAVE).assert_sent(["dave: Position 1"]);
}

#[test]
fn media_without_the_floor_stays_off_the_bearer() {
    let mut call = mapped_group(|_| {});
    call.request(ALICE);

    call.speak(CAROL).assert_sent(["carol: Revoke 3"]);
}

#[test]
fn late_joiner_who_already_listens_is_told_the_state_by_unicast() {
    let mut call = mapped_group(|_| {});
    call.request(ALICE);

    call.listen(ERIN, &north(1)).assert_sent(["erin: Taken alice"]);
    call.speak(ALICE).assert_sent(["north/0, bob: RTP alice"]);
}

#[test]
fn ack_bit_is_cleared_on_the_bearer_alone() {
    let mut call = mapped_group(|call| call.ask_acks = true);

    for outcome in [call.request(ALICE), call.release(ALICE)] {
        assert!(outcome.message(BOB).asks_ack());
        let mut cleared = outcome.bytes(BOB)[0].to_vec();
        cleared[0] &= !0x10;
        assert_eq!(outcome.bytes_on("north/0"), [cleared]);
    }
}

#[test]
fn legacy_listener_has_media_by_the_bearer_and_messages_by_unicast() {
    let mut call = mapped_group(|_| {});
    call.set(CAROL, |carol| carol.legacy = true);

    let outcome = call.request(ALICE);

    outcome.assert_sent(["alice: Granted", "north/0, bob, carol: Taken alice"]);
    assert!(outcome.fields(CAROL).iter().all(|field| field.id() <= 14));
    call.speak(ALICE).assert_sent(["north/0, bob: RTP alice"]);
}

#[test]
fn several_talkers_and_their_releases_go_once_on_the_bearer() {
    let mut call = mapped_group(|call| call.mode = FloorMode::MultiTalker);

    let mut outcome = call.request(ALICE);
    for step in [call.request(BOB), call.speak(ALICE), call.speak(BOB), call.release(ALICE)] {
        outcome.extend(step);
    }

    assert_eq!(outcome.on("north/0"), ["Taken alice", "Taken bob", "RTP alice", "RTP bob", "Released alice"]);
    assert!(outcome.to(CAROL).is_empty());
    assert_eq!(call.release(BOB).on("north/0").last().unwrap(), "Idle");
}

#[test]
fn dual_floor_has_both_talkers_on_the_bearer_but_no_idle_while_one_goes_on() {
    let mut call = mapped_group(|call| call.mode = FloorMode::Dual);
    call.set(BOB, |bob| bob.class = Class::Preemptive);
    call.request(ALICE);

    let mut outcome = call.request(BOB);
    outcome.extend(call.speak(ALICE));
    outcome.extend(call.speak(BOB));
    assert_eq!(outcome.on("north/0"), ["Taken bob (dual)", "RTP alice", "RTP bob"]);
    assert!(outcome.to(CAROL).is_empty());

    let outcome = call.release(BOB);
    assert_eq!(outcome.to(CAROL), ["Idle (dual)"]);
    assert_eq!(outcome.on("north/0"), ["Taken alice"]);
}

#[test]
fn member_who_falls_back_is_told_the_state_and_has_unicast_from_the_next_packet() {
    let mut call = mapped_group(|_| {});

    call.stop_listening(DAVE).assert_sent(["dave: Idle"]);
    call.request(ALICE);
    call.stop_listening(CAROL).assert_sent(["carol: Taken alice"]);
    call.speak(ALICE).assert_sent(["north/0, bob, carol, dave: RTP alice"]);
}

#[test]
fn everyone_is_on_unicast_from_the_first_unmap() {
    let mut call = mapped_group(|_| {});
    call.request(ALICE);
    call.unmap(&north(1));

    call.speak(ALICE).assert_sent(["bob, carol, dave: RTP alice"]);
    call.release(ALICE).assert_sent(["alice, bob, carol, dave: Idle"]);
}

#[test]
fn listener_who_falls_back_in_mid_fan_out_gets_the_copies_that_still_wait() {
    let members = 2 * SLICE_COPIES as u16 + 3;
    let mut call = TestCall::quiet(members);
    let north = north(1);
    let last = Member(members - 1);
    call.map(&north);
    call.listen(last, &north);
    call.request(ALICE);
    call.pause();
    call.speak(ALICE);
    call.next_slice();

    call.stop_listening(last);

    assert_eq!(call.resume().bytes(last).iter().filter(|&&bytes| bytes == ALICE.rtp(1)).count(), 1);
}

#[test]
fn packet_from_before_the_mapping_still_goes_by_unicast_to_one_who_now_listens() {
    let (mut call, north) = (TestCall::quiet(2), north(1));
    call.request(ALICE);
    call.pause();
    call.speak(ALICE);
    call.map(&north);
    call.listen(BOB, &north);
    call.speak(ALICE);

    let outcome = call.resume();

    assert_eq!(outcome.bytes(BOB), [ALICE.rtp(1)]);
    assert_eq!(outcome.bytes_on("north/0"), [ALICE.rtp(2)]);
}

#[test]
fn switching_and_remapping_while_copies_wait_loses_no_packet() {
    let (mut call, north) = (TestCall::quiet(2), north(1));
    call.request(ALICE);
    let mut heard = Vec::new();
    for round in 0..60 {
        call.pause();
        call.speak(ALICE);
        let listens = round % 2 == 0;
        _ = if listens { call.listen(BOB, &north) } else { call.stop_listening(BOB) };
        call.speak(ALICE);
        _ = if round % 3 == 0 { call.unmap(&north) } else { call.map(&north) };
        call.speak(ALICE);
        let reaches_bob = |to: &str| to == "bob" || (listens && to == "north/0");
        heard.extend(call.resume().sent.into_iter().filter(|sent| reaches_bob(&sent.to)).map(|sent| sent.bytes));
    }

    heard.retain(|bytes| bytes.ends_with(b"alice"));
    // Around a switch, a packet may arrive both by bearer and by unicast, and the client drops the second.
    heard.dedup();
    assert_eq!(heard, (1..=180).map(|sequence| ALICE.rtp(sequence)).collect::<Vec<_>>());
}

#[test]
fn packet_that_was_broadcast_before_a_member_listened_still_reaches_it_by_unicast() {
    let mut call = mapped_group(|_| {});
    call.request(ALICE);
    call.pause();
    call.speak(ALICE);

    call.listen(BOB, &north(1));
    call.speak(ALICE);

    assert_eq!(call.resume().bytes(BOB), [ALICE.rtp(1)]);
}
