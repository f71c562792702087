//! Timers that remove a call or a leg, and timers that only raise an event for the controller.

use crate::support::*;

on_each_setup!(
    silence_and_age_are_reported_but_end_no_call,
    an_idle_call_expires_if_that_was_asked_for,
    a_silent_leg_expires_and_one_with_keep_alives_does_not,
    idle_and_granted_are_repeated_up_to_their_counters,
);

fn silence_and_age_are_reported_but_end_no_call(setup: Setup) {
    let node = setup.start();
    let mut events = node.api.events("", None);
    let call = node.call("fire", json!({"timers_ms": {"t4": 50, "max_duration": 200}}));
    let [alice, bob] = call.members(["alice", "bob"]);

    assert_eq!(events.find("call.max_duration")["call"], "fire");
    // T4 restarts each time it expires, for as long as the controller keeps the call.
    for _ in 0..2 {
        assert_eq!(events.find("call.inactive")["call"], "fire");
    }

    alice.burst(&[&bob]);
    assert_eq!(node.metric("events_total", "call.max_duration"), 1);
    assert_eq!(tshark::read(&[&alice, &bob]).names(&bob), ["Floor Idle", "Floor Taken", "Floor Idle"]);
}

#[test]
fn events_warn_before_the_talk_limit_and_the_hang_time() {
    let node = Node::start();
    let call = node.call("fire", json!({"timers_ms": {"t2": 300, "t2_warning": 200, "t4_warning": 100}}));
    let [alice, bob] = call.members(["alice", "bob"]);
    alice.take_floor(&[&bob]);
    call.change(json!({"timers_ms": {"t4": 200}}));
    let mut events = call.events();

    alice.talk_to(&[&bob]);
    let warning = events.find("floor.revoke_soon");
    assert!(warning["leg"] == "alice" && warning["remaining_ms"].as_u64().unwrap() <= 200, "{warning}");
    assert_eq!(events.next()["type"], "floor.revoked");
    alice.expect_cause(REVOKE, 2);
    alice.free_floor(&[&bob]);

    assert!(events.find("call.inactive_soon")["remaining_ms"].as_u64().unwrap() <= 100);
    assert_eq!(events.next()["type"], "call.inactive");
    let too_long = json!({"timers_ms": {"t4_warning": 86_400_001}});
    node.api.patch(&call.path, too_long).assert_problem(400, "invalid", Some("timers_ms.t4_warning"));
}

fn an_idle_call_expires_if_that_was_asked_for(setup: Setup) {
    let node = setup.start();
    let [kept, call] = ["kept", "fire"].map(|id| node.call(id, json!({})));
    let [alice, _bob] = call.members(["alice", "bob"]);
    let mut events = node.api.events("", None);

    call.change(json!({"idle_expiry_s": 1}));

    assert_eq!(events.find("call.expired")["call"], "fire");
    node.api.get(&call.path).assert_problem(404, "not_found", None);
    node.api.read(&kept.path);
    assert_eq!(["calls", "legs", "port_blocks_in_use"].map(|gauge| node.metric(gauge, "")), [1, 0, 0]);
    alice.request();
    node.await_drops("unknown_source", 1);
}

fn a_silent_leg_expires_and_one_with_keep_alives_does_not(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alive, gone, bob] = call.members(["alive", "gone", "bob"]);
    let mut events = call.events();
    gone.take_floor(&[&alive, &bob]);

    // `alive` gets its expiry first, so without its keep-alives it would expire before `gone` does.
    for client in [&alive, &gone] {
        call.change_leg(client, json!({"expires_s": 2}));
    }
    wait_until("the silent leg to expire", || {
        alive.media.send(&[]);
        node.api.get(&call.leg_path("gone")).status == 404
    });
    call.change_leg(&alive, json!({"expires_s": null}));

    assert_eq!(events.find("leg.expired")["leg"], "gone");
    alive.expect(IDLE);
    bob.expect(IDLE);
    alive.burst(&[&bob]);
    gone.media.assert_empty();
    let names = ["Floor Idle", "Floor Taken", "Floor Idle", "Floor Taken", "Floor Idle"];
    assert_eq!(tshark::read(&[&bob]).names(&bob), names);
}

fn idle_and_granted_are_repeated_up_to_their_counters(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice, bob] = call.members(["alice", "bob"]);
    let mut events = call.events();
    alice.take_floor(&[&bob]);
    bob.request();
    bob.expect_position(1);
    call.change(json!({"timers_ms": {"t4": 500, "t7": 20, "t20": 20}, "counters": {"c7": 3, "c20": 3}}));

    alice.release();
    for _ in 0..3 {
        bob.expect(GRANTED);
    }
    alice.expect_taken_by(&bob);
    bob.release();

    for client in [&alice, &bob] {
        let numbers = [(); 3].map(|()| client.expect(IDLE).number(field::SEQUENCE));
        assert_eq!(numbers.map(|number| number.wrapping_sub(numbers[0])), [0, 1, 2]);
    }
    events.find("call.inactive");
    call.assert_nothing_more(&[&alice, &bob]);
}
