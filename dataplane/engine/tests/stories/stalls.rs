//! The node has stalled, and now reads everything that arrived in the meantime.

use floorplane_engine::{Datagram, Instant, Port};

use crate::outcome::Outcome;
use crate::support::*;

const STALL: Duration = secs(15);
const REPORT: [u8; 8] = [0x80, 201, 0, 1, 0, 0, 0, 7];

/// Makes a call in which Alice has the floor and the node has just come out of a stall. Also returns when the stall
/// began.
fn stalled() -> (TestCall, Instant) {
    let mut call = TestCall::with(2, |call| call.kind = CallKind::Private);
    call.request(ALICE);
    let stopped = call.now();
    call.idle_for(STALL);
    (call, stopped)
}

fn read_speech(call: &mut TestCall, stopped: Instant, packets: std::ops::Range<u16>, interval: Duration) -> Outcome {
    let port = Port { block: 0, channel: Channel::Media };
    let from = ALICE.address(Channel::Media);
    let mut outcome = Outcome::default();
    for sequence in packets {
        let received = stopped + interval * sequence.into();
        outcome.extend(call.deliver(Datagram { port, from, bytes: &ALICE.rtp(sequence), received }));
    }
    outcome
}

#[test]
fn talker_who_kept_to_its_rate_loses_nothing() {
    let (mut call, stopped) = stalled();

    let mut outcome = read_speech(&mut call, stopped, 0..32, FRAME);
    // The RTCP port has its own queue, so a recent report is read before most of the speech.
    outcome.extend(call.send_to_rtcp_port((ALICE.address(Channel::Media).ip(), 4001).into(), &REPORT));
    outcome.extend(read_speech(&mut call, stopped, 32..750, FRAME));

    assert_eq!(outcome.assert_events([]).drops, []);
    assert_eq!(call.status(BOB).sent[0].packets, 750);
}

#[test]
fn member_who_flooded_meanwhile_is_held_to_its_rate() {
    let (mut call, stopped) = stalled();

    let outcome = read_speech(&mut call, stopped, 0..15_000, millis(1));

    outcome.assert_events(["alice Floods(Media)"]);
    assert_eq!(call.status(BOB).sent[0].packets, (STALL.as_secs() + 1) * u64::from(MAX_TALKER_PPS));
}

#[test]
fn allowance_is_as_ever_once_the_node_has_caught_up() {
    let (mut call, stopped) = stalled();
    read_speech(&mut call, stopped, 0..750, FRAME);
    call.advance(secs(2));

    let taken = (0..2 * MAX_TALKER_PPS).filter(|_| call.speak(ALICE).drops.is_empty()).count();

    assert_eq!(taken, MAX_TALKER_PPS as usize);
}

#[test]
fn emergency_speech_outlasts_a_stall_of_a_worker_that_ordinary_speech_overloads() {
    let mut node = TestCall::quiet(2);
    node.configure(|call| call.urgency = Urgency::Emergency);
    node.open(1, 100..1100, Urgency::Normal);
    node.request(ALICE);
    node.request(Member(100));
    node.pause();
    for _ in 0..100 {
        node.speak(Member(100));
        node.next_slice();
        node.advance(millis(5));
    }

    node.speak(ALICE);
    node.idle_for(secs(1));

    assert_eq!(node.next_slice().to(BOB), ["RTP alice"]);
}

/// For a minute the worker reads one port 100 ms late. Alice's packets are read at once.
fn lagging(each_frame: impl Fn(&mut TestCall)) -> TestCall {
    let mut call = TestCall::with(2, |call| call.kind = CallKind::Private);
    let port = Port { block: 0, channel: Channel::Media };
    let from = nat(9);
    for _ in 0..120 {
        let received = call.now();
        for _ in 0..25 {
            each_frame(&mut call);
            call.advance(FRAME);
        }
        call.deliver(Datagram { port, from, bytes: &[], received: received + millis(400) });
    }
    call
}

#[test]
fn rate_limit_holds_on_a_worker_that_stays_a_little_behind() {
    let mut call = lagging(|_| {});

    let taken = (0..40_000).filter(|_| !call.release(ALICE).drops.contains(&DropReason::RateLimit)).count();

    assert!(taken < 1000, "{taken} floor messages at one instant");
}

#[test]
fn talker_is_shown_as_heard_on_a_worker_that_stays_a_little_behind() {
    let call = lagging(|call| _ = call.speak(ALICE));

    let ago = call.now().since(call.status(ALICE).heard[0].unwrap());

    assert!(ago < secs(1), "{ago:?}");
}
