//! How calls and legs are made, read, changed and deleted.

use crate::support::*;

const CALL: &str = "/v1/calls/fire";
const LEG: &str = "/v1/calls/fire/legs/alice";

/// The settings of an invited leg, which needs no sockets.
pub(crate) fn invited() -> Value {
    json!({"user": "sip:alice@example.org", "invite": true})
}

fn encoded(id: &str) -> String {
    id.bytes().map(|byte| format!("%{byte:02X}")).collect()
}

#[test]
fn put_creates_then_replaces_and_delete_may_be_repeated() {
    let Node { api, .. } = &Node::start();

    api.put(CALL, json!({"urgency": "emergency"})).expect(201);
    api.put(LEG, merged(invited(), json!({"priority": 9}))).expect(201);
    assert_eq!(api.put(CALL, json!({})).expect(200)["urgency"], "normal");
    assert_eq!(api.put(LEG, invited()).expect(200)["priority"], 0);
    assert_has(
        &api.read("/v1/node"),
        json!({"version": env!("CARGO_PKG_VERSION"), "role": "active", "calls": 1, "legs": 1}),
    );

    for path in [LEG, LEG, CALL, CALL, LEG] {
        assert_eq!(api.delete(path).expect(204), Value::Null);
        api.get(path).assert_problem(404, "not_found", None);
    }
    assert_has(&api.read("/v1/node"), json!({"calls": 0, "legs": 0}));
}

#[test]
fn replies_have_the_defaults_filled_in() {
    let node = Node::start();

    let call = node.api.put(CALL, json!({})).expect(201);
    let leg = node.api.put(LEG, merged(invited(), json!({"request_floor": true}))).expect(201);

    let defaults = json!({
        "kind": "group", "group": "fire", "session_uri": "fire", "urgency": "normal",
        "floor": {"mode": "single", "max_talkers": 2, "queue_depth": 10, "ask_acks": false, "buffer_ms": 0},
        "timers_ms": {
            "t1": 4000, "t2": 30_000, "t3": 3000, "t4": 30_000, "t7": 1000, "t8": 1000, "t20": 1000,
            "t15": 30_000, "t16": 500, "t17": 200, "t55": 2000, "t56": 2000,
        },
        "counters": {"c7": 3, "c20": 3, "c17": 3, "c55": 3, "c56": 3},
        "idle_expiry_s": 0, "end_to_end": false,
    });
    assert_has(&call, defaults);
    let defaults = json!({
        "priority": 0, "queueing": true, "class": "ordinary", "preempt_from": 0, "receive_only": false,
        "dispatcher": false, "privacy": false, "hide_location": false, "multi_talker": true, "hears": "both",
        "hold": false, "legacy": false, "bearer": null, "ptt": "api",
    });
    assert_has(&leg, defaults);
    assert_eq!(leg.get("request_floor"), None);
    let media: std::net::SocketAddr = leg["local"]["media"].as_str().unwrap().parse().unwrap();
    assert_eq!((media.ip(), media.port() % 2), (node.ip(), 0));
}

#[test]
fn repeating_a_put_or_putting_back_a_get_changes_nothing() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let [alice, bob, carol] = call.members(["alice", "bob", "carol"]);
    alice.take_floor(&[&bob, &carol]);
    for (position, waiting) in [(1, &bob), (2, &carol)] {
        waiting.request();
        waiting.expect_position(position);
    }

    for client in [&alice, &bob] {
        let path = call.leg_path(&client.name);
        let before = call.leg(client);
        let original = merged(client.addresses(), json!({"user": client.user}));
        let stale =
            merged(before.clone(), json!({"revision": 999, "remote": null, "path": "none", "stats": {"dropped": 5}}));
        for body in [original, before.clone(), stale] {
            assert_eq!(ageless(&node.api.put(&path, body).expect(200)), ageless(&before));
        }
    }
    let before = node.api.read(CALL);
    assert_eq!(node.api.put(CALL, before.clone()).expect(200), before);
    let before = node.api.read("/v1/node");
    assert_eq!(node.api.patch("/v1/node", before.clone()).expect(200), before);

    call.assert_floor(&["alice"], &["bob", "carol"]);
    alice.talk_to(&[&bob, &carol]);
    call.assert_nothing_more(&[&alice, &bob, &carol]);
}

#[test]
fn patch_is_a_merge_patch() {
    let Node { api, .. } = &Node::start();
    api.put(CALL, json!({"urgency": "emergency", "floor": {"queue_depth": 4, "ask_acks": true}})).expect(201);
    api.put(LEG, merged(invited(), json!({"alias": "sip:chief@example.org", "priority": 3}))).expect(201);

    let call = api.patch(CALL, json!({"floor": {"mode": "dual", "queue_depth": null}})).expect(200);
    let leg = api.patch(LEG, json!({"alias": null, "hold": true})).expect(200);

    assert_has(&call, json!({"urgency": "emergency", "floor": {"mode": "dual", "queue_depth": 10, "ask_acks": true}}));
    assert_has(&leg, json!({"alias": null, "priority": 3, "hold": true}));
    assert_eq!([api.read(CALL), api.read(LEG)], [call, leg]);
    api.patch("/v1/calls/other", json!({})).assert_problem(404, "not_found", None);
    api.patch("/v1/calls/fire/legs/other", invited()).assert_problem(404, "not_found", None);
}

