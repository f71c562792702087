//! Emergency and imminent peril: at set-up, as an upgrade (§6.3.4.3.6, §6.3.4.4.12), and cancelled.

use crate::outcome::Outcome;
use crate::support::*;

/// Call control raises the call, and passes on the member's implicit request.
fn upgrade(call: &mut TestCall, member: Member, urgency: Urgency) -> Outcome {
    call.configure(|call| call.urgency = urgency).assert_silent();
    call.ask_implicitly(member)
}

#[test]
fn urgent_call_has_its_bit_in_every_message() {
    for (urgency, bits) in [(Urgency::Emergency, indicator(0x1400)), (Urgency::ImminentPeril, indicator(0x0c00))] {
        let mut call = TestCall::with(3, |call| (call.urgency, call.queue_depth) = (urgency, 1));

        call.request(ALICE).assert_field(ALICE, bits).assert_field(BOB, bits);
        call.request(BOB).assert_sent(["bob: Position 1"]).assert_field(BOB, bits);
        call.request(CAROL).assert_sent(["carol: Deny 7"]).assert_field(CAROL, bits);
        call.act(FloorAction::Revoke(ALICE.id())).assert_field(ALICE, bits);
        call.release(BOB);
        call.release(ALICE).assert_field(BOB, bits);
    }
}

#[test]
fn emergency_caller_is_granted_at_set_up_and_not_preempted() {
    let mut call = TestCall::with(0, |call| call.urgency = Urgency::Emergency);
    call.put_asking(ALICE, |alice| alice.participant.class = Class::Emergency);

    call.set(BOB, |bob| bob.class = Class::ImminentPeril).assert_sent(["alice: Granted", "bob: Taken alice"]);
    call.request(BOB).assert_sent(["bob: Position 1"]);
}

#[test]
fn ordinary_requests_gain_nothing_from_the_calls_urgency() {
    let mut call = TestCall::of(2);
    call.request(ALICE);
    call.configure(|call| call.urgency = Urgency::Emergency);

    call.request(BOB).assert_sent(["bob: Position 1"]);
}

#[test]
fn upgrade_on_an_idle_floor_is_granted() {
    upgrade(&mut TestCall::of(2), BOB, Urgency::Emergency)
        .assert_sent(["bob: Granted", "alice: Taken bob"])
        .assert_field(ALICE, indicator(0x1400));
}

#[test]
fn upgrade_by_the_only_member_waits_for_a_listener() {
    let mut call = TestCall::of(1);

    upgrade(&mut call, ALICE, Urgency::Emergency).assert_silent();
    call.advance(secs(5)).assert_events([]);
    call.join(BOB).assert_sent(["alice: Granted", "bob: Taken alice"]);
}

#[test]
fn upgrade_revokes_the_talker_and_goes_to_the_front() {
    for urgency in [Urgency::ImminentPeril, Urgency::Emergency] {
        let mut call = TestCall::of(3);
        call.set(ALICE, |alice| alice.class = Class::Preemptive);
        call.request(ALICE);
        call.request(CAROL);

        upgrade(&mut call, BOB, urgency).assert_sent(["alice: Revoke 4", "bob: Position 1"]);
        call.release(ALICE).assert_sent(["bob: Granted", "alice, carol: Taken bob"]);
    }
}

#[test]
fn upgrade_by_a_queued_member_preempts() {
    let mut call = TestCall::of(3);
    call.request(ALICE);
    call.request(CAROL);
    call.request(BOB);

    upgrade(&mut call, BOB, Urgency::Emergency).assert_sent(["alice: Revoke 4", "bob: Position 1"]);
    assert_eq!(call.queue(), ["bob", "carol"]);
}

#[test]
fn upgrade_by_the_talker_protects_its_burst() {
    let mut call = TestCall::of(2);
    call.set(BOB, |bob| bob.class = Class::Preemptive);
    call.request(ALICE);

    upgrade(&mut call, ALICE, Urgency::Emergency).assert_sent(["alice: Granted"]);
    call.request(BOB).assert_sent(["bob: Position 1"]);
}

