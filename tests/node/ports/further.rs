//! The extra port blocks that a node without `--ports` binds beyond its default pool.

use std::collections::BTreeSet;
use std::net::UdpSocket;

use super::*;
use crate::pair::etcd::{await_node, give_address, start_active, start_standby, with_etcd};
use crate::state::{State, await_saved};
use crate::support::node::{DEFAULT_PORTS, command};
use crate::support::process::{BINARY, without_options};

on_each_setup!(members_on_further_ports_talk_through_a_take_over_and_a_restart);

/// The settings of a leg behind `nat`. All such legs signal the same private addresses.
fn handset(nat: IpAddr, number: usize) -> Value {
    let user = format!("sip:unit-{number}@example.org");
    json!({"user": user, "media": "192.0.2.200:7078", "floor": "192.0.2.200:7080", "nat_ip": nat})
}

/// Adds this many legs behind `nat`, spread over 20 groups, and returns the response to each join.
fn join_behind_nat(node: &Node, nat: IpAddr, count: usize) -> Vec<Value> {
    let join = |number| {
        let path = format!("/v1/calls/group-{}/legs/unit-{number}?create=true", number % 20);
        json!({"method": "PUT", "path": path, "body": handset(nat, number)})
    };
    let numbers: Vec<_> = (0..count).collect();
    let batch = |some: &[usize]| {
        let requests: Vec<_> = some.iter().copied().map(join).collect();
        node.api.post("/v1/batch", json!({"requests": requests})).expect(200)["responses"].as_array().unwrap().clone()
    };
    numbers.chunks(500).flat_map(batch).collect()
}

#[track_caller]
fn port_of(reply: &Value) -> u16 {
    assert_eq!(reply["status"], 201, "{reply}");
    reply["body"]["local"]["media"].as_str().unwrap().parse::<SocketAddr>().unwrap().port()
}

/// Joins a member behind a NAT whose other legs have filled the pool. The member has no floor port. Returns when its
/// media port has been learned.
fn join_on_further_port(node: &Node, name: &str, nat: IpAddr) -> Client {
    let call = node.existing_call("fire");
    let mut member = Client::bind(name, nat);
    let body = json!({"user": member.user, "media": "192.0.2.200:7078", "nat_ip": nat});
    member.connect(&node.api.put(&call.leg_path(name), body).expect(201));
    assert!(member.media.node.port() < *DEFAULT_POOL.start());
    member.media.send(&[]);
    wait_until("its port", || call.leg(&member)["remote"]["media"] == json!(member.media.address()));
    member
}

fn without_floor_control() -> Value {
    json!({"floor": {"mode": "none"}})
}

#[test]
fn two_thousand_legs_fit_behind_one_nat() {
    let node = Node::start_with(&[DEFAULT_PORTS]);
    let idle_descriptors = node.process.descriptors();
    let nat = own_loopback();
    let _other_program = UdpSocket::bind((node.ip(), 29_997)).unwrap();
    let on_this_host = json!({"user": "sip:console@example.org", "media": SocketAddr::new(node.ip(), 29_992)});
    node.api.put("/v1/calls/group-0/legs/console?create=true", on_this_host).expect(201);

    let ports: Vec<_> = join_behind_nat(&node, nat, 2000).iter().map(port_of).collect();

    assert!(idle_descriptors < 830, "{idle_descriptors}");
    assert_eq!(ports.iter().collect::<BTreeSet<_>>().len(), 2000);
    assert!(ports[..250].iter().all(|port| DEFAULT_POOL.contains(port)));
    assert!(ports[250..].iter().all(|port| (10_000..29_992).contains(port)));
    let call = node.call("fire", json!({}));
    let [alice] = call.members(["alice"]);
    let bob = call.join("bob", json!({"nat_ip": nat})).double(nat);
    assert!(DEFAULT_POOL.contains(&alice.media.node.port()));
    bob.burst(&[&alice]);
    alice.burst(&[&bob]);
}

