//! Members behind a NAT, whose real ports differ from the ones that they signalled.

use crate::support::*;

on_each_setup!(
    a_member_behind_nat_who_never_talks_hears,
    each_port_is_learned_from_its_own_first_good_packet,
    a_learned_port_is_not_given_to_a_neighbour,
    members_behind_one_nat_are_kept_apart,
);

/// A STUN binding request without attributes.
const STUN: [u8; 20] = [0, 1, 0, 0, 0x21, 0x12, 0xa4, 0x42, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12];

/// Joins a member behind a NAT. Returns a client at the addresses that it signalled, and one at its real addresses on
/// the NAT.
fn join_behind(call: &Call<'_>, name: &str, nat_ip: std::net::IpAddr) -> (Client, Client) {
    let signalled = call.join(name, json!({"nat_ip": nat_ip}));
    let real = signalled.double(nat_ip);
    (signalled, real)
}

/// Sends keep-alives until the node has learned both ports. Then reads the Floor Idle that the node repeats to the new
/// address.
fn open_pinholes(call: &Call<'_>, real: &Client) {
    real.media.send(&[]);
    real.floor.send(&STUN);
    wait_until("both ports to be learned", || call.leg(real)["remote"] == real.addresses());
    real.expect(IDLE);
}

fn a_member_behind_nat_who_never_talks_hears(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice] = call.members(["alice"]);
    let (signalled, real) = join_behind(&call, "bob", own_loopback());
    let mut events = call.events();

    open_pinholes(&call, &real);

    alice.burst(&[&real]);
    for _ in ["media", "floor"] {
        assert_eq!(events.find("leg.learned")["leg"], "bob");
    }
    signalled.media.assert_empty();
    signalled.floor.assert_empty();
    assert_has(&call.leg(&real), signalled.addresses());
    call.assert_nothing_more(&[&alice]);
}

fn each_port_is_learned_from_its_own_first_good_packet(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice] = call.members(["alice"]);
    let (signalled, real) = join_behind(&call, "bob", own_loopback());

    real.media.send(b"noise");
    real.floor.send(b"noise");
    signalled.double(own_loopback()).media.send(&[]);
    wait_until("three drops", || node.metric("drops_total", "") == 3);
    assert_eq!(call.leg(&real)["remote"], signalled.addresses());
    alice.burst(&[&signalled]);

    real.take_floor(&[&alice]);
    assert_eq!(call.leg(&real)["remote"], json!({"media": signalled.media.address(), "floor": real.floor.address()}));
    // The packet from which the node learns the port is forwarded too.
    real.talk_to(&[&alice]);
    assert_eq!(call.leg(&real)["remote"], real.addresses());
    real.free_floor(&[&alice]);
    alice.burst(&[&real]);
}

fn a_learned_port_is_not_given_to_a_neighbour(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice] = call.members(["alice"]);
    let nat_ip = own_loopback();
    let (signalled, real) = join_behind(&call, "bob", nat_ip);
    open_pinholes(&call, &real);

    let neighbour = real.double(nat_ip);
    neighbour.speak();
    neighbour.request();
    node.await_drops("unknown_source", 2);
    let repeated = node.api.put(&call.leg_path("bob"), call.leg(&real)).expect(200);

    assert_eq!(repeated["remote"], real.addresses());
    alice.burst(&[&real]);

    // When the controller gives the leg new addresses, the node learns its ports again.
    let moved = signalled.double(call.ip);
    assert_eq!(call.change_leg(&real, moved.addresses())["remote"], moved.addresses());
    open_pinholes(&call, &neighbour);
    alice.burst(&[&neighbour]);
    real.media.assert_empty();
}

fn members_behind_one_nat_are_kept_apart(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let nat_ip = own_loopback();
    let (first, alice) = join_behind(&call, "alice", nat_ip);
    let preferred = json!({"nat_ip": nat_ip, "local": call.leg(&first)["local"]});
    let second = call.join("bob", preferred);
    let bob = second.double(nat_ip);
    assert_ne!(alice.media.node, bob.media.node);

    open_pinholes(&call, &bob);
    open_pinholes(&call, &alice);

    alice.burst(&[&bob]);
    bob.burst(&[&alice]);
}
