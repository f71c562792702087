//! More than a worker can keep up with: media is dropped and counted, and input is refused before a floor
//! message that has been decided on could be lost.

use floorplane_wire::mcpt::MessageView;

use crate::outcome::{Outcome, Sent};
use crate::support::bearers::north;
use crate::support::workers::*;
use crate::support::*;

/// More than any queue should hold.
const ENDLESS: usize = 50_000;
const PACKET_TIME: Duration = Duration::from_micros(1_000_000 / MAX_TALKER_PPS as u64);

/// Repeats a step until it is refused. Returns how many steps were accepted, and everything that they caused.
#[track_caller]
fn until_refused(mut step: impl FnMut(usize) -> Outcome) -> (usize, Outcome) {
    let mut all = Outcome::default();
    for taken in 0..ENDLESS {
        all.extend(step(taken));
        if !all.drops.is_empty() {
            assert_eq!(all.drops, [DropReason::Overload]);
            return (taken, all);
        }
    }
    panic!("what waits should have a bound");
}

/// Requests and releases the floor alternately, so that each step is announced to everyone.
fn flood(node: &mut TestNode, talker: Member) -> (usize, Outcome) {
    until_refused(|step| if step % 2 == 0 { node.request(talker) } else { node.release(talker) })
}

#[test]
fn stalled_worker_loses_media_and_the_home_workers_listeners_do_not() {
    let mut node = TestNode::with(&[0, 0, 1]);
    node.request(ALICE);
    node.stall(1);
    for _ in 0..10_000 {
        node.advance(PACKET_TIME);
        node.speak(ALICE).assert_sent(["bob: RTP alice"]);
    }
    node.release(ALICE).assert_sent(["alice, bob: Idle"]);

    let mut outcome = node.recover();

    assert_eq!(outcome.sent.pop().unwrap().describe(), "Idle");
    let dropped: u64 = node.workers.iter().map(|worker| worker.counters().drops(DropReason::Overload)).sum();
    assert!(dropped > 0);
    assert_eq!(outcome.bytes(CAROL), (1..=10_000 - dropped as u16).map(|at| ALICE.rtp(at)).collect::<Vec<_>>());
    node.request(ALICE);
    node.speak(ALICE).assert_sent(["bob, carol: RTP alice"]);
}

#[test]
fn stalled_worker_costs_the_listeners_of_other_workers_nothing() {
    let mut node = TestNode::with(&[0, 1, 2]);
    node.request(ALICE);
    node.stall(1);
    for _ in 0..3_000 {
        node.advance(PACKET_TIME);
        node.speak(ALICE).assert_sent(["carol: RTP alice"]);
    }
    assert_eq!(node.release(ALICE).to(CAROL), ["Idle"]);
}

#[test]
fn floor_messages_wait_for_a_stalled_worker_and_arrive_in_order_up_to_the_last() {
    without_rate_limits();
    let mut node = TestNode::with(&[0, 0, 1, 2]);
    node.stall(1);
    let (taken, mut outcome) = flood(&mut node, ALICE);
    assert!(!node.workers[0].is_congested());

    outcome.extend(node.recover());

    assert_eq!([BOB, DAVE].map(|listener| outcome.bytes(listener).len()), [taken; 2]);
    let mut all = outcome.bytes(BOB).into_iter();
    assert!(outcome.bytes(CAROL).iter().all(|message| all.any(|sent| sent == *message)));
    assert_eq!(all.count(), 0);
    assert!(node.is_settled());
}

#[test]
fn stalled_home_has_media_dropped_on_the_other_worker_and_still_gets_the_release() {
    let mut node = TestNode::with(&[0, 1]);
    node.request(BOB);
    node.stall(0);
    for _ in 0..1_500 {
        node.advance(PACKET_TIME);
        node.speak(BOB);
    }
    let taken = 1_500 - node.workers[1].counters().drops(DropReason::Overload) as usize;

    assert!(taken < 1_500);
    assert_eq!(node.release(BOB).drops, []);
    assert_eq!(node.recover().to(ALICE), [vec!["RTP bob"; taken], vec!["Idle"]].concat());
}

#[test]
fn two_workers_that_are_full_of_traffic_for_each_other_both_drain() {
    without_rate_limits();
    let mut node = TestNode::with(&[0, 1]);
    node.open(1, 1);
    node.join(CAROL, 1, 1);
    node.join(DAVE, 0, 1);
    node.stall(0);
    node.stall(1);
    let asked = [BOB, DAVE].map(|remote| until_refused(|_| node.release(remote)).0);
    let last = [ALICE, CAROL].map(|at_home| flood(&mut node, at_home).1.message(at_home).sequence_number());

    let outcome = node.recover();

    assert!(node.is_settled());
    for (at, remote) in [BOB, DAVE].into_iter().enumerate() {
        let numbers =
            outcome.bytes(remote).into_iter().map(|sent| MessageView::parse_first(sent).unwrap().sequence_number());
        let answered = numbers.filter(|&number| number > last[at]).count();
        // The leg's own worker has refused one message, and the call's home worker has refused the others.
        let refused = node.status(remote).dropped as usize - 1;
        assert!(answered > 0 && answered + refused <= asked[at]);
    }
}

