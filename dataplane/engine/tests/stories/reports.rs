//! RTCP reports between two parties, and the loss and jitter that the node measures itself.

use std::net::SocketAddr;

use floorplane_engine::{Codec, RtcpPort};

use crate::support::*;

const REPORT: [u8; 8] = [0x80, 201, 0, 1, 0, 0, 0, 7];
const BOBS_NEXT_PORT: &str = "10.1.0.1:4001 by the RTCP port: Report";

fn port_of(member: Member, port: u16) -> SocketAddr {
    (member.address(Channel::Media).ip(), port).into()
}

fn private_call() -> TestCall {
    TestCall::with(2, |call| call.kind = CallKind::Private)
}

#[test]
fn report_needs_no_floor_and_is_not_speech() {
    let mut call = private_call();
    call.request(BOB);
    call.set(BOB, |bob| bob.hold = true);

    let outcome = call.send_to_rtcp_port(port_of(ALICE, 4001), &REPORT);

    assert_eq!(outcome.assert_sent([BOBS_NEXT_PORT]).assert_events([]).sent[0].bytes, REPORT);
    let alice = call.status(ALICE);
    let bob = call.status(BOB);
    assert_eq!(
        (alice.reports_received, bob.reports_sent, alice.received[0].packets, bob.sent[0].packets),
        (1, 1, 0, 0)
    );
}

#[test]
fn reports_do_not_keep_a_silent_talker_on_the_floor() {
    let mut call = private_call();
    call.request(ALICE);
    call.advance(secs(3));
    call.send_bytes(ALICE, Channel::Media, &REPORT);

    call.exactly_after(secs(1)).assert_sent(["alice, bob: Idle"]);
}

#[test]
fn each_party_gets_reports_where_it_has_its_rtcp() {
    let mut call = private_call();
    call.put(ALICE, |alice| alice.transport.rtcp = RtcpPort::Multiplexed);
    call.put(BOB, |bob| bob.transport.rtcp = RtcpPort::Other(5555));

    call.send_to_rtcp_port(port_of(BOB, 5555), &REPORT).assert_sent(["alice: Report"]);
    call.send_bytes(ALICE, Channel::Media, &REPORT).assert_sent(["10.1.0.1:5555 by the RTCP port: Report"]);
    call.send_to_rtcp_port(port_of(BOB, 4001), &REPORT).assert_dropped(DropReason::UnknownSource);
    call.leave(BOB);
    call.send_to_rtcp_port(port_of(BOB, 5555), &REPORT).assert_dropped(DropReason::UnknownSource);
}

#[test]
fn floor_port_that_follows_the_media_port_gets_no_reports() {
    let mut call = private_call();
    call.put(BOB, |bob| bob.transport.floor = Some(port_of(BOB, 4001)));

    call.send_bytes(ALICE, Channel::Media, &REPORT).assert_silent();
}

#[test]
fn client_that_multiplexes_unasked_is_answered_in_kind() {
    let mut call = private_call();

    call.send_bytes(ALICE, Channel::Media, &REPORT).assert_sent([BOBS_NEXT_PORT]);

    call.send_to_rtcp_port(port_of(BOB, 4001), &REPORT).assert_sent(["alice: Report"]);
}

#[test]
fn rtcp_port_is_learned_behind_nat_apart_from_the_media_port() {
    let mut call = private_call();
    call.put(BOB, |bob| bob.transport.nat_ip = Some(nat(0).ip()));

    call.send_to_rtcp_port(nat(6123), &[]).assert_silent();

    call.send_to_rtcp_port(port_of(ALICE, 4001), &REPORT).assert_sent(["198.51.100.7:6123 by the RTCP port: Report"]);
    call.send_to_rtcp_port(nat(7000), &REPORT).assert_dropped(DropReason::UnknownSource);
    assert_eq!(call.status(BOB).remote[0], Some(BOB.address(Channel::Media)));
}

