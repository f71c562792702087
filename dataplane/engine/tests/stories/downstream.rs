//! The controlling function, with a server that has many users behind it (§6.3.5; TS 23.379 §10.9.1.4).

use floorplane_engine::Participant;

use crate::outcome::Outcome;
use crate::support::trees::{track, tracked};
use crate::support::*;

const PARTNER: Member = ERIN;
const USERS: [&str; 3] = ["sip:ann@partner", "sip:ben@partner", "sip:cy@partner"];

fn with_partner(rights: impl FnOnce(&mut Participant)) -> TestCall {
    let mut call = TestCall::quiet(2);
    call.set(PARTNER, |partner| {
        partner.downstream = true;
        rights(partner);
    });
    call
}

fn track_of(user: u32) -> Vec<u8> {
    track(true, "member", &[user])
}

fn ask(call: &mut TestCall, user: u32, participant_type: &str, priority: u8) -> Outcome {
    let track = track(true, participant_type, &[user]);
    let name = Field::UserId(USERS[user as usize % 3]);
    call.send(
        PARTNER,
        MessageType::Request,
        &[Field::Priority(priority), name, tracked(&track), Field::Ssrc(Ssrc(user))],
    )
}

fn release(call: &mut TestCall, user: u32) -> Outcome {
    call.send(PARTNER, MessageType::Release, &[tracked(&track_of(user))])
}

#[test]
fn each_user_behind_a_server_has_its_own_place() {
    let mut call = with_partner(|_| {});

    let outcome = ask(&mut call, 0, "member", 0);
    outcome.assert_sent(["erin: Granted", "alice, bob: Taken ann"]).assert_field(PARTNER, tracked(&track_of(0)));
    outcome.assert_field(ALICE, Field::Ssrc(Ssrc(0)));
    ask(&mut call, 1, "member", 0).assert_sent(["erin: Position 1"]).assert_field(PARTNER, tracked(&track_of(1)));
    call.request(BOB).assert_sent(["bob: Position 2"]);
    ask(&mut call, 2, "member", 0).assert_sent(["erin: Position 3"]);
    ask(&mut call, 1, "member", 0).assert_sent(["erin: Position 1"]);
    assert_eq!(call.queue(), ["erin", "bob", "erin"]);

    release(&mut call, 2).assert_sent(["erin: Taken ann"]).assert_events(["erin Dequeued(Withdrawn)"]);
    let outcome = release(&mut call, 0);
    outcome.assert_sent(["erin: Granted", "alice, bob: Taken ben"]).assert_field(PARTNER, tracked(&track_of(1)));
}

#[test]
fn server_gives_its_users_no_more_than_its_own_rights() {
    let mut call = with_partner(|partner| (partner.priority, partner.class) = (10, Class::Preemptive));
    call.set(ALICE, |alice| alice.class = Class::Preemptive);
    call.request(BOB);

    ask(&mut call, 0, "member", 200).assert_sent(["erin: Position 1"]);
    ask(&mut call, 1, "emergency", 200).assert_sent(["bob: Revoke 4", "erin: Position 1"]);
    call.release(BOB).assert_field(PARTNER, Field::Priority(10));
    release(&mut call, 0);
    release(&mut call, 1);
    call.request(ALICE);
    ask(&mut call, 2, "emergency", 200).assert_sent(["erin: Position 1"]);
}

#[test]
fn participant_type_of_another_make_has_the_class_of_the_leg() {
    let mut call = with_partner(|partner| {
        partner.priority = 255;
        partner.class = Class::Preemptive;
        partner.preempt_from = 100;
    });
    call.request(BOB);

    ask(&mut call, 0, "first responder", 99).assert_sent(["erin: Position 1"]);
    ask(&mut call, 1, "first responder", 100).assert_sent(["bob: Revoke 4", "erin: Position 1"]);
}

#[test]
fn client_cannot_speak_for_others() {
    let mut call = with_partner(|_| {});
    let pose = |call: &mut TestCall, user| {
        let track = track(true, "emergency", &[user]);
        call.send(ALICE, MessageType::Request, &[Field::UserId(USERS[0]), tracked(&track)])
    };

    pose(&mut call, 0).assert_sent(["alice: Granted", "bob, erin: Taken alice"]);
    pose(&mut call, 1).assert_sent(["alice: Granted"]);
}

#[test]
fn media_of_a_server_passes_only_for_a_talker_behind_it_and_is_never_revoked() {
    let mut call = with_partner(|_| {});
    call.request(ALICE);
    call.speak(PARTNER).assert_dropped(DropReason::NoFloor);
    ask(&mut call, 0, "member", 0);
    call.release(ALICE);

    call.speak(PARTNER).assert_sent(["alice, bob: Taken ann", "alice, bob: RTP erin"]);
    release(&mut call, 0);
    call.advance(millis(199));
    call.speak(PARTNER).assert_sent(["alice, bob: RTP erin"]);
    call.advance(millis(1));
    call.speak(PARTNER).assert_dropped(DropReason::NoFloor);
}

#[test]
fn server_that_leaves_takes_all_of_its_users_along() {
    let mut call = with_partner(|_| {});
    (0..3).for_each(|user| _ = ask(&mut call, user, "member", 0));
    call.request(BOB);

    call.leave(PARTNER).assert_sent(["bob: Granted", "alice: Taken bob"]);
    assert!(call.queue().is_empty());
}

#[test]
fn users_of_one_server_are_not_alone_and_can_fill_the_longest_queue() {
    let mut call = TestCall::with(0, |call| call.queue_depth = 253);
    call.set(PARTNER, |partner| partner.downstream = true);

    ask(&mut call, 0, "member", 0).assert_sent(["erin: Granted"]);
    (1..=253).for_each(|user| _ = ask(&mut call, user, "member", 0));
    ask(&mut call, 254, "member", 0).assert_sent(["erin: Deny 7"]);
    call.take_over();

    release(&mut call, 0).assert_field(PARTNER, tracked(&track_of(1)));
    ask(&mut call, 254, "member", 0).assert_sent(["erin: Position 253"]);
}

#[test]
fn probe_is_answered_without_using_up_a_number() {
    let mut call = with_partner(|_| {});
    let number = call.request(ALICE).message(BOB).sequence_number().unwrap();

    let outcome = call.send_for_ack(PARTNER, MessageType::Release, &[tracked(&track(false, "server", &[9]))]);

    outcome
        .assert_sent(["erin: Ack Release", "erin: Taken alice"])
        .assert_field(PARTNER, Field::SequenceNumber(number));
}

#[test]
fn server_cannot_stop_the_media_of_all_its_users() {
    let mut call = with_partner(|_| {});
    call.send(PARTNER, MessageType::UnicastMediaFlowControl, &[Field::MediaFlow(false)]);
    call.request(ALICE);

    call.speak(ALICE).assert_sent(["bob, erin: RTP alice"]);
}
