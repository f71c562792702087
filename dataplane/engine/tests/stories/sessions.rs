//! The states of a pre-established session (§9.3.2). Carol has one.

use std::net::SocketAddr;

use floorplane_wire::mcpc::{Connect, Message, SessionIdentity, SessionType};

use crate::outcome::call_control;
use crate::support::sessions::*;
use crate::support::*;

const CONNECT: &str = "carol: Connect call0";
const DISCONNECT: &str = "carol: Disconnect call0";

/// Brings Carol's session into a state by going through the states before it.
fn session_in(state: SessionStatus) -> TestCall {
    let mut call = TestCall::quiet(2);
    call.establish(CAROL).assert_silent().assert_events([]);
    while call.session(CAROL) != Some(state) {
        match call.session(CAROL).unwrap() {
            SessionStatus::Idle => _ = call.connect(CAROL, 0).assert_sent([CONNECT, "carol: Idle"]),
            SessionStatus::Connecting => {
                call.acknowledge(CAROL, ACCEPTED).assert_silent().assert_events(["carol Connected on carol's"]);
            }
            SessionStatus::Connected => _ = call.disconnect(CAROL, None).assert_sent([DISCONNECT]),
            SessionStatus::Releasing => panic!("the session should have passed through {state:?}"),
        }
    }
    call
}

#[track_caller]
fn assert_rests_in(call: &mut TestCall, state: Option<SessionStatus>) {
    assert_eq!(call.session(CAROL), state);
    call.advance(secs(60)).assert_silent().assert_events([]);
    assert_eq!(call.session(CAROL), state);
}

#[test]
fn session_without_a_call_says_nothing_and_takes_nothing() {
    let mut call = session_in(SessionStatus::Idle);

    call.request(CAROL).assert_dropped(DropReason::Unexpected);
    call.speak(CAROL).assert_dropped(DropReason::Unexpected);
    call.acknowledge(CAROL, BUSY).assert_silent().assert_events([]);
    assert_rests_in(&mut call, Some(SessionStatus::Idle));
}

#[test]
fn callee_gets_connect_ahead_of_the_floors_state_and_of_speech() {
    let mut call = session_in(SessionStatus::Idle);
    call.request(ALICE);
    call.pause();
    let group = Some("sip:fire@example.org");
    let inviting_user = Some("sip:alice@example.org");
    call.connect_with(CAROL, 0, false, |told| {
        told.group = group.map(Into::into);
        told.inviting_user = inviting_user.map(Into::into);
        told.key_message = Some(vec![7; 300]);
    });
    call.speak(ALICE);

    let outcome = call.resume();

    assert_eq!(outcome.to(CAROL), ["Connect call0", "Taken alice", "RTP alice"]);
    let session = SessionIdentity { session_type: SessionType::PREARRANGED, uri: "sip:call0@example.org" };
    let connect = Connect { session, group, inviting_user, key_message: Some(&[7; 300]), ..Connect::default() };
    assert_eq!(call_control(outcome.bytes(CAROL)[0]), Message::Connect(connect));
    assert_eq!(outcome.bytes(CAROL)[0][0], 0x90, "it should ask for an Acknowledge");
}

#[test]
fn caller_gets_connect_ahead_of_the_grant_for_its_implicit_request() {
    let mut call = session_in(SessionStatus::Idle);

    let outcome = call.connect_with(CAROL, 0, true, |told| {
        told.confirmed = Some(false);
        told.warning = Some("busy group".into());
    });

    outcome.assert_sent([CONNECT, "carol: Granted", "alice, bob: Taken carol"]);
    let told = call_control(outcome.bytes(CAROL)[0]);
    assert!(matches!(told, Message::Connect(Connect { confirmed: Some(false), warning: Some("busy group"), .. })));
}

#[test]
fn acceptance_stops_t55_and_is_reported_once() {
    let mut call = session_in(SessionStatus::Connected);

    call.acknowledge(CAROL, ACCEPTED).assert_silent().assert_events([]);
    assert_rests_in(&mut call, Some(SessionStatus::Connected));
    call.request(CAROL).assert_sent(["carol: Granted", "alice, bob: Taken carol"]);
    call.speak(CAROL).assert_sent(["alice, bob: RTP carol"]);
}

#[test]
fn refusal_is_answered_by_disconnect_with_the_matching_cause() {
    for state in [SessionStatus::Connecting, SessionStatus::Connected] {
        for (reason, cause) in [(1, " cause 0"), (2, ""), (3, " cause 1"), (4, " cause 2"), (5, " cause 3"), (99, "")] {
            let mut call = session_in(state);
            let disconnect = format!("{DISCONNECT}{cause}");

            let outcome = call.acknowledge(CAROL, reason);

            outcome.assert_sent([&disconnect]).assert_events([&format!("carol Refused {reason} on carol's")]);
            call.disconnect(CAROL, None).assert_silent();
            call.exactly_after(secs(2)).assert_sent([&disconnect]);
        }
    }
}

#[test]
fn t55_sends_connect_three_times_and_gives_up_without_a_disconnect() {
    let mut call = session_in(SessionStatus::Connecting);

    call.exactly_after(secs(2)).assert_sent([CONNECT]);
    call.exactly_after(secs(2)).assert_sent([CONNECT]);
    call.exactly_after(secs(2)).assert_silent().assert_events(["carol Unanswered on carol's"]);
    call.acknowledge(CAROL, ACCEPTED).assert_events([]);
    call.disconnect(CAROL, None).assert_silent();
    assert_rests_in(&mut call, Some(SessionStatus::Idle));
}

