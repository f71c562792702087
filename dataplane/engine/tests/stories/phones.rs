//! Members without floor control, who talk by key or by voice. Alice is the phone.

use floorplane_engine::{Codec, Ptt, Tap, ToMixer, ToPhones, Tone};

use crate::outcome::Outcome;
use crate::support::trees::{track, tracked};
use crate::support::*;

const STAR: u8 = 10;
const HASH: u8 = 11;

#[derive(Clone, Copy, PartialEq)]
enum Part {
    First,
    Middle,
    End,
}
use Part::*;

fn with_phone(ptt: Ptt, edit: impl FnOnce(&mut CallConfig)) -> TestCall {
    let mut call = TestCall::quiet(3);
    call.configure(edit);
    call.attach_codec_thread();
    call.put(ALICE, |alice| {
        alice.transport.floor = None;
        alice.participant.ptt = ptt;
        alice.participant.format.payload_type = Some(96);
        alice.participant.format.codec = Some(Codec::AmrWb);
    });
    call
}

fn key(call: &mut TestCall, event: u8, (sequence, timestamp): (u16, u32), part: Part) -> Outcome {
    let mut packet = ALICE.rtp(sequence)[..12].to_vec();
    packet[1] = u8::from(part == First) << 7 | 101;
    packet[4..8].copy_from_slice(&timestamp.to_be_bytes());
    packet.extend([event, u8::from(part == End) << 7 | 10, 0, 160]);
    call.send_bytes(ALICE, Channel::Media, &packet)
}

/// Sends all packets of Alice's press with this number.
fn press(call: &mut TestCall, event: u8, number: u16) -> Outcome {
    let mut outcome = Outcome::default();
    for (sequence, part) in (number * 10..).zip([First, Middle, End, End, End]) {
        outcome.extend(key(call, event, (sequence, u32::from(number) * 8000), part));
    }
    outcome
}

/// Alice sends a packet for each of these frames. The codec thread recognises speech in all of them, or in none.
fn send_frames(call: &mut TestCall, frames: std::ops::Range<u16>, is_speech: bool) -> Outcome {
    let mut outcome = Outcome::default();
    for sequence in frames {
        outcome.extend(call.send_bytes(ALICE, Channel::Media, &ALICE.rtp(sequence)));
        if is_speech {
            outcome.extend(call.recognise_speech(ALICE, millis(200)));
        }
        outcome.extend(call.advance(FRAME));
    }
    outcome
}

fn frames_at(outcome: &Outcome, member: Member) -> Vec<u16> {
    let speech = outcome.bytes(member).into_iter().filter(|packet| packet[1] == 96);
    speech.map(|packet| u16::from_be_bytes([packet[2], packet[3]])).collect()
}

#[test]
fn star_asks_and_hash_releases_and_only_other_keys_are_passed_on() {
    let mut call = with_phone(Ptt::Dtmf, |_| {});
    assert_eq!(call.speak(ALICE).assert_silent().drops, []);
    press(&mut call, 5, 0).assert_silent();
    press(&mut call, HASH, 1).assert_silent().assert_events([]);

    press(&mut call, STAR, 2).assert_sent(["bob, carol: Taken alice"]).assert_events(["alice Granted at 0"]);
    call.speak(ALICE).assert_sent(["bob, carol: RTP alice"]);
    assert_eq!(press(&mut call, 5, 3).bytes(BOB).len(), 5);
    press(&mut call, STAR, 4).assert_silent().assert_events([]);
    press(&mut call, HASH, 5).assert_sent(["bob, carol: Idle"]).assert_events(["alice Released(Release)", "Idle"]);

    call.talk_for(ALICE, secs(10)).assert_silent().assert_events([]);
    assert_eq!(call.status(ALICE).dropped, 0);
}

