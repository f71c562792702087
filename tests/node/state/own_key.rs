//! Without any option for a key, the node seals its state directory with a key that it creates itself.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use super::bad_stores::assert_start_is_refused;
use super::sealed::{key_file, shows_a_user, start_in_clear_with_a_leg_quarantined};
use super::{State, assert_same, await_saved, boot_id, everything};
use crate::protection::Srtp;
use crate::support::host::with_own_mounts;
use crate::support::node::command;
use crate::support::*;

fn own_key(state: &State) -> String {
    format!("{}.key", state.path)
}

#[test]
fn a_new_store_is_sealed_with_a_key_beside_it_and_needs_that_key() {
    let state = State::new();
    let srtp = Srtp::new(1);
    let mut node = Node::start_with(&[("--state", &format!("{}/", state.path))]);
    let alice = srtp.join(&node.call("fire", json!({})), "alice", json!({}));
    node.kill();
    assert!(!shows_a_user(&state));
    assert_eq!(fs::metadata(own_key(&state)).unwrap().permissions().mode() & 0o777, 0o400);

    let away = format!("{}.away", state.path);
    fs::rename(own_key(&state), &away).unwrap();
    assert_start_is_refused(&state, &node, &[], &["is sealed", "`.key`", "untouched"]);
    assert!(fs::metadata(own_key(&state)).is_err(), "a new key would hide what has happened");

    symlink(away, own_key(&state)).unwrap();
    node.restart(&[]);
    srtp.expect(&alice, IDLE);
}

#[test]
fn a_take_over_seals_a_store_in_clear_and_a_key_file_then_replaces_the_own_key() {
    let state = State::new();
    let mut node = start_in_clear_with_a_leg_quarantined(&state);
    let before = everything(&node.api);
    let booted = boot_id(&node);
    assert!(shows_a_user(&state) && fs::metadata(own_key(&state)).is_err());

    node.take_over(&[("--state-sealing", "on")]);
    await_saved(&node);
    assert!(!shows_a_user(&state));

    let given = key_file(&state, &"k".repeat(32));
    node.take_over(&[("--state-key-file", &given)]);
    await_saved(&node);
    node.kill();
    fs::remove_file(own_key(&state)).unwrap();
    node.restart(&[("--state-key-file", &given)]);
    assert_same(&everything(&node.api), &before);
    assert_eq!((boot_id(&node), node.metric("store_set_aside_records", "")), (booted, 1));
}

/// The container image has such a symbolic link, which leads to a directory that may or may not be a volume.
#[test]
fn the_key_is_made_where_a_link_leads_but_not_where_it_would_be_lost_before_the_store() {
    with_own_mounts(|| {
        let state = State::new();
        let volume = format!("{}-key", state.path);
        fs::create_dir(&volume).unwrap();
        symlink("state-key/state.key", own_key(&state)).unwrap();
        Process::output(tool("mount").args(["-t", "tmpfs", "tmpfs", &volume]));
        let mut node = Node::start_with(&[state.option()]);
        node.call("fire", json!({})).members(["alice"]);
        node.await_log("no key can be made");
        node.kill();
        let report = Process::output(&mut command("check", &[state.option(), ("--media-ip", &node.ip().to_string())]));
        assert_mentions(&report, &["in clear", "would not last"]);

        Process::output(tool("umount").arg(&volume));
        node.restart(&[]);
        assert!(!shows_a_user(&state));
        assert_eq!(fs::read_dir(&volume).unwrap().count(), 1);
        node.kill_and_restart();
        node.assert_holds(1, 1);
    });
}

#[test]
fn a_store_is_saved_although_its_key_cannot_be_made_and_is_sealed_once_it_can() {
    let state = State::new();
    let obstacle = format!("{}-new", own_key(&state));
    fs::create_dir(&obstacle).unwrap();
    let mut node = Node::start_with(&[state.option()]);
    node.call("fire", json!({})).members(["alice"]);
    node.await_log("no key can be made");
    node.kill_and_restart();
    node.assert_holds(1, 1);

    fs::remove_dir(&obstacle).unwrap();
    node.call("other", json!({}));
    await_saved(&node);
    assert!(!shows_a_user(&state));
}

#[test]
fn the_key_is_found_when_its_directory_is_named_by_a_link() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    node.call("fire", json!({})).members(["alice"]);
    node.kill();

    let link = format!("{}-link", state.path);
    symlink(&state.path, &link).unwrap();
    node.restart(&[("--state", &link)]);
    node.assert_holds(1, 1);
}

/// The node cannot recognise a container by an overlay file system alone, because with ZFS or btrfs its files look like
/// any others.
#[test]
fn the_key_of_a_volume_is_not_made_among_the_files_of_a_container() {
    with_own_mounts(|| {
        let state = State::new();
        fs::create_dir(&state.path).unwrap();
        Process::output(tool("mount").args(["-t", "tmpfs", "tmpfs", &state.path]));
        symlink("/state.key", own_key(&state)).unwrap();

        let report = Process::output(command("check", &[state.option()]).env("KUBERNETES_SERVICE_HOST", "127.0.0.1"));

        assert_mentions(&report, &["in clear", "would not last"]);
    });
}
