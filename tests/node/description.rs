//! The node behaves as `/openapi.json` says, and a client that is generated from that description changes nothing by
//! accident.

use std::fs;

use serde_json::Map;

use crate::support::*;

/// Creates one resource of each kind, with some fields away from their defaults. Returns each one's route in the
/// description, and its actual path.
fn resources(node: &Node) -> Vec<(&'static str, &'static str)> {
    let ip = own_loopback();
    let client =
        |port: u16| json!({"user": "u", "media": format!("{ip}:{port}"), "floor": format!("{ip}:{}", port + 2)});
    let call =
        json!({"urgency": "emergency", "end_to_end": true, "floor": {"queue_depth": 3}, "timers_ms": {"t2": 99}});
    let bearer = json!({
        "tmgi": "000001", "tunnel": format!("{ip}:5000"), "ttl": 3, "control": "232.0.0.1:9000",
        "subchannels": [{"media": "232.0.0.2:9002"}],
    });
    let all = [
        ("/v1/calls/{call}", "/v1/calls/c", call),
        (
            "/v1/calls/{call}/legs/{leg}",
            "/v1/calls/c/legs/l",
            merged(client(4000), json!({"priority": 9, "privacy": true})),
        ),
        ("/v1/sessions/{session}", "/v1/sessions/s", merged(client(4010), json!({"rtcp_mux": true}))),
        ("/v1/bearers/{bearer}", "/v1/bearers/b", bearer),
        ("/v1/calls/{call}/bearers/{bearer}", "/v1/calls/c/bearers/b", json!({"when": "on_demand"})),
    ];
    for (_, path, body) in &all {
        node.api.put(path, body.clone()).expect(201);
    }
    node.api.patch("/v1/node", json!({"draining": true})).expect(200);
    all.into_iter().map(|(route, path, _)| (route, path)).chain([("/v1/node", "/v1/node")]).collect()
}

/// Lists a schema, and every schema that it refers to or is composed of.
fn parts<'a>(description: &'a Value, schema: &'a Value) -> Vec<&'a Value> {
    let schema = schema["$ref"].as_str().map_or(schema, |pointer| description.pointer(&pointer[1..]).unwrap());
    let inner = ["allOf", "oneOf"].into_iter().filter_map(|kind| schema[kind].as_array()).flatten();
    inner.flat_map(|part| parts(description, part)).chain([schema]).collect()
}

fn fields(description: &Value, schema: &Value) -> Map<String, Value> {
    parts(description, schema).iter().filter_map(|part| part["properties"].as_object().cloned()).flatten().collect()
}

fn json_schema(body: &Value) -> &Value {
    &body["content"]["application/json"]["schema"]
}

/// The body that a generated client sends when its user creates each nested object and sets no field. The defaults
/// that the schema only tells of are included.
fn defaults(description: &Value, schema: &Value) -> Value {
    let mut body = json!({});
    for (name, field) in fields(description, schema) {
        let inner = defaults(description, &field);
        match field.get("default").or(field.get("x-default")) {
            Some(default) if default.is_object() => panic!("generators cannot read the default of `{name}`"),
            Some(default) => body[name] = default.clone(),
            None if inner != json!({}) => body[name] = inner,
            None => {}
        }
    }
    body
}

/// A sample value of each JSON type that the field does not accept.
fn wrong_values(description: &Value, field: &Value) -> Vec<Value> {
    let types: String = parts(description, field).iter().map(|part| part["type"].to_string()).collect();
    let samples = [
        ("boolean", json!(true)),
        ("integer", json!(1)),
        ("number", json!(1.5)),
        ("string", json!("yes")),
        ("array", json!([null, null, null])),
        ("object", json!({})),
    ];
    samples.into_iter().filter(|(name, _)| !types.contains(name)).map(|(_, value)| value).collect()
}

#[test]
fn a_patch_by_a_generated_client_changes_only_what_its_user_has_set() {
    let node = Node::start();
    let description = node.api.read("/openapi.json");
    for (route, path) in resources(&node) {
        let operations = &description["paths"][route];
        let before = node.api.read(path);
        for method in ["patch", "post"].into_iter().filter(|method| operations[method].is_object()) {
            let schema = json_schema(&operations[method]["requestBody"]);

            let after = node.api.patch(path, defaults(&description, schema)).expect(200);

            assert_eq!(after["revision"], before["revision"], "{method} {route}");
            if operations["put"].is_object() {
                let names = |schema| Vec::from_iter(fields(&description, schema).into_iter().map(|(name, _)| name));
                assert_eq!(names(schema), names(json_schema(&operations["put"]["requestBody"])));
            }
        }
    }
}

