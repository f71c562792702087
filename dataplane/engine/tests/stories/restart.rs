//! Calls that are restored after a crash, from only what call control had stored.

use floorplane_engine::SEQUENCE_STEP;

use crate::support::bearers::*;
use crate::support::sessions::*;
use crate::support::*;

fn restarted(mut call: TestCall) -> TestCall {
    call.restart();
    call
}

#[test]
fn restoring_call_takes_no_packet_and_no_action() {
    let mut call = restarted(TestCall::of(2));

    call.request(ALICE).assert_dropped(DropReason::Unexpected).assert_events([]);
    call.speak(ALICE).assert_dropped(DropReason::Unexpected);
    call.act(FloorAction::Request { leg: BOB.id(), priority: None }).assert_silent().assert_events([]);

    assert!(call.talkers().is_empty());
}

#[test]
fn restoring_call_takes_changes_silently_and_runs_no_timer() {
    let mut call = restarted(TestCall::with(3, |call| call.idle_expiry = Some(secs(5))));

    let mut outcome = call.ask_implicitly(DAVE);
    outcome.extend(call.leave(CAROL));
    outcome.extend(call.put(BOB, |bob| bob.transport.floor = Some(nat(6002))));
    outcome.extend(call.configure(|call| call.urgency = Urgency::Emergency));
    outcome.extend(call.map(&north(1)));
    outcome.extend(call.advance(secs(3600)));

    outcome.assert_silent().assert_events([]);
    call.resume_call(0)
        .assert_sent(["north/control: Map call0 to north/0", "north/0, alice, 198.51.100.7:6002, dave: Idle"])
        .assert_field(ALICE, indicator(0x1400));
}

#[test]
fn one_floor_idle_for_all_follows_the_restored_number_and_is_repeated_by_t7() {
    for (restored, [first, second, third]) in [(700, [701, 702, 703]), (65_535, [0, 1, 2]), (65_534, [65_535, 0, 1])] {
        let mut call = restarted(TestCall::of(3));

        let outcome = call.resume_with(0, restored, Duration::ZERO);

        outcome.assert_sent(["alice, bob, carol: Idle"]);
        for member in [ALICE, BOB, CAROL] {
            outcome.assert_field(member, Field::SequenceNumber(first));
        }
        for number in [second, third] {
            call.exactly_after(secs(1))
                .assert_sent(["alice, bob, carol: Idle"])
                .assert_field(BOB, Field::SequenceNumber(number));
        }
        call.exactly_after(secs(28)).assert_silent().assert_events(["Inactive"]);
    }
}

#[test]
fn talker_from_before_has_to_ask_again() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call.restart();
    call.resume_call(0);

    call.speak(ALICE).assert_dropped(DropReason::NoFloor);
    call.request(ALICE).assert_sent(["alice: Granted", "bob: Taken alice"]);
    call.speak(ALICE).assert_sent(["bob: RTP alice"]);
}

#[test]
fn call_that_has_resumed_does_not_resume_again() {
    let mut call = restarted(TestCall::of(2));
    call.resume_call(0);
    call.request(ALICE);

    call.resume_with(0, 900, Duration::ZERO).assert_silent().assert_events([]);

    call.release(ALICE).assert_field(BOB, Field::SequenceNumber(3));
}

#[test]
fn empty_call_keeps_the_restored_number_for_its_first_member() {
    let mut call = restarted(TestCall::of(0));

    call.resume_with(0, 40, Duration::ZERO).assert_silent();

    call.join(ALICE).assert_sent(["alice: Idle"]).assert_field(ALICE, Field::SequenceNumber(41));
}

#[test]
fn ambient_talker_is_granted_again() {
    let mut call =
        restarted(TestCall::with(2, |call| (call.kind, call.talker) = (CallKind::Ambient, Some("bob".into()))));

    call.resume_with(0, 40, Duration::ZERO)
        .assert_sent(["bob: Granted", "alice: Taken bob"])
        .assert_field(ALICE, Field::SequenceNumber(41))
        .assert_events(["bob Granted at 0"]);

    call.speak(BOB).assert_sent(["alice: RTP bob"]);
    call.advance(secs(60)).assert_silent();
}

