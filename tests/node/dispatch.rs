//! What a dispatcher can do, by floor messages and by the API's floor route.

use crate::support::*;

on_each_setup!(
    a_dispatcher_follows_the_queue_cancels_and_revokes,
    a_member_who_is_no_dispatcher_can_do_neither,
    the_floor_route_acts_for_a_leg,
    a_wait_in_the_queue_has_its_limit,
);

const CANCEL_REQUEST: (u8, &[u8]) = (field::PURPOSE, &[0, 0]);

#[track_caller]
fn expect_cancelled(client: &Client) {
    assert_eq!(client.expect(QUEUED_REQUESTS).number(field::PURPOSE), 2);
}

/// Waits for the result of a cancel request, skipping any Floor Queue Position Info before it.
#[track_caller]
fn cancel_result(client: &Client) -> u16 {
    let result = wait_for("the result", || Some(client.next_message()).filter(|message| message.kind() != POSITION));
    assert_eq!((result.kind(), result.number(field::PURPOSE)), (QUEUED_REQUESTS, 1));
    result.number(field::RESULT)
}

fn a_dispatcher_follows_the_queue_cancels_and_revokes(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice, bob, carol] = call.members(["alice", "bob", "carol"]);
    let desk = call.join("desk", json!({"dispatcher": true}));
    alice.take_floor(&[&bob, &carol, &desk]);
    for (position, waiting) in [(1, &bob), (2, &carol)] {
        waiting.request();
        waiting.expect_position(position);
        assert_eq!(desk.expect_position(position).text(field::QUEUED_USER), waiting.user);
    }

    let only_carol = [&[1, carol.user.len() as u8], carol.user.as_bytes()].concat();
    desk.send(QUEUED_REQUESTS, &[CANCEL_REQUEST, (field::QUEUED_USERS, &only_carol)]);
    expect_cancelled(&carol);
    assert_eq!(cancel_result(&desk), 0);
    call.assert_floor(&["alice"], &["bob"]);
    desk.send(QUEUED_REQUESTS, &[CANCEL_REQUEST]);
    expect_cancelled(&bob);
    assert_eq!(cancel_result(&desk), 0);
    desk.send(QUEUED_REQUESTS, &[CANCEL_REQUEST]);
    assert_eq!(cancel_result(&desk), 2);
    desk.send(REVOKE_REQUEST, &[(field::REVOKED_USER, alice.user.as_bytes())]);
    alice.expect_cause(REVOKE, 7);
    alice.free_floor(&[&bob, &carol, &desk]);

    call.assert_nothing_more(&[&alice, &bob, &carol, &desk]);
    let read = tshark::read(&[&alice, &bob, &carol, &desk]);
    read.assert_got(&desk, "Floor Queue Position Info", json!({"queued_user": carol.user, "position": 2}));
    read.assert_got(&carol, "Floor Queued Cancel", json!({"user": desk.user}));
    read.assert_got(&alice, "Floor Revoke", json!({"revoke_cause": 7}));
}

#[test]
fn a_dispatcher_is_notified_when_a_user_withdraws_a_request_or_the_server_drops_it() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let [alice, bob] = call.members(["alice", "bob"]);
    let desk = call.join("desk", json!({"dispatcher": true}));
    let only_bob = [&[1, bob.user.len() as u8], bob.user.as_bytes()].concat();
    let notification =
        [(field::PURPOSE, &[0, 2][..]), (field::QUEUED_USERS, &only_bob), (field::USER, bob.user.as_bytes())];
    alice.take_floor(&[&bob, &desk]);

    bob.request();
    bob.release();
    desk.expect_position(1);
    desk.expect_position(254);
    desk.next_message().assert_is(QUEUED_REQUESTS, &notification);

    call.change(json!({"timers_ms": {"queued": 50}}));
    bob.request();
    desk.expect_position(1);
    desk.expect_position(254);
    desk.next_message().assert_is(QUEUED_REQUESTS, &notification[..2]);

    call.assert_nothing_more(&[&alice, &desk]);
    tshark::read(&[&desk]).assert_got(&desk, "Floor Queued Cancel", json!({"user": bob.user}));
}

fn a_member_who_is_no_dispatcher_can_do_neither(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice, bob, carol] = call.members(["alice", "bob", "carol"]);
    alice.take_floor(&[&bob, &carol]);
    bob.request();
    bob.expect_position(1);

    carol.send(QUEUED_REQUESTS, &[CANCEL_REQUEST]);
    carol.send(REVOKE_REQUEST, &[(field::REVOKED_USER, alice.user.as_bytes())]);

    assert_eq!(cancel_result(&carol), 1);
    node.await_drops("not_authorised", 2);
    call.assert_floor(&["alice"], &["bob"]);
    call.assert_nothing_more(&[&alice, &bob, &carol]);
}

fn the_floor_route_acts_for_a_leg(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice, bob] = call.members(["alice", "bob"]);
    let console = call.add("console", json!({"floor": null}));

    assert_eq!(call.act("request", &console), json!({"talkers": ["console"], "queue": []}));
    for (position, waiting) in [(1, &alice), (2, &bob)] {
        waiting.expect_taken_by(&console);
        call.act("request", waiting);
        waiting.expect_position(position);
    }
    console.talk_to(&[&alice, &bob]);
    alice.expect_ssrc_of(&console);
    bob.expect_ssrc_of(&console);
    assert_eq!(call.act("cancel", &bob)["queue"], json!(["alice"]));
    expect_cancelled(&bob);
    assert_eq!(call.act("release", &console), json!({"talkers": ["alice"], "queue": []}));
    alice.expect_grant(&[&bob]);
    alice.talk_to(&[&bob, &console]);
    bob.expect_ssrc_of(&alice);
    bob.request();
    bob.expect_position(1);
    node.api.post("/v1/calls/fire/floor", json!({"action": "clear_queue"})).expect(200);
    expect_cancelled(&bob);
    call.act("revoke", &alice);
    alice.expect_cause(REVOKE, 7);
    alice.free_floor(&[&bob]);

    call.assert_nothing_more(&[&alice, &bob, &console]);
    let read = tshark::read(&[&alice, &bob, &console]);
    read.assert_got(&bob, "Floor Taken", json!({"party": console.user}));
    read.assert_got(&bob, "Floor Queued Cancel", json!({"user": null}));
    read.assert_got(&alice, "Floor Revoke", json!({"revoke_cause": 7}));
}

fn a_wait_in_the_queue_has_its_limit(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({"timers_ms": {"queued": 50}}));
    let [alice, bob] = call.members(["alice", "bob"]);
    alice.take_floor(&[&bob]);

    bob.request();

    bob.expect_position(1);
    expect_cancelled(&bob);
    call.assert_floor(&["alice"], &[]);
    alice.free_floor(&[&bob]);
}
