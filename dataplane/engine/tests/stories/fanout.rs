//! Copies: what they hold, in what order they leave, and what happens to those that wait.

use floorplane_engine::SLICE_COPIES;

use crate::outcome::Outcome;
use crate::support::*;

/// A call of this size needs several slices for each packet, and the last of them is not full.
const LARGE: u16 = 4 * SLICE_COPIES as u16 + 3;
/// The talker and the listener of a small call beside the large one.
const NEIGHBOURS: [Member; 2] = [Member(LARGE), Member(LARGE + 1)];
const LATECOMER: Member = Member(LARGE + 2);

/// Makes a large call in which Alice holds the floor. From then on copies wait instead of being sent.
fn large_call_beside(urgency: Urgency) -> TestCall {
    let mut call = TestCall::of(LARGE);
    call.open(1, LARGE..LARGE + 2, urgency);
    call.request(ALICE);
    call.request(NEIGHBOURS[0]);
    call.pause();
    call
}

/// How many copies were sent before the member's first.
fn copies_ahead_of(member: Member, outcome: &Outcome) -> usize {
    outcome.sent.iter().position(|sent| sent.to == member.name()).unwrap()
}

#[test]
fn media_passes_byte_for_byte() {
    let mut call = TestCall::of(3);
    call.request(ALICE);
    let marker_csrc_extension_padding: [&[u8]; 5] = [
        &[0xb1, 0xe0, 0xff, 0xff, 1, 2, 3, 4, 0xa0, 0, 0, 0],
        &[9, 9, 9, 9],
        &[0xbe, 0xde, 0, 1, 0x10, 0xaa, 0, 0],
        b"speech",
        &[0, 2],
    ];
    let packet = marker_csrc_extension_padding.concat();

    let outcome = call.send_bytes(ALICE, Channel::Media, &packet);

    assert_eq!([ALICE, BOB, CAROL].map(|member| outcome.bytes(member)), [vec![], vec![&packet[..]], vec![&packet[..]]]);
}

#[test]
fn end_to_end_media_is_not_read_past_its_header() {
    let mut call = TestCall::with(2, |call| call.end_to_end = true);
    call.request(ALICE);
    let mut padded_ciphertext = ALICE.rtp(1);
    padded_ciphertext[0] |= 0x20;

    assert_eq!(call.send_bytes(ALICE, Channel::Media, &padded_ciphertext).bytes(BOB), [&padded_ciphertext]);
}

#[test]
fn large_call_goes_out_in_slices_once_to_each_listener_and_in_order() {
    let mut call = large_call_beside(Urgency::Normal);
    let packets = [1, 2, 3].map(|sequence| ALICE.rtp(sequence));
    for packet in &packets {
        call.send_bytes(ALICE, Channel::Media, packet);
    }

    let mut outcome = call.next_slice();
    assert_eq!(outcome.sent.len(), SLICE_COPIES);
    outcome.extend(call.resume());

    assert_eq!(outcome.sent.len(), 3 * usize::from(LARGE - 1));
    assert!((1..LARGE).all(|listener| outcome.bytes(Member(listener)) == packets));
}

#[test]
fn small_call_waits_one_slice_at_most_for_a_large_one() {
    let mut call = large_call_beside(Urgency::Normal);
    call.speak(ALICE);
    call.speak(NEIGHBOURS[0]);

    assert!(copies_ahead_of(NEIGHBOURS[1], &call.resume()) <= SLICE_COPIES);
}

#[test]
fn equal_calls_end_one_after_the_other_and_a_small_one_behind_them_does_not_wait() {
    let mut node = TestCall::quiet(2);
    let (first, second) = (Member(100), Member(200));
    node.open(1, 100..200, Urgency::Normal);
    node.open(2, 200..300, Urgency::Normal);
    for talker in [ALICE, first, second] {
        node.request(talker);
    }

    node.pause();
    for talker in [first, second] {
        node.speak(talker);
    }
    assert_eq!(copies_ahead_of(Member(199), &node.resume()), 98);

    node.pause();
    for talker in [first, second, ALICE] {
        node.speak(talker);
    }
    assert_eq!(copies_ahead_of(BOB, &node.resume()), 2 * SLICE_COPIES);
}

#[test]
fn urgent_calls_go_first() {
    for urgency in [Urgency::ImminentPeril, Urgency::Emergency] {
        let mut call = large_call_beside(urgency);
        call.speak(ALICE);
        call.next_slice();
        call.speak(NEIGHBOURS[0]);

        assert_eq!(copies_ahead_of(NEIGHBOURS[1], &call.resume()), 0);
    }
}

#[test]
fn emergency_media_does_not_wait_for_the_backlog_of_an_ordinary_burst_that_has_ended() {
    let mut call = large_call_beside(Urgency::Emergency);
    for _ in 0..10 {
        call.speak(ALICE);
    }
    call.release(ALICE);
    call.speak(NEIGHBOURS[0]);

    let ahead = copies_ahead_of(NEIGHBOURS[1], &call.resume());

    assert!(ahead <= SLICE_COPIES, "{ahead} copies went first");
}

