//! Overriding the originator of a broadcast (TS 23.379 §10.6.2.5).

use crate::support::trees::*;
use crate::support::*;

/// Makes a broadcast in which Alice talks.
fn broadcast(is_enabled: bool) -> TestCall {
    let mut call = TestCall::with(3, |call| {
        call.kind = CallKind::Broadcast;
        call.talker = Some("alice".into());
        call.broadcast_override = is_enabled;
    });
    call.request(ALICE).assert_field(BOB, Field::PermissionToRequest(is_enabled));
    call
}

#[test]
fn emergency_always_overrides_and_lower_classes_only_where_that_is_enabled() {
    for (class, overrides) in [
        (Class::Ordinary, [false, false]),
        (Class::Preemptive, [false, true]),
        (Class::ImminentPeril, [false, true]),
        (Class::Emergency, [true, true]),
    ] {
        for (is_enabled, overrides) in [false, true].into_iter().zip(overrides) {
            let mut call = broadcast(is_enabled);
            call.set(BOB, |bob| bob.class = class);

            let outcome = call.request(BOB);

            if overrides {
                outcome.assert_sent(["alice: Revoke 4", "bob: Position 1"]);
                call.release(ALICE).assert_sent(["bob: Granted", "alice, carol: Taken bob"]);
                call.speak(BOB).assert_sent(["alice, carol: RTP bob"]);
            } else {
                outcome.assert_sent(["bob: Deny 5"]);
            }
        }
    }
}

#[test]
fn upgrade_to_an_emergency_overrides_until_it_is_cancelled() {
    let mut call = broadcast(false);
    call.configure(|call| call.urgency = Urgency::Emergency);
    call.request(CAROL).assert_sent(["carol: Deny 5"]);

    call.ask_implicitly(BOB).assert_sent(["alice: Revoke 4", "bob: Position 1"]);
    call.request(BOB).assert_sent(["bob: Position 1"]);
    call.release(ALICE);
    call.request(ALICE).assert_sent(["alice: Position 1"]);
    call.take_over();
    call.set(CAROL, |carol| carol.priority = 1).assert_silent();

    let outcome = call.configure(|call| call.urgency = Urgency::Normal);
    assert_eq!([outcome.to(BOB), outcome.to(ALICE)], [vec!["Revoke 3", "Taken alice"], vec!["Granted"]]);
}

#[test]
fn receive_only_member_cannot_override() {
    let mut call = broadcast(true);
    call.set(BOB, |bob| (bob.class, bob.receive_only) = (Class::Emergency, true));

    call.request(BOB).assert_sent(["bob: Deny 5"]);
}

#[test]
fn equal_class_waits_and_loses_its_place_with_its_right() {
    let waiting = || {
        let mut call = broadcast(true);
        call.set(ALICE, |alice| alice.class = Class::Preemptive);
        call.set(BOB, |bob| (bob.class, bob.priority, bob.preempt_from) = (Class::Preemptive, 9, 5));
        call.request_at(BOB, 9).assert_sent(["bob: Position 1"]);
        call
    };

    waiting().configure(|call| call.broadcast_override = false).assert_sent(["bob: Deny 5"]);

    let mut call = waiting();
    call.request_at(BOB, 1).assert_sent(["bob: Deny 5"]);
    assert!(call.queue().is_empty());
}

#[test]
fn broadcast_at_the_root_is_overridden_from_below() {
    on_both(
        |_| {},
        |mut tree| {
            tree.at(ROOT, |call| {
                call.configure(|call| (call.kind, call.talker) = (CallKind::Broadcast, Some("alice".into())))
            });
            tree.by(CAROL, |call, carol| call.set(carol, |carol| carol.class = Class::Preemptive));
            tree.request(ALICE).assert_field(CAROL, Field::PermissionToRequest(false));
            tree.request(CAROL).assert_sent(["carol: Deny 5"]);
            tree.release(ALICE);

            tree.at(ROOT, |call| call.configure(|call| call.broadcast_override = true));
            tree.request(ALICE).assert_field(CAROL, Field::PermissionToRequest(true));
            tree.request(DAVE).assert_sent(["dave: Deny 5"]);
            assert_eq!(tree.request(CAROL).to(ALICE), ["Revoke 4"]);
            assert_eq!(tree.release(ALICE).to(CAROL), ["Granted"]);
        },
    );
}
