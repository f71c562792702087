//! How bearers, mappings and sessions are made, read, changed, deleted and refused.

use crate::problems::assert_refused;
use crate::resources::invited;
use crate::support::bearer::Plan;
use crate::support::*;

const BEARER: &str = "/v1/bearers/cell";
const MAPPING: &str = "/v1/calls/fire/bearers/cell";

#[test]
fn they_follow_the_conventions() {
    let node = Node::start();
    let api = &node.api;
    let _call = node.call("fire", json!({}));
    let bmsc = node.bearer("other", 2, 1);
    let bearer = merged(Plan::new(1, false, 2).body(), json!({"tunnel": bmsc.socket.local_addr().unwrap()}));
    let resources = [
        (BEARER, bearer, json!({"ttl": 9})),
        (MAPPING, json!({}), json!({"when": "on_demand"})),
        ("/v1/sessions/alice", invited(), json!({"ssrc": 7})),
    ];

    let mut tags = Vec::new();
    for (path, body, change) in &resources {
        api.patch(path, body.clone()).assert_problem(404, "not_found", None);
        let made = api.put(path, body.clone()).expect(201);
        assert_has(&made, body.clone());
        assert_eq!([api.read(path), api.post(path, body.clone()).expect(200)], [made.clone(), made.clone()]);

        let old = api.get(path);
        assert_eq!(old.header("etag"), format!("\"{}\"", made["revision"]));
        let new = api.send("PATCH", path, &[("If-Match", old.header("etag"))], change.to_string().as_bytes());
        let changed = new.expect(200);
        assert_ne!(changed["revision"], made["revision"]);
        assert_eq!(changed, merged(merged(made, change.clone()), json!({"revision": changed["revision"]})));
        for method in ["PUT", "PATCH", "DELETE"] {
            let stale = api.send(method, path, &[("If-Match", old.header("etag"))], old.text.as_bytes());
            stale.assert_problem(412, "precondition_failed", None);
        }
        let list = api.read(&format!("{}?limit=1", path.rsplit_once('/').unwrap().0));
        assert_eq!(list["items"], json!([changed]));
        tags.push(new.header("etag").to_owned());
    }
    let cursor = api.read("/v1/bearers?limit=1")["next"].as_str().unwrap().to_owned();
    assert_eq!(
        api.read(&format!("/v1/bearers?after={cursor}")),
        json!({"items": [api.read(&bmsc.path)], "next": null})
    );

    for ((path, ..), tag) in resources.iter().zip(&tags).rev() {
        api.send("DELETE", path, &[("If-Match", tag)], b"").expect(204);
        api.delete(path).expect(204);
        api.get(path).assert_problem(404, "not_found", None);
    }
    assert_eq!(["bearers", "sessions", "legs"].map(|name| node.metric(name, "")), [1, 0, 0]);
}

#[test]
fn putting_back_a_get_changes_nothing() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let bmsc = node.bearer("cell", 1, 2);
    let bob = node.session("bob", json!({}));
    let [alice] = call.members(["alice"]);
    call.connect(&bob);
    call.map(&bmsc, json!({"subchannel": 0}));
    bmsc.expect_map("fire", 0);
    call.report_listening(&bob, &bmsc);

    let paths = [BEARER, &bob.session_path(), &call.leg_path("bob"), &call.path, MAPPING];
    let before = paths.map(|path| node.api.read(path));
    let after: Vec<_> =
        paths.iter().zip(&before).map(|(path, body)| node.api.put(path, body.clone()).expect(200)).collect();

    alice.broadcast(&[], &[(&bmsc, 0)]);
    bmsc.assert_nothing_more();
    call.assert_nothing_more(&[&alice, &bob]);
    for (after, before) in after.iter().zip(&before) {
        assert_eq!(ageless(after), ageless(before));
    }
}

#[test]
fn a_mapping_that_is_put_back_still_takes_any_free_subchannel() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let police = node.call("police", json!({}));
    let [alice, bob] = call.members(["alice", "bob"]);
    let bmsc = node.bearer("cell", 1, 2);
    call.map(&bmsc, json!({"when": "on_demand"}));
    alice.burst(&[&bob]);
    bmsc.expect_map("fire", 0);

    let before = node.api.read(MAPPING);
    assert_eq!(node.api.put(MAPPING, before.clone()).expect(200), before);

    call.change(json!({"timers_ms": {"t15": 10}}));
    wait_until("T15", || node.api.read(MAPPING)["state"] == "unmapped");
    call.change(json!({"timers_ms": {"t15": 120_000}}));
    police.map(&bmsc, json!({"subchannel": 0}));
    bmsc.expect_map("police", 0);
    alice.burst(&[&bob]);
    bmsc.expect_map("fire", 1);
}

