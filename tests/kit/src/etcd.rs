//! A single etcd member on loopback.

use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::host::isolated;
use crate::process::{Process, tool};
use crate::wait::wait_until;

const URL: &str = "http://127.0.0.1:2379";

#[derive(Debug)]
pub struct Etcd {
    pub process: Process,
    command: Command,
    _data: TempDir,
}

/// Runs `test` in a new network namespace in which etcd listens on its default port.
/// `options` come last on etcd's command line, so they override the ones given here.
pub fn with_etcd(options: &[&str], test: impl FnOnce(&mut Etcd) + Send) {
    isolated(|| {
        let data = tempfile::tempdir().unwrap();
        let mut command = tool("etcd");
        command.env("ETCD_UNSUPPORTED_ARCH", "arm64").arg("--data-dir").arg(data.path());
        command.args(["--listen-client-urls", URL, "--advertise-client-urls", URL]);
        command.args(["--heartbeat-interval=10", "--election-timeout=100"]).args(options);
        let mut etcd = Etcd { process: Process::spawn(&mut command), command, _data: data };
        etcd.await_ready();
        test(&mut etcd);
    });
}

impl Etcd {
    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Starts etcd again on the same data, after [`Self::kill`].
    pub fn restart(&mut self) {
        self.process = Process::spawn(&mut self.command);
        self.await_ready();
    }

    /// Runs `etcdctl`, and returns what it printed.
    #[track_caller]
    pub fn ctl(&self, arguments: &str) -> String {
        Process::output(tool("etcdctl").env("ETCDCTL_API", "3").args(arguments.split(' ')))
    }

    /// Discards every revision except the latest.
    pub fn compact(&self) {
        let status: Value = serde_json::from_str(&self.ctl("get none -w json")).unwrap();
        self.ctl(&format!("compact --physical {}", status["header"]["revision"]));
    }

    fn await_ready(&self) {
        wait_until("etcd", || self.process.stderr().contains("ready to serve client requests"));
    }
}
