//! Mapping calls to bearers, and unmapping them.

use crate::support::*;

on_each_setup!(
    always_lasts_until_it_is_deleted,
    on_demand_maps_at_a_grant_and_unmaps_at_t15,
    one_call_is_on_several_bearers_and_announced_on_one,
    calls_on_different_workers_share_a_bearer,
    without_a_free_subchannel_a_call_stays_on_unicast,
    a_bearer_and_a_session_work_beneath_a_relay,
);

fn always_lasts_until_it_is_deleted(setup: Setup) {
    let node = setup.start();
    let group = "sip:fire@example.org";
    let timers = json!({"group": group, "timers_ms": {"t15": 10, "t16": 20, "t17": 20}, "counters": {"c17": 3}});
    let call = node.call("fire", timers);
    let bmsc = node.bearer("cell", 1, 2);
    let [alice, bob] = call.members(["alice", "bob"]);
    let mut events = call.events();

    assert_has(&call.map(&bmsc, json!({"subchannel": 1})), json!({"subchannel": 1, "when": "always"}));

    assert_has(&events.next(), json!({"type": "bearer.mapped", "call": "fire", "bearer": "cell", "subchannel": 1}));
    // Map Group To Bearer is repeated for clients that arrive late, even long after T15.
    (0..4).for_each(|_| bmsc.expect_map(group, 1));
    call.report_listening(&bob, &bmsc);
    alice.broadcast(&[], &[(&bmsc, 1)]);
    call.assert_nothing_more(&[&bob]);
    call.change_leg(&bob, json!({"bearer": null}));
    bob.expect(IDLE);

    call.unmap(&bmsc);

    assert_has(&events.find("bearer.unmapped"), json!({"call": "fire", "bearer": "cell", "subchannel": 1}));
    bmsc.expect_unmap(group, 1);
    bmsc.drain(bmsc.plan.control);
    (0..3).for_each(|_| bmsc.expect_unmap(group, 1));
    alice.burst(&[&bob]);
    // A subchannel goes to another call only after its last Unmap, so no Unmap may follow this Map.
    node.call("police", json!({})).map(&bmsc, json!({"subchannel": 1}));
    bmsc.expect_map("police", 1);
    bmsc.assert_nothing_more();
}

fn on_demand_maps_at_a_grant_and_unmaps_at_t15(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({"timers_ms": {"t17": 10}, "counters": {"c17": 2}}));
    let [alice, bob] = call.members(["alice", "bob"]);
    let bmsc = node.bearer("cell", 1, 1);
    let mut events = call.events();
    assert_eq!(call.map(&bmsc, json!({"when": "on_demand"}))["state"], "unmapped");
    call.report_listening(&bob, &bmsc);
    bmsc.assert_nothing_more();

    for _ in 0..2 {
        // The second burst reuses the mapping of the first.
        alice.broadcast(&[], &[(&bmsc, 0)]);
        alice.broadcast(&[], &[(&bmsc, 0)]);
        bmsc.expect_map("fire", 0);
        events.find("bearer.mapped");
        call.assert_nothing_more(&[&alice]);
        bob.media.assert_empty();
        bmsc.assert_nothing_more();

        // T15 is shortened only now, so that it cannot run out between the bursts on a slow machine.
        call.change(json!({"timers_ms": {"t15": 50}}));

        (0..3).for_each(|_| bmsc.expect_unmap("fire", 0));
        events.find("bearer.unmapped");
        assert_eq!(node.api.read(&call.mapping_path(&bmsc))["state"], "unmapped");
        call.change(json!({"timers_ms": {"t15": 120_000}}));
        bmsc.assert_nothing_more();
    }
}

fn one_call_is_on_several_bearers_and_announced_on_one(setup: Setup) {
    let node = setup.start_two_workers();
    let (call, alice) = node.call_on(0, "fire", json!({"floor": {"ask_acks": true}}), "alice");
    let [bob, carol, dave] =
        [(0, "bob"), (1, "carol"), (1, "dave")].map(|(on, name)| call.join_on(on, name, json!({})));
    let [north, south, elsewhere] = [("north", 1), ("south", 2), ("elsewhere", 3)].map(|(id, n)| node.bearer(id, n, 2));

    call.map(&north, json!({}));
    call.map(&south, json!({"subchannel": 1, "announce_on": "north"}));

    north.expect_map("fire", 0);
    south.plan.assert_map(&north.next(north.plan.control), "fire", 1);
    for (client, bearer) in [(&bob, &north), (&carol, &south), (&dave, &elsewhere)] {
        call.report_listening(client, bearer);
    }
    // Dave listens to a bearer that the call is not mapped to, so he stays on unicast.
    alice.broadcast(&[&dave], &[(&north, 0), (&south, 1)]);
    call.assert_nothing_more(&[&bob, &carol, &dave]);

    // Deleting the call sends one Unmap on each bearer, however many repeats C17 asks for.
    call.change(json!({"timers_ms": {"t17": 10}, "counters": {"c17": 3}}));
    node.api.delete(&call.path).expect(204);
    north.expect_unmap("fire", 0);
    south.expect_unmap("fire", 1);
    for bearer in [north, south, elsewhere] {
        node.api.post(&format!("{}/page", bearer.path), json!({"group": "sip:all@example.org"})).expect(204);
        bearer.expect_paging("sip:all@example.org");
        bearer.assert_nothing_more();
    }
}

