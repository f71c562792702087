//! A node creates calls while it cannot reach etcd, and later finds changes in etcd that it has missed. Also a pair
//! whose etcd is full.

use rustix::process::Signal;

use super::etcd::*;
use crate::protection::Srtp;
use crate::state::{IN_CLEAR, assert_same, await_saved, boot_id, everything};
use crate::support::*;

#[test]
fn node_that_starts_before_etcd_keeps_its_calls_beside_the_stored_ones() {
    with_etcd(&[], |etcd| {
        let mut node = start_active(&[IN_CLEAR]);
        let srtp = Srtp::new(1);
        // This creates every kind of resource, so that the stored and the new resources get the same internal ids.
        let create_resources = |node: &Node, name: &str, number: u8| {
            let call = node.call(name, json!({"urgency": "emergency"}));
            let members = call.members(["alice", "bob"]);
            let other = node.call(&format!("{name}-other"), json!({}));
            other.ring(&node.session(name, json!({})), json!({}));
            other.map(&node.bearer(name, number, 1), json!({}));
            let lower = node.call(&format!("{name}-lower"), json!({}));
            node.api.put(&lower.leg_path("up"), json!({"link": format!("{name}-other")})).expect(201);
            members
        };
        let [carol, dave] = create_resources(&node, "stored", 1);
        let stored = everything(&node.api).into_iter().map(|(path, _)| path).collect::<Vec<_>>();
        node.kill();
        etcd.kill();

        node.restart(&[]);
        let [alice, bob] = create_resources(&node, "fire", 2);
        let keyed = srtp.join(&node.call("keyed", json!({})), "erin", json!({}));
        alice.take_floor(&[&bob]);
        let own = everything(&node.api);
        let booted = boot_id(&node);
        etcd.restart();
        await_saved(&node);

        let merged = everything(&node.api);
        assert!(stored.iter().chain(own.keys()).all(|path| merged.contains_key(path)), "{:?}", merged.keys());
        assert_eq!((boot_id(&node), node.metric("store_set_aside_records", "")), (booted, 0));
        alice.talk_to(&[&bob]);
        [&carol, &dave].iter().for_each(|member| _ = member.expect(IDLE));
        carol.burst(&[&dave]);
        node.existing_call("keyed").add("frank", json!({}));
        srtp.send(&keyed, REQUEST);
        wait_until("a grant", || srtp.try_open(&keyed.floor.receive()).unwrap().kind() == GRANTED);

        let paths = |node: &Node| everything(&node.api).into_iter().map(|(path, _)| path).collect::<Vec<_>>();
        assert_eq!(paths(&start_standby(&[IN_CLEAR])), paths(&node));
    });
}

#[test]
fn standby_that_had_missed_changes_drops_only_what_clashes_with_them() {
    with_etcd(&[], |etcd| {
        let mut active = start_active(&[]);
        let standby = start_standby(&[]);
        let put = |node: &Node, path: &str, body: Value| {
            let reply = node.api.put(&format!("/v1/calls/{path}"), body);
            assert!(reply.status < 300, "{}", reply.text);
        };
        let leg = |host: u8| json!({"user": format!("u{host}"), "media": format!("127.9.0.{host}:4000")});
        let on_one_port = |host| merged(leg(host), json!({"local": {"media": format!("{ADDRESS}:20060")}}));
        for call in ["both", "ended-here", "ended-there", "raised", "revived"] {
            put(&active, call, json!({}));
        }
        put(&active, "private", json!({"kind": "private"}));
        put(&active, "private/legs/caller", leg(1));
        active.api.put("/v1/sessions/shared", merged(leg(2), json!({"floor": "127.9.0.2:4002"}))).expect(201);
        await_node(&standby, json!({"sessions": 1}));

        // The restart of etcd breaks the watch, so the standby never gets these changes.
        standby.process.signal(Signal::STOP);
        etcd.kill();
        etcd.restart();
        await_saved(&active);
        put(&active, "both/legs/theirs", leg(3));
        put(&active, "private/legs/theirs", leg(4));
        put(&active, "raised/legs/l", leg(10));
        put(&active, "revived/legs/theirs", leg(5));
        put(&active, "port-theirs/legs/l?create=true", on_one_port(6));
        put(&active, "session-theirs/legs/l?create=true", json!({"session": "shared"}));
        active.api.delete("/v1/calls/ended-there").expect(204);
        await_saved(&active);
        active.kill();
        etcd.kill();
        standby.process.signal(Signal::CONT);
        give_address(&standby);

        put(&standby, "both/legs/ours", leg(7));
        put(&standby, "private/legs/ours", leg(8));
        put(&standby, "raised", json!({"urgency": "emergency"}));
        put(&standby, "new/legs/l?create=true", leg(9));
        put(&standby, "port-ours/legs/l?create=true", on_one_port(6));
        put(&standby, "session-ours/legs/l?create=true", json!({"session": "shared"}));
        for call in ["ended-here", "revived"] {
            standby.api.delete(&format!("/v1/calls/{call}")).expect(204);
        }
        let booted = boot_id(&standby);
        etcd.restart();
        await_saved(&standby);

        let merged = everything(&standby.api);
        let calls: Vec<_> = merged.keys().filter_map(|path| path.strip_prefix("/v1/calls/")).collect();
        let mut calls: Vec<_> = calls.into_iter().filter(|path| !path.ends_with("/l")).collect();
        calls.sort_unstable();
        let expected = "both both/legs/ours both/legs/theirs new port-theirs private private/legs/caller private/legs/theirs \
                        raised revived revived/legs/theirs session-theirs";
        assert_eq!(calls.join(" "), expected);
        assert_eq!(merged["/v1/calls/raised"]["urgency"], "emergency");
        assert_eq!(standby.metric("store_set_aside_records", ""), 0);
        assert_ne!(boot_id(&standby), booted, "the controller must learn that some calls were dropped");
        let mut stored = everything(&Node::start_with(&[STATE, ("--media-ip", &format!("192.0.2.101={ADDRESS}"))]).api);
        stored.values_mut().for_each(|resource| *resource = json!({"revision": resource["revision"]}));
        assert_same(&merged, &stored);
    });
}

