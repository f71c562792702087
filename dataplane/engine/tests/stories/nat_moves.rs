//! Streams that move to another port, and clients that are not at the address that signalling gave.

use std::net::SocketAddr;

use floorplane_engine::{Datagram, NatRules, Port};

use crate::support::*;

const POOL: NatRules = NatRules {
    pool: true,
    anywhere: false,
    doubts_nat_ip: false,
    asymmetric: false,
    sends_to_nat_ip: false,
    media_only: false,
};
const ANYWHERE: NatRules = NatRules { pool: false, anywhere: true, ..POOL };

fn neighbour(port: u16) -> SocketAddr {
    ([198, 51, 100, 8], port).into()
}

fn elsewhere(port: u16) -> SocketAddr {
    ([203, 0, 113, 9], port).into()
}

/// A call without floor control, in which Bob is alone on block 0.
fn call_with_bob(has_nat_ip: bool, rules: NatRules) -> TestCall {
    let mut call = TestCall::with(0, |call| call.mode = FloorMode::None);
    call.put(ALICE, |alice| alice.transport.block = 1);
    call.put(BOB, |bob| {
        bob.transport.nat_ip = has_nat_ip.then(|| nat(0).ip());
        bob.transport.nat = rules;
    });
    call
}

/// Sends Bob's packets with these sequence numbers 20 ms apart, and returns how many were accepted.
fn stream(call: &mut TestCall, from: SocketAddr, sequence: impl IntoIterator<Item = u16>) -> usize {
    let mut accepted = 0;
    for sequence in sequence {
        accepted += usize::from(call.send_from(from, Channel::Media, &BOB.rtp(sequence)).drops.is_empty());
        call.advance(millis(20));
    }
    accepted
}

fn scan(call: &mut TestCall, from: SocketAddr) {
    for block in 2..7 {
        let port = Port { block, channel: Channel::Media };
        call.deliver(Datagram { port, from, bytes: &BOB.rtp(1), received: call.now() });
    }
}

#[test]
fn stream_that_goes_on_at_another_port_moves_there_after_250_ms() {
    for (from, first) in [(nat(7000), 10), (neighbour(6000), u16::MAX - 5)] {
        let mut call = call_with_bob(true, POOL);
        stream(&mut call, nat(6000), [first]);
        call.take_over();

        assert_eq!(stream(&mut call, from, (1..=20).map(|gap| first.wrapping_add(gap))), 8);

        call.send_from(nat(8000), Channel::Media, &[]).assert_dropped(DropReason::UnknownSource);
        assert_eq!(call.status(BOB).remote[0], Some(from));
    }
}

#[test]
fn silent_stream_is_not_moved_without_its_ssrc_and_sequence_or_from_another_network() {
    let mut call = call_with_bob(true, NatRules { anywhere: true, ..POOL });
    stream(&mut call, nat(6000), [100]);
    call.advance(secs(5));

    assert_eq!(stream(&mut call, nat(7000), [99, 100, 1601, 40_000]), 0);
    assert_eq!(stream(&mut call, elsewhere(7000), 101..300), 0);
    for other in [&CAROL.rtp(101)[..], &[]] {
        call.send_from(nat(7000), Channel::Media, other).assert_dropped(DropReason::UnknownSource);
    }

    assert_eq!(stream(&mut call, nat(7000), [1600]), 1);
}

#[test]
fn running_stream_is_not_taken_by_one_who_copies_it() {
    for own in [nat(6000), BOB.address(Channel::Media)] {
        let mut call = call_with_bob(true, POOL);

        for sequence in 1..100 {
            assert_eq!(stream(&mut call, own, [sequence]), 1);
            assert_eq!(stream(&mut call, nat(7000), [sequence + 1]), 0);
        }
    }
}

