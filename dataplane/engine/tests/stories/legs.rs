//! What differs from leg to leg: media stop and resume, hold, `mc_floor_ssrc`, Release 13 clients,
//! and several devices of one user.

use crate::dispatch::cancel;
use crate::outcome::Outcome;
use crate::support::*;

fn media_flow(call: &mut TestCall, member: Member, flowing: bool) -> Outcome {
    call.send(member, MessageType::UnicastMediaFlowControl, &[Field::MediaFlow(flowing)])
}

fn field_ids(outcome: &Outcome, member: Member) -> Vec<u8> {
    outcome.fields(member).iter().map(Field::id).collect()
}

/// Makes a call in which Bob is Alice's second device and Dave is a dispatcher.
fn alice_has_two_devices(mode: FloorMode) -> TestCall {
    let mut call = TestCall::with(4, |call| call.mode = mode);
    call.set(BOB, |device| device.user = "sip:alice@example.org".into());
    call.set(DAVE, |dave| dave.dispatcher = true);
    call
}

#[test]
fn member_stops_and_resumes_its_own_media() {
    let mut call = TestCall::of(3);
    call.request(ALICE);

    media_flow(&mut call, BOB, false).assert_silent();
    assert!(call.status(BOB).media_stopped);
    call.speak(ALICE).assert_sent(["carol: RTP alice"]);
    media_flow(&mut call, BOB, true).assert_silent();
    call.speak(ALICE).assert_sent(["bob, carol: RTP alice"]);
}

#[test]
fn stopped_media_lasts_across_bursts_and_changes_while_floor_messages_go_on() {
    let mut call = TestCall::of(3);
    media_flow(&mut call, BOB, false);
    call.set(BOB, |bob| bob.priority = 3);

    for _ in 0..2 {
        call.request(ALICE).assert_sent(["alice: Granted", "bob, carol: Taken alice"]);
        call.speak(ALICE).assert_sent(["carol: RTP alice"]);
        call.release(ALICE).assert_sent(["alice, bob, carol: Idle"]);
    }
}

#[test]
fn member_with_stopped_media_can_still_talk() {
    let mut call = TestCall::of(2);
    media_flow(&mut call, BOB, false);
    call.request(BOB);

    call.speak(BOB).assert_sent(["alice: RTP bob"]);
}

#[test]
fn held_leg_gets_no_media_but_follows_the_floor() {
    let mut call = TestCall::of(3);
    call.set(BOB, |bob| bob.hold = true);

    call.request(ALICE).assert_sent(["alice: Granted", "bob, carol: Taken alice"]);
    call.speak(ALICE).assert_sent(["carol: RTP alice"]);
    call.set(BOB, |bob| bob.hold = false);
    call.speak(ALICE).assert_sent(["bob, carol: RTP alice"]);
}

#[test]
fn held_leg_loses_the_floor_and_cannot_take_it() {
    let mut call = TestCall::of(2);
    call.request(ALICE);

    call.set(ALICE, |alice| alice.hold = true).assert_sent(["alice: Revoke 3", "alice, bob: Idle"]);
    call.speak(ALICE).assert_dropped(DropReason::Hold);
    call.request(ALICE).assert_sent(["alice: Deny 5"]);
}

#[test]
fn hold_stops_both_directions_without_floor_control() {
    let mut call = TestCall::with(2, |call| call.mode = FloorMode::None);
    call.set(ALICE, |alice| alice.hold = true);

    call.speak(ALICE).assert_dropped(DropReason::Hold);
    call.speak(BOB).assert_silent();
}

#[test]
fn floor_ssrc_goes_in_the_header_of_that_legs_messages_only() {
    let mut call = TestCall::of(3);
    call.set(BOB, |bob| bob.floor_ssrc = Some(Ssrc(5)));

    let grant = call.request(ALICE);

    assert_eq!([ALICE, BOB, CAROL].map(|member| grant.message(member).header_ssrc()), [SERVER, Ssrc(5), SERVER]);
    assert_eq!(grant.fields(BOB), grant.fields(CAROL));
    assert_eq!(call.request(BOB).message(BOB).header_ssrc(), Ssrc(5));
    assert_eq!(call.send_bytes(ALICE, Channel::Media, &ALICE.rtp(1)).bytes(BOB), [ALICE.rtp(1)]);
}

