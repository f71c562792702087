//! Urgency, pre-emption, and the request that comes with a call's set-up.

use crate::support::*;

on_each_setup!(
    an_upgrade_to_emergency_pre_empts_and_can_be_cancelled,
    only_a_higher_class_pre_empts,
    an_implicit_request_waits_for_a_second_member,
    the_first_to_answer_hears_the_buffered_burst_from_its_start,
);

fn an_upgrade_to_emergency_pre_empts_and_can_be_cancelled(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice, bob, carol] = call.members(["alice", "bob", "carol"]);
    alice.take_floor(&[&bob, &carol]);

    call.change(json!({"urgency": "emergency"}));
    call.change_leg(&bob, json!({"class": "emergency", "request_floor": true}));
    alice.expect_cause(REVOKE, 4);
    bob.expect_position(1);
    alice.talk_to(&[&bob, &carol]);
    alice.release();
    bob.expect_grant(&[&alice, &carol]);
    bob.talk_to(&[&alice, &carol]);
    carol.expect_ssrc_of(&bob);
    call.change(json!({"urgency": "normal"}));
    bob.release();

    assert_eq!(carol.expect(IDLE).number(field::INDICATOR), indicator::NORMAL | indicator::QUEUEING);
    let read = tshark::read(&[&alice, &bob, &carol]);
    let bits = indicator::EMERGENCY | indicator::QUEUEING;
    read.assert_got(&alice, "Floor Revoke", json!({"revoke_cause": 4, "indicator": bits}));
    read.assert_got(&bob, "Floor Granted", json!({"indicator": bits}));
    read.assert_got(&carol, "Floor Taken", json!({"party": bob.user, "indicator": bits}));
}

fn only_a_higher_class_pre_empts(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice] = call.members(["alice"]);
    let boaster = call.join("boaster", json!({"priority": 255, "queueing": false}));
    let chief = call.join("chief", json!({"class": "preemptive", "priority": 9, "preempt_from": 5, "queueing": false}));
    alice.take_floor(&[&boaster, &chief]);

    // A request's class comes from the leg. Neither a high priority nor the emergency bit in the message raises it.
    boaster.send(REQUEST, &[(field::PRIORITY, &[255, 0]), (field::INDICATOR, &indicator::EMERGENCY.to_be_bytes())]);
    boaster.expect_cause(DENY, 1);
    chief.request_at(4);
    chief.expect_cause(DENY, 1);
    call.assert_nothing_more(&[&alice]);
    chief.request_at(5);
    alice.expect_cause(REVOKE, 4);
    alice.release();

    assert_eq!(chief.expect_grant(&[&alice, &boaster]).value(field::PRIORITY), [5, 0]);
}

fn an_implicit_request_waits_for_a_second_member(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({"urgency": "imminent_peril"}));

    let mut caller = call.add("caller", json!({"class": "imminent_peril", "request_floor": true, "ssrc": 77}));
    caller.ssrc = 77;
    call.assert_floor(&[], &[]);
    call.assert_nothing_more(&[&caller]);
    let bob = call.add("bob", json!({}));
    caller.expect_grant(&[&bob]);
    caller.talk_to(&[&bob]);
    // An implicit request from a member who joins during a burst is queued, whatever the member's class.
    let late = call.add("late", json!({"class": "emergency", "request_floor": true}));
    wait_until("its place in the queue", || late.next_message().kind() == POSITION);

    call.assert_floor(&["caller"], &["late"]);
    call.assert_nothing_more(&[&caller, &bob]);
    let read = tshark::read(&[&caller, &bob, &late]);
    let bits = indicator::IMMINENT_PERIL | indicator::QUEUEING;
    assert_eq!([read.names(&caller), read.names(&bob)], [["Floor Granted"], ["Floor Taken"]]);
    read.assert_got(&caller, "Floor Granted", json!({"indicator": bits, "ssrc": 77}));
    read.assert_got(&late, "Floor Queue Position Info", json!({"indicator": bits, "position": 1}));
}

fn the_first_to_answer_hears_the_buffered_burst_from_its_start(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({"urgency": "emergency", "floor": {"buffer_ms": 5000}}));
    let caller = call.add("caller", json!({"class": "emergency", "request_floor": true}));
    caller.expect(GRANTED);
    let first_words: Vec<_> = (0..20).map(|_| caller.speak()).collect();
    wait_until("the speech to be kept", || call.leg(&caller)["stats"]["media_packets_received"] == 20);

    let bob = call.add("bob", json!({}));

    bob.expect_taken_by(&caller);
    first_words.iter().for_each(|packet| bob.hear(packet));
    caller.talk_to(&[&bob]);
    caller.free_floor(&[&bob]);
    call.assert_nothing_more(&[&caller, &bob]);
    let read = tshark::read(&[&caller, &bob]);
    assert_eq!(read.packets(&caller, &bob), 23);
    read.assert_got(&bob, "Floor Taken", json!({"indicator": indicator::EMERGENCY | indicator::QUEUEING}));
}