#[test]
fn a_default_in_a_put_is_the_same_as_leaving_the_field_out() {
    let node = Node::start();
    let description = node.api.read("/openapi.json");
    let key = json!({"key": "00".repeat(16), "salt": "00".repeat(12), "mki": "00000001"});
    for (route, path) in resources(&node).into_iter().filter(|&(route, _)| route != "/v1/node") {
        let read = node.api.read(path);
        let required = ["user", "media", "floor", "tmgi", "tunnel", "control", "subchannels"];
        let least: Value = required.iter().filter_map(|&name| Some((name, read.get(name)?.clone()))).collect();
        if read.get("floor_key").is_some() {
            node.api.patch(path, json!({"floor_key": key})).expect(200);
        }
        let schema = json_schema(&description["paths"][route]["put"]["requestBody"]);

        let without = node.api.put(path, least.clone()).expect(200);
        let with = node.api.put(path, merged(defaults(&description, schema), least)).expect(200);

        assert_eq!(with["revision"], without["revision"], "{with} follows {without}");
    }
}

#[test]
fn every_field_of_every_resource_refuses_a_value_of_another_type() {
    let node = Node::start();
    let description = node.api.read("/openapi.json");
    let mut accepted = Vec::new();
    for (route, path) in resources(&node) {
        let patch = &description["paths"][route]["patch"];
        let writable = fields(&description, json_schema(&patch["requestBody"]));
        let mut bodies = Vec::new();
        for (name, field) in &writable {
            for (inner, field) in fields(&description, field) {
                bodies.extend(wrong_values(&description, &field).iter().map(|value| json!({name: {&inner: value}})));
            }
        }
        let mut all = fields(&description, json_schema(&patch["responses"]["200"]));
        all.extend(writable);
        for (name, field) in &all {
            bodies.extend(wrong_values(&description, field).iter().map(|value| json!({name: value})));
        }
        assert!(bodies.len() > 20, "{route} has too few fields");

        bodies.retain(|body| node.api.patch(path, body.clone()).status < 400);
        accepted.extend(bodies.iter().map(|body| format!("{path} {body}")));
    }
    assert_eq!(accepted, [""; 0]);
}

#[test]
fn ends_with_last_leg_is_checked_and_can_be_changed() {
    let node = Node::start();
    let refusal = node.api.put("/v1/calls/fire", json!({"ends_with_last_leg": "yes"}));
    refusal.assert_problem(400, "invalid", Some("ends_with_last_leg"));
    let call = node.call("fire", json!({"ends_with_last_leg": true}));
    assert_eq!(node.api.put(&call.path, json!({})).expect(200)["ends_with_last_leg"], true);

    for (ends_with_last_leg, status) in [(false, 200), (true, 404)] {
        call.change(json!({"ends_with_last_leg": ends_with_last_leg}));
        call.remove(&call.add("alice", json!({})));
        node.api.get(&call.path).assert_status(status);
    }
}

#[test]
fn a_replayed_leg_whose_local_sdp_is_not_sdp_is_refused() {
    let node = Node::start();
    let alice = Client::bind("alice", own_loopback());
    let leg = json!({"user": alice.user, "sdp": alice.sdp(""), "local_sdp": "lost"});

    node.api.put("/v1/calls/fire/legs/alice?create=true", leg).assert_problem(400, "invalid", Some("local_sdp"));
}

#[test]
fn the_copy_in_the_repository_is_current() {
    let copy = concat!(env!("CARGO_MANIFEST_DIR"), "/docs/openapi.json");
    let description = format!("{:#}\n", Node::start().api.read("/openapi.json"));
    if std::env::var_os("UPDATE_OPENAPI").is_some() {
        fs::write(copy, &description).unwrap();
    }

    assert!(fs::read_to_string(copy).unwrap() == description, "UPDATE_OPENAPI=1 brings {copy} up to date");
}

/// openapi-typescript makes a field compulsory if it has a default.
#[test]
fn nothing_in_a_request_has_a_default() {
    fn check(description: &Value, at: &str, schema: &Value) {
        for (name, field) in fields(description, schema) {
            let at = format!("{at}.{name}");
            assert_eq!(field.get("default"), None, "{at}");
            check(description, &at, field.get("items").unwrap_or(&field));
        }
    }
    let description = Node::start().api.read("/openapi.json");
    for (route, operations) in description["paths"].as_object().unwrap() {
        for method in ["put", "post", "patch"] {
            check(&description, route, json_schema(&operations[method]["requestBody"]));
        }
    }
}
