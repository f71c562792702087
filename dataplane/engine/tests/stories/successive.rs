//! One session, call after call. Erin has been in call 0 with Alice and Bob; Carol and Dave are in call 1.

use crate::support::sessions::*;
use crate::support::*;

const HAND_OVER: Duration = millis(250);
const CONNECT: &str = "erin: Connect call1";

fn in_first_call() -> TestCall {
    let mut call = TestCall::quiet(2);
    call.open(1, 2..4, Urgency::Normal);
    call.establish(ERIN);
    call.connect(ERIN, 0);
    call.acknowledge(ERIN, ACCEPTED);
    call
}

#[test]
fn next_call_has_the_same_ports_and_nothing_else_of_the_last() {
    let mut call = in_first_call();
    call.send(ERIN, MessageType::UnicastMediaFlowControl, &[Field::MediaFlow(false)]);
    assert!(call.status(ERIN).media_stopped);
    call.disconnect(ERIN, None);
    call.acknowledge(ERIN, ACCEPTED);
    call.request(ALICE);
    call.request(CAROL);

    call.connect(ERIN, 1).assert_sent([CONNECT, "erin: Taken carol"]);
    assert_eq!(call.status(ERIN).received[Channel::Floor as usize].packets, 0);
    call.speak(CAROL).assert_sent(["dave, erin: RTP carol"]);
    call.speak(ALICE).assert_sent(["bob: RTP alice"]);
}

#[test]
fn new_call_waits_for_the_answer_to_disconnect_and_does_not_take_it_for_its_own() {
    let mut call = in_first_call();
    call.request(CAROL);
    call.disconnect(ERIN, None);

    call.connect(ERIN, 1).assert_silent();
    call.speak(CAROL).assert_sent(["dave: RTP carol"]);
    call.acknowledge(ERIN, ACCEPTED).assert_sent([CONNECT, "erin: Taken carol"]).assert_events([]);
    call.acknowledge(ERIN, ACCEPTED).assert_events(["erin Connected on erin's"]);
}

#[test]
fn new_call_waits_only_briefly_and_ends_the_repeats_of_disconnect() {
    let mut call = in_first_call();
    call.disconnect(ERIN, None);
    call.connect(ERIN, 1);

    call.exactly_after(HAND_OVER).assert_sent([CONNECT, "erin: Idle"]);
    call.advance(secs(6)).assert_sent([CONNECT, CONNECT]).assert_events(["erin Unanswered on erin's"]);
}

#[test]
fn unanswered_call_is_reported_every_second_until_its_leg_is_removed() {
    let mut call = in_first_call();
    call.leave_by_sip(ERIN);
    call.connect(ERIN, 1);
    call.advance(secs(6)).assert_events(["erin Unanswered on erin's"]);

    call.exactly_after(secs(1)).assert_events(["erin Unanswered on erin's"]);
    call.leave_by_sip(ERIN);
    call.advance(secs(10)).assert_events([]);
}

#[test]
fn disconnect_that_seems_lost_is_repeated_ahead_of_the_new_call() {
    let mut call = in_first_call();
    call.disconnect(ERIN, None);
    call.advance(secs(1));

    call.connect(ERIN, 1).assert_sent(["erin: Disconnect call0"]);
    call.acknowledge(ERIN, ACCEPTED).assert_sent([CONNECT, "erin: Idle"]);
}

#[test]
fn grant_made_while_the_new_call_waited_follows_its_connect() {
    let mut call = in_first_call();
    call.disconnect(ERIN, None);
    call.connect_with(ERIN, 1, true, |_| {}).assert_sent(["carol, dave: Taken erin"]);

    call.acknowledge(ERIN, ACCEPTED).assert_sent([CONNECT, "erin: Granted"]);
}

#[test]
fn new_call_that_ends_while_it_waits_is_never_mentioned() {
    let mut call = in_first_call();
    call.disconnect(ERIN, None);
    call.connect(ERIN, 1);

    call.disconnect(ERIN, None).assert_silent();
    assert_eq!(call.advance(secs(60)).to(ERIN), ["Disconnect call0"; 2]);
}

#[test]
fn last_words_for_the_old_call_do_not_reach_the_new() {
    let mut call = in_first_call();
    call.request(ERIN);
    call.disconnect(ERIN, None);
    call.connect_with(ERIN, 1, true, |_| {});

    call.speak(ERIN).assert_dropped(DropReason::Unexpected);
    call.release(ERIN).assert_dropped(DropReason::Unexpected).assert_events([]);
}

#[test]
fn copies_that_waited_in_the_old_call_are_not_sent_in_the_new() {
    for next in [0, 1] {
        let mut call = in_first_call();
        call.pause();
        call.request(ALICE);
        call.speak(ALICE);
        call.release(ALICE);

        call.leave_by_sip(ERIN);
        call.connect(ERIN, next);

        assert_eq!(call.resume().to(ERIN), [&format!("Connect call{next}"), "Idle"]);
    }
}

#[test]
fn nothing_passes_after_a_refusal_though_the_leg_is_still_there() {
    let mut call = in_first_call();
    call.acknowledge(ERIN, BUSY);

    call.request(ERIN).assert_dropped(DropReason::Unexpected);
    call.request(ALICE).assert_sent(["alice: Granted", "bob: Taken alice"]);
    call.speak(ALICE).assert_sent(["bob: RTP alice"]);
}