#[test]
fn calls_without_floor_control_pass_media_and_send_no_floor_idle() {
    for (kind, mode) in [(CallKind::Group, FloorMode::None), (CallKind::Relay, FloorMode::Single)] {
        let mut call = restarted(TestCall::with(2, |call| (call.kind, call.mode) = (kind, mode)));
        call.speak(ALICE).assert_dropped(DropReason::Unexpected);

        call.resume_call(0).assert_silent().assert_events([]);

        call.speak(ALICE).assert_sent(["bob: RTP alice"]);
        call.speak(BOB).assert_sent(["alice: RTP bob"]);
        call.advance(secs(60)).assert_silent().assert_events([]);
    }
}

#[test]
fn first_words_are_kept_only_in_a_call_that_nobody_has_answered() {
    for (members, heard) in [(1, &["Taken alice", "RTP alice"][..]), (2, &["Taken alice"])] {
        let mut call = restarted(TestCall::with(members, |call| call.buffer = secs(1)));
        call.resume_call(0);
        call.request(ALICE);
        call.speak(ALICE);

        assert_eq!(call.join(CAROL).to(CAROL), heard);
    }
}

#[test]
fn longest_duration_counts_the_restored_age() {
    let limited = || {
        let mut call = TestCall::quiet(2);
        call.configure(|call| call.timers.max_duration = Some(secs(60)));
        restarted(call)
    };
    let (mut young, mut old) = (limited(), limited());
    young.advance(secs(5));

    young.resume_with(0, 0, secs(45));
    old.resume_with(0, 0, secs(1_000_000));

    young.exactly_after(secs(15)).assert_events(["MaxDuration"]);
    old.advance(Duration::ZERO).assert_events(["MaxDuration"]);
    old.advance(secs(600)).assert_events([]);
}

#[test]
fn restored_port_is_used_and_is_given_up_only_after_long_silence() {
    let mut call = TestCall::quiet(1);
    call.put(BOB, |bob| bob.transport.nat_ip = Some(nat(0).ip()));
    call.restart();

    call.restore_port(BOB, Channel::Media, 6000).assert_silent().assert_events([]);
    call.restore_port(BOB, Channel::Floor, 6002);

    call.resume_call(0).assert_sent(["alice, 198.51.100.7:6002: Idle"]);
    call.request(ALICE);
    call.speak(ALICE).assert_sent(["198.51.100.7:6000: RTP alice"]);
    call.advance(secs(29));
    call.send_from(nat(7000), Channel::Media, &[]).assert_dropped(DropReason::UnknownSource);
    call.advance(secs(1));
    call.send_from(nat(7000), Channel::Media, &[]).assert_events(["bob Learned Media 198.51.100.7:7000"]);
}

#[test]
fn port_is_not_restored_without_nat_or_for_a_channel_that_the_leg_lacks() {
    let mut call = TestCall::quiet(1);
    call.put(BOB, |bob| (bob.transport.nat_ip, bob.transport.floor) = (Some(nat(0).ip()), None));
    call.restart();

    call.restore_port(ALICE, Channel::Floor, 6002);
    call.restore_port(BOB, Channel::Floor, 6002);

    call.resume_call(0).assert_sent(["alice: Idle"]);
}

