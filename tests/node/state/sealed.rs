//! Sealing the store with `--state-key-file`.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;

use super::bad_stores::{assert_start_is_refused, edit};
use super::{IN_CLEAR, State, assert_same, await_saved, boot_id, everything};
use crate::support::node::command;
use crate::support::*;

const FLAG: &str = "--state-key-file";
const KEY: &str = "5f1c0de2a7b94c3e8d6f0a1b2c3d4e5f";
const OTHER_KEY: &str = "another key, which is long enough too";

/// Writes the key file for this state directory, replacing any earlier one, and returns its path.
pub(super) fn key_file(state: &State, contents: &str) -> String {
    let path = format!("{}.secret", state.path);
    fs::write(&path, contents).unwrap();
    fs::set_permissions(&path, Permissions::from_mode(0o644)).unwrap();
    path
}

pub(super) fn start_in_clear_with_a_leg_quarantined(state: &State) -> Node {
    let mut node = Node::start_with(&[state.option(), IN_CLEAR]);
    node.call("fire", json!({})).members(["alice", "bob"]);
    node.kill();
    edit(state, "calls/fire/legs/bob", |leg| format!("[{leg}]"));
    node.restart(&[]);
    node
}

pub(super) fn shows_a_user(state: &State) -> bool {
    let files = fs::read_dir(&state.path).unwrap().filter_map(|entry| fs::read(entry.unwrap().path()).ok());
    files.into_iter().any(|bytes| bytes.windows(12).any(|some| some == b"@example.org"))
}

#[test]
fn calls_come_back_from_a_file_that_shows_no_user() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option(), (FLAG, &key_file(&state, KEY))]);
    let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
    let before = everything(&node.api);
    let booted = boot_id(&node);
    assert!(!shows_a_user(&state));

    key_file(&state, &format!("\u{feff} {KEY}\r\n"));
    node.kill_and_restart();

    assert_same(&everything(&node.api), &before);
    assert_eq!(boot_id(&node), booted);
    [&alice, &bob].iter().for_each(|member| _ = member.expect(IDLE));
    alice.burst(&[&bob]);

    fs::remove_file(state.file()).unwrap();
    node.call("police", json!({}));
    assert!(!shows_a_user(&state));
    node.kill_and_restart();
    node.assert_holds(2, 2);
}

#[test]
fn a_missing_or_wrong_key_or_an_altered_record_stops_the_start() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option(), IN_CLEAR]);
    node.call("fire", json!({})).members(["alice"]);
    node.kill();
    let path = key_file(&state, KEY);
    let option = [(FLAG, &*path)];
    node.restart(&option);
    node.kill();

    assert_start_is_refused(&state, &node, &[], &["is sealed", FLAG, "untouched"]);
    key_file(&state, OTHER_KEY);
    assert_start_is_refused(&state, &node, &option, &["another key", FLAG, "untouched"]);
    key_file(&state, &format!("{}\n", &KEY[1..]));
    assert_start_is_refused(&state, &node, &option, &[&path, "31 bytes", "at least 32"]);
    fs::remove_file(&path).unwrap();
    assert_start_is_refused(&state, &node, &option, &[&path, "No such file"]);
    key_file(&state, KEY);
    edit(&state, "calls/planted", |_| "{}".into());
    assert_start_is_refused(&state, &node, &option, &["calls/planted", "altered", "untouched"]);
}

#[test]
fn a_store_in_clear_is_converted_with_what_it_has_quarantined() {
    let state = State::new();
    let mut node = start_in_clear_with_a_leg_quarantined(&state);
    let before = everything(&node.api);
    let booted = boot_id(&node);
    node.kill();
    let path = key_file(&state, KEY);
    let ip = node.ip().to_string();
    let checked = Process::run(&mut command("check", &[state.option(), (FLAG, &path), ("--media-ip", &ip)]));
    assert!(shows_a_user(&state) && !checked.stdout.contains(KEY) && !checked.stderr.contains(KEY));

    for _ in ["to convert it", "as it has become"] {
        node.restart(&[(FLAG, &path), ("--log", "trace")]);
        assert!(!shows_a_user(&state) && !node.process.stderr().contains(KEY));
        assert_same(&everything(&node.api), &before);
        assert_eq!((boot_id(&node), node.metric("store_set_aside_records", "")), (booted.clone(), 1));
        node.kill();
    }
}

#[test]
fn a_take_over_may_bring_a_key_and_cannot_change_it() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option(), IN_CLEAR]);
    let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
    let path = key_file(&state, KEY);

    node.take_over(&[(FLAG, &path)]);
    await_saved(&node);
    assert!(!shows_a_user(&state));
    // The new process inherits the option for the key file.
    node.take_over(&[]);

    key_file(&state, OTHER_KEY);
    node.start_again(&[], &["--take-over"]).finish().assert_refused(&["another key"]);
    node.await_log("carries on");
    alice.burst(&[&bob]);
    assert_eq!(node.api.put("/v1/calls/police", json!({})).expect(201).get("durable"), None);

    node.kill();
    node.restart(&[(FLAG, &key_file(&state, KEY))]);
    node.assert_holds(2, 2);
}

#[test]
fn the_key_file_is_checked_before_there_is_a_store() {
    let state = State::new();
    let path = key_file(&state, "short");

    Process::run(&mut command("serve", &[(FLAG, &path)])).assert_refused(&[FLAG, "without --state"]);
    Process::run(&mut command("serve", &[state.option(), (FLAG, &path)])).assert_refused(&["at least 32"]);
    let checked = Process::run(&mut command("check", &[state.option(), (FLAG, &path)]));

    assert_eq!(checked.code, Some(1));
    assert_mentions(&checked.stdout, &["at least 32"]);
    assert!(fs::metadata(&state.path).is_err(), "none of those has made the directory");
}
