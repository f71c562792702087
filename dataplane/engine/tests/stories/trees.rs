//! Three calls with one floor (TS 23.379 §10.9.1.4). Alice and Erin are at the root, Bob under it, and Carol and Dave
//! under that. Where a story can, it is played with servers and with links.

use floorplane_wire::mcpt::Purpose;

use crate::outcome::Outcome;
use crate::support::trees::*;
use crate::support::*;

/// Asserts what Alice, Bob, Carol, Dave and Erin were each sent. The order between different calls does not matter.
#[track_caller]
fn assert_each(outcome: &Outcome, expected: [&str; 5]) {
    assert_eq!([ALICE, BOB, CAROL, DAVE, ERIN].map(|member| outcome.to(member).join(", ")), expected);
}

#[test]
fn everyone_hears_each_packet_once_and_one_copy_passes_between_two_servers() {
    on_both(
        |_| {},
        |mut tree| {
            let taken = "Taken carol";
            assert_each(&tree.request(CAROL), [taken, taken, "Granted", taken, taken]);
            assert_each(&tree.speak(CAROL), ["RTP carol", "RTP carol", "", "RTP carol", "RTP carol"]);
            assert_each(&tree.release(CAROL), ["Idle"; 5]);
            tree.request(ALICE);
            assert_each(&tree.speak(ALICE), ["", "RTP alice", "RTP alice", "RTP alice", "RTP alice"]);
            assert!([0, 4].contains(&tree.media_between));
        },
    );
}

#[test]
fn queue_is_one_across_the_calls() {
    on_both(
        |_| {},
        |mut tree| {
            tree.by(DAVE, |call, dave| call.set(dave, |dave| dave.priority = 9));
            tree.request(ALICE);
            tree.request(CAROL).assert_sent(["carol: Position 1"]);
            tree.request(ERIN).assert_sent(["erin: Position 2"]);
            tree.request(BOB).assert_sent(["bob: Position 3"]);
            tree.by(DAVE, |call, dave| call.request_at(dave, 9)).assert_sent(["dave: Position 1"]);
            tree.by(CAROL, TestCall::ask_position).assert_sent(["carol: Position 2"]);
            assert_eq!(tree.calls[ROOT].queue(), ["middle", "middle", "erin", "middle"]);
            assert_eq!(tree.calls[LEAF].queue(), ["dave", "carol"]);

            for (talker, next) in [(ALICE, DAVE), (DAVE, CAROL), (CAROL, ERIN), (ERIN, BOB)] {
                let outcome = tree.release(talker);
                let taken = format!("Taken {}", next.name());
                assert_each(&outcome, [0, 1, 2, 3, 4].map(|at| if Member(at) == next { "Granted" } else { &taken }));
            }
        },
    );
}

#[test]
fn preemption_crosses_the_calls_in_both_directions() {
    on_both(
        |_| {},
        |mut tree| {
            tree.by(CAROL, |call, carol| call.set(carol, |carol| carol.class = Class::Preemptive));
            tree.by(ERIN, |call, erin| call.set(erin, |erin| erin.class = Class::Emergency));
            tree.request(ALICE);

            assert_each(&tree.request(CAROL), ["Revoke 4", "", "Position 1", "", ""]);
            assert_eq!(tree.release(ALICE).to(CAROL), ["Granted"]);
            assert_each(&tree.request(ERIN), ["", "", "Revoke 4", "", "Position 1"]);
            assert_eq!(tree.speak(CAROL).to(ERIN), ["RTP carol"]);
            assert_eq!(tree.advance(secs(3)).to(ERIN), ["Granted"]);
            assert!(tree.speak(CAROL).to(DAVE).is_empty());
        },
    );
}

#[test]
fn talker_who_raises_an_emergency_has_that_rank_at_the_root() {
    on_both(
        |_| {},
        |mut tree| {
            tree.by(ERIN, |call, erin| call.set(erin, |erin| erin.class = Class::ImminentPeril));
            tree.request(CAROL);
            tree.at(LEAF, |call| call.configure(|call| call.urgency = Urgency::Emergency));

            tree.by(CAROL, TestCall::ask_implicitly).assert_sent(["carol: Granted"]);
            tree.request(ERIN).assert_sent(["erin: Position 1"]);
        },
    );
}

#[test]
fn timers_and_urgency_of_the_root_hold_everywhere() {
    on_both(
        |_| {},
        |mut tree| {
            tree.at(ROOT, |call| {
                call.configure(|call| (call.timers.stop_talking, call.urgency) = (secs(2), Urgency::Emergency))
            });

            tree.request(CAROL).assert_field(CAROL, Field::Duration(2)).assert_field(DAVE, indicator(0x1400));
            tree.speak(CAROL);
            tree.advance(secs(2)).assert_sent(["carol: Revoke 2"]);
        },
    );
}