#[test]
fn rtcp_port_moves_by_its_ssrc() {
    let report = |member: Member| [&[0x80, 201, 0, 1][..], &member.rtp_ssrc().0.to_be_bytes()].concat();
    let mut call = call_with_bob(true, POOL);
    call.send_to_rtcp_port(nat(6001), &report(BOB));
    call.advance(secs(5));

    call.send_to_rtcp_port(nat(7001), &report(CAROL)).assert_dropped(DropReason::UnknownSource);
    call.send_to_rtcp_port(nat(7001), &report(BOB));

    assert_eq!(call.status(BOB).reports_received, 2);
    call.send_to_rtcp_port(nat(6001), &[]).assert_dropped(DropReason::UnknownSource);
}

#[test]
fn request_from_a_new_port_is_answered_and_lets_the_media_port_follow() {
    let mut call = TestCall::quiet(1);
    call.put(BOB, |bob| bob.transport.nat_ip = Some(nat(0).ip()));
    let send = |call: &mut TestCall, port, member: Member, message_type| {
        call.send_from(nat(port), Channel::Floor, &member.message(message_type, &[]))
    };
    call.send_from(nat(6000), Channel::Media, &[]);
    send(&mut call, 6002, BOB, MessageType::Request);
    send(&mut call, 6002, BOB, MessageType::Release);
    call.advance(secs(10));
    send(&mut call, 7002, CAROL, MessageType::Request).assert_dropped(DropReason::UnknownSource);
    call.send_from(nat(7000), Channel::Media, &[]).assert_dropped(DropReason::UnknownSource);

    send(&mut call, 7002, BOB, MessageType::Request).assert_sent(["198.51.100.7:7002: Granted", "alice: Taken bob"]);

    call.send_from(nat(7000), Channel::Media, &[]).assert_events(["bob Learned Media 198.51.100.7:7000"]);
    call.advance(secs(1));
    send(&mut call, 6002, BOB, MessageType::Release).assert_dropped(DropReason::UnknownSource);
}

#[test]
fn pool_is_closed_to_a_scanner_and_once_the_given_address_has_been_heard() {
    let mut call = call_with_bob(true, POOL);
    assert_eq!(stream(&mut call, elsewhere(6000), 1..200), 0);
    scan(&mut call, neighbour(6000));
    assert_eq!(stream(&mut call, neighbour(6000), 1..200), 0);
    call.advance(secs(30));
    assert_eq!(stream(&mut call, neighbour(6000), [1]), 1);

    assert_eq!(stream(&mut call, BOB.address(Channel::Media), [1]), 1);
    assert_eq!(call.status(BOB).remote[0], Some(BOB.address(Channel::Media)));

    let mut call = call_with_bob(true, POOL);
    call.send_bytes(BOB, Channel::Media, &[]);
    call.advance(secs(60));
    call.send_from(neighbour(6002), Channel::Floor, &[]).assert_dropped(DropReason::UnknownSource);
}

#[test]
fn address_of_a_pool_that_two_legs_have_is_neithers() {
    let mut call = call_with_bob(true, POOL);
    call.put(CAROL, |carol| {
        carol.transport.nat_ip = Some([198, 51, 100, 9].into());
        carol.transport.nat = POOL;
    });

    assert_eq!(stream(&mut call, neighbour(6000), 1..200), 0);
    assert_eq!(stream(&mut call, nat(6000), [1]), 1);
}

#[test]
fn client_that_may_be_anywhere_is_learned_once_from_three_packets_in_sequence() {
    let mut call = call_with_bob(false, ANYWHERE);
    assert_eq!(stream(&mut call, elsewhere(6000), [7, 7, 7, 100, 200, 300]), 0);
    for sequence in 1..50 {
        call.send_from(elsewhere(6000), Channel::Media, &[]).assert_dropped(DropReason::UnknownSource);
        call.send_from(elsewhere(6000), Channel::Media, &BOB.rtp(sequence)).assert_dropped(DropReason::UnknownSource);
    }

    assert_eq!(stream(&mut call, nat(6000), 1..=10), 8);

    call.take_over();
    call.advance(secs(60));
    assert_eq!(stream(&mut call, elsewhere(6000), 11..200), 0);
    call.send_from(elsewhere(6002), Channel::Floor, &[]).assert_dropped(DropReason::UnknownSource);
    call.send_from(nat(6002), Channel::Floor, &[]);
    assert_eq!(call.status(BOB).remote, [Some(nat(6000)), Some(nat(6002))]);
}

