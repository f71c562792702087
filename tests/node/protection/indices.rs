//! The node never uses the same key, SSRC and SRTCP index twice, and never accepts them twice.

use std::collections::BTreeSet;

use super::Srtp;
use crate::state::State;
use crate::support::host::with_own_mounts;
use crate::support::*;

/// Checks that no SRTCP index is repeated under one key. All legs with that key ask for the same SSRC, so only the
/// index makes their messages unique.
struct IndexChecker {
    srtp: Srtp,
    seen: BTreeSet<Vec<u8>>,
}

impl IndexChecker {
    fn settings(&self) -> Value {
        merged(self.srtp.field(), json!({"floor_ssrc": 7}))
    }

    #[track_caller]
    fn expect(&mut self, client: &Client, kind: u8) {
        let packet = client.floor.receive();
        assert_eq!((packet[0] & 15, &packet[4..8]), (kind, &[0, 0, 0, 7][..]), "{}", client.name);
        assert!(self.seen.insert(packet[packet.len() - 8..].into()), "{packet:02x?} repeats an index");
        self.srtp.open(&packet);
    }

    /// Requests and releases the floor. Returns the protected request, so that the test can replay it.
    #[track_caller]
    fn burst(&mut self, talker: &Client, listener: &Client) -> Vec<u8> {
        let request = self.srtp.send(talker, REQUEST);
        self.expect(talker, GRANTED);
        self.expect(listener, TAKEN);
        self.srtp.send(talker, RELEASE);
        self.expect(talker, IDLE);
        self.expect(listener, IDLE);
        request
    }
}

#[test]
fn across_new_legs_two_workers_kills_and_take_overs() {
    let state = State::new();
    let mut checker = IndexChecker { srtp: Srtp::new(1), seen: BTreeSet::new() };
    let options = [state.option(), ("--workers", "2"), ("--ports", node::PORTS), ("--max-talker-pps", "1000000")];
    let mut node = Node::start_with(&options);
    let call = node.call("fire", json!({}));
    let [alice, mut bob] = [(0, "alice"), (1, "bob")].map(|(worker, name)| {
        let client = node.on_worker(worker, |preferred| call.add(name, merged(preferred, checker.settings())));
        checker.expect(&client, IDLE);
        client
    });

    for _ in 0..3 {
        for _ in 0..3 {
            checker.burst(&alice, &bob);
        }
        node.kill_and_restart();
        [&alice, &bob].into_iter().for_each(|client| checker.expect(client, IDLE));

        let request = checker.burst(&bob, &alice);
        node.take_over(&options);
        bob.floor.send(&request);
        node.await_drops("replayed", 1);

        let call = node.existing_call("fire");
        call.remove(&bob);
        bob = node.on_worker(1, |preferred| call.admit(bob, merged(preferred, checker.settings())));
        checker.expect(&bob, IDLE);
        bob.floor.send(&request);
        alice.floor.send(&request);
        node.await_drops("replayed", 3);
    }
}

#[test]
fn a_key_that_nothing_holds_is_remembered_across_restarts() {
    let state = State::new();
    let mut checker = IndexChecker { srtp: Srtp::new(1), seen: BTreeSet::new() };
    let mut node = Node::start_with(&[state.option()]);
    let mut old = Vec::<Vec<u8>>::new();
    for _ in 0..3 {
        let call = node.call("fire", json!({}));
        let [alice, bob] = ["alice", "bob"].map(|name| call.add(name, checker.settings()));
        [&alice, &bob].into_iter().for_each(|client| checker.expect(client, IDLE));
        old.iter().for_each(|request| alice.floor.send(request));
        node.await_drops("replayed", old.len() as u64);
        old.push(checker.burst(&alice, &bob));
        node.api.delete(&call.path).expect(204);

        node.process.signal(rustix::process::Signal::TERM);
        node.process.finish();
        node.restart(&[state.option()]);
    }
}

/// A process that cannot write could not tell the next process which indices it has used, so it must not use any.
#[test]
fn a_key_of_a_process_that_can_write_nothing_is_mute_until_the_store_is_back() {
    with_own_mounts(|| {
        let state = State::new();
        let srtp = Srtp::new(1);
        let directory = state.option().1;
        let mut node = Node::start_with(&[state.option()]);
        let call = node.call("fire", json!({}));
        let alice = srtp.join(&call, "alice", json!({}));
        let _bob = call.join("bob", json!({}));
        node.kill();
        Process::output(tool("mount").args(["--bind", "-o", "ro", directory, directory]));

        node.restart(&[]);
        wait_until("Floor Idle to be dropped", || node.drops("no_index") > 0);
        alice.floor.assert_empty();

        Process::output(tool("mount").args(["-o", "remount,bind,rw", directory]));
        crate::state::await_saved(&node);
        srtp.send(&alice, REQUEST);
        wait_until("a grant", || srtp.try_open(&alice.floor.receive()).unwrap().kind() == GRANTED);
        drop(node);
        Process::output(tool("umount").arg(directory));
    });
}
