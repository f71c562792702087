//! A phone's call goes on in another process. The phone's libsrtp2 would reject an index that was used twice.

use super::*;
use crate::pair::etcd::{STANDBY_ADDRESS, await_node, give_address, start_active, start_standby, with_etcd};
use crate::state::failed_take_overs::after_the_token::fail_after_the_token;
use crate::state::{IN_CLEAR, State, await_saved};

/// Joins a phone whose sequence numbers have rolled over 45 times, which is 16 hours of speech.
fn join_long_ago(call: &Call<'_>, bob: &Client) -> Phone {
    let phone = Phone::join(call, Key::new(SUITES[0], false), json!({}));
    (0..100).for_each(|_| _ = phone.packet(30_000));
    phone.say_until_heard(bob);
    phone
}

#[test]
fn a_take_over_keeps_the_stream_and_the_windows_and_a_restart_begins_a_new_stream() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    let (call, bob) = open_call(&node);
    let phone = join_long_ago(&call, &bob);
    let heard = phone.say_to(&bob, 1);
    let mut ssrcs = vec![phone.hear_from(&bob)];

    node.take_over(&[]);
    phone.client.media.send(&heard);
    node.await_drops("replayed", 1);
    assert_eq!(phone.converse(&bob), ssrcs[0]);

    for _ in 0..2 {
        await_saved(&node);
        node.kill_and_restart();
        phone.say_until_heard(&bob);
        let ssrc = phone.converse(&bob);
        assert!(!ssrcs.contains(&ssrc));
        ssrcs.push(ssrc);
    }
    let answer = node.existing_call("fire").reoffer(&phone.client, &phone.offer());
    assert_eq!(Key::of_node(&answer).bytes, phone.nodes.bytes);
}

#[test]
fn the_indices_of_a_new_process_that_had_to_be_killed_are_not_used_again() {
    let state = State::new();
    let node = Node::start_with(&[state.option()]);
    let (call, bob) = open_call(&node);
    let phone = Phone::join(&call, Key::new(SUITES[0], false), json!({}));
    let ssrc = phone.converse(&bob);

    fail_after_the_token(&state, &node, || assert_eq!(phone.converse(&bob), ssrc));

    phone.say_until_heard(&bob);
    assert_ne!(phone.hear_from(&bob), ssrc);
}

#[test]
fn a_failover_begins_a_new_stream() {
    with_etcd(&[], |_| {
        let mut active = start_active(&[IN_CLEAR]);
        let standby = start_standby(&[IN_CLEAR]);
        let (call, mut bob) = open_call(&active);
        let mut phone = join_long_ago(&call, &bob);
        let ssrc = phone.converse(&bob);
        await_node(&standby, json!({"legs": 2}));

        active.kill();
        give_address(&standby);
        for port in [&mut bob.media, &mut phone.client.media] {
            port.node.set_ip(STANDBY_ADDRESS.parse().unwrap());
        }

        phone.say_until_heard(&bob);
        assert_ne!(phone.converse(&bob), ssrc);
    });
}

#[test]
fn a_pair_that_would_store_keys_in_clear_refuses_them() {
    with_etcd(&[], |_| {
        let node = start_active(&[]);
        let (call, _bob) = open_call(&node);
        let sdp = offer_of(&Client::bind("phone", call.ip), &Key::new(SUITES[0], false).line(1));

        let reply = node.api.put(&call.leg_path("phone"), json!({"user": "phone", "sdp": sdp}));

        assert_has(&reply.expect(reply.status), json!({"code": "unsupported", "field": "sdp"}));
        assert_mentions(&reply.text, &["--state-key-file"]);
    });
}
