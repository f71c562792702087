//! IP addresses and families, named networks, and DSCP markings.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use crate::support::client::Port;
use crate::support::*;

on_each_setup!(
    each_network_is_served_from_its_own_address,
    the_public_address_is_announced_and_the_private_one_bound,
    legs_move_in_mid_burst,
    an_invited_leg_takes_part_once_it_has_addresses,
    legs_that_share_a_port_are_told_apart,
    a_leg_at_one_of_our_own_ports_is_refused,
);
on_each_setup!(own_network: ipv4_and_ipv6_meet_in_one_call, long_packets_are_fragmented_on_a_narrow_link, media_and_floor_have_their_own_dscp);

const V4: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
const V6: IpAddr = IpAddr::V6(Ipv6Addr::LOCALHOST);
const BOTH_FAMILIES: [(&str, &str); 2] = [("--media-ip", "127.0.0.1"), ("--media-ip", "::1")];

fn join_from(call: &Call<'_>, name: &str, ip: IpAddr) -> Client {
    let client = call.admit(Client::bind(name, ip), json!({}));
    client.expect(IDLE);
    client
}

fn long_packets_are_fragmented_on_a_narrow_link(setup: Setup) {
    isolated(|| {
        host::ip("link set lo mtu 576");
        let node = setup.start();
        let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
        alice.take_floor(&[&bob]);

        for payload_bytes in [34, 188, 1388, 34] {
            let packet = alice.rtp(payload_bytes);
            alice.media.send(&packet);
            bob.hear(&packet);
        }
    });
}

fn ipv4_and_ipv6_meet_in_one_call(setup: Setup) {
    isolated(|| {
        let node = setup.start_with(&BOTH_FAMILIES);
        let call = node.call("fire", json!({}));
        let [four, six, other] =
            [("four", V4), ("six", V6), ("other", V6)].map(|(name, ip)| join_from(&call, name, ip));

        four.burst(&[&six, &other]);
        six.burst(&[&four, &other]);

        assert_eq!([four.media.node.ip(), six.media.node.ip()], [V4, V6]);
        call.assert_nothing_more(&[&four, &six, &other]);
    });
}

fn each_network_is_served_from_its_own_address(setup: Setup) {
    let [access, core] = [own_loopback(), own_loopback()];
    let node =
        setup.start_with(&[("--media-ip", &format!("access/{access}")), ("--media-ip", &format!("core/{core}"))]);
    let call = node.call("fire", json!({}));
    let handset = call.join("handset", json!({}));
    let console = call.join("console", json!({"network": "core"}));

    handset.burst(&[&console]);
    console.burst(&[&handset]);

    assert_eq!([handset.media.node.ip(), console.media.node.ip(), console.floor.node.ip()], [access, core, core]);
    assert_eq!(call.leg(&handset)["network"], "access");
    let unknown = node.api.patch(&call.leg_path("console"), json!({"network": "partner"}));
    unknown.assert_problem(400, "invalid", Some("network"));
}

fn the_public_address_is_announced_and_the_private_one_bound(setup: Setup) {
    let [private, public] = [own_loopback(), own_loopback()];
    let node = setup.start_with(&[("--media-ip", &format!("{private}={public}"))]);
    let call = node.call("fire", json!({}));

    let [alice, bob] = ["alice", "bob"].map(|name| {
        let mut client = call.add(name, json!({}));
        for port in [&mut client.media, &mut client.floor] {
            assert_eq!(port.node.ip(), public);
            // The client does the translation that a NAT in front of the node would do.
            port.node.set_ip(private);
        }
        client.expect(IDLE);
        client
    });

    alice.burst(&[&bob]);
}

fn media_and_floor_have_their_own_dscp(setup: Setup) {
    let chosen = [("--dscp-media", "34"), ("--dscp-floor", "26")];
    for (options, expected) in [(&[][..], [46, 40]), (&chosen, [34, 26])] {
        isolated(|| {
            let node = setup.start_with(&[&BOTH_FAMILIES, options].concat());
            let call = node.call("fire", json!({}));
            let [alice, four, six] =
                [("alice", V4), ("four", V4), ("six", V6)].map(|(name, ip)| join_from(&call, name, ip));

            alice.take_floor(&[]);
            alice.speak();

            for listener in [four, six] {
                assert_eq!([&listener.media, &listener.floor].map(dscp_of_next_packet), expected, "{}", listener.name);
            }
        });
    }
}

