//! The fields of a leg and of a session that help to find out why a member cannot hear.

use std::time::Instant;

use crate::support::*;

#[test]
fn a_leg_tells_when_it_was_heard_and_why_its_packets_were_dropped() {
    let node = Setup::Epoll.start_two_workers();
    let (call, alice) = node.call_on(0, "fire", json!({}), "alice");
    let bob = call.join_on(1, "bob", json!({}));
    let stats = || call.leg(&bob)["stats"].take();
    assert_has(&stats(), json!({"media_heard_ms_ago": null, "floor_heard_ms_ago": null}));
    assert_eq!(stats()["drops"], json!({}));

    let started = Instant::now();
    // Bob's own worker drops the first packet, and the call's home worker drops the other two.
    bob.media.send(&[0x80]);
    bob.speak();
    bob.speak();
    wait_until("the drops", || stats()["drops"] == json!({"malformed": 1, "no_floor": 2}));
    assert_has(&stats(), json!({"dropped": 3, "floor_heard_ms_ago": null}));
    let age = |port: &str| stats()[format!("{port}_heard_ms_ago")].as_u64().unwrap();
    wait_until("time to pass", || age("media") >= 20);
    assert!(u128::from(age("media")) <= started.elapsed().as_millis() + 1);

    bob.take_floor(&[&alice]);
    assert!(age("floor") < age("media"));
}

#[test]
fn the_path_follows_holds_addresses_and_mappings() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let rival = node.call("police", json!({}));
    let alice = call.join("alice", json!({}));
    let bmsc = node.bearer("cell", 1, 1);
    let path = |change| call.change_leg(&alice, change)["path"].take();

    assert_eq!(path(json!({"hold": true})), "none");
    assert_eq!(path(json!({"hold": false})), "unicast");
    assert_eq!(path(json!({"bearer": "cell"})), "unicast", "the call is not mapped");
    rival.map(&bmsc, json!({}));
    assert_eq!(call.map(&bmsc, json!({"when": "on_demand"}))["state"], "unmapped");
    assert_eq!(path(json!({})), "bearer");
    call.add("bob", json!({}));
    call.act("request", &alice);
    assert_eq!(path(json!({})), "unicast", "no subchannel is free");
    rival.unmap(&bmsc);
    wait_until("the subchannel to be taken", || path(json!({})) == "bearer");
    assert_eq!(path(json!({"hold": true})), "none");

    let invited = node.api.put(&call.leg_path("carol"), json!({"user": "carol", "invite": true})).expect(201);
    assert_eq!(invited["path"], "none");
}

#[test]
fn a_session_tells_the_same_and_takes_it_back() {
    let node = Node::start();
    let call = node.call("fire", json!({}));
    let alice = node.session("alice", json!({}));
    let session = || node.api.read(&alice.session_path());
    assert_has(&session(), json!({"path": "none", "stats": {"floor_heard_ms_ago": null}}));

    call.connect(&alice);
    assert_eq!(session()["path"], "unicast");
    assert!(session()["stats"]["floor_heard_ms_ago"].is_u64());

    let bmsc = node.bearer("cell", 1, 1);
    call.map(&bmsc, json!({}));
    call.report_listening(&alice, &bmsc);
    let before = session();
    let after = node.api.put(&alice.session_path(), before.clone()).expect(200);
    assert_has(&after, json!({"path": "bearer", "revision": before["revision"]}));
}
