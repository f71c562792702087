//! The kinds of call. tshark checks the messages of each.

use crate::support::*;

on_each_setup!(private_with_floor_control, private_without_floor_control, broadcast, ambient_listening, relay);

fn private_with_floor_control(setup: Setup) {
    let node = setup.start();
    let call = node.call("private", json!({"kind": "private"}));
    let [alice, bob] = call.members(["alice", "bob"]);

    alice.take_floor(&[&bob]);
    alice.talk_to(&[&bob]);
    bob.request();
    bob.expect_position(1);
    alice.release();
    bob.expect_grant(&[&alice]);
    bob.talk_to(&[&alice]);
    bob.free_floor(&[&alice]);

    let third = merged(Client::bind("carol", call.ip).addresses(), json!({"user": "sip:carol@example.org"}));
    node.api.put(&call.leg_path("carol"), third).assert_problem(409, "conflict", Some("user"));
    call.assert_nothing_more(&[&alice, &bob]);
    let read = tshark::read(&[&alice, &bob]);
    assert_eq!(read.names(&alice), ["Floor Idle", "Floor Granted", "Floor Taken", "Floor Idle"]);
    assert_eq!(
        read.names(&bob),
        ["Floor Idle", "Floor Taken", "Floor Queue Position Info", "Floor Granted", "Floor Idle"]
    );
    read.assert_got(&alice, "Floor Taken", json!({"party": bob.user, "ssrc": bob.ssrc, "may_request": 1}));
    read.assert_got(&bob, "Floor Queue Position Info", json!({"position": 1, "indicator": null}));
}

fn private_without_floor_control(setup: Setup) {
    let node = setup.start();
    let call = node.call("private", json!({"kind": "private", "floor": {"mode": "none"}}));
    let alice = call.add("alice", json!({}));
    let bob = call.add("bob", json!({"floor": null}));

    for _ in 0..3 {
        let packets = [alice.speak(), bob.speak()];
        bob.hear(&packets[0]);
        alice.hear(&packets[1]);
    }
    alice.request();
    node.await_drops("unexpected", 1);

    call.assert_floor(&[], &[]);
    call.assert_nothing_more(&[&alice, &bob]);
    let read = tshark::read(&[&alice, &bob]);
    assert_eq!([read.packets(&alice, &bob), read.packets(&bob, &alice), read.names(&alice).len()], [3, 3, 0]);
}

fn broadcast(setup: Setup) {
    let node = setup.start();
    let call = node.call("all", json!({"kind": "broadcast", "talker": "chief"}));
    let [bob] = call.members(["bob"]);
    let carol = call.join("carol", json!({"class": "imminent_peril"}));
    bob.request();
    bob.expect_cause(DENY, 5);
    let [chief] = call.members(["chief"]);

    chief.take_floor(&[&bob, &carol]);
    carol.request();
    carol.expect_cause(DENY, 5);
    chief.talk_to(&[&bob, &carol]);
    chief.free_floor(&[&bob, &carol]);

    call.assert_nothing_more(&[&chief, &bob, &carol]);
    let read = tshark::read(&[&chief, &bob, &carol]);
    let bits = indicator::BROADCAST | indicator::QUEUEING;
    read.assert_got(&chief, "Floor Granted", json!({"indicator": bits}));
    read.assert_got(&bob, "Floor Taken", json!({"party": chief.user, "may_request": 0, "indicator": bits}));
    read.assert_got(&carol, "Floor Deny", json!({"deny_cause": 5, "indicator": bits}));
}

