//! A store whose disk is full, fails or hangs.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::process::{Resource, Signal};

use super::speech::Speech;
use super::world::World;
use super::{State, assert_newer, assert_same, await_saved, boot_id, everything};
use crate::support::host::with_own_mounts;
use crate::support::http::Api;
use crate::support::ng::NG;
use crate::support::*;

/// Makes every write of the node fail, by limiting the size of its files to zero. Writes to its log fail too.
fn set_failing(node: &Node, failing: bool) {
    node.process.set_limit(Resource::Fsize, failing.then_some(0));
}

fn invited(n: usize) -> (String, Value) {
    (format!("/v1/calls/fire/legs/{n}"), json!({"user": "u", "invite": true}))
}

fn ng_join(call: &str) -> Value {
    let sdp = Client::bind("phone", own_loopback()).sdp("");
    json!({"call-id": call, "from-tag": "phone", "flags": ["mc-join"], "supports": ["load limit"], "sdp": sdp})
}

#[test]
fn on_a_full_disk_changes_are_marked_and_saved_later_and_speech_goes_on() {
    with_own_mounts(|| {
        let state = State::new();
        fs::create_dir(&state.path).unwrap();
        Process::output(tool("mount").args(["-t", "tmpfs", "-o", "size=8m", "tmpfs", &state.path]));
        let mut node = Node::start_with(&[state.option(), NG, Speech::RATE]);
        let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
        alice.take_floor(&[&bob]);
        let speech = Speech::start(&alice, &[&bob]);
        let filler = format!("{}/filler", state.path);
        fs::write(&filler, vec![1; 8 << 20]).unwrap_err();

        // The store's file has some free space inside it, so the first changes are still saved.
        let marked = (0..2000)
            .map(invited)
            .map(|(path, body)| node.api.put(&path, body))
            .find(|reply| reply.expect(201)["durable"] == false);

        let marked = marked.expect("a marked reply");
        let api = &node.api;
        assert_eq!(marked.header("floorplane-durable"), "false");
        node.await_log("No space left on device");
        // This batch needs more space than the file has, so the store stays down.
        let large = |n| json!({"method": "PUT", "path": format!("/v1/calls/{n}"), "body": {"group": "g".repeat(255)}});
        let batch = api.post("/v1/batch", json!({"requests": (0..900).map(large).collect::<Vec<_>>()})).expect(200);
        assert_eq!(batch["durable"], false);
        assert_has(&batch["responses"][0], json!({"status": 201, "durable": false, "body": {"durable": false}}));
        assert_eq!(api.delete("/v1/calls/0").header("floorplane-durable"), "false");
        assert_eq!(node.ng().send("offer", ng_join("fire"))["mc-durable"], "false");
        let leg = marked.expect(201);
        api.put(&format!("/v1/calls/fire/legs/{}", leg["id"].as_str().unwrap()), leg).expect(200);
        assert_eq!((&api.read("/v1/node")["store"], node.metric("store_up", "")), (&json!("down"), 0));
        assert!(node.metric("store_failures_total", "") > 0 && node.metric("store_unsaved_records", "") > 900);
        api.read("/readyz");
        // The changes that are still unsaved must survive a take-over.
        node.take_over(&[]);
        speech.finish();

        fs::remove_file(filler).unwrap();
        await_saved(&node);
        assert_eq!(node.api.put("/v1/calls/police", json!({})).expect(201).get("durable"), None);
        let before = everything(&node.api);
        node.kill_and_restart();
        assert_same(&everything(&node.api), &before);
        drop(node);
        Process::output(tool("umount").arg(&state.path));
    });
}

#[test]
fn when_refusing_even_the_change_that_finds_the_fault_is_taken_back() {
    let state = State::new();
    let node = Node::start_with(&[state.option(), NG, ("--store-down", "refuse")]);
    let call = node.call("fire", json!({}));
    let [alice, bob] = call.members(["alice", "bob"]);
    alice.request();
    alice.expect(GRANTED);
    let taken = bob.expect(TAKEN);
    let before = everything(&node.api);

    set_failing(&node, true);
    node.api.delete(&call.path).assert_problem(503, "store_down", None);

    assert_same(&everything(&node.api), &before);
    [&alice, &bob].iter().for_each(|member| assert_newer(&member.expect(IDLE), &taken));
    let (path, body) = invited(1);
    node.api.put(&path, body.clone()).assert_problem(503, "store_down", None);
    node.api.get("/readyz").assert_problem(503, "store_down", None);
    assert_eq!(node.ng().send("offer", ng_join("police"))["result"], "load limit");
    node.ng().refused("offer", ng_join("fire"), &["store"]);
    call.act("request", &bob);
    bob.expect_grant(&[&alice]);
    bob.talk_to(&[&alice]);
    node.assert_holds(1, 2);

    set_failing(&node, false);
    await_saved(&node);
    node.api.put(&path, body).expect(201);
}

