//! One etcd member on loopback, and nodes beside it in one network namespace.

use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::host::ip;
use crate::support::*;

pub(crate) const STATE: (&str, &str) = ("--state", "etcd://127.0.0.1/north");
/// Where clients send. Two nodes in one namespace cannot both bind it, so the standby only announces it.
pub(super) const ADDRESS: &str = "127.0.0.2";
pub(super) const STANDBY_ADDRESS: &str = "192.0.2.100";

pub(crate) struct Etcd {
    pub(super) process: Process,
    command: Command,
    _data: TempDir,
}

/// `options` follow, and so replace, its own.
pub(crate) fn with_etcd(options: &[&str], test: impl FnOnce(&mut Etcd) + Send) {
    isolated(|| {
        let (data, mut command) = (tempfile::tempdir().unwrap(), tool("etcd"));
        let url = "http://127.0.0.1:2379";
        command.env("ETCD_UNSUPPORTED_ARCH", "arm64").arg("--data-dir").arg(data.path());
        command.args([
            "--listen-client-urls",
            url,
            "--advertise-client-urls",
            url,
            "--heartbeat-interval=10",
            "--election-timeout=100",
        ]);
        let mut etcd = Etcd { process: Process::spawn(command.args(options)), command, _data: data };
        etcd.await_ready();
        test(&mut etcd);
    });
}

impl Etcd {
    pub(super) fn kill(&mut self) {
        self.process.signal(Signal::KILL);
        self.process.finish();
    }

    pub(super) fn restart(&mut self) {
        self.process = Process::spawn(&mut self.command);
        self.await_ready();
    }

    #[track_caller]
    pub(crate) fn ctl(&self, arguments: &str) -> String {
        Process::output(tool("etcdctl").env("ETCDCTL_API", "3").args(arguments.split(' ')))
    }

    /// Drops every revision but the last.
    pub(super) fn compact(&self) {
        let status: Value = serde_json::from_str(&self.ctl("get none -w json")).unwrap();
        self.ctl(&format!("compact --physical {}", status["header"]["revision"]));
    }

    fn await_ready(&self) {
        wait_until("etcd", || self.process.stderr().contains("ready to serve client requests"));
    }
}

/// Its address is on loopback, so it is active from the start.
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

/// As keepalived would.
pub(crate) fn give_address(standby: &Node) {
    ip(&format!("address add {STANDBY_ADDRESS}/32 dev lo"));
    await_node(standby, json!({"role": "active"}));
}

pub(super) fn take_address(node: &Node) {
    ip(&format!("address delete {STANDBY_ADDRESS}/32 dev lo"));
    await_node(node, json!({"role": "standby"}));
}

/// One batch that makes a call of so many legs.
pub(super) fn large_call(call: &str, legs: u32) -> Value {
    let put = |leg: u32| {
        let body = json!({"user": "u", "alias": "x".repeat(200), "media": format!("127.9.{}.{}:4000", leg / 200, 1 + leg % 200)});
        json!({"method": "PUT", "path": format!("/v1/calls/{call}/legs/{leg}?create=true"), "body": body})
    };
    json!({"requests": (0..legs).map(put).collect::<Vec<_>>()})
}