#[test]
fn each_press_acts_once_whichever_of_its_packets_arrive() {
    let requests = |packets: &[(u16, u32, Part)]| {
        let mut call = with_phone(Ptt::Dtmf, |call| call.queue_depth = 0);
        call.request(BOB);
        let mut denials = 0;
        for &(sequence, timestamp, part) in packets {
            denials += key(&mut call, STAR, (sequence, timestamp), part).events.len();
            call.advance(FRAME);
        }
        denials
    };
    assert_eq!(requests(&[(1, 0, First), (2, 0, Middle), (3, 0, End), (3, 0, End), (4, 0, End)]), 1);
    assert_eq!(requests(&[(3, 0, End), (1, 0, First), (2, 0, Middle), (4, 0, End)]), 1, "reordered");
    assert_eq!(requests(&[(1, 0, First), (2, 0xffff, Middle), (3, 0xffff, End)]), 1, "a long press");
    assert_eq!(requests(&[(1, 0, First), (9, 800, First)]), 2, "the ends are lost");
    assert_eq!(requests(&[(3, 0, End), (9, 800, End)]), 2, "only the ends arrive");
    assert_eq!(requests(&[(1, 0, First), (2, 0, End), (3, 0, First), (4, 0, End)]), 2, "the clock stands still");
    assert_eq!(requests(&[(0xffff, 0, End), (0, 800, First)]), 2, "the sequence wraps");
}

#[test]
fn a_star_that_is_overtaken_by_the_hash_does_not_take_the_floor_again() {
    let mut call = with_phone(Ptt::Dtmf, |_| {});
    key(&mut call, STAR, (1, 0), First);
    key(&mut call, HASH, (5, 800), First);

    key(&mut call, STAR, (2, 0), End).assert_events([]);
}

#[test]
fn keys_cannot_change_the_floor_at_the_rate_of_media() {
    let mut call = with_phone(Ptt::Dtmf, |_| {});
    let mut grants = 0;
    for number in 0..1000 {
        let outcome = key(&mut call, [STAR, HASH][usize::from(number % 2)], (number, number.into()), First);
        grants += outcome.to(BOB).iter().filter(|what| *what == "Taken alice").count();
        call.advance(millis(10));
    }
    assert!((50..=60).contains(&grants), "{grants}");

    call.advance(secs(1));
    press(&mut call, STAR, 200).assert_events(["alice Granted at 0"]);
}

#[test]
fn a_phone_waits_in_the_queue_and_hash_withdraws_it() {
    let mut call = with_phone(Ptt::Dtmf, |_| {});
    call.request(BOB);

    press(&mut call, STAR, 1).assert_events(["alice Queued 1"]);
    press(&mut call, HASH, 2).assert_events(["alice Dequeued(Withdrawn)"]);
    press(&mut call, STAR, 3);
    call.release(BOB).assert_events(["bob Released(Release)", "alice Granted at 0"]);
}

#[test]
fn a_phone_is_cut_off_without_grace_and_is_never_misbehaving() {
    let mut call = with_phone(Ptt::Dtmf, |_| {});
    press(&mut call, STAR, 1);
    call.talk_for(ALICE, secs(30)).assert_events(["alice Revoked 2", "alice Released(Revoked)", "Idle"]);
    call.talk_for(ALICE, secs(10)).assert_silent().assert_events([]);

    call.set(BOB, |bob| bob.class = Class::Emergency);
    press(&mut call, STAR, 2);
    call.request(BOB);
    call.advance(Duration::ZERO).assert_events(["alice Released(Revoked)", "bob Granted at 0"]);
    assert_eq!(call.status(ALICE).dropped, 0);
}

#[test]
fn a_phone_that_puts_the_call_on_hold_loses_the_floor_and_its_music_is_not_listened_to() {
    let mut call = with_phone(Ptt::Voice, |_| {});
    send_frames(&mut call, 0..5, true);

    call.set(ALICE, |alice| alice.send_only = true).assert_events([
        "alice Revoked 3",
        "alice Released(Revoked)",
        "Idle",
    ]);

    let tap = call.attach_codec_thread();
    send_frames(&mut call, 5..50, false).assert_silent();
    assert!(tap.is_empty());
}

#[test]
fn the_music_of_a_phone_on_hold_is_not_heard_in_a_call_without_floor_control() {
    let mut call = with_phone(Ptt::Dtmf, |call| call.mode = FloorMode::None);

    call.set(ALICE, |alice| alice.send_only = true);

    send_frames(&mut call, 0..5, false).assert_silent();
}

