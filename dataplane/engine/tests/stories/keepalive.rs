//! The node's own RTCP reports, and members who vanish without leaving.

use floorplane_engine::{OneStream, RtcpPort};
use floorplane_wire::RtpView;

use crate::outcome::Outcome;
use crate::support::*;

const REPORT: [u8; 8] = [0x80, 201, 0, 1, 0, 0, 0, 7];
const KEEP_ALIVE: [u8; 0] = [];

/// A call without floor control, whose members get their reports on their media ports.
fn call_of(members: u16) -> TestCall {
    let mut call = TestCall::quiet(0);
    call.configure(|call| call.mode = FloorMode::None);
    for member in (0..members).map(Member) {
        call.put(member, |leg| leg.transport.rtcp = RtcpPort::Multiplexed);
    }
    call
}

fn make_phone(call: &mut TestCall, member: Member) {
    call.put(member, |leg| {
        leg.transport.floor = None;
        leg.participant.one_stream = OneStream::InGroups;
    });
}

fn reports(outcome: &Outcome, member: Member) -> usize {
    outcome.to(member).iter().filter(|what| *what == "Report").count()
}

/// The reports that a member gets in a minute, once they have settled into their interval.
fn reports_in_a_minute(call: &mut TestCall, member: Member) -> usize {
    call.advance(secs(60));
    reports(&call.advance(secs(60)), member)
}

fn word(bytes: &[u8], index: usize) -> u32 {
    u32::from_be_bytes(bytes.as_chunks().0[index])
}

fn show_life(call: &mut TestCall, packet: &[u8], interval: Duration) {
    for _ in 0..3 {
        call.advance(interval);
        call.send_bytes(BOB, Channel::Media, packet);
    }
}

fn bob_hears(call: &mut TestCall) -> bool {
    !call.speak(ALICE).bytes(BOB).is_empty()
}

#[test]
fn reports_go_to_a_leg_without_floor_control_and_to_one_that_sends_its_own() {
    let mut call = call_of(3);
    call.put(ALICE, |alice| alice.transport.floor = None);
    call.send_bytes(BOB, Channel::Media, &REPORT);

    assert_eq!([ALICE, BOB, CAROL].map(|member| reports_in_a_minute(&mut call, member)), [12, 12, 0]);
    call.take_over();
    assert_eq!([ALICE, BOB, CAROL].map(|member| reports_in_a_minute(&mut call, member)), [12, 12, 0]);
}

#[test]
fn given_interval_replaces_the_default_and_holds_during_a_hold() {
    let mut call = call_of(2);
    make_phone(&mut call, ALICE);
    call.put(ALICE, |alice| alice.keepalive = Some(Duration::ZERO));
    call.put(BOB, |bob| bob.keepalive = Some(secs(20)));
    call.set(BOB, |bob| bob.hold = true);

    assert_eq!([ALICE, BOB].map(|member| reports_in_a_minute(&mut call, member)), [0, 3]);
    call.leave(BOB);
    call.advance(secs(60)).assert_silent();
}

#[test]
fn frequent_changes_do_not_put_reports_off() {
    let mut call = call_of(1);
    let mut count = 0;
    for _ in 0..60 {
        make_phone(&mut call, ALICE);
        count += reports(&call.advance(secs(1)), ALICE);
    }
    assert!((11..=12).contains(&count), "{count}");
}

#[test]
fn reports_for_legs_that_joined_together_are_spread_out() {
    let mut call = call_of(2000);
    (0..2000).for_each(|member| make_phone(&mut call, Member(member)));
    call.advance(secs(10));

    let counts: Vec<_> = (0..500).map(|_| call.advance(millis(10)).sent.len()).collect();

    assert_eq!(counts.iter().sum::<usize>(), 2000);
    assert!(counts.iter().all(|&count| count <= 8), "{counts:?}");
}

#[test]
fn report_describes_the_stream_that_the_phone_gets() {
    let mut call = call_of(2);
    make_phone(&mut call, BOB);
    assert_eq!(call.send_bytes(BOB, Channel::Media, &REPORT).drops, []);
    let before = call.advance(secs(8));
    let spoken_at = call.now();
    let speech = call.speak(ALICE);
    let during = call.advance(secs(5));
    call.advance(secs(5));
    let after = call.advance(secs(5));

    let rtp = RtpView::parse(speech.bytes(BOB)[0]).unwrap();
    for (outcome, packet_type) in [(&before, 201), (&during, 200), (&after, 201)] {
        let report = outcome.bytes(BOB)[0];
        assert_eq!((report[1], word(report, 1)), (packet_type, rtp.ssrc().0));
    }
    let report = during.bytes(BOB)[0];
    let seconds = f64::from(word(report, 2)) + f64::from(word(report, 3)) / 2_f64.powi(32);
    let elapsed = seconds - spoken_at.as_nanos() as f64 / 1e9;
    assert!((f64::from(word(report, 4).wrapping_sub(rtp.timestamp())) - elapsed * 16_000.0).abs() < 1.0);
    assert_eq!((word(report, 5), word(report, 6)), (1, "alice".len() as u32));
}