#[test]
fn upgrade_by_a_revoked_talker_wins_the_floor_back() {
    let mut call = TestCall::of(2);
    call.set(BOB, |bob| bob.class = Class::Preemptive);
    call.request(ALICE);
    call.request(BOB);

    upgrade(&mut call, ALICE, Urgency::Emergency).assert_sent(["alice: Granted", "bob: Taken alice"]);
    call.talk_for(ALICE, secs(5)).assert_silent();
}

/// A client's T101 runs for an implicit request too, and the grace is longer than T101.
#[test]
fn floor_request_that_repeats_an_upgrade_keeps_its_place() {
    for queueing in [true, false] {
        let mut call = TestCall::of(3);
        call.set(BOB, |bob| bob.queueing = queueing);
        call.request(ALICE);
        call.request(CAROL);
        upgrade(&mut call, BOB, Urgency::Emergency);
        call.advance(secs(1));

        call.send(BOB, MessageType::Request, &[indicator(0x1000)]);

        assert_eq!(call.queue(), ["bob", "carol"], "with queueing: {queueing}");
    }
}

#[test]
fn emergency_upgrade_preempts_the_talker_of_an_imminent_peril_upgrade() {
    let mut call = TestCall::of(2);
    upgrade(&mut call, ALICE, Urgency::ImminentPeril);

    upgrade(&mut call, BOB, Urgency::Emergency).assert_sent(["alice: Revoke 4", "bob: Position 1"]);
}

#[test]
fn second_emergency_waits_for_the_first() {
    let mut call = TestCall::of(2);
    upgrade(&mut call, ALICE, Urgency::Emergency);

    upgrade(&mut call, BOB, Urgency::Emergency).assert_sent(["bob: Position 1"]);
}

#[test]
fn emergency_burst_is_still_limited_by_t2() {
    let mut call = TestCall::of(2);
    upgrade(&mut call, ALICE, Urgency::Emergency).assert_field(ALICE, Field::Duration(30));

    call.talk_for(ALICE, secs(30)).assert_sent(["alice: Revoke 2"]);
}

#[test]
fn cancelled_emergency_leaves_the_talker_its_burst_but_not_its_class() {
    let mut call = TestCall::of(2);
    call.set(BOB, |bob| bob.class = Class::Preemptive);
    upgrade(&mut call, ALICE, Urgency::Emergency);

    call.configure(|call| call.urgency = Urgency::Normal).assert_silent();

    call.speak(ALICE).assert_sent(["bob: RTP alice"]);
    call.request(BOB).assert_sent(["alice: Revoke 4", "bob: Position 1"]);
    call.release(ALICE).assert_field(ALICE, PLAIN);
}

#[test]
fn caller_of_an_emergency_call_is_not_preempted_by_a_lower_class() {
    let mut call = TestCall::with(0, |call| call.urgency = Urgency::Emergency);
    call.put_asking(ALICE, |_| {});
    call.set(BOB, |bob| bob.class = Class::Preemptive);

    call.request(BOB).assert_sent(["bob: Position 1"]);
}

#[test]
fn own_class_preempts_the_same_class_that_a_talker_has_from_the_calls_urgency() {
    for (urgency, class) in [(Urgency::Emergency, Class::Emergency), (Urgency::ImminentPeril, Class::ImminentPeril)] {
        let mut set_up = TestCall::with(0, |call| call.urgency = urgency);
        set_up.ask_implicitly(ALICE);
        let mut upgraded = TestCall::of(1);
        upgrade(&mut upgraded, ALICE, urgency);

        for mut call in [set_up, upgraded] {
            call.set(BOB, |bob| bob.class = class);
            call.take_over();

            call.request(BOB).assert_sent(["alice: Revoke 4", "bob: Position 1"]);
            call.release(ALICE).assert_sent(["bob: Granted", "alice: Taken bob"]);
            call.ask_implicitly(ALICE).assert_sent(["alice: Position 1"]);
        }
    }
}

#[test]
fn emergency_member_who_joins_an_emergency_call_with_a_request_preempts() {
    let mut call = TestCall::with(0, |call| call.urgency = Urgency::Emergency);
    call.ask_implicitly(ALICE);
    call.join(BOB);

    call.put_asking(CAROL, |carol| carol.participant.class = Class::Emergency).assert_sent([
        "alice: Revoke 4",
        "carol: Taken alice",
        "carol: Position 1",
    ]);
}