#[test]
fn nothing_is_learned_from_anywhere_on_a_shared_block_from_a_scanner_or_from_two_senders() {
    for is_invited in [false, true] {
        let mut call = call_with_bob(false, ANYWHERE);
        call.put(CAROL, |carol| _ = carol.transport.media.take_if(|_| is_invited));
        assert_eq!(stream(&mut call, nat(6000), 1..500), 0);
    }

    let mut call = call_with_bob(false, ANYWHERE);
    for sequence in 1..10 {
        assert_eq!(stream(&mut call, nat(6000), [sequence]) + stream(&mut call, elsewhere(6000), [sequence]), 0);
    }
    scan(&mut call, elsewhere(1234));
    assert_eq!(stream(&mut call, elsewhere(6000), 10..500), 0);
}

#[test]
fn silent_nat_ip_is_taken_for_a_proxy_after_2_s_but_still_has_the_last_word() {
    let mut call = call_with_bob(true, ANYWHERE);

    assert_eq!(stream(&mut call, elsewhere(6000), 1..=110), 10);
    assert_eq!(stream(&mut call, nat(6000), [5000]), 1);

    assert_eq!(stream(&mut call, elsewhere(6000), 111..300), 0);
}

#[test]
fn nat_ip_that_is_likely_a_proxy_is_not_waited_for() {
    let mut call = call_with_bob(true, NatRules { doubts_nat_ip: true, ..ANYWHERE });

    assert_eq!(stream(&mut call, elsewhere(6000), 1..=10), 8);
}

#[test]
fn asymmetric_client_is_heard_from_one_port_and_sent_to_on_another() {
    let mut call = call_with_bob(true, NatRules { asymmetric: true, ..POOL });

    assert_eq!(stream(&mut call, nat(6000), [1]) + stream(&mut call, nat(7000), [2]), 1);

    assert_eq!(call.status(BOB).remote[0], Some(BOB.address(Channel::Media)));
}

#[test]
fn invited_leg_takes_the_rtp_of_its_first_sender_only_and_learns_nothing() {
    let mut call = call_with_bob(false, ANYWHERE);
    call.leave(BOB);
    call.advance(secs(3));
    call.put(CAROL, |carol| {
        carol.transport.media = None;
        carol.transport.floor = None;
        carol.transport.nat = ANYWHERE;
    });

    call.send_from(elsewhere(6000), Channel::Media, &[]).assert_dropped(DropReason::UnknownSource);
    stream(&mut call, nat(6000), 1..=5);
    call.send_from(elsewhere(6000), Channel::Media, &BOB.rtp(6)).assert_dropped(DropReason::UnknownSource);

    assert_eq!(call.status(CAROL).received[0].packets, 5);
    assert_eq!(call.status(CAROL).remote, [None; 2]);
}

#[test]
fn floor_address_of_a_server_is_never_learned_and_does_not_keep_media_from_being_learned() {
    let mut call = TestCall::of(1);
    call.put(BOB, |bob| {
        bob.transport.nat_ip = Some(nat(0).ip());
        bob.transport.nat = NatRules { media_only: true, sends_to_nat_ip: true, ..POOL };
    });

    let request = BOB.message(MessageType::Request, &[]);
    call.send_from(nat(5002), Channel::Floor, &request).assert_dropped(DropReason::UnknownSource);
    call.request(BOB).assert_sent(["bob: Granted", "alice: Taken bob"]);

    assert_eq!(call.send_from(neighbour(5000), Channel::Media, &BOB.rtp(1)).to(ALICE).last().unwrap(), "RTP bob");
    assert_eq!(call.status(BOB).remote, [Some(neighbour(5000)), Some(BOB.address(Channel::Floor))]);
}
