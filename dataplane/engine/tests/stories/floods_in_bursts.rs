//! Members keep pressing while someone talks. The talker's speech waits for the messages that they cause, but it must
//! not be lost because of them.

use crate::outcome::Outcome;
use crate::support::*;

/// This gives 320,000 copies a second, as in `floods.rs`.
const SLICES_PER_FRAME: usize = 400;

/// How many packets of speech the listener gets in this many slices.
fn heard(node: &mut TestCall, slices: usize, listener: Member) -> usize {
    let address = listener.name();
    let of_slice =
        |sent: Outcome| sent.sent.iter().filter(|s| s.to == address && s.port.channel == Channel::Media).count();
    (0..slices).map(|_| of_slice(node.next_slice())).sum()
}

/// Returns how many of 150 packets were heard, and how many were shed.
fn own_flood(members: u16, urgency: Urgency, pairs: u16) -> (usize, u64) {
    let mut node = TestCall::with(members, |call| (call.mode, call.urgency) = (FloorMode::MultiTalker, urgency));
    node.request(BOB);
    node.pause();
    let mut got = 0;
    for frame in 0..150 {
        node.speak(BOB);
        for pair in 0..pairs {
            node.request(Member(10 + frame + pair));
            node.release(Member(10 + frame + pair));
        }
        got += heard(&mut node, SLICES_PER_FRAME, CAROL);
        node.advance(FRAME);
    }
    got += heard(&mut node, 100 * SLICES_PER_FRAME, CAROL);
    (got, node.counters().drops(DropReason::Stale))
}

#[test]
fn emergency_speech_outlasts_presses_in_its_own_multi_talker_call() {
    assert_eq!(own_flood(5000, Urgency::Emergency, 0), (150, 0));
    assert_eq!(own_flood(5000, Urgency::Emergency, 1), (150, 0));
}

#[test]
fn ordinary_speech_outlasts_presses_in_its_own_multi_talker_call() {
    assert_eq!(own_flood(3000, Urgency::Normal, 0), (150, 0));
    assert_eq!(own_flood(3000, Urgency::Normal, 1), (150, 0));
}

/// Each press is still being announced when the next comes, and the worker cannot keep up with its input.
#[test]
fn emergency_requests_are_not_refused_for_the_ones_before() {
    let mut node = TestCall::with(200, |call| call.mode = FloorMode::MultiTalker);
    node.set(ALICE, |alice| alice.class = Class::Emergency);
    node.request(BOB);
    node.pause();

    for _ in 0..50 {
        (0..5).for_each(|_| node.finish_reading(false));
        for _ in 0..3 {
            assert_eq!(node.request(ALICE).drops, []);
            node.release(ALICE);
        }
        node.speak(BOB);
        assert_eq!(heard(&mut node, SLICES_PER_FRAME, CAROL), 1);
        node.advance(5 * FRAME);
    }
}

/// Runs a quiet call of 2,000 members with one talker beside four multi-talker calls of 200. Speech uses 44 % of the
/// worker.
fn flood_beside(urgency: Urgency, pairs: u16) -> usize {
    let mut node = TestCall::with(2000, |call| call.urgency = urgency);
    node.request(BOB);
    let firsts = [3000, 3200, 3400, 3600];
    for first in firsts {
        node.open_with(first.into(), first..first + 200, |call| {
            call.mode = FloorMode::MultiTalker;
            call.urgency = urgency;
        });
        node.request(Member(first));
    }
    node.pause();
    let mut got = 0;
    for frame in 0..150 {
        node.speak(BOB);
        for first in firsts {
            node.speak(Member(first));
            for pair in 0..pairs {
                let member = Member(first + 1 + (frame * pairs + pair) % 199);
                node.request(member);
                node.release(member);
            }
        }
        got += heard(&mut node, SLICES_PER_FRAME, CAROL);
        node.advance(FRAME);
    }
    got + heard(&mut node, 100 * SLICES_PER_FRAME, CAROL)
}

#[test]
fn quiet_emergency_call_loses_nothing_beside_flooded_ones_that_have_a_talker() {
    assert_eq!([0, 4, 40].map(|pairs| flood_beside(Urgency::Emergency, pairs)), [150; 3]);
}

#[test]
fn quiet_ordinary_call_loses_nothing_beside_flooded_ones_that_have_a_talker() {
    assert_eq!([0, 4, 40].map(|pairs| flood_beside(Urgency::Normal, pairs)), [150; 3]);
}
