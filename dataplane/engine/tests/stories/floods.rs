//! More valid floor messages arrive than a worker can answer and announce. Emergencies, commands and timers must still
//! get through.

use crate::outcome::Outcome;
use crate::support::*;

/// The members of the call beside the flood.
const CHIEF: Member = Member(6000);
const LISTENER: Member = Member(6001);
/// A worker sends this many slices in the time of one frame, which is 320,000 copies a second.
const SLICES_PER_FRAME: usize = 400;

/// Makes a group call with this many members, beside a call of two. From then on copies wait instead of being sent.
fn beside(members: u16, urgency: Urgency, edit: impl FnOnce(&mut CallConfig)) -> TestCall {
    let mut node = TestCall::with(members, |call| {
        call.timers.inactivity = None;
        call.timers.idle_count = 1;
        edit(call);
    });
    node.open(99, CHIEF.0..LISTENER.0 + 1, urgency);
    node.pause();
    node
}

fn press_and_release(node: &mut TestCall, member: Member, pairs: usize) -> Outcome {
    let mut outcome = Outcome::default();
    for _ in 0..pairs {
        outcome.extend(node.request(member));
        outcome.extend(node.release(member));
    }
    outcome
}

fn send_slices(node: &mut TestCall, slices: usize) -> Outcome {
    let mut outcome = Outcome::default();
    (0..slices).for_each(|_| outcome.extend(node.next_slice()));
    outcome
}

/// Makes ten calls of 500 members, who have all pressed and released until they were refused.
fn flooded(urgency_of_flood: Urgency, urgency_beside: Urgency) -> TestCall {
    let mut node = beside(2, urgency_beside, |_| {});
    for number in 1..=10 {
        node.open(number.into(), 500 * number..500 * (number + 1), urgency_of_flood);
    }
    let mut outcome = Outcome::default();
    for member in (0..6 * 5000).map(|step| Member(500 + step % 10 * 500 + step / 10 % 500)) {
        outcome.extend(press_and_release(&mut node, member, 1));
    }
    assert!(outcome.drops.contains(&DropReason::Overload));
    node
}

#[test]
fn emergency_speech_goes_ahead_of_a_large_calls_announcements() {
    let mut node = beside(5000, Urgency::Emergency, |_| {});
    node.request(CHIEF);
    node.resume();
    node.pause();

    press_and_release(&mut node, ALICE, 240);
    node.speak(CHIEF);

    assert_eq!(node.next_slice().to(LISTENER), ["RTP m6000"]);
}

#[test]
fn outdated_announcements_are_not_sent() {
    let mut node = beside(5000, Urgency::Normal, |_| {});

    press_and_release(&mut node, ALICE, 240);
    node.request(BOB);

    let outcome = node.resume();
    assert_eq!([CAROL, Member(4999)].map(|listener| outcome.to(listener)), [["Taken bob"]; 2]);
    assert_eq!(outcome.to(ALICE).last().unwrap(), "Taken bob");
}

#[test]
fn every_member_hears_of_a_floor_that_changes_faster_than_it_can_be_announced() {
    let mut node = beside(1000, Urgency::Normal, |_| {});

    let mut outcome = Outcome::default();
    for _ in 0..200 {
        press_and_release(&mut node, ALICE, 1);
        outcome.extend(node.next_slice());
    }

    assert!((1..1000).all(|listener| !outcome.bytes(Member(listener)).is_empty()));
}

#[test]
fn emergency_request_in_a_flooded_call_is_answered_long_before_its_turn() {
    let last = Member(4999);
    for is_upgrade in [false, true] {
        let mut node = beside(5000, Urgency::Normal, |_| {});
        node.set(last, |last| last.class = if is_upgrade { Class::Ordinary } else { Class::Emergency });
        node.resume();
        node.pause();
        node.request(ALICE);
        node.speak(ALICE);
        let denied = (1..4000).flat_map(|member| node.request(Member(member)).drops).count();
        assert!(denied > 0);

        if is_upgrade {
            node.configure(|call| call.urgency = Urgency::Emergency);
            node.ask_implicitly(last);
        } else {
            node.request(last);
        }

        assert_eq!(node.next_slice().to(ALICE), ["Granted", "Revoke 4"]);
        // The other lanes get their shares in the meantime. An announcement would take 313 slices to reach the last
        // member.
        let outcome = send_slices(&mut node, SLICES_PER_FRAME / 10);
        assert_eq!(outcome.to(last), ["Taken alice", "RTP alice", "Position 1"]);
        assert_eq!(node.release(ALICE).drops, []);
        assert_eq!(send_slices(&mut node, SLICES_PER_FRAME / 10).to(last), ["Granted"]);
    }
}

