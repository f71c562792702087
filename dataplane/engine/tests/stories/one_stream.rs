//! An ordinary phone hears all talkers in one RTP stream.

use std::num::NonZeroU8;

use floorplane_engine::{Codec, Format, OneStream, TelephoneEvent};
use floorplane_wire::RtpView;

use crate::outcome::Outcome;
use crate::support::*;

const PHONE: Member = CAROL;
const SPEECH: &[u8] = b"twenty ms of speech";

/// A packet of the phone's stream. Its numbers are counted from those of the first packet.
#[derive(Debug, PartialEq)]
struct Heard {
    sequence: i16,
    ticks: i32,
    marker: bool,
}

fn heard(sequence: i16, frames: i32, marker: bool) -> Heard {
    Heard { sequence, ticks: frames * 320, marker }
}

/// A call and all that its phone has been sent.
struct Listening {
    call: TestCall,
    packets: Vec<Vec<u8>>,
}

impl Listening {
    fn new(mode: FloorMode) -> Self {
        let mut call = TestCall::quiet(2);
        call.configure(|call| call.mode = mode);
        call.put(PHONE, |leg| {
            leg.transport.floor = None;
            leg.participant.one_stream = OneStream::InGroups;
        });
        Self { call, packets: Vec::new() }
    }

    /// Sends a packet, and lets a frame pass.
    fn send(&mut self, member: Member, packet: &[u8]) -> Outcome {
        let outcome = self.call.send_bytes(member, Channel::Media, packet);
        self.packets.extend(outcome.bytes(PHONE).into_iter().map(<[u8]>::to_vec));
        self.call.advance(FRAME);
        outcome
    }

    fn say(&mut self, member: Member, sequences: impl IntoIterator<Item = u16>) {
        for sequence in sequences {
            self.send(member, &speech(member, sequence));
        }
    }

    /// Both members send a packet in each frame.
    fn say_together(&mut self, members: [Member; 2], sequences: std::ops::Range<u16>) {
        for sequence in sequences {
            let outcome = self.call.send_bytes(members[0], Channel::Media, &speech(members[0], sequence));
            self.packets.extend(outcome.bytes(PHONE).into_iter().map(<[u8]>::to_vec));
            self.say(members[1], [sequence]);
        }
    }

    fn rtp(&self) -> impl Iterator<Item = RtpView<'_>> {
        self.packets.iter().map(|packet| RtpView::parse(packet).unwrap())
    }

    /// Asserts that there is one SSRC, and returns the other numbers.
    fn stream(&self) -> Vec<Heard> {
        let first = self.rtp().next().unwrap();
        assert!(self.rtp().all(|rtp| rtp.ssrc() == first.ssrc()));
        let describe = |rtp: RtpView<'_>| Heard {
            sequence: rtp.sequence().wrapping_sub(first.sequence()).cast_signed(),
            ticks: rtp.timestamp().wrapping_sub(first.timestamp()).cast_signed(),
            marker: rtp.marker(),
        };
        self.rtp().map(describe).collect()
    }

    /// The first letter of the talker of each packet.
    fn talkers(&self) -> String {
        self.rtp().map(|rtp| char::from(rtp.body()[0])).collect()
    }
}

fn speech(member: Member, sequence: u16) -> Vec<u8> {
    [&member.rtp(sequence), SPEECH].concat()
}

fn with_events(payload_type: u8, clock_khz: u8) -> Format {
    let event = TelephoneEvent { payload_type, sends_as: payload_type, clock_khz: NonZeroU8::new(clock_khz).unwrap() };
    Format { payload_type: Some(96), telephone_event: Some(event), is_negotiated: true, ..Format::default() }
}

/// A packet of the key `#`, which was pressed in the frame with the number `began`.
fn key(member: Member, (sequence, began): (u16, u16), payload_type: u8, duration: u16) -> Vec<u8> {
    let mut packet = [&member.rtp(began)[..12], &[11, 7], &duration.to_be_bytes()].concat();
    packet[1] = payload_type | u8::from(sequence == began) << 7;
    packet[2..4].copy_from_slice(&sequence.to_be_bytes());
    packet
}

