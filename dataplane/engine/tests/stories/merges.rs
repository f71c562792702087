//! Of two talkers whose calls are merged, one is revoked and queued (TS 23.379 §10.6.2.4.4). Alice is at the root, Bob
//! under it, and Carol and Dave under that.

use crate::support::trees::*;
use crate::support::*;

/// Plays a story with servers and with links. Both talk, and the call `apart` has not joined its upstream yet.
fn both_talk(apart: usize, [upper, lower]: [Member; 2], lower_class: Class, story: impl Fn(TestTree)) {
    for joint in [Joint::Network, Joint::Link] {
        let mut tree = TestTree::apart(joint, |call| call.timers.end_of_media = secs(60));
        tree.join(if apart == LEAF { MIDDLE } else { LEAF });
        tree.by(lower, |call, lower| call.set(lower, |lower| lower.class = lower_class));
        tree.request(upper);
        tree.request(lower);
        story(tree);
    }
}

#[test]
fn lower_talker_who_loses_is_queued_and_its_answer_to_the_revoke_withdraws_nothing() {
    for apart in [LEAF, MIDDLE] {
        both_talk(apart, [ALICE, CAROL], Class::Ordinary, |mut tree| {
            assert_eq!(tree.join(apart).to(CAROL), ["Revoke 4", "Taken alice", "Position 1"]);
            tree.take_over_servers();

            tree.release(CAROL).assert_sent(["carol: Taken alice", "carol: Position 1"]);
            assert_eq!(tree.release(ALICE).to(CAROL), ["Granted"]);
            assert_eq!(tree.speak(CAROL).to(ALICE), ["RTP carol"]);
            assert_eq!(tree.release(CAROL).to(CAROL), ["Idle"]);
        });
    }
}

#[test]
fn second_release_withdraws_the_request() {
    both_talk(LEAF, [ALICE, CAROL], Class::Ordinary, |mut tree| {
        tree.join(LEAF);
        tree.release(CAROL);

        tree.release(CAROL).assert_sent(["carol: Taken alice"]);
        assert_eq!(tree.release(ALICE).to(CAROL), ["Idle"]);
    });
}

#[test]
fn upper_talker_who_is_preempted_is_queued_in_whichever_call_it_is() {
    for upper in [ALICE, BOB] {
        both_talk(LEAF, [upper, CAROL], Class::Emergency, |mut tree| {
            assert_eq!(tree.join(LEAF).to(upper), ["Revoke 4"]);

            assert_eq!(tree.release(upper).to(upper), ["Taken carol", "Position 1"]);
            assert_eq!(tree.release(CAROL).to(upper), ["Granted"]);
        });
    }
}

#[test]
fn preempted_talker_who_answers_only_after_its_grace_stays_queued() {
    for upper in [ALICE, BOB] {
        both_talk(LEAF, [upper, CAROL], Class::Emergency, |mut tree| {
            tree.join(LEAF);
            tree.take_over_servers();

            assert_eq!(tree.advance(secs(3)).to(upper).last().unwrap(), "Position 1");
            assert_eq!(tree.release(upper).to(upper), ["Taken carol", "Position 1"]);
            assert_eq!(tree.release(CAROL).to(upper), ["Granted"]);
        });
    }
}

#[test]
fn loser_waits_behind_its_calls_queue_even_if_that_call_filters() {
    both_talk(LEAF, [ALICE, CAROL], Class::Ordinary, |mut tree| {
        tree.at(LEAF, |call| call.configure(|call| call.filter = true));
        tree.request(DAVE);

        assert_eq!(tree.join(LEAF).to(CAROL), ["Revoke 4", "Taken alice", "Position 2"]);
        assert_eq!(tree.calls[LEAF].queue(), ["dave", "carol"]);
    });
}

#[test]
fn loser_without_queueing_is_only_revoked() {
    both_talk(LEAF, [ALICE, CAROL], Class::Ordinary, |mut tree| {
        tree.by(CAROL, |call, carol| call.set(carol, |carol| carol.queueing = false));

        assert_eq!(tree.join(LEAF).to(CAROL), ["Revoke 4", "Taken alice"]);
        assert!(tree.calls[ROOT].queue().is_empty());
    });
}

#[test]
fn talker_who_was_being_revoked_anyway_is_not_queued() {
    both_talk(LEAF, [ALICE, CAROL], Class::Ordinary, |mut tree| {
        tree.at(LEAF, |call| call.act(FloorAction::Revoke(CAROL.id())));

        assert_eq!(tree.join(LEAF).to(CAROL), ["Taken alice"]);
        assert!(tree.calls[ROOT].queue().is_empty());
    });
}

#[test]
fn preemption_after_a_merge_queues_nobody() {
    both_talk(LEAF, [ALICE, CAROL], Class::Emergency, |mut tree| {
        tree.join(LEAF);
        tree.release(ALICE);
        tree.release(CAROL);

        tree.request(CAROL);

        assert_eq!(tree.release(ALICE).to(ALICE), ["Taken carol"]);
    });
}

/// `live-merge.hex` is the export of this root by the first version that queued the loser. It is never regenerated.
#[test]
fn live_state_of_the_first_version_with_merges_is_read() {
    let mut tree = TestTree::apart(Joint::Network, |call| call.timers.stop_talking_warning = Some(secs(30)));
    tree.join(LEAF);
    tree.by(BOB, |call, bob| call.set(bob, |bob| bob.class = Class::Emergency));
    tree.request(ALICE);
    tree.speak(ALICE);
    tree.advance(FRAME);
    tree.request(BOB);
    tree.join(MIDDLE);
    let fixture = include_str!("../fixtures/live-merge.hex").split_whitespace().collect::<String>();

    tree.calls[ROOT].take_over_from(&hex::decode(fixture).unwrap()).unwrap();

    assert_eq!(tree.release(ALICE).to(ALICE), ["Taken bob", "Position 1"]);
}