#[test]
fn relay_applies_floor_ssrc_too() {
    let mut call = TestCall::with(2, |call| call.kind = CallKind::Relay);
    call.set(BOB, |bob| bob.floor_ssrc = Some(Ssrc(5)));

    assert_eq!(call.request(ALICE).message(BOB).header_ssrc(), Ssrc(5));
}

#[test]
fn legacy_leg_gets_only_release_13_fields_and_messages() {
    let mut call = TestCall::with(3, |call| call.mode = FloorMode::MultiTalker);
    call.set(ALICE, |alice| alice.alias = Some("sip:driver@example.org".into()));
    call.set(BOB, |bob| bob.legacy = true);

    let grant = call.request(ALICE);

    assert_eq!(field_ids(&grant, BOB), [4, 5, 8, 13, 14]);
    grant.assert_field(BOB, PLAIN).assert_field(CAROL, indicator(0x8480));
    call.release(ALICE).assert_sent([
        "alice: Released alice",
        "alice: Idle",
        "carol: Released alice",
        "bob, carol: Idle",
    ]);
}

#[test]
fn legacy_leg_gets_no_indicator_where_it_would_drop_the_message() {
    let mut call = TestCall::with(2, |call| call.urgency = Urgency::Emergency);
    call.set(BOB, |bob| bob.legacy = true);
    call.request(ALICE);

    assert_eq!(field_ids(&call.request(BOB), BOB), [3]);
    assert_eq!(field_ids(&call.set(BOB, |bob| bob.receive_only = true), BOB), [2]);
    assert_eq!(field_ids(&call.speak(BOB), BOB), [2]);
}

#[test]
fn legacy_leg_is_given_a_placeholder_for_a_private_talker() {
    let mut call = TestCall::of(2);
    call.set(ALICE, |alice| alice.privacy = true);
    call.set(BOB, |bob| bob.legacy = true);

    call.request(ALICE).assert_field(BOB, Field::GrantedParty("anonymous@anonymous.invalid"));
}

#[test]
fn legacy_leg_learns_of_a_cancellation_by_deny() {
    let mut call = TestCall::of(2);
    call.set(BOB, |bob| bob.legacy = true);
    call.request(ALICE);
    call.request(BOB);

    call.act(FloorAction::ClearQueue).assert_sent(["bob: Deny 255"]);
}

#[test]
fn legacy_talker_beside_another_has_its_release_answered_by_taken() {
    let mut call = TestCall::with(2, |call| call.mode = FloorMode::MultiTalker);
    call.set(BOB, |bob| bob.legacy = true);
    call.request(ALICE);
    call.request(BOB);

    call.release(BOB).assert_sent(["alice: Released bob", "bob: Taken alice"]);
}

#[test]
fn legacy_listener_is_told_who_goes_on_when_one_of_two_talkers_stops() {
    let mut call = TestCall::with(3, |call| call.mode = FloorMode::MultiTalker);
    call.set(CAROL, |carol| carol.legacy = true);
    call.request(ALICE);
    call.request(BOB);

    call.release(BOB).assert_sent(["alice, bob: Released bob", "carol: Taken alice"]);
}

#[test]
fn users_second_device_is_a_listener_like_any_other() {
    let mut call = alice_has_two_devices(FloorMode::Single);
    call.request(ALICE).assert_sent(["alice: Granted", "bob, carol, dave: Taken alice"]);

    call.speak(ALICE).assert_sent(["bob, carol, dave: RTP alice"]);
    call.release(BOB).assert_sent(["bob: Taken alice"]);
    assert_eq!(call.request(BOB).to(BOB), ["Position 1"]);
    assert_eq!(call.talkers(), ["alice"]);
}

#[test]
fn cancelling_a_user_cancels_all_its_devices() {
    let mut call = alice_has_two_devices(FloorMode::Single);
    for member in [CAROL, ALICE, BOB] {
        call.request(member);
    }

    let outcome = cancel(&mut call, DAVE, &["sip:alice@example.org"]);

    assert_eq!([outcome.to(ALICE), outcome.to(BOB)], [["Cancelled dave"]; 2]);
}

#[test]
fn ssrc_in_a_revoke_request_picks_one_device() {
    let mut call = alice_has_two_devices(FloorMode::MultiTalker);
    call.request(ALICE);
    call.request(BOB);

    let second_device = [Field::RevokeUserId("sip:alice@example.org"), Field::Ssrc(BOB.rtp_ssrc())];
    call.send(DAVE, MessageType::RevokeRequest, &second_device).assert_sent(["bob: Revoke 7"]);
}
