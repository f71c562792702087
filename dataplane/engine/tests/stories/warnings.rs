//! The events that come some time before the talk limit and before the hang time.

use crate::support::*;

fn warning_call() -> TestCall {
    let mut call = TestCall::quiet(3);
    call.configure(|call| {
        call.timers.end_of_media = secs(60);
        call.timers.stop_talking_warning = Some(secs(5));
    });
    call
}

#[test]
fn each_burst_has_one_warning_which_counts_from_its_first_packet() {
    let mut call = warning_call();
    for _ in 0..2 {
        call.request(ALICE);
        call.advance(secs(2));
        call.speak(ALICE);

        call.exactly_after(secs(25)).assert_silent().assert_events(["alice RevokeSoon(5s)"]);
        call.speak(ALICE);
        call.take_over();
        call.exactly_after(secs(5)).assert_events(["alice Revoked 2"]);
        call.release(ALICE);
    }
}

#[test]
fn burst_that_is_released_or_revoked_earlier_has_no_warning() {
    let mut call = warning_call();
    call.request(ALICE);
    call.speak(ALICE);
    call.advance(secs(24));
    call.act(FloorAction::Revoke(ALICE.id()));

    call.advance(secs(60)).assert_events(["alice Released(Revoked)", "Idle"]);
}

#[test]
fn overriding_talker_is_warned_by_its_own_limit() {
    let mut call = warning_call();
    call.configure(|call| {
        call.mode = FloorMode::Dual;
        call.timers.overriding_end_of_media = secs(60);
        call.timers.overriding_stop_talking = secs(27);
    });
    call.set(BOB, |bob| bob.class = Class::Emergency);
    for member in [ALICE, BOB] {
        call.request(member);
        call.speak(member);
    }

    call.exactly_after(secs(22)).assert_events(["bob RevokeSoon(5s)"]);
    call.exactly_after(secs(3)).assert_events(["alice RevokeSoon(5s)"]);
}

#[test]
fn warning_that_is_longer_than_its_timer_comes_at_once() {
    let mut call = warning_call();
    call.configure(|call| call.timers.stop_talking = secs(2));
    call.request(ALICE);
    call.speak(ALICE);

    call.advance(Duration::ZERO).assert_events(["alice RevokeSoon(2s)"]);
}

#[test]
fn each_hang_time_has_one_warning_and_a_grant_starts_it_again() {
    let mut call = TestCall::quiet(2);
    call.configure(|call| (call.timers.inactivity, call.timers.inactivity_warning) = (Some(secs(10)), Some(secs(3))));

    call.exactly_after(secs(7)).assert_silent().assert_events(["InactiveSoon(3s)"]);
    call.take_over();
    call.exactly_after(secs(3)).assert_events(["Inactive"]);
    call.exactly_after(secs(7)).assert_events(["InactiveSoon(3s)"]);
    call.request(ALICE);
    call.release(ALICE);
    call.exactly_after(secs(7)).assert_events(["InactiveSoon(3s)"]);
}
