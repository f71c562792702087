//! SRTP between the clients. The node does not reveal their keys, and lets no member of a protected call use plain RTP.

mod sdes;

use crate::state::{State, await_saved};
use crate::support::ng::NG;
use crate::support::sdp::*;
use crate::support::*;

const SRTP: &str = "RTP/SAVP 97\r\na=rtpmap:97 AMR-WB/16000";
const SECRET: &str = "c2VjcmV0IG1hc3RlciBrZXk";

/// One SDP line for each way in which SDP can carry a key.
fn key_lines(party: &str) -> [String; 5] {
    [
        "k=base64:",
        "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:",
        "a=Crypto:2 AES_CM_128_HMAC_SHA1_32 INLINE:",
        "a=acap:1 crypto:3 AES_CM_128_HMAC_SHA1_80 inline:",
        "a=key-mgmt:mikey ",
    ]
    .map(|start| format!("{start}{SECRET}{party}"))
}

fn with_keys(client: &Client, protocol: &str) -> String {
    client.sdp_with(&format!("{protocol} 0\r\n{}", key_lines(&client.name).join("\r\n")), "")
}

#[track_caller]
fn assert_no_key(text: &str) {
    assert!(!text.contains(SECRET), "there is a key in {text}");
}

/// Checks that reading the resource shows no keys, and that putting back what was read changes nothing.
#[track_caller]
fn assert_is_read_without_keys(node: &Node, path: &str) {
    let read = node.api.read(path);
    assert_no_key(&read.to_string());
    assert_mentions(read["sdp"].as_str().unwrap(), &["a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:*\r\n"]);
    let without_stats = |resource| merged(resource, json!({"stats": null}));
    assert_eq!(without_stats(node.api.put(path, read.clone()).expect(200)), without_stats(read));
}

#[test]
fn the_keys_of_a_proxied_call_go_to_the_other_party_and_nowhere_else() {
    let state = State::new();
    let mut node = Node::start_with(&[NG, state.option(), ("--log", "debug")]);
    let [alice, bob] = ["alice", "bob"].map(|name| Client::bind(name, own_loopback()));
    let exchange = |node: &Node| {
        for (command, party) in [("offer", &alice), ("answer", &bob)] {
            let keys =
                json!({"call-id": "ab", "from-tag": "alice", "to-tag": "bob", "sdp": with_keys(party, "RTP/SAVP")});
            let passed_on = node.ng().sdp(command, keys);
            assert_mentions(&passed_on, &key_lines(&party.name).each_ref().map(String::as_str));
        }
    };

    exchange(&node);

    let paths = ["/v1/calls/ab", "/v1/calls/ab/legs/alice", "/v1/calls/ab/legs/bob"];
    paths[1..].iter().for_each(|path| assert_is_read_without_keys(&node, path));
    assert_no_key(&node.api.get("/v1/calls/ab/legs").text);
    assert_no_key(&node.api.post("/v1/batch", json!({"requests": [{"method": "GET", "path": paths[1]}]})).text);
    assert_no_key(&node.ng().send("query", json!({"call-id": "ab"})).to_string());
    assert_no_key(&Process::output(floorplane().args(["ctl", "--json", "--target", &node.api.url, "call", "ab"])));
    await_saved(&node);
    assert_no_key(&node.process.stderr());
    exchange(&node);

    let replayed = Node::start_with(&[NG]);
    for path in paths {
        replayed.api.put(path, node.api.read(path)).expect(201);
    }
    exchange(&replayed);
    node.kill_and_restart();
    assert_is_read_without_keys(&node, paths[1]);
    exchange(&node);
}