#[test]
fn the_revision_is_the_etag_and_a_stale_one_is_refused() {
    let Node { api, .. } = &Node::start();
    api.put(CALL, json!({})).expect(201);
    api.put(LEG, invited()).expect(201);

    for (path, change) in [(LEG, r#"{"hold": true}"#), (CALL, r#"{"urgency": "emergency"}"#)] {
        let old = api.get(path);
        assert_eq!(old.header("etag"), format!("\"{}\"", old.expect(200)["revision"]));
        let new = api.send("PATCH", path, &[("If-Match", old.header("etag"))], change.as_bytes());
        assert_ne!(new.header("etag"), old.header("etag"));

        for method in ["PUT", "PATCH", "DELETE"] {
            let stale = api.send(method, path, &[("If-Match", old.header("etag"))], old.text.as_bytes());
            stale.assert_problem(412, "precondition_failed", None);
        }
        assert_eq!(api.read(path), new.expect(200));
        api.send("DELETE", path, &[("If-Match", new.header("etag"))], b"").expect(204);
    }
}

#[test]
fn post_stands_for_put_patch_and_delete() {
    let Node { api, .. } = &Node::start();

    api.post(CALL, json!({})).expect(201);
    api.post(LEG, merged(invited(), json!({"priority": 3}))).expect(201);
    let patched = api.post(&format!("{LEG}?method=PATCH"), json!({"hold": true})).expect(200);
    assert_has(&patched, json!({"priority": 3, "hold": true}));
    api.post(&format!("{LEG}?method=TRACE"), json!({})).assert_problem(400, "invalid", Some("method"));
    // `method` is refused in a GET, so that following a link cannot delete anything.
    api.get(&format!("{LEG}?method=DELETE")).expect(400);
    assert_eq!(api.read(LEG), patched);

    api.send("POST", &format!("{LEG}?method=DELETE"), &[], b"").expect(204);
    api.get(LEG).expect(404);
}

#[test]
fn ids_may_hold_any_character_but_a_control() {
    let Node { api, .. } = &Node::start();
    let longest = "é".repeat(127) + "x";

    for id in ["sip:fire@example.org;transport=tcp", "a/b?c#d&e=f", "100% + \"more\"\\", "消防 🚒", "..", &longest]
    {
        let call = format!("/v1/calls/{}", encoded(id));
        let leg = format!("{call}/legs/{}", encoded(id));
        assert_has(&api.put(&call, json!({})).expect(201), json!({"id": id, "group": id}));
        api.put(&leg, invited()).expect(201);
        assert_eq!(api.read(&leg)["id"], id);
    }

    for id in [encoded(&"x".repeat(256)), encoded("a\nb"), "%00".into(), "%FF".into(), "%4".into(), String::new()] {
        api.put(&format!("/v1/calls/{id}"), json!({})).assert_problem(400, "invalid", Some("call"));
        api.put(&format!("{CALL}/legs/{id}?create=true"), invited()).assert_problem(400, "invalid", Some("leg"));
    }
    assert_has(&api.read("/v1/node"), json!({"calls": 6, "legs": 6}));
}

#[test]
fn lists_come_in_pages() {
    let Node { api, .. } = &Node::start();
    let ids: Vec<_> = (0..7).map(|number| format!("unit {number}+&é")).collect();
    assert_eq!(api.read("/v1/calls"), json!({"items": [], "next": null}));
    let legs = format!("/v1/calls/{}/legs", encoded(&ids[0]));
    for id in &ids {
        api.put(&format!("/v1/calls/{}", encoded(id)), json!({})).expect(201);
        api.put(&format!("{legs}/{}", encoded(id)), invited()).expect(201);
    }

    for list in [&legs, "/v1/calls"] {
        let mut seen = Vec::new();
        let mut sizes = Vec::new();
        let mut after = String::new();
        for _ in 0..ids.len() {
            let page = api.read(&format!("{list}?limit=3{after}"));
            let items = page["items"].as_array().unwrap();
            sizes.push(items.len());
            seen.extend(items.iter().map(|item| item["id"].as_str().unwrap().to_owned()));
            let Some(next) = page["next"].as_str() else { break };
            after = format!("&after={}", encoded(next));
            // The cursor must still work after the item that it names has been deleted.
            api.delete(&format!("{list}/{}", encoded(seen.last().unwrap()))).expect(204);
        }
        assert_eq!((&seen, &sizes[..]), (&ids, &[3, 3, 1][..]));
        api.get(&format!("{list}?limit=0")).assert_problem(400, "invalid", Some("limit"));
    }
}

#[test]
fn create_makes_a_call_that_ends_with_its_last_leg() {
    let Node { api, .. } = &Node::start();
    api.put(LEG, invited()).assert_problem(404, "not_found", None);
    api.put(&format!("{LEG}?create=true"), json!({})).assert_problem(400, "invalid", Some("user"));
    api.get(CALL).expect(404);

    for leg in ["alice", "bob"] {
        api.put(&format!("{CALL}/legs/{leg}?create=true"), invited()).expect(201);
    }
    api.delete(LEG).expect(204);
    assert_eq!(api.read(CALL)["kind"], "group");
    api.delete(&format!("{CALL}/legs/bob")).expect(204);
    api.get(CALL).expect(404);

    // A call that the controller created explicitly stays when its last leg is removed.
    api.put(CALL, json!({})).expect(201);
    api.put(&format!("{LEG}?create=true"), invited()).expect(201);
    api.delete(LEG).expect(204);
    api.read(CALL);
}

#[test]
fn local_is_only_a_preference() {
    let node = Node::start();
    let preferred = |call: &str, port: u16| {
        let body = merged(invited(), json!({"local": {"media": format!("{}:{port}", node.ip())}}));
        let leg = node.api.put(&format!("/v1/calls/{call}/legs/alice?create=true"), body);
        assert!(matches!(leg.status, 200 | 201), "{}", leg.text);
        leg.expect(leg.status)["local"]["media"].as_str().unwrap().parse::<std::net::SocketAddr>().unwrap().port()
    };

    // These ports belong to different workers.
    assert_eq!([preferred("a", 20_040), preferred("b", 20_044), preferred("c", 20_052)], [20_040, 20_044, 20_052]);
    assert_eq!(preferred("a", 20_048), 20_040, "a leg that exists keeps its ports");
    assert!((20_000..20_064).contains(&preferred("d", 25_000)), "a preference that cannot be met refuses nothing");
}

#[test]
fn openapi_describes_each_route_and_each_field() {
    let Node { api, .. } = &Node::start();
    let description = api.read("/openapi.json");
    let bmsc = std::net::UdpSocket::bind((own_loopback(), 0)).unwrap();
    let bearer = json!({"tmgi": "000001", "tunnel": bmsc.local_addr().unwrap(), "control": "232.0.0.1:9000"});
    let replies = [
        api.put(CALL, json!({})).expect(201),
        api.put(LEG, invited()).expect(201),
        api.put("/v1/bearers/cell", bearer).expect(201),
        api.put("/v1/calls/fire/bearers/cell", json!({})).expect(201),
        api.put("/v1/sessions/alice", invited()).expect(201),
        api.read("/v1/node"),
    ];
    let all = "get put post patch delete";
    let routes = [
        ("/healthz", "get"),
        ("/readyz", "get"),
        ("/metrics", "get"),
        ("/openapi.json", "get"),
        ("/v1/node", "get patch"),
        ("/v1/node/latency", "get"),
        ("/v1/calls", "get"),
        ("/v1/calls/{call}", all),
        ("/v1/calls/{call}/legs", "get"),
        ("/v1/calls/{call}/legs/{leg}", all),
        ("/v1/calls/{call}/floor", "get post"),
        ("/v1/calls/{call}/bearers", "get"),
        ("/v1/calls/{call}/bearers/{bearer}", all),
        ("/v1/bearers", "get"),
        ("/v1/bearers/{bearer}", all),
        ("/v1/bearers/{bearer}/page", "post"),
        ("/v1/sessions", "get"),
        ("/v1/sessions/{session}", all),
        ("/v1/batch", "post"),
        ("/v1/events", "get"),
        ("/v1/events/poll", "get"),
    ];

    assert!(description["openapi"].as_str().unwrap().starts_with("3."));
    for (path, methods) in routes {
        for method in methods.split(' ') {
            assert!(description["paths"][path][method]["responses"].is_object(), "{method} {path} is not described");
        }
    }
    for (path, operations) in description["paths"].as_object().unwrap() {
        if operations["get"].is_object() && path != "/v1/events" {
            let ids = [("{call}", "fire"), ("{leg}", "alice"), ("{bearer}", "cell"), ("{session}", "alice")];
            api.get(&ids.iter().fold(path.clone(), |path, (name, id)| path.replace(name, id))).assert_status(200);
        }
    }
    let text = description.to_string();
    for reference in text.split("\"$ref\":\"#").skip(1).map(|rest| rest.split('"').next().unwrap()) {
        assert!(description.pointer(reference).is_some(), "{reference} leads nowhere");
    }
    for field in replies.iter().flat_map(|reply| reply.as_object().unwrap().keys()) {
        assert!(text.contains(&format!("\"{field}\":{{")), "the field {field} is not described");
    }
}
