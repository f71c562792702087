//! What is restored after a crash, as the clients and the controller see it.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use super::{State, assert_newer, assert_same, await_saved, boot_id, everything};
use crate::support::ng::NG;
use crate::support::sdp::AMR_WB;
use crate::support::session::ACCEPTED;
use crate::support::*;

on_each_setup!(a_call_comes_back_idle_on_its_ports);

fn a_call_comes_back_idle_on_its_ports(setup: Setup) {
    let state = State::new();
    let mut node = setup.start_with(&[state.option()]);
    let [alice, bob, carol] = node.call("fire", json!({})).members(["alice", "bob", "carol"]);
    let before = everything(&node.api);
    let booted = boot_id(&node);

    for workers in ["1", "2", "1"] {
        alice.request();
        alice.expect_grant(&[&carol]);
        let taken = bob.expect_taken_by(&alice);
        bob.request();
        bob.expect_position(1);
        alice.talk_to(&[&bob, &carol]);

        node.kill();
        node.restart(&[("--workers", workers)]);

        [&alice, &bob, &carol].iter().for_each(|member| assert_newer(&member.expect(IDLE), &taken));
        node.existing_call("fire").assert_floor(&[], &[]);
        assert_same(&everything(&node.api), &before);
        assert_eq!(boot_id(&node), booted);
        bob.burst(&[&alice, &carol]);
    }
    let dave = node.existing_call("fire").join("dave", json!({}));
    dave.burst(&[&alice, &bob, &carol]);
}

#[test]
fn the_number_is_newer_however_far_it_had_come_and_however_often_the_node_crashes() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    let call = node.call("fire", json!({}));
    let _consoles = ["console", "recorder"].map(|name| call.add(name, json!({"floor": null})));
    // Each Floor Taken and each Floor Idle uses the next sequence number.
    let actions = ["request", "release"].into_iter().cycle().take(9_000).map(|action| {
        json!({"method": "POST", "path": "/v1/calls/fire/floor", "body": {"action": action, "leg": "console"}})
    });
    node.api.post("/v1/batch", json!({"requests": actions.collect::<Vec<_>>()})).expect(200);
    let alice = call.add("alice", json!({}));
    let mut last = alice.expect(IDLE);
    assert!(last.number(field::SEQUENCE) > 9_000);
    await_saved(&node);

    for _ in 0..10 {
        node.kill_and_restart();
        let idle = alice.expect(IDLE);
        assert_newer(&idle, &last);
        last = idle;
    }
}

#[test]
fn learned_ports_come_back_and_are_not_given_to_a_neighbour() {
    let state = State::new();
    let nat_ip = own_loopback();
    let mut node = Node::start_with(&[state.option()]);
    let call = node.call("fire", json!({}));
    let [alice] = call.members(["alice"]);
    let [bob, carol] = ["bob", "carol"].map(|name| call.join(name, json!({"nat_ip": nat_ip})).double(nat_ip));
    for real in [&bob, &carol] {
        real.media.send(&[]);
        real.floor.send(&[]);
        wait_until("both ports to be learned", || call.leg(real)["remote"] == real.addresses());
        real.expect(IDLE);
    }
    // Carol gets new addresses, so the ports that were learned for her old ones must not be restored.
    let moved = carol.double(own_loopback());
    call.change_leg(&carol, moved.addresses());
    moved.expect(IDLE);

    node.kill_and_restart();

    [&alice, &bob, &moved].iter().for_each(|member| _ = member.expect(IDLE));
    bob.double(nat_ip).media.send(&[]);
    node.await_drops("unknown_source", 1);
    alice.burst(&[&bob, &moved]);
}

#[test]
fn a_session_is_connected_again_only_if_it_had_not_accepted() {
    let state = State::new();
    let nat_ip = own_loopback();
    let mut node = Node::start_with(&[state.option()]);
    let [accepted, ringing] = ["accepted", "ringing"].map(|name| node.session(name, json!({})));
    let idle = node.session("idle", json!({"nat_ip": nat_ip})).double(nat_ip);
    idle.floor.send(&[]);
    wait_until("its port to be learned", || {
        node.api.read(&idle.session_path())["remote"]["floor"] == idle.addresses()["floor"]
    });
    let call = node.call("fire", json!({}));
    call.connect(&accepted);
    call.ring(&ringing, json!({}));
    ringing.expect_connect("fire");
    ringing.expect(IDLE);
    let before = everything(&node.api);

    node.kill();
    node.restart(&[("--workers", "3")]);

    accepted.expect(IDLE);
    ringing.expect_connect("fire");
    ringing.expect(IDLE);
    assert_same(&everything(&node.api), &before);
    ringing.acknowledge(ACCEPTED);
    accepted.burst(&[&ringing]);
    let call = node.existing_call("fire");
    call.remove(&accepted);
    accepted.expect_disconnect("fire", None);
    call.connect(&idle);
}

