//! Puts calls and legs on the worker that a test chooses, by a wish for its ports.

use std::net::SocketAddr;

use super::node::PORTS;
use super::{Call, Client, Node, Setup, Value, json, merged};

impl Setup {
    /// However many CPUs the host has. A talker may send as fast as its packets arrive.
    pub(crate) fn start_two_workers(self) -> Node {
        self.start_with(&[("--workers", "2"), ("--ports", PORTS), ("--max-talker-pps", "1000000")])
    }
}

impl Node {
    /// Makes something with a wish for ports of this worker, and checks by the metrics that it went there.
    #[track_caller]
    pub(crate) fn on_worker<T>(&self, worker: usize, make: impl FnOnce(Value) -> T) -> T {
        let mut expected = self.samples("legs", "");
        expected[worker] += 1;
        // The workers take the blocks in turn.
        let made = make(json!({"local": {"media": SocketAddr::new(self.ip(), 20_000 + 4 * worker as u16)}}));
        assert_eq!(self.samples("legs", ""), expected, "legs on each worker");
        made
    }

    /// A call whose home is this worker, with its first member.
    #[track_caller]
    pub(crate) fn call_on(&self, worker: usize, id: &str, settings: Value, first: &str) -> (Call<'_>, Client) {
        let mut expected = self.samples("calls", "");
        expected[worker] += 1;
        let call = self.call(id, settings);
        let member = call.join_on(worker, first, json!({}));
        assert_eq!(self.samples("calls", ""), expected, "calls on each worker");
        (call, member)
    }
}

impl Call<'_> {
    #[track_caller]
    pub(crate) fn join_on(&self, worker: usize, name: &str, settings: Value) -> Client {
        self.node.on_worker(worker, |wish| self.join(name, merged(wish, settings)))
    }
}
