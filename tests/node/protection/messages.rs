//! The floor messages that the node sends and accepts for a leg that has a key.

use super::Srtp;
use crate::support::bearer::assert_unmap;
use crate::support::session::{CONNECT, DISCONNECT};
use crate::support::*;

on_each_setup!(
    libsrtp_and_the_node_read_each_other,
    what_is_changed_replayed_or_in_clear_is_dropped,
    a_protected_datagram_may_be_longer_by_its_trailer,
);

fn libsrtp_and_the_node_read_each_other(setup: Setup) {
    let node = setup.start();
    let [one, two] = [1, 2].map(Srtp::new);
    let call = node.call("fire", json!({}));
    let alice = one.join(&call, "alice", json!({}));
    let bob = two.join(&call, "bob", json!({"floor_ssrc": 77}));
    let [carol] = call.members(["carol"]);

    one.send(&alice, REQUEST);
    assert_eq!(one.expect(&alice, GRANTED).header_ssrc, call.leg(&alice)["local"]["floor_ssrc"]);
    let taken = two.expect(&bob, TAKEN);
    assert_eq!((taken.header_ssrc, taken.text(field::GRANTED_PARTY)), (77, &*alice.user));
    carol.expect_taken_by(&alice);
    alice.talk_to(&[&bob, &carol]);
    one.send(&alice, RELEASE);

    one.expect(&alice, IDLE);
    two.expect(&bob, IDLE);
    carol.expect(IDLE);
    call.assert_nothing_more(&[&alice, &bob, &carol]);
}

fn what_is_changed_replayed_or_in_clear_is_dropped(setup: Setup) {
    let node = setup.start();
    let [srtp, other] = [1, 2].map(Srtp::new);
    let call = node.call("fire", json!({}));
    let alice = srtp.join(&call, "alice", json!({}));
    let bob = call.join("bob", json!({}));
    let request = srtp.message(&alice, REQUEST);

    for bit in 0..8 * request.len() {
        let mut changed = request.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        alice.floor.send(&changed);
        if bit % 32 == 31 {
            node.await_drops("not_authentic", bit as u64 + 1);
        }
    }
    alice.request();
    other.send(&alice, REQUEST);
    node.await_drops("not_authentic", 8 * request.len() as u64 + 2);
    call.assert_floor(&[], &[]);

    alice.floor.send(&request);
    let granted = alice.floor.receive();
    bob.expect_taken_by(&alice);
    srtp.send(&alice, RELEASE);
    srtp.expect(&alice, IDLE);
    bob.expect(IDLE);
    alice.floor.send(&request);
    alice.floor.send(&granted);
    node.await_drops("replayed", 2);
    call.assert_floor(&[], &[]);
    call.assert_nothing_more(&[&alice, &bob]);
}

fn a_protected_datagram_may_be_longer_by_its_trailer(setup: Setup) {
    let node = setup.start();
    let srtp = Srtp::new(1);
    let call = node.call("fire", json!({}));
    let alice = srtp.join(&call, "alice", json!({}));
    let _bob = call.join("bob", json!({}));
    let request = |last: usize| {
        let fields: Vec<_> = (100..106).map(|id| (id, &[0; 250][..if id == 105 { last } else { 250 }])).collect();
        srtp.ask('p', &Message::encode(REQUEST, alice.ssrc, &fields))
    };
    let longest = request(126);
    let longer = request(130);
    assert_eq!((longest.len(), longer.len()), (1424, 1428));

    alice.floor.send(&longer);
    node.await_drops("oversized", 1);
    alice.floor.send(&longest);
    srtp.expect(&alice, GRANTED);
}

