//! A call that a proxy offers to several callees.

use super::*;

const ORDERS: [[usize; 3]; 6] = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];

/// Offers a call to three callees, who answer in this order. With `has_branches`, each one's branch has its name.
fn fork(proxy: &Proxy, order: [usize; 3], has_branches: bool) -> (Client, [Client; 3]) {
    let [mut alice] = clients(["alice"]);
    let mut callees = clients(["desk", "mobile", "mailbox"]);
    let keys = |sdp, callee: &Client| json!({"sdp": sdp, "via-branch": has_branches.then_some(&callee.name)});
    for callee in &mut callees {
        callee.follow(&proxy.ng.sdp("offer", proxy.keys(&alice, None, keys(alice.phone_sdp(PHONE), callee))));
    }
    for callee in order.map(|index| &callees[index]) {
        let answer = proxy.ng.sdp("answer", proxy.keys(&alice, Some(callee), keys(callee.phone_sdp(PHONE), callee)));
        alice.follow(&answer);
        converse(&alice, callee);
    }
    (alice, callees)
}

#[test]
fn the_fork_that_is_left_is_heard_in_any_order_of_answers_and_its_bye_ends_the_call() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    for order in ORDERS {
        for (has_branches, has_tags) in [(true, true), (true, false), (false, true)] {
            let (alice, [winner, losers @ ..]) = fork(&proxy, order, has_branches);

            for loser in &losers {
                assert!(!proxy.delete(&alice, has_tags.then_some(loser), has_branches.then_some(&loser.name)));
            }

            converse(&alice, &winner);
            losers.iter().for_each(|loser| loser.media.assert_empty());
            node.assert_holds(1, 2);
            assert!(proxy.delete(&winner, Some(&alice), None));
            node.assert_holds(0, 0);
        }
    }
}

#[test]
fn without_any_delete_the_media_shows_which_fork_has_won() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    let (alice, [winner, losers @ ..]) = fork(&proxy, [0, 1, 2], false);

    wait_until("the winner's speech", || {
        winner.speak();
        arrival::try_receive(&alice.media.socket).is_some()
    });

    alice.talk_to(&[&winner]);
    losers.iter().for_each(|loser| loser.media.assert_empty());
    assert!(proxy.delete(&winner, None, None));
    node.assert_holds(0, 0);
}

#[test]
fn a_fork_that_has_lost_is_not_heard_and_cannot_end_the_call() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    let (alice, [desk, mobile, mailbox]) = fork(&proxy, [0, 2, 1], true);

    desk.speak();
    node.await_drops("hold", 1);
    for _ in 0..2 {
        assert!(!proxy.delete(&alice, None, Some("mailbox")));
    }
    for (from, to) in [(&desk, Some(&alice)), (&alice, Some(&desk)), (&desk, None)] {
        assert!(!proxy.delete(from, to, None));
    }

    converse(&alice, &mobile);
    assert_eq!(node.api.read("/v1/calls/ab/legs/mobile")["user"], "mobile");
    // The desk phone had won the call after all, by a 200 OK without SDP, and now sends a re-INVITE.
    proxy.offer(&desk, Some(&alice), &desk.phone_sdp(PHONE));
    converse(&alice, &desk);
    proxy.ng.refused("offer", proxy.keys(&mailbox, None, json!({"sdp": alice.phone_sdp(PHONE)})), &["from-tag"]);
    node.assert_holds(1, 2);
}

#[test]
fn an_update_in_an_early_dialog_does_not_let_a_failing_fork_end_the_call() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    for winner in ["desk", "mobile"] {
        let (alice, callees) = fork(&proxy, [0, 2, 1], true);
        let mobile = &callees[1];
        for (command, sender) in [("offer", &alice), ("answer", mobile)] {
            let keys = json!({"sdp": sender.phone_sdp(PHONE), "via-branch": "update"});
            proxy.ng.sdp(command, proxy.keys(&alice, Some(mobile), keys));
        }

        for loser in callees.iter().filter(|callee| callee.name != winner) {
            assert!(!proxy.delete(&alice, None, Some(&loser.name)));
        }

        let winner = callees.iter().find(|callee| callee.name == winner).unwrap();
        proxy.answer(&alice, winner, &winner.phone_sdp(PHONE));
        converse(&alice, winner);
        assert!(proxy.delete(&alice, None, Some("bye")));
    }
}

#[test]
fn a_refused_re_invite_from_a_fork_that_has_won_unnoticed_spares_the_call() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    let (alice, [desk, ..]) = fork(&proxy, [0, 1, 2], false);

    proxy.offer(&desk, Some(&alice), &desk.phone_sdp(PHONE));

    assert!(!proxy.delete(&desk, None, None));
    converse(&alice, &desk);
    assert!(proxy.delete(&desk, None, None));
}

#[test]
fn a_callee_is_heard_before_its_answer_and_is_sent_nothing() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    let [mut alice, mut bob] = clients(["alice", "bob"]);
    bob.follow(&proxy.offer(&alice, None, &alice.phone_sdp(PHONE)));
    alice.connect(&node.api.read("/v1/calls/ab/legs/alice"));

    bob.talk_to(&[&alice]);
    alice.speak();

    wait_until("the caller's packet", || {
        node.api.read("/v1/calls/ab/legs/alice")["stats"]["media_packets_received"] == 1
    });
    bob.media.assert_empty();
    let hold = |hold| node.api.patch("/v1/calls/ab/legs/alice", json!({"hold": hold})).expect(200);
    hold(true);
    bob.speak();
    wait_until("the callee's packet", || {
        node.api.read("/v1/calls/ab/legs/callee")["stats"]["media_packets_received"] == 4
    });
    hold(false);
    proxy.answer(&alice, &bob, &bob.phone_sdp(PHONE));
    converse(&alice, &bob);
}
