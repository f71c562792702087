//! `tools/deploy/site`, with the test's thread where its handsets are.

use std::io::{PipeWriter, Write};
use std::net::{IpAddr, Ipv4Addr};
use std::process::Command;
use std::time::{Duration, Instant};

use crate::support::http::Api;
use crate::support::process::{BINARY, without_options};
use crate::support::*;

pub(super) const HANDSETS: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
pub(super) const NODES: [&str; 2] = ["a", "b"];
pub(super) const TOKEN: &str = "site-token";
const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tools/deploy/site");

pub(super) struct Site {
    commands: PipeWriter,
    process: Process,
    /// How much of its output has been taken.
    read: usize,
}

/// The pair's API. A connection to a machine that has gone only hangs, so it has little patience.
pub(super) fn api() -> Api {
    api_at("192.0.2.100:8380")
}

/// A node's own.
pub(super) fn local_api(node: &str) -> Api {
    api_at(if node == "a" { "192.0.2.11:8381" } else { "192.0.2.12:8381" })
}

fn api_at(address: &str) -> Api {
    Api::with(&format!("http://{address}"), Some(TOKEN), Duration::from_secs(3))
}

pub(super) fn other(node: &str) -> &'static str {
    if node == "a" { "b" } else { "a" }
}

/// Null if it does not answer.
pub(super) fn status(api: &Api) -> Value {
    api.try_send("GET", "/v1/node", &[], b"").map_or(Value::Null, |reply| reply.expect(200))
}

#[track_caller]
pub(super) fn await_status(node: &str, expected: Value) -> Value {
    wait_for(&format!("{node} to have {expected}"), || {
        Some(status(&local_api(node))).filter(|found| merged(found.clone(), expected.clone()) == *found)
    })
}

/// It has a network namespace of its own, and `a` is active.
pub(super) fn with_site(options: &[&str], test: impl FnOnce(&mut Site) + Send) {
    isolated(|| {
        let (input, commands) = std::io::pipe().unwrap();
        let mut command = without_options(Command::new(SCRIPT));
        command.env("FLOORPLANE", BINARY).args(["--here", "--workers", "1", "--ports", node::PORTS]).args(options);
        let mut site = Site { commands, process: Process::spawn_reading(&mut command, input), read: 0 };
        site.output();
        assert_eq!(site.await_calm(), "a");
        test(&mut site);
    });
}

impl Site {
    /// Returns what it printed.
    #[track_caller]
    pub(super) fn run(&mut self, command: &str) -> String {
        writeln!(self.commands, "{command}").unwrap();
        let (output, code) = self.output();
        assert_eq!(code, "0", "`{command}` has failed: {output}");
        output
    }

    /// Waits until one node is active, the other stands by, and both are in step with etcd. Returns the active one.
    #[track_caller]
    pub(super) fn await_calm(&mut self) -> &'static str {
        wait_for("the pair to be whole", || {
            let [a, b] = NODES.map(|node| status(&local_api(node)));
            let is_whole = [&a, &b].iter().all(|node| node["loaded"] == true && node["store"] == "up")
                && (a["role"] != b["role"] && a["epoch"] == b["epoch"] && a["boot_id"] == b["boot_id"]);
            let active = if a["role"] == "active" { "a" } else { "b" };
            let is_fit = self.run("is_fit a && is_fit b; echo $?") == "0";
            (is_whole && is_fit).then_some(active)
        })
    }

    /// By the kernel's count, the nodes that have sent while `work` was done.
    pub(super) fn senders_during(&mut self, work: impl FnOnce()) -> Vec<&'static str> {
        let before = NODES.map(|node| self.run(&format!("sent {node}")));
        work();
        NODES
            .into_iter()
            .zip(before)
            .filter(|(node, before)| self.run(&format!("sent {node}")) != *before)
            .map(|(node, _)| node)
            .collect()
    }

    #[track_caller]
    fn output(&mut self) -> (String, String) {
        wait_for("the site", || {
            assert_eq!(self.process.status(), None, "the site has ended");
            self.take_output()
        })
    }

    /// That of one command, with its exit status.
    fn take_output(&mut self) -> Option<(String, String)> {
        let all = self.process.stdout();
        let new = all[self.read..].strip_suffix('\n')?;
        let (output, last) = new.rsplit_once('\n').unwrap_or(("", new));
        let code = last.strip_prefix("= ")?;
        self.read = all.len();
        Some((output.into(), code.into()))
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if std::thread::panicking() && writeln!(self.commands, "tail -n 60 a.log b.log >&2").is_ok() {
            let deadline = Instant::now() + Duration::from_secs(3);
            while self.take_output().is_none() && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(10));
            }
        }
    }
}