#[test]
fn keys_are_ordinary_media_where_nobody_asks_for_the_floor() {
    let edits: [fn(&mut CallConfig); 2] = [
        |call| call.mode = FloorMode::None,
        |call| {
            call.kind = CallKind::Ambient;
            call.talker = Some("alice".into());
        },
    ];
    for edit in edits {
        let mut call = with_phone(Ptt::Dtmf, edit);
        assert_eq!(press(&mut call, HASH, 1).assert_events([]).bytes(BOB).len(), 5);
    }
}

#[test]
fn speech_is_forwarded_from_its_start_at_its_own_pace_until_a_pause() {
    let mut call = with_phone(Ptt::Voice, |_| {});
    send_frames(&mut call, 0..200, false).assert_silent();

    let start = send_frames(&mut call, 200..201, true);
    assert_eq!(frames_at(start.assert_events(["alice Granted at 0"]), BOB), [190, 191]);
    assert_eq!(frames_at(&send_frames(&mut call, 201..250, true), BOB), Vec::from_iter(192..241));

    send_frames(&mut call, 250..298, false).assert_events([]);
    send_frames(&mut call, 298..299, false).assert_events(["alice Released(Silence)", "Idle"]);
    send_frames(&mut call, 299..400, false).assert_silent();
    assert_eq!(call.status(ALICE).dropped, 0);
}

#[test]
fn the_last_words_leave_although_the_phone_stops_sending() {
    let mut call = with_phone(Ptt::Voice, |_| {});
    send_frames(&mut call, 0..10, false);
    send_frames(&mut call, 10..11, true);

    assert_eq!(
        frames_at(call.advance(secs(1)).assert_events(["alice Released(Silence)", "Idle"]), BOB),
        Vec::from_iter(2..11)
    );
}

#[test]
fn speech_waits_for_the_floor_only_while_it_lasts() {
    let mut call = with_phone(Ptt::Voice, |_| {});
    call.request(BOB);
    send_frames(&mut call, 0..10, true).assert_events(["alice Queued 1"]);
    send_frames(&mut call, 10..70, false).assert_events(["alice Dequeued(Withdrawn)"]);

    send_frames(&mut call, 70..95, true);
    call.release(BOB);

    assert_eq!(frames_at(&call.advance(secs(1)), CAROL), Vec::from_iter(60..95));
}

#[test]
fn a_revoked_voice_must_pause_before_it_asks_again() {
    let mut call = with_phone(Ptt::Voice, |call| call.timers.stop_talking = secs(2));
    let events = ["alice Granted at 0", "alice Revoked 2", "alice Released(Revoked)", "Idle"];

    send_frames(&mut call, 0..400, true).assert_events(events);
    send_frames(&mut call, 400..450, false).assert_silent();
    send_frames(&mut call, 450..451, true).assert_events(["alice Granted at 0"]);
}

#[test]
fn a_floor_from_call_control_lasts_until_the_phone_has_spoken_and_paused() {
    let mut call = with_phone(Ptt::Voice, |_| {});
    send_frames(&mut call, 0..100, false);
    call.act(FloorAction::Request { leg: ALICE.id(), priority: None });

    assert_eq!(frames_at(send_frames(&mut call, 100..300, false).assert_events([]), BOB), Vec::from_iter(100..300));
    send_frames(&mut call, 300..301, true);
    send_frames(&mut call, 301..360, false).assert_events(["alice Released(Silence)", "Idle"]);
}

#[test]
fn speech_is_kept_until_the_upstream_has_granted_the_floor() {
    let mut call = with_phone(Ptt::Voice, |_| {});
    call.set(ERIN, |server| server.upstream = true);
    send_frames(&mut call, 0..20, false);
    assert_eq!(send_frames(&mut call, 20..30, true).to(ERIN), ["Request alice"]);

    let route = track(true, "member", &[ALICE.id().0]);
    call.send(ERIN, MessageType::Granted, &[Field::Duration(20), Field::Ssrc(ALICE.rtp_ssrc()), tracked(&route)]);

    let outcome = call.advance(secs(1));
    assert_eq!(frames_at(&outcome, ERIN), Vec::from_iter(10..30));
    assert_eq!(outcome.to(ERIN).last().unwrap(), "Release");
}

