//! Floods in calls that span workers, follow an upstream or relay.

use crate::outcome::Outcome;
use crate::support::trees::*;
use crate::support::workers::*;
use crate::support::*;

#[test]
fn worker_that_is_slower_than_the_calls_home_holds_up_no_emergency() {
    without_rate_limits();
    let mut node = TestNode::with(&[0, 0, 1]);
    node.configure(0, |call| call.mode = FloorMode::MultiTalker);
    node.open(1, 0);
    node.configure(1, |call| call.urgency = Urgency::Emergency);
    node.join(DAVE, 0, 1);
    node.join(ERIN, 1, 1);
    node.request(BOB);
    node.workers[1].pause();
    for _ in 0..12_000 {
        node.request(ALICE);
        node.release(ALICE);
    }

    node.request(DAVE).assert_sent(["dave: Granted"]);
    node.speak(DAVE);

    assert_eq!(node.workers[1].next_slice().to(ERIN), ["Taken dave", "RTP dave"]);
    assert!(!node.workers[1].is_congested());
}

#[test]
fn call_under_an_emergency_call_sends_as_an_emergency() {
    on_both(
        |_| {},
        |mut tree| {
            tree.at(ROOT, |root| root.configure(|call| call.urgency = Urgency::Emergency));
            tree.request(ALICE);
            let leaf = &mut tree.calls[LEAF];
            leaf.open(1, 1000..1100, Urgency::Normal);
            leaf.request(Member(1000));
            leaf.pause();
            leaf.speak(Member(1000));

            tree.speak(ALICE);

            assert_eq!(tree.calls[LEAF].next_slice().sent[0].describe(), "RTP alice");
        },
    );
}

#[test]
fn busy_follower_takes_the_upstreams_floor_taken() {
    on_both(
        |_| {},
        |mut tree| {
            tree.at(ROOT, |root| root.configure(|call| call.urgency = Urgency::Emergency));
            let leaf = &mut tree.calls[LEAF];
            leaf.pause();
            (0..5).for_each(|_| leaf.finish_reading(false));
            (0..4).for_each(|_| _ = leaf.release(DAVE));

            let mut outcome = tree.request(ALICE);
            outcome.extend(tree.speak(ALICE));
            outcome.extend(tree.at(LEAF, TestCall::resume));

            assert_eq!(outcome.to(CAROL), ["Taken alice", "RTP alice"]);
        },
    );
}

#[test]
fn busy_follower_takes_the_upstreams_floor_idle() {
    on_both(
        |_| {},
        |mut tree| {
            tree.request(ALICE);
            let leaf = &mut tree.calls[LEAF];
            leaf.pause();
            (0..5).for_each(|_| leaf.finish_reading(false));
            (0..4).for_each(|_| _ = leaf.release(DAVE));

            let mut outcome = tree.release(ALICE);
            outcome.extend(tree.at(LEAF, TestCall::resume));

            assert_eq!(outcome.to(CAROL), ["Idle"]);
        },
    );
}

#[test]
fn release_of_a_pre_empted_talker_on_another_worker_is_taken() {
    let mut node = TestNode::with(&[0, 1, 1]);
    node.put(ALICE, |alice| alice.participant.class = Class::Emergency);
    node.request(BOB);
    assert_eq!(node.request(ALICE).to(BOB), ["Revoke 4"]);
    node.workers[1].pause();
    (0..5).for_each(|_| node.workers[1].finish_reading(false));
    (0..4).for_each(|_| _ = node.request(CAROL));

    let outcome = node.release(BOB);

    assert_eq!((outcome.drops.clone(), outcome.to(ALICE)), (vec![], vec!["Granted".to_string()]));
}

#[test]
fn slow_worker_has_the_home_refuse_input_and_its_members_miss_nothing() {
    without_rate_limits();
    let mut node = TestNode::with(&[0, 0, 1, 0, 0]);
    node.configure(0, |call| call.mode = FloorMode::MultiTalker);
    node.request(BOB);
    node.workers[1].pause();
    let mut outcome = Outcome::default();
    for _ in 0..300 {
        outcome.extend(node.request(ALICE));
        outcome.extend(node.release(ALICE));
    }
    assert!(outcome.drops.contains(&DropReason::Overload));

    outcome.extend(node.workers[1].resume());
    outcome.extend(node.advance(secs(2)));
    outcome.extend(node.request(DAVE));
    outcome.extend(node.release(BOB));

    let (at_home, remote) = (outcome.to(ERIN), outcome.to(CAROL));
    assert_eq!(remote, at_home);
    assert_eq!(remote[remote.len() - 2..], ["Taken dave", "Released bob"]);
}

#[test]
fn ordinary_users_of_a_server_on_another_worker_hold_up_no_emergency() {
    without_rate_limits();
    let mut node = TestNode::with(&[0, 1]);
    node.put(BOB, |server| (server.participant.downstream, server.participant.class) = (true, Class::Emergency));
    node.open(1, 0);
    node.configure(1, |call| call.urgency = Urgency::Emergency);
    node.join(DAVE, 0, 1);
    node.join(ERIN, 1, 1);
    node.workers[1].pause();
    let (user, mut refused) = (track(true, "member", &[7]), 0);
    for _ in 0..28_000 {
        refused += node.workers[1].send(BOB, MessageType::Release, &[tracked(&user)]).drops.len();
        node.recover();
    }

    node.request(DAVE);
    node.speak(DAVE);

    let got = node.workers[1].next_slice().to(ERIN);
    assert_eq!((got.len(), node.workers[1].is_congested()), (2, false), "{refused} were refused");
}

#[test]
fn busy_relay_passes_on_what_the_server_sends() {
    let mut call = TestCall::with(2, |call| (call.kind, call.urgency) = (CallKind::Relay, Urgency::Emergency));
    call.set(ALICE, |server| server.upstream = true);
    call.pause();
    (0..5).for_each(|_| call.finish_reading(false));

    call.request(BOB);
    call.send(ALICE, MessageType::Idle, &[Field::SequenceNumber(1)]);
    call.send(ALICE, MessageType::Granted, &[Field::Duration(30)]);

    assert_eq!(call.resume().to(BOB), ["Idle", "Granted"]);
}