#[test]
fn when_refusing_the_node_holds_exactly_what_was_acknowledged() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option(), ("--store-down", "refuse")]);
    let mut worlds = [11, 12, 13, 14, 15, 16].map(World::new);

    for _ in 0..5 {
        let stop = &AtomicBool::new(false);
        let commits = node.metric("store_commit_seconds_count", "");
        std::thread::scope(|scope| {
            for world in &mut worlds {
                let api = Api::new(&node.api.url);
                scope.spawn(move || while !stop.load(Relaxed) && world.step(&api).is_ok() {});
            }
            wait_until("some commits", || node.metric("store_commit_seconds_count", "") > commits + 10);
            set_failing(&node, true);
            wait_until("the store to be down", || node.metric("store_up", "") == 0);
            stop.store(true, Relaxed);
        });

        worlds.iter_mut().for_each(|world| world.check(&node.api));
        set_failing(&node, false);
        await_saved(&node);
    }

    node.kill_and_restart();
    worlds.iter_mut().for_each(|world| world.check(&node.api));
    assert!(worlds.iter().any(|world| world.refused > 0));
}

/// A frozen file system, which is thawed when the value is dropped.
pub(crate) struct Frozen<'a>(pub(crate) &'a str);

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        Process::output(tool("fsfreeze").args(["--unfreeze", self.0]));
    }
}

pub(super) struct Disk(State);

impl Disk {
    pub(super) fn freeze(&self) -> Frozen<'_> {
        Process::output(tool("fsfreeze").args(["--freeze", &self.0.path]));
        Frozen(&self.0.path)
    }
}

/// Runs `test` on a node whose state directory is a file system of its own.
pub(super) fn on_a_disk_that_can_hang(options: &[(&str, &str)], test: impl FnOnce(&mut Node, &Disk) + Send) {
    with_own_mounts(|| {
        let disk = Disk(State::new());
        let image = tempfile::NamedTempFile::new().unwrap();
        image.as_file().set_len(32 << 20).unwrap();
        Process::output(tool("mkfs.ext4").arg("-q").arg(image.path()));
        fs::create_dir(&disk.0.path).unwrap();
        Process::output(tool("mount").args(["-o", "loop"]).arg(image.path()).arg(&disk.0.path));
        let mut node = Node::start_with(&[&[disk.0.option()], options].concat());

        test(&mut node, &disk);

        drop(node);
        Process::output(tool("umount").arg(&disk.0.path));
    });
}

#[test]
fn a_disk_that_hangs_counts_as_down() {
    on_a_disk_that_can_hang(&[], |node, disk| {
        let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);

        let frozen = disk.freeze();
        for (path, body) in (0..3).map(invited) {
            assert_eq!(node.api.put(&path, body).expect(201)["durable"], false);
        }
        alice.burst(&[&bob]);
        assert_eq!(node.metric("store_up", ""), 0);
        drop(frozen);

        await_saved(node);
        node.kill_and_restart();
        node.assert_holds(1, 5);
    });
}

#[test]
fn calls_come_back_from_a_store_that_cannot_be_written() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    let [alice, bob] = node.call("fire", json!({})).members(["alice", "bob"]);
    node.kill();

    with_own_mounts(|| {
        Process::output(tool("mount").args(["--bind", "-o", "ro", &state.path, &state.path]));
        node.restart(&[]);
    });

    [&alice, &bob].iter().for_each(|member| _ = member.expect(IDLE));
    alice.burst(&[&bob]);
    node.await_log("Read-only file system");
    assert_eq!(node.api.put("/v1/calls/police", json!({})).expect(201)["durable"], false);
}

