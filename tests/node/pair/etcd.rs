//! Two nodes that share one network namespace with a single etcd member.

pub(crate) use floorplane_test_kit::etcd::with_etcd;

use crate::support::host::ip;
use crate::support::*;

pub(crate) const STATE: (&str, &str) = ("--state", "etcd://127.0.0.1/north");
/// The address that clients send to. Two nodes in one namespace cannot both bind it, so the standby announces this
/// address but binds [`STANDBY_ADDRESS`].
pub(super) const ADDRESS: &str = "127.0.0.2";
pub(crate) const STANDBY_ADDRESS: &str = "192.0.2.100";

/// Starts a node whose address is on loopback, so it is active at once.
pub(crate) fn start_active(options: &[(&str, &str)]) -> Node {
    let node = Node::start_with(&[&[STATE, ("--media-ip", ADDRESS)], options].concat());
    assert_has(&node.api.read("/v1/node"), json!({"role": "active"}));
    node
}

pub(crate) fn start_standby(options: &[(&str, &str)]) -> Node {
    Node::start_with(&[&[STATE, ("--media-ip", &format!("{STANDBY_ADDRESS}={ADDRESS}"))], options].concat())
}

#[track_caller]
pub(crate) fn await_node(node: &Node, expected: Value) -> Value {
    wait_for(&format!("a node with {expected}"), || {
        Some(node.api.read("/v1/node")).filter(|found| merged(found.clone(), expected.clone()) == *found)
    })
}

/// Adds the standby's address to the host, as keepalived would, and waits until the standby is active.
pub(crate) fn give_address(standby: &Node) {
    ip(&format!("address add {STANDBY_ADDRESS}/32 dev lo"));
    await_node(standby, json!({"role": "active"}));
}

pub(super) fn take_address(node: &Node) {
    ip(&format!("address delete {STANDBY_ADDRESS}/32 dev lo"));
    await_node(node, json!({"role": "standby"}));
}

/// The body of a batch that creates a call with this many legs.
pub(super) fn large_call(call: &str, legs: u32) -> Value {
    let put = |leg: u32| {
        let body = json!({"user": "u", "alias": "x".repeat(200), "media": format!("127.9.{}.{}:4000", leg / 200, 1 + leg % 200)});
        json!({"method": "PUT", "path": format!("/v1/calls/{call}/legs/{leg}?create=true"), "body": body})
    };
    json!({"requests": (0..legs).map(put).collect::<Vec<_>>()})
}