#[test]
fn the_keys_of_members_and_sessions_are_not_read_back() {
    let node = Node::start();
    let [alice, bob] = ["alice", "bob"].map(|name| Client::bind(name, own_loopback()));
    node.call("fire", json!({}));

    for (path, client) in [("/v1/calls/fire/legs/alice", &alice), ("/v1/sessions/bob", &bob)] {
        let body = json!({"user": client.user, "sdp": with_keys(client, "RTP/AVP")});
        let created = node.api.put(path, body.clone()).expect(201);

        assert_no_key(&created.to_string());
        assert_is_read_without_keys(&node, path);
        assert_eq!(node.api.put(path, body).expect(200)["revision"], created["revision"]);
    }
    assert_no_key(&node.api.get("/v1/sessions").text);
}

#[test]
fn a_member_in_clear_cannot_join_a_protected_group_or_turn_to_clear_in_it() {
    let node = Node::start_with(&[NG]);
    let call = node.call("fire", json!({"end_to_end": true}));
    let ng = node.ng();
    let [mut alice, bob] = ["alice", "bob"].map(|name| Client::bind(name, call.ip));
    let protected = alice.sdp_with(SRTP, "");
    let clear = json!({"user": bob.user, "sdp": bob.sdp("")});
    call.offer(&mut alice, &protected, json!({}));
    let refused = |response: http::Response| response.assert_problem(409, "conflict", Some("sdp"));

    refused(node.api.put(&call.leg_path("bob"), clear.clone()));
    refused(node.api.patch(&call.leg_path("alice"), json!({"sdp": alice.sdp("")})));
    let join = json!({"call-id": "fire", "from-tag": "bob", "flags": ["mc-join"], "sdp": bob.sdp("")});
    ng.refused("offer", join.clone(), &["RTP/AVP", "end_to_end"]);
    // The joining member cannot turn off the protection of the others either.
    ng.refused("offer", merged(join, json!({"mc-end-to-end": "false"})), &["end_to_end", "alice"]);
    node.assert_holds(1, 1);

    node.api.put(&call.leg_path("bob"), json!({"user": bob.user, "invite": true})).expect(201);
    refused(node.api.patch(&call.leg_path("bob"), clear));
    ng.refused("answer", json!({"call-id": "fire", "mc-leg": "bob", "sdp": bob.sdp("")}), &["RTP/AVP"]);
}

#[test]
fn end_to_end_cannot_change_against_what_a_member_has_agreed_or_been_offered() {
    let node = Node::start();
    for (end_to_end, audio) in [(false, AMR_WB), (true, SRTP)] {
        let call = node.call(&end_to_end.to_string(), json!({"end_to_end": end_to_end}));
        let client = Client::bind("alice", call.ip);
        let sdp = client.sdp_with(audio, "");
        node.api.put(&format!("/v1/sessions/{end_to_end}"), json!({"user": client.user, "sdp": sdp})).expect(201);
        let flip = json!({"end_to_end": !end_to_end});

        for leg in [json!({"sdp": sdp}), json!({"invite": true}), json!({"session": end_to_end.to_string()})] {
            node.api.put(&call.leg_path("alice"), merged(leg, json!({"user": client.user}))).expect(201);
            node.api.patch(&call.path, flip.clone()).assert_problem(409, "conflict", Some("end_to_end"));
            call.remove(&client);
        }
        call.change(flip);
    }
}

#[test]
fn a_session_is_in_a_call_only_while_its_protocol_goes_with_it() {
    let node = Node::start();
    for (end_to_end, [right, wrong]) in [(false, [AMR_WB, SRTP]), (true, [SRTP, AMR_WB])] {
        let name = end_to_end.to_string();
        let call = node.call(&name, json!({"end_to_end": end_to_end}));
        let client = Client::bind(&name, call.ip);
        let offer = |audio| {
            node.api
                .put(&format!("/v1/sessions/{name}"), json!({"user": client.user, "sdp": client.sdp_with(audio, "")}))
        };
        let join = || node.api.put(&call.leg_path(&name), json!({"session": name}));

        offer(wrong).expect(201);
        join().assert_problem(409, "conflict", Some("session"));
        offer(right).expect(200);
        join().expect(201);
        offer(wrong).assert_problem(409, "conflict", Some("sdp"));
    }
}
