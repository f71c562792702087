//! Phones behind NAT, with what stock proxies say about them by ng.
//!
//! Each test has a network namespace of its own. The documentation addresses are local in it, and stand for public ones.

use std::collections::BTreeSet;

use super::*;
use crate::state::{State, await_saved};
use crate::support::host::ip;
use crate::support::ng::NG;
use crate::support::node::DEFAULT_PORTS;

const NAT: [u8; 4] = [198, 51, 100, 21];
const NEXT_IN_POOL: [u8; 4] = [198, 51, 100, 22];
const GATEWAY: [u8; 4] = [203, 0, 113, 30];
const EDGE_PROXY: [u8; 4] = [192, 0, 2, 9];
const STRANGER: [u8; 4] = [203, 0, 113, 66];

fn with_node(test: impl FnOnce(&mut Node) + Send) {
    isolated(|| {
        for address in ["192.0.2.1/32", "198.51.100.0/24", "203.0.113.0/24"] {
            ip(&format!("address add {address} dev lo"));
        }
        let state = State::new();
        test(&mut Node::start_with(&[NG, DEFAULT_PORTS, ("--media-ip", "192.0.2.1"), state.option()]));
    });
}

fn private(source: Option<[u8; 4]>) -> Party {
    Party { media: ([192, 168, 1, 5], 7078).into(), source: source.map(Into::into) }
}

/// Sets up a private call or a group without floor control. Returns its gateway, and the node's port for `party`.
fn call_with(node: &Node, is_group: bool, party: Party) -> (Client, SocketAddr) {
    let ng = node.ng();
    let mut gateway = Client::bind("gateway", GATEWAY.into());
    let parties = [Party::at(gateway.media.address()), party];
    let ports = if is_group {
        let keys = |tag| json!({"call-id": "call", "from-tag": tag, "flags": ["mc-join", "mc-floor.mode=none"]});
        [(0, "caller"), (1, "answerer")].map(|(side, tag)| parties[side].signal(&ng, "offer", keys(tag)).unwrap())
    } else {
        connect(&ng, "call", parties)
    };
    gateway.media.node = ports[0];
    (gateway, ports[1])
}

fn remote(node: &Node) -> Value {
    node.api.read("/v1/calls/call/legs/answerer")["remote"]["media"].take()
}

/// The phone speaks until the node has learned its address.
#[track_caller]
fn speak_until_learned(node: &Node, phone: &Client) {
    wait_until("the phone to be learned", || {
        phone.speak_as(0);
        std::thread::sleep(PACKET_TIME);
        remote(node) == json!(phone.media.address())
    });
}

/// Checks by the payload, since a member of a group gets other sequence numbers than its talker sent.
#[track_caller]
fn assert_hears(listener: &Client, talker: &Client) {
    let packet = talker.speak_as(0);
    assert_eq!(listener.media.receive()[12..], packet[12..]);
}

#[test]
fn phone_is_found_whatever_the_source_of_its_sip_and_stays_so_through_a_restart_and_a_take_over() {
    for is_group in [false, true] {
        for (source, public) in [(Some(NAT), NAT), (Some(NAT), NEXT_IN_POOL), (None, NAT), (Some(EDGE_PROXY), NAT)] {
            with_node(|node| {
                let (gateway, port) = call_with(node, is_group, private(source));
                let phone = phone(public.into(), port);

                speak_until_learned(node, &phone);

                assert_eq!(gateway.media.receive()[1] & 0x7f, 0);
                assert_hears(&phone, &gateway);
                await_saved(node);
                node.kill_and_restart();
                assert_hears(&phone, &gateway);
                node.take_over(&[]);
                assert_hears(&phone, &gateway);
            });
        }
    }
}

#[test]
fn stream_follows_its_nat_to_another_port_and_no_neighbour_takes_it() {
    for is_group in [false, true] {
        with_node(|node| {
            let (gateway, port) = call_with(node, is_group, private(Some(NAT)));
            let before = phone(NAT.into(), port);
            speak_until_learned(node, &before);
            let neighbour = phone(NAT.into(), port);
            for _ in 0..25 {
                neighbour.speak_as(0);
                std::thread::sleep(PACKET_TIME);
            }
            node.await_drops("unknown_source", 25);

            let after = before.double(NAT.into());
            speak_until_learned(node, &after);

            assert_hears(&after, &gateway);
            neighbour.media.assert_empty();
        });
    }
}

