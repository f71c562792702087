//! Stores that cannot be used, whole or in part.

use std::fs;
use std::net::UdpSocket;

use super::{IN_CLEAR, State, boot_id, everything};
use crate::protection::Srtp;
use crate::support::node::command;
use crate::support::*;

const RECORDS: redb::TableDefinition<'_, &str, &[u8]> = redb::TableDefinition::new("records");

/// Starts a node with a call of three members, and kills it. Also returns its `boot_id`.
fn crashed() -> (State, Node, [Client; 3], Value) {
    let state = State::new();
    let mut node = Node::start_with(&[state.option(), IN_CLEAR]);
    let members = node.call("fire", json!({})).members(["alice", "bob", "carol"]);
    let booted = boot_id(&node);
    node.kill();
    (state, node, members, booted)
}

pub(super) fn edit(state: &State, key: &str, change: impl FnOnce(Value) -> String) {
    let database = redb::Database::open(state.file()).unwrap();
    let transaction = database.begin_write().unwrap();
    let mut table = transaction.open_table(RECORDS).unwrap();
    let old = table.remove(key).unwrap().map(|old| serde_json::from_slice(old.value()).unwrap());
    table.insert(key, change(old.unwrap_or_default()).as_bytes()).unwrap();
    drop(table);
    transaction.commit().unwrap();
}

/// Checks that both `serve` and `check` fail with these words, and that they leave the store's file unchanged.
#[track_caller]
pub(super) fn assert_start_is_refused(state: &State, node: &Node, options: &[(&str, &str)], words: &[&str]) {
    let before = fs::read(state.file()).unwrap();
    let ended = node.start_again(options, &[]).finish();
    ended.assert_refused(words);
    assert!(!ended.stderr.contains("panicked"), "{}", ended.stderr);
    let ip = node.ip().to_string();
    let own =
        [state.option(), ("--media-ip", &ip)].into_iter().filter(|own| options.iter().all(|given| given.0 != own.0));
    let checked = Process::run(&mut command("check", &own.chain(options.iter().copied()).collect::<Vec<_>>()));
    assert_eq!(checked.code, Some(1));
    assert_mentions(&checked.stdout, words);
    assert!(fs::read(state.file()).unwrap() == before, "the store has been touched");
}

#[test]
fn a_second_process_is_locked_out() {
    let state = State::new();
    let node = Node::start_with(&[state.option(), IN_CLEAR]);
    let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);

    assert_start_is_refused(&state, &node, &[("--ports", "21000-21063")], &[&state.path, "another", "--take-over"]);

    alice.burst(&[&bob]);
}

#[test]
fn a_store_from_a_newer_version_stops_the_start() {
    let (state, node, ..) = crashed();
    edit(&state, "format", |format| (format.as_u64().unwrap() + 1).to_string());

    assert_start_is_refused(&state, &node, &[], &["newer version", "untouched"]);
}

#[test]
fn a_damaged_file_stops_the_start() {
    let (state, mut node, [alice, ..], _) = crashed();
    let good = fs::read(state.file()).unwrap();
    let mut renamed = good.clone();
    for at in 0..good.len() - 4 {
        renamed[at] ^= u8::from(&good[at..at + 4] == b"bob@");
    }
    let headless = [&[0; 4096][..], &good[4096..]].concat();

    for bytes in [&renamed, &headless, &good[..good.len() / 2], b"", b"calls = 1\n"] {
        fs::write(state.file(), bytes).unwrap();
        assert_start_is_refused(&state, &node, &[], &["calls.redb", "damaged", "untouched"]);
    }

    fs::write(state.file(), good).unwrap();
    node.restart(&[]);
    alice.expect(IDLE);
}

#[test]
fn a_pool_that_lacks_a_stored_port_stops_the_start() {
    let (state, mut node, [alice, ..], _) = crashed();
    let port = alice.media.node.to_string();
    let elsewhere = own_loopback().to_string();

    for option in [("--ports", "21000-21063"), ("--media-ip", &elsewhere)] {
        assert_start_is_refused(&state, &node, &[option], &["calls/fire/legs/alice", &port, "--ports"]);
    }
    let holder = wait_for("the port to be free", || UdpSocket::bind(alice.floor.node).ok());
    assert_start_is_refused(&state, &node, &[], &[&port, "other process"]);

    alice.floor.assert_empty();
    let starting = node.start_again(&[("--ports", "19000-20099")], &[]);
    // The node must keep retrying a port that a stored leg needs, for longer than it retries other ports.
    wait_until("the other ports to be bound", || starting.descriptors() > 800);
    std::thread::sleep(std::time::Duration::from_millis(600));
    drop(holder);
    node.replace(starting);
    alice.expect(IDLE);
}

