//! Calls whose legs are on several workers.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use rustix::process::{Resource, getrlimit};

use crate::support::*;

on_each_setup!(
    three_thousand_listeners_get_every_packet_in_order,
    the_floor_is_contested_across_workers,
    a_spread_call_leaks_nothing,
);

/// Sends a batch, checks that each request got `status`, and returns the bodies of the responses.
#[track_caller]
fn batch(node: &Node, requests: impl Iterator<Item = Value>, status: u16) -> Vec<Value> {
    let reply = node.api.post("/v1/batch", json!({"requests": requests.collect::<Vec<_>>()})).expect(200);
    let body = |response: &Value| {
        assert_eq!(response["status"], status, "{response}");
        response["body"].clone()
    };
    reply["responses"].as_array().unwrap().iter().map(body).collect()
}

fn join_many(node: &Node, call: &Call<'_>, numbers: std::ops::Range<usize>) -> Vec<Client> {
    let mut clients: Vec<_> = numbers.map(|number| Client::bind(&number.to_string(), call.ip)).collect();
    let join = |client: &Client| {
        let body = merged(client.addresses(), json!({"user": client.user}));
        json!({"method": "PUT", "path": call.leg_path(&client.name), "body": body})
    };
    let legs = batch(node, clients.iter().map(join), 201);
    for (client, leg) in clients.iter_mut().zip(legs) {
        client.connect(&leg);
        client.expect(IDLE);
    }
    clients
}

/// Runs a test that needs thousands of sockets. Only one such test runs at a time.
fn with_many_sockets(test: impl FnOnce()) {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    let maximum = getrlimit(Resource::Nofile).maximum;
    assert!(maximum.is_none_or(|files| files >= 8192), "this test needs `ulimit -Hn` to be at least 8192");
    floorplane_runtime::host::raise_descriptor_limit();
    test();
}

fn three_thousand_listeners_get_every_packet_in_order(setup: Setup) {
    const PACKETS: u64 = 12;
    with_many_sockets(|| {
        let node = setup.start_two_workers();
        let (call, at_home) = node.call_on(0, "incident", json!({}), "home");
        let mut listeners = join_many(&node, &call, 0..100);
        assert_eq!(node.samples("legs", ""), [101, 0], "a small call stays on one worker");
        for first in (100..3000).step_by(725) {
            listeners.extend(join_many(&node, &call, first..first + 725));
        }
        let legs = node.samples("legs", "");
        assert!(legs.iter().sum::<u64>() == 3001 && legs.iter().all(|&legs| legs > 1200), "{legs:?}");
        let remote = call.join_on(1, "remote", json!({}));
        for listener in &listeners {
            arrival::watch(&listener.media.socket);
            arrival::watch(&listener.floor.socket);
        }

        // A packet from the other worker takes two messages between workers: one to the home worker, and one back for
        // the listeners there.
        for (talker, other, messages_each) in [(&at_home, &remote, 1), (&remote, &at_home, 2)] {
            let messages_before = node.metric("crossings_total", "");
            talker.take_floor(&[]);
            // The talker speaks at once, while Floor Taken is still being sent to most listeners.
            let first = talker.speak();
            for listener in &listeners {
                let [taken, speech] = [&listener.floor, &listener.media].map(|port| {
                    let arrival = arrival::receive(&port.socket);
                    assert_eq!(arrival.from, port.node, "the port that {} was given", listener.name);
                    arrival
                });
                assert_eq!(Message::decode(&taken.bytes).text(field::GRANTED_PARTY), talker.user);
                assert_eq!(speech.bytes, first);
                assert!(taken.time.unwrap() <= speech.time.unwrap(), "{}: {taken:?} {speech:?}", listener.name);
            }
            other.expect_taken_by(talker);
            other.hear(&first);
            for _ in 0..PACKETS / 3 {
                let packets = [(); 3].map(|()| talker.speak());
                for listener in listeners.iter().chain([other]) {
                    packets.iter().for_each(|packet| listener.hear(packet));
                }
            }
            talker.free_floor(&listeners.iter().chain([other]).collect::<Vec<_>>());

            let messages = node.metric("crossings_total", "") - messages_before;
            let least = messages_each * PACKETS;
            assert!((least..least + 12).contains(&messages), "{messages} messages between workers");
        }

        let copies = node.samples("packets_sent_total", "channel=\"media\"");
        assert_eq!(copies.iter().sum::<u64>(), 2 * (PACKETS + 1) * 3001);
        assert!(copies.iter().all(|&copies| copies > 2 * PACKETS * 1200), "{copies:?}");
        assert_eq!(node.metric("drops_total", ""), 0);
        let read = |client: &Client| json!({"method": "GET", "path": call.leg_path(&client.name)});
        for (listener, leg) in listeners.iter().zip(batch(&node, listeners.iter().map(read), 200)) {
            assert_has(&leg["local"], json!({"media": listener.media.node, "floor": listener.floor.node}));
            listener.media.assert_empty();
            listener.floor.assert_empty();
        }
    });
}

