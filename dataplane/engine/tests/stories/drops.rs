//! Bad and surplus packets are dropped, counted by reason, and change nothing.

use floorplane_engine::Traffic;

use crate::support::*;

const RECEIVER_REPORT: [u8; 8] = [0x80, 201, 0, 1, 0, 0, 0, 1];

fn alice_talks() -> TestCall {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call
}

#[test]
fn stranger_who_copies_the_talkers_packets_is_not_heard() {
    let mut call = alice_talks();
    let mut next_port = ALICE.address(Channel::Media);
    next_port.set_port(4001);

    for stranger in [ERIN.address(Channel::Media), next_port, ALICE.address(Channel::Floor)] {
        call.send_from(stranger, Channel::Media, &ALICE.rtp(1)).assert_dropped(DropReason::UnknownSource);
    }
    call.send_bytes(ERIN, Channel::Floor, &ALICE.message(MessageType::Release, &[]))
        .assert_dropped(DropReason::UnknownSource);
    assert_eq!(call.talkers(), ["alice"]);
}

#[test]
fn malformed_media_is_dropped() {
    let mut call = alice_talks();
    let starting_with = |first| [&[first][..], &ALICE.rtp(1)[1..]].concat();
    let version_1 = starting_with(0x40);
    let missing_csrcs = starting_with(0x8f);
    let too_much_padding = starting_with(0xa0);

    for bytes in [&ALICE.rtp(1)[..11], &version_1, &missing_csrcs, &too_much_padding] {
        call.send_bytes(ALICE, Channel::Media, bytes).assert_dropped(DropReason::Malformed);
    }
}

#[test]
fn malformed_messages_are_dropped() {
    let mut call = alice_talks();
    let release = ALICE.message(MessageType::Release, &[PLAIN]);
    let mut field_past_the_end = release.clone();
    field_past_the_end[13] = 200;
    let without_its_field = ALICE.message(MessageType::UnicastMediaFlowControl, &[]);

    for bytes in [&release[..14], &field_past_the_end, &without_its_field] {
        call.send_bytes(ALICE, Channel::Floor, bytes).assert_dropped(DropReason::Malformed);
    }
    assert_eq!(call.talkers(), ["alice"]);
}

#[test]
fn unknown_messages_are_dropped() {
    let mut call = alice_talks();
    let (unassigned_type, impossible_ack_bit, other_name) = ((0, 0x8c), (0, 0x90), (8, b'X'));

    for (at, octet) in [unassigned_type, impossible_ack_bit, other_name] {
        let mut bytes = BOB.message(MessageType::Request, &[]);
        bytes[at] = octet;
        call.send_bytes(BOB, Channel::Floor, &bytes).assert_dropped(DropReason::UnknownMessage);
    }
}

#[test]
fn unknown_message_or_field_does_not_cost_the_request_beside_it() {
    let mut unknown = ALICE.message(MessageType::Request, &[]);
    unknown[0] = 0x8c;
    let mut request = ALICE.message(MessageType::Request, &[PLAIN]);
    request[12] = 99;

    let outcome = TestCall::of(2).send_bytes(ALICE, Channel::Floor, &[unknown, request].concat());

    assert_eq!(outcome.assert_sent(["alice: Granted", "bob: Taken alice"]).drops, [DropReason::UnknownMessage]);
}

#[test]
fn largest_packet_is_1400_bytes() {
    let mut call = alice_talks();
    let mut packet = ALICE.rtp(1);

    packet.resize(1400, b'.');
    assert_eq!(call.send_bytes(ALICE, Channel::Media, &packet).bytes(BOB), [&packet]);
    packet.push(b'.');
    call.send_bytes(ALICE, Channel::Media, &packet).assert_dropped(DropReason::Oversized);
}

#[test]
fn packets_on_the_wrong_port_are_dropped() {
    let mut call = alice_talks();

    call.send_bytes(ALICE, Channel::Floor, &ALICE.rtp(1)).assert_dropped(DropReason::Unexpected);
    call.send_bytes(ALICE, Channel::Media, &ALICE.message(MessageType::Release, &[]))
        .assert_dropped(DropReason::Unexpected);
}

#[test]
fn rtcp_reports_are_not_passed_on_in_a_group() {
    let mut call = alice_talks();

    call.send_bytes(ALICE, Channel::Media, &RECEIVER_REPORT).assert_dropped(DropReason::RtcpReport);
    call.send_bytes(BOB, Channel::Floor, &RECEIVER_REPORT).assert_dropped(DropReason::RtcpReport);
}

