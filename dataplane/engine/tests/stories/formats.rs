//! Clients that have agreed different payload types, or different packings of AMR-WB.

use floorplane_engine::{Codec, Format};

use crate::support::bearers::*;
use crate::support::*;

/// A payload with a request for mode 2, a frame of comfort noise, and a "no data" frame.
const ALIGNED: [u8; 8] = [0x20, 0xcc, 0x7c, 0x12, 0x34, 0x56, 0x78, 0x9a];
const EFFICIENT: [u8; 7] = [0x2c, 0xdf, 0x12, 0x34, 0x56, 0x78, 0x9a];

fn format(payload_type: u8, codec: Codec) -> Format {
    Format { payload_type: Some(payload_type), codec: Some(codec), ..Format::default() }
}

/// Makes an RTP packet with the marker bit set.
fn packet(payload_type: u8, payload: &[u8]) -> Vec<u8> {
    [&[0x80, 0x80 | payload_type], &ALICE.rtp(7)[2..12], payload].concat()
}

fn call_of(formats: &[Format]) -> TestCall {
    let mut call = TestCall::quiet(0);
    for (member, &format) in (0..).map(Member).zip(formats) {
        call.set(member, |participant| participant.format = format);
    }
    call.request(ALICE);
    call
}

#[test]
fn each_listener_gets_its_own_variant() {
    let octet = Codec::AmrWbOctet;
    let unknown = Format::default();
    let mut call =
        call_of(&[format(97, octet), format(99, octet), format(97, Codec::AmrWb), format(100, Codec::AmrWb), unknown]);

    let outcome = call.send_bytes(ALICE, Channel::Media, &packet(97, &ALIGNED));

    assert_eq!(outcome.bytes(BOB), [packet(99, &ALIGNED)]);
    assert_eq!(outcome.bytes(CAROL), [packet(97, &EFFICIENT)]);
    assert_eq!(outcome.bytes(DAVE), [packet(100, &EFFICIENT)]);
    assert_eq!(outcome.bytes(ERIN), [packet(97, &ALIGNED)]);
}

#[test]
fn variants_hold_across_slices() {
    let formats: Vec<_> =
        (0..60).map(|at| format(96 + at % 25, [Codec::AmrWb, Codec::AmrWbOctet][usize::from(at % 2)])).collect();
    let mut call = call_of(&formats);

    let outcome = call.send_bytes(ALICE, Channel::Media, &packet(96, &EFFICIENT));

    for at in 1..60 {
        let payload = if at % 2 == 0 { &EFFICIENT[..] } else { &ALIGNED };
        assert_eq!(outcome.bytes(Member(at.into())), [packet(96 + at % 25, payload)]);
    }
}

#[test]
fn what_is_unknown_of_the_talker_is_not_adapted() {
    let only_codec = Format { codec: Some(Codec::AmrWbOctet), ..Format::default() };
    for (talker, heard) in [(Format::default(), &ALIGNED[..]), (only_codec, &EFFICIENT)] {
        let mut call = call_of(&[talker, format(99, Codec::AmrWb)]);

        assert_eq!(call.send_bytes(ALICE, Channel::Media, &packet(97, &ALIGNED)).bytes(BOB), [packet(97, heard)]);
    }
}

#[test]
fn tones_beside_the_speech_pass_untouched() {
    let mut call = call_of(&[format(97, Codec::AmrWbOctet), format(99, Codec::AmrWb)]);
    let tone = packet(101, &[5, 10, 0, 160]);

    assert_eq!(call.send_bytes(ALICE, Channel::Media, &tone).bytes(BOB), [tone]);
}

#[test]
fn repacking_keeps_the_header_and_drops_the_padding() {
    let mut call = call_of(&[format(97, Codec::AmrWbOctet), format(97, Codec::AmrWb)]);
    let with_extension =
        |first, payload: &[u8]| [&[first], &packet(97, &[0xbe, 0xde, 0, 1, 1, 2, 3, 4])[1..], payload].concat();

    let outcome = call.send_bytes(ALICE, Channel::Media, &with_extension(0xb0, &[&ALIGNED[..], &[0, 2]].concat()));

    assert_eq!(outcome.bytes(BOB), [with_extension(0x90, &EFFICIENT)]);
}

#[test]
fn packet_in_the_wrong_packing_reaches_only_those_who_need_no_repacking() {
    let mut call = call_of(&[format(97, Codec::AmrWbOctet), format(97, Codec::AmrWb), format(98, Codec::AmrWbOctet)]);

    let outcome = call.send_bytes(ALICE, Channel::Media, &packet(97, &EFFICIENT));

    assert_eq!((outcome.sent.len(), &outcome.drops[..]), (1, &[DropReason::WrongPacking][..]));
    assert_eq!(outcome.bytes(CAROL), [packet(98, &EFFICIENT)]);
}

#[test]
fn end_to_end_media_is_never_adapted() {
    let mut call = call_of(&[format(97, Codec::AmrWbOctet), format(99, Codec::AmrWb)]);
    call.configure(|call| call.end_to_end = true);
    let packet = packet(97, &ALIGNED);

    assert_eq!(call.send_bytes(ALICE, Channel::Media, &packet).bytes(BOB), [packet]);
}

#[test]
fn kept_speech_is_adapted_for_the_one_who_answers() {
    let mut call = TestCall::with(0, |call| call.buffer = 10 * FRAME);
    call.put_asking(ALICE, |alice| alice.participant.format = format(97, Codec::AmrWbOctet));
    call.send_bytes(ALICE, Channel::Media, &packet(97, &ALIGNED));
    call.send_bytes(ALICE, Channel::Media, &packet(97, &[0xf0, 0x7c]));

    let answer = call.set(BOB, |bob| bob.format = format(99, Codec::AmrWb));

    assert_eq!(answer.bytes(BOB)[1..], [packet(99, &EFFICIENT), packet(99, &[0xf7, 0xc0])]);
}

#[test]
fn listener_on_a_bearer_gets_by_unicast_what_it_could_not_use_there() {
    let same = format(97, Codec::AmrWbOctet);
    let mut call = call_of(&[same, same, format(99, Codec::AmrWb)]);
    let north = north(1);
    call.map(&north);
    call.listen(BOB, &north);
    call.listen(CAROL, &north);

    let outcome = call.send_bytes(ALICE, Channel::Media, &packet(97, &ALIGNED));

    assert_eq!(outcome.bytes_on("north/0"), [packet(97, &ALIGNED)]);
    assert_eq!(outcome.bytes(CAROL), [packet(99, &EFFICIENT)]);
    assert_eq!(outcome.sent.len(), 2);
}