#[test]
fn floor_messages_overtake_waiting_media() {
    let mut call = large_call_beside(Urgency::Normal);
    call.speak(ALICE);
    call.next_slice();
    call.request(BOB);

    assert_eq!(call.next_slice().sent[0].describe(), "Position 1");
}

#[test]
fn taken_comes_before_a_bursts_first_packet_and_idle_after_its_last() {
    let mut call = TestCall::of(LARGE);
    call.pause();
    call.request(ALICE);
    call.speak(ALICE);
    call.speak(ALICE);
    call.release(ALICE);

    let outcome = call.resume();

    for listener in (1..LARGE).map(Member) {
        assert_eq!(outcome.to(listener), ["Taken alice", "RTP alice", "RTP alice", "Idle"]);
    }
}

#[test]
fn change_of_talker_keeps_each_burst_behind_its_own_taken() {
    let mut call = large_call_beside(Urgency::Normal);
    call.request(BOB);
    call.speak(ALICE);
    call.release(ALICE);
    call.speak(BOB);

    let outcome = call.resume();

    for listener in (2..LARGE).map(Member) {
        assert_eq!(outcome.to(listener), ["RTP alice", "Taken bob", "RTP bob"]);
    }
}

#[test]
fn waiting_media_still_goes_out_when_t1_ends_the_burst() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call.pause();
    call.speak(ALICE);
    call.advance(secs(4));

    call.resume().assert_sent(["alice: Idle", "bob: RTP alice", "bob: Idle"]);
}

#[test]
fn leaving_in_mid_fan_out_costs_nobody_else_a_copy() {
    let mut call = large_call_beside(Urgency::Normal);
    call.speak(ALICE);
    let mut outcome = call.next_slice();

    call.leave(BOB);
    call.leave(Member(LARGE - 2));
    outcome.extend(call.resume());

    for listener in 1..LARGE {
        assert_eq!(outcome.bytes(Member(listener)).len(), usize::from(listener != LARGE - 2), "listener {listener}");
    }
}

#[test]
fn joiner_in_mid_fan_out_starts_with_taken_and_the_next_packet() {
    let mut call = large_call_beside(Urgency::Normal);
    call.speak(ALICE);
    call.next_slice();

    call.join(LATECOMER);
    call.speak(ALICE);

    assert_eq!(call.resume().to(LATECOMER), ["Taken alice", "RTP alice"]);
}

#[test]
fn reused_leg_id_gets_nothing_that_was_meant_for_its_former_owner() {
    for (number, talker) in [(0, ALICE), (1, NEIGHBOURS[0])] {
        let mut call = large_call_beside(Urgency::Normal);
        call.speak(ALICE);
        call.request(BOB);

        call.leave(BOB);
        call.join_call(number, BOB);

        assert_eq!(call.resume().to(BOB), [format!("Taken {}", talker.name())]);
    }
}

#[test]
fn reused_call_id_gets_nothing_that_the_former_call_had_waiting() {
    let mut call = TestCall::of(2);
    call.pause();
    call.request(ALICE);
    call.speak(ALICE);

    call.end();
    call.leave(ALICE);
    call.leave(BOB);
    call.configure(|_| {});
    call.join(BOB);

    call.resume().assert_sent(["bob: Idle"]);
}

/// Sends at the highest rate allowed until a packet is refused, and returns how many were taken.
fn fill_up(call: &mut TestCall, talker: Member) -> usize {
    for taken in 0..100_000 {
        call.advance(secs(1) / MAX_TALKER_PPS);
        if call.speak(talker).drops == [DropReason::Overload] {
            return taken;
        }
    }
    panic!("what waits to be sent should have a bound");
}

#[test]
fn overloaded_call_refuses_media_but_still_serves_its_floor() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call.pause();
    let taken = fill_up(&mut call, ALICE);

    call.release(ALICE).assert_events(["alice Released(Release)", "Idle"]);

    assert_eq!(call.resume().to(BOB), [vec!["RTP alice"; taken], vec!["Idle"]].concat());
    call.request(ALICE);
    call.speak(ALICE).assert_sent(["bob: RTP alice"]);
}

#[test]
fn overloaded_call_does_not_crowd_out_its_neighbour() {
    let mut call = TestCall::of(2);
    call.open(1, 2..4, Urgency::Normal);
    call.request(ALICE);
    call.request(CAROL);
    call.pause();
    fill_up(&mut call, ALICE);

    call.speak(CAROL);
    call.release(CAROL);

    assert_eq!(call.resume().to(DAVE), ["RTP carol", "Idle"]);
}

#[test]
fn flood_of_floor_messages_is_refused_and_every_one_taken_is_answered() {
    without_rate_limits();
    let mut call = TestCall::of(2);
    call.pause();

    let taken = (0..10_000).filter(|_| call.release(BOB).drops.is_empty()).count();

    assert!(taken < 10_000);
    assert_eq!(call.counters().drops(DropReason::Overload), 10_000 - taken as u64);
    assert_eq!(call.resume().to(BOB).len(), taken);
}
