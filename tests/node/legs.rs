//! The settings of a single leg.

use crate::support::*;

on_each_setup!(
    a_legacy_leg_gets_only_release_13,
    identity_alias_and_location_are_shown_as_allowed,
    acks_and_the_floor_ssrc,
    media_is_stopped_by_the_client_or_by_hold,
    rights_hold_for_each_device_and_from_the_reply_on,
);

/// A Location field that holds an MBMS service area.
const LOCATION: (u8, &[u8]) = (field::LOCATION, &[4, 0x12, 0x34]);
const ALIAS: &str = "sip:incident-command@example.org";

fn a_legacy_leg_gets_only_release_13(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({"urgency": "emergency", "floor": {"mode": "multi_talker"}}));
    let alice = call.join("alice", json!({"alias": ALIAS}));
    let [bob] = call.members(["bob"]);
    let old = call.join("old", json!({"legacy": true}));

    alice.send(REQUEST, &[LOCATION]);
    alice.expect(GRANTED);
    assert_eq!(bob.expect_taken_by(&alice).text(field::ALIAS), ALIAS);
    let mut messages = vec![old.expect_taken_by(&alice)];
    bob.take_floor(&[&alice]);
    messages.push(old.expect_taken_by(&bob));
    alice.talk_to(&[&bob, &old]);
    old.request();
    messages.push(old.expect_position(1));
    // A Release 13 client knows neither a cancel notification nor Floor Release Multi Talker, so it gets older messages
    // in their place.
    call.act("cancel", &old);
    messages.push(old.expect(DENY));
    call.act("release", &alice);
    messages.push(old.expect_taken_by(&bob));
    call.act("release", &bob);
    messages.push(old.expect(IDLE));

    assert!(messages.iter().flat_map(|message| &message.fields).all(|(id, _)| *id <= 14), "{messages:?}");
    call.assert_nothing_more(&[&old]);
    let read = tshark::read(&[&old]);
    let bits = indicator::EMERGENCY | indicator::QUEUEING;
    read.assert_got(
        &old,
        "Floor Taken",
        json!({"party": alice.user, "alias": null, "indicator": bits, "malformed": null}),
    );
    read.assert_got(&old, "Floor Queue Position Info", json!({"position": 1, "indicator": null}));
    read.assert_got(&old, "Floor Deny", json!({"indicator": null}));
}

fn identity_alias_and_location_are_shown_as_allowed(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let alice = call.join("alice", json!({"alias": ALIAS}));
    let [bob] = call.members(["bob"]);
    let old = call.join("old", json!({"legacy": true}));
    let announcement = |settings| {
        call.change_leg(&alice, settings);
        alice.send(REQUEST, &[LOCATION]);
        alice.expect(GRANTED);
        let taken = [bob.expect(TAKEN), old.expect(TAKEN)];
        alice.free_floor(&[&bob, &old]);
        taken
    };

    let [open, _] = announcement(json!({}));
    let [unplaced, _] = announcement(json!({"hide_location": true}));
    let [private, placeholder] = announcement(json!({"hide_location": false, "privacy": true}));

    assert_eq!([open.get(field::LOCATION), unplaced.get(field::LOCATION)], [Some(LOCATION.1), None]);
    assert_eq!([field::GRANTED_PARTY, field::ALIAS, field::LOCATION].map(|id| private.get(id)), [None; 3]);
    assert_mentions(placeholder.text(field::GRANTED_PARTY), &["anonymous@anonymous.invalid"]);
    let read = tshark::read(&[&alice, &bob, &old]);
    read.assert_got(&bob, "Floor Taken", json!({"party": alice.user, "alias": ALIAS, "location_type": 4}));
    read.assert_got(&bob, "Floor Taken", json!({"party": null, "alias": null, "ssrc": alice.ssrc}));
}

fn acks_and_the_floor_ssrc(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({"floor": {"ask_acks": true}}));
    let alice = call.join("alice", json!({"floor_ssrc": 4242, "ssrc": 77}));
    let [bob] = call.members(["bob"]);

    assert_eq!(alice.take_floor(&[&bob]).header_ssrc, 4242);
    alice.send(RELEASE | ASK_ACK, &[]);
    alice.expect(ACK);
    alice.expect(IDLE);

    let read = tshark::read(&[&alice, &bob]);
    let ours = &call.leg(&bob)["local"]["floor_ssrc"];
    read.assert_got(&alice, "Floor Granted", json!({"subtype": GRANTED | ASK_ACK, "header_ssrc": 4242, "ssrc": 77}));
    read.assert_got(&alice, "Floor Ack", json!({"subtype": ACK, "source": 2, "acknowledged": RELEASE}));
    read.assert_got(&bob, "Floor Taken", json!({"subtype": TAKEN | ASK_ACK, "header_ssrc": ours}));
}

fn media_is_stopped_by_the_client_or_by_hold(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice, bob, carol, dave] = call.members(["alice", "bob", "carol", "dave"]);
    let flow = |value: u16| {
        bob.send(FLOW_CONTROL | ASK_ACK, &[(field::MEDIA_FLOW, &value.to_be_bytes())]);
        bob.expect(ACK);
    };

    flow(0);
    call.change_leg(&carol, json!({"hold": true}));
    alice.take_floor(&[&bob, &carol, &dave]);
    alice.talk_to(&[&dave]);
    flow(0x8000);
    alice.talk_to(&[&bob, &dave]);
    call.change_leg(&carol, json!({"hold": false}));
    alice.talk_to(&[&bob, &carol, &dave]);
    // A talker on hold cannot be heard, so it must not keep the floor from the others.
    call.change_leg(&alice, json!({"hold": true}));
    alice.expect_cause(REVOKE, 3);
    for client in [&alice, &bob, &carol, &dave] {
        client.expect(IDLE);
    }
    alice.speak();
    node.await_drops("hold", 1);
    call.change_leg(&alice, json!({"hold": false}));
    alice.burst(&[&bob, &carol, &dave]);

    call.assert_nothing_more(&[&alice, &bob, &carol, &dave]);
}

fn rights_hold_for_each_device_and_from_the_reply_on(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [radio] = call.members(["radio"]);
    let tablet = call.join("tablet", json!({"user": radio.user, "receive_only": true}));
    let [bob] = call.members(["bob"]);
    tablet.request();
    tablet.expect_cause(DENY, 5);
    radio.take_floor(&[&tablet, &bob]);
    radio.talk_to(&[&tablet, &bob]);

    call.change_leg(&radio, json!({"receive_only": true}));

    radio.speak();
    node.await_drops("no_floor", 1);
    radio.expect(REVOKE);
    tablet.expect(IDLE);
    bob.expect(IDLE);
    call.assert_nothing_more(&[&tablet, &bob]);
}