#[test]
fn numbers_continue_from_talker_to_talker_and_only_the_phone_gets_them() {
    let mut phone = Listening::new(FloorMode::Single);
    phone.call.request(ALICE);
    phone.say(ALICE, [65_534, 65_535]);
    phone.call.release(ALICE);
    phone.call.advance(secs(2));
    phone.call.request(BOB);
    phone.say(BOB, [700]);
    let outcome = phone.send(BOB, &speech(BOB, 701));
    phone.call.release(BOB);
    phone.call.request(ALICE);
    phone.say(ALICE, [9]);

    let expected =
        [heard(0, 0, true), heard(1, 1, false), heard(2, 102, true), heard(3, 103, false), heard(4, 104, true)];
    assert_eq!(phone.stream(), expected);
    assert_eq!(phone.packets[3][12..], speech(BOB, 701)[12..]);
    assert_eq!(outcome.bytes(ALICE), [speech(BOB, 701)]);
}

#[test]
fn loss_and_reordering_stay_visible_and_no_number_is_sent_twice() {
    let mut phone = Listening::new(FloorMode::Single);
    phone.call.request(ALICE);
    phone.say(ALICE, [10, 9, 11, 14, 12, 12, 14, 15]);

    let expected = [heard(0, 0, true), heard(1, 1, false), heard(4, 4, false), heard(2, 2, false), heard(5, 5, false)];
    assert_eq!(phone.stream(), expected);
}

#[test]
fn talker_whose_own_numbers_jump_or_stand_still_leaves_no_gap() {
    let mut phone = Listening::new(FloorMode::Single);
    phone.call.request(ALICE);
    phone.say(ALICE, [10, 30_000]);
    // The talker went on sending while it did not have the floor.
    phone.call.advance(FRAME * 20);
    phone.say(ALICE, [30_021]);
    // The talker's clock stopped between two bursts.
    phone.call.advance(FRAME * 100);
    phone.say(ALICE, [30_022]);

    assert_eq!(phone.stream(), [heard(0, 0, true), heard(1, 1, true), heard(2, 22, true), heard(3, 123, true)]);
}

#[test]
fn speech_that_cannot_be_mixed_is_followed_until_its_talker_pauses() {
    let mut phone = Listening::new(FloorMode::None);
    phone.say_together([ALICE, BOB], 0..3);
    phone.say(BOB, 3..14);

    assert_eq!(phone.talkers(), "aaabb");
    assert_eq!(phone.stream()[3..], [heard(3, 12, true), heard(4, 13, false)]);
}

#[test]
fn codec_whose_library_is_missing_is_not_mixed() {
    let mut phone = Listening::new(FloorMode::None);
    for member in [ALICE, BOB, PHONE] {
        phone.call.set(member, |member| {
            member.format.codec = Some(Codec::AmrWb);
            member.has_decoder = false;
        });
    }
    phone.say_together([ALICE, BOB], 0..3);

    assert_eq!(phone.talkers(), "aaa");
}

#[test]
fn comfort_noise_does_not_keep_another_talker_waiting() {
    let mut phone = Listening::new(FloorMode::None);
    for sequence in 0..3 {
        phone.send(ALICE, &ALICE.rtp(sequence));
    }
    phone.say(BOB, [0]);
    phone.send(ALICE, &ALICE.rtp(3));

    assert_eq!(phone.talkers(), "aaab");
}

#[test]
fn higher_class_interrupts_speech_that_cannot_be_mixed() {
    for mode in [FloorMode::Dual, FloorMode::MultiTalker] {
        let mut phone = Listening::new(mode);
        phone.call.set(BOB, |bob| bob.class = Class::Emergency);
        phone.call.request(ALICE);
        phone.say(ALICE, 0..2);
        phone.call.request(BOB);
        phone.say_together([ALICE, BOB], 2..5);

        assert_eq!(phone.talkers(), "aaabbb", "{mode:?}");
    }
}

