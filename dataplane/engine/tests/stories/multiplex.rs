//! Simultaneous sessions (TS 23.379 §10.8). Carol has one. Her calls 0, 1 and 2 each have one other member.

use floorplane_engine::{CallRelease, LegConfig};

use crate::support::multiplex::*;
use crate::support::sessions::*;
use crate::support::workers::TestNode;
use crate::support::*;

use MessageType::{Release, Request, UnicastMediaFlowControl};

const OTHERS: [Member; 3] = [ALICE, DAVE, ERIN];
const DISCONNECT: CallRelease = CallRelease::Disconnect { cause: None };

/// The calls, and Carol's session, which is in none of them yet. A `max_heard` of 0 is no limit.
fn ready(max_heard: u8, edit: impl FnOnce(&mut LegConfig)) -> TestCall {
    let mut call = TestCall::quiet(1);
    call.open(1, 3..4, Urgency::Normal);
    call.open(2, 4..5, Urgency::Normal);
    call.multiplex(CAROL, max_heard, edit).assert_silent();
    call
}

fn in_three_calls(max_heard: u8) -> TestCall {
    let mut call = ready(max_heard, |_| {});
    for number in 0..3 {
        call.enter(CAROL, number, |_| {});
        call.acknowledge_in(CAROL, number, ACCEPTED);
    }
    call
}

/// Each of these calls' other members sends one packet. Returns the calls that Carol hears.
fn heard(call: &mut TestCall, talking: &[usize]) -> Vec<usize> {
    call.advance(FRAME);
    let mut is_heard = |member| call.speak(member).to(CAROL).iter().any(|what| what.starts_with("RTP"));
    talking.iter().copied().filter(|&number| is_heard(OTHERS[number])).collect()
}

fn with_talkers(max_heard: u8) -> TestCall {
    let mut call = in_three_calls(max_heard);
    OTHERS.into_iter().for_each(|member| _ = call.request(member));
    call
}

#[test]
fn each_call_is_connected_and_disconnected_by_itself() {
    let mut call = ready(0, |_| {});
    assert_eq!(call.enter(CAROL, 0, |_| {}).by_call(CAROL), ["0: Connect call0", "0: Idle"]);
    assert_eq!(call.enter(CAROL, 1, |_| {}).by_call(CAROL), ["1: Connect call1", "1: Idle"]);
    assert_eq!(call.session(CAROL), Some(SessionStatus::Connecting));

    let accepted = call.acknowledge_in(CAROL, 1, ACCEPTED);
    assert_eq!(&*accepted.assert_events(["carol Connected on carol's"]).events[0].call.as_ref().unwrap().1, "call1");
    assert_eq!(call.exactly_after(secs(2)).by_call(CAROL), ["0: Connect call0"]);
    assert_eq!(call.acknowledge_in(CAROL, 0, ACCEPTED).by_call(CAROL), ["0: Idle"]);

    assert_eq!(call.exit(CAROL, 0, DISCONNECT).by_call(CAROL), ["0: Disconnect call0"]);
    assert_eq!(call.session(CAROL), Some(SessionStatus::Connected));
    assert_eq!(call.exit(CAROL, 1, DISCONNECT).by_call(CAROL), ["1: Disconnect call1"]);
    call.acknowledge_in(CAROL, 1, ACCEPTED).assert_silent();
    assert_eq!(call.session(CAROL), Some(SessionStatus::Releasing));
    assert_eq!(call.advance(secs(60)).by_call(CAROL), ["0: Disconnect call0"; 2]);
    assert_eq!(call.session(CAROL), Some(SessionStatus::Idle));
    assert_eq!(call.session_status(CAROL).sent[Channel::Floor as usize].packets, 10);
    assert_eq!(call.size(), (3, 4));
}

#[test]
fn refusing_one_call_leaves_the_others() {
    let mut call = ready(0, |_| {});
    (0..2).for_each(|number| _ = call.enter(CAROL, number, |_| {}));
    call.acknowledge_in(CAROL, 0, ACCEPTED);

    let refused = call.acknowledge_in(CAROL, 1, BUSY);

    assert_eq!(refused.assert_events(["carol Refused 1 on carol's"]).by_call(CAROL), ["1: Disconnect call1 cause 0"]);
    assert!(call.request(DAVE).to(CAROL).is_empty());
    assert_eq!(call.request(ALICE).by_call(CAROL), ["0: Taken alice"]);
    call.exit(CAROL, 1, CallRelease::Silent).assert_silent();
    assert_eq!(call.advance(secs(2)).by_call(CAROL), ["1: Disconnect call1 cause 0"]);
}