#[test]
fn a_bad_record_is_reported_and_quarantined_and_the_rest_comes_back() {
    type Fault = fn(Value) -> String;
    let faults: [(&str, Fault); 5] = [
        ("expected", |_| "{\"id\": 1 nonsense".into()),
        ("missing field", |_| "{}".into()),
        ("`user`", |leg| merged(leg, json!({"spec": {"user": "x".repeat(300)}})).to_string()),
        ("another record", |leg| merged(leg, json!({"id": 0})).to_string()),
        ("does not exist", |leg| {
            merged(leg, json!({"spec": {"session": "s", "media": null, "floor": null, "network": null}})).to_string()
        }),
    ];
    for (cause, fault) in faults {
        let (state, mut node, [alice, bob, carol], booted) = crashed();
        edit(&state, "calls/fire/legs/bob", fault);

        node.restart(&[]);

        assert_mentions(&node.process.stderr(), &["calls/fire/legs/bob", "is quarantined", cause]);
        let new_boot = boot_id(&node);
        assert_ne!(new_boot, booted, "the controller must learn that something is missing");
        node.assert_holds(1, 2);
        [&alice, &carol].iter().for_each(|member| _ = member.expect(IDLE));
        alice.burst(&[&carol]);
        node.existing_call("fire").admit(bob, json!({}));

        node.kill_and_restart();
        node.assert_holds(1, 3);
        assert_eq!((boot_id(&node), node.metric("store_set_aside_records", "")), (new_boot, 1));
        assert!(!node.process.stderr().contains("ERROR"));
    }
}

#[test]
fn what_depends_on_a_bad_record_goes_with_it_but_a_listener_stays() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option(), IN_CLEAR]);
    let bmsc = node.bearer("cell", 1, 2);
    let fire = node.call("fire", json!({}));
    let [alice, bob] = fire.members(["alice", "bob"]);
    fire.map(&bmsc, json!({}));
    fire.report_listening(&bob, &bmsc);
    node.call("police", json!({})).members(["carol"]);
    node.kill();
    for key in ["bearers/cell", "calls/police", "what/is/this"] {
        edit(&state, key, |_| "[]".into());
    }

    node.restart(&[]);

    let left: Vec<_> = everything(&node.api).keys().cloned().collect();
    assert_eq!(left, ["/v1/calls/fire", "/v1/calls/fire/legs/alice", "/v1/calls/fire/legs/bob"]);
    assert_eq!(node.metric("store_set_aside_records", ""), 5);
    [&alice, &bob].iter().for_each(|member| _ = member.expect(IDLE));
    alice.burst(&[&bob]);
}

#[test]
fn wrong_options_are_named() {
    let state = State::new();
    let file = tempfile::NamedTempFile::new().unwrap();
    let serve = |options: &[(&str, &str)], more: &[&str]| Process::run(command("serve", options).args(more));

    serve(&[("--store-down", "refuse")], &[]).assert_refused(&["--store-down", "--state"]);
    serve(&[], &["--take-over"]).assert_refused(&["--take-over", "--state"]);
    serve(&[state.option()], &["--take-over"]).assert_refused(&["no process", "start again without --take-over"]);
    serve(&[("--state", file.path().to_str().unwrap())], &[]).assert_refused(&["--state", "Not a directory"]);
    Process::output(&mut command("check", &[state.option()]));
    assert!(fs::metadata(&state.path).is_err(), "none of those has made the directory");
}

#[test]
fn a_leg_with_a_key_is_quarantined_if_it_is_not_known_how_far_keys_have_been_used() {
    for record in ["node".into(), format!("ledgers/{:032x}", 7)] {
        let state = State::new();
        let mut node = Node::start_with(&[state.option(), IN_CLEAR]);
        let call = node.call("fire", json!({}));
        let booted = boot_id(&node);
        let _members = (Srtp::new(1).join(&call, "alice", json!({})), call.members(["bob"]));
        node.kill();
        edit(&state, &record, |_| "{}".into());

        node.restart(&[]);

        assert_ne!(boot_id(&node), booted);
        let statuses = ["alice", "bob"].map(|leg| node.api.get(&format!("/v1/calls/fire/legs/{leg}")).status);
        assert_eq!(statuses, [404, 200]);
    }
}
