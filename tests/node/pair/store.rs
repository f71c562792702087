//! etcd as the store: its size limits, TLS, sealing, and starting while etcd is unreachable.

use std::fs;

use rustix::process::Signal;

use super::etcd::*;
use crate::credentials::certificate;
use crate::protection::Srtp;
use crate::state::{IN_CLEAR, assert_same, await_saved, boot_id, everything};
use crate::support::node::command;
use crate::support::*;

#[test]
fn commits_beyond_a_transaction_and_a_request_and_a_page_are_followed_and_loaded() {
    with_etcd(&[], |_| {
        let active = start_active(&[]);
        let early = start_standby(&[]);

        active.api.post("/v1/batch", large_call("large", 5200)).expect(200);

        assert_eq!(active.metric("store_unsaved_records", ""), 0);
        await_node(&early, json!({"legs": 5200}));
        drop(early);
        let late = start_standby(&[]);
        assert_has(&late.api.read("/v1/node"), json!({"legs": 5200, "loaded": true}));
        active.api.delete("/v1/calls/large").expect(204);
        wait_until("the call to end", || {
            let legs = late.api.read("/v1/node")["legs"].take();
            assert!(legs == 0 || legs == 5200, "the standby has a part of the call: {legs} legs");
            legs == 0
        });
    });
}

#[test]
fn pairs_on_one_etcd_keep_apart() {
    with_etcd(&[], |_| {
        let mut nodes =
            [("north", "127.0.0.2"), ("north-2", "127.0.0.3"), ("north0", "127.0.0.4")].map(|(name, ip)| {
                let node = Node::start_with(&[
                    ("--state", &format!("etcd://127.0.0.1:1,127.0.0.1/{name}")),
                    ("--media-ip", ip),
                ]);
                node.call(name, json!({})).members(["alice", "bob"]);
                (everything(&node.api), boot_id(&node), node)
            });

        for (before, booted, node) in &mut nodes {
            node.kill_and_restart();
            assert_same(&everything(&node.api), before);
            assert_eq!(boot_id(node), *booted);
        }
    });
}

#[test]
fn full_etcd_is_a_store_that_is_down_until_it_has_room() {
    with_etcd(&["--quota-backend-bytes", "1000000"], |etcd| {
        let node = start_active(&[]);
        let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);

        let mut number = 0;
        wait_until("etcd to be full", || {
            number += 1;
            node.api.post("/v1/batch", large_call(&format!("filler-{number}"), 100)).expect(200);
            node.api.delete(&format!("/v1/calls/filler-{number}")).header("floorplane-durable") == "false"
        });
        node.await_log("database space exceeded");
        node.call("later", json!({}));
        alice.burst(&[&bob]);

        etcd.compact();
        etcd.ctl("defrag");
        etcd.ctl("alarm disarm");
        await_saved(&node);
        assert_has(&start_standby(&[]).api.read("/v1/node"), json!({"calls": 2, "legs": 2}));
    });
}

#[test]
fn etcd_is_reached_by_tls_with_a_certificate() {
    let directory = tempfile::tempdir().unwrap();
    let [[server, server_key], [client, client_key]] =
        ["server", "client"].map(|name| certificate(directory.path(), name));
    // etcd's HTTP gateway is itself a client of etcd and presents the server's certificate, so that must be trusted
    // too.
    let trusted = format!("{}/trusted.crt", directory.path().display());
    fs::write(&trusted, [&server, &client].map(|file| fs::read(file).unwrap()).concat()).unwrap();
    let url = "https://127.0.0.1:2379";
    let options = [
        "--listen-client-urls",
        url,
        "--advertise-client-urls",
        url,
        "--cert-file",
        &server,
        "--key-file",
        &server_key,
        "--client-cert-auth",
        "--trusted-ca-file",
        &trusted,
    ];
    with_etcd(&options, |_| {
        let tls = [("--etcd-ca", &*server), ("--etcd-cert", &client), ("--etcd-key", &client_key)];
        let active = start_active(&tls);
        let standby = start_standby(&tls);
        active.call("fire", json!({}));
        await_node(&standby, json!({"calls": 1}));

        let distrustful = [("--etcd-ca", &*client), tls[1], tls[2]];
        for wrong in [&tls[..1], &distrustful] {
            Process::run(&mut command("serve", &[&[STATE], wrong].concat())).assert_refused(&["TLS", "127.0.0.1:2379"]);
        }
    });
}