#[test]
fn disconnect_is_not_repeated_into_the_next_call() {
    let mut call = in_three_calls(0);
    call.exit(CAROL, 0, DISCONNECT);
    call.exit(CAROL, 1, DISCONNECT);

    // With the same SSRCs an Acknowledge is ambiguous, so the Connect waits for the answer to the Disconnect.
    call.enter(CAROL, 0, |_| {}).assert_silent();
    assert_eq!(call.acknowledge_in(CAROL, 0, ACCEPTED).by_call(CAROL), ["0: Connect call0", "0: Idle"]);
    call.acknowledge_in(CAROL, 0, ACCEPTED).assert_events(["carol Connected on carol's"]);
    let again = call.enter(CAROL, 1, |leg| {
        leg.participant.floor_ssrc = Some(floor_ssrc(9));
        leg.multiplexed.as_mut().unwrap().local_ssrc = local_ssrc(9);
    });
    assert_eq!(again.by_call(CAROL), ["9: Connect call1", "9: Idle"]);
    call.acknowledge_in(CAROL, 9, ACCEPTED);

    call.advance(secs(60)).assert_silent();
}

#[test]
fn message_goes_to_the_call_that_its_header_names() {
    let mut call = in_three_calls(0);

    let granted = call.send_in(CAROL, 1, Request, &[]);

    granted.assert_sent(["carol: Granted", "dave: Taken carol"]).assert_field(CAROL, Field::Ssrc(audio_ssrc(1)));
    assert_eq!(granted.by_call(CAROL), ["1: Granted"]);
    call.request(CAROL).assert_dropped(DropReason::UnknownCall);
    call.acknowledge(CAROL, BUSY).assert_dropped(DropReason::UnknownCall);
    let two = [(Release, 1), (Request, 2)].map(|(kind, to)| with_ssrc(&CAROL.message(kind, &[]), local_ssrc(to)));
    let outcome = call.send_bytes(CAROL, Channel::Floor, &two.concat());
    assert_eq!(outcome.by_call(CAROL).len(), 2);
    assert_eq!([outcome.to(DAVE), outcome.to(ERIN)], [["Idle"], ["Taken carol"]]);
    call.exit(CAROL, 0, CallRelease::Silent);
    call.send_in(CAROL, 0, Request, &[]).assert_dropped(DropReason::UnknownCall);
}

#[test]
fn speech_goes_to_the_call_that_has_given_its_ssrc() {
    let mut call = in_three_calls(0);
    call.send_in(CAROL, 0, Request, &[]);
    call.send_in(CAROL, 1, Request, &[]);

    call.speak_with(CAROL, audio_ssrc(0)).assert_sent(["alice: RTP carol"]);
    call.speak_with(CAROL, audio_ssrc(1)).assert_sent(["dave: RTP carol"]);
    call.speak_with(CAROL, audio_ssrc(2)).assert_dropped(DropReason::NoFloor);

    call.exit(CAROL, 0, DISCONNECT);
    call.advance(secs(1));
    call.speak_with(CAROL, audio_ssrc(0)).assert_dropped(DropReason::UnknownCall);
    assert_eq!(call.status_in(CAROL, 1).received[Channel::Media as usize].packets, 1);
}

#[test]
fn speech_with_the_clients_own_ssrc_passes_only_while_one_call_can_be_meant() {
    let mut call = in_three_calls(0);
    call.speak(CAROL).assert_dropped(DropReason::NoFloor);
    call.send_in(CAROL, 0, Request, &[]);
    assert_eq!(call.speak(CAROL).to(ALICE).last().unwrap(), "RTP carol");

    call.send_in(CAROL, 1, Request, &[]);
    call.speak(CAROL).assert_dropped(DropReason::UnknownCall);
    call.send_in(CAROL, 0, Release, &[]);
    call.advance(millis(199));
    call.speak(CAROL).assert_dropped(DropReason::UnknownCall);
    call.advance(millis(1));

    assert_eq!(call.speak(CAROL).to(DAVE).last().unwrap(), "RTP carol");
}