#[test]
fn a_call_follows_a_change_of_its_bearer() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let mut bmsc = node.bearer("cell", 1, 1);
    let [alice, bob] = call.members(["alice", "bob"]);
    call.map(&bmsc, json!({}));
    bmsc.expect_map("fire", 0);
    call.report_listening(&bob, &bmsc);

    let moved = ["232.0.0.7:9002", "232.0.0.7:9004"].map(|address| address.parse().unwrap());
    let old = std::mem::replace(&mut bmsc.plan.subchannels[0], moved);
    node.api.patch(BEARER, bmsc.plan.body()).expect(200);

    bearer::assert_unmap(&bmsc.next(old[1]), "fire");
    bmsc.expect_map("fire", 0);
    alice.broadcast(&[], &[(&bmsc, 0)]);
    bmsc.assert_nothing_more();
}

#[test]
fn a_bad_bearer_is_refused_with_its_field() {
    // If a check were missing, the node would send to these addresses. In a namespace of its own it cannot reach them.
    isolated(|| {
        let node = Node::start();
        let base = merged(Plan::new(1, false, 1).body(), json!({"interface": "lo"}));
        node.api.put(BEARER, base.clone()).expect(201);
        let subchannel = |subchannel: Value| json!({"subchannels": [{"media": "232.0.0.8:9002"}, subchannel]});
        let media = "232.0.0.2:9002";
        let cases = [
            (json!({"tmgi": null}), "tmgi"),
            (json!({"tmgi": "00000100f1"}), "tmgi"),
            (json!({"tmgi": "00000100f11000"}), "tmgi"),
            (json!({"tmgi": "00000g00f110"}), "tmgi"),
            (json!({"tmgi": "000001aaf110"}), "tmgi"),
            (json!({"control": "127.0.0.1:9000"}), "control"),
            (json!({"control": "232.0.0.1:0"}), "control"),
            (subchannel(json!({"media": "127.0.0.1:9002"})), "subchannels[1].media"),
            (subchannel(json!({})), "subchannels[1].media"),
            (subchannel(json!({"media": "[ff3e::8000:2]:9002"})), "subchannels[1].media"),
            (subchannel(json!({"media": "232.0.0.8:9002"})), "subchannels[1].media"),
            (subchannel(json!({"media": media, "floor": "127.0.0.1:9004"})), "subchannels[1].floor"),
            (subchannel(json!({"media": media, "media_line": 16})), "subchannels[1].media_line"),
            (subchannel(json!({"media": media, "floor_line": 3})), "subchannels[1].floor_line"),
            (json!({"interface": "missing0"}), "interface"),
            (json!({"interface": "10.77.0.1"}), "interface"),
            (json!({"ttl": 0}), "ttl"),
            (json!({"ttl": 256}), "ttl"),
            (json!({"source": "232.0.0.9"}), "source"),
            (json!({"source": "::1"}), "source"),
            (json!({"source": "10.77.0.1"}), "source"),
            (json!({"interface": null, "tunnel": "232.0.0.9:5000"}), "tunnel"),
            (json!({"interface": null, "tunnel": "127.0.0.1:0"}), "tunnel"),
            (json!({"interface": null, "tunnel": format!("{}:20000", node.ip())}), "tunnel"),
        ];
        let others = [
            (json!({"cell": 7}), "unknown_field", "cell"),
            (json!({"floor_key": {"key": "00", "salt": "00", "mki": "00"}}), "invalid", "floor_key.key"),
        ];
        let cases: Vec<_> = cases.into_iter().map(|(body, field)| (body, "invalid", field)).chain(others).collect();

        assert_refused(&node, [BEARER, "/v1/bearers/new"], &base, &cases);

        assert_eq!(node.metric("bearers", ""), 1);
    });
}

#[test]
fn a_bad_mapping_or_page_is_refused() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let police = node.call("police", json!({}));
    let bmsc = node.bearer("cell", 1, 2);
    let _mute = node.tunnel("mute", own_loopback(), Plan::new(2, false, 1), json!({"control": null}));
    call.map(&bmsc, json!({"subchannel": 1}));
    bmsc.expect_map("fire", 1);
    let cases = [
        (json!({"subchannel": 2}), "invalid", "subchannel"),
        (json!({"when": "never"}), "invalid", "when"),
        (json!({"announce_on": "missing"}), "invalid", "announce_on"),
        (json!({"announce_on": "mute"}), "invalid", "announce_on"),
        (json!({"channel": 0}), "unknown_field", "channel"),
    ];

    assert_refused(&node, [MAPPING, &police.mapping_path(&bmsc)], &json!({}), &cases);

    let api = &node.api;
    api.put(&police.mapping_path(&bmsc), json!({"subchannel": 1})).assert_problem(409, "conflict", Some("subchannel"));
    api.patch(BEARER, json!({"subchannels": []})).assert_problem(409, "conflict", Some("subchannels"));
    let private = node.call("talk", json!({"kind": "private"}));
    api.put(&private.mapping_path(&bmsc), json!({})).assert_problem(409, "conflict", None);
    for path in ["/v1/calls/missing/bearers/cell", "/v1/calls/fire/bearers/missing"] {
        api.put(path, json!({})).assert_problem(404, "not_found", None);
    }
    api.post("/v1/bearers/cell/page", json!({})).assert_problem(400, "invalid", Some("group"));
    api.post("/v1/bearers/mute/page", json!({"group": "fire"})).assert_problem(409, "conflict", None);
    api.post("/v1/bearers/missing/page", json!({"group": "fire"})).assert_problem(404, "not_found", None);
    bmsc.assert_nothing_more();
}

