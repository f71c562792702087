//! Clients of different releases, which the node knows only by their SDP.

use crate::support::ng::*;
use crate::support::sdp::*;
use crate::support::*;

on_each_setup!(each_release_is_sent_what_it_can_read, taken_is_sent_again_for_a_talker_with_two_ssrcs);

fn offering(call: &Call<'_>, name: &str, parameters: &str, settings: Value) -> (Client, String) {
    let mut client = Client::bind(name, call.ip);
    let offer = client.sdp(parameters);
    let answer = call.offer(&mut client, &offer, settings);
    (client, answer)
}

/// Invites a client, whose answer is `answer`. Returns the client and the node's offer.
fn invited(
    node: &Node,
    call: &Call<'_>,
    name: &str,
    settings: Value,
    answer: fn(&Client) -> String,
) -> (Client, String) {
    let mut client = Client::bind(name, call.ip);
    let body = merged(json!({"user": client.user, "invite": true}), settings);
    let offer = node.api.put(&call.leg_path(name), body).expect(201)["local_sdp"].as_str().unwrap().to_owned();
    client.follow(&offer);
    call.change_leg(&client, json!({"sdp": answer(&client)}));
    (client, offer)
}

fn each_release_is_sent_what_it_can_read(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({"urgency": "emergency"}));
    let [alice] = call.members(["alice"]);
    let (recent, _) = offering(&call, "recent", "mc_queueing;mc_floor_ssrc=7", json!({}));
    let (caller, _) = offering(&call, "caller", "mc_queueing", json!({}));
    let (callee, _) = invited(&node, &call, "callee", json!({}), |client| client.sdp("mc_queueing"));
    let mut parked = Client::bind("parked", call.ip);
    let session = json!({"user": parked.user, "sdp": parked.sdp("mc_queueing")});
    parked.connect(&node.api.put(&parked.session_path(), session).expect(201));
    call.connect(&parked);
    for client in [&recent, &caller, &callee] {
        client.expect(IDLE);
    }
    parked.floor.log.take();
    let clients = [&recent, &caller, &callee, &parked];

    alice.take_floor(&clients);
    for client in clients {
        client.request();
        client.expect_position(1);
        call.change_leg(client, json!({"receive_only": true}));
        client.expect_cause(DENY, 5);
        client.speak();
        client.expect_cause(REVOKE, 3);
    }

    let read = tshark::read(&clients);
    let bits = json!(indicator::EMERGENCY | indicator::QUEUEING);
    for (client, indicator) in clients.into_iter().zip([&bits, &Value::Null, &Value::Null, &Value::Null]) {
        read.assert_got(client, "Floor Taken", json!({"field_ids": "4,5,8,13,14", "indicator": bits}));
        read.assert_got(client, "Floor Queue Position Info", json!({"position": 1, "indicator": indicator}));
        read.assert_got(client, "Floor Deny", json!({"phrase": "Receive only", "indicator": indicator}));
        read.assert_got(client, "Floor Revoke", json!({"revoke_cause": 3, "indicator": indicator}));
    }
}

fn taken_is_sent_again_for_a_talker_with_two_ssrcs(setup: Setup) {
    let node = setup.start_two_workers();
    let (call, mut alice) = node.call_on(0, "fire", json!({}), "alice");
    let bob = call.join_on(1, "bob", json!({}));
    let below = node.call("police", json!({}));
    let [carol] = below.members(["carol"]);
    node.api.put(&below.leg_path("up"), json!({"link": "fire"})).expect(201);
    alice.take_floor(&[&bob, &carol]);
    alice.ssrc = 0x2222_2222;

    alice.talk_to(&[&bob, &carol]);

    for listener in [&bob, &carol] {
        listener.expect_ssrc_of(&alice);
    }
    alice.free_floor(&[&bob, &carol]);
    let read = tshark::read(&[&bob, &carol]);
    for listener in [&bob, &carol] {
        read.assert_got(listener, "Floor Taken", json!({"ssrc": alice.ssrc}));
        assert_eq!(read.packets(&alice, listener), 3);
    }
}

#[test]
fn legacy_reaches_connect_and_disconnect() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let alice = node.session("alice", json!({}));
    let connect = json!({"invited_user": alice.user, "key_message": "01"});

    call.ring(&alice, json!({"legacy": true, "connect": connect}));
    alice.expect_connect("fire");
    alice.expect(IDLE);
    alice.acknowledge(1);

    alice.expect_disconnect("fire", None);
}

#[test]
fn an_empty_key_message_is_not_sent() {
    let node = Node::start();
    let alice = node.session("alice", json!({}));

    node.call("fire", json!({})).ring(&alice, json!({"connect": {"key_message": ""}}));

    alice.expect_connect("fire");
}

#[test]
fn a_call_without_floor_control_has_no_live_floor_line() {
    let node = Node::start();
    let call = node.call("ab", json!({"kind": "private", "floor": {"mode": "none"}}));

    let (alice, answer) = offering(&call, "alice", "mc_queueing;mc_implicit_request", json!({}));
    let (bob, offer) = invited(&node, &call, "bob", json!({}), |client| client.phone_sdp(AMR_WB));

    assert!(answer.ends_with("m=application 0 udp MCPTT\r\n"), "{answer}");
    assert!(!offer.contains("m=application"), "{offer}");
    assert_eq!(call.leg(&alice)["floor"], Value::Null);
    alice.talk_to(&[&bob]);
    bob.talk_to(&[&alice]);
    let agreed = call.reoffer(&alice, &alice.sdp("mc_no_floor_ctrl"));
    assert!(agreed.ends_with("m=application 0 udp MCPTT\r\na=fmtp:MCPTT mc_no_floor_ctrl\r\n"), "{agreed}");
}

