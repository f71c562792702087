//! No (key, SSRC, index) is used twice, and none is accepted twice.

use std::collections::BTreeSet;

use super::Srtp;
use crate::state::State;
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

    // The second round takes more than the block that a key has without a record.
    for bursts in [3, 2500, 3, 3] {
        let began = std::time::Instant::now();
        for count in 0..bursts {
            witness.burst(&alice, &bob);
            // Reservations are renewed once a second.
            std::thread::sleep((std::time::Duration::from_millis(2) * count).saturating_sub(began.elapsed()));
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

#[test]
fn a_key_that_runs_out_while_the_store_is_down_is_mute_until_that_is_back() {
    let (state, srtp) = (State::new(), Srtp::new(1));
    let (directory, away) = (state.option().1, format!("{}.away", state.option().1));
    let mut node = Node::start_with(&[state.option()]);
    let (bearer, call) = (node.bearer("north", 1, 1), node.call("fire", json!({})));
    node.api.patch(&bearer.path, json!({"control_key": srtp.key()})).expect(200);
    let page = json!({"method": "POST", "path": format!("{}/page", bearer.path), "body": {"group": "fire"}});
    let last_index = || {
        let packet = wait_for("a message", || bearer.drain(bearer.plan.control).pop());
        srtp.open(&packet);
        packet[packet.len() - 8..].to_vec()
    };

    std::fs::rename(directory, &away).unwrap();
    node.api.post("/v1/batch", json!({"requests": vec![&page; 8193]})).expect(200);
    node.await_drops("no_index", 1);
    call.map(&bearer, json!({}));
    node.await_drops("no_index", 2);
    let before = last_index();

    std::fs::rename(&away, directory).unwrap();
    crate::state::await_saved(&node);
    node.kill_and_restart();
    assert!(last_index() > before);
}
