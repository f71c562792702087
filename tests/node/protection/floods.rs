//! A member that sends too many packets, and junk from unknown sources.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::Srtp;
use crate::support::*;

#[test]
fn a_leg_may_send_its_burst_of_floor_messages_and_is_reported_beyond_it() {
    // This allows one floor message every ten seconds, so even on a slow machine the limit is not refilled during the
    // test.
    let node = Node::start_with(&[("--max-talker-pps", "1")]);
    let call = node.call("fire", json!({}));
    let [alice, bob] = call.members(["alice", "bob"]);
    let mut events = call.events();

    alice.take_floor(&[&bob]);
    alice.release();

    node.await_drops("rate_limit", 1);
    assert_has(&events.find("leg.misbehaving"), json!({"leg": "alice", "reason": "floor_rate"}));
    call.assert_floor(&["alice"], &[]);
    (0..5).for_each(|_| _ = alice.speak());
    assert_has(&events.find("leg.misbehaving"), json!({"leg": "alice", "reason": "media_rate"}));
}

#[test]
fn junk_and_a_flooding_member_cost_the_others_nothing() {
    let node = Node::start();
    let srtp = Srtp::new(1);
    let call = node.call("fire", json!({}));
    let alice = srtp.join(&call, "alice", json!({}));
    let bob = call.join("bob", json!({}));
    let flooder = call.join("flooder", json!({"receive_only": true}));
    let stranger = alice.double(own_loopback());
    let request = Message::encode(REQUEST, alice.ssrc, &[]);
    let floods = [
        (&stranger.media.socket, alice.media.node, alice.rtp(34)),
        (&stranger.floor.socket, alice.floor.node, request.clone()),
        (&stranger.floor.socket, alice.floor.node, vec![0x5a; 1000]),
        (&alice.floor.socket, alice.floor.node, [&request[..], &[0x80; 24]].concat()),
        (&flooder.floor.socket, flooder.floor.node, request),
    ];
    let done = AtomicBool::new(false);
    let began = Instant::now();

    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Relaxed) && began.elapsed() < TIMEOUT {
                floods.iter().for_each(|(socket, to, bytes)| _ = socket.send_to(bytes, to));
                // The pause limits the flood, so that it fits in the sockets even when other tests delay the worker.
                std::thread::sleep(Duration::from_micros(500));
            }
        });
        wait_until("the flooder to be held back", || node.drops("rate_limit") > 0);
        for _ in 0..20 {
            srtp.send(&alice, REQUEST);
            srtp.expect(&alice, GRANTED);
            bob.expect_taken_by(&alice);
            alice.talk_to(&[&bob]);
            srtp.send(&alice, RELEASE);
            srtp.expect(&alice, IDLE);
            bob.expect(IDLE);
        }
        done.store(true, Relaxed);
    });

    assert!(node.drops("unknown_source") > 1500 && node.drops("not_authentic") >= 500);
    stranger.media.assert_empty();
    stranger.floor.assert_empty();
}
