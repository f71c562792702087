//! Several talkers at once (§6.3.4.4.7a).

use floorplane_wire::mcpt::{ListBuf, Location};

use crate::support::*;

/// Makes a call of four members, of whom two may talk at once.
fn group() -> TestCall {
    TestCall::with(4, |call| call.mode = FloorMode::MultiTalker)
}

fn alice_and_bob_talk() -> TestCall {
    let mut call = group();
    call.request(ALICE);
    call.request(BOB);
    call
}

#[test]
fn second_talker_is_granted_and_taken_lists_both() {
    let mut call = group();
    call.request(ALICE);
    let [users, ssrcs] = &mut <[ListBuf; 2]>::default();

    call.request(BOB)
        .assert_sent(["bob: Granted", "alice, carol, dave: Taken bob"])
        .assert_field(BOB, indicator(0x8480))
        .assert_field(CAROL, indicator(0x8480))
        .assert_field(CAROL, Field::GrantedUsers(users.uris(["sip:alice@example.org", "sip:bob@example.org"]).unwrap()))
        .assert_field(CAROL, Field::Ssrcs(ssrcs.ssrcs([ALICE.rtp_ssrc(), BOB.rtp_ssrc()]).unwrap()));
}

#[test]
fn aliases_and_locations_follow_the_order_of_the_talkers_and_ssrcs_come_last() {
    let mut call = group();
    call.set(BOB, |bob| bob.alias = Some("sip:driver@example.org".into()));
    let area = Location::parse(&[5, 9]).unwrap();
    call.send(ALICE, MessageType::Request, &[Field::Location(area)]);
    let [aliases, places] = &mut <[ListBuf; 2]>::default();

    let taken = call.request(BOB);

    taken.assert_field(CAROL, Field::FunctionalAliases(aliases.uris(["", "sip:driver@example.org"]).unwrap()));
    taken.assert_field(CAROL, Field::Locations(places.locations([area, Location::NOT_PROVIDED]).unwrap()));
    assert!(matches!(taken.fields(CAROL).last(), Some(Field::Ssrcs(_))));
}

#[test]
fn talkers_hear_each_other_but_not_themselves() {
    let mut call = alice_and_bob_talk();

    call.speak(ALICE).assert_sent(["bob, carol, dave: RTP alice"]);
    call.speak(BOB).assert_sent(["alice, carol, dave: RTP bob"]);
    call.speak(CAROL).assert_sent(["carol: Revoke 3"]);
}

#[test]
fn request_beyond_the_limit_waits_for_a_free_place() {
    let mut call = alice_and_bob_talk();
    call.set(DAVE, |dave| dave.queueing = false);

    call.request(CAROL).assert_sent(["carol: Position 1"]);
    call.request(DAVE).assert_sent(["dave: Deny 1"]);
    call.release(ALICE).assert_sent([
        "carol: Released alice",
        "carol: Granted",
        "alice, bob, dave: Released alice",
        "alice, bob, dave: Taken carol",
    ]);
    assert_eq!(call.talkers(), ["bob", "carol"]);
}

#[test]
fn each_release_is_announced_and_idle_follows_only_the_last() {
    let mut call = alice_and_bob_talk();

    let first = call.release(ALICE);

    first.assert_sent(["alice, bob, carol, dave: Released alice"]);
    let fields = [Field::Ssrc(ALICE.rtp_ssrc()), Field::UserId("sip:alice@example.org"), indicator(0x8480)];
    assert_eq!(first.fields(CAROL), fields);
    call.release(BOB).assert_sent([
        "bob: Released bob",
        "bob: Idle",
        "alice, carol, dave: Released bob",
        "alice, carol, dave: Idle",
    ]);
}

#[test]
fn each_talker_has_its_own_t1_and_the_silent_one_is_told_only_who_goes_on() {
    let mut call = alice_and_bob_talk();

    call.talk_for(BOB, secs(4)).assert_sent(["bob, carol, dave: Released alice", "alice: Taken bob"]);
    assert_eq!(call.talkers(), ["bob"]);
}

