//! Learning a client's ports behind NAT, and legs that move.

use floorplane_engine::{Datagram, Port};

use crate::support::*;

fn bob_is_behind_nat() -> TestCall {
    let mut call = TestCall::of(1);
    call.put(BOB, |bob| bob.transport.nat_ip = Some(nat(0).ip()));
    call
}

#[test]
fn given_addresses_hold_until_each_port_is_learned() {
    let mut call = bob_is_behind_nat();
    call.request(ALICE);
    call.speak(ALICE).assert_sent(["bob: RTP alice"]);

    call.send_from(nat(6000), Channel::Media, &[])
        .assert_silent()
        .assert_events(["bob Learned Media 198.51.100.7:6000"]);

    call.speak(ALICE).assert_sent(["198.51.100.7:6000: RTP alice"]);
    call.release(ALICE).assert_sent(["alice, bob: Idle"]);
    assert_eq!(call.status(BOB).remote, [Some(nat(6000)), Some(BOB.address(Channel::Floor))]);
}

#[test]
fn every_kind_of_keep_alive_teaches_a_port() {
    let stun = [&[0, 1, 0, 0, 0x21, 0x12, 0xa4, 0x42][..], &[7; 12]].concat();
    for keep_alive in [&[][..], &stun, &BOB.rtp(1)[..12]] {
        let mut call = bob_is_behind_nat();

        assert_eq!(call.send_from(nat(6000), Channel::Media, keep_alive).drops, []);
        assert_eq!(call.status(BOB).remote[0], Some(nat(6000)));
    }
}

#[test]
fn first_request_is_answered_where_it_came_from() {
    bob_is_behind_nat()
        .send_from(nat(6002), Channel::Floor, &BOB.message(MessageType::Request, &[]))
        .assert_sent(["198.51.100.7:6002: Granted", "alice: Taken bob"]);
}

#[test]
fn listener_is_told_what_it_missed_once_its_floor_port_is_learned() {
    let mut call = bob_is_behind_nat();
    call.request(ALICE);

    call.send_from(nat(6002), Channel::Floor, &[]).assert_sent(["198.51.100.7:6002: Taken alice"]);
    call.send_from(nat(6002), Channel::Floor, &[]).assert_silent().assert_events([]);
}

#[test]
fn malformed_packets_and_other_hosts_teach_nothing() {
    let mut call = bob_is_behind_nat();

    call.send_from(nat(6000), Channel::Media, b"hello").assert_dropped(DropReason::Malformed);
    call.send_from(nat(6002), Channel::Floor, &BOB.rtp(1)).assert_dropped(DropReason::Unexpected);
    call.send_from(([198, 51, 100, 8], 6000).into(), Channel::Media, &[]).assert_dropped(DropReason::UnknownSource);
    assert_eq!(call.status(BOB).remote, [Channel::Media, Channel::Floor].map(|channel| Some(BOB.address(channel))));
}

#[test]
fn port_is_learned_anew_only_after_30_s_of_silence() {
    let mut call = bob_is_behind_nat();
    call.send_from(nat(6000), Channel::Media, &[]);
    call.advance(secs(20));
    call.send_from(nat(6000), Channel::Media, &[]);

    call.advance(millis(29_999));
    call.send_from(nat(7000), Channel::Media, &[]).assert_dropped(DropReason::UnknownSource);
    call.advance(millis(1));
    call.send_from(nat(7000), Channel::Media, &[]).assert_events(["bob Learned Media 198.51.100.7:7000"]);
    call.send_from(nat(6000), Channel::Media, &[]).assert_dropped(DropReason::UnknownSource);
}

#[test]
fn learned_port_outlasts_a_change_of_rights_but_not_of_addresses() {
    let mut call = bob_is_behind_nat();
    call.send_from(nat(6000), Channel::Media, &[]);

    call.set(BOB, |bob| bob.priority = 3);
    assert_eq!(call.status(BOB).remote[0], Some(nat(6000)));

    call.put(BOB, |bob| bob.transport.media = Some(([10, 9, 9, 9], 4000).into()));
    call.send_from(nat(7000), Channel::Media, &[]).assert_events(["bob Learned Media 198.51.100.7:7000"]);
}

#[test]
fn late_packet_from_before_a_move_does_not_lock_the_new_port_out() {
    let mut call = bob_is_behind_nat();
    call.send_from(nat(6000), Channel::Media, &[]);
    call.put(BOB, |bob| bob.transport.media = Some(([10, 9, 9, 9], 4000).into()));
    call.send_from(nat(6000), Channel::Media, &[]);

    call.send_from(nat(7000), Channel::Media, &[]).assert_events(["bob Learned Media 198.51.100.7:7000"]);
    call.send_from(nat(6000), Channel::Media, &[]).assert_dropped(DropReason::UnknownSource);
}

#[test]
fn talker_who_moves_in_mid_burst_keeps_the_floor() {
    let mut call = TestCall::of(2);
    call.request(ALICE);

    call.put(ALICE, |alice| (alice.transport.media, alice.transport.floor) = (Some(nat(6000)), Some(nat(6002))))
        .assert_sent(["198.51.100.7:6002: Granted"]);

    call.send_from(nat(6000), Channel::Media, &ALICE.rtp(1)).assert_sent(["bob: RTP alice"]);
    call.speak(ALICE).assert_dropped(DropReason::UnknownSource);
    call.release(ALICE).assert_dropped(DropReason::UnknownSource);
}

#[test]
fn queued_listener_who_moves_to_ipv6_keeps_its_place_and_is_told_so() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call.request(BOB);

    call.put(BOB, |bob| {
        bob.transport.media = "[2001:db8::1]:4000".parse().ok();
        bob.transport.floor = "[2001:db8::1]:4002".parse().ok();
    })
    .assert_sent(["[2001:db8::1]:4002: Taken alice", "[2001:db8::1]:4002: Position 1"]);

    call.speak(ALICE).assert_sent(["[2001:db8::1]:4000: RTP alice"]);
}

#[test]
fn leg_is_known_and_served_only_on_its_own_ports() {
    let mut call = TestCall::of(1);
    call.put(BOB, |bob| bob.transport.block = 3);
    call.request(BOB).assert_dropped(DropReason::UnknownSource);

    let port = Port { block: 3, channel: Channel::Floor };
    let from = BOB.address(Channel::Floor);
    let bytes = &BOB.message(MessageType::Request, &[]);
    let grant = call.deliver(Datagram { port, from, bytes, received: call.now() });

    grant.assert_sent(["bob: Granted", "alice: Taken bob"]);
    assert_eq!([grant.sent[0].port, grant.sent[1].port], [port, Port { block: 0, ..port }]);
}