#[test]
fn a_store_that_is_deleted_is_written_anew() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    node.call("fire", json!({})).members(["alice", "bob"]);
    let booted = boot_id(&node);

    fs::remove_file(state.file()).unwrap();
    node.call("police", json!({}));

    node.kill_and_restart();
    node.assert_holds(2, 2);
    assert_eq!(boot_id(&node), booted);
}

#[test]
fn a_rewrite_that_fails_is_repeated() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    node.call("fire", json!({})).members(["alice", "bob"]);
    // The size limit below leaves room for an empty store, but not for one with these calls.
    let large = |n| json!({"method": "PUT", "path": format!("/v1/calls/{n}"), "body": {"group": "g".repeat(255)}});
    for batch in 0..6 {
        let requests: Vec<_> = (0..900).map(|n| large(batch * 900 + n)).collect();
        node.api.post("/v1/batch", json!({"requests": requests})).expect(200);
    }
    node.process.set_limit(Resource::Fsize, Some(2 << 20));

    fs::remove_file(state.file()).unwrap();
    assert_eq!(node.api.put("/v1/calls/police", json!({})).expect(201)["durable"], false);
    assert!(!state.file().exists(), "a store is whole or absent");
    set_failing(&node, false);

    await_saved(&node);
    node.kill_and_restart();
    node.assert_holds(5402, 2);
}

#[test]
fn a_deleted_store_is_noticed_without_a_change_and_at_a_stop() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    node.call("fire", json!({}));
    let booted = boot_id(&node);

    fs::remove_file(state.file()).unwrap();
    wait_until("the file to be back", || state.file().exists());
    node.kill_and_restart();
    node.assert_holds(1, 0);

    fs::remove_file(state.file()).unwrap();
    node.process.signal(Signal::TERM);
    node.process.succeed();
    node.restart(&[]);
    node.assert_holds(1, 0);
    assert_eq!(boot_id(&node), booted);
}

#[test]
fn a_directory_that_is_made_again_is_left_alone() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    node.call("fire", json!({}));
    let aside = format!("{}.aside", state.path);

    fs::rename(&state.path, &aside).unwrap();
    fs::create_dir(&state.path).unwrap();
    Process::output(tool("chmod").args(["777", &state.path]));

    node.await_log("removed or replaced");
    assert_eq!(node.api.put("/v1/calls/police", json!({})).expect(201)["durable"], false);
    let failures = node.metric("store_failures_total", "");
    wait_until("another attempt", || node.metric("store_failures_total", "") > failures);
    fs::remove_dir(&state.path).expect("nothing has been written to it");

    fs::rename(&aside, &state.path).unwrap();
    await_saved(&node);
    node.kill_and_restart();
    node.assert_holds(2, 0);
}

#[test]
fn boot_id_is_new_only_if_accepted_changes_were_lost() {
    for (policy, is_back, is_lost) in [("accept", false, true), ("accept", true, false), ("refuse", false, false)] {
        let state = State::new();
        let mut node = Node::start_with(&[state.option(), ("--store-down", policy)]);
        node.call("fire", json!({}));
        let booted = boot_id(&node);
        set_failing(&node, true);
        node.api.put("/v1/calls/police", json!({}));
        if is_back {
            set_failing(&node, false);
            await_saved(&node);
        }

        node.kill_and_restart();

        node.assert_holds(if is_back { 2 } else { 1 }, 0);
        let rebooted = boot_id(&node);
        assert_eq!(rebooted != booted, is_lost, "{policy}");
        node.kill_and_restart();
        assert_eq!(boot_id(&node), rebooted);
    }
}

#[test]
fn a_stop_tells_how_much_is_unsaved() {
    let state = State::new();
    let mut node = Node::start_with(&[state.option()]);
    let booted = boot_id(&node);
    // This limit makes writes to the store's pages fail, but leaves room for the log.
    node.process.set_limit(Resource::Fsize, Some(4096));
    assert_eq!(node.api.put("/v1/calls/police", json!({})).expect(201)["durable"], false);

    node.process.signal(Signal::TERM);

    assert_mentions(&node.process.finish().stderr, &["ERROR", "has not taken the last changes", "records\":2"]);
    node.restart(&[]);
    assert_ne!(boot_id(&node), booted);
}
