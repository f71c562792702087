//! A group call with one talker at a time.

use std::thread::sleep;
use std::time::Duration;

use rustix::process::Signal;

use crate::support::*;

on_each_setup!(
    speech_reaches_every_other_member,
    the_queue_is_served_by_rank_then_age,
    a_stranger_who_copies_the_talkers_ssrc_is_not_heard,
    two_members_with_one_ssrc_are_told_apart,
    a_member_without_the_floor_is_revoked_and_reported,
    a_talker_who_vanishes_loses_the_floor,
    a_talker_who_is_removed_hands_the_floor_on,
    a_burst_that_is_too_long_is_revoked,
    a_stalled_node_does_not_take_its_talker_for_silent,
    calls_on_different_workers_stay_apart,
    a_large_group_hears_every_packet_in_order,
);

fn speech_reaches_every_other_member(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({"timers_ms": {"t2": 45_000}}));
    let [alice] = call.members(["alice"]);
    alice.request();
    alice.expect_cause(DENY, 3);
    let [bob] = call.members(["bob"]);

    alice.take_floor(&[&bob]);
    alice.talk_to(&[&bob]);
    let late = call.add("late", json!({}));
    let taken = late.expect_taken_by(&alice);
    alice.talk_to(&[&bob, &late]);
    // The marker bit, a contributing source, a header extension and padding are all forwarded unchanged.
    let mut adorned = alice.rtp(0);
    adorned[0] = 0xb1;
    adorned[1] = 0xe1;
    adorned.extend([1, 2, 3, 4, 0xbe, 0xde, 0, 1, 0x10, 7, 0, 0, 9, 9, 0, 2]);
    alice.media.send(&adorned);
    bob.hear(&adorned);
    late.hear(&adorned);
    call.assert_floor(&["alice"], &[]);
    alice.release();
    let numbers = [&alice, &bob, &late].map(|client| client.expect(IDLE).number(field::SEQUENCE));

    assert_eq!(numbers, [taken.number(field::SEQUENCE).wrapping_add(1); 3]);
    call.assert_floor(&[], &[]);
    call.assert_nothing_more(&[&alice, &bob, &late]);
    let read = tshark::read(&[&alice, &bob, &late]);
    let normal = indicator::NORMAL | indicator::QUEUEING;
    assert_eq!(read.names(&alice), ["Floor Idle", "Floor Deny", "Floor Granted", "Floor Idle"]);
    read.assert_got(&alice, "Floor Deny", json!({"deny_cause": 3, "indicator": null}));
    read.assert_got(&alice, "Floor Granted", json!({"duration": 45, "priority": 0, "ssrc": alice.ssrc}));
    read.assert_got(&bob, "Floor Taken", json!({"party": alice.user, "ssrc": alice.ssrc, "indicator": normal}));
    assert_eq!([&alice, &bob, &late].map(|listener| read.packets(&alice, listener)), [0, 7, 4]);
}

fn the_queue_is_served_by_rank_then_age(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({"floor": {"queue_depth": 3}}));
    let [alice, first, second, fourth] = call.members(["alice", "first", "second", "fourth"]);
    let senior = call.join("senior", json!({"priority": 5}));
    let hasty = call.join("hasty", json!({"queueing": false}));
    alice.take_floor(&[&first, &second, &fourth, &senior, &hasty]);

    first.request();
    first.expect_position(1);
    // Both of the next requests ask for a higher priority than the member may use.
    second.request_at(200);
    second.expect_position(2);
    senior.request_at(200);
    assert_eq!(senior.expect_position(1).value(field::QUEUE_INFO), [1, 5]);
    fourth.request();
    fourth.expect_cause(DENY, 7);
    hasty.request();
    hasty.expect_cause(DENY, 1);
    hasty.send(POSITION_REQUEST, &[]);
    hasty.expect_position(254);
    call.assert_floor(&["alice"], &["senior", "first", "second"]);

    // When a queued request is granted, no Floor Idle is sent between the two talkers.
    alice.release();
    senior.expect_grant(&[&alice, &fourth, &hasty]);
    senior.talk_to(&[&alice, &first, &second, &fourth, &hasty]);
    call.assert_floor(&["senior"], &["first", "second"]);
    senior.release();
    alice.expect_taken_by(&first);
    first.release();
    alice.expect_taken_by(&second);
    call.assert_floor(&["second"], &[]);
}