#[test]
fn slow_worker_keeps_one_state_of_the_floor_and_holds_up_nothing() {
    without_rate_limits();
    let mut node = TestNode::with(&[0, 1]);
    node.workers[1].pause();
    for _ in 0..ENDLESS / 2 {
        assert_eq!([node.request(ALICE).drops, node.release(ALICE).drops], [[], []]);
    }

    assert!(node.is_settled());
    node.workers[1].resume().assert_sent(["bob: Idle"]);
}

/// Makes the first call and `calls` further calls of two members each. From then on copies wait instead of being sent.
fn busy_worker(calls: u16) -> TestCall {
    let mut call = TestCall::quiet(2);
    for number in 1..=calls {
        call.open(number.into(), 2 * number..2 * number + 2, Urgency::Normal);
        call.request(Member(2 * number));
    }
    call.pause();
    call
}

#[test]
fn worker_refuses_input_then_commands_then_timers_and_sends_all_that_it_took() {
    let mut call = busy_worker(32);
    call.act(FloorAction::Request { leg: ALICE.id(), priority: None });
    let (inputs, _) = until_refused(|step| call.release(Member(3 + 2 * (step % 32) as u16)));
    assert!((11_000..14_336).contains(&inputs));

    let commands = (0..ENDLESS).find(|_| {
        call.act(FloorAction::Release(BOB.id()));
        call.is_congested()
    });
    assert_eq!(commands.map(|commands| 2 + inputs + commands + 1), Some(25_600));
    call.advance(secs(4));
    assert!(call.talkers().is_empty());

    let is_state = |sent: &&Sent| sent.describe() != "Granted" && sent.describe() != "Idle";
    // Floor Idle has replaced the Floor Taken that announced Alice.
    assert_eq!(call.resume().sent.iter().filter(is_state).count(), inputs + commands.unwrap() + 1);
    assert!(!call.is_congested());
}

#[test]
fn worker_full_of_media_refuses_more_and_still_serves_every_floor() {
    let mut call = busy_worker(32);
    let (taken, _) = until_refused(|step| call.speak(Member(2 + 2 * (step % 32) as u16)));

    assert_eq!(taken, 8_192);
    assert!(!call.is_congested());
    call.request(ALICE).assert_events(["alice Granted at 0"]);
    call.speak(ALICE).assert_dropped(DropReason::Overload);

    assert_eq!(call.resume().sent.len(), taken + 2);
    call.speak(ALICE).assert_sent(["bob: RTP alice"]);
}

#[test]
fn urgent_calls_have_room_for_half_as_much_media_again() {
    let mut call = TestCall::quiet(2);
    for number in 1..=32_u16 {
        call.open(number.into(), 2 * number..2 * number + 2, Urgency::Emergency);
        call.request(Member(2 * number));
    }
    call.pause();

    let (taken, _) = until_refused(|step| call.speak(Member(2 + 2 * (step % 32) as u16)));

    assert_eq!((taken, call.resume().sent.len()), (12_288, 12_288));
}

#[test]
fn one_call_has_only_its_share_of_what_waits() {
    let mut call = TestCall::quiet(64);
    call.request(ALICE);
    call.pause();

    let (media, _) = until_refused(|_| {
        call.advance(PACKET_TIME);
        call.speak(ALICE)
    });
    let (messages, _) = until_refused(|step| call.release(Member(1 + (step % 63) as u16)));

    assert_eq!([media, messages], [1_024, 2_048]);
    assert!(!call.is_congested());
}

#[test]
fn messages_outside_any_call_congest_a_worker_too_and_none_is_lost() {
    let (mut call, north) = (busy_worker(0), north(1));

    let pages = (1..ENDLESS).find(|_| {
        call.page(&north);
        call.is_congested()
    });

    assert_eq!(Some(call.resume().sent.len()), pages);
    assert!(!call.is_congested());
}

#[test]
fn events_that_nobody_takes_are_counted_as_lost_and_the_floor_goes_on() {
    without_rate_limits();
    let mut call = TestCall::quiet(2);
    call.set(BOB, |bob| bob.receive_only = true);
    call.take_events(false);
    for _ in 0..ENDLESS {
        call.request(BOB).assert_sent(["bob: Deny 5"]);
    }

    let kept = call.take_events(true).events.len();
    let lost = call.counters().events_lost as usize;

    assert!(lost > 0);
    assert_eq!(kept + lost, ENDLESS);
    call.request(ALICE).assert_events(["alice Granted at 0"]);
}