#[test]
fn restored_subchannel_is_kept_from_a_call_that_resumes_earlier() {
    for is_on_demand in [false, true] {
        let (mut call, north) = (TestCall::quiet(2), north(2));
        call.open(1, 2..4, Urgency::Normal);
        call.map_with(&north, |mapping| mapping.on_demand = is_on_demand);
        call.map_call(1, &north, |_| {});
        call.listen(BOB, &north);
        call.restart();

        call.restore_subchannel(0, &north, 0).assert_silent().assert_events([]);

        call.resume_call(1).assert_events(["Mapped 1 on north"]);
        call.resume_call(0)
            .assert_sent(["north/control: Map call0 to north/0", "north/0, alice: Idle"])
            .assert_events([]);
        call.request(ALICE);
        call.speak(ALICE).assert_sent(["north/0: RTP alice"]);
    }
}

#[test]
fn subchannel_that_cannot_be_had_gives_way_to_another() {
    // The cases are: another call has the subchannel, the bearer has no such subchannel, and the mapping asks for a
    // different one.
    for (restored, named, given) in [(0, None, 1), (3, None, 1), (1, Some(2), 2)] {
        let (mut call, north) = (TestCall::quiet(2), north(3));
        call.open(1, 2..4, Urgency::Normal);
        call.map_call(1, &north, |_| {});
        call.map_with(&north, |mapping| mapping.subchannel = named);
        call.restart();
        call.restore_subchannel(1, &north, 0);

        call.restore_subchannel(0, &north, restored);

        call.resume_call(0).assert_events([&format!("Mapped {given} on north")]);
        assert_eq!(call.mapping(1, &north), Some(MappingStatus::Mapped(0)));
    }
}

#[test]
fn call_that_finds_the_bearer_full_resumes_on_unicast() {
    let (mut call, north) = (TestCall::quiet(2), north(1));
    call.open(1, 2..4, Urgency::Normal);
    call.map(&north);
    call.map_call(1, &north, |_| {});
    call.listen(BOB, &north);
    call.restart();
    call.restore_subchannel(1, &north, 0);
    call.restore_subchannel(0, &north, 0);

    call.resume_call(0).assert_sent(["alice, bob: Idle"]).assert_events(["BearerFull on north"]);
}

#[test]
fn mapping_on_demand_that_had_no_subchannel_waits_for_a_grant() {
    let mut call = TestCall::quiet(2);
    call.map_with(&north(1), on_demand);
    call.restart();

    call.resume_call(0).assert_sent(["alice, bob: Idle"]);

    call.request(ALICE).assert_events(["Mapped 0 on north", "alice Granted at 0"]);
}

#[test]
fn reconnected_session_gets_no_connect_but_its_disconnect() {
    let mut call = TestCall::quiet(2);
    call.establish(CAROL);
    call.connect(CAROL, 0);
    call.acknowledge(CAROL, ACCEPTED);
    call.restart();

    call.resume_call(0).assert_sent(["alice, bob, carol: Idle"]).assert_events([]);

    assert_eq!(call.session(CAROL), Some(SessionStatus::Connected));
    call.advance(secs(60)).assert_silent().assert_events([]);
    call.request(CAROL).assert_sent(["carol: Granted", "alice, bob: Taken carol"]);
    assert_eq!(call.disconnect(CAROL, Some(5)).to(CAROL), ["Disconnect call0 cause 5"]);
}

#[test]
fn sequence_number_is_reported_at_each_multiple_of_the_step() {
    without_rate_limits();
    let mut call = restarted(TestCall::quiet(2));
    call.resume_with(0, 0_u16.wrapping_sub(SEQUENCE_STEP + 2), Duration::ZERO).assert_events([]);

    let mut reported = Vec::new();
    for _ in 0..=2 * SEQUENCE_STEP {
        let outcome = call.release(ALICE);
        let sent = outcome.message(ALICE).sequence_number();
        for observation in call.observations() {
            let floorplane_engine::Observation::Call { sequence, .. } = observation else { panic!("{observation:?}") };
            reported.push((sequence, sent));
        }
    }

    let multiples = [SEQUENCE_STEP.wrapping_neg(), 0, SEQUENCE_STEP];
    assert_eq!(reported, multiples.map(|number| (number, Some(number))));
}