#[test]
fn several_talk_at_once_if_the_root_allows_it() {
    on_both(
        |_| {},
        |mut tree| {
            tree.at(ROOT, |call| call.configure(|call| (call.mode, call.max_talkers) = (FloorMode::MultiTalker, 3)));
            tree.request(ALICE);
            tree.request(CAROL);

            let (outcome, taken) = (tree.request(DAVE), "Taken dave");
            assert_each(&outcome, [taken, taken, taken, "Granted", taken]);
            let users = |member| outcome.message(member).granted_users().unwrap().iter().count();
            assert_eq!([ALICE, BOB, CAROL].map(users), [3; 3]);
            tree.request(BOB).assert_sent(["bob: Position 1"]);
            assert_each(&tree.speak(DAVE), ["RTP dave", "RTP dave", "RTP dave", "", "RTP dave"]);

            let after = "Released carol, Taken bob";
            let granted = "Released carol, Granted";
            assert_each(&tree.release(CAROL), [after, granted, after, after, after]);
            assert_eq!(tree.calls[LEAF].talkers(), ["middle", "dave", "middle"]);
        },
    );
}

#[test]
fn cut_in_at_the_root_takes_the_floor_from_any_call() {
    on_both(
        |call| call.mode = FloorMode::CutIn,
        |mut tree| {
            tree.request(CAROL);

            let taken = "Taken dave";
            assert_each(&tree.request(DAVE), [taken, taken, "Revoke 4, Taken dave", "Granted", taken]);
        },
    );
}

#[test]
fn dispatcher_below_follows_cancels_and_revokes_across_the_calls() {
    on_both(
        |_| {},
        |mut tree| {
            tree.by(DAVE, |call, dave| call.set(dave, |dave| dave.dispatcher = true));
            tree.request(ALICE);
            assert_each(&tree.request(BOB), ["", "Position 1", "", "Position 1 of bob", ""]);

            let cancel = [Field::Purpose(Purpose::CANCEL_REQUEST)];
            let outcome = tree.by(DAVE, |call, dave| call.send(dave, MessageType::QueuedFloorRequests, &cancel));
            let told = outcome.to(DAVE);
            assert!(matches!(&told[..], [position, notification, result]
                if position == "Position 254 of bob" && notification.ends_with("of bob") && result == "Result 0"));
            assert!(outcome.to(BOB)[0].starts_with("Cancelled") && outcome.message(DAVE).track_info().is_none());
            let revoke = |call: &mut TestCall, member| {
                call.send(member, MessageType::RevokeRequest, &[Field::RevokeUserId("sip:alice@example.org")])
            };
            tree.by(CAROL, revoke).assert_dropped(DropReason::NotAuthorised);
            tree.by(DAVE, revoke).assert_sent(["alice: Revoke 7"]);
        },
    );
}

#[test]
fn dispatcher_below_is_notified_of_a_withdrawal_unless_it_waits_itself() {
    on_both(
        |_| {},
        |mut tree| {
            tree.by(DAVE, |call, dave| call.set(dave, |dave| dave.dispatcher = true));
            for member in [ALICE, BOB, CAROL] {
                tree.request(member);
            }

            assert_eq!(tree.release(CAROL).to(DAVE), ["Position 254 of carol", "Cancelled carol of carol"]);
            tree.request(DAVE);
            assert_eq!(tree.release(BOB).to(DAVE), ["Position 254 of bob"]);
        },
    );
}

#[test]
fn talker_and_queue_go_on_when_their_call_joins_an_idle_one() {
    for joint in [Joint::Network, Joint::Link] {
        let mut tree = TestTree::apart(joint, |_| {});
        tree.join(MIDDLE);
        tree.request(CAROL);
        tree.request(DAVE);

        assert_each(&tree.join(LEAF), ["Taken carol", "Taken carol", "", "Position 1", "Taken carol"]);
        assert_each(&tree.speak(CAROL), ["RTP carol", "RTP carol", "", "RTP carol", "RTP carol"]);
        assert_eq!(tree.release(CAROL).to(DAVE), ["Granted"]);
    }
}

#[test]
fn of_two_talkers_who_are_joined_the_upper_goes_on_unless_the_lower_preempts() {
    for joint in [Joint::Network, Joint::Link] {
        let both_talk = |class| {
            let mut tree = TestTree::apart(joint, |_| {});
            tree.join(MIDDLE);
            tree.by(CAROL, |call, carol| call.set(carol, |carol| carol.class = class));
            tree.request(ALICE);
            tree.request(CAROL);
            tree
        };

        let mut tree = both_talk(Class::Ordinary);
        assert_each(&tree.join(LEAF), ["", "", "Revoke 4, Taken alice, Position 1", "Taken alice", ""]);

        let mut tree = both_talk(Class::Emergency);
        tree.join(LEAF).assert_sent(["alice: Revoke 4"]);
        assert_each(&tree.speak(ALICE), ["", "RTP alice", "", "", "RTP alice"]);
        tree.speak(CAROL).assert_sent(["dave: RTP carol"]);
        assert_each(&tree.release(ALICE), ["Taken carol, Position 1", "Taken carol", "", "", "Taken carol"]);
    }
}

