//! Nodes that know nothing of each other are given the same key and SSRC, and must still use different indices.

use std::collections::BTreeSet;

use super::{Srtp, index_of};
use crate::state::State;
use crate::support::*;

/// Returns the first index that the node uses towards a client, and towards an upstream server. libsrtp2 must accept
/// both messages.
fn first_indices(node: &Node) -> [u32; 2] {
    let [csk, spk] = [1, 2].map(Srtp::new);
    let call = node.call("fire", json!({"kind": "relay"}));
    let alice = call.add("alice", merged(csk.field(), json!({"floor_ssrc": 7})));
    // The server starts its indices at zero, and sends with the same SSRC as the node.
    let mut server = call.add("server", merged(spk.field(), json!({"role": "upstream", "floor_ssrc": 7})));
    server.ssrc = 7;

    csk.send(&alice, REQUEST);
    let request = server.floor.receive();
    spk.send(&server, GRANTED);
    let granted = alice.floor.receive();
    assert_eq!(
        [spk.try_open(&request), csk.try_open(&granted)].map(|message| message.unwrap().kind()),
        [REQUEST, GRANTED]
    );
    [index_of(&granted), index_of(&request)]
}

/// The first indices are random, so this test fails by chance about once in ten million runs.
#[test]
fn other_nodes_and_restarts_without_a_store_use_other_indices() {
    let states = [State::new(), State::new()];
    let mut alone = Node::start();
    let mut firsts = vec![first_indices(&alone)];
    alone.kill_and_restart();
    firsts.push(first_indices(&alone));
    firsts.extend(states.iter().map(|state| first_indices(&Node::start_with(&[state.option()]))));

    assert!(firsts.iter().all(|&[down, up]| down >= 1 << 30 && up < 1 << 30), "{firsts:?}");
    assert_eq!(firsts.iter().flatten().map(|index| index / 4).collect::<BTreeSet<_>>().len(), 8, "{firsts:?}");
}