#[test]
fn speech_that_goes_on_after_its_call_has_ended_never_reaches_another() {
    for mode in [FloorMode::Single, FloorMode::None] {
        let mut call = ready(0, |_| {});
        call.configure(|config| config.mode = mode);
        call.configure_call(1, |config| config.mode = FloorMode::None);
        call.enter(CAROL, 0, |_| {});
        call.acknowledge_in(CAROL, 0, ACCEPTED);
        call.send_in(CAROL, 0, Request, &[]);
        assert_eq!(call.speak(CAROL).to(ALICE).last().unwrap(), "RTP carol");

        call.exit(CAROL, 0, DISCONNECT);
        call.enter(CAROL, 1, |_| {});
        call.acknowledge_in(CAROL, 1, ACCEPTED);
        for _ in 0..500 {
            call.speak(CAROL).assert_dropped(DropReason::UnknownCall);
            call.advance(FRAME);
        }

        call.acknowledge_in(CAROL, 0, ACCEPTED);
        call.advance(millis(200));
        call.speak(CAROL).assert_sent(["dave: RTP carol"]);
    }
}

/// Carol talks in call 0, and misses its Disconnect. Call 1 has no floor control, so it would take any speech of hers.
fn talks_on_in_an_ended_call() -> TestCall {
    let mut call = in_three_calls(0);
    call.send_in(CAROL, 0, Request, &[]);
    call.speak(CAROL);
    call.exit(CAROL, 0, DISCONNECT);
    call.configure_call(1, |config| config.mode = FloorMode::None);
    call
}

#[test]
fn speech_of_an_ended_call_stays_out_of_the_others_when_a_further_one_ends() {
    let mut call = talks_on_in_an_ended_call();
    for _ in 0..600 {
        call.advance(FRAME);
        call.speak(CAROL);
    }

    call.exit(CAROL, 2, DISCONNECT);

    call.speak(CAROL).assert_dropped(DropReason::UnknownCall);
}

#[test]
fn speech_of_an_ended_call_stays_out_of_the_others_when_the_session_enters_it_again() {
    for number in [0, 9] {
        let mut call = talks_on_in_an_ended_call();

        call.enter(CAROL, 0, |leg| {
            leg.participant.floor_ssrc = Some(floor_ssrc(number));
            leg.multiplexed.as_mut().unwrap().local_ssrc = local_ssrc(number);
        });

        call.speak(CAROL).assert_dropped(DropReason::UnknownCall);
    }
}

#[test]
fn acknowledge_confirms_the_end_of_a_call_whose_ssrcs_the_next_one_has() {
    let mut call = talks_on_in_an_ended_call();
    call.enter(CAROL, 0, |_| {});

    call.acknowledge_in(CAROL, 0, ACCEPTED);
    call.advance(millis(200));

    call.speak(CAROL).assert_sent(["dave: RTP carol"]);
}

#[test]
fn ssrc_of_a_call_that_the_client_has_left_is_free_once_its_speech_has_ended() {
    let mut call = in_three_calls(0);
    call.change_in(CAROL, 0, |leg| leg.participant.ssrc = Some(CAROL.rtp_ssrc()));
    call.exit(CAROL, 0, DISCONNECT);
    call.acknowledge_in(CAROL, 0, ACCEPTED);
    call.send_in(CAROL, 1, Request, &[]);
    for _ in 0..50 {
        call.advance(FRAME);
        call.speak(CAROL).assert_dropped(DropReason::UnknownCall);
    }
    call.take_over();

    call.advance(millis(500));

    assert_eq!(call.speak(CAROL).to(DAVE).last().unwrap(), "RTP carol");
}

#[test]
fn taken_for_the_next_talker_frees_the_clients_own_ssrc_for_another_call() {
    let mut call = in_three_calls(0);
    call.send_in(CAROL, 0, Request, &[]);
    call.request(ALICE);
    // Her Floor Release is lost, and the floor passes on without Floor Idle.
    assert_eq!(call.advance(secs(4)).by_call(CAROL), ["0: Taken alice"]);
    call.advance(millis(500));

    call.send_in(CAROL, 1, Request, &[]);

    assert_eq!(call.speak(CAROL).to(DAVE).last().unwrap(), "RTP carol");
}