#[test]
fn neighbour_on_an_unused_rtcp_port_cannot_take_a_stream_that_has_paused() {
    with_node(|node| {
        let (gateway, port) = call_with(node, false, private(Some(NAT)));
        let owner = phone(NAT.into(), port);
        speak_until_learned(node, &owner);
        let rtcp_port = SocketAddr::new(port.ip(), port.port() + 1);
        let empty_report = [0x80, 201, 0, 1, 6, 6, 6, 6];

        // The neighbour is learned on the RTCP port, moves there by its own SSRC, and then tries that on the media port.
        for port in [rtcp_port, rtcp_port, port] {
            std::thread::sleep(15 * PACKET_TIME);
            phone(NAT.into(), port).media.send(&empty_report);
        }

        node.await_drops("unknown_source", 1);
        assert_hears(&owner, &gateway);
    });
}

#[test]
fn session_is_learned_from_the_pool_and_asks_for_the_floor_from_a_new_port() {
    with_node(|node| {
        let body = json!({"user": "sip:bob@example.org", "media": "10.1.0.1:4000", "floor": "10.1.0.1:4002", "nat_ip": IpAddr::from(NAT)});
        let mut bob = Client::bind("bob", NEXT_IN_POOL.into());
        bob.connect(&node.api.put("/v1/sessions/bob", body).expect(201));
        bob.floor.send(&[]);
        wait_until("the floor port", || {
            node.api.read("/v1/sessions/bob")["remote"]["floor"] == json!(bob.floor.address())
        });
        await_saved(node);
        node.kill_and_restart();
        let call = node.call("fire", json!({}));
        call.admit(Client::bind("alice", GATEWAY.into()), json!({}));
        call.connect(&bob);

        let moved = bob.double(NEXT_IN_POOL.into());
        wait_until("an answer", || {
            moved.request();
            std::thread::sleep(5 * PACKET_TIME);
            call.leg(&bob)["remote"]["floor"] == json!(moved.floor.address())
        });

        moved.expect(GRANTED);
    });
}

#[test]
fn stranger_who_sprays_the_ports_is_not_learned() {
    for (source, stranger) in [(None, STRANGER), (Some(NAT), STRANGER), (Some(NAT), NEXT_IN_POOL)] {
        with_node(|node| {
            let mut stranger = phone(stranger.into(), ([192, 0, 2, 1], 0).into());
            let mut spray = |rounds| {
                for _ in 0..rounds {
                    let packet = stranger.rtp(20);
                    for port in DEFAULT_POOL.step_by(4) {
                        stranger.media.node.set_port(port);
                        stranger.media.send(&packet);
                    }
                    std::thread::sleep(PACKET_TIME);
                }
            };
            spray(1);
            node.await_drops("unknown_source", 250);
            let (gateway, port) = call_with(node, false, private(source));

            spray(110);

            node.await_drops("unknown_source", 111 * 250);
            gateway.media.assert_empty();
            let phone = phone(NAT.into(), port);
            speak_until_learned(node, &phone);
            assert_hears(&phone, &gateway);
            stranger.media.assert_empty();
        });
    }
}

#[test]
fn nothing_is_learned_from_anywhere_for_an_address_that_can_be_reached_or_with_mc_nat() {
    with_node(|node| {
        let ng = node.ng();
        let reachable = Party { media: (GATEWAY, 4000).into(), source: None };
        reachable.offer(&ng, "reachable").unwrap();
        let keys = json!({"call-id": "vouched", "from-tag": "caller", "flags": ["mc-nat"]});
        private(Some(NAT)).signal(&ng, "offer", keys).unwrap();
        let strangers = ["reachable", "vouched"].map(|call| {
            let gateway = Party::at((GATEWAY, 5000).into());
            phone(STRANGER.into(), gateway.answer(&ng, call).unwrap())
        });

        for _ in 0..110 {
            strangers.iter().for_each(|stranger| _ = stranger.speak());
            std::thread::sleep(PACKET_TIME);
        }

        node.await_drops("unknown_source", 220);
    });
}

