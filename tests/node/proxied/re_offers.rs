//! Re-INVITEs that are turned down, and the `delete` that a proxy sends for them.

use super::*;

fn expiry(node: &Node) -> Value {
    node.api.read("/v1/calls/ab")["idle_expiry_s"].take()
}

#[test]
fn an_offer_moves_no_media_until_it_is_answered_even_across_a_restart() {
    let directory = tempfile::tempdir().unwrap();
    let mut node = Node::start_with(&[NG, ("--state", directory.path().to_str().unwrap())]);
    let proxy = Proxy::new(&node, "ab");
    let [alice, bob] = proxy.phones(["alice", "bob"]);
    let moved = bob.double(own_loopback());

    proxy.offer(&bob, Some(&alice), &moved.phone_sdp(PHONE));

    converse(&alice, &bob);
    moved.media.assert_empty();
    node.kill_and_restart();
    converse(&alice, &bob);
    Proxy::new(&node, "ab").answer(&bob, &alice, &alice.phone_sdp(PHONE));
    converse(&alice, &moved);
    bob.media.assert_empty();
}

#[test]
fn the_delete_for_a_refused_offer_spares_the_call_and_the_retry_keeps_its_ports() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    for branch in [None, Some("second")] {
        let [alice, bob] = proxy.phones(["alice", "bob"]);
        let hold = json!({"sdp": bob.phone_sdp(&format!("{PHONE}\r\na=sendonly")), "via-branch": branch});
        let offer = proxy.ng.sdp("offer", proxy.keys(&bob, Some(&alice), hold));

        for _ in 0..1 + usize::from(branch.is_some()) {
            assert!(!proxy.ng.delete(proxy.keys(&bob, None, json!({"via-branch": branch, "delete-delay": 0}))));
        }

        converse(&alice, &bob);
        assert_eq!(expiry(&node), 30);
        assert_eq!(proxy.offer(&bob, Some(&alice), &bob.phone_sdp(&format!("{PHONE}\r\na=sendonly"))), offer);
        assert_eq!(expiry(&node), 3600);
        proxy.answer(&bob, &alice, &alice.phone_sdp(&format!("{PHONE}\r\na=recvonly")));
        // A call on hold is silent, so it is spared for its usual time.
        proxy.offer(&bob, Some(&alice), &bob.phone_sdp(PHONE));
        assert!(!proxy.delete(&bob, None, None));
        assert_eq!(expiry(&node), 3600);
        assert!(proxy.delete(&bob, None, None));
        node.assert_holds(0, 0);
    }
}

#[test]
fn a_bye_ends_the_call_although_an_offer_is_open() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    for (by_offerer, branch) in [(false, None), (true, Some("bye"))] {
        let [alice, bob] = proxy.phones(["alice", "bob"]);
        let keys = json!({"sdp": bob.phone_sdp(PHONE), "via-branch": "second"});
        proxy.ng.sdp("offer", proxy.keys(&bob, Some(&alice), keys));

        assert!(proxy.delete(if by_offerer { &bob } else { &alice }, None, branch));

        node.assert_holds(0, 0);
    }
}

#[test]
fn a_delete_without_tags_withdraws_an_offer_unless_its_answer_was_refused() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    let [alice, bob] = proxy.phones(["alice", "bob"]);

    proxy.offer(&bob, Some(&alice), &bob.phone_sdp(PHONE));
    assert!(!proxy.ng.delete(json!({"call-id": "ab"})));
    converse(&alice, &bob);

    proxy.offer(&bob, Some(&alice), &bob.phone_sdp(PHONE));
    proxy.ng.refused("answer", proxy.keys(&bob, Some(&alice), json!({"sdp": "nonsense"})), &["sdp"]);
    assert!(proxy.ng.delete(json!({"call-id": "ab"})));
    node.assert_holds(0, 0);
}

#[test]
fn offers_that_cross_are_both_withdrawn() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    let [alice, bob] = proxy.phones(["alice", "bob"]);
    let pairs = [(&alice, &bob), (&bob, &alice)];

    for (from, to) in pairs {
        proxy.offer(from, Some(to), &from.double(own_loopback()).phone_sdp(PHONE));
    }

    assert_eq!(pairs.map(|(from, _)| proxy.delete(from, None, None)), [false; 2]);
    converse(&alice, &bob);
}

