//! Tests of mixing, in virtual time. They need the AMR-WB libraries.

use floorplane_engine::{Codec, Encoding, Hears, LegId, MixPlan, Recipients, Speech};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

const CALL: CallId = CallId(0);
const SPEECH: &[u8] = &[0x14; 33];
const COMFORT_NOISE: &[u8] = &[0x4c, 0, 0, 0, 0, 0x10];

/// A mixed call with sixteen members of each encoding.
#[derive(Default)]
struct Fixture {
    mixers: Mixers,
    frame: u32,
    call: u32,
    ssrc: u32,
    sends_buffered: bool,
    heard: Vec<Rendered>,
}

impl Fixture {
    fn now(&self) -> Instant {
        Instant::default() + FRAME * self.frame
    }

    fn send(&mut self, (leg, role): (u32, Hears), codec: Codec, number: u32, payload: &[u8]) {
        crate::check_codec(Encoding::AmrWb).unwrap();
        let timestamp = number.wrapping_mul(codec.encoding().frame_samples() as u32);
        let call = CallId(self.call);
        let words = [timestamp, self.ssrc].map(u32::to_be_bytes);
        let packet = [&[0x80, 0][..], &(number as u16).to_be_bytes(), words.as_flattened(), payload].concat();
        let plan = MixPlan { members: [16, 16, 16, 0], mixes: true, ..MixPlan::default() };
        let speech = Speech {
            call,
            leg: LegId(leg),
            is_phone: false,
            codec,
            packet: packet.into(),
            received: self.now(),
            role,
            plan,
            was_buffered: self.sends_buffered,
        };
        self.mixers.handle(self.now(), ToMixer::Speech(speech));
    }

    /// Sends a frame of A-law with a constant level.
    fn send_level(&mut self, talker: (u32, Hears), number: u32, level: i16) {
        self.send(talker, Codec::Pcma, number, &[audio_codec_algorithms::encode_alaw(level); 160]);
    }

    fn pass(&mut self, frames: u32) {
        self.frame += frames;
        while self.mixers.deadline().is_some_and(|deadline| deadline <= self.now()) {
            self.mixers.render(self.now(), |frames| {
                self.heard.extend(frames);
                0
            });
        }
    }

    /// The level of each A-law frame for these recipients, in thousands. `None` is a gap.
    fn levels(&self, recipients: Recipients) -> Vec<Option<i32>> {
        let frames =
            self.heard.iter().filter(|frame| (frame.encoding, frame.recipients) == (Encoding::Pcma, recipients));
        let level = |code| (i32::from(audio_codec_algorithms::decode_alaw(code)) + 500) / 1000;
        frames.map(|frame| (frame.length > 0).then(|| level(frame.bytes[80]))).collect()
    }
}

#[test]
fn ten_seconds_that_were_kept_are_played_whole_and_the_live_speech_after_them() {
    let mut fixture = Fixture { sends_buffered: true, ..Fixture::default() };
    (0..500).for_each(|number| fixture.send_level((1, Hears::Both), number, 1000));
    fixture.sends_buffered = false;
    for number in 500..800 {
        fixture.send_level((1, Hears::Both), number, 2000);
        fixture.pass(1);
    }
    fixture.mixers.handle(fixture.now(), ToMixer::Ended { call: CALL, leg: LegId(1), cut: false });
    (0..510).for_each(|_| fixture.pass(1));

    assert_eq!(fixture.levels(Recipients::Listeners), [[Some(1); 500].as_slice(), &[Some(2); 300]].concat());
}

#[test]
fn each_listener_of_a_dual_floor_gets_its_own_sum_and_a_lone_talker_nothing() {
    let mut fixture = Fixture::default();
    fixture.send_level((1, Hears::Overridden), 0, 1000);
    fixture.send_level((1, Hears::Overridden), 1, 1000);
    fixture.send_level((2, Hears::Overriding), 0, 2000);
    [1, 2]
        .map(LegId)
        .into_iter()
        .for_each(|leg| fixture.mixers.handle(Instant::default(), ToMixer::Ended { call: CALL, leg, cut: false }));
    fixture.pass(5);

    assert_eq!(fixture.levels(Recipients::Hearing(Hears::Both)), [Some(3), Some(1)]);
    assert_eq!(fixture.levels(Recipients::Hearing(Hears::Overriding)), [Some(2), None]);
    assert_eq!(fixture.levels(Recipients::Talker(LegId(1))), [Some(2), None]);
    assert_eq!(fixture.levels(Recipients::Talker(LegId(2))), [Some(1)]);
    assert_eq!(fixture.mixers.deadline(), None);
}

#[test]
fn a_lost_frame_is_concealed_and_a_talker_who_vanishes_fades_out() {
    let mut fixture = Fixture::default();
    for number in [0, 2] {
        fixture.send_level((1, Hears::Both), number, 8000);
    }
    (0..60).for_each(|_| fixture.pass(1));
    assert_eq!(fixture.levels(Recipients::Listeners), [8, 4, 8, 4, 2, 1].map(Some));
    assert_eq!(fixture.mixers.deadline(), None);
}