#[test]
fn quiet_call_is_answered_and_heard_beside_a_flood() {
    use Urgency::{Emergency, Normal};
    // Calls of the same urgency take turns, so one of them waits for a slice of each of the others.
    for (flood, quiet, slices) in [(Normal, Emergency, 1), (Normal, Normal, 30), (Emergency, Emergency, 30)] {
        let mut node = flooded(flood, quiet);

        assert_eq!(node.request(CHIEF).drops, []);
        assert_eq!(node.speak(CHIEF).drops, []);

        let outcome = send_slices(&mut node, slices);
        assert_eq!(outcome.to(CHIEF), ["Granted"], "{flood:?}, {quiet:?}");
        assert_eq!(outcome.to(LISTENER), ["Taken m6000", "RTP m6000"], "{flood:?}, {quiet:?}");
    }
}

#[test]
fn commands_and_timers_have_room_when_input_has_none() {
    let mut node = flooded(Urgency::Normal, Urgency::Normal);
    node.act(FloorAction::Request { leg: ALICE.id(), priority: None });

    assert!(!node.is_congested());
    node.advance(secs(4));
    assert_eq!(node.next_slice().to(ALICE), ["Granted", "Idle"]);
}

#[test]
fn worker_that_cannot_keep_up_with_its_input_refuses_that_of_busy_calls() {
    let mut node = beside(100, Urgency::Normal, |_| {});
    let taken = |node: &mut TestCall| (0..100).filter(|&member| node.release(Member(member)).drops.is_empty()).count();
    (0..5).for_each(|_| node.finish_reading(false));

    assert_eq!(taken(&mut node), 4);
    assert_eq!(node.request(CHIEF).drops, []);

    node.finish_reading(true);
    assert_eq!(taken(&mut node), 100);
}

#[test]
fn request_in_the_queue_can_be_withdrawn_in_a_flooded_call() {
    let mut node = beside(5000, Urgency::Normal, |_| {});
    node.request(ALICE);
    node.request(BOB);
    assert!((2..5000).any(|member| !node.ask_position(Member(member)).drops.is_empty()));

    node.release(BOB).assert_events(["bob Dequeued(Withdrawn)"]);
}

#[test]
fn talker_is_told_first_that_its_burst_has_ended() {
    let mut node = beside(5000, Urgency::Normal, |_| {});
    let last = Member(4999);
    node.request(last);
    node.resume();
    node.pause();

    node.advance(secs(4));

    assert_eq!(node.next_slice().to(last), ["Idle"]);
}

#[test]
fn ordinary_speech_loses_nothing_beside_endless_announcements() {
    for urgency in [Urgency::Normal, Urgency::Emergency] {
        let mut node = beside(5000, Urgency::Normal, |call| call.urgency = urgency);
        node.open(1, 7000..9000, Urgency::Normal);
        node.request(Member(7000));
        let mut outcome = node.resume();
        node.pause();

        for frame in 0..25 {
            node.speak(Member(7000));
            for half in 0..2 {
                press_and_release(&mut node, Member(2 * frame + half), 1);
                outcome.extend(send_slices(&mut node, SLICES_PER_FRAME / 2));
                node.advance(FRAME / 2);
            }
        }

        assert_eq!(outcome.to(Member(8999)).iter().filter(|got| got.starts_with("RTP")).count(), 25, "{urgency:?}");
    }
}

#[test]
fn announcements_that_cannot_replace_each_other_are_limited_by_their_copies() {
    let mut node = beside(5000, Urgency::Normal, |call| call.mode = FloorMode::MultiTalker);
    node.request(BOB);

    let outcome = press_and_release(&mut node, ALICE, 240);

    assert!(outcome.drops.contains(&DropReason::Overload));
    assert_eq!(node.talkers(), ["bob"]);
    assert!(node.resume().to(CAROL).len() <= 6);
}
