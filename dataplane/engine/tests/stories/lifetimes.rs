//! The engine reports that a lifetime is over. Ending the call or the leg is left to call control.

use crate::support::*;

/// Makes a call that raises no event and repeats no message by itself.
fn quiet_call(edit: impl FnOnce(&mut CallConfig)) -> TestCall {
    TestCall::with(2, |call| {
        call.timers.inactivity = None;
        call.timers.idle_count = 1;
        edit(call);
    })
}

#[test]
fn silence_alone_never_ends_a_call() {
    let mut call = TestCall::of(2);

    let day = call.advance(secs(86_400));

    day.assert_events(["Inactive"; 2880]);
    call.request(ALICE).assert_sent(["alice: Granted", "bob: Taken alice"]);
}

#[test]
fn hang_timer_can_be_turned_off() {
    quiet_call(|_| {}).advance(secs(86_400)).assert_events([]);
}

#[test]
fn hang_timer_is_not_put_off_by_keep_alives_or_joins() {
    let mut call = quiet_call(|call| call.timers.inactivity = Some(secs(10)));
    call.advance(secs(9));
    call.send_bytes(ALICE, Channel::Floor, &[]);
    call.join(CAROL);

    call.exactly_after(secs(1)).assert_events(["Inactive"]);
}

#[test]
fn longest_duration_is_reported_once_and_cuts_no_burst() {
    let mut call = quiet_call(|call| call.timers.max_duration = Some(secs(10)));
    call.request(ALICE);
    call.talk_for(ALICE, secs(9));

    call.exactly_after(secs(1)).assert_silent().assert_events(["MaxDuration"]);
    call.talk_for(ALICE, secs(15)).assert_silent().assert_events([]);
}

#[test]
fn extended_duration_counts_from_the_start_of_the_call() {
    let mut call = quiet_call(|call| call.timers.max_duration = Some(secs(10)));
    call.advance(secs(15));

    call.configure(|call| call.timers.max_duration = Some(secs(20)));

    call.exactly_after(secs(5)).assert_events(["MaxDuration"]);
}

#[test]
fn idle_expiry_is_reported_every_second_until_call_control_acts() {
    let mut call = quiet_call(|call| call.idle_expiry = Some(secs(60)));

    call.exactly_after(secs(60)).assert_events(["CallExpired"]);
    call.exactly_after(secs(1)).assert_events(["CallExpired"]);
    call.end();
    call.advance(secs(100)).assert_events([]);
}

#[test]
fn any_packet_or_change_puts_off_idle_expiry() {
    let signs_of_life: [fn(&mut TestCall); 5] = [
        |call| _ = call.send_bytes(BOB, Channel::Media, &[]),
        |call| _ = call.speak(BOB),
        |call| _ = call.release(BOB),
        |call| _ = call.join(BOB),
        |call| _ = call.configure(|_| {}),
    ];
    for sign_of_life in signs_of_life {
        let mut call = quiet_call(|call| call.idle_expiry = Some(secs(60)));
        call.advance(secs(59));

        sign_of_life(&mut call);

        call.exactly_after(secs(60)).assert_events(["CallExpired"]);
    }
}

#[test]
fn strangers_and_malformed_packets_keep_nothing_alive() {
    let mut call = quiet_call(|call| call.idle_expiry = Some(secs(60)));
    call.put(BOB, |bob| bob.expiry = Some(secs(60)));
    call.advance(secs(59));

    call.speak(ERIN);
    call.send_bytes(BOB, Channel::Media, b"hello");

    call.exactly_after(secs(1)).assert_events(["CallExpired", "bob LegExpired"]);
}

#[test]
fn leg_expires_after_its_own_last_packet_whatever_it_is_sent() {
    let mut call = quiet_call(|_| {});
    call.put(BOB, |bob| bob.expiry = Some(secs(10)));
    call.advance(secs(5));
    call.send_bytes(BOB, Channel::Floor, &[]);
    call.request(ALICE);

    call.talk_for(ALICE, secs(9)).assert_events([]);
    call.exactly_after(secs(1)).assert_events(["bob LegExpired"]);
    call.exactly_after(secs(1)).assert_events(["bob LegExpired"]);
    call.leave(BOB);
    call.talk_for(ALICE, secs(5)).assert_events([]);
}

#[test]
fn change_puts_off_a_legs_expiry_or_removes_it() {
    let mut call = quiet_call(|_| {});
    call.put(BOB, |bob| bob.expiry = Some(secs(10)));
    call.advance(secs(9));

    call.join(BOB);
    call.exactly_after(secs(10)).assert_events(["bob LegExpired"]);
    call.put(BOB, |bob| bob.expiry = None);
    call.advance(secs(100)).assert_events([]);
}

#[test]
fn invited_leg_that_never_answers_expires() {
    let mut call = quiet_call(|_| {});
    call.put(CAROL, |carol| (carol.transport.media, carol.expiry) = (None, Some(secs(10))));

    call.exactly_after(secs(10)).assert_events(["carol LegExpired"]);
}