fn members_on_further_ports_talk_through_a_take_over_and_a_restart(setup: Setup) {
    let state = State::new();
    let nat = own_loopback();
    let mut node = setup.start_with(&[DEFAULT_PORTS, state.option()]);
    join_behind_nat(&node, nat, 270).iter().for_each(|reply| _ = port_of(reply));
    node.call("fire", without_floor_control());
    let [alice, bob] = ["alice", "bob"].map(|name| join_on_further_port(&node, name, nat));
    alice.talk_to(&[&bob]);
    node.api.delete("/v1/calls/group-0/legs/unit-260").expect(204);

    node.take_over(&[]);

    bob.talk_to(&[&alice]);
    assert_eq!(node.metric("port_blocks", ""), 271, "the block that no leg has is closed");
    let carol = join_on_further_port(&node, "carol", nat);
    carol.talk_to(&[&alice, &bob]);
    await_saved(&node);
    node.kill_and_restart();
    alice.talk_to(&[&bob, &carol]);
}

#[test]
fn blocks_that_are_bound_during_a_take_over_are_passed_on() {
    let state = State::new();
    let nat = own_loopback();
    let mut node = Node::start_with(&[DEFAULT_PORTS, state.option()]);
    join_behind_nat(&node, nat, 250);
    node.call("fire", without_floor_control());
    let mut members = Vec::new();

    let successor = node.start_again(&[], &["--take-over"]);
    wait_until("the take-over", || {
        members.push(join_on_further_port(&node, &format!("member-{}", members.len()), nat));
        members.len() > 1 && node.process.stderr().contains("handed over")
    });
    node.replace(successor).succeed();

    members[0].talk_to(&members[1..].iter().collect::<Vec<_>>());
    members[members.len() - 1].talk_to(&[&members[0]]);
}

#[test]
fn members_on_further_ports_talk_after_a_failover() {
    with_etcd(&[], |_| {
        let mut active = start_active(&[DEFAULT_PORTS]);
        let standby = start_standby(&[DEFAULT_PORTS]);
        let nat = own_loopback();
        join_behind_nat(&active, nat, 250);
        active.call("fire", without_floor_control());
        let [mut alice, mut bob] = ["alice", "bob"].map(|name| join_on_further_port(&active, name, nat));
        await_saved(&active);
        await_node(&standby, json!({"legs": 252}));

        active.kill();
        give_address(&standby);

        for member in [&mut alice, &mut bob] {
            member.media.node.set_ip([192, 0, 2, 100].into());
            member.media.send(&[]);
        }
        alice.talk_to(&[&bob]);
        bob.talk_to(&[&alice]);
    });
}

#[test]
fn leg_that_is_replayed_gets_the_further_port_that_it_had() {
    let mut node = Node::start_with(&[DEFAULT_PORTS]);
    let last = join_behind_nat(&node, own_loopback(), 260).pop().unwrap()["body"].take();

    node.kill_and_restart();

    let again = node.api.put("/v1/calls/fire/legs/last?create=true", last.clone()).expect(201);
    assert_eq!(again["local"]["media"], last["local"]["media"]);
}

#[test]
fn port_that_a_leg_has_just_left_is_reused_only_to_stay_in_the_pool() {
    for (count, is_reused) in [(250, true), (251, false)] {
        let node = Node::start_with(&[DEFAULT_PORTS]);
        let nat = own_loopback();
        let first = join_behind_nat(&node, nat, count).swap_remove(0)["body"].take();
        node.api.delete("/v1/calls/group-0/legs/unit-0").expect(204);

        let next = node.api.put("/v1/calls/group-0/legs/next", handset(nat, count)).expect(201);

        assert_eq!(next["local"]["media"] == first["local"]["media"], is_reused);
    }
}

#[test]
fn ports_that_are_given_are_all_that_is_opened() {
    let node = Node::start_with(&[("--ports", "30000-30999")]);

    let replies = join_behind_nat(&node, own_loopback(), 251);

    assert_has(&replies[250], json!({"status": 503, "body": {"code": "ports_exhausted"}}));
    assert_eq!(node.metric("port_blocks", ""), 250);
}

#[test]
fn limit_on_descriptors_refuses_a_join_and_leaves_room_for_connections() {
    let mut limited = without_options(tool("prlimit"));
    limited.args(["--nofile=1024:1024", BINARY]).args(command("serve", &[DEFAULT_PORTS]).get_args());
    let node = Node::spawn(limited);

    let replies = join_behind_nat(&node, own_loopback(), 400);

    assert!(port_of(&replies[250]) < *DEFAULT_POOL.start());
    assert_has(&replies[399], json!({"status": 503, "body": {"code": "ports_exhausted"}}));
    assert_mentions(replies[399]["body"]["detail"].as_str().unwrap(), &["file descriptors", "LimitNOFILE"]);
    assert!(node.process.descriptors() < 1024 - 64);
}
