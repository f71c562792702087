//! The pair's address moves while a node cannot reach etcd.

use super::members::Members;
use super::site::{api, await_status, local_api, status, with_site};
use crate::support::arrival::receive_datagram;
use crate::support::*;

fn boot_id() -> Value {
    status(&api())["boot_id"].take()
}

#[test]
fn standby_serves_without_etcd_and_keeps_what_it_accepts_if_it_had_missed_only_an_unmapping() {
    with_site(&[], |site| {
        let mut members = Members::join(&api(), "fire", 1);
        let booted = boot_id();
        members.press_and_talk();
        let bearer = json!({"tmgi": "00000100f110", "tunnel": "198.18.0.1:5000", "control": "232.0.0.1:9000", "subchannels": [{"media": "232.0.0.2:9002"}]});
        api().put("/v1/bearers/cell", bearer).expect(201);
        api().put("/v1/calls/fire/bearers/cell", json!({})).expect(201);
        wait_until("the standby's mapping", || local_api("b").get("/v1/calls/fire/bearers/cell").status == 200);

        site.run("isolate b");
        api().delete("/v1/calls/fire/bearers/cell").expect(204);
        site.run("isolate a");
        assert_eq!(api().put("/v1/calls/lost", json!({})).expect(201)["durable"], false);
        await_status("b", json!({"store": "down"}));
        site.run("crash a");
        let serving = await_status("b", json!({"role": "active", "store": "down", "calls": 1}));

        members.press_and_talk();
        let mut new = Members::join(&api(), "rescue", 2);
        new.press_and_talk();

        site.run("rejoin a; rejoin b; start a");
        assert_eq!(site.await_healthy(), "b");
        assert_eq!(boot_id(), serving["boot_id"]);
        api().get("/v1/calls/fire/bearers/cell").assert_status(404);
        assert_ne!(boot_id(), booted, "the controller must learn that a call may have been lost");
        site.run("crash b");
        await_status("a", json!({"role": "active", "calls": 2}));
        [members, new].iter_mut().for_each(Members::press_and_talk);
    });
}

#[test]
fn durable_changes_hold_beside_those_of_a_node_that_was_cut_off() {
    with_site(&[], |site| {
        let mut members = Members::join(&api(), "fire", 1);
        api().put("/v1/calls/ended", json!({})).expect(201);
        await_status("b", json!({"calls": 2}));

        // First the standby misses some changes, and then it becomes active.
        site.run("isolate b");
        let mut missed = Members::join(&api(), "missed", 2);
        missed.press_and_talk();
        api().delete("/v1/calls/ended").expect(204);
        await_status("b", json!({"store": "down"}));
        site.run("crash a");
        let serving = await_status("b", json!({"role": "active", "calls": 2}));
        members.press_and_talk();
        assert_eq!(api().put("/v1/calls/kept", json!({})).expect(201)["durable"], false);

        site.run("rejoin b");
        let merged = await_status("b", json!({"store": "up"}));
        let statuses = ["fire", "missed", "ended", "kept"].map(|call| api().get(&format!("/v1/calls/{call}")).status);
        assert_eq!(statuses, [200, 200, 404, 200]);
        assert_eq!(merged["boot_id"], serving["boot_id"]);
        members.talk_until_heard();
        missed.press_and_talk();

        // Now the active node accepts a change that it cannot save, and then loses the address.
        site.run("start a");
        site.await_healthy();
        site.run("isolate b");
        await_status("b", json!({"store": "down"}));
        assert_eq!(api().put("/v1/calls/dropped", json!({})).expect(201)["durable"], false);
        site.run("yield b");
        await_status("a", json!({"role": "active", "boot_id": merged["boot_id"]}));
        local_api("b").put("/v1/calls/late", json!({})).assert_problem(503, "standby", None);

        site.run("rejoin b");
        wait_until("a new boot_id", || boot_id() != merged["boot_id"]);
        assert_eq!(site.await_healthy(), "a");
        await_status("b", json!({"calls": 3}));
        members.press_and_talk();
    });
}

#[test]
fn active_node_fills_a_new_etcd_and_ng_follows_the_address() {
    with_site(&["--ng", "192.0.2.100:2223", "--ng-allow", "192.0.2.1", "--store-down", "refuse"], |site| {
        let mut members = Members::join(&api(), "fire", 1);
        let booted = boot_id();
        members.press_and_talk();

        site.run("for member in e1 e2 e3; do crash $member; wipe $member; done");
        await_status("a", json!({"store": "down"}));
        api().put("/v1/calls/refused", json!({})).assert_problem(503, "store_down", None);
        site.run("start e1; start e2; start e3");
        wait_until("a change to be taken", || api().put("/v1/calls/later", json!({})).status == 201);
        await_status("b", json!({"calls": 2, "legs": 2, "loaded": true}));
        site.await_healthy();

        // After the failover, the talker is heard without requesting the floor again.
        site.run("crash a");
        members.talk_until_heard();
        members.press_and_talk();
        let socket = std::net::UdpSocket::bind("192.0.2.1:0").unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket.send_to(ng::datagram("ping", json!({})).as_bytes(), "192.0.2.100:2223").unwrap();
        let mut pong = [0; 1400];
        let length = receive_datagram(&socket, &mut pong).unwrap();
        assert_mentions(&String::from_utf8_lossy(&pong[..length]), &["pong", booted.as_str().unwrap()]);
    });
}

#[test]
fn commit_that_hangs_while_the_address_goes_and_returns_is_saved_and_an_empty_node_does_not_keep_the_address() {
    with_site(&[], |site| {
        site.run("stop b; isolate a; isolate b; start b");
        assert_eq!(api().put("/v1/calls/fire", json!({})).expect(201)["durable"], false);
        // When it loses the address, the node tries to save its changes. That has to wait for the commit under way,
        // which gives up after 3.5 s.
        site.run("end TERM ${keepalived[a]}; end TERM ${keepalived[b]}");
        await_status("a", json!({"role": "standby"}));
        wait_until("that commit to fail", || {
            site.run("ask --oauth2-bearer $token 192.0.2.11:8381/metrics; echo").contains("store_failures_total 2")
        });
        site.run("start_keepalived a");
        await_status("a", json!({"role": "active"}));
        site.run("start_keepalived b");

        await_status("b", json!({"loaded": false, "store": "down"}));
        site.run("partition a");
        await_status("b", json!({"role": "active", "calls": 0}));
        site.run("heal a");
        await_status("b", json!({"role": "standby"}));

        site.run("rejoin a; rejoin b");
        await_status("b", json!({"calls": 1, "loaded": true}));
    });
}
