//! Pre-established sessions.

use crate::support::session::{ACCEPTED, CONNECT, DISCONNECT, identity};
use crate::support::*;

on_each_setup!(
    caller_and_callee_are_connected_and_disconnected,
    a_private_call_has_its_key_message_and_no_group,
    connect_and_disconnect_are_repeated_up_to_their_limits,
    a_refusal_is_answered_with_disconnect,
    one_session_serves_call_after_call_on_either_worker,
    the_next_call_may_come_before_the_last_is_acknowledged,
    what_is_learned_behind_nat_lasts_across_calls,
    the_controller_chooses_how_a_call_ends,
);

fn caller_and_callee_are_connected_and_disconnected(setup: Setup) {
    let node = setup.start_two_workers();
    let uri = "sip:7@mcptt.example.org";
    let group = "sip:fire@example.org";
    let [caller, callee] =
        [(0, "caller"), (1, "callee")].map(|(on, id)| node.on_worker(on, |preferred| node.session(id, preferred)));
    let call = node.call("fire", json!({"session_uri": uri, "group": group}));
    let mut events = call.events();
    let identity = identity(uri);
    let common = [(1, &identity[..]), (3, group.as_bytes())];

    call.ring(&callee, json!({"connect": {"inviting_user": caller.user}}));
    callee.next_mcpc().assert_is(CONNECT, &[&common[..], &[(5, caller.user.as_bytes())]].concat());
    callee.acknowledge(ACCEPTED);
    assert_has(&events.find("session.connected"), json!({"call": "fire", "leg": "callee", "session": "callee"}));
    callee.expect(IDLE);
    let connect_fields = json!({"answer_state": "confirmed", "warning": "111 too few", "invited_user": callee.user});
    call.ring(&caller, json!({"connect": connect_fields, "request_floor": true}));
    let own = [(2, &b"111 too few"[..]), (4, &[0, 1]), (8, callee.user.as_bytes())];
    caller.next_mcpc().assert_is(CONNECT, &[&common[..], &own].concat());
    caller.acknowledge(ACCEPTED);
    assert_eq!(events.find("session.connected")["leg"], "caller");

    caller.expect_grant(&[&callee]);
    caller.talk_to(&[&callee]);
    callee.expect_ssrc_of(&caller);
    caller.free_floor(&[&callee]);
    callee.burst(&[&caller]);
    assert_has(&node.api.read(&callee.session_path()), json!({"state": "connected", "call": "fire", "leg": "callee"}));
    call.assert_nothing_more(&[&caller, &callee]);

    node.api.delete(&call.path).expect(204);
    for client in [&caller, &callee] {
        client.expect_disconnect(uri, None);
        assert_has(&node.api.read(&client.session_path()), json!({"state": "releasing", "call": null}));
        client.acknowledge(ACCEPTED);
        node.await_session(client, "idle");
        client.floor.assert_empty();
    }
}

fn a_private_call_has_its_key_message_and_no_group(setup: Setup) {
    let node = setup.start();
    let call = node.call("talk", json!({"kind": "private"}));
    let bob = node.session("bob", json!({"floor_ssrc": 77}));
    let connect_fields =
        json!({"inviting_user": "sip:a@b", "answer_state": "unconfirmed", "key_message": "c3".repeat(301)});

    call.ring(&bob, json!({"connect": connect_fields}));

    let connect = bob.next_mcpc();
    connect.assert_is(CONNECT, &[(1, b"\x01talk"), (4, &[0, 0]), (5, b"sip:a@b"), (192, &[0xc3; 301])]);
    assert_eq!(connect.header_ssrc, bob.expect(IDLE).header_ssrc);
    call.remove(&bob);
    bob.next_mcpc().assert_is(DISCONNECT, &[(1, b"\x01talk")]);
}