#[test]
fn node_that_got_the_address_back_without_etcd_keeps_its_calls_although_the_other_had_served() {
    with_etcd(&["--listen-client-urls", "http://127.0.0.1:2379,http://127.0.0.3:2379"], |etcd| {
        let node = Node::start_with(&[
            ("--state", "etcd://127.0.0.3/north"),
            ("--media-ip", &format!("{STANDBY_ADDRESS}={ADDRESS}")),
        ]);
        give_address(&node);
        await_saved(&node);
        node.call("before", json!({}));
        host::ip("route add unreachable 127.0.0.3/32 table local");
        assert_eq!(node.api.put("/v1/calls/unsaved", json!({})).expect(201)["durable"], false);
        node.await_log("calls go on without etcd");
        take_address(&node);

        let mut other = start_active(&[]);
        other.call("theirs", json!({}));
        await_saved(&other);
        other.kill();
        give_address(&node);
        node.call("fire", json!({"urgency": "emergency"}));
        host::ip("route delete unreachable 127.0.0.3/32 table local");

        wait_until("the other's call", || node.api.get("/v1/calls/theirs").status == 200);
        await_node(&node, json!({"role": "active", "store": "up"}));
        await_saved(&node);
        let stored = etcd.ctl("get --prefix --keys-only /floorplane/north/records/calls/");
        let calls: Vec<_> = stored.split_whitespace().filter_map(|key| key.rsplit('/').next()).collect();
        assert_eq!(calls, ["before", "fire", "theirs", "unsaved"]);
    });
}

#[test]
fn standby_knows_that_etcd_is_full_and_its_failover_has_a_new_boot_id() {
    with_etcd(&["--quota-backend-bytes", "1000000"], |etcd| {
        let mut active = start_active(&[]);
        let standby = start_standby(&[]);
        let booted = boot_id(&active);
        let mut number = 0;
        wait_until("etcd to be full", || {
            number += 1;
            active.api.post("/v1/batch", large_call(&format!("filler-{number}"), 100)).expect(200);
            active.api.delete(&format!("/v1/calls/filler-{number}")).header("floorplane-durable") == "false"
        });
        assert_eq!(active.api.put("/v1/calls/lost", json!({})).expect(201)["durable"], false);
        await_node(&standby, json!({"store": "down", "loaded": true}));

        active.kill();
        give_address(&standby);
        let renewed = boot_id(&standby);
        assert_ne!(renewed, booted);
        standby.call("kept", json!({}));

        etcd.compact();
        etcd.ctl("defrag");
        etcd.ctl("alarm disarm");
        await_saved(&standby);
        await_node(&standby, json!({"store": "up", "boot_id": renewed}));
        standby.api.read("/v1/calls/kept");
    });
}

#[test]
fn failover_from_a_node_that_had_lost_etcd_and_then_died_has_a_new_boot_id() {
    with_etcd(&["--listen-client-urls", "http://127.0.0.1:2379,http://127.0.0.3:2379"], |etcd| {
        let mut active = Node::start_with(&[("--state", "etcd://127.0.0.3/north"), ("--media-ip", ADDRESS)]);
        let booted = boot_id(&active);
        let heartbeat = || etcd.ctl("get /floorplane/north/pair/pulse");
        wait_until("the heartbeat", || !heartbeat().is_empty());
        let standby = start_standby(&[]);

        host::ip("route add unreachable 127.0.0.3/32 table local");
        assert_eq!(active.api.put("/v1/calls/lost", json!({})).expect(201)["durable"], false);
        standby.await_log("no sign of life");
        active.kill();
        give_address(&standby);

        assert_ne!(boot_id(&standby), booted);
    });
}