#[test]
fn party_of_a_private_call_gets_reports_only_while_the_other_sends_none() {
    let mut call = call_of(2);
    call.configure(|call| call.kind = CallKind::Private);
    call.put(BOB, |bob| bob.transport.floor = None);
    for _ in 0..10 {
        call.send_bytes(ALICE, Channel::Media, &REPORT).assert_sent(["bob: Report"]);
        assert_eq!(reports(&call.advance(secs(4)), BOB), 0);
    }
    assert_eq!(reports_in_a_minute(&mut call, BOB), 12);
}

#[test]
fn end_to_end_call_has_reports_only_if_they_are_asked_for() {
    let mut call = call_of(1);
    call.configure(|call| call.end_to_end = true);
    make_phone(&mut call, ALICE);
    assert_eq!(reports_in_a_minute(&mut call, ALICE), 0);

    call.put(ALICE, |alice| alice.keepalive = Some(secs(10)));
    assert_eq!(reports_in_a_minute(&mut call, ALICE), 6);
}

#[test]
fn member_who_stops_showing_life_is_sent_no_speech_until_its_next_packet() {
    for packet in [&REPORT[..], &KEEP_ALIVE] {
        let mut call = call_of(3);
        show_life(&mut call, packet, secs(5));

        call.talk_for(ALICE, secs(59)).assert_events([]);
        call.talk_for(ALICE, secs(7)).assert_events(["bob Vanished"]);
        call.take_over();
        call.speak(ALICE).assert_sent(["carol: RTP alice"]);
        assert!(call.status(BOB).has_vanished && !call.status(BOB).takes_media);

        call.send_bytes(BOB, Channel::Media, packet).assert_events(["bob Returned"]);
        assert!(bob_hears(&mut call));
    }
}

#[test]
fn vanished_member_is_sent_an_emergency_and_returns_with_a_change() {
    let mut call = call_of(2);
    show_life(&mut call, &REPORT, secs(5));
    call.talk_for(ALICE, secs(66)).assert_events(["bob Vanished"]);

    call.configure(|call| call.urgency = Urgency::Emergency);
    assert!(bob_hears(&mut call));
    call.configure(|call| call.urgency = Urgency::Normal);
    assert!(!bob_hears(&mut call));

    call.put(BOB, |_| {}).assert_events(["bob Returned"]);
    assert!(bob_hears(&mut call));
}

#[test]
fn radio_that_has_slept_or_been_on_hold_has_not_vanished() {
    let mut call = call_of(2);
    show_life(&mut call, &REPORT, secs(5));
    call.set(BOB, |bob| bob.hold = true);
    call.talk_for(ALICE, secs(120)).assert_events([]);
    call.set(BOB, |bob| bob.hold = false);
    call.advance(secs(3600));

    call.talk_for(ALICE, secs(25)).assert_events([]);
    assert!(bob_hears(&mut call));
}

#[test]
fn client_that_seldom_shows_life_is_given_longer() {
    let mut call = call_of(2);
    show_life(&mut call, &KEEP_ALIVE, secs(50));

    call.talk_for(ALICE, secs(199)).assert_events([]);
    call.talk_for(ALICE, secs(7)).assert_events(["bob Vanished"]);
}

#[test]
fn client_that_only_opens_its_nat_or_reports_as_a_talker_never_vanishes() {
    let mut call = call_of(2);
    show_life(&mut call, &KEEP_ALIVE, millis(100));
    for _ in 0..5 {
        call.talk_for(BOB, secs(5));
        call.send_bytes(BOB, Channel::Media, &REPORT);
    }

    call.talk_for(ALICE, secs(300)).assert_events([]);
}

#[test]
fn client_that_opens_its_nat_for_a_few_seconds_never_vanishes() {
    for packet in [&REPORT[..], &KEEP_ALIVE] {
        let mut call = call_of(2);
        show_life(&mut call, packet, secs(1));
        show_life(&mut call, packet, secs(1));

        call.talk_for(ALICE, secs(300)).assert_events([]);
    }
}

#[test]
fn client_whose_last_report_trails_each_of_its_bursts_never_vanishes() {
    let mut call = call_of(2);
    for _ in 0..5 {
        call.talk_for(BOB, secs(5));
        call.advance(secs(4));
        call.send_bytes(BOB, Channel::Media, &REPORT);
    }

    call.talk_for(ALICE, secs(300)).assert_events([]);
}

#[test]
fn frequent_signs_of_life_count_once_they_have_gone_on_and_speech_does_not_undo_them() {
    let mut call = call_of(2);
    for _ in 0..6 {
        show_life(&mut call, &KEEP_ALIVE, millis(500));
    }
    call.talk_for(BOB, secs(1));

    call.talk_for(ALICE, secs(66)).assert_events(["bob Vanished"]);
}

#[test]
fn phone_that_sends_all_the_time_vanishes_if_it_has_reported_on_what_it_hears() {
    let with_block = [&[0x81, 201, 0, 7][..], &[7; 28]].concat();
    let mut call = call_of(2);
    make_phone(&mut call, BOB);
    for _ in 0..3 {
        call.talk_for(BOB, secs(5));
        call.send_bytes(BOB, Channel::Media, &with_block);
    }

    call.talk_for(ALICE, secs(66)).assert_events(["bob Vanished"]);
}
