//! Refused requests. Each reply says why, and the request changes nothing.

use crate::support::*;

/// Sends each faulty body to a resource that exists and to one that does not. Checks the error, and that nothing has
/// changed.
pub(crate) fn assert_refused(node: &Node, [present, absent]: [&str; 2], base: &Value, cases: &[(Value, &str, &str)]) {
    let state = || [present, "/v1/node"].map(|path| node.api.read(path));
    let before = state();
    for (fault, code, field) in cases {
        let body = merged(base.clone(), fault.clone());
        node.api.put(absent, body.clone()).assert_problem(400, code, Some(field));
        node.api.put(present, body.clone()).assert_problem(400, code, Some(field));
        node.api.patch(present, body).assert_problem(400, code, Some(field));
    }
    assert_eq!(state(), before);
}

#[test]
fn a_bad_call_is_refused_with_its_field() {
    let node = Node::start();
    node.call("fire", json!({}));
    let cases = [
        (json!({"kind": "party"}), "invalid", "kind"),
        (json!({"group": ""}), "invalid", "group"),
        (json!({"floor": "single"}), "invalid", "floor"),
        (json!({"floor": {"mode": "loud"}}), "invalid", "floor.mode"),
        (json!({"floor": {"max_talkers": 0}}), "invalid", "floor.max_talkers"),
        (json!({"floor": {"queue_depth": 254}}), "invalid", "floor.queue_depth"),
        (json!({"timers_ms": {"t1": -1}}), "invalid", "timers_ms.t1"),
        (json!({"timers_ms": {"t2": u64::MAX}}), "invalid", "timers_ms.t2"),
        (json!({"timers_ms": {"t7": 0}}), "invalid", "timers_ms.t7"),
        (json!({"idle_expiry_s": "soon"}), "invalid", "idle_expiry_s"),
        (json!({"colour": "red"}), "unknown_field", "colour"),
        (json!({"floor": {"depth": 3}}), "unknown_field", "floor.depth"),
        (json!({"mix": "yes"}), "invalid", "mix"),
        (json!({"record": true}), "unsupported", "record"),
        (json!({"timers_ms": {"upstream": 59}}), "invalid", "timers_ms.upstream"),
        (json!({"timers_ms": {"t55": 0}}), "invalid", "timers_ms.t55"),
        (json!({"timers_ms": {"t16": 0}}), "invalid", "timers_ms.t16"),
        (json!({"counters": {"c56": 0}}), "invalid", "counters.c56"),
    ];

    // Each body also has a valid change of `urgency`, which must not be applied either.
    assert_refused(&node, ["/v1/calls/fire", "/v1/calls/new"], &json!({"urgency": "emergency"}), &cases);
}

#[test]
fn a_bad_leg_is_refused_with_its_field() {
    // If a check were missing, the node would send to these addresses. In a namespace of its own it cannot reach them.
    isolated(|| {
        let node = Node::start();
        let call = node.call("fire", json!({}));
        let [alice] = call.members(["alice"]);
        let cases = [
            (json!({"user": null}), "invalid", "user"),
            (json!({"user": "x".repeat(256)}), "invalid", "user"),
            (json!({"alias": "a\u{7}"}), "invalid", "alias"),
            (json!({"media": null}), "invalid", "media"),
            (json!({"media": "127.0.0.1"}), "invalid", "media"),
            (json!({"media": "localhost:4000"}), "invalid", "media"),
            (json!({"media": "127.0.0.1:0"}), "invalid", "media"),
            (json!({"media": "0.0.0.0:4000"}), "invalid", "media"),
            (json!({"floor": "232.0.0.1:4002"}), "invalid", "floor"),
            (json!({"floor": "[::1]:4002"}), "invalid", "floor"),
            (json!({"media": "[::1]:4000", "floor": "[::1]:4002"}), "invalid", "media"),
            (json!({"nat_ip": "127.0.0.1:4000"}), "invalid", "nat_ip"),
            (json!({"priority": 256}), "invalid", "priority"),
            (json!({"ssrc": 1_u64 << 32}), "invalid", "ssrc"),
            (json!({"class": "royal"}), "invalid", "class"),
            (json!({"request_floor": "yes"}), "invalid", "request_floor"),
            (json!({"prio": 1}), "unknown_field", "prio"),
            (json!({"sdp": "v=0"}), "invalid", "sdp"),
            (json!({"session": "s"}), "invalid", "media"),
            (json!({"codec": "speex"}), "invalid", "codec"),
            (json!({"payload_type": 72}), "invalid", "payload_type"),
            (json!({"payload_type": 128}), "invalid", "payload_type"),
            (json!({"rtcp_port": 0}), "invalid", "rtcp_port"),
            (json!({"bearer": "b"}), "invalid", "bearer"),
            (json!({"floor_key": {"key": "00", "salt": "00", "mki": "00"}}), "invalid", "floor_key.key"),
            (json!({"role": "sideways"}), "invalid", "role"),
        ];
        let base = merged(alice.addresses(), json!({"user": alice.user, "hold": true}));

        assert_refused(&node, [&call.leg_path("alice"), &call.leg_path("new")], &base, &cases);

        assert_eq!(node.metric("port_blocks_in_use", ""), 1);
        call.assert_nothing_more(&[&alice]);
    });
}

#[test]
fn a_body_that_is_no_json_object_or_too_large_is_refused() {
    let Node { api, .. } = &Node::start();
    let deep = "{\"floor\":".repeat(5000);

    for body in [&b"{\"kind\":"[..], b"[]", b"null", b"{} {}", b"{\"group\": \"\xff\"}", deep.as_bytes()] {
        api.send("PUT", "/v1/calls/fire", &[], body).assert_problem(400, "malformed", None);
    }
    api.put("/v1/calls/fire", json!({"group": "x".repeat(1 << 20)})).assert_problem(413, "too_large", None);

    assert_eq!(api.read("/v1/node")["calls"], 0);
}

#[test]
fn a_wrong_route_method_or_parameter_is_refused() {
    let Node { api, .. } = &Node::start();

    for path in ["/v2/calls", "/v1/calls/fire/legs", "/v1/calls/fire/floor", "/v1/bearers/b", "/v1/sessions/s"] {
        api.get(path).assert_problem(404, "not_found", None);
    }
    let refusal = api.delete("/v1/node");
    refusal.assert_problem(405, "method_not_allowed", None);
    assert_eq!(refusal.header("allow"), "GET, PATCH");
    for path in ["/v1/calls?counts=true", "/v1/calls?limit=none", "/v1/node?disconnect=false"] {
        api.delete(path).assert_problem(405, "method_not_allowed", None);
    }
    api.get("/v1/calls?limt=3").assert_problem(400, "unknown_field", Some("limt"));
    api.patch("/v1/node", json!({"draining": "yes"})).assert_problem(400, "invalid", Some("draining"));
}

#[test]
fn a_bad_floor_action_is_refused() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let [alice, bob] = call.members(["alice", "bob"]);
    let act = |body| node.api.post("/v1/calls/fire/floor", body);

    act(json!({"leg": "alice"})).assert_problem(400, "invalid", Some("action"));
    act(json!({"action": "seize", "leg": "alice"})).assert_problem(400, "invalid", Some("action"));
    act(json!({"action": "request"})).assert_problem(400, "invalid", Some("leg"));
    act(json!({"action": "request", "leg": "nobody"})).assert_problem(404, "not_found", Some("leg"));

    call.assert_floor(&[], &[]);
    call.assert_nothing_more(&[&alice, &bob]);
}
