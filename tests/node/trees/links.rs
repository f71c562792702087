//! Regrouping calls on one node by links.

use super::{burst, expect_grant, steady, talk};
use crate::state::{State, await_saved};
use crate::support::*;

#[track_caller]
fn link(node: &Node, call: &str, upstream: &str) -> Value {
    node.api.put(&format!("/v1/calls/{call}/legs/up"), json!({"link": upstream})).expect(201)
}

fn groups_are_joined_and_parted_in_mid_burst(setup: Setup) {
    let node = setup.start_two_workers();
    let (fire, alice) = node.call_on(0, "fire", steady(json!({})), "alice");
    let (police, carol) = node.call_on(1, "police", steady(json!({})), "carol");
    // Each call has one member that is not on its home worker.
    let bob = fire.join_on(1, "bob", json!({}));
    let dave = police.join_on(0, "dave", json!({"class": "emergency"}));
    let both = node.call("both", json!({}));
    let all = [&alice, &bob, &carol, &dave];
    alice.take_floor(&[&bob]);
    carol.take_floor(&[&dave]);
    bob.request();
    bob.expect_position(1);

    link(&node, "fire", "both");
    bob.expect_position(1);
    link(&node, "police", "both");
    carol.expect_cause(REVOKE, 4);
    dave.expect_taken_by(&alice);
    // Carol is queued. Her first Floor Release only answers the Floor Revoke, and the second withdraws her request.
    for _ in 0..2 {
        carol.expect_taken_by(&alice);
        carol.expect_position(2);
        both.assert_floor(&["fire"], &["fire", "police"]);
        carol.release();
    }
    carol.expect_taken_by(&alice);
    wait_until("the withdrawal", || node.api.read(&format!("{}/floor", both.path))["queue"] == json!(["fire"]));
    police.assert_floor(&["up"], &[]);
    talk(&alice, &all);

    dave.request();
    dave.expect_position(1);
    alice.expect_cause(REVOKE, 4);
    alice.release();
    expect_grant(&dave, &all);
    talk(&dave, &all);

    node.api.delete(&fire.leg_path("up")).expect(204);
    bob.expect_grant(&[&alice]);
    bob.talk_to(&[&alice]);
    dave.talk_to(&[&carol]);
    both.assert_floor(&["police"], &[]);
    fire.assert_nothing_more(&[&alice, &bob]);
    police.assert_nothing_more(&[&carol, &dave]);
}

on_each_setup!(groups_are_joined_and_parted_in_mid_burst);

#[test]
fn deleting_either_call_takes_the_link_along() {
    let node = Node::start();
    let [fire, police, both] = ["fire", "police", "both"].map(|id| node.call(id, steady(json!({}))));
    let [alice] = fire.members(["alice"]);
    let [bob, carol] = police.members(["bob", "carol"]);
    let [desk] = both.members(["desk"]);
    ["fire", "police"].iter().for_each(|call| _ = link(&node, call, "both"));
    alice.take_floor(&[&bob, &carol, &desk]);
    bob.request();
    bob.expect_position(1);

    node.api.delete(&fire.path).expect(204);
    bob.expect_grant(&[&carol, &desk]);
    node.api.delete(&both.path).expect(204);

    node.api.get(&police.leg_path("up")).assert_status(404);
    assert_has(&node.api.read("/v1/node"), json!({"calls": 1, "legs": 2}));
    bob.talk_to(&[&carol]);
    bob.free_floor(&[&carol]);
    node.api.patch(&police.path, json!({"floor": {"mode": "dual"}})).expect(200);
}

#[test]
fn speech_is_adapted_across_a_link_as_within_a_call() {
    let node = Node::start();
    let [fire, police] = ["fire", "police"].map(|id| node.call(id, steady(json!({}))));
    let alice = fire.join("alice", json!({"payload_type": 97}));
    let bob = police.join("bob", json!({"payload_type": 99}));
    link(&node, "fire", "police");
    alice.take_floor(&[&bob]);

    let mut packet = alice.speak();

    packet[1] = 99;
    bob.hear(&packet);
}

#[test]
fn a_link_reads_and_changes_like_a_leg() {
    let node = Node::start();
    let [fire, north, south] = ["fire", "north", "south"].map(|id| node.call(id, steady(json!({}))));
    let [alice, zoe] = fire.members(["alice", "zoe"]);
    let [bob] = north.members(["bob"]);
    let [carol] = south.members(["carol"]);
    let path = fire.leg_path("up");
    let leg = link(&node, "fire", "north");
    assert_has(&leg, json!({"id": "up", "link": "north", "role": "upstream", "user": "north", "local": null}));

    assert_eq!(node.api.put(&path, node.api.read(&path)).expect(200), leg);
    let page = |query: &str| {
        let page = node.api.read(&format!("{}/legs?{query}", fire.path));
        json!([page["items"].as_array().unwrap().iter().map(|leg| &leg["id"]).collect::<Vec<_>>(), page["next"]])
    };
    assert_eq!(page(""), json!([["alice", "up", "zoe"], null]));
    assert_eq!([page("limit=1"), page("limit=1&after=alice")], [json!([["alice"], "alice"]), json!([["up"], "up"])]);
    assert_eq!(page("limit=1&after=up"), json!([["zoe"], null]));
    node.api.send("DELETE", &path, &[("If-Match", "\"1\"")], b"").assert_status(412);

    burst(&alice, &[&zoe, &bob]);
    assert_ne!(node.api.patch(&path, json!({"link": "south"})).expect(200)["revision"], leg["revision"]);
    burst(&alice, &[&zoe, &carol]);
    north.assert_nothing_more(&[&bob]);
}

/// The calls are named so that the upstream call's record is restored after the downstream call's for one link, and
/// before it for the other.
#[test]
fn links_outlast_a_take_over_in_mid_burst_and_a_crash() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    let [[alice], [bob], [carol]] = [("a", "alice"), ("m", "bob"), ("z", "carol")]
        .map(|(id, name)| node.call(id, steady(json!({}))).members([name]));
    let links = ["a", "z"].map(|call| link(&node, call, "m"));
    let all = [&alice, &bob, &carol];
    alice.take_floor(&[&bob, &carol]);
    carol.request();
    carol.expect_position(1);

    node.take_over(&[("--workers", "3")]);
    talk(&alice, &all);
    alice.release();
    expect_grant(&carol, &all);

    node.kill_and_restart();
    all.iter().for_each(|client| _ = client.expect(IDLE));
    assert_eq!(["a", "z"].map(|call| node.api.read(&format!("/v1/calls/{call}/legs/up"))), links);
    burst(&carol, &all);

    node.api.delete("/v1/calls/m").expect(204);
    await_saved(&node);
    node.kill_and_restart();
    assert_has(&node.api.read("/v1/node"), json!({"calls": 2, "legs": 2}));
    assert_eq!(node.metric("store_set_aside_records", ""), 0);
}
