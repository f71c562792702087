//! Puts calls and legs on the worker that a test chooses, by giving that worker's ports as the preferred ones.

use std::net::SocketAddr;

use super::node::PORTS;
use super::{Call, Client, Node, Setup, Value, json, merged};

impl Setup {
    /// Starts a node with two workers, however many CPUs the host has. Talkers have no effective rate limit.
    pub(crate) fn start_two_workers(self) -> Node {
        self.start_with(&[("--workers", "2"), ("--ports", PORTS), ("--max-talker-pps", "1000000")])
    }
}

impl Node {
    /// Calls `make` with settings that prefer this worker's ports. Checks by the metrics that the new leg or session is
    /// on that worker.
    #[track_caller]
    pub(crate) fn on_worker<T>(&self, worker: usize, make: impl FnOnce(Value) -> T) -> T {
        let mut expected = self.samples("legs", "");
        expected[worker] += 1;
        // Port blocks are assigned to the workers in rotation, so block `n` belongs to worker `n`.
        let made = make(json!({"local": {"media": SocketAddr::new(self.ip(), 20_000 + 4 * worker as u16)}}));
        assert_eq!(self.samples("legs", ""), expected, "legs on each worker");
        made
    }

    /// Creates a call whose home is this worker, and joins its first member.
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
        self.node.on_worker(worker, |preferred| self.join(name, merged(preferred, settings)))
    }
}
