//! The caller talks before anyone has answered, and its first words are buffered (§6.3.4.2.2).

use floorplane_engine::{Codec, OneStream};

use crate::support::*;

/// Makes a call in which Alice has sent this many frames into a buffer with room for ten. Also returns her packets.
fn alice_has_said(frames: u16) -> (TestCall, Vec<Vec<u8>>) {
    let mut call = TestCall::with(0, |call| call.buffer = 10 * FRAME);
    call.ask_implicitly(ALICE).assert_sent(["alice: Granted"]);
    let packets: Vec<_> = (0..frames).map(|sequence| ALICE.rtp(sequence)).collect();
    for packet in &packets {
        call.send_bytes(ALICE, Channel::Media, packet).assert_silent();
        call.advance(FRAME);
    }
    (call, packets)
}

#[test]
fn first_to_answer_hears_the_burst_from_its_start() {
    let (mut call, said) = alice_has_said(3);

    let answer = call.join(BOB);

    assert_eq!(answer.to(BOB)[0], "Taken alice");
    assert_eq!(answer.bytes(BOB)[1..], said);
    call.speak(ALICE).assert_sent(["bob: RTP alice"]);
}

#[test]
fn phone_whose_answer_starts_a_mix_for_phones_hears_the_burst_from_its_start() {
    let (mut call, said) = alice_has_said(3);
    call.configure(|call| call.mode = FloorMode::MultiTalker);
    call.set(ALICE, |alice| alice.format.codec = Some(Codec::AmrWb));
    call.join(BOB);

    let answer = call.put(CAROL, |carol| {
        carol.transport.floor = None;
        carol.participant.one_stream = OneStream::InGroups;
        carol.participant.format.codec = Some(Codec::AmrWb);
    });

    assert_eq!(answer.bytes(CAROL).len(), said.len());
}

#[test]
fn kept_speech_goes_ahead_of_live_speech() {
    let (mut call, mut said) = alice_has_said(3);
    call.pause();
    call.join(BOB);

    said.push(ALICE.rtp(3));
    call.send_bytes(ALICE, Channel::Media, &said[3]);

    assert_eq!(call.resume().bytes(BOB)[1..], said);
}

#[test]
fn full_buffer_keeps_the_start() {
    let (mut call, said) = alice_has_said(15);

    assert_eq!(call.counters().drops(DropReason::BufferFull), 5);
    assert_eq!(call.join(BOB).bytes(BOB)[1..], said[..10]);
    call.speak(ALICE).assert_sent(["bob: RTP alice"]);
}

#[test]
fn those_who_answer_within_a_second_of_the_first_hear_the_start_too() {
    let (mut call, _) = alice_has_said(1);
    call.join(BOB);
    call.speak(ALICE);

    call.advance(millis(999));
    call.join(CAROL).assert_sent(["carol: Taken alice", "carol: RTP alice", "carol: RTP alice"]);
    call.advance(millis(1));
    call.join(DAVE).assert_sent(["dave: Taken alice"]);
}

#[test]
fn burst_that_is_already_over_is_played_between_taken_and_idle() {
    let (mut call, _) = alice_has_said(1);
    call.release(ALICE);

    call.join(BOB).assert_sent(["bob: Taken alice", "bob: RTP alice", "bob: Idle"]);
}

#[test]
fn nothing_is_played_once_someone_else_has_talked() {
    let (mut call, _) = alice_has_said(1);
    call.join(BOB);
    call.release(ALICE);
    call.request(BOB);

    call.join(CAROL).assert_sent(["carol: Taken bob"]);
}

#[test]
fn words_of_a_caller_who_has_left_are_not_played() {
    let (mut call, _) = alice_has_said(3);
    call.leave(ALICE);

    call.join(BOB).assert_sent(["bob: Idle"]);
}

#[test]
fn buffer_serves_only_the_set_up() {
    let (mut call, _) = alice_has_said(1);
    call.join(BOB);
    call.release(ALICE);
    call.advance(secs(5));
    call.leave(BOB);

    call.request(ALICE).assert_sent(["alice: Deny 3"]);
}