#[test]
fn neither_speech_nor_floor_messages_pass_as_reports() {
    for end_to_end in [false, true] {
        let mut call = private_call();
        call.configure(|call| call.end_to_end = end_to_end);
        call.request(ALICE);
        let hidden = [&REPORT[..], &ALICE.message(MessageType::Idle, &[])].concat();

        call.send_to_rtcp_port(port_of(ALICE, 4001), &ALICE.rtp(1)).assert_dropped(DropReason::Unexpected);
        call.send_to_rtcp_port(port_of(ALICE, 4001), &hidden).assert_dropped(DropReason::Unexpected);
        call.send_bytes(ALICE, Channel::Media, &hidden).assert_dropped(DropReason::Unexpected);
        call.send_bytes(ALICE, Channel::Floor, &REPORT).assert_dropped(DropReason::RtcpReport);
    }
}

#[test]
fn protected_report_passes_only_in_an_end_to_end_call() {
    let mut call = private_call();
    let protected = [&REPORT[..], &[0x17; 26]].concat();
    call.send_to_rtcp_port(port_of(ALICE, 4001), &protected).assert_dropped(DropReason::Malformed);

    call.configure(|call| call.end_to_end = true);

    assert_eq!(call.send_to_rtcp_port(port_of(ALICE, 4001), &protected).sent[0].bytes, protected);
}

#[test]
fn flood_of_reports_is_cut_at_the_talkers_rate() {
    let mut call = private_call();

    let passed = (0..2_000).filter(|_| !call.send_bytes(ALICE, Channel::Media, &REPORT).sent.is_empty()).count();

    assert_eq!(passed, MAX_TALKER_PPS as usize);
}

fn loss_after(sequences: &[u16]) -> u32 {
    let mut call = TestCall::quiet(2);
    call.request(ALICE);
    for &sequence in sequences {
        call.send_bytes(ALICE, Channel::Media, &ALICE.rtp(sequence));
        call.advance(FRAME);
    }
    call.status(ALICE).lost
}

#[test]
fn loss_is_counted_by_sequence_numbers() {
    assert_eq!(loss_after(&[500, 501, 504, 506]), 3);
    assert_eq!(loss_after(&[65_534, 65_535, 1]), 1);
    assert_eq!(loss_after(&[1, 4, 2, 2, 4, 5, 3, 3]), 0, "late packets are found, once");
    assert_eq!(loss_after(&[10, 12, 9, 8, 10]), 1, "those from before the start were never missed");
    assert_eq!(loss_after(&[1, 20_000, 20_002]), 1, "a jump is a new start");
    assert_eq!(loss_after(&[1, 100, 2, 99]), 97, "only the last 32 are remembered");
}

#[test]
fn jitter_is_the_mean_deviation_and_a_pause_adds_none() {
    let mut call = TestCall::quiet(2);
    call.request(ALICE);
    call.talk_for(ALICE, secs(1));
    call.advance(secs(2));
    call.talk_for(ALICE, secs(1));
    assert_eq!(call.status(ALICE).jitter, Duration::ZERO);

    for gap in [15, 25].repeat(100) {
        call.speak(ALICE);
        call.advance(millis(gap));
    }

    assert!(call.status(ALICE).jitter.abs_diff(millis(5)) < Duration::from_micros(10));
}

#[test]
fn jitter_is_measured_by_the_clock_of_the_codec() {
    for (codec, payload_type, ticks) in [(Codec::Pcmu, 0, 160), (Codec::AmrWb, 97, 320), (Codec::Opus, 96, 960)] {
        let mut call = TestCall::quiet(2);
        call.set(ALICE, |alice| alice.format.codec = Some(codec));
        for sequence in 0..50 {
            let mut packet = ALICE.rtp(sequence);
            packet[1] = payload_type;
            packet[4..8].copy_from_slice(&(u32::from(sequence) * ticks).to_be_bytes());
            call.send_bytes(ALICE, Channel::Media, &packet);
            call.advance(FRAME);
        }
        assert_eq!(call.status(ALICE).jitter, Duration::ZERO, "{codec:?}");
    }
}
