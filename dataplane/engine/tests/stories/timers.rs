//! The server's timers and counters (§11), each to the nanosecond.

use crate::support::*;

fn alice_talks() -> TestCall {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call
}

fn bob_is_granted_from_the_queue() -> TestCall {
    let mut call = alice_talks();
    call.request(BOB);
    call.release(ALICE);
    call
}

#[test]
fn t1_ends_a_burst_that_never_began_without_a_revoke() {
    alice_talks()
        .exactly_after(secs(4))
        .assert_sent(["alice, bob: Idle"])
        .assert_events(["alice Released(Silence)", "Idle"]);
}

#[test]
fn t1_restarts_with_each_packet() {
    let mut call = alice_talks();
    call.advance(secs(3));
    call.speak(ALICE);

    call.exactly_after(secs(4)).assert_sent(["alice, bob: Idle"]);
}

#[test]
fn t1_is_not_restarted_by_keep_alives() {
    let mut call = alice_talks();
    call.advance(secs(3));

    call.send_bytes(ALICE, Channel::Media, &ALICE.rtp(1)[..12]).assert_silent();
    call.exactly_after(secs(1)).assert_sent(["alice, bob: Idle"]);
}

#[test]
fn t1_stops_at_a_revoke_and_starts_again_with_media() {
    for (speaks, ending) in [(false, "alice Released(Revoked)"), (true, "alice Released(Silence)")] {
        let mut call = TestCall::with(2, |call| (call.timers.grace, call.timers.repeat_revoke) = (secs(6), secs(9)));
        call.request(ALICE);
        call.act(FloorAction::Revoke(ALICE.id()));
        if speaks {
            call.speak(ALICE);
        }

        call.exactly_after(secs(if speaks { 4 } else { 6 })).assert_events([ending, "Idle"]);
    }
}

#[test]
fn t2_runs_from_the_first_packet_and_revokes() {
    let mut call = alice_talks();
    call.advance(secs(3));

    call.talk_for(ALICE, secs(29)).assert_silent();
    call.exactly_after(secs(1)).assert_sent(["alice: Revoke 2"]).assert_events(["alice Revoked 2"]);
}

#[test]
fn t2_cannot_fire_during_the_grace() {
    let mut call = alice_talks();
    call.talk_for(ALICE, secs(29));
    call.act(FloorAction::Revoke(ALICE.id()));

    assert_eq!(call.talk_for(ALICE, secs(3)).to(ALICE), ["Revoke 7", "Revoke 7", "Idle"]);
}

#[test]
fn t8_repeats_the_revoke_until_t3_ends_the_burst() {
    let mut call = alice_talks();
    call.talk_for(ALICE, secs(30));

    call.exactly_after(secs(1)).assert_sent(["alice: Revoke 2"]).assert_events([]);
    call.speak(ALICE).assert_sent(["bob: RTP alice"]);
    call.exactly_after(secs(1)).assert_sent(["alice: Revoke 2"]);
    call.exactly_after(secs(1)).assert_sent(["alice, bob: Idle"]).assert_events(["alice Released(Revoked)", "Idle"]);
    call.speak(ALICE).assert_dropped(DropReason::NoFloor);
}

#[test]
fn no_timer_outlives_its_burst() {
    let mut call = alice_talks();
    call.talk_for(ALICE, secs(20));
    call.release(ALICE);
    call.request(ALICE).assert_field(ALICE, Field::Duration(30));

    call.talk_for(ALICE, secs(29)).assert_silent();
}

#[test]
fn t4_tells_call_control_again_and_again_while_the_floor_is_idle() {
    let mut call = alice_talks();
    call.talk_for(ALICE, secs(5));
    call.release(ALICE);
    call.advance(secs(2));

    call.exactly_after(secs(28)).assert_silent().assert_events(["Inactive"]);
    call.exactly_after(secs(30)).assert_events(["Inactive"]);
}

#[test]
fn t4_runs_from_the_start_of_a_call_and_stops_at_a_grant() {
    let mut call = TestCall::of(2);
    call.advance(secs(2));
    call.exactly_after(secs(28)).assert_events(["Inactive"]);
    call.advance(secs(29));
    call.request(ALICE);

    call.talk_for(ALICE, secs(10)).assert_events([]);
}

#[test]
fn t7_sends_idle_three_times_in_all() {
    let mut call = alice_talks();
    call.release(ALICE).assert_sent(["alice, bob: Idle"]);

    call.exactly_after(secs(1)).assert_sent(["alice, bob: Idle"]).assert_events([]);
    call.exactly_after(secs(1)).assert_sent(["alice, bob: Idle"]);
    call.advance(secs(100)).assert_silent();
}

#[test]
fn t7_runs_from_the_start_of_a_call() {
    TestCall::of(2).advance(secs(10)).assert_sent(["alice, bob: Idle", "alice, bob: Idle"]);
}

#[test]
fn t7_stops_at_a_grant() {
    let mut call = alice_talks();
    call.release(ALICE);
    call.request(BOB);

    call.advance(secs(3)).assert_silent();
}

#[test]
fn t20_repeats_a_grant_from_the_queue_and_leaves_the_end_to_t1() {
    let mut call = bob_is_granted_from_the_queue();

    call.exactly_after(secs(1)).assert_sent(["bob: Granted"]).assert_events([]);
    call.exactly_after(secs(1)).assert_sent(["bob: Granted"]);
    call.exactly_after(secs(2)).assert_sent(["bob, alice: Idle"]);
}

#[test]
fn t20_stops_with_the_first_packet() {
    let mut call = bob_is_granted_from_the_queue();
    call.speak(BOB);

    call.advance(secs(3)).assert_silent();
}

#[test]
fn t20_stops_at_a_revoke() {
    let mut call = bob_is_granted_from_the_queue();
    call.act(FloorAction::Revoke(BOB.id()));

    call.advance(secs(2)).assert_sent(["bob: Revoke 7", "bob: Revoke 7"]);
}

#[test]
fn counters_are_totals() {
    for count in [1, 5] {
        let mut call = TestCall::with(2, |call| {
            call.timers.repeat_granted = millis(100);
            call.timers.granted_count = count;
            call.timers.repeat_idle = millis(100);
            call.timers.idle_count = count;
        });
        call.request(ALICE);
        call.request(BOB);

        let mut outcome = call.release(ALICE);
        outcome.extend(call.advance(secs(10)));

        assert_eq!(outcome.to(BOB), [vec!["Granted"; count.into()], vec!["Idle"; count.into()]].concat());
    }
}

#[test]
fn long_hang_timers_run_out_together_and_short_ones_exactly() {
    for (limit, taken) in [(secs(30), millis(30_377)), (secs(5), secs(5))] {
        let mut call = TestCall::with(2, |call| (call.timers.inactivity, call.timers.idle_count) = (Some(limit), 1));
        call.request(ALICE);
        call.advance(millis(123));
        call.release(ALICE);

        call.exactly_after(taken).assert_events(["Inactive"]);
        call.exactly_after(limit).assert_events(["Inactive"]);
    }
}