#[test]
fn phones_without_a_source_get_random_ports_of_their_own_even_beyond_the_pool() {
    with_node(|node| {
        let ng = node.ng();
        let gateway = |number: u16| Party { media: (GATEWAY, 2000 + 2 * number).into(), source: None };

        let ports: Vec<_> =
            (0..300).map(|number| connect(&ng, &number.to_string(), [gateway(number), private(None)])).collect();

        let of_gateways: BTreeSet<_> = ports.iter().map(|[gateway, _]| gateway).collect();
        let of_phones: BTreeSet<_> = ports.iter().map(|[_, phone]| phone).collect();
        assert_eq!(of_phones.len(), 300);
        assert!(of_phones.is_disjoint(&of_gateways));
        let ascents = ports[..60].windows(2).filter(|pair| pair[0][1] < pair[1][1]).count();
        assert!((15..45).contains(&ascents), "{ports:?}");
    });
}

#[test]
fn edge_proxy_is_recognised_and_its_phones_then_keep_their_ports_to_themselves() {
    with_node(|node| {
        let ng = node.ng();
        let call = |id: &str, number: u16| {
            connect(&ng, id, [Party::at((GATEWAY, 2000 + 2 * number).into()), private(Some(EDGE_PROXY))])
        };
        let first = [0, 1, 2, 3].map(|number| phone(NAT.into(), call(&number.to_string(), number)[1]));
        wait_until("four phones to be learned", || {
            first.iter().for_each(|phone| _ = phone.speak());
            std::thread::sleep(PACKET_TIME);
            let leg = |number| node.api.read(&format!("/v1/calls/{number}/legs/answerer"));
            first
                .iter()
                .enumerate()
                .all(|(number, phone)| leg(number)["remote"]["media"] == json!(phone.media.address()))
        });
        await_saved(node);

        let ports: Vec<_> = (4..300).map(|number| call(&number.to_string(), number)).collect();

        let of_gateways: BTreeSet<_> = ports.iter().map(|[gateway, _]| gateway).collect();
        assert!(ports.iter().all(|[_, phone]| !of_gateways.contains(phone)));
        speak_until_learned(node, &phone(NAT.into(), call("call", 300)[1]));
    });
}

#[test]
fn gateway_that_is_heard_at_its_private_address_has_any_number_of_calls_in_the_pool() {
    for source in [None, Some([10, 0, 0, 8])] {
        with_node(|node| {
            let gateway = IpAddr::from([10, 0, 0, 9]);
            ip("address add 10.0.0.9/32 dev lo");
            let party = |media| Party { media, source: source.map(Into::into) };
            for call in ["one", "two"] {
                let [mut caller, mut callee] = ["caller", "callee"].map(|name| Client::bind(name, gateway));
                let parties = [&caller, &callee].map(|client| party(client.media.address()));
                [caller.media.node, callee.media.node] = connect(&node.ng(), call, parties);
                assert_hears(&callee, &caller);
                assert_hears(&caller, &callee);
            }
            await_saved(node);
            node.kill_and_restart();

            let ng = node.ng();
            for number in 0..200 {
                let parties = [0, 2].map(|side| party((gateway, 2000 + 4 * number + side).into()));
                let ports = connect(&ng, &number.to_string(), parties);
                assert!(ports.iter().all(|port| DEFAULT_POOL.contains(&port.port())), "call {number}: {ports:?}");
            }
        });
    }
}

#[test]
fn phone_with_a_host_name_and_no_source_is_found_although_the_node_has_a_default_route() {
    with_node(|node| {
        ip("route add default dev lo");
        let ng = node.ng();
        let mut gateway = Client::bind("gateway", GATEWAY.into());
        let port = Party::at(gateway.media.address()).offer(&ng, "call").unwrap();
        let phone = phone(NAT.into(), port);
        let sdp = phone.phone_sdp("RTP/AVP 0").replace(&IpAddr::from(NAT).to_string(), "phone.example.org");
        gateway.follow(
            &ng.sdp("answer", json!({"call-id": "call", "from-tag": "caller", "to-tag": "answerer", "sdp": sdp})),
        );

        speak_until_learned(node, &phone);

        assert_hears(&phone, &gateway);
    });
}