#[test]
fn a_change_of_mode_reaches_a_floor_line_only_with_a_new_offer() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let (alice, live) = offering(&call, "alice", "", json!({}));
    let has_floor = |settings| !call.change_leg(&alice, settings)["floor"].is_null();
    let offer = |version: u8| json!({"sdp": alice.sdp("").replace("o=- 1 1", &format!("o=- 1 {version}"))});

    call.change(json!({"floor": {"mode": "none"}}));
    assert_has(
        &call.change_leg(&alice, json!({"hold": true})),
        json!({"local_sdp": live, "floor": alice.floor.address()}),
    );
    assert!(!has_floor(offer(2)));
    call.change(json!({"floor": {"mode": "single"}}));
    assert!(!has_floor(json!({"hold": false})));
    assert!(has_floor(offer(3)));
}

#[test]
fn ng_has_no_live_floor_line_without_floor_control() {
    let node = Node::start_with(&[NG]);
    let ng = node.ng();
    let [alice, bob] = ["alice", "bob"].map(|name| Client::bind(name, own_loopback()));
    let declined = "m=application 0 udp MCPTT\r\n";
    for (id, kind) in [("ab", "private"), ("fire", "group")] {
        node.call(id, json!({"kind": kind, "floor": {"mode": "none"}}));
    }

    let offer = ng.sdp("offer", json!({"call-id": "ab", "from-tag": "a", "sdp": alice.sdp("mc_queueing")}));
    let answer = ng.sdp("answer", json!({"call-id": "ab", "from-tag": "a", "to-tag": "b", "sdp": bob.sdp("")}));
    let joined =
        ng.sdp("offer", json!({"call-id": "fire", "from-tag": "a", "flags": ["mc-join"], "sdp": alice.sdp("")}));
    let invitation = json!({"call-id": "fire", "from-tag": "b", "flags": ["mc-invite"], "sdp": alice.sdp("")});

    for sdp in [offer, answer, joined] {
        assert!(sdp.ends_with(declined), "{sdp}");
    }
    assert!(!ng.sdp("offer", invitation).contains("m=application"));
}

#[test]
fn an_implicit_request_that_is_accepted_is_answered() {
    let node = Node::start();
    let [ringing, queued, denied] = ["ringing", "queued", "denied"].map(|id| node.call(id, json!({})));
    let (patient, _) = offering(&ringing, "patient", "mc_granted;mc_implicit_request", json!({}));
    let (waiting, _) = offering(&queued, "waiting", "mc_queueing;mc_implicit_request", json!({}));
    let (lone, _) = offering(&denied, "lone", "mc_implicit_request", json!({}));

    waiting.request();
    waiting.expect_position(1);
    lone.request();
    lone.expect_cause(DENY, 3);
    let [first, second, third] = [&ringing, &queued, &denied].map(|call| call.add("callee", json!({})));
    let (joiner, answer) = offering(&ringing, "joiner", "mc_granted;mc_implicit_request", json!({"ssrc": 9}));

    patient.expect_grant(&[&first, &joiner]);
    assert_mentions(ringing.leg(&patient)["local_sdp"].as_str().unwrap(), &["mc_granted;mc_implicit_request"]);
    waiting.expect_grant(&[&second]);
    third.expect(IDLE);
    joiner.expect_cause(DENY, 1);
    assert_eq!(floor_parameters(&answer), "mc_implicit_request;mc_ssrc=9");
}

#[test]
fn a_key_for_the_floor_serves_only_a_client_that_declines_floor_control() {
    const WITH_KEYS: &str = "RTP/AVP 97 101\r\na=rtpmap:97 AMR-WB/16000\r\na=rtpmap:101 telephone-event/16000";
    let node = Node::start();
    let by_key = || json!({"ptt": "dtmf"});
    let press_star =
        |client: &Client| client.media.send(&[0x80, 0x80 | 101, 0, 1, 0, 0, 0, 0, 0, 0, 0, 7, 10, 10, 1, 64]);
    for kind in ["group", "private"] {
        let call = node.call(kind, json!({"kind": kind}));
        let (alice, _) = offering(&call, "alice", "", by_key());
        alice.expect(IDLE);

        let (mut radio, _) = invited(&node, &call, "radio", by_key(), |client| client.sdp_with(WITH_KEYS, ""));
        radio.ssrc = 7;
        radio.expect(IDLE);
        let dropped = node.drops("no_floor");
        press_star(&radio);
        node.await_drops("no_floor", dropped + 1);
        radio.burst(&[&alice]);
        alice.burst(&[&radio]);
        call.remove(&radio);

        let declines = |client: &Client| client.phone_sdp(WITH_KEYS) + "m=application 0 udp MCPTT\r\n";
        let (phone, offer) = invited(&node, &call, "phone", by_key(), declines);
        assert_ne!(address(&offer, "application").port(), 0);
        press_star(&phone);
        alice.expect_taken_by(&phone);
        phone.talk_to(&[&alice]);
    }
}