#[test]
fn pair_is_sealed_by_a_failover_and_then_needs_the_key() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "k".repeat(32)).unwrap();
    let key = [("--state-key-file", file.path().to_str().unwrap())];
    with_etcd(&[], |etcd| {
        let mut first = start_active(&[IN_CLEAR]);
        let second = start_standby(&key);
        first.call("fire", json!({})).add("alice", Srtp::new(1).field());
        let dump = || etcd.ctl("get --prefix /floorplane/");
        assert_mentions(&dump(), &["sip:alice"]);
        await_node(&second, json!({"legs": 1}));

        give_address(&second);
        first.await_log("it is sealed");
        assert_has(&first.api.read("/healthz"), json!({"role": "standby", "loaded": false}));
        await_saved(&second);
        assert!(!dump().contains("sip:alice"));

        first.kill();
        Process::run(&mut command("serve", &[STATE])).assert_refused(&["--state-key-file"]);
        let third = Node::start_with(&[STATE, key[0], ("--media-ip", &format!("192.0.2.101={ADDRESS}"))]);
        second.existing_call("fire").add("bob", json!({}));
        await_node(&third, json!({"legs": 2}));
    });
}

#[test]
fn node_that_starts_without_etcd_serves_and_then_takes_its_calls_in() {
    with_etcd(&[], |etcd| {
        let mut node = start_active(&[IN_CLEAR]);
        let srtp = Srtp::new(1);
        let alice = srtp.join(&node.call("fire", json!({})), "alice", json!({}));
        let booted = boot_id(&node);
        node.process.signal(Signal::TERM);
        node.process.succeed();
        etcd.kill();

        let mut check = Process::spawn(&mut command("check", &[STATE]));
        node.restart(&[]);
        assert_has(&node.api.read("/v1/node"), json!({"role": "active", "store": "down", "loaded": false, "calls": 0}));
        assert_ne!(boot_id(&node), booted);
        assert_mentions(&check.finish().stdout, &["FAIL  state", "out of reach"]);

        etcd.restart();
        await_node(&node, json!({"store": "up", "loaded": true, "legs": 1, "boot_id": booted}));
        node.existing_call("fire").add("bob", json!({}));
        srtp.send(&alice, REQUEST);
        wait_until("a grant", || srtp.try_open(&alice.floor.receive()).unwrap().kind() == GRANTED);
    });
}

#[test]
fn stored_records_hold_against_those_of_the_same_name_and_revision_or_are_quarantined() {
    with_etcd(&[], |etcd| {
        let mut node = start_active(&[]);
        let leg = |host: u8, port: u16| json!({"user": "u", "media": format!("127.9.0.{host}:4000"), "local": {"media": format!("{ADDRESS}:{port}")}});
        let call = node.call("fire", json!({"urgency": "emergency"}));
        let revision = node.api.put(&call.leg_path("alice"), leg(1, 20000)).expect(201)["revision"].take();
        let before = everything(&node.api);
        node.api.put(&call.leg_path("beyond"), leg(2, 20060)).expect(201);
        node.kill();
        etcd.kill();

        node.restart(&[("--ports", "20000-20031")]);
        let call = node.call("fire", json!({}));
        let booted = boot_id(&node);
        assert_has(
            &node.api.put(&call.leg_path("alice"), leg(9, 20000)).expect(201),
            json!({"revision": revision, "durable": false}),
        );
        etcd.restart();
        await_saved(&node);

        assert_ne!(boot_id(&node), booted);
        assert_same(&everything(&node.api), &before);
        node.kill_and_restart();
        assert_same(&everything(&node.api), &before);
        assert_eq!(node.metric("store_set_aside_records", ""), 1);
    });
}

#[test]
fn newer_format_and_wrong_options_are_refused() {
    with_etcd(&[], |etcd| {
        let directory = tempfile::tempdir().unwrap();
        let file = directory.path().join("floorplane.toml");
        fs::write(&file, format!("state = {:?}\r\n", STATE.1)).unwrap();
        let report = Process::output(&mut command("check", &[("--config", file.to_str().unwrap())]));
        assert_mentions(&report, &["0 records in etcd://127.0.0.1:2379/north"]);

        let refusals: [(&[(&str, &str)], &str); 7] = [
            (&[("--state", "etcd://127.0.0.1:2379")], "name is missing"),
            (&[("--state", "etcd:/127.0.0.1/north")], "the form is"),
            (&[("--etcd-ca", "ca.crt")], "no effect without"),
            (&[STATE, ("--etcd-cert", "a.crt")], "go together"),
            (&[STATE, ("--etcd-ca", "/nowhere")], "--etcd-ca /nowhere"),
            (&[STATE, ("--media-ip", "0.0.0.0=192.0.2.1")], "keepalived"),
            (&[STATE, ("--http-local", "0.0.0.0:8381")], "--token-file"),
        ];
        for (options, words) in refusals {
            Process::run(&mut command("serve", options)).assert_refused(&[words]);
        }
        Process::run(command("serve", &[STATE]).arg("--take-over")).assert_refused(&["failover"]);
        assert_eq!(etcd.ctl("get --prefix /"), "");

        etcd.ctl("put /floorplane/north/pair/format 1000");
        Process::run(&mut command("serve", &[STATE])).assert_refused(&["format 1000"]);
    });
}