fn a_stranger_who_copies_the_talkers_ssrc_is_not_heard(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice, bob] = call.members(["alice", "bob"]);
    alice.take_floor(&[&bob]);
    alice.talk_to(&[&bob]);

    let strangers = [alice.double(call.ip), alice.double(own_loopback())];
    for stranger in &strangers {
        stranger.speak();
        stranger.release();
    }
    node.await_drops("unknown_source", 4);

    alice.talk_to(&[&bob]);
    call.assert_floor(&["alice"], &[]);
    call.assert_nothing_more(&[&alice, &bob]);
    for stranger in &strangers {
        stranger.media.assert_empty();
        stranger.floor.assert_empty();
    }
}

fn two_members_with_one_ssrc_are_told_apart(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [mut alice, mut bob] = ["alice", "bob"].map(|name| call.join(name, json!({"ssrc": 7})));
    alice.ssrc = 7;
    bob.ssrc = 7;
    let [carol] = call.members(["carol"]);
    alice.take_floor(&[&bob, &carol]);
    alice.talk_to(&[&bob, &carol]);

    bob.speak();
    bob.expect_cause(REVOKE, 3);
    bob.release();
    bob.expect_taken_by(&alice);
    bob.request();
    bob.expect_position(1);
    call.assert_floor(&["alice"], &["bob"]);
    alice.talk_to(&[&bob, &carol]);

    alice.release();
    bob.expect_grant(&[&alice, &carol]);
    bob.talk_to(&[&alice, &carol]);
    call.assert_nothing_more(&[&alice, &bob, &carol]);
}

fn a_member_without_the_floor_is_revoked_and_reported(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({"timers_ms": {"t8": 100}}));
    let [alice, bob, stuck] = call.members(["alice", "bob", "stuck"]);
    let mut events = call.events();
    alice.take_floor(&[&bob, &stuck]);

    wait_until("the report", || {
        stuck.speak();
        node.metric("events_total", "leg.misbehaving") > 0
    });

    assert_eq!(events.find("leg.misbehaving")["leg"], "stuck");
    stuck.expect_cause(REVOKE, 3);
    assert!(node.drops("no_floor") >= 3);
    alice.talk_to(&[&bob, &stuck]);
    call.assert_nothing_more(&[&alice, &bob]);
}

fn a_talker_who_vanishes_loses_the_floor(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice, bob, carol] = call.members(["alice", "bob", "carol"]);
    let mut events = call.events();
    alice.take_floor(&[&bob, &carol]);
    bob.request();
    bob.expect_position(1);
    // T1 is shortened only now, so that it cannot run out before Bob is queued. Alice's last packet restarts it.
    call.change(json!({"timers_ms": {"t1": 1000}}));
    let last_words = alice.speak();
    bob.hear(&last_words);
    carol.hear(&last_words);

    // From here on, the node's packets to Alice cause ICMP errors.
    drop(alice);

    bob.expect_grant(&[&carol]);
    bob.talk_to(&[&carol]);
    assert_eq!(events.find("floor.released")["leg"], "alice");
    // Silence ends a burst without a Floor Revoke.
    bob.expect(IDLE);
    carol.expect(IDLE);
    call.assert_floor(&[], &[]);
    assert_eq!(node.api.read("/v1/node")["legs"], 3);
}

