//! No (key, SSRC, index) is used twice, and none is accepted twice.

use std::collections::BTreeSet;

use super::Srtp;
use crate::state::State;
use crate::support::host::with_own_mounts;
use crate::support::*;

/// Every message under one key. All its legs ask for one SSRC, so only the index can tell their messages apart.
struct Witness {
    srtp: Srtp,
    seen: BTreeSet<Vec<u8>>,
}

impl Witness {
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

    /// Returns the request.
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
    let (state, mut witness) = (State::new(), Witness { srtp: Srtp::new(1), seen: BTreeSet::new() });
    let options = [state.option(), ("--workers", "2"), ("--ports", node::PORTS), ("--max-talker-pps", "1000000")];
    let mut node = Node::start_with(&options);
    let call = node.call("fire", json!({}));
    let [alice, mut bob] = [(0, "alice"), (1, "bob")].map(|(worker, name)| {
        let client = node.on_worker(worker, |wish| call.add(name, merged(wish, witness.settings())));
        witness.expect(&client, IDLE);
        client
    });

    for _ in 0..3 {
        for _ in 0..3 {
            witness.burst(&alice, &bob);
        }
        node.kill_and_restart();
        [&alice, &bob].into_iter().for_each(|client| witness.expect(client, IDLE));

        let request = witness.burst(&bob, &alice);
        node.take_over(&options);
        bob.floor.send(&request);
        node.await_drops("replayed", 1);

        let call = node.existing_call("fire");
        call.remove(&bob);
        bob = node.on_worker(1, |wish| call.admit(bob, merged(wish, witness.settings())));
        witness.expect(&bob, IDLE);
        bob.floor.send(&request);
        alice.floor.send(&request);
        node.await_drops("replayed", 3);
    }
}

#[test]
fn a_key_that_nothing_holds_is_remembered_across_restarts() {
    let (state, mut witness) = (State::new(), Witness { srtp: Srtp::new(1), seen: BTreeSet::new() });
    let (mut node, mut old) = (Node::start_with(&[state.option()]), Vec::<Vec<u8>>::new());
    for _ in 0..3 {
        let call = node.call("fire", json!({}));
        let [alice, bob] = ["alice", "bob"].map(|name| call.add(name, witness.settings()));
        [&alice, &bob].into_iter().for_each(|client| witness.expect(client, IDLE));
        old.iter().for_each(|request| alice.floor.send(request));
        node.await_drops("replayed", old.len() as u64);
        old.push(witness.burst(&alice, &bob));
        node.api.delete(&call.path).expect(204);

        node.process.signal(rustix::process::Signal::TERM);
        node.process.finish();
        node.restart(&[state.option()]);
    }
}

/// It could not tell the next process which indices it has used.
#[test]
fn a_key_of_a_process_that_can_write_nothing_is_mute_until_the_store_is_back() {
    with_own_mounts(|| {
        let (state, srtp) = (State::new(), Srtp::new(1));
        let (directory, mut node) = (state.option().1, Node::start_with(&[state.option()]));
        let call = node.call("fire", json!({}));
        let (alice, _bob) = (srtp.join(&call, "alice", json!({})), call.join("bob", json!({})));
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