#[test]
fn taken_for_a_second_talker_does_not_end_the_clients_burst() {
    for (mode, is_first) in [(FloorMode::Dual, true), (FloorMode::Dual, false), (FloorMode::MultiTalker, true)] {
        let mut call = in_three_calls(0);
        call.configure(|config| config.mode = mode);
        if is_first {
            call.set(ALICE, |alice| alice.class = Class::Emergency);
            call.send_in(CAROL, 0, Request, &[]);
            call.request(ALICE);
        } else {
            call.change_in(CAROL, 0, |leg| leg.participant.class = Class::Emergency);
            call.request(ALICE);
            call.send_in(CAROL, 0, Request, &[]);
        }
        // Another SSRC makes the call announce Alice again.
        call.speak_with(ALICE, Ssrc(7));

        call.advance(secs(1));

        assert_eq!(call.speak(CAROL).to(ALICE).last().unwrap(), "RTP carol");
    }
}

/// Carol talks with one SSRC in all calls, and sometimes in two at once. Each packet says which call she meant, and is up
/// to 180 ms late. She hears of only some of the Floor Revokes.
#[test]
fn speech_never_reaches_a_call_that_it_was_not_meant_for() {
    let mut passed = 0;
    for seed in 0..40_u64 {
        let mut state = seed;
        let mut draw = |below: u64| {
            state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
            (state >> 33) % below
        };
        let mut call = in_three_calls(0);
        (0..3).for_each(|number| _ = call.configure_call(number, |config| config.mode = FloorMode::CutIn));
        let mut talks = [false; 3];
        let mut under_way = Vec::new();
        for frame in 0..1500 {
            let number = draw(3) as usize;
            match draw(60) {
                0 if !talks[number] => {
                    talks[number] = !call.send_in(CAROL, number as u32, Request, &[]).sent.is_empty()
                }
                1..=3 if talks[number] => {
                    call.send_in(CAROL, number as u32, Release, &[]);
                    talks[number] = false;
                }
                4 => {
                    call.request(OTHERS[number]);
                    call.release(OTHERS[number]);
                    talks[number] &= draw(2) == 0;
                }
                5 => call.take_over(),
                _ => {}
            }
            under_way.extend((0..3).filter(|&number| talks[number]).map(|number| (frame + draw(10), number)));
            for (_, meant) in Vec::from_iter(under_way.extract_if(.., |(due, _)| *due == frame)) {
                let outcome = call.speak(CAROL);
                for (number, other) in OTHERS.into_iter().enumerate() {
                    let hears = outcome.to(other).iter().any(|what| what == "RTP carol");
                    assert!(!hears || number == meant, "seed {seed}, frame {frame}: {meant} went to {number}");
                    passed += usize::from(hears);
                }
            }
            call.advance(FRAME);
        }
    }
    assert!(passed > 5_000, "only {passed} packets passed");
}

#[test]
fn client_stops_the_media_of_one_call() {
    let mut call = with_talkers(0);
    assert_eq!(heard(&mut call, &[0, 1, 2]), [0, 1, 2]);

    call.send_in(CAROL, 1, UnicastMediaFlowControl, &[Field::MediaFlow(false)]).assert_silent();

    assert_eq!(heard(&mut call, &[0, 1, 2]), [0, 2]);
    assert_eq!(call.release(DAVE).by_call(CAROL), ["1: Idle"]);
    call.request(DAVE);
    call.send_in(CAROL, 1, UnicastMediaFlowControl, &[Field::MediaFlow(true)]);
    assert_eq!(heard(&mut call, &[0, 1, 2]), [0, 1, 2]);
}

