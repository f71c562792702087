//! A store that has filled its own disk.

use std::fs;

use super::{State, assert_same, await_saved, everything};
use crate::support::host::with_own_mounts;
use crate::support::*;

const LEGS_PER_CALL: usize = 100;

/// Runs `test` on a node whose state directory is a file system of 4 MiB.
fn on_a_small_disk(store_down: &str, test: impl FnOnce(&mut Node) + Send) {
    with_own_mounts(|| {
        let state = State::new();
        fs::create_dir(&state.path).unwrap();
        Process::output(tool("mount").args(["-t", "tmpfs", "-o", "size=4m", "tmpfs", &state.path]));
        let mut node = Node::start_with(&[state.option(), ("--store-down", store_down)]);

        test(&mut node);

        let before = everything(&node.api);
        node.kill_and_restart();
        assert_same(&everything(&node.api), &before);
        drop(node);
        Process::output(tool("umount").arg(&state.path));
    });
}

/// Adds a call with large legs, and returns whether all of them were saved.
fn add_call(node: &Node, call: usize) -> bool {
    let body = json!({"user": "u".repeat(255), "alias": "a".repeat(255), "invite": true});
    let join = |leg| json!({"method": "PUT", "path": format!("/v1/calls/{call}/legs/{leg}?create=true"), "body": body});
    let reply =
        node.api.post("/v1/batch", json!({"requests": Vec::from_iter((0..LEGS_PER_CALL).map(join))})).expect(200);
    reply.get("durable").is_none() && crate::batch::statuses(&reply) == [201; LEGS_PER_CALL]
}

/// Adds calls until one is not saved. Returns how many it tried to add.
fn fill(node: &Node) -> usize {
    let saved = (0..100).take_while(|&call| add_call(node, call)).count();
    assert!((5..100).contains(&saved), "{saved} calls were saved");
    node.await_log("No space left on device");
    saved + 1
}

fn delete_call(node: &Node, call: usize) {
    wait_until("a deletion to be accepted", || node.api.delete(&format!("/v1/calls/{call}")).status == 204);
}

#[test]
fn it_is_up_again_once_every_call_is_deleted_and_holds_as_much_as_before() {
    for store_down in ["accept", "refuse"] {
        on_a_small_disk(store_down, |node| {
            let counts = [(); 3].map(|()| {
                let calls = fill(node);
                (0..calls).for_each(|call| delete_call(node, call));
                await_saved(node);
                node.assert_holds(0, 0);
                calls
            });

            assert!(counts[2] >= counts[0] * 3 / 4, "with {store_down}, it has held {counts:?} calls");
            assert!(add_call(node, 0));
        });
    }
}

#[test]
fn deleting_some_calls_makes_room_for_others_also_after_a_restart() {
    on_a_small_disk("accept", |node| {
        let calls = fill(node);
        node.kill_and_restart();

        (0..calls).step_by(2).for_each(|call| delete_call(node, call));

        await_saved(node);
        add_call(node, 1000);
        await_saved(node);
    });
}
