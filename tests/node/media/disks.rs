//! When the disk is full or hangs, recordings fail, but no live packet is lost.

use super::*;
use crate::state::await_saved;
use crate::state::store_down::Frozen;
use crate::support::host::with_own_mounts;
use crate::support::node::command;
use crate::support::process::without_options;

/// Sends packets that cannot be decoded as speech, so the recorder writes each of them to a capture file.
fn talk(talker: &Client, listener: &Client, rounds: usize) {
    (0..rounds).for_each(|_| talker.talk_to(&[listener]));
}

fn mount_new_disk(image: &Path, recordings: &Recordings) {
    fs::File::create(image).unwrap().set_len(32 << 20).unwrap();
    Process::output(tool("mkfs.ext4").arg("-q").arg(image));
    fs::create_dir(&recordings.path).unwrap();
    Process::output(tool("mount").args(["-o", "loop"]).arg(image).arg(&recordings.path));
}

#[test]
fn a_full_disk_fails_each_burst_once_until_there_is_room() {
    with_own_mounts(|| {
        let recordings = Recordings::new();
        fs::create_dir(&recordings.path).unwrap();
        Process::output(tool("mount").args(["-t", "tmpfs", "-o", "size=64k", "tmpfs", &recordings.path]));
        let node = Node::start_with(&[recordings.option(), RATE]);
        let call = node.call("fire", json!({"record": true}));
        let [alice, bob] = call.members(["alice", "bob"]);
        let mut events = call.events();

        alice.take_floor(&[&bob]);
        talk(&alice, &bob, 10);
        wait_until("the files", || recordings.files().iter().any(|file| file.extension().unwrap() == "json"));
        let filler = format!("{}/filler", recordings.path);
        fs::write(&filler, [1; 65_536]).unwrap_err();
        talk(&alice, &bob, 100);
        let failed = events.find("recording.failed");
        assert_has(&failed, json!({"leg": "alice", "reason": "full"}));
        assert_has(&recordings.of(&failed).1, json!({"user": alice.user, "complete": false}));
        talk(&alice, &bob, 10);
        alice.free_floor(&[&bob]);
        bob.burst(&[&alice]);
        assert_has(&events.find("recording.failed"), json!({"leg": "bob", "reason": "full"}));

        fs::remove_file(filler).unwrap();
        alice.burst(&[&bob]);
        assert_has(&recordings.of(&events.find("recording.saved")).1, json!({"packets": 3, "complete": true}));
        assert_eq!(["recording.failed", "recording.saved"].map(|it| node.metric("events_total", it)), [2, 1]);
        assert_eq!(recordings.files().len(), 4);
        drop(node);
        Process::output(tool("umount").arg(&recordings.path));
    });
}

#[test]
fn a_burst_fails_once_though_the_recorder_tries_again_within_it() {
    let recordings = Recordings::new();
    let node = Node::start_with(&[recordings.option(), ("--workers", "1")]);
    let call = node.call("fire", json!({"record": true}));
    let [alice, bob] = call.members(["alice", "bob"]);
    let mut events = call.events();
    fs::remove_dir(&recordings.path).unwrap();

    alice.take_floor(&[&bob]);
    talk(&alice, &bob, 1);
    assert_has(&events.find("recording.failed"), json!({"leg": "alice", "reason": "io"}));
    // A change of payload type starts a new file, as a pause of five seconds does.
    call.change_leg(&alice, json!({"payload_type": 97}));
    talk(&alice, &bob, 1);
    alice.free_floor(&[&bob]);
    bob.burst(&[&alice]);

    assert_has(&events.find("recording.failed"), json!({"leg": "bob"}));
}

#[test]
fn a_talker_without_a_floor_fails_once_though_it_has_several_files() {
    let recordings = Recordings::new();
    let node = Node::start_with(&[recordings.option(), ("--workers", "1")]);
    let call = node.call("fire", json!({"record": true, "floor": {"mode": "none"}}));
    let [alice, bob] = ["alice", "bob"].map(|name| call.add(name, json!({})));
    let mut events = call.events();
    fs::remove_dir(&recordings.path).unwrap();

    for payload_type in [0, 8] {
        let mut packet = alice.rtp(160);
        packet[1] = payload_type;
        alice.media.send(&packet);
        bob.hear(&packet);
    }
    talk(&bob, &alice, 1);

    assert_eq!([(); 2].map(|()| events.find("recording.failed")["leg"].take()), ["alice", "bob"]);
}

#[test]
fn a_burst_fails_once_though_both_the_worker_and_the_recorder_lose_some_of_it() {
    let recordings = Recordings::new();
    let node = Node::start_with(&[recordings.option(), RATE, ("--workers", "1")]);
    let call = node.call("fire", json!({"record": true}));
    let [alice, bob] = call.members(["alice", "bob"]);
    let mut events = call.events();
    fs::remove_dir(&recordings.path).unwrap();

    alice.take_floor(&[&bob]);
    talk(&alice, &bob, 1);
    assert_has(&events.find("recording.failed"), json!({"leg": "alice", "reason": "io"}));
    // The recorder's thread resumes when the thread that stopped it ends.
    let (alice, bob) = std::thread::scope(|scope| {
        let node = &node;
        let overrun = move || {
            _ = crate::state::supervision::hang(node, "recorder-0");
            while node.drops("not_recorded") == 0 {
                talk(&alice, &bob, 200);
            }
            alice.free_floor(&[&bob]);
            (alice, bob)
        };
        scope.spawn(overrun).join().unwrap()
    });

    wait_until("the recorder to catch up", || {
        let before = node.drops("not_recorded");
        bob.burst(&[&alice]);
        node.drops("not_recorded") == before
    });
    assert_has(&events.find("recording.failed"), json!({"leg": "bob"}));
}