#[test]
fn talker_is_held_to_its_rate_after_one_seconds_worth() {
    let mut call = alice_talks();
    let interval = secs(1) / MAX_TALKER_PPS;
    for _ in 0..MAX_TALKER_PPS {
        call.speak(ALICE).assert_sent(["bob: RTP alice"]);
    }

    for _ in 0..10 {
        call.speak(ALICE).assert_dropped(DropReason::RateLimit);
        call.advance(interval);
        call.speak(ALICE).assert_sent(["bob: RTP alice"]);
    }
}

#[test]
fn flood_from_one_member_does_not_use_up_the_talkers_rate() {
    let mut call = alice_talks();
    for _ in 0..2 * MAX_TALKER_PPS {
        call.speak(BOB);
    }

    call.speak(ALICE).assert_sent(["bob: RTP alice"]);
}

#[test]
fn traffic_and_drops_are_counted_for_the_leg_and_for_the_engine() {
    let mut call = alice_talks();
    call.speak(ALICE);
    call.speak(ALICE);
    call.send_bytes(BOB, Channel::Media, b"hello");

    let two_packets = Traffic { packets: 2, bytes: 34 };
    assert_eq!(call.status(ALICE).received, [two_packets, Traffic { packets: 1, bytes: 12 }]);
    assert_eq!(call.status(BOB).sent[0], two_packets);
    assert_eq!((call.status(ALICE).dropped, call.status(BOB).dropped), (0, 1));
    assert_eq!(call.counters().received[0], Traffic { packets: 3, bytes: 39 });
    assert_eq!(call.counters().sent[0], two_packets);
}

#[test]
fn floor_messages_are_held_to_a_tenth_of_the_rate_after_ten_seconds_worth() {
    let mut call = alice_talks();
    for _ in 0..MAX_TALKER_PPS {
        call.send_bytes(BOB, Channel::Floor, &RECEIVER_REPORT).assert_dropped(DropReason::RtcpReport);
    }

    call.request(BOB).assert_dropped(DropReason::RateLimit).assert_events(["bob Floods(Floor)"]);
    call.advance(secs(10) / MAX_TALKER_PPS);
    call.send_bytes(BOB, Channel::Floor, &RECEIVER_REPORT).assert_dropped(DropReason::RtcpReport);
    call.request(BOB).assert_dropped(DropReason::RateLimit).assert_events([]);
}

#[test]
fn leg_keeps_its_three_latest_reasons_and_sums_the_rest() {
    let mut call = alice_talks();
    let reasons = |call: &TestCall| Vec::from_iter(call.status(BOB).drops.by_reason());
    assert_eq!(reasons(&call), []);

    for bytes in [&[0x80][..], &RECEIVER_REPORT, &RECEIVER_REPORT, &BOB.rtp(1), &[0x80]] {
        call.send_bytes(BOB, Channel::Media, bytes);
    }
    assert_eq!(reasons(&call), [("malformed", 2), ("no_floor", 1), ("rtcp_report", 2)]);

    call.send_bytes(BOB, Channel::Media, &[0x80; 1500]);
    assert_eq!(reasons(&call), [("oversized", 1), ("malformed", 2), ("no_floor", 1), ("other", 2)]);
    assert_eq!(call.status(BOB).dropped, 6);
}

#[test]
fn leg_is_heard_by_well_formed_packets_at_any_rate() {
    let mut call = alice_talks();
    let asked = call.now();
    let second = std::time::Duration::from_secs(1);
    assert_eq!([ALICE, BOB].map(|member| call.status(member).heard), [[None, Some(asked)], [None, None]]);

    call.advance(second);
    for _ in 0..MAX_TALKER_PPS + 5 {
        call.speak(ALICE);
        assert_eq!(call.status(ALICE).heard, [Some(asked + second), Some(asked)]);
    }
    assert_eq!(Vec::from_iter(call.status(ALICE).drops.by_reason()), [("rate_limit", 5)]);

    call.advance(second);
    call.send_bytes(ALICE, Channel::Media, &[0x80]);
    call.send_bytes(ALICE, Channel::Floor, &[]);
    assert_eq!(call.status(ALICE).heard, [Some(asked + second), Some(call.now())]);
}