#[test]
fn each_talker_has_its_own_t2_and_its_own_grace() {
    let mut call = group();
    call.configure(|call| call.timers.end_of_media = secs(60));
    call.request(ALICE);
    call.request(BOB);
    call.speak(ALICE);
    call.advance(secs(10));
    call.speak(BOB);

    call.exactly_after(secs(20)).assert_sent(["alice: Revoke 2"]);
    call.request(BOB).assert_sent(["bob: Granted"]);
    call.advance(secs(2));
    call.exactly_after(secs(1)).assert_sent(["alice, bob, carol, dave: Released alice"]);
    call.exactly_after(secs(7)).assert_sent(["bob: Revoke 2"]);
}

#[test]
fn talker_who_leaves_is_announced() {
    alice_and_bob_talk().leave(ALICE).assert_sent(["bob, carol, dave: Released alice"]);
}

#[test]
fn preemption_revokes_the_talker_of_the_lowest_priority() {
    let mut call = group();
    call.set(BOB, |bob| bob.priority = 5);
    call.set(CAROL, |carol| carol.class = Class::Preemptive);
    call.request(ALICE);
    call.request_at(BOB, 5);

    call.request(CAROL).assert_sent(["alice: Revoke 4", "carol: Position 1"]);
    call.release(ALICE);
    assert_eq!(call.talkers(), ["bob", "carol"]);
}

#[test]
fn among_equals_the_latest_granted_is_preempted_first() {
    let mut call = alice_and_bob_talk();
    call.set(CAROL, |carol| carol.class = Class::Preemptive);
    call.set(DAVE, |dave| dave.class = Class::Preemptive);

    call.request(CAROL).assert_sent(["bob: Revoke 4", "carol: Position 1"]);
    call.request(DAVE).assert_sent(["alice: Revoke 4", "dave: Position 2"]);
}

#[test]
fn member_who_may_not_talk_beside_others_waits_until_all_have_finished() {
    let mut call = alice_and_bob_talk();
    call.set(CAROL, |carol| carol.multi_talker = false);
    call.release(BOB);

    call.request(CAROL).assert_sent(["carol: Position 1"]);
    assert_eq!(call.request(DAVE).to(DAVE), ["Granted"]);
    call.release(ALICE);
    assert_eq!(call.release(DAVE).to(CAROL), ["Released dave", "Granted"]);
}

#[test]
fn free_place_is_not_given_past_a_waiting_request_of_higher_rank() {
    let mut call = group();
    call.set(CAROL, |carol| (carol.multi_talker, carol.priority) = (false, 5));
    call.request(ALICE);
    call.request_at(CAROL, 5);

    call.request(BOB).assert_sent(["bob: Position 2"]);
}

#[test]
fn late_joiner_is_told_of_all_talkers() {
    let users = &mut ListBuf::default();

    alice_and_bob_talk()
        .join(ERIN)
        .assert_sent(["erin: Taken bob"])
        .assert_field(ERIN, Field::GrantedUsers(users.uris(["sip:alice@example.org", "sip:bob@example.org"]).unwrap()));
}

#[test]
fn taken_is_still_sent_when_the_identities_do_not_fit_in_a_list() {
    let mut call = group();
    for talker in [ALICE, BOB] {
        call.set(talker, |member| member.user = format!("sip:{}@{}", talker.name(), "x".repeat(200)).into());
    }
    call.request(ALICE);
    let ssrcs = &mut ListBuf::default();

    call.request(BOB)
        .assert_sent(["bob: Granted", "alice, carol, dave: Taken bob"])
        .assert_field(CAROL, Field::Ssrcs(ssrcs.ssrcs([ALICE.rtp_ssrc(), BOB.rtp_ssrc()]).unwrap()));
}
