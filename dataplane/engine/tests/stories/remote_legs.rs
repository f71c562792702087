//! Calls whose legs are on several workers. A member is *remote* if its worker is not the call's home.

use crate::support::bearers::*;
use crate::support::workers::*;
use crate::support::*;

#[test]
fn packet_is_passed_once_to_each_worker_however_many_listen_there() {
    let mut node = TestNode::with(&[0, 0, 1, 1, 1, 2, 2]);
    node.request(ALICE);
    let [home, first, second] = node.worker_messages();

    let outcome = node.speak(ALICE);

    assert_eq!(node.worker_messages(), [home, first + 1, second + 1]);
    outcome.assert_sent(["bob, carol, dave, erin, m5, m6: RTP alice"]);
    assert!(outcome.sent.iter().all(|sent| sent.bytes == ALICE.rtp(1)));
}

#[test]
fn nothing_is_passed_to_a_worker_whose_last_member_has_left() {
    let mut node = TestNode::with(&[0, 0, 1]);
    node.leave(CAROL);
    let before = node.worker_messages();

    node.request(ALICE).assert_sent(["alice: Granted", "bob: Taken alice"]);
    node.speak(ALICE);

    assert_eq!(node.worker_messages(), before);
}

#[test]
fn bursts_that_arrive_together_each_stay_between_their_own_announcements() {
    let mut node = TestNode::with(&[0, 0, 1, 2]);
    node.stall(1);
    node.stall(2);
    node.request(ALICE);
    node.speak(ALICE);
    node.request(BOB);
    node.speak(ALICE);
    node.release(ALICE);
    node.speak(BOB);
    node.release(BOB);

    let outcome = node.recover();

    for listener in [CAROL, DAVE] {
        assert_eq!(outcome.to(listener), ["Taken alice", "RTP alice", "RTP alice", "Taken bob", "RTP bob", "Idle"]);
    }
}

#[test]
fn remote_late_joiner_starts_with_taken_and_gets_nothing_that_was_under_way() {
    let mut node = TestNode::with(&[0, 1]);
    node.stall(1);
    node.request(ALICE);
    node.speak(ALICE);
    node.join(CAROL, 1, 0);
    node.speak(ALICE);

    let outcome = node.recover();

    assert_eq!(outcome.to(CAROL), ["Taken alice", "RTP alice"]);
    assert_eq!(outcome.bytes(CAROL)[1], ALICE.rtp(2));
    assert_eq!(outcome.to(BOB), ["Taken alice", "RTP alice", "RTP alice"]);
}

#[test]
fn remote_talker_is_heard_everywhere_but_not_by_itself() {
    let mut node = TestNode::with(&[0, 1, 1, 2]);

    let outcome = node.request(BOB);
    outcome.assert_sent(["alice: Taken bob", "bob: Granted", "carol, dave: Taken bob"]);
    outcome.assert_events(["bob Granted at 0"]);
    node.speak(BOB).assert_sent(["alice, carol, dave: RTP bob"]);
    node.advance(secs(4)).assert_sent(["alice, bob, carol, dave: Idle"]);
}

#[test]
fn remote_release_does_not_overtake_the_last_packets() {
    let mut node = TestNode::with(&[0, 1, 2]);
    node.request(BOB);
    node.stall(0);
    node.speak(BOB);
    node.speak(BOB);
    node.release(BOB);

    let outcome = node.recover();

    assert_eq!([ALICE, CAROL].map(|listener| outcome.to(listener)), [["RTP bob", "RTP bob", "Idle"]; 2]);
}

#[test]
fn remote_media_without_the_floor_is_revoked_and_counted_on_its_leg() {
    let mut node = TestNode::with(&[0, 1, 1]);
    node.request(ALICE);

    node.speak(BOB).assert_sent(["bob: Revoke 3"]);

    assert_eq!((node.status(BOB).dropped, node.workers[0].counters().drops(DropReason::NoFloor)), (1, 1));
    assert_eq!(Vec::from_iter(node.status(BOB).drops.by_reason()), [("no_floor", 1)]);
}

#[test]
fn remote_talker_who_leaves_frees_the_floor() {
    let mut node = TestNode::with(&[0, 1, 1]);
    node.request(BOB);

    node.leave(BOB).assert_sent(["alice, carol: Idle"]);
}

#[test]
fn remote_member_who_moves_is_told_the_state_again() {
    let mut node = TestNode::with(&[0, 1]);
    node.request(ALICE);

    node.put(BOB, |bob| bob.transport.block = 1).assert_sent(["bob: Taken alice"]);
}

#[test]
fn remote_listener_is_served_by_the_bearer_from_home_and_can_fall_back() {
    let mut node = TestNode::with(&[0, 1, 1]);
    let north = north(1);
    node.workers[0].map(&north);
    node.put(BOB, |bob| bob.participant.bearer = Some(north.id));
    node.request(ALICE);

    node.speak(ALICE).assert_sent(["north/0, carol: RTP alice"]);
    node.put(BOB, |bob| bob.participant.bearer = None).assert_sent(["bob: Taken alice"]);
    node.speak(ALICE).assert_sent(["north/0, bob, carol: RTP alice"]);
}

#[test]
fn leg_with_a_used_index_gets_nothing_that_was_on_its_way_to_the_previous_one() {
    let mut node = TestNode::with(&[0, 1]);
    node.stall(1);
    node.request(ALICE);
    node.speak(ALICE);
    node.join(CAROL, 1, 0);
    node.leave(CAROL);

    node.join_as(DAVE, successor(CAROL.id().0), 1, 0);

    let outcome = node.recover();
    assert_eq!(outcome.to(DAVE), ["Taken alice"]);
    assert!(outcome.to(CAROL).is_empty());
}

#[test]
fn request_that_was_between_workers_is_not_granted_to_the_next_leg_with_its_index() {
    let mut node = TestNode::with(&[0, 1, 1]);
    node.stall(0);
    node.request(BOB);
    node.leave(BOB);
    node.join_as(DAVE, successor(BOB.id().0), 1, 0).assert_sent(["dave: Idle"]);

    node.recover().assert_silent().assert_events([]);
    assert_eq!(node.workers[0].counters().drops(DropReason::UnknownSource), 1);
}

#[test]
fn call_with_a_used_index_gets_nothing_that_was_between_workers_either_way() {
    let mut node = TestNode::with(&[0, 1]);
    node.stall(0);
    node.stall(1);
    node.request(ALICE);
    node.speak(ALICE);
    node.request(BOB);
    node.end(0);
    node.leave(ALICE);
    node.leave(BOB);

    node.open(successor(0), 0);
    node.join_as(ALICE, successor(ALICE.id().0), 0, successor(0));
    node.join_as(BOB, successor(BOB.id().0), 1, successor(0));

    node.recover().assert_sent(["bob: Idle"]).assert_events([]);
}