#[test]
fn client_that_answers_a_repeated_connect_is_told_the_floors_state_again() {
    let mut call = session_in(SessionStatus::Connecting);
    call.request(ALICE);
    call.advance(secs(2));

    call.acknowledge(CAROL, ACCEPTED).assert_sent(["carol: Taken alice"]);
}

#[test]
fn release_stops_t55_and_t56_sends_disconnect_three_times() {
    let mut call = session_in(SessionStatus::Connecting);
    let disconnect = "carol: Disconnect call0 cause 5";
    call.advance(secs(1));

    call.disconnect(CAROL, Some(5)).assert_sent([disconnect]);
    call.exactly_after(secs(2)).assert_sent([disconnect]);
    call.exactly_after(secs(2)).assert_sent([disconnect]);
    assert_eq!(call.session(CAROL), Some(SessionStatus::Releasing));
    call.exactly_after(secs(2)).assert_silent();
    assert_rests_in(&mut call, Some(SessionStatus::Idle));
}

#[test]
fn timers_and_counters_are_the_calls() {
    let mut call = session_in(SessionStatus::Idle);
    call.connect_with(CAROL, 0, false, |told| {
        told.connect = Repeats { interval: secs(1), count: 2 };
        told.disconnect = Repeats { interval: secs(4), count: 2 };
    });

    call.exactly_after(secs(1)).assert_sent([CONNECT]);
    call.disconnect(CAROL, None);
    call.exactly_after(secs(4)).assert_sent([DISCONNECT]);
    call.advance(secs(60)).assert_silent();
}

#[test]
fn disconnect_outlives_its_call() {
    let mut call = session_in(SessionStatus::Connected);
    call.end();

    call.disconnect(CAROL, None).assert_sent([DISCONNECT]);
    call.exactly_after(secs(2)).assert_sent([DISCONNECT]);
}

#[test]
fn any_acknowledge_ends_the_release() {
    for reason in [ACCEPTED, BUSY] {
        let mut call = session_in(SessionStatus::Releasing);

        call.acknowledge(CAROL, reason).assert_silent().assert_events([]);
        assert_rests_in(&mut call, Some(SessionStatus::Idle));
    }
}

#[test]
fn client_that_leaves_by_sip_gets_no_disconnect_and_loses_the_floor() {
    for state in [SessionStatus::Connecting, SessionStatus::Connected] {
        let mut call = session_in(state);
        call.request(CAROL);

        call.leave_by_sip(CAROL).assert_sent(["alice, bob: Idle"]);
        assert_rests_in(&mut call, Some(SessionStatus::Idle));
    }
}

#[test]
fn released_session_is_gone_in_every_state() {
    for state in [SessionStatus::Idle, SessionStatus::Connecting, SessionStatus::Connected, SessionStatus::Releasing] {
        let mut call = session_in(state);

        call.end_session(CAROL).assert_silent();
        call.acknowledge(CAROL, ACCEPTED).assert_dropped(DropReason::UnknownSource);
        assert_rests_in(&mut call, None);
        assert_eq!(call.size(), (1, 2));
    }
}

#[test]
fn connect_from_a_client_is_dropped() {
    let mut call = session_in(SessionStatus::Connected);
    let connect = Message::Connect(Connect::default()).write(CAROL.header_ssrc()).unwrap();

    call.send_bytes(CAROL, Channel::Floor, connect.as_bytes()).assert_dropped(DropReason::Unexpected);
}

#[test]
fn headers_have_the_clients_floor_ssrc_or_else_ours() {
    let wanted = Ssrc(0x0102_0304);
    for (floor_ssrc, expected) in [(Some(wanted), [wanted; 3]), (None, [SESSION_SSRC, SERVER, SESSION_SSRC])] {
        let mut call = TestCall::quiet(2);
        call.establish_with(CAROL, |carol| carol.participant.floor_ssrc = floor_ssrc);

        let mut outcome = call.connect(CAROL, 0);
        outcome.extend(call.disconnect(CAROL, None));

        let headers: Vec<_> = outcome.bytes(CAROL).iter().map(|bytes| &bytes[4..8]).collect();
        assert_eq!(headers, expected.map(|ssrc| ssrc.0.to_be_bytes()));
    }
}

#[test]
fn ports_learned_between_calls_serve_call_after_call() {
    let [media, floor] = [6000, 6002].map(|port| SocketAddr::from(([203, 0, 113, 1], port)));
    let mut call = TestCall::quiet(2);
    call.establish_with(CAROL, |carol| carol.transport.nat_ip = Some(floor.ip()));
    call.send_from(floor, Channel::Floor, &[]).assert_events(["Learned Floor 203.0.113.1:6002 on carol's"]);
    call.send_from(media, Channel::Media, &[]);
    call.request(ALICE);

    for _ in 0..2 {
        call.connect(CAROL, 0).assert_sent(["203.0.113.1:6002: Connect call0", "203.0.113.1:6002: Taken alice"]);
        call.speak(ALICE).assert_sent(["bob, 203.0.113.1:6000: RTP alice"]);
        call.leave_by_sip(CAROL);
    }
}

#[test]
fn connect_that_went_to_the_private_address_is_repeated_to_the_learned_one() {
    let floor = SocketAddr::from(([203, 0, 113, 1], 6002));
    let mut call = TestCall::quiet(2);
    call.establish_with(CAROL, |carol| carol.transport.nat_ip = Some(floor.ip()));
    call.connect(CAROL, 0);

    let outcome = call.send_from(floor, Channel::Floor, &[]);

    assert_eq!(outcome.on("203.0.113.1:6002"), ["Connect call0", "Idle"]);
    assert!(outcome.to(CAROL).is_empty());
}