fn dscp_of_next_packet(port: &Port) -> u8 {
    arrival::watch(&port.socket);
    arrival::receive(&port.socket).dscp.unwrap()
}

fn legs_move_in_mid_burst(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice, bob] = call.members(["alice", "bob"]);
    let ports = [&alice, &bob].map(|client| call.leg(client)["local"].clone());
    alice.take_floor(&[&bob]);
    alice.talk_to(&[&bob]);

    let [moved_alice, moved_bob] = [&alice, &bob].map(|client| client.double(own_loopback()));
    assert_eq!(call.change_leg(&bob, moved_bob.addresses())["local"], ports[1]);
    alice.talk_to(&[&moved_bob]);
    assert_eq!(call.change_leg(&alice, moved_alice.addresses())["local"], ports[0]);
    alice.speak();
    node.await_drops("unknown_source", 1);
    moved_alice.talk_to(&[&moved_bob]);

    call.assert_floor(&["alice"], &[]);
    // Each member that has moved is told the floor's state again, because a message may have gone to its old address.
    moved_alice.expect_grant(&[&moved_bob]);
    moved_alice.free_floor(&[&moved_bob]);
    for old in [&alice.media, &alice.floor, &bob.media, &bob.floor] {
        old.assert_empty();
    }
}

fn an_invited_leg_takes_part_once_it_has_addresses(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice] = call.members(["alice"]);
    let mut bob = Client::bind("bob", call.ip);
    let invited = node.api.put(&call.leg_path("bob"), json!({"user": bob.user, "invite": true})).expect(201);
    bob.connect(&invited);
    assert_eq!(invited["remote"], json!({"media": null, "floor": null}));

    alice.request();
    alice.expect_cause(DENY, 3);
    bob.request();
    node.await_drops("unknown_source", 1);
    let answered = call.change_leg(&bob, bob.addresses());

    assert_has(&answered, json!({"local": invited["local"], "remote": bob.addresses()}));
    bob.expect(IDLE);
    alice.burst(&[&bob]);
    bob.burst(&[&alice]);
}

fn legs_that_share_a_port_are_told_apart(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice] = call.members(["alice"]);
    let port = json!({"local": call.leg(&alice)["local"]});
    let [bob, carol] = ["bob", "carol"].map(|name| call.join(name, port.clone()));
    assert_eq!([bob.media.node, carol.media.node], [alice.media.node; 2]);

    alice.burst(&[&bob, &carol]);
    bob.burst(&[&alice, &carol]);

    let clash = node.api.patch(&call.leg_path("bob"), alice.addresses());
    clash.assert_problem(409, "conflict", Some("media"));
    bob.burst(&[&alice, &carol]);
}

fn a_leg_at_one_of_our_own_ports_is_refused(setup: Setup) {
    let [private, public] = [own_loopback(), own_loopback()];
    let node = setup.start_with(&[("--media-ip", &format!("{private}={public}"))]);
    let call = node.call("fire", json!({}));
    let alice = call.add("alice", json!({}));
    let before = call.leg(&alice)["revision"].clone();
    let first = alice.media.node.port();

    // These are the media, RTCP and floor ports of Alice's block, and the media port of the next block.
    for ours in [private, public].into_iter().flat_map(|ip| [0, 1, 2, 4].map(|up| SocketAddr::new(ip, first + up))) {
        for field in ["media", "floor"] {
            let body = merged(alice.addresses(), json!({"user": "sip:loop@example.org", field: ours}));
            node.api.put(&call.leg_path("loop"), body).assert_problem(400, "invalid", Some(field));
            node.api.patch(&call.leg_path("alice"), json!({field: ours})).assert_problem(400, "invalid", Some(field));
        }
    }

    assert_eq!(call.leg(&alice)["revision"], before);
    assert_eq!(node.api.read("/v1/node")["legs"], 1);
    assert_eq!(node.metric("packets_received_total", ""), 0);
}