#[test]
fn recordings_leave_room_for_a_store_on_their_disk() {
    with_own_mounts(|| {
        let disk = tempfile::tempdir().unwrap();
        Process::output(tool("mount").args(["-t", "tmpfs", "-o", "size=24m", "tmpfs"]).arg(disk.path()));
        let [state, recordings] = ["state", "recordings"].map(|name| format!("{}/{name}", disk.path().display()));
        let node = Node::start_with(&[("--state", &state), ("--record-dir", &recordings), RATE]);
        let call = node.call("fire", json!({"record": true}));
        let [alice, bob] = call.members(["alice", "bob"]);
        let mut events = call.events();
        // This file stands for earlier recordings, and leaves 6 MiB free.
        let free_bytes = || rustix::fs::statvfs(disk.path()).map(|disk| disk.f_bavail * disk.f_frsize).unwrap();
        fs::write(format!("{recordings}/old.wav"), vec![1; free_bytes() as usize - (6 << 20)]).unwrap();

        alice.take_floor(&[&bob]);
        while node.metric("events_total", "recording.failed") == 0 {
            for packet in [(); 50].map(|()| alice.rtp(1300)) {
                alice.media.send(&packet);
                bob.hear(&packet);
            }
        }

        assert_has(&events.find("recording.failed"), json!({"reason": "full"}));
        assert!(free_bytes() > 4 << 20, "{} bytes are left", free_bytes());
        for number in 0..20 {
            assert_eq!(node.api.put(&format!("/v1/calls/{number}"), json!({})).expect(201)["durable"], Value::Null);
        }
        await_saved(&node);
        drop(node);
        Process::output(tool("umount").arg(disk.path()));
    });
}

#[test]
fn a_disk_that_hangs_is_reported_while_it_does() {
    with_own_mounts(|| {
        let recordings = Recordings::new();
        let image = tempfile::NamedTempFile::new().unwrap();
        mount_new_disk(image.path(), &recordings);
        let node = Node::start_with(&[recordings.option(), RATE]);
        let call = node.call("fire", json!({"record": true}));
        let [alice, bob] = call.members(["alice", "bob"]);
        let mut events = call.events();

        Process::output(tool("fsfreeze").args(["--freeze", &recordings.path]));
        let frozen = Frozen(&recordings.path);
        alice.take_floor(&[&bob]);
        // This is more than the recorder's queue holds.
        talk(&alice, &bob, 2500);
        assert_has(&events.find("recording.failed"), json!({"leg": "alice", "reason": "slow"}));
        alice.free_floor(&[&bob]);
        assert!(node.drops("not_recorded") > 0);
        drop(frozen);

        let finished = |file: PathBuf| serde_json::from_slice::<Value>(&fs::read(file).ok()?).ok();
        let sidecar = wait_for("what was queued to be written", || {
            recordings.files().into_iter().filter_map(finished).find(|sidecar| sidecar["end"] == "release")
        });
        assert_has(&sidecar, json!({"complete": false, "packets": 7500 - node.drops("not_recorded")}));
        assert!(sidecar["file"].as_str().unwrap().ends_with(".pcap"), "{sidecar}");
        bob.burst(&[&alice]);
        assert_has(&events.find("recording.saved"), json!({"leg": "bob"}));
        assert_eq!(node.metric("events_total", "recording.failed"), 1);
        drop(node);
        Process::output(tool("umount").arg(&recordings.path));
    });
}

#[test]
fn a_recording_that_has_been_announced_survives_a_power_cut() {
    with_own_mounts(|| {
        let recordings = Recordings::new();
        let [image, cut] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        mount_new_disk(image.path(), &recordings);
        let node = Node::start_with(&[recordings.option()]);
        let call = node.call("fire", json!({"record": true}));
        let [alice, bob] = call.members(["alice", "bob"]);
        let mut events = call.events();

        alice.burst(&[&bob]);
        let saved = events.find("recording.saved");
        // A copy of the image has what reached the disk and nothing from the file system's cache, as after a power cut.
        fs::copy(&image, &cut).unwrap();

        drop(node);
        Process::output(tool("umount").arg(&recordings.path));
        Process::output(tool("mount").args(["-o", "loop"]).arg(cut.path()).arg(&recordings.path));
        let (file, sidecar) = recordings.of(&saved);
        assert_has(&sidecar, json!({"end": "release", "packets": 3, "complete": true}));
        assert!(file.metadata().unwrap().len() > 3 * 46);
        Process::output(tool("umount").arg(&recordings.path));
    });
}

#[test]
fn recordings_leave_descriptors_for_the_api() {
    let recordings = Recordings::new();
    let serve = command("serve", &[recordings.option(), ("--workers", "1"), ("--ports", "30000-30003")]);
    let mut prlimit = without_options(tool("prlimit"));
    prlimit.arg("--nofile=82:82").arg(serve.get_program()).args(serve.get_args());
    let node = Node::spawn(prlimit);
    let call = node.call("fire", json!({"record": true, "floor": {"mode": "none"}}));
    let [alice, bob] = ["alice", "bob"].map(|name| call.add(name, json!({})));
    let mut events = call.events();

    // The limit leaves six descriptors for recordings, and each SSRC gets a recording of its own.
    for ssrc in 0..4_u32 {
        let mut packet = alice.rtp(34);
        packet[8..12].copy_from_slice(&ssrc.to_be_bytes());
        alice.media.send(&packet);
        bob.hear(&packet);
    }

    assert_has(&events.find("recording.failed"), json!({"leg": "alice", "reason": "limit"}));
    assert_eq!(recordings.files().len(), 6);
}
