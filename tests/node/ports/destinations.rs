//! Media is never sent to the node's control ports. It is sent to loopback only from a network that is itself on
//! loopback.
//!
//! Each test has a network namespace of its own, in which the addresses in 192.0.2.0/24 are local.

use super::*;
use crate::state::State;
use crate::support::host::ip;

const MEDIA_IP: (&str, &str) = ("--media-ip", "192.0.2.1=203.0.113.1");

fn with_addresses(test: impl FnOnce() + Send) {
    isolated(|| {
        ip("address add 192.0.2.1/24 dev lo");
        test();
    });
}

/// Checks that the address is refused in a new leg, a session, a change to a leg, a bearer's tunnel, and SDP.
#[track_caller]
fn assert_refused_everywhere(node: &Node, address: &str, words: &str) {
    let at: SocketAddr = address.parse().unwrap();
    let elsewhere = SocketAddr::new(at.ip(), 4000);
    node.api.put("/v1/calls/fire/legs/known?create=true", json!({"user": "known", "invite": true}));
    let bodies = [
        json!({"media": at}),
        json!({"media": elsewhere, "floor": at}),
        json!({"media": elsewhere, "rtcp_port": at.port()}),
        // This media port is just below the forbidden one, which would then get the leg's RTCP.
        json!({"media": SocketAddr::new(at.ip(), at.port() - 1)}),
    ];
    let mut replies = vec![node.api.put("/v1/bearers/cell", json!({"tmgi": "000001", "tunnel": at}))];
    for body in bodies.map(|body| merged(json!({"user": "alice", "floor": SocketAddr::new(at.ip(), 4002)}), body)) {
        replies.push(node.api.put("/v1/calls/fire/legs/alice", body.clone()));
        replies.push(node.api.put("/v1/sessions/alice", body.clone()));
        replies.push(node.api.patch("/v1/calls/fire/legs/known", body));
    }
    for reply in replies {
        assert_mentions(reply.expect(400)["detail"].as_str().unwrap(), &[words]);
    }
    let ng = node.ng_from("192.0.2.9");
    assert_mentions(&Party { media: at, source: None }.offer(&ng, "private").unwrap_err(), &[words]);
}

#[test]
fn control_ports_and_loopback_are_refused() {
    with_addresses(|| {
        let ng = [("--ng", "192.0.2.1:2223"), ("--ng-allow", "192.0.2.0/24")];
        let node = Node::start_with(&[MEDIA_IP, ng[0], ng[1]]);

        for address in ["192.0.2.1:2223", "[::ffff:192.0.2.1]:2223", "203.0.113.1:2223", "192.0.2.1:20000"] {
            assert_refused_everywhere(&node, address, "own ports");
        }
        for address in ["127.0.0.1:5060", "127.8.9.10:5060", "[::ffff:127.0.0.1]:5060"] {
            assert_refused_everywhere(&node, address, "loopback");
        }
        let body = json!({"user": "alice", "media": "192.0.2.7:4000", "nat_ip": "127.0.0.1"});
        node.api.put("/v1/calls/fire/legs/alice", body).assert_problem(400, "invalid", Some("nat_ip"));
        // The same port number on another host is allowed. A proxy on this host is not taken for the party's NAT.
        let party = Party { media: "192.0.2.7:2223".parse().unwrap(), source: Some([127, 0, 0, 1].into()) };
        party.offer(&node.ng_from("192.0.2.9"), "private").unwrap();
        assert_eq!(node.api.read("/v1/calls/private/legs/caller")["nat_ip"], Value::Null);
    });
}

#[test]
fn control_port_on_a_wildcard_address_is_refused_on_every_local_one() {
    with_addresses(|| {
        // With this setting another host's address can be bound, but the node must still not take it for a local one.
        std::fs::write("/proc/sys/net/ipv4/ip_nonlocal_bind", "1").unwrap();
        ip("link add out type veth peer name in");
        ip("link set out up");
        ip("route add default dev out");
        let options = [("--media-ip", "0.0.0.0=203.0.113.1"), ("--ng", "[::]:2223"), ("--ng-allow", "192.0.2.0/24")];
        let node = Node::start_with(&options);
        let put = |path: &str, body| node.api.put(path, body);

        for (media, status) in
            [("192.0.2.77:2223", 400), ("203.0.113.1:2223", 400), ("127.0.0.1:9", 400), ("198.51.100.1:2223", 201)]
        {
            put("/v1/calls/fire/legs/alice?create=true", json!({"user": "alice", "media": media})).expect(status);
        }
        let bearer = json!({"tmgi": "000001", "interface": "lo", "subchannels": [{"media": "239.1.1.1:2223"}]});
        put("/v1/bearers/cell", bearer).assert_problem(400, "invalid", Some("subchannels"));
    });
}

#[test]
fn only_the_network_that_is_on_loopback_may_send_there() {
    with_addresses(|| {
        let node = Node::start_with(&[("--media-ip", "access/192.0.2.1,core/127.0.0.1")]);

        for (network, status) in [("access", 400), ("core", 201)] {
            let body = json!({"user": "alice", "media": "127.0.0.1:4000", "network": network});
            node.api.put("/v1/calls/fire/legs/alice?create=true", body).expect(status);
        }
    });
}

#[test]
fn port_of_the_api_is_refused() {
    let node = Node::start();
    let http = node.ready["url"].as_str().unwrap().trim_start_matches("http://");

    let reply = node.api.put("/v1/calls/fire/legs/alice?create=true", json!({"user": "alice", "media": http}));

    reply.assert_problem(400, "invalid", Some("media"));
}

#[test]
fn stored_leg_and_bearer_that_lead_to_the_ng_port_are_restored_and_sent_nothing() {
    with_addresses(|| {
        let state = State::new();
        let mut node = Node::start_with(&[("--media-ip", "192.0.2.1"), state.option()]);
        let call = node.call("fire", json!({"floor": {"mode": "none"}}));
        let [alice, bob] =
            ["alice", "bob"].map(|name| call.admit(Client::bind(name, [192, 0, 2, 7].into()), json!({})));
        node.api.put(&call.leg_path("old"), json!({"user": "old", "media": "192.0.2.1:2223"})).expect(201);
        let bearer = json!({"tmgi": "000001", "tunnel": "192.0.2.1:2223", "control": "239.1.1.1:5000"});
        node.api.put("/v1/bearers/cell", bearer).expect(201);

        node.take_over(&[("--ng", "192.0.2.1:2223")]);

        alice.talk_to(&[&bob]);
        node.api.post("/v1/bearers/cell/page", json!({"group": "sip:fire@example.org"})).assert_status(204);
        node.await_drops("send_failed", 4);
        assert_eq!(node.metric("ng_drops_total", ""), 0);
        node.assert_holds(1, 3);
    });
}