#[test]
fn call_that_began_first_is_heard_until_it_ends() {
    let mut call = with_talkers(1);
    assert_eq!(heard(&mut call, &[1]), [1]);
    assert_eq!(heard(&mut call, &[0, 1, 2]), [1]);
    assert_eq!(call.status_in(CAROL, 0).withheld, Some(1));

    call.release(DAVE);
    assert_eq!(heard(&mut call, &[2, 0]), [2]);
    call.send_in(CAROL, 2, UnicastMediaFlowControl, &[Field::MediaFlow(false)]);
    assert_eq!(heard(&mut call, &[2, 0]), [0]);

    // A pause in speech does not lose the place, but a talker who has stopped sending does.
    call.request(DAVE);
    call.advance(millis(460));
    assert_eq!(heard(&mut call, &[1]), []);
    assert_eq!(heard(&mut call, &[1]), [1]);
    call.change_in(CAROL, 1, |leg| leg.participant.hold = true);
    assert_eq!(heard(&mut call, &[1, 0]), [0]);
}

#[test]
fn urgency_and_then_priority_decide_which_calls_are_heard() {
    let mut call = with_talkers(2);
    let all = [0, 1, 2];
    assert_eq!((heard(&mut call, &[0]), heard(&mut call, &all)), (vec![0], vec![0, 1]));

    call.change_in(CAROL, 2, |leg| leg.multiplexed.as_mut().unwrap().hearing_priority = 1);
    assert_eq!(heard(&mut call, &[2, 1, 0]), [2, 0], "the later of two equal calls gives way");
    call.configure_call(1, |config| config.urgency = Urgency::ImminentPeril);
    assert_eq!(heard(&mut call, &[1, 0, 2]), [1, 2]);

    call.multiplex(CAROL, 1, |_| {}).assert_silent();
    assert_eq!(heard(&mut call, &[1, 0, 2]), [1]);
    call.configure_call(0, |config| config.urgency = Urgency::Emergency);
    assert_eq!(heard(&mut call, &all), [0]);
}

#[test]
fn two_talkers_with_one_ssrc_are_not_both_heard() {
    let mut call = with_talkers(0);
    let mut hears =
        |member| call.speak_with(member, ALICE.rtp_ssrc()).to(CAROL).iter().any(|what| what.starts_with("RTP"));

    assert_eq!([ALICE, DAVE, ALICE, DAVE].map(&mut hears), [true, false, true, false]);
}

#[test]
fn every_call_follows_what_is_learned_behind_a_nat() {
    let mut call = ready(0, |leg| leg.transport.nat_ip = Some(nat(0).ip()));
    (0..2).for_each(|number| _ = call.enter(CAROL, number, |_| {}));
    let request = |number| with_ssrc(&CAROL.message(Request, &[]), local_ssrc(number));

    let opened = call.send_from(nat(5002), Channel::Floor, &[]);
    opened.assert_events(["Learned Floor 198.51.100.7:5002 on carol's"]);
    assert_eq!(opened.on("198.51.100.7:5002"), ["Connect call0", "Connect call1", "Idle", "Idle"]);
    (0..2).for_each(|number| _ = call.send_from(nat(5002), Channel::Floor, &acknowledgement(number, ACCEPTED)));
    call.send_from(nat(5000), Channel::Media, &[]);
    call.enter(CAROL, 2, |_| {}).assert_sent(["198.51.100.7:5002: Connect call2", "198.51.100.7:5002: Idle"]);
    call.send_from(nat(5002), Channel::Floor, &acknowledgement(2, ACCEPTED));
    call.request(DAVE);
    call.speak(DAVE).assert_sent(["198.51.100.7:5000: RTP dave"]);

    // The NAT loses its mapping. The SSRC of any of the calls proves who sends from the new port.
    call.advance(secs(1));
    call.send_from(nat(6002), Channel::Floor, &request(7)).assert_dropped(DropReason::UnknownSource);
    let mut moved = call.send_from(nat(6002), Channel::Floor, &request(0)).on("198.51.100.7:6002");
    moved.sort();
    assert_eq!(moved, ["Granted", "Idle", "Taken dave"]);
    call.exit(CAROL, 1, DISCONNECT).assert_sent(["198.51.100.7:6002: Disconnect call1"]);
}

#[test]
fn keep_alive_counts_for_every_call() {
    let mut call = in_three_calls(0);
    (0..3).for_each(|number| _ = call.change_in(CAROL, number, |leg| leg.expiry = Some(secs(10))));
    for _ in 0..3 {
        call.advance(secs(9)).assert_events([]);
        call.send_bytes(CAROL, Channel::Media, &[]).assert_silent();
    }

    call.exactly_after(secs(10)).assert_events(["carol LegExpired on carol's"; 3]);
}