#[test]
fn a_session_is_protected_in_and_between_calls() {
    let node = Node::start();
    let srtp = Srtp::new(1);
    let alice = node.session("alice", srtp.field());
    let call = node.call("fire", json!({}));
    let next = || Message::decode_as(b"MCPC", &srtp.open(&alice.floor.receive())).subtype;
    let acknowledge = || alice.floor.send(&srtp.ask('p', &Message::encode_as(b"MCPC", 2, alice.ssrc, &[(6, &[0, 0])])));

    call.ring(&alice, json!({}));
    assert_eq!(next(), CONNECT);
    alice.acknowledge(0);
    node.await_drops("not_authentic", 1);
    node.await_session(&alice, "connecting");
    acknowledge();
    srtp.expect(&alice, IDLE);
    node.api.patch(&call.leg_path("alice"), srtp.field()).assert_problem(400, "invalid", Some("floor_key"));

    call.remove(&alice);
    assert_eq!(next(), DISCONNECT);
    acknowledge();
    node.await_session(&alice, "idle");
    assert_eq!(node.api.read(&alice.session_path())["floor_key"], srtp.view());
}

#[test]
fn a_listener_without_the_bearers_key_gets_floor_messages_by_unicast() {
    let node = Node::start();
    let [control, floor] = [1, 2].map(Srtp::new);
    let bearer = node.bearer("north", 1, 1);
    let call = node.call("fire", json!({}));
    let read =
        node.api.patch(&bearer.path, json!({"control_key": control.key(), "floor_key": floor.key()})).expect(200);
    assert_has(&read, json!({"control_key": control.view(), "floor_key": floor.view()}));
    let [alice, keyless] = call.members(["alice", "keyless"]);
    let keyed = call.join("keyed", json!({"bearer_key": true}));
    let [general, subchannel] = [bearer.plan.control, bearer.plan.subchannels[0][1]];
    call.map(&bearer, json!({}));
    [&keyless, &keyed].into_iter().for_each(|client| call.report_listening(client, &bearer));

    alice.take_floor(&[&keyless]);
    bearer.plan.assert_map(&control.open(&bearer.next(general)), "fire", 0);
    assert_eq!(Message::decode(&floor.open(&bearer.next(subchannel))).kind(), TAKEN);
    bearer.hear(0, &alice.speak());
    alice.free_floor(&[&keyless]);
    assert_eq!(Message::decode(&floor.open(&bearer.next(subchannel))).kind(), IDLE);
    call.assert_nothing_more(&[&alice, &keyless, &keyed]);

    node.api.post(&format!("{}/page", bearer.path), json!({"group": "fire"})).assert_status(204);
    assert_eq!(Message::decode_as(b"MCMC", &control.open(&bearer.next(general))).subtype, 2);
    call.unmap(&bearer);
    assert_unmap(&control.open(&bearer.next(subchannel)), "fire");
}

#[test]
fn behind_nat_the_floor_port_follows_only_the_newest_authentic_message() {
    let node = Node::start();
    let srtp = Srtp::new(1);
    let nat_ip = own_loopback();
    let call = node.call("fire", json!({}));
    let signalled = srtp.join(&call, "alice", json!({"nat_ip": nat_ip}));
    let [first, neighbour, second] = [(); 3].map(|()| signalled.double(nat_ip));
    let floor_port = || call.leg(&signalled)["remote"]["floor"].take();
    let late = srtp.message(&first, ACK);

    neighbour.floor.send(&[]);
    neighbour.request();
    node.await_drops("not_authentic", 1);
    assert_eq!(floor_port(), json!(signalled.floor.address()));
    let seen = srtp.send(&first, ACK);
    srtp.expect(&first, IDLE);
    neighbour.floor.send(&late);
    neighbour.floor.send(&seen);
    node.await_drops("replayed", 1);
    assert_eq!(floor_port(), json!(first.floor.address()));

    srtp.send(&second, ACK);
    srtp.expect(&second, IDLE);
    neighbour.floor.assert_empty();
}

#[test]
fn a_relay_protects_each_hop_by_itself() {
    let node = Node::start();
    let [csk, spk] = [1, 2].map(Srtp::new);
    let call = node.call("fire", json!({"kind": "relay"}));
    let alice = call.add("alice", csk.field());
    let server = call.add("server", merged(spk.field(), json!({"role": "upstream"})));

    csk.send(&alice, REQUEST);
    let request = server.floor.receive();
    assert_eq!(Message::decode(&spk.open(&request)).kind(), REQUEST);
    server.floor.send(&request);
    node.await_drops("replayed", 1);
    spk.send(&server, GRANTED);
    csk.expect(&alice, GRANTED);
}