#[test]
fn broadcast_is_overridden_where_that_is_enabled_and_always_by_an_emergency() {
    let node = Node::start();
    let call = node.call("all", json!({"kind": "broadcast", "talker": "chief", "floor": {"broadcast_override": true}}));
    let [chief, bob] = call.members(["chief", "bob"]);
    let carol = call.join("carol", json!({"class": "preemptive"}));
    let take_from_chief = |talker: &Client, listener: &Client| {
        chief.expect_cause(REVOKE, 4);
        talker.expect_position(1);
        chief.release();
        talker.expect_grant(&[&chief, listener]);
        talker.talk_to(&[&chief, listener]);
        talker.free_floor(&[&chief, listener]);
    };

    chief.take_floor(&[&bob, &carol]);
    bob.request();
    bob.expect_cause(DENY, 5);
    carol.request();
    take_from_chief(&carol, &bob);
    tshark::read(&[&bob]).assert_got(&bob, "Floor Taken", json!({"party": chief.user, "may_request": 1}));

    call.change(json!({"floor": {"broadcast_override": false}}));
    chief.take_floor(&[&bob, &carol]);
    carol.request();
    carol.expect_cause(DENY, 5);
    call.change(json!({"urgency": "emergency"}));
    call.change_leg(&bob, json!({"request_floor": true, "ssrc": bob.ssrc}));
    take_from_chief(&bob, &carol);

    call.assert_nothing_more(&[&chief, &bob, &carol]);
}

fn ambient_listening(setup: Setup) {
    let node = setup.start();
    let call = node.call("ambient", json!({"kind": "ambient", "talker": "radio", "timers_ms": {"t2": 20}}));
    let [console] = call.members(["console"]);

    let mut radio = call.add("radio", json!({"ssrc": 77}));
    radio.ssrc = 77;
    radio.expect_grant(&[&console]);
    radio.talk_to(&[&console]);
    console.request();
    console.expect_cause(DENY, 5);
    // A timer of another call starts later and runs longer. When it expires, this call's T2 would have expired too.
    let mut events = node.api.events("?call=clock", None);
    node.call("clock", json!({"timers_ms": {"max_duration": 100}}));
    events.find("call.max_duration");
    radio.talk_to(&[&console]);

    call.assert_floor(&["radio"], &[]);
    call.assert_nothing_more(&[&radio, &console]);
    let read = tshark::read(&[&radio, &console]);
    assert_eq!(read.names(&radio), ["Floor Granted"]);
    read.assert_got(&radio, "Floor Granted", json!({"subtype": GRANTED | ASK_ACK, "ssrc": 77}));
    read.assert_got(&console, "Floor Taken", json!({"party": radio.user, "may_request": 0}));
    read.assert_got(&console, "Floor Deny", json!({"deny_cause": 5}));
}

/// The relay acts as a participating function, and a second node behind it is the controlling function.
fn relay(setup: Setup) {
    let node = setup.start();
    let other_ip = own_loopback().to_string();
    let controlling = Node::start_with(&[("--media-ip", &other_ip)]);
    let group = controlling.call("fire", json!({"timers_ms": {"t2": 45_000}}));
    let [bob] = group.members(["bob"]);
    let relay = node.call("relay", json!({"kind": "relay"}));
    let alice = relay.add("alice", json!({}));
    let ports = |leg: Value| json!({"media": leg["local"]["media"], "floor": leg["local"]["floor"]});
    let invitation = json!({"user": alice.user, "invite": true});
    let far = ports(controlling.api.put(&group.leg_path("alice"), invitation).expect(201));
    let near = node.api.put(&relay.leg_path("server"), merged(far, json!({"user": "sip:server@example.org"})));
    group.change_leg(&alice, ports(near.expect(201)));

    alice.expect(IDLE);
    alice.burst(&[&bob]);
    bob.burst(&[&alice]);

    relay.assert_floor(&[], &[]);
    relay.assert_nothing_more(&[&alice]);
    node.api.put(&relay.leg_path("third"), crate::resources::invited()).assert_problem(409, "conflict", None);
    let read = tshark::read(&[&alice, &bob]);
    let controlling_ssrc = &group.leg(&bob)["local"]["floor_ssrc"];
    assert_eq!(read.names(&alice), ["Floor Idle", "Floor Granted", "Floor Idle", "Floor Taken", "Floor Idle"]);
    read.assert_got(&alice, "Floor Granted", json!({"duration": 45, "header_ssrc": controlling_ssrc}));
    read.assert_got(&bob, "Floor Taken", json!({"party": alice.user, "ssrc": alice.ssrc}));
}