fn connect_and_disconnect_are_repeated_up_to_their_limits(setup: Setup) {
    let node = setup.start_two_workers();
    let bob = node.on_worker(1, |preferred| node.session("bob", preferred));
    let (call, alice) = node.call_on(0, "fire", json!({"timers_ms": {"t55": 20, "t56": 20}}), "alice");
    let [carol] = call.members(["carol"]);
    let mut events = call.events();
    let sent = || {
        let all = arrival::drain(&bob.floor.socket);
        let mcpc = all.iter().filter(|bytes| &bytes[8..12] == b"MCPC");
        mcpc.map(|bytes| Message::decode_as(b"MCPC", bytes).subtype).collect::<Vec<_>>()
    };

    call.ring(&bob, json!({}));

    assert_has(&events.find("session.unanswered"), json!({"call": "fire", "leg": "bob", "session": "bob"}));
    assert_eq!(sent(), [CONNECT; 3]);
    // The session never accepted, so it gets none of the call's traffic, and no Disconnect.
    alice.burst(&[&carol]);
    call.remove(&bob);
    node.await_session(&bob, "idle");
    bob.media.assert_empty();
    bob.floor.assert_empty();

    call.change(json!({"timers_ms": {"t55": 120_000}, "counters": {"c56": 4}}));
    call.connect(&bob);
    call.remove(&bob);
    node.await_session(&bob, "idle");
    assert_eq!(sent(), [DISCONNECT; 4]);

    // An Acknowledge of a repeated message stops the repeats.
    call.change(json!({"timers_ms": {"t55": 100, "t56": 100}, "counters": {"c55": 255, "c56": 255}}));
    call.ring(&bob, json!({}));
    let mut connects = 0;
    wait_until("Connect to be repeated", || {
        connects += sent().len();
        connects >= 2
    });
    bob.acknowledge(ACCEPTED);
    events.find("session.connected");
    node.await_session(&bob, "connected");
    alice.take_floor(&[&carol]);
    alice.talk_to(&[&bob, &carol]);
    assert!(!sent().contains(&DISCONNECT));
    call.remove(&bob);
    (0..2).for_each(|_| bob.expect_disconnect("fire", None));
    bob.acknowledge(ACCEPTED);
    node.await_session(&bob, "idle");
}

fn a_refusal_is_answered_with_disconnect(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let bob = node.session("bob", json!({}));
    let [alice, carol] = call.members(["alice", "carol"]);
    let mut events = call.events();

    // Each case is a Reason Code and the Reason Cause that matches it. "Not accepted" has no matching cause.
    for (code, cause) in [(1, Some(0)), (2, None), (3, Some(1)), (4, Some(2)), (5, Some(3))] {
        call.ring(&bob, json!({}));
        bob.expect_connect("fire");
        bob.expect(IDLE);

        bob.acknowledge(code);

        bob.expect_disconnect("fire", cause);
        assert_has(&events.find("session.refused"), json!({"leg": "bob", "session": "bob", "cause": code}));
        alice.burst(&[&carol]);
        bob.acknowledge(ACCEPTED);
        node.await_session(&bob, "idle");
        call.remove(&bob);
        bob.media.assert_empty();
        bob.floor.assert_empty();
    }
}

fn one_session_serves_call_after_call_on_either_worker(setup: Setup) {
    let node = setup.start_two_workers();
    let bob = node.on_worker(1, |preferred| node.session("bob", preferred));
    let local = node.api.read(&bob.session_path())["local"].clone();
    let other = node.call("other", json!({}));

    for (home, id) in [(0, "first"), (1, "second"), (0, "third"), (1, "fourth")] {
        let (call, alice) = node.call_on(home, id, json!({}), "alice");
        assert_eq!(call.connect(&bob)["local"], local);

        for path in [other.leg_path("bob"), call.leg_path("again")] {
            let refusal = node.api.put(&path, json!({"user": bob.user, "session": "bob"}));
            refusal.assert_problem(409, "conflict", Some("session"));
            assert_mentions(&refusal.text, &[id]);
        }
        // Putting the same leg again must not send another Connect.
        node.api.put(&call.leg_path("bob"), json!({"user": bob.user, "session": "bob"})).expect(200);
        node.api.put(&call.leg_path("bob"), call.leg(&bob)).expect(200);
        alice.burst(&[&bob]);
        bob.burst(&[&alice]);

        // Bob is removed while he holds the floor.
        bob.take_floor(&[&alice]);
        call.remove(&bob);
        bob.expect_disconnect(id, None);
        alice.expect(IDLE);
        bob.acknowledge(ACCEPTED);
        node.await_session(&bob, "idle");
        let drops = node.metric("drops_total", "");
        bob.speak();
        bob.request();
        wait_until("both to be dropped", || node.metric("drops_total", "") == drops + 2);
        call.assert_nothing_more(&[&alice]);
        node.api.delete(&call.path).expect(204);
    }

    assert_eq!(node.api.read(&bob.session_path())["local"], local);
    assert_eq!([node.samples("legs", ""), node.samples("port_blocks_in_use", "")], [vec![0, 1], vec![1]]);
}

