//! Several real nodes that share one floor as a tree.

use super::{burst, expect_grant, others, steady, talk};
use crate::state::{State, await_saved};
use crate::support::client::Port;
use crate::support::*;

/// The settings of a downstream server's leg that the controller trusts with every priority and class.
fn downstream() -> Value {
    json!({"role": "downstream", "priority": 255, "class": "emergency"})
}

fn addresses(leg: &Value) -> Value {
    json!({"media": leg["local"]["media"], "floor": leg["local"]["floor"]})
}

/// Connects two nodes' calls. Each call gets a leg that is named after the other call, and `settings` apply to both
/// legs.
fn join((above, upper): (&Node, &str), (below, lower): (&Node, &str), settings: Value) {
    let down = format!("/v1/calls/{upper}/legs/{lower}");
    let up = format!("/v1/calls/{lower}/legs/{upper}");
    let settings = merged(json!({"user": "sip:server@example.org"}), settings);
    let offered = above.api.put(&down, merged(merged(downstream(), json!({"invite": true})), settings.clone()));
    let leg = merged(merged(addresses(&offered.expect(201)), json!({"role": "upstream"})), settings);
    above.api.patch(&down, addresses(&below.api.put(&up, leg).expect(201))).expect(200);
}

#[test]
fn three_nodes_in_a_tree_share_one_floor() {
    let nodes = [Setup::Uring, Setup::Epoll, Setup::Uring].map(Setup::start);
    let [root, middle, leaf] = [0, 1, 2].map(|at| nodes[at].call(["root", "middle", "leaf"][at], steady(json!({}))));
    let [alice] = root.members(["alice"]);
    let [bob] = middle.members(["bob"]);
    let [carol] = leaf.members(["carol"]);
    let dave = leaf.join("dave", json!({"priority": 9}));
    let chief = leaf.join("chief", json!({"class": "emergency"}));
    let erin = root.join("erin", json!({}));
    let key = json!({"floor_key": {"key": "11".repeat(16), "salt": "22".repeat(12), "mki": "00000001"}});
    join((&nodes[0], "root"), (&nodes[1], "middle"), key);
    join((&nodes[1], "middle"), (&nodes[2], "leaf"), json!({}));
    let all = [&alice, &bob, &carol, &dave, &chief, &erin];

    alice.take_floor(&others(&alice, &all));
    for (client, priority, position) in [(&carol, 0, 1), (&erin, 0, 2), (&bob, 0, 3), (&dave, 9, 1)] {
        client.request_at(priority);
        client.expect_position(position);
    }
    root.assert_floor(&["alice"], &["middle", "middle", "erin", "middle"]);
    middle.assert_floor(&["root"], &["leaf", "leaf", "bob"]);
    leaf.assert_floor(&["middle"], &["dave", "carol"]);
    talk(&alice, &all);

    chief.request();
    chief.expect_position(1);
    alice.expect_cause(REVOKE, 4);
    for [talker, next] in [[&alice, &chief], [&chief, &dave], [&dave, &carol], [&carol, &erin], [&erin, &bob]] {
        talker.release();
        expect_grant(next, &all);
        talk(next, &all);
    }
    root.change_leg(&alice, json!({"class": "preemptive"}));
    alice.request();
    alice.expect_position(1);
    bob.expect_cause(REVOKE, 4);
    bob.release();
    expect_grant(&alice, &all);
    alice.free_floor(&others(&alice, &all));

    root.assert_nothing_more(&[&alice, &erin]);
    middle.assert_nothing_more(&[&bob]);
    leaf.assert_nothing_more(&[&carol, &dave, &chief]);
    // Each burst had three packets. Three bursts came from the leaf node, and three went to it.
    let stats = &nodes[1].api.read(&middle.leg_path("leaf"))["stats"];
    assert_has(stats, json!({"media_packets_sent": 9, "media_packets_received": 9}));
}

#[test]
fn talker_who_loses_when_two_servers_merge_is_revoked_and_queued() {
    for class in ["ordinary", "emergency"] {
        let nodes = [Node::start(), Node::start()];
        let [root, leaf] = [0, 1].map(|at| nodes[at].call(["root", "leaf"][at], steady(json!({}))));
        let [alice, bob] = root.members(["alice", "bob"]);
        let carol = leaf.join("carol", json!({"class": class}));
        let [dave] = leaf.members(["dave"]);
        alice.take_floor(&[&bob]);
        carol.take_floor(&[&dave]);
        let [winner, loser, beside_loser] =
            if class == "ordinary" { [&alice, &carol, &dave] } else { [&carol, &alice, &bob] };
        // The root has its leg first, so that the leaf's first message is not lost.
        let up = json!({"user": "sip:root@example.org", "role": "upstream", "invite": true});
        let up = nodes[1].api.put(&leaf.leg_path("root"), up).expect(201);
        let down = merged(merged(downstream(), addresses(&up)), json!({"user": "sip:leaf@example.org"}));
        let down = nodes[0].api.put(&root.leg_path("leaf"), down).expect(201);

        nodes[1].api.patch(&leaf.leg_path("root"), addresses(&down)).expect(200);

        loser.expect_cause(REVOKE, 4);
        if class == "ordinary" {
            loser.expect_taken_by(winner);
            loser.expect_position(1);
        }
        loser.release();
        loser.expect_taken_by(winner);
        loser.expect_position(1);
        beside_loser.expect_taken_by(winner);
        let all = [&alice, &bob, &carol, &dave];
        talk(winner, &all);
        winner.release();
        expect_grant(loser, &all);
        talk(loser, &all);
    }
}

