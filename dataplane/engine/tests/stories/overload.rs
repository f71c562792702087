//! A worker that is offered more speech than it can copy drops the oldest, starting with that of ordinary calls.

use floorplane_engine::Latency;

use crate::outcome::Outcome;
use crate::support::*;

/// With a slice each millisecond, the worker makes 320 copies in a frame: two calls' worth.
const LISTENERS: u16 = 160;

/// Makes calls that each have a talker. From then on copies are sent only by [`run`].
fn talking(urgencies: &[Urgency]) -> (TestCall, Vec<Member>) {
    let mut node = TestCall::quiet(2);
    let mut talkers = Vec::new();
    for (number, &urgency) in (1..).zip(urgencies) {
        let first = 200 * number;
        node.open(number.into(), first..first + LISTENERS + 1, urgency);
        node.request(Member(first));
        talkers.push(Member(first));
    }
    node.pause();
    (node, talkers)
}

/// Returns what was sent, and the longest delay in the last frame.
fn run(node: &mut TestCall, talkers: &[Member], frames: usize) -> (Outcome, Duration) {
    let (mut all, mut delay) = (Outcome::default(), Duration::ZERO);
    for _ in 0..frames {
        delay = Duration::ZERO;
        talkers.iter().for_each(|&talker| all.extend(node.speak(talker)));
        for _ in 0..FRAME.as_millis() {
            let slice = node.next_slice();
            for &(Latency::Forward(received) | Latency::Access(received)) in &slice.latencies {
                delay = delay.max(node.now().since(received));
            }
            all.extend(slice);
            node.advance(millis(1));
        }
    }
    (all, delay)
}

fn heard(outcome: &Outcome, talker: Member) -> usize {
    outcome.bytes(Member(talker.0 + LISTENERS)).len()
}

#[test]
fn twice_the_load_is_shed_by_age_and_the_emergency_call_loses_nothing() {
    let (mut node, talkers) = talking(&[Urgency::Normal, Urgency::Normal, Urgency::Normal, Urgency::Emergency]);

    let (mut outcome, delay) = run(&mut node, &talkers, 150);
    outcome.extend(node.resume());

    assert!(delay <= millis(140), "{delay:?}");
    assert_eq!(heard(&outcome, talkers[3]), 150);
    let ordinary: Vec<_> = talkers[..3].iter().map(|&talker| heard(&outcome, talker)).collect();
    assert!(ordinary.iter().all(|heard| (45..=60).contains(heard)), "{ordinary:?}");
    assert_eq!(ordinary.iter().sum::<usize>() as u64 + node.counters().drops(DropReason::Stale), 3 * 150);
    for &talker in &talkers {
        assert_eq!(outcome.bytes(Member(talker.0 + 1)), outcome.bytes(Member(talker.0 + LISTENERS)));
    }
}

#[test]
fn floor_request_is_answered_in_the_next_slice_of_an_overloaded_worker() {
    let (mut node, talkers) = talking(&[Urgency::Normal; 4]);
    run(&mut node, &talkers, 50);

    node.request(ALICE);

    assert_eq!(node.next_slice().sent[0].describe(), "Granted");
}

#[test]
fn delay_is_normal_again_a_few_frames_after_the_overload() {
    let (mut node, talkers) = talking(&[Urgency::Normal; 4]);
    run(&mut node, &talkers, 100);

    let (_, delay) = run(&mut node, &talkers[..1], 15);

    assert_eq!(delay, millis(9));
}

#[test]
fn stall_of_a_worker_with_time_to_spare_loses_nothing() {
    let (mut node, talkers) = talking(&[Urgency::Normal]);
    node.speak(talkers[0]);
    let mut outcome = node.next_slice();
    for _ in 0..10 {
        node.advance(FRAME);
        node.speak(talkers[0]);
    }

    outcome.extend(run(&mut node, &talkers, 20).0);

    assert_eq!(heard(&outcome, talkers[0]), 31);
}

#[test]
fn emergency_speech_is_shed_only_beyond_the_mouth_to_ear_budget() {
    let (mut node, talkers) = talking(&[Urgency::Emergency; 4]);

    let (_, delay) = run(&mut node, &talkers, 100);

    assert!((millis(300)..=millis(360)).contains(&delay), "{delay:?}");
}

#[test]
fn ordinary_call_changes_talker_while_emergency_calls_take_all_of_the_worker() {
    let (mut node, talkers) = talking(&[Urgency::Emergency; 4]);
    node.request(ALICE);
    run(&mut node, &talkers, 50);
    node.speak(ALICE);
    node.release(ALICE);
    node.request(BOB);

    let (outcome, _) = run(&mut node, &talkers, 1);

    assert_eq!(outcome.to(BOB), ["RTP alice", "Granted"]);
}

#[test]
fn call_that_becomes_an_emergency_leaves_the_ordinary_lane_at_once() {
    let (mut node, talkers) = talking(&[Urgency::Emergency; 4]);
    node.request(ALICE);
    run(&mut node, &talkers, 50);
    node.speak(ALICE);
    node.configure(|call| call.urgency = Urgency::Emergency);
    run(&mut node, &talkers, 1);

    let (outcome, _) = run(&mut node, &[&talkers[..], &[ALICE]].concat(), 10);

    assert_eq!(outcome.to(BOB).len(), 10, "{:?}", outcome.to(BOB));
}

#[test]
fn queue_and_pool_that_are_full_of_ordinary_speech_still_take_urgent_speech() {
    for packet_bytes in [45, 1400] {
        let mut node = TestCall::quiet(2);
        node.configure(|call| call.urgency = Urgency::ImminentPeril);
        node.request(ALICE);
        for number in 1..=32 {
            node.open(number.into(), 2 * number..2 * number + 2, Urgency::Normal);
            node.request(Member(2 * number));
        }
        node.pause();
        let mut send = |talker: Member| {
            let mut packet = talker.rtp(1);
            packet.resize(packet_bytes, 0);
            node.send_bytes(talker, Channel::Media, &packet).drops
        };

        let refusal = (0..10_000).map(|step| send(Member(2 + 2 * (step % 32)))).find(|drops| !drops.is_empty());

        assert_eq!(refusal.unwrap(), [DropReason::Overload]);
        assert!((0..100).all(|_| send(ALICE).is_empty()));
    }
}