#[test]
fn report_reaches_the_other_party_of_only_its_own_call() {
    let mut call = in_three_calls(0);
    (0..2).for_each(|number| _ = call.configure_call(number, |config| config.kind = CallKind::Private));
    let mut report =
        |ssrc: Ssrc| call.send_bytes(CAROL, Channel::Media, &[&[0x80, 201, 0, 1][..], &ssrc.0.to_be_bytes()].concat());

    report(audio_ssrc(1)).assert_sent(["10.1.0.3:4001 by the RTCP port: Report"]);
    report(CAROL.rtp_ssrc()).assert_dropped(DropReason::RtcpReport);
}

#[test]
fn take_over_keeps_the_talker_the_calls_heard_and_the_disconnects() {
    let mut call = in_three_calls(1);
    call.request(ALICE);
    call.request(DAVE);
    assert_eq!(heard(&mut call, &[1, 0]), [1]);
    call.exit(CAROL, 2, DISCONNECT);

    call.take_over();

    assert_eq!(heard(&mut call, &[0, 1]), [1]);
    call.release(ALICE);
    call.send_in(CAROL, 0, Request, &[]);
    call.speak(CAROL);
    call.take_over();
    call.speak(CAROL).assert_sent(["alice: RTP carol"]);
    assert_eq!(call.advance(secs(2)).by_call(CAROL), ["2: Disconnect call2"]);
    call.acknowledge_in(CAROL, 2, ACCEPTED);
    assert!(call.advance(secs(60)).by_call(CAROL).iter().all(|what| what.ends_with("Idle")));
}

#[test]
fn talker_goes_on_after_a_failover() {
    let mut call = in_three_calls(0);
    call.send_in(CAROL, 0, Request, &[]);

    call.stand_by(7);
    call.serve(0);

    assert_eq!(call.speak_with(CAROL, audio_ssrc(0)).to(ALICE), ["Taken carol", "RTP carol"]);
}

#[test]
fn burst_from_before_a_restart_does_not_go_on_in_a_call_without_floor_control() {
    let mut call = in_three_calls(0);
    call.configure_call(1, |config| config.mode = FloorMode::None);
    call.send_in(CAROL, 0, Request, &[]);

    call.restart();
    (0..3).for_each(|number| _ = call.resume_call(number));

    for _ in 0..100 {
        call.advance(FRAME);
        call.speak(CAROL).assert_dropped(DropReason::UnknownCall);
    }
    call.advance(millis(500));
    call.speak(CAROL).assert_sent(["dave: RTP carol"]);
}

#[test]
fn client_with_its_own_ssrc_can_talk_right_after_a_restart() {
    let mut call = in_three_calls(0);
    call.restart();
    (0..3).for_each(|number| _ = call.resume_call(number));

    call.send_in(CAROL, 1, Request, &[]);

    assert_eq!(call.speak(CAROL).to(DAVE).last().unwrap(), "RTP carol");
}

#[test]
fn calls_may_be_on_other_workers() {
    let mut node = TestNode::with(&[0]);
    node.open(1, 1);
    node.join(DAVE, 1, 1);
    node.workers[2].multiplex(CAROL, 1, |_| {});
    for number in 0..2 {
        let expected = [format!("{number}: Connect call{number}"), format!("{number}: Idle")];
        assert_eq!(node.enter(CAROL, 2, number).by_call(CAROL), expected);
    }

    let granted = node.on(2, |worker| worker.send_in(CAROL, 1, Request, &[]));
    assert_eq!((granted.by_call(CAROL), granted.to(DAVE)), (vec!["1: Granted".into()], vec!["Taken carol".into()]));
    assert_eq!(node.on(2, |worker| worker.speak(CAROL)).to(DAVE).last().unwrap(), "RTP carol");
    node.on(2, |worker| worker.send_in(CAROL, 1, Release, &[]));

    node.request(ALICE);
    node.request(DAVE);
    node.speak(ALICE).assert_sent(["carol: RTP alice"]);
    node.speak(DAVE).assert_silent();
    node.configure(1, |config| config.urgency = Urgency::Emergency);
    node.speak(DAVE).assert_sent(["carol: RTP dave"]);
    node.speak(ALICE).assert_silent();
}