/// A leaf node's messages pass through a middle node to the root, which the test plays. The test also plays a second
/// downstream server of the middle node.
#[test]
fn tshark_reads_the_track_info_that_goes_up_and_comes_down() {
    let nodes = [Node::start(), Node::start()];
    let middle = nodes[0].call("middle", steady(json!({})));
    let leaf = nodes[1].call("leaf", steady(json!({})));
    let carol = leaf.join("carol", json!({"class": "imminent_peril", "priority": 7}));
    let root = middle.add("root", json!({"role": "upstream"}));
    let partner = middle.join("partner", downstream());
    join((&nodes[0], "middle"), (&nodes[1], "leaf"), json!({}));
    let answer = |subtype, request: &Message, field: (u8, &[u8])| {
        root.send(subtype, &[field, (field::TRACK_INFO, request.value(field::TRACK_INFO))]);
    };

    partner.send(REQUEST, &[(field::TRACK_INFO, b"\x01\x05crew1\0\0\0\0\0\0\x2a")]);
    let theirs = root.expect(REQUEST);
    answer(DENY, &theirs, (field::CAUSE, &[0, 7]));
    partner.expect_cause(DENY, 7);
    carol.request_at(200);
    let request = root.expect(REQUEST);
    answer(GRANTED, &request, (field::PRIORITY, &[7, 0]));
    carol.expect_grant(&[&partner]);
    carol.talk_to(&[&root, &partner]);

    let references = |message: &Message| {
        let (_, words) = message.value(field::TRACK_INFO).as_rchunks::<4>();
        words[words.len() - 2..].iter().map(|&word| u32::from_be_bytes(word).to_string()).collect::<Vec<_>>().join(",")
    };
    let read = tshark::read(&[&root, &partner, &carol]);
    let fields = json!({"participant_type": "imminent_peril", "can_queue": 1, "user": carol.user, "priority": 7});
    read.assert_got(&root, "Floor Request", merged(fields, json!({"references": references(&request)})));
    read.assert_got(&root, "Floor Request", json!({"references": references(&theirs), "user": null}));
    assert!(references(&theirs).starts_with("42,"));
    read.assert_got(&partner, "Floor Deny", json!({"participant_type": "crew1", "references": 42}));
    read.assert_got(&carol, "Floor Granted", json!({"references": null}));
}

#[test]
fn servers_are_joined_by_offer_and_answer_over_ng() {
    let [above, below] = [Setup::Uring; 2].map(Setup::start_with_ng);
    let [alice] = above.call("root", json!({})).members(["alice"]);
    let bob = below.call("leaf", steady(json!({}))).join("bob", json!({"priority": 9}));

    let invitation =
        json!({"call-id": "root", "from-tag": "leaf", "flags": ["mc-invite", "mc-role=downstream", "mc-priority=7"]});
    let offer = above.ng().sdp("offer", invitation);
    let flags = ["mc-join", "mc-role=upstream", "mc-floor.filter"];
    let answer = below.ng().sdp("offer", json!({"call-id": "leaf", "from-tag": "root", "flags": flags, "sdp": offer}));
    above.ng().sdp("answer", json!({"call-id": "root", "from-tag": "leaf", "sdp": answer}));

    bob.request_at(9);
    assert_eq!(bob.expect_grant(&[&alice]).value(field::PRIORITY)[0], 7);
    bob.talk_to(&[&alice]);
    assert_eq!(below.api.read("/v1/calls/leaf")["floor"]["filter"], true);
}

#[test]
fn members_talk_on_while_the_upstream_is_dead_and_come_back_to_it() {
    let state = State::new();
    let mut above = Node::start_with(&[state.option()]);
    let below = Node::start();
    let leaf = below.call("leaf", steady(json!({})));
    let [alice] = above.call("root", json!({})).members(["alice"]);
    let [bob, carol] = leaf.members(["bob", "carol"]);
    join((&above, "root"), (&below, "leaf"), json!({}));
    let all = [&alice, &bob, &carol];
    let mut events = leaf.events();
    burst(&bob, &all);
    await_saved(&above);

    above.kill();
    leaf.change(json!({"timers_ms": {"upstream": 300}}));
    bob.take_floor(&[&carol]);
    bob.talk_to(&[&carol]);
    assert_has(&events.find("leg.silent"), json!({"call": "leaf", "leg": "root"}));

    above.restart(&[]);
    alice.expect(IDLE);
    alice.expect_taken_by(&bob);
    assert_has(&events.find("leg.recovered"), json!({"leg": "root"}));
    talk(&bob, &all);
}

#[test]
fn a_burst_and_the_queue_go_on_through_a_take_over_at_either_end() {
    let states = [State::new(), State::new()];
    let [mut above, mut below] = [0, 1].map(|at| Node::start_with(&[states[at].option()]));
    let [alice] = above.call("root", json!({})).members(["alice"]);
    let [bob, carol] = below.call("leaf", steady(json!({}))).members(["bob", "carol"]);
    join((&above, "root"), (&below, "leaf"), json!({}));
    let all = [&alice, &bob, &carol];
    bob.take_floor(&[&alice, &carol]);
    carol.request();
    carol.expect_position(1);

    above.take_over(&[]);
    below.take_over(&[("--workers", "1")]);

    talk(&bob, &all);
    bob.release();
    expect_grant(&carol, &all);
    all.iter().map(|client| &client.media).for_each(Port::assert_empty);
}
