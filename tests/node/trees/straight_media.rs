//! A handset whose media goes straight to a partner's host, while its floor messages pass through its own system (TS
//! 23.379 §10.12). The handset and the two nodes each have an IP address of their own.

use std::net::SocketAddr;

use crate::support::*;

fn two_nodes() -> [Node; 2] {
    [(); 2].map(|()| Node::start_with(&[("--media-ip", &own_loopback().to_string())]))
}

fn local(leg: &Value, port: &str) -> SocketAddr {
    leg["local"][port].as_str().unwrap().parse().unwrap()
}

/// Joins Alice to the host's call by way of a relay. `fields` makes her leg on the host, given the relay's floor address.
fn join_through(relay: &Call<'_>, [own, host]: &[Node; 2], fields: impl Fn(&Client, SocketAddr) -> Value) -> Client {
    let mut alice = relay.add("alice", json!({"hold": true}));
    // The host's leg is made first, so that the relay knows the host when the first Floor Idle comes.
    let path = "/v1/calls/fire/legs/alice";
    let member = host.api.put(path, json!({"user": alice.user, "invite": true})).expect(201);
    let upstream = json!({
        "user": "sip:host@example.org", "role": "upstream", "hold": true,
        "media": local(&member, "media"), "floor": local(&member, "floor"),
    });
    let upstream = own.api.put(&relay.leg_path("host"), upstream).expect(201);
    host.api.patch(path, fields(&alice, local(&upstream, "floor"))).expect(200);
    alice.media.node = local(&member, "media");
    alice.expect(IDLE);
    alice
}

#[test]
fn media_goes_straight_to_the_host_and_the_own_node_relays_only_the_floor() {
    let by_addresses = |alice: &Client, floor: SocketAddr| json!({"media": alice.media.address(), "floor": floor});
    let by_sdp = |alice: &Client, floor: SocketAddr| {
        let line = format!("m=application {} udp MCPTT\r\nc=IN IP4 {}\r\n", floor.port(), floor.ip());
        json!({"sdp": format!("{}{line}a=fmtp:MCPTT mc_queueing\r\n", alice.phone_sdp(sdp::AMR_WB))})
    };
    for fields in [by_addresses, by_sdp] {
        let nodes @ [own, host] = &two_nodes();
        let relay = own.call("relay", json!({"kind": "relay"}));
        let fire = host.call("fire", json!({}));
        let [bob] = fire.members(["bob"]);
        let alice = join_through(&relay, nodes, fields);

        alice.burst(&[&bob]);
        bob.burst(&[&alice]);

        let only_floor = json!({"media_packets_received": 0, "media_packets_sent": 0, "floor_packets_received": 2});
        assert_has(&relay.leg(&alice)["stats"], only_floor);
        // Neither node takes the packets that should have gone to the other.
        alice.floor.socket.send_to(&Message::encode(REQUEST, 1, &[]), local(&fire.leg(&alice), "floor")).unwrap();
        host.await_drops("unknown_source", 1);
        alice.media.socket.send_to(&alice.rtp(34), local(&relay.leg(&alice), "media")).unwrap();
        own.await_drops("hold", 1);
        fire.assert_floor(&[], &[]);
        fire.assert_nothing_more(&[&bob]);
    }
}

#[test]
fn host_learns_only_the_media_port_of_a_handset_behind_a_nat() {
    let nodes @ [own, host] = &two_nodes();
    let relay = own.call("relay", json!({"kind": "relay"}));
    let fire = host.call("fire", json!({}));
    let [bob] = fire.members(["bob"]);
    let private = SocketAddr::new(own_loopback(), 4000);
    let alice = join_through(&relay, nodes, |alice, floor| {
        let nat_ip = alice.media.address().ip();
        json!({"media": private, "floor": floor, "nat_ip": nat_ip, "nat_rules": {"media_only": true}})
    });

    let leg = fire.leg(&alice);
    alice.floor.socket.send_to(&Message::encode(REQUEST, 1, &[]), local(&leg, "floor")).unwrap();
    host.await_drops("unknown_source", 1);
    alice.burst(&[&bob]);
    bob.burst(&[&alice]);

    assert_eq!(fire.leg(&alice)["remote"], json!({"media": alice.media.address(), "floor": leg["floor"]}));
    assert_eq!(host.api.put(&fire.leg_path("alice"), leg.clone()).expect(200)["revision"], leg["revision"]);
}