#[test]
fn members_behind_one_proxy_are_not_limited_by_the_ports() {
    let node = private_calls::start_with_blocks(2);
    let ng = node.ng();
    let proxy = own_loopback();

    for number in 0..10 {
        let keys = json!({"call-id": "fire", "from-tag": number.to_string(), "flags": ["mc-join"]});
        Party { source: Some(proxy), ..private_calls::plain() }.signal(&ng, "offer", keys).unwrap();
    }

    node.assert_holds(1, 10);
}

#[test]
fn member_follows_the_source_of_its_sip_unless_its_controller_has_given_the_nat() {
    with_node(|node| {
        let ng = node.ng();
        let path = "/v1/calls/fire/legs/bob";
        let join_from = |source| {
            let keys = json!({"call-id": "fire", "from-tag": "bob", "flags": ["mc-join"]});
            private(Some(source)).signal(&ng, "offer", keys).unwrap();
            node.api.read(path)["nat_ip"].take()
        };

        assert_eq!(join_from(NAT), json!(IpAddr::from(NAT)));
        assert_eq!(join_from(STRANGER), json!(IpAddr::from(STRANGER)));
        node.api.patch(path, json!({"nat_ip": IpAddr::from(NAT)})).expect(200);
        assert_eq!(join_from(EDGE_PROXY), json!(IpAddr::from(NAT)));
    });
}

#[test]
fn sip_source_address_reaches_a_caller_who_has_sent_nothing_but_never_a_port_of_the_node() {
    with_node(|node| {
        let ng = node.ng();
        let keys = |call| json!({"call-id": call, "from-tag": "caller", "flags": ["SIP-source-address"]});
        let [mut caller, mut gateway] = [NAT, GATEWAY].map(|ip| Client::bind("phone", ip.into()));
        let party =
            |port, source: [u8; 4]| Party { media: ([192, 168, 1, 5], port).into(), source: Some(source.into()) };

        gateway.media.node = party(caller.media.address().port(), NAT).signal(&ng, "offer", keys("call")).unwrap();
        caller.media.node = Party::at(gateway.media.address()).answer(&ng, "call").unwrap();

        gateway.talk_to(&[&caller]);
        assert_mentions(&party(30_000, [192, 0, 2, 1]).signal(&ng, "offer", keys("own")).unwrap_err(), &["own ports"]);
    });
}

#[test]
fn asymmetric_gateway_is_heard_from_one_port_and_sent_to_on_another() {
    for source in [Some(GATEWAY), Some(EDGE_PROXY), None] {
        with_node(|node| {
            let ng = node.ng();
            let [mut listening, mut callee] = [GATEWAY, NAT].map(|ip| Client::bind("phone", ip.into()));
            let gateway = Party { media: listening.media.address(), source: source.map(Into::into) };
            let keys = json!({"call-id": "call", "from-tag": "caller", "flags": ["asymmetric", "trust-address"]});

            callee.media.node = gateway.signal(&ng, "offer", keys).unwrap();
            listening.media.node = Party::at(callee.media.address()).answer(&ng, "call").unwrap();

            let sending = listening.double(GATEWAY.into());
            sending.talk_to(&[&callee]);
            callee.talk_to(&[&listening]);
            sending.media.assert_empty();
        });
    }
}

#[test]
fn four_hundred_members_fit_behind_one_nat_and_those_of_one_pool_are_kept_apart() {
    with_node(|node| {
        let join = |number: u16, nat_ip: [u8; 4]| {
            let body = json!({"user": "unit", "media": "10.1.0.1:7078", "floor": "10.1.0.1:7080", "nat_ip": IpAddr::from(nat_ip)});
            let path = format!("/v1/calls/group-{}/legs/unit-{number}?create=true", number % 20);
            node.api.put(&path, body).expect(201)["local"]["media"].to_string()
        };

        let crowd: BTreeSet<_> = (0..400).map(|number| join(number, GATEWAY)).collect();
        let pool: BTreeSet<_> = (1..200).map(|host| join(400 + u16::from(host), [198, 51, 100, host])).collect();

        assert_eq!([crowd.len(), pool.len()], [400, 199]);
    });
}