fn a_talker_who_is_removed_hands_the_floor_on(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice, bob, carol] = call.members(["alice", "bob", "carol"]);
    alice.take_floor(&[&bob, &carol]);
    bob.request();
    bob.expect_position(1);

    call.remove(&alice);

    bob.expect_grant(&[&carol]);
    alice.speak();
    node.await_drops("unknown_source", 1);
    bob.talk_to(&[&carol]);
    call.assert_nothing_more(&[&bob, &carol]);
    alice.media.assert_empty();
    alice.floor.assert_empty();
}

fn a_burst_that_is_too_long_is_revoked(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({"timers_ms": {"t2": 100}}));
    let [alice, bob] = call.members(["alice", "bob"]);
    alice.take_floor(&[&bob]);
    alice.talk_to(&[&bob]);

    alice.expect_cause(REVOKE, 2);

    // Speech is still forwarded during the grace period, so the talker's last words are not cut off.
    alice.talk_to(&[&bob]);
    alice.free_floor(&[&bob]);

    // A talker who does not release the floor after Floor Revoke loses it when T3 runs out.
    call.change(json!({"timers_ms": {"t3": 100}}));
    alice.take_floor(&[&bob]);
    bob.hear(&alice.speak());
    alice.expect_cause(REVOKE, 2);
    bob.expect(IDLE);
    call.assert_floor(&[], &[]);
}

fn a_stalled_node_does_not_take_its_talker_for_silent(setup: Setup) {
    const FRAME: Duration = Duration::from_millis(20);
    let node = setup.start();
    let call = node.call("fire", json!({"timers_ms": {"t1": 1500}}));
    let [alice, bob] = call.members(["alice", "bob"]);
    alice.take_floor(&[&bob]);
    alice.talk_to(&[&bob]);

    node.process.signal(Signal::STOP);
    let speak_a_frame = |_| {
        sleep(FRAME);
        alice.speak()
    };
    let spoken: Vec<_> = (0..90).map(speak_a_frame).collect();
    assert_mentions(&node.process.proc_file("status"), &["T (stopped)"]);
    node.process.signal(Signal::CONT);

    // The node may drop the speech that waited during the stall, but new speech must arrive.
    let fresh = alice.speak();
    loop {
        let heard = bob.media.receive();
        if heard == fresh {
            break;
        }
        assert!(spoken.contains(&heard));
    }
    call.assert_floor(&["alice"], &[]);
    alice.free_floor(&[&bob]);
    assert_eq!(node.drops("no_floor"), 0);
}

fn calls_on_different_workers_stay_apart(setup: Setup) {
    let node = setup.start();
    let calls = ["a", "b", "c", "d"].map(|id| {
        let call = node.call(id, json!({}));
        let members = call.members(["talker", "listener"]);
        (call, members)
    });
    for (_, [talker, listener]) in &calls {
        talker.take_floor(&[listener]);
    }

    let packets = calls.each_ref().map(|(_, [talker, _])| talker.speak());

    for ((call, [talker, listener]), packet) in calls.iter().zip(packets) {
        listener.hear(&packet);
        call.assert_nothing_more(&[talker, listener]);
    }
    let copies = node.samples("packets_sent_total", "channel=\"media\"");
    assert_eq!(copies.iter().filter(|&&count| count > 0).count(), copies.len().min(4), "by worker: {copies:?}");
}

fn a_large_group_hears_every_packet_in_order(setup: Setup) {
    let node = setup.start();
    let call = node.call("fire", json!({}));
    let [alice] = call.members(["alice"]);
    // The call is larger than one slice of a fan-out. Its sockets could exceed a login shell's limit on descriptors.
    floorplane_runtime::host::raise_descriptor_limit();
    let listeners: Vec<_> = (0..150).map(|number| call.join(&format!("unit-{number}"), json!({}))).collect();
    let listeners: Vec<_> = listeners.iter().collect();
    alice.take_floor(&listeners);

    let packets: Vec<_> = (0..10).map(|_| alice.speak()).collect();

    for listener in &listeners {
        packets.iter().for_each(|packet| listener.hear(packet));
    }
    alice.free_floor(&listeners);
    assert_eq!(node.metric("drops_total", ""), 0);
}