fn the_floor_is_contested_across_workers(setup: Setup) {
    let node = setup.start_two_workers();
    let (call, alice) = node.call_on(0, "fire", json!({}), "alice");
    let bob = call.join_on(1, "bob", json!({}));
    let chief = call.join_on(1, "chief", json!({"class": "emergency"}));

    bob.take_floor(&[&alice, &chief]);
    alice.request();
    alice.expect_position(1);
    bob.talk_to(&[&alice, &chief]);
    call.assert_floor(&["bob"], &["alice"]);
    bob.release();
    alice.expect_grant(&[&bob, &chief]);
    chief.request();
    alice.expect_cause(REVOKE, 4);
    call.remove(&alice);
    // The chief may have been told its position in the queue before the grant.
    let answer = std::iter::repeat_with(|| chief.next_message().kind()).find(|&kind| kind != POSITION);
    assert_eq!(answer, Some(GRANTED));
    bob.expect_taken_by(&chief);

    // Now none of the call's legs is on its home worker.
    chief.talk_to(&[&bob]);
    chief.free_floor(&[&bob]);
    call.assert_nothing_more(&[&bob, &chief]);
}

fn a_spread_call_leaks_nothing(setup: Setup) {
    with_many_sockets(|| {
        let node = setup.start_two_workers();
        let gauges = || BTreeMap::from(["calls", "legs", "port_blocks_in_use"].map(|id| (id, node.samples(id, ""))));
        let empty = gauges();
        let descriptors = node.process.descriptors();

        for home in [0, 1, 0] {
            let (call, alice) = node.call_on(home, "fire", json!({}), "alice");
            let [bob] = call.members(["bob"]);
            let small = gauges();
            for leaves in [true, false] {
                let members = join_many(&node, &call, 0..400);
                assert!(node.samples("legs", "").iter().all(|&legs| legs > 0), "the call has spread");
                alice.burst(&members.iter().chain([&bob]).collect::<Vec<_>>());
                if leaves {
                    let leave = |client: &Client| json!({"method": "DELETE", "path": call.leg_path(&client.name)});
                    batch(&node, members.iter().map(leave), 204);
                    assert_eq!(gauges(), small);
                    let totals = || ["packets_sent_total", "crossings_total"].map(|name| node.metric(name, ""));
                    let [sent, messages] = totals();
                    alice.burst(&[&bob]);
                    // The seven packets are Floor Granted, Floor Taken, three of speech and two Floor Idles. Nothing is
                    // passed to the worker that has no legs any more.
                    assert_eq!(totals(), [sent + 7, messages]);
                } else {
                    // The call is deleted while speech is being forwarded.
                    alice.take_floor(&[]);
                    (0..5).for_each(|_| _ = alice.speak());
                    node.api.delete(&call.path).expect(204);
                }
            }
            assert_eq!(gauges(), empty);
        }
        wait_until("the descriptors to be as few as before", || node.process.descriptors() <= descriptors + 1);
    });
}

#[test]
fn a_new_call_goes_to_the_least_loaded_worker() {
    let node = Node::start();
    let (busy, _first) = node.call_on(0, "busy", json!({}), "first");
    let _others = join_many(&node, &busy, 0..20);

    let _members = ["a", "b", "c"].map(|id| node.call(id, json!({})).members(["alice", "bob"]));

    assert_eq!([node.samples("calls", ""), node.samples("legs", "")], [[1, 3], [21, 6]]);
}

#[test]
fn each_worker_has_its_own_load_and_delays() {
    let node = Setup::Epoll.start_two_workers();
    let (quiet, _carol) = node.call_on(0, "quiet", json!({}), "carol");
    let _dave = quiet.join_on(0, "dave", json!({}));
    let (call, alice) = node.call_on(1, "fire", json!({}), "alice");
    let bob = call.join_on(1, "bob", json!({}));

    let latency = wait_for("a burst in the load", || {
        alice.burst(&[&bob]);
        let latency = node.api.read("/v1/node/latency");
        let is_above_zero = |name: &str| latency["workers"][1]["load"][name].as_f64().unwrap() > 0.0;
        let all = ["cpu_percent", "packets_received_per_s", "packets_sent_per_s"].into_iter().all(is_above_zero);
        all.then_some(latency)
    });

    let none = json!({"count": 0});
    assert_has(&latency["workers"][0], json!({"worker": 0, "calls": 1, "legs": 2, "access_us": none}));
    assert_has(&latency["workers"][1], json!({"worker": 1, "calls": 1, "legs": 2, "access_us": latency["access_us"]}));
    assert_ne!(latency["access_us"]["count"], 0);
}
