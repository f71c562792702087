//! The audio SSRC in Floor Granted and Floor Taken, and the Message Sequence Number (§8.2.3.10).

use crate::outcome::Outcome;
use crate::support::*;

/// The SSRC that both the talker and a listener are told.
#[track_caller]
fn announced(call: &mut TestCall, talker: Member) -> Ssrc {
    let outcome = call.request(talker);
    assert_eq!(outcome.message(talker).ssrc(), outcome.message(CAROL).ssrc());
    outcome.message(talker).ssrc().unwrap()
}

fn sequence(outcome: &Outcome, member: Member) -> u16 {
    outcome.message(member).sequence_number().unwrap()
}

#[test]
fn signalled_ssrc_comes_first() {
    let mut call = TestCall::of(3);
    call.set(ALICE, |alice| alice.ssrc = Some(Ssrc(77)));
    call.speak(ALICE);

    assert_eq!(announced(&mut call, ALICE), Ssrc(77));
}

#[test]
fn ssrc_of_the_request_is_used_until_media_shows_the_real_one() {
    let mut call = TestCall::of(3);
    call.set(ALICE, |alice| alice.ssrc = None);

    assert_eq!(announced(&mut call, ALICE), ALICE.header_ssrc());
    call.speak(ALICE);
    call.release(ALICE);
    assert_eq!(announced(&mut call, ALICE), ALICE.rtp_ssrc());
}

#[test]
fn ssrc_is_made_up_where_the_header_does_not_name_the_sender() {
    let mut call = TestCall::of(3);
    call.set(ALICE, |alice| alice.ssrc = None);
    call.set(ALICE, |alice| alice.floor_ssrc = Some(Ssrc(5)));

    assert!(![ALICE.header_ssrc(), Ssrc(5), SERVER].contains(&announced(&mut call, ALICE)));
}

#[test]
fn two_talkers_with_one_ssrc_are_announced_apart() {
    let mut call = TestCall::with(3, |call| call.mode = FloorMode::MultiTalker);
    call.set(ALICE, |alice| alice.ssrc = Some(Ssrc(77)));
    call.set(BOB, |bob| bob.ssrc = Some(Ssrc(77)));

    assert_eq!(announced(&mut call, ALICE), Ssrc(77));
    assert_ne!(announced(&mut call, BOB), Ssrc(77));
}

#[test]
fn holder_is_forwarded_whatever_its_ssrc() {
    let mut call = TestCall::of(2);
    call.set(ALICE, |alice| alice.ssrc = Some(Ssrc(77)));
    call.request(ALICE);

    let outcome = call.send_bytes(ALICE, Channel::Media, &ALICE.rtp(1));

    assert_eq!(outcome.assert_field(BOB, Field::Ssrc(ALICE.rtp_ssrc())).bytes(BOB)[1..], [ALICE.rtp(1)]);
}

#[test]
fn each_announcement_takes_one_number_for_all_its_copies() {
    let mut call = TestCall::of(3);
    let taken = call.request(ALICE);
    let first = sequence(&taken, BOB);

    assert_eq!(sequence(&taken, CAROL), first);
    assert_eq!(sequence(&call.join(DAVE), DAVE), first + 1);
    assert_eq!(sequence(&call.release(BOB), BOB), first + 2);
    let idle = call.release(ALICE);
    assert_eq!([ALICE, BOB, CAROL, DAVE].map(|member| sequence(&idle, member)), [first + 3; 4]);
    assert_eq!(sequence(&call.advance(secs(1)), BOB), first + 4);
}

#[test]
fn sequence_number_wraps_to_zero() {
    without_rate_limits();
    let mut call = TestCall::of(2);
    let first = sequence(&call.release(BOB), BOB);
    for _ in first..u16::MAX - 1 {
        call.release(BOB);
    }

    assert_eq!(sequence(&call.request(ALICE), BOB), u16::MAX);
    assert_eq!(sequence(&call.release(ALICE), BOB), 0);
    assert_eq!(sequence(&call.request(ALICE), BOB), 1);
}

#[test]
fn each_call_counts_for_itself() {
    let mut call = TestCall::of(2);
    call.open(1, 2..4, Urgency::Normal);
    let first = sequence(&call.request(ALICE), BOB);

    call.request(CAROL);

    assert_eq!(sequence(&call.release(ALICE), BOB), first + 1);
}