#[test]
fn a_hold_that_is_answered_after_a_crossing_offer_was_refused_keeps_the_usual_expiry() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    let [alice, bob] = proxy.phones(["alice", "bob"]);
    let inactive = format!("{PHONE}\r\na=inactive");

    proxy.offer(&alice, Some(&bob), &alice.phone_sdp(&inactive));
    proxy.offer(&bob, Some(&alice), &bob.phone_sdp(PHONE));
    assert!(!proxy.delete(&bob, None, None));
    proxy.answer(&alice, &bob, &bob.phone_sdp(&inactive));

    assert_eq!(expiry(&node), 3600);
}

#[test]
fn a_branch_that_is_used_again_after_a_refusal_can_end_the_call() {
    let node = Node::start_with(&[NG]);
    let mut proxy = Proxy::new(&node, "ab");
    proxy.keys["via-branch"] = json!("0");
    let [alice, bob] = proxy.phones(["alice", "bob"]);

    proxy.offer(&alice, Some(&bob), &alice.phone_sdp(PHONE));
    assert!(!proxy.delete(&alice, None, Some("0")));
    proxy.offer(&alice, Some(&bob), &alice.phone_sdp(PHONE));
    proxy.answer(&alice, &bob, &bob.phone_sdp(PHONE));

    assert!(proxy.delete(&alice, None, Some("0")));
}

#[test]
fn the_offers_of_parties_that_have_been_replaced_are_not_kept() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    let [alice, bob] = proxy.phones(["alice", "bob"]);

    for tag in ["one", "one", "two", "two", "three", "three"] {
        proxy.ng.sdp("offer", proxy.keys(&bob, Some(&alice), json!({"from-tag": tag, "sdp": bob.phone_sdp(PHONE)})));
    }

    assert_eq!([(); 2].map(|()| proxy.ng.delete(json!({"call-id": "ab"}))), [false, true]);
}

#[test]
fn a_delayed_delete_ends_the_call_despite_its_media_unless_an_offer_or_an_answer_comes() {
    let node = Node::start_with(&[NG]);
    let [kept, forked, ended] = ["kept", "forked", "ended"].map(|call| Proxy::new(&node, call));
    let [alice, bob] = kept.phones(["alice", "bob"]);
    let [carol, dave] = ended.phones(["carol", "dave"]);

    assert!(kept.ng.delete(kept.keys(&alice, None, json!({"delete-delay": 2}))));
    kept.offer(&alice, Some(&bob), &alice.phone_sdp(PHONE));
    // One fork has failed, and another is answered afterwards.
    let [mut erin, mut frank] = clients(["erin", "frank"]);
    frank.follow(&forked.offer(&erin, None, &erin.phone_sdp(PHONE)));
    assert!(forked.ng.delete(forked.keys(&erin, None, json!({"delete-delay": 2}))));
    erin.follow(&forked.answer(&erin, &frank, &frank.phone_sdp(PHONE)));
    assert!(ended.ng.delete(ended.keys(&carol, None, json!({"delete delay": "2"}))));

    converse(&carol, &dave);
    wait_until("the end of the call", || {
        carol.speak();
        node.api.read("/v1/node")["calls"].as_u64() < Some(3)
    });
    node.assert_holds(2, 4);
    converse(&erin, &frank);
    converse(&alice, &bob);
}

#[test]
fn the_call_is_end_to_end_only_while_both_parties_have_keys() {
    let node = Node::start_with(&[NG]);
    let proxy = Proxy::new(&node, "ab");
    let [mut alice, mut bob] = clients(["alice", "bob"]);
    let key = "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:d0RmdmcmVCspeEc3QGZiNWpVLFJhQX1cfHAwJSoj";
    let [optional, srtp] = ["RTP/AVP", "RTP/SAVP"].map(|protocol| format!("{protocol} 0\r\n{key}"));
    let clear = "RTP/AVP 0".to_owned();

    for (offer, answer, is_protected) in [
        (&optional, &clear, false),
        (&optional, &optional, true),
        (&clear, &clear, false),
        (&srtp, &srtp, true),
        (&clear, &clear, false),
    ] {
        let sdps = [alice.phone_sdp(offer), bob.phone_sdp(answer)];
        let sent = proxy.connect(&mut alice, &mut bob, sdps);
        assert_mentions(&sent[0], &[offer]);
        assert_eq!(node.api.read("/v1/calls/ab")["end_to_end"], is_protected, "{offer}, {answer}");
        converse(&alice, &bob);
    }
}