#[test]
fn a_pause_in_dtx_is_filled_with_comfort_noise() {
    let mut fixture = Fixture::default();
    for number in 0..30 {
        let frame = [(0, SPEECH), (1, COMFORT_NOISE), (9, COMFORT_NOISE), (17, COMFORT_NOISE), (25, SPEECH)];
        if let Some((_, frame)) = frame.iter().find(|(at, _)| *at == number) {
            fixture.send((1, Hears::Both), Codec::AmrWbOctet, number, &[&[0xf0], *frame].concat());
        }
        fixture.pass(1);
    }
    let numbers = fixture.heard.iter().filter(|frame| frame.encoding == Encoding::Pcmu).map(|frame| frame.number);
    assert_eq!(numbers.collect::<Vec<_>>(), (2..31).collect::<Vec<_>>());
}

#[test]
fn comfort_noise_before_any_speech_is_silence() {
    let mut fixture = Fixture::default();
    fixture.send((1, Hears::Both), Codec::AmrWbOctet, 0, &[0xf0, 0x4c, 0xff, 0xff, 0xff, 0xff, 0xf2]);
    fixture.pass(9);
    let frames: Vec<_> = fixture.heard.iter().filter(|frame| frame.encoding == Encoding::Pcmu).collect();
    assert!(frames.len() == 8 && frames.iter().all(|frame| frame.bytes == [0xff; 160]));
}

#[test]
fn the_delay_that_a_stall_leaves_is_made_up_in_silence() {
    let mut fixture = Fixture::default();
    (0..30).for_each(|number| fixture.send_level((1, Hears::Both), number, 0));
    for number in 30..200 {
        fixture.send_level((1, Hears::Both), number, if number < 190 { 0 } else { 4000 });
        fixture.pass(1);
    }
    assert_eq!(fixture.levels(Recipients::Listeners).last(), Some(&Some(4)));
}

#[test]
fn a_thread_that_is_far_behind_lets_frames_go_and_counts_them() {
    let mut fixture = Fixture::default();
    (0..50).for_each(|number| fixture.send_level((1, Hears::Both), number, 1000));
    fixture.pass(40);
    assert_eq!(fixture.levels(Recipients::Listeners).len(), 16);
    assert_eq!(fixture.mixers.counters().drops(DropReason::CodecOverload), 23);
}

#[test]
fn a_mix_has_the_sixteen_loudest_streams_and_one_leg_may_send_eight() {
    let mut fixture = Fixture::default();
    let refused = |fixture: &Fixture| fixture.mixers.counters().drops(DropReason::CodecOverload);
    for ssrc in 0..9 {
        fixture.ssrc = ssrc;
        fixture.send_level((0, Hears::Both), 0, 100);
    }
    assert_eq!(refused(&fixture), 1);
    (1..10).for_each(|leg| fixture.send_level((leg, Hears::Both), 0, 1000));
    fixture.pass(2);
    assert_eq!(
        [Recipients::Listeners, Recipients::Talker(LegId(0))].map(|recipients| fixture.levels(recipients)),
        [[Some(10)], [Some(9)]]
    );

    // Of the 128 streams that are decoded, the last to come is heard if it is loud.
    (10..120).for_each(|leg| fixture.send_level((leg, Hears::Both), 0, 0));
    fixture.send_level((120, Hears::Both), 0, 20_000);
    assert_eq!(refused(&fixture), 1);
    fixture.send_level((121, Hears::Both), 0, 0);
    assert_eq!(refused(&fixture), 2);
    fixture.pass(2);
    assert!(fixture.levels(Recipients::Listeners).last() >= Some(&Some(20)));

    (0..60).for_each(|_| fixture.pass(1));
    fixture.send_level((9, Hears::Both), 1, 1000);
    assert_eq!(refused(&fixture), 2);
}

#[test]
fn calls_beyond_the_limit_and_speech_too_far_ahead_are_counted() {
    let mut fixture = Fixture::default();
    (0..110).for_each(|number| fixture.send_level((1, Hears::Both), number, 1000));
    for call in 1..=MAX_CALLS as u32 {
        fixture.call = call;
        fixture.send_level((1, Hears::Both), 0, 1000);
    }
    let drops = [DropReason::OutOfTime, DropReason::CodecOverload].map(|it| fixture.mixers.counters().drops(it));
    assert_eq!((drops, fixture.mixers.calls.len()), ([10, 1], MAX_CALLS));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(24_380), failure_persistence: None, cases: 24, ..Default::default() })]

    /// Frames of every type and with any bits reach the C decoder, mixed with malformed packets that must not reach it.
    #[test]
    fn any_packets_leave_a_mix_that_comes_to_rest(
        packets in prop::collection::vec((0..20_u32, 0..6_usize, any::<u32>(), any::<u8>(), prop::collection::vec(any::<u8>(), 61..300)), 1..40),
    ) {
        let mut fixture = Fixture::default();
        for (leg, kind, number, header, mut payload) in packets {
            if kind > 3 {
                payload[1] = header & 0x7f;
                payload.truncate(2 + floorplane_wire::amr_wb::speech_bits(header >> 3 & 15).unwrap_or(0).div_ceil(8));
            }
            let codec = [Codec::Pcmu, Codec::Pcma, Codec::AmrWb].get(kind).copied().unwrap_or(Codec::AmrWbOctet);
            fixture.send((leg, Hears::Both), codec, number >> (number % 32), &payload);
            fixture.pass((leg % 8 == 0).into());
        }
        fixture.pass(200);
        prop_assert_eq!(fixture.mixers.deadline(), None);
    }
}