fn tones(tap: &Tap<ToMixer>) -> Vec<Tone> {
    let tone = |input| match input {
        ToMixer::Phones(ToPhones::Play { leg, tone, .. }) => Some((leg, tone)),
        _ => None,
    };
    let tones = std::iter::from_fn(|| tap.pop()).filter_map(tone);
    tones.inspect(|(leg, _)| assert_eq!(*leg, ALICE.id())).map(|(_, tone)| tone).collect()
}

#[test]
fn a_phone_is_played_a_tone_for_each_decision_that_it_has_not_made_itself() {
    let mut call = with_phone(Ptt::Dtmf, |call| call.timers.queued = Some(secs(1)));
    let tap = call.attach_codec_thread();
    press(&mut call, STAR, 1);
    press(&mut call, STAR, 2);
    press(&mut call, HASH, 3);
    assert_eq!(tones(&tap), [Tone::Granted; 2]);

    call.request(BOB);
    press(&mut call, STAR, 4);
    assert_eq!(tones(&tap), []);
    call.advance(secs(1));
    assert_eq!(tones(&tap), [Tone::Denied]);

    press(&mut call, STAR, 5);
    call.release(BOB);
    call.act(FloorAction::Revoke(ALICE.id()));
    call.advance(secs(10));
    assert_eq!(tones(&tap), [Tone::Granted, Tone::CutOff]);

    press(&mut call, STAR, 6);
    call.advance(secs(10));
    assert_eq!(tones(&tap), [Tone::Granted, Tone::CutOff], "a muted phone has run into T1");

    call.set(ALICE, |alice| alice.receive_only = true);
    press(&mut call, STAR, 7);
    assert_eq!(tones(&tap), [Tone::Denied]);
}

#[test]
fn the_talker_of_an_ambient_call_is_played_no_tone() {
    let mut call = with_phone(Ptt::Voice, |_| {});
    let tap = call.attach_codec_thread();

    call.configure(|call| {
        call.kind = CallKind::Ambient;
        call.talker = Some("alice".into());
    });

    assert_eq!(call.talkers(), ["alice"]);
    assert_eq!(tones(&tap), []);
}

/// `live-phones.hex` is the export of this call by the first version that had phones. It is never regenerated.
#[test]
fn the_live_state_of_the_first_version_with_phones_is_read() {
    let mut call = with_phone(Ptt::Dtmf, |call| call.mode = FloorMode::MultiTalker);
    let format = floorplane_engine::Format { payload_type: Some(96), codec: Some(Codec::AmrWb), ..Default::default() };
    call.put(BOB, |bob| {
        bob.transport.floor = None;
        bob.participant.ptt = Ptt::Voice;
        bob.participant.format = format;
    });
    press(&mut call, STAR, 1);
    call.talk_for(BOB, millis(60));
    call.recognise_speech(BOB, millis(200));
    let fixture = include_str!("../fixtures/live-phones.hex").split_whitespace().collect::<String>();

    call.take_over_from(&hex::decode(fixture).unwrap()).unwrap();

    assert_eq!(call.talkers(), ["alice", "bob"]);
    assert_eq!(frames_at(&call.advance(secs(1)), CAROL), [1, 2, 3]);
}

#[test]
fn a_take_over_keeps_a_press_and_the_delayed_speech() {
    let mut call = with_phone(Ptt::Dtmf, |call| call.queue_depth = 0);
    call.request(BOB);
    key(&mut call, STAR, (1, 0), First).assert_events(["alice Denied 1"]);
    call.take_over();
    key(&mut call, STAR, (2, 0), End).assert_events([]);

    let mut call = with_phone(Ptt::Voice, |_| {});
    send_frames(&mut call, 0..10, false);
    send_frames(&mut call, 10..11, true);
    call.take_over();
    call.attach_codec_thread();
    assert_eq!(frames_at(send_frames(&mut call, 11..21, true).assert_events([]), BOB), Vec::from_iter(2..12));
}