#[test]
fn each_call_comes_back_on_the_subchannel_that_its_listeners_are_on() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    let bmsc = node.bearer("cell", 1, 3);
    // The calls take their subchannels against alphabetical order, because that is the order in which they are
    // restored.
    node.call("police", json!({})).map(&bmsc, json!({}));
    let fire = node.call("fire", json!({}));
    let [alice, bob] = fire.members(["alice", "bob"]);
    fire.map(&bmsc, json!({"when": "on_demand"}));
    fire.report_listening(&bob, &bmsc);
    alice.broadcast(&[], &[(&bmsc, 1)]);
    node.call("ambulance", json!({})).map(&bmsc, json!({}));
    await_saved(&node);
    let before = everything(&node.api);
    assert_eq!(before["/v1/calls/ambulance/bearers/cell"]["subchannel"], 2);

    node.kill_and_restart();

    assert_same(&everything(&node.api), &before);
    alice.expect(IDLE);
    bmsc.expect(1, IDLE);
    alice.broadcast(&[], &[(&bmsc, 1)]);
    bob.media.assert_empty();
}

#[test]
fn a_proxied_call_goes_on_by_ng() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option(), NG]);
    let [mut caller, mut callee] = ["caller", "callee"].map(|name| Client::bind(name, own_loopback()));
    let keys = |more| merged(json!({"call-id": "a/b%c", "from-tag": "a", "mc-counters.c7": 1}), more);
    let offer = caller.phone_sdp(AMR_WB);
    let answer = callee.phone_sdp(AMR_WB);
    let passed_on = node.ng().sdp("offer", keys(json!({"sdp": offer})));

    node.kill_and_restart();
    caller.follow(&node.ng().sdp("answer", keys(json!({"to-tag": "b", "sdp": answer}))));
    callee.follow(&passed_on);
    node.kill_and_restart();

    caller.talk_to(&[&callee]);
    assert_eq!(node.ng().sdp("offer", keys(json!({"to-tag": "b", "sdp": offer}))), passed_on);
    assert_eq!(node.ng().send("ping", json!({}))["mc-boot-id"], boot_id(&node));
    assert!(node.ng().delete(keys(json!({"from-tag": "b", "to-tag": "a"}))));
    node.kill_and_restart();
    node.assert_holds(0, 0);
}

#[test]
fn a_stop_keeps_the_calls_the_draining_and_the_etags_apart() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    let [alice] = node.call("fire", json!({})).members(["alice"]);
    node.api.patch("/v1/node", json!({"draining": true})).expect(200);
    let gone = node.api.put("/v1/calls/fire/legs/bob", json!({"user": "b", "invite": true})).expect(201);
    node.api.delete("/v1/calls/fire/legs/bob").expect(204);

    node.process.signal(Signal::TERM);
    node.process.succeed();
    node.restart(&[]);

    alice.expect(IDLE);
    node.await_log("still draining");
    node.api.put("/v1/calls/police", json!({})).assert_problem(503, "draining", None);
    let again = node.api.put("/v1/calls/fire/legs/bob", json!({"user": "b", "invite": true})).expect(201);
    assert!(again["revision"].as_u64() > gone["revision"].as_u64());
    let mode = |path: &std::path::Path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!(mode(state.path.as_ref()), 0o700);
    let files: Vec<_> = fs::read_dir(&state.path).unwrap().map(|entry| mode(&entry.unwrap().path())).collect();
    assert_eq!(files, [0o600; 2]);
}

#[test]
fn what_has_expired_stays_gone_and_the_longest_duration_counts_from_the_first_start() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    let call = node.call("fire", json!({}));
    let mut events = call.events();
    call.add("alice", json!({"expires_s": 1}));
    events.find("leg.expired");
    await_saved(&node);

    node.kill_and_restart();

    node.assert_holds(1, 0);
    let mut events = node.api.events("", Some(events.last_id));
    assert_eq!(events.next()["type"], "events.lost");
    // The call is over a second old, although this process is younger, so the timer must expire at once.
    node.existing_call("fire").change(json!({"timers_ms": {"max_duration": 1000}}));
    node.existing_call("fire").members(["bob", "carol"])[0].request();
    let types = std::iter::repeat_with(|| events.next()["type"].take());
    assert_eq!(types.filter(|name| name != "events.lost").take(1).collect::<Vec<_>>(), ["call.max_duration"]);
}

#[test]
fn a_batch_shares_one_commit_and_a_repeated_put_needs_none() {
    let state = State::new();
    let node = Node::start_with(&[state.option()]);
    let join = |n| json!({"method": "PUT", "path": format!("/v1/calls/{}/legs/{n}?create=true", n % 5), "body": {"user": "u", "invite": true}});
    let batch = json!({"requests": (0..300).map(join).collect::<Vec<_>>()});
    let commits = || node.metric("store_commit_seconds_count", "");
    let before = commits();

    node.api.post("/v1/batch", batch.clone()).expect(200);

    // A slow batch may be committed in several parts, about one for each second that it takes.
    assert!((1..=10).contains(&(commits() - before)) && node.metric("store_unsaved_records", "") == 0);
    let before = commits();
    node.api.post("/v1/batch", batch).expect(200);
    assert_eq!((commits(), node.metric("store_unsaved_records", "")), (before, 0));
}
