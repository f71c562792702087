//! The calls and settings that are refused in a tree of calls.

use crate::support::http::Response;
use crate::support::*;

fn link(node: &Node, call: &str, upstream: &str) -> Response {
    node.api.put(&format!("/v1/calls/{call}/legs/up"), json!({"link": upstream}))
}

fn server(role: &str) -> Value {
    json!({"user": "sip:server@example.org", "invite": true, "role": role})
}

#[test]
fn links_make_no_loop_and_keep_to_their_limits() {
    let node = Node::start();
    let calls: Vec<_> = (0..70).map(|number| node.call(&number.to_string(), json!({}))).collect();
    let link = |call: usize, upstream: usize| link(&node, &call.to_string(), &upstream.to_string());
    let refused = |response: Response, words| {
        response.assert_problem(409, "conflict", Some("link"));
        assert_mentions(&response.text, &[words]);
    };

    refused(link(0, 0), "loop");
    [(1, 0), (2, 1), (4, 3), (3, 2)].into_iter().for_each(|(call, upstream)| link(call, upstream).assert_status(201));
    refused(link(0, 4), "loop");
    refused(link(1, 3), "loop");
    refused(link(5, 4), "more than 4");
    refused(link(0, 5), "more than 4");
    (5..68).for_each(|call| link(call, 0).assert_status(201));
    refused(link(68, 0), "64");
    link(68, 70).assert_problem(404, "not_found", Some("link"));
    assert_eq!(node.api.read(&calls[1].leg_path("up"))["link"], "0");
}

#[test]
fn a_link_has_no_settings_and_stays_a_link() {
    let node = Node::start();
    let [fire, _] = ["fire", "both"].map(|id| node.call(id, json!({})));
    let [alice] = fire.members(["alice"]);
    let path = fire.leg_path("up");

    for field in [json!({"media": "127.0.0.1:4000"}), json!({"role": "downstream"}), json!({"request_floor": true})] {
        let name = field.as_object().unwrap().keys().next().unwrap().clone();
        node.api.put(&path, merged(field, json!({"link": "both"}))).assert_problem(400, "invalid", Some(&name));
    }
    node.api.patch(&fire.leg_path("alice"), json!({"link": "both"})).assert_problem(409, "conflict", Some("link"));
    link(&node, "fire", "both").assert_status(201);
    node.api.put(&path, merged(alice.addresses(), json!({"user": "u"}))).assert_problem(409, "conflict", Some("link"));
}

#[test]
fn a_call_has_one_upstream() {
    let node = Node::start();
    let [fire, police, _] = ["fire", "police", "both"].map(|id| node.call(id, json!({})));
    node.api.put(&fire.leg_path("one"), server("upstream")).expect(201);
    link(&node, "police", "both").assert_status(201);

    node.api.put(&fire.leg_path("one"), server("upstream")).expect(200);
    link(&node, "fire", "both").assert_problem(409, "conflict", Some("link"));
    node.api.put(&police.leg_path("two"), json!({"link": "fire"})).assert_problem(409, "conflict", Some("link"));
    for call in [fire, police] {
        node.api.put(&call.leg_path("two"), server("upstream")).assert_problem(409, "conflict", Some("role"));
    }
}

#[test]
fn some_calls_can_have_no_servers_and_no_links() {
    let node = Node::start();
    let [served, linked, _] = ["served", "linked", "both"].map(|id| node.call(id, json!({})));
    let partner = served.join("partner", json!({"role": "downstream"}));
    link(&node, "linked", "both").assert_status(201);

    let cases = [
        (json!({"kind": "private"}), "kind", true),
        (json!({"kind": "relay"}), "kind", true),
        (json!({"floor": {"mode": "dual"}}), "floor.mode", true),
        (json!({"mix": true}), "mix", true),
        (json!({"floor": {"mode": "none"}}), "floor.mode", false),
        (json!({"end_to_end": true}), "end_to_end", false),
    ];
    for (number, (settings, field, bars_servers)) in cases.into_iter().enumerate() {
        let id = number.to_string();
        let status = if bars_servers { 409 } else { 201 };
        node.api.put(&node.call(&id, settings.clone()).leg_path("partner"), server("downstream")).assert_status(status);
        link(&node, &id, "both").assert_problem(409, "conflict", Some("link"));
        let mut paths = vec![&*linked.path, "/v1/calls/both"];
        if bars_servers {
            paths.push(&served.path);
        }
        for path in paths {
            node.api.patch(path, settings.clone()).assert_problem(409, "conflict", Some(field));
        }
    }
    node.api.patch(&served.leg_path("partner"), json!({"floor": null})).assert_problem(400, "invalid", Some("floor"));
    let request = json!({"action": "request", "leg": partner.name});
    node.api.post(&format!("{}/floor", served.path), request).assert_problem(409, "conflict", Some("leg"));
}

#[test]
fn floor_control_does_not_begin_while_a_server_has_no_floor_address() {
    let node = Node::start();
    let call = node.call("fire", json!({"floor": {"mode": "none"}}));
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    let partner = json!({"user": "sip:server@example.org", "role": "upstream", "media": socket.local_addr().unwrap()});
    let single = json!({"floor": {"mode": "single"}});
    node.api.put(&call.leg_path("partner"), partner).expect(201);

    node.api.patch(&call.path, single.clone()).assert_problem(409, "conflict", Some("floor.mode"));

    node.api.delete(&call.leg_path("partner")).expect(204);
    node.api.patch(&call.path, single).expect(200);
}