fn calls_on_different_workers_share_a_bearer(setup: Setup) {
    let node = setup.start_two_workers();
    let bmsc = node.bearer("cell", 1, 3);
    let calls = [(0, "fire"), (1, "police"), (0, "rescue")].map(|(worker, id)| {
        let (call, talker) = node.call_on(worker, id, json!({}), "talker");
        let [listener] = call.members(["listener"]);
        let index = call.map(&bmsc, json!({}))["subchannel"].as_u64().unwrap() as usize;
        bmsc.expect_map(id, index);
        call.report_listening(&listener, &bmsc);
        (call, talker, listener, index)
    });

    for (_, talker, ..) in &calls {
        talker.take_floor(&[]);
    }
    let packets = calls.each_ref().map(|(_, talker, ..)| [(); 3].map(|()| talker.speak()));

    let mut indexes = calls.each_ref().map(|(.., index)| *index);
    indexes.sort();
    assert_eq!(indexes, [0, 1, 2]);
    for ((call, talker, listener, index), packets) in calls.iter().zip(packets) {
        bmsc.expect_taken_by(*index, talker);
        packets.iter().for_each(|packet| bmsc.hear(*index, packet));
        call.assert_nothing_more(&[listener]);
    }
    bmsc.assert_nothing_more();
}

fn without_a_free_subchannel_a_call_stays_on_unicast(setup: Setup) {
    for when in ["always", "on_demand"] {
        let node = setup.start_two_workers();
        let bmsc = node.bearer("cell", 1, 1);
        let repeats = json!({"timers_ms": {"t17": 30}, "counters": {"c17": 3}});
        let (holder, _member) = node.call_on(0, "police", repeats, "carol");
        holder.map(&bmsc, json!({}));
        bmsc.expect_map("police", 0);
        let (call, alice) = node.call_on(1, "fire", json!({}), "alice");
        let [bob] = call.members(["bob"]);
        let mut events = call.events();

        call.map(&bmsc, json!({"when": when}));
        call.report_listening(&bob, &bmsc);
        alice.burst(&[&bob]);

        assert_has(&events.find("bearer.full"), json!({"call": "fire", "bearer": "cell"}));
        assert_has(&node.api.read(&call.mapping_path(&bmsc)), json!({"state": "waiting", "subchannel": null}));
        bmsc.assert_nothing_more();

        holder.unmap(&bmsc);

        assert_eq!(events.find("bearer.mapped")["subchannel"], 0);
        bmsc.expect_map("fire", 0);
        // All of the old call's Unmaps come before the new call's first message.
        (0..4).for_each(|_| bmsc.expect_unmap("police", 0));
        alice.broadcast(&[], &[(&bmsc, 0)]);
        call.assert_nothing_more(&[&alice, &bob]);
        assert_eq!(node.metric("events_total", "bearer.full"), 1);
    }
}

/// The test plays the controlling server.
fn a_bearer_and_a_session_work_beneath_a_relay(setup: Setup) {
    for worker in [0, 1] {
        let node = setup.start_two_workers();
        let relay = node.call("fire", json!({"kind": "relay"}));
        let bmsc = node.bearer("cell", 1, 1);
        let server = node.on_worker(0, |preferred| relay.add("server", preferred));
        let alice = node.on_worker(worker, |preferred| node.session("alice", preferred));
        let announce = |subtype, number: u8| {
            server.send(subtype, &[(field::GRANTED_PARTY, server.user.as_bytes()), (field::SEQUENCE, &[0, number])]);
        };

        relay.ring(&alice, json!({}));
        alice.expect_connect("fire");
        alice.acknowledge(session::ACCEPTED);
        node.await_session(&alice, "connected");
        // The relay consumes the Acknowledge itself, so the first message that the server gets is the request.
        alice.request();
        server.expect(REQUEST);
        announce(TAKEN, 1);
        alice.expect_taken_by(&server);
        server.talk_to(&[&alice]);

        relay.map(&bmsc, json!({}));
        bmsc.expect_map("fire", 0);
        relay.report_listening(&alice, &bmsc);
        // A repeated message is not sent on the bearer again, but the relay acknowledges each one on the client's
        // behalf.
        for _ in 0..2 {
            announce(TAKEN | ASK_ACK, 2);
            assert_eq!(server.expect(ACK).number(field::SOURCE), 1);
        }
        bmsc.expect_taken_by(0, &server);
        bmsc.hear(0, &server.speak());
        server.send(IDLE, &[(field::SEQUENCE, &[0, 3])]);
        bmsc.expect(0, IDLE);
        server.send(GRANTED, &[]);
        alice.expect(GRANTED);
        relay.assert_nothing_more(&[&alice, &server]);
        bmsc.assert_nothing_more();

        relay.change_leg(&alice, json!({"bearer": null}));
        server.talk_to(&[&alice]);
        node.api.delete(&relay.path).expect(204);
        bmsc.expect_unmap("fire", 0);
        alice.expect_disconnect("fire", None);
    }
}
