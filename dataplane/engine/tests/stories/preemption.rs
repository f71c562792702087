//! Override with revoke (§6.3.4.4.7), and the classes that decide it.

use crate::support::*;

fn alice_talks_and_bob_may_preempt() -> TestCall {
    let mut call = TestCall::of(3);
    call.set(BOB, |bob| bob.class = Class::Preemptive);
    call.request(ALICE);
    call
}

#[test]
fn preempted_talker_is_revoked_and_hands_over_on_release() {
    let mut call = alice_talks_and_bob_may_preempt();

    call.request(BOB)
        .assert_sent(["alice: Revoke 4", "bob: Position 1"])
        .assert_events(["alice Revoked 4", "bob Queued 1"]);
    call.speak(ALICE).assert_sent(["bob, carol: RTP alice"]);
    call.release(ALICE).assert_sent(["bob: Granted", "alice, carol: Taken bob"]);
    call.speak(BOB).assert_sent(["alice, carol: RTP bob"]);
}

#[test]
fn request_preempts_only_a_strictly_lower_class() {
    let classes = [Class::Ordinary, Class::Preemptive, Class::ImminentPeril, Class::Emergency];
    for (holder_level, holder) in classes.into_iter().enumerate() {
        for (asker_level, asker) in classes.into_iter().enumerate() {
            let mut call = TestCall::of(2);
            call.set(ALICE, |alice| alice.class = holder);
            call.set(BOB, |bob| (bob.class, bob.priority) = (asker, 255));
            call.request(ALICE);

            let revoked = call.request_at(BOB, 255).to(ALICE) == ["Revoke 4"];

            assert_eq!(revoked, asker_level > holder_level, "{asker:?} against {holder:?}");
        }
    }
}

#[test]
fn class_applies_from_its_priority_up() {
    let mut call = alice_talks_and_bob_may_preempt();
    call.set(BOB, |bob| (bob.priority, bob.preempt_from) = (9, 5));

    call.request_at(BOB, 4).assert_sent(["bob: Position 1"]);
    call.request_at(BOB, 5).assert_sent(["alice: Revoke 4", "bob: Position 1"]);
}

#[test]
fn priority_beyond_a_members_limit_does_not_reach_its_class() {
    let mut call = alice_talks_and_bob_may_preempt();
    call.set(BOB, |bob| (bob.priority, bob.preempt_from) = (4, 5));

    call.request_at(BOB, 200).assert_sent(["bob: Position 1"]);
}

#[test]
fn clients_emergency_bit_raises_nothing() {
    let mut call = alice_talks_and_bob_may_preempt();

    call.send(CAROL, MessageType::Request, &[indicator(0x1000)]).assert_sent(["carol: Position 1"]);
}

#[test]
fn preemptor_goes_ahead_of_higher_numbers_even_in_a_full_queue() {
    let mut call = alice_talks_and_bob_may_preempt();
    call.configure(|call| call.queue_depth = 1);
    call.set(CAROL, |carol| carol.priority = 255);
    call.request_at(CAROL, 255);

    call.request(BOB).assert_sent(["alice: Revoke 4", "bob: Position 1"]);
    assert_eq!(call.queue(), ["bob", "carol"]);
}

#[test]
fn preemption_needs_no_queueing() {
    for (queue_depth, queueing) in [(0, true), (10, false)] {
        let mut call = alice_talks_and_bob_may_preempt();
        call.configure(|call| call.queue_depth = queue_depth);
        call.set(BOB, |bob| bob.queueing = queueing);

        call.request(BOB).assert_sent(["alice: Revoke 4"]);
        call.request(BOB).assert_silent();
        call.release(ALICE).assert_sent(["bob: Granted", "alice, carol: Taken bob"]);
    }
}

#[test]
fn second_preemptor_of_one_class_waits_behind_the_first() {
    let mut call = alice_talks_and_bob_may_preempt();
    call.set(CAROL, |carol| carol.class = Class::Preemptive);
    call.request(BOB);

    call.request(CAROL).assert_sent(["carol: Position 2"]);
    call.release(ALICE).assert_sent(["bob: Granted", "alice, carol: Taken bob"]);
}

#[test]
fn higher_class_overtakes_a_waiting_preemptor() {
    let mut call = alice_talks_and_bob_may_preempt();
    call.set(CAROL, |carol| carol.class = Class::Emergency);
    call.request(BOB);

    call.request(CAROL).assert_sent(["carol: Position 1"]);
    call.release(ALICE).assert_sent(["carol: Granted", "alice, bob: Taken carol"]);
    assert_eq!(call.queue(), ["bob"]);
}

#[test]
fn overtaken_preemptor_without_queueing_is_denied() {
    let mut call = alice_talks_and_bob_may_preempt();
    call.set(BOB, |bob| bob.queueing = false);
    call.set(CAROL, |carol| carol.class = Class::Emergency);
    call.request(BOB);

    call.request(CAROL).assert_sent(["carol: Position 1", "bob: Deny 1"]);
}

#[test]
fn revoke_stands_when_the_preemptor_withdraws() {
    let mut call = alice_talks_and_bob_may_preempt();
    call.request(BOB);
    call.release(BOB);

    assert_eq!(call.advance(secs(3)).to(ALICE), ["Revoke 4", "Revoke 4", "Idle"]);
}
