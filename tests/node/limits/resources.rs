//! The limits on how many resources of each kind a node holds.

use super::*;
use crate::resources::invited;
use crate::support::bearer::Plan;

fn bearer(subchannels: usize) -> Value {
    let subchannel = |index| {
        let [media, floor] = [9002, 9004].map(|port| format!("232.0.1.1:{}", port + 4 * index));
        json!({"media": media, "floor": floor, "media_line": 2, "floor_line": 3})
    };
    let subchannels = Vec::from_iter((0..subchannels).map(subchannel));
    merged(
        Plan::new(1, false, 0).body(),
        json!({"tunnel": format!("{}:4000", own_loopback()), "subchannels": subchannels}),
    )
}

#[test]
fn a_full_node_refuses_only_new_legs_and_sessions() {
    let node = capped(&[("--max-legs", "2")]);
    let call = node.call("fire", json!({}));
    let [alice, bob] = call.members(["alice", "bob"]);
    let session = merged(Client::bind("dave", call.ip).addresses(), json!({"user": "sip:dave@example.org"}));

    node.api.put(&call.leg_path("carol"), invited()).assert_problem(503, "full", None);
    node.api.put("/v1/calls/new/legs/carol?create=true", invited()).assert_problem(503, "full", None);
    node.api.put("/v1/sessions/dave", session.clone()).assert_problem(503, "full", None);

    assert_has(&node.api.read("/v1/node"), json!({"calls": 1, "legs": 2}));
    call.change_leg(&alice, json!({"priority": 1}));
    alice.burst(&[&bob]);
    call.remove(&bob);
    node.api.put("/v1/sessions/dave", session).expect(201);
    node.api.put(&call.leg_path("carol"), invited()).assert_problem(503, "full", None);
    node.api.delete("/v1/sessions/dave").expect(204);
    let [carol] = call.members(["carol"]);
    alice.burst(&[&carol]);
}

#[test]
fn there_are_as_many_calls_as_legs_and_at_least_ten_thousand() {
    for (max_legs, max_calls) in [("2", 10_000), ("10001", 10_001)] {
        with_node(&[("--max-legs", max_legs)], |node| {
            let calls = (1..max_calls).map(|number| request("PUT", &format!("/v1/calls/{number}"), json!({})));
            node.api.post("/v1/batch", batch(calls)).assert_status(200);

            node.api.put("/v1/calls/more", json!({})).assert_problem(503, "full", None);
            assert_eq!(node.api.read("/v1/node")["calls"], max_calls);
        });
    }
}

#[test]
fn a_relay_has_two_legs_and_a_private_or_ambient_call_64() {
    with_node(&[], |node| {
        for (kind, most) in [("relay", 2), ("private", 64), ("ambient", 64)] {
            let call = node.call(kind, json!({"kind": kind}));

            let joins = (0..=most).map(|leg| request("PUT", &call.leg_path(&leg.to_string()), invited()));

            assert_eq!(statuses(node, joins), [vec![201; most], vec![409]].concat(), "{kind}");
        }
    });
}

#[test]
fn there_are_ten_thousand_bearers_with_up_to_256_subchannels_and_32_for_one_call() {
    with_node(&[], |node| {
        let call = node.call("fire", json!({}));
        let small = bearer(1);
        node.api.put("/v1/bearers/0", bearer(257)).assert_problem(400, "invalid", Some("subchannels"));
        node.api.put("/v1/bearers/0", bearer(256)).expect(201);

        let bearers = (1..10_000).map(|number| request("PUT", &format!("/v1/bearers/{number}"), small.clone()));
        node.api.post("/v1/batch", batch(bearers)).assert_status(200);
        let mappings = (0..33).map(|number| request("PUT", &format!("{}/bearers/{number}", call.path), json!({})));

        node.api.put("/v1/bearers/more", small.clone()).assert_problem(503, "full", None);
        assert_eq!(node.api.read("/v1/node")["bearers"], 10_000);
        assert_eq!(statuses(node, mappings), [vec![201; 32], vec![409]].concat());
    });
}

#[test]
fn a_reader_can_resume_16384_events_back_and_is_told_if_it_is_further_behind() {
    with_node(&[], |node| {
        let call = node.call("fire", json!({}));
        let [console, _recorder] = ["console", "recorder"].map(|name| call.add(name, json!({"floor": null})));
        call.act("request", &console);
        crate::events::flood(node);
        wait_until("the last grant", || node.metric("events_total", "type=\"floor.granted\"") == 7001);
        let mut events = call.events();
        call.act("release", &console);
        events.find("floor.idle");
        let resume = |back: u64| node.api.events("?call=fire", Some(events.last_id - back));

        assert_ne!(resume(16_384).next()["type"], "events.lost");
        let mut behind = resume(16_385);
        assert_eq!(behind.next()["type"], "events.lost");
        assert_eq!(behind.find("floor.granted")["leg"], "console");
    });
}