#[test]
fn take_over_continues_the_stream_and_restart_begins_another() {
    let mut phone = Listening::new(FloorMode::None);
    phone.say(ALICE, [1]);
    phone.call.take_over();
    phone.say(ALICE, [1, 2]);
    assert_eq!(phone.stream(), [heard(0, 0, true), heard(1, 1, false)]);

    phone.call.restart();
    phone.call.resume_call(0);
    phone.say(ALICE, [3]);
    let ssrcs: Vec<_> = phone.rtp().map(|rtp| rtp.ssrc()).collect();
    assert_ne!(ssrcs[2], ssrcs[1]);
}

#[test]
fn private_and_end_to_end_calls_keep_the_talkers_packets() {
    let edits: [fn(&mut CallConfig); 2] = [|call| call.kind = CallKind::Private, |call| call.end_to_end = true];
    for edit in edits {
        let mut phone = Listening::new(FloorMode::None);
        phone.call.configure(edit);
        phone.say(ALICE, [1]);

        assert_eq!(phone.packets, [speech(ALICE, 1)]);
    }
}

#[test]
fn key_gets_each_listeners_number_and_clock() {
    let mut phone = Listening::new(FloorMode::Single);
    phone.call.set(ALICE, |alice| alice.format = with_events(127, 16));
    phone.call.set(BOB, |bob| bob.format = with_events(101, 48));
    phone.call.set(PHONE, |phone| phone.format = with_events(100, 8));
    phone.call.join(DAVE);
    phone.call.set(ERIN, |erin| erin.format.is_negotiated = true);
    phone.call.request(ALICE);

    phone.say(ALICE, [4]);
    let first = phone.send(ALICE, &key(ALICE, (5, 5), 127, 320));
    let last = phone.send(ALICE, &key(ALICE, (6, 5), 127, 32_000));
    phone.say(ALICE, [7]);

    assert_eq!(first.bytes(BOB), [key(ALICE, (5, 5), 101, 960)]);
    assert_eq!(last.bytes(BOB), [key(ALICE, (6, 5), 101, u16::MAX)]);
    assert_eq!(first.bytes(DAVE), [key(ALICE, (5, 5), 127, 320)], "a leg without SDP gets the packet as it is");
    assert!(first.bytes(ERIN).is_empty());
    assert_eq!(phone.stream(), [heard(0, 0, true), heard(1, 1, true), heard(2, 1, false), heard(3, 3, false)]);
    assert_eq!(phone.packets[2][1], 100);
    assert_eq!(phone.packets[2][12..], [11, 7, 0x3e, 0x80]);
}

#[test]
fn key_that_the_phone_does_not_take_leaves_no_gap() {
    let mut phone = Listening::new(FloorMode::None);
    phone.call.set(ALICE, |alice| alice.format = with_events(127, 16));
    phone.call.set(PHONE, |phone| phone.format.is_negotiated = true);

    phone.say(ALICE, [4]);
    phone.send(ALICE, &key(ALICE, (5, 5), 127, 320));
    phone.say(ALICE, [6]);

    assert_eq!(phone.stream(), [heard(0, 0, true), heard(1, 2, false)]);
}

#[test]
fn key_does_not_wait_for_a_pause_in_the_speech_of_another() {
    let mut phone = Listening::new(FloorMode::None);
    for member in [ALICE, BOB, PHONE] {
        phone.call.set(member, |member| member.format = with_events(101, 16));
    }
    phone.say(ALICE, [4]);
    phone.send(BOB, &key(BOB, (50, 50), 101, 320));
    phone.say(ALICE, [5]);
    phone.send(BOB, &key(BOB, (51, 50), 101, 960));

    assert_eq!(phone.stream(), [heard(0, 0, true), heard(1, 1, true), heard(2, 1, false)]);
}