#[test]
fn parting_in_mid_burst_leaves_each_call_its_own_talker_and_queue() {
    on_both(
        |_| {},
        |mut tree| {
            for member in [CAROL, ERIN, DAVE] {
                tree.request(member);
            }

            assert_each(&tree.part(LEAF), ["Taken erin", "Taken erin", "", "Position 1", "Granted"]);
            tree.speak(CAROL).assert_sent(["dave: RTP carol"]);
            tree.release(CAROL).assert_sent(["dave: Granted", "carol: Taken dave"]);
            assert_each(&tree.part(MIDDLE), ["", "Idle", "", "", ""]);
        },
    );
}

#[test]
fn calls_under_a_silent_root_share_a_floor_and_come_back_to_it() {
    let mut tree = TestTree::joined(Joint::Network, |_| {});
    tree.cut_off = Some(ROOT);
    tree.request(CAROL).assert_silent();

    assert_each(&tree.advance(millis(1500)), ["", "Taken carol", "Granted", "Taken carol", ""]);
    assert_each(&tree.speak(CAROL), ["", "RTP carol", "", "RTP carol", ""]);
    tree.request(BOB).assert_sent(["bob: Position 1"]);

    tree.cut_off = None;
    let outcome = tree.advance(millis(1500));
    assert_each(&outcome, ["Taken carol", "Position 1", "", "", "Taken carol"]);
    outcome.assert_events(["root Recovered", "middle Granted at 0", "middle Queued 1"]);
    assert_eq!(tree.speak(CAROL).to(ALICE), ["RTP carol"]);
}

#[test]
fn idle_links_have_no_timer() {
    let mut tree = TestTree::joined(Joint::Link, |_| {});
    tree.advance(secs(1));
    let worker_messages = |tree: &TestTree| tree.calls.iter().map(|call| call.counters().worker_messages).sum::<u64>();
    let before = worker_messages(&tree);

    tree.advance(secs(20)).assert_silent().assert_events([]);
    assert_eq!(worker_messages(&tree), before);
}

#[test]
fn quiet_call_that_is_linked_in_mid_burst_is_told_at_once_who_talks() {
    let mut tree = TestTree::apart(Joint::Link, |_| {});
    tree.request(ALICE);

    tree.join(MIDDLE).assert_sent(["bob: Taken alice"]);
}

#[test]
fn grant_to_one_who_was_queued_above_is_repeated_after_parting() {
    on_both(
        |_| {},
        |mut tree| {
            for member in [ALICE, CAROL] {
                tree.request(member);
            }

            let outcome = tree.part(LEAF);

            assert_eq!(outcome.to(CAROL), ["Granted"]);
            assert_eq!(outcome.latencies, []);
            tree.advance(secs(1)).assert_sent(["carol: Granted"]);
        },
    );
}

#[test]
fn member_below_who_may_not_talk_beside_others_is_denied_unless_it_can_preempt() {
    on_both(
        |_| {},
        |mut tree| {
            tree.at(ROOT, |call| call.configure(|call| call.mode = FloorMode::MultiTalker));
            tree.by(CAROL, |call, carol| call.set(carol, |carol| carol.multi_talker = false));
            assert_eq!(tree.request(CAROL).to(CAROL), ["Granted"]);
            tree.release(CAROL);
            tree.request(ALICE);

            tree.request(CAROL).assert_sent(["carol: Deny 1"]);

            tree.by(CAROL, |call, carol| call.set(carol, |carol| carol.class = Class::Emergency));
            assert_eq!(tree.request(CAROL).to(CAROL), ["Granted"]);
        },
    );
}

#[test]
fn own_class_preempts_one_that_a_talker_below_has_from_its_calls_urgency() {
    on_both(
        |call| call.urgency = Urgency::Emergency,
        |mut tree| {
            tree.by(DAVE, |call, dave| call.set(dave, |dave| dave.class = Class::Emergency));
            tree.by(CAROL, TestCall::ask_implicitly);

            assert_eq!(tree.by(BOB, TestCall::ask_implicitly).to(BOB), ["Position 1"]);
            assert_eq!(tree.request(DAVE).to(CAROL), ["Revoke 4"]);
        },
    );
}