#[test]
fn a_bad_session_or_connect_is_refused_with_its_field() {
    isolated(|| {
        let node = Node::start();
        let call = node.call("fire", json!({}));
        let bob = node.session("bob", json!({}));
        let cases = [
            (json!({"user": null}), "invalid", "user"),
            (json!({"media": "232.0.0.1:4000"}), "invalid", "media"),
            (json!({"floor": null}), "invalid", "floor"),
            (json!({"network": "partner"}), "invalid", "network"),
            (json!({"priority": 3}), "unknown_field", "priority"),
            (json!({"sdp": "v=0"}), "invalid", "sdp"),
        ];
        let base = merged(bob.addresses(), json!({"user": bob.user}));
        assert_refused(&node, [&bob.session_path(), "/v1/sessions/new"], &base, &cases);

        for (fault, code, field) in [
            (json!({"session": "missing"}), "invalid", "session"),
            (json!({"user": "sip:other@example.org"}), "invalid", "user"),
            (json!({"connect": {"answer_state": "maybe"}}), "invalid", "connect.answer_state"),
            (json!({"connect": {"warning": "x".repeat(256)}}), "invalid", "connect.warning"),
            (json!({"connect": {"key_message": "abc"}}), "invalid", "connect.key_message"),
            (json!({"connect": {"key_message": "ab".repeat(1400)}}), "invalid", "connect.key_message"),
            (json!({"connect": {"caller": "x"}}), "unknown_field", "connect.caller"),
        ] {
            let body = merged(json!({"user": bob.user, "session": "bob"}), fault);
            node.api.put(&call.leg_path("bob"), body).assert_problem(400, code, Some(field));
        }

        bob.floor.assert_empty();
        call.connect(&bob);
    });
}

#[test]
fn a_subchannel_that_one_call_names_is_kept_from_the_others() {
    let node = Node::start();
    let fire = node.call("fire", json!({}));
    let police = node.call("police", json!({}));
    let bmsc = node.bearer("cell", 1, 2);
    fire.map(&bmsc, json!({"subchannel": 0, "when": "on_demand"}));
    assert_eq!(police.map(&bmsc, json!({}))["subchannel"], 1);

    node.call("medics", json!({}));
    node.api.put("/v1/calls/medics/bearers/cell", json!({"subchannel": 1})).assert_problem(
        409,
        "conflict",
        Some("subchannel"),
    );
}

#[test]
fn a_batch_hands_a_subchannel_from_one_worker_to_another_in_order() {
    let node = Node::start();
    let _bmsc = node.bearer("cell", 1, 1);
    let put = |path: String| json!({"method": "PUT", "path": path});
    let mut requests = Vec::new();
    for number in 0..40 {
        requests.push(put(format!("/v1/calls/{number}")));
        requests.push(json!({"method": "DELETE", "path": format!("/v1/calls/{}", number - 1)}));
        requests.push(put(format!("/v1/calls/{number}/bearers/cell")));
    }

    let reply = node.api.post("/v1/batch", json!({"requests": requests})).expect(200);
    let states: Vec<_> =
        reply["responses"].as_array().unwrap().chunks(3).map(|three| &three[2]["body"]["state"]).collect();
    assert_eq!(states, ["mapped"; 40]);
}

#[test]
fn a_report_of_listening_lapses_with_its_bearer_under_a_new_revision() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let bmsc = node.bearer("cell", 1, 1);
    let path = call.leg_path("alice");
    let before = node.api.put(&path, merged(invited(), json!({"bearer": "cell"}))).expect(201);

    node.api.delete(&bmsc.path).expect(204);
    let after = node.api.read(&path);
    assert_eq!(after["bearer"], json!(null));
    assert_ne!(after["revision"], before["revision"]);
}

#[test]
fn a_leg_on_a_session_stays_writable_whatever_becomes_of_the_session_uri() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let bob = node.session("bob", json!({}));
    call.connect(&bob);
    call.change(json!({"session_uri": "s".repeat(255)}));

    assert_eq!(node.api.patch(&call.leg_path("bob"), json!({"hold": true})).expect(200)["hold"], true);
}

#[test]
fn a_relay_with_an_upstream_leg_stays_a_relay() {
    let node = Node::start();
    let call = node.call("fire", json!({"kind": "relay"}));
    node.api.put(&call.leg_path("server"), merged(invited(), json!({"role": "upstream"}))).expect(201);

    node.api.patch(&call.path, json!({"kind": "group"})).assert_problem(409, "conflict", Some("kind"));
}