fn the_next_call_may_come_before_the_last_is_acknowledged(setup: Setup) {
    let node = setup.start_two_workers();
    let bob = node.on_worker(0, |preferred| node.session("bob", preferred));
    let [(first, _alice), (second, carol)] =
        [(0, "first"), (1, "second")].map(|(home, id)| node.call_on(home, id, json!({}), "member"));
    first.connect(&bob);
    let mut events = second.events();

    first.remove(&bob);
    second.ring(&bob, json!({}));

    // Bob does not acknowledge the Disconnect, as if his answer had been lost.
    let next = || bob.next_mcpc();
    next().assert_is(DISCONNECT, &[(1, &identity("first"))]);
    let connect = std::iter::repeat_with(next).find(|message| message.subtype != DISCONNECT).unwrap();
    connect.assert_is(CONNECT, &[(1, &identity("second")), (3, b"second")]);
    bob.expect(IDLE);
    bob.acknowledge(ACCEPTED);
    events.find("session.connected");
    carol.take_floor(&[]);
    carol.talk_to(&[&bob]);
}

fn what_is_learned_behind_nat_lasts_across_calls(setup: Setup) {
    let node = setup.start_two_workers();
    let nat_ip = own_loopback();
    let signalled = node.session("bob", json!({"nat_ip": nat_ip}));
    let real = signalled.double(nat_ip);
    let mut events = node.api.events("", None);

    // The node learns the ports from keep-alives, before the session is in any call.
    real.media.send(&[]);
    real.floor.send(&[]);
    for _ in ["media", "floor"] {
        assert_eq!(events.find("leg.learned")["session"], "bob");
    }

    for (home, id) in [(0, "first"), (1, "second")] {
        let (call, alice) = node.call_on(home, id, json!({}), "alice");
        assert_eq!(call.connect(&real)["remote"], real.addresses());
        alice.burst(&[&real]);
        real.burst(&[&alice]);
        node.api.delete(&call.path).expect(204);
        real.expect_disconnect(id, None);
        real.acknowledge(ACCEPTED);
        node.await_session(&real, "idle");
        let session = node.api.read(&real.session_path());
        assert_eq!(node.api.put(&real.session_path(), session).expect(200)["remote"], real.addresses());
    }
    signalled.media.assert_empty();
    signalled.floor.assert_empty();
}

fn the_controller_chooses_how_a_call_ends(setup: Setup) {
    let node = setup.start_two_workers();
    let bob = node.on_worker(1, |preferred| node.session("bob", preferred));
    let start = || {
        let (call, alice) = node.call_on(0, "fire", json!({}), "alice");
        call.connect(&bob);
        (call, alice)
    };

    for path in ["/v1/calls/fire/legs/bob", "/v1/calls/fire"] {
        for (query, cause) in [("cause=7", Some(7)), ("disconnect=false", None)] {
            let (call, _alice) = start();
            node.api.delete(&format!("{path}?cause=soon")).assert_problem(400, "invalid", Some("cause"));
            node.api.delete(&format!("{path}?{query}")).expect(204);
            if cause.is_some() {
                bob.expect_disconnect("fire", cause);
                bob.acknowledge(ACCEPTED);
            }
            node.await_session(&bob, "idle");
            node.api.delete(&call.path).expect(204);
            bob.floor.assert_empty();
        }
    }

    // Deleting a session also removes its leg, which frees the floor.
    let (call, alice) = start();
    bob.take_floor(&[&alice]);
    node.api.delete(&bob.session_path()).expect(204);
    alice.expect(IDLE);
    node.api.get(&call.leg_path("bob")).assert_problem(404, "not_found", None);
    bob.speak();
    node.await_drops("unknown_source", 1);
    bob.floor.assert_empty();
    assert_eq!(node.samples("legs", ""), [1, 0]);
    assert_eq!(["sessions", "port_blocks_in_use"].map(|name| node.metric(name, "")), [0, 1]);
}
