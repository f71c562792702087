//! Drives `tools/deploy/site`, a script that runs a pair of nodes with keepalived and three etcd members, each in a
//! network namespace that stands for a machine.

use std::io::{PipeWriter, Write};
use std::net::{IpAddr, Ipv4Addr};
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use serde_json::Value;

use crate::host::Namespace;
use crate::http::Api;
use crate::process::{Process, without_options};
use crate::wait::poll;

/// The names of the pair's two machines.
pub const NODES: [&str; 2] = ["a", "b"];
/// The address that keepalived gives to the active node.
pub const PAIR_IP: &str = "192.0.2.100";
/// The address of the clients' network namespace, in which the script itself runs.
pub const HANDSETS_IP: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
const TOKEN: &str = "site-token";

/// The running script. It reads one shell command from each line, and ends each command's output with `= STATUS`.
#[derive(Debug)]
pub struct Site {
    commands: PipeWriter,
    process: Process,
    /// How many bytes of the script's output belong to commands that have already been answered.
    bytes_read: usize,
    timeout: Duration,
}

/// The API on the pair's shared address, for use in the handsets' namespace. `timeout` applies to each request.
pub fn pair_api(timeout: Duration) -> Api {
    Api::with(&format!("http://{PAIR_IP}:8380"), Some(TOKEN), timeout)
}

/// The API on one node's own address. The timeout is short, because a request to a machine that is cut off hangs.
pub fn local_api(node: &str) -> Api {
    let ip = if node == "a" { "192.0.2.11" } else { "192.0.2.12" };
    Api::with(&format!("http://{ip}:8381"), Some(TOKEN), Duration::from_secs(3))
}

/// The reply to `GET /v1/node`, or null if the node does not answer.
pub fn status(api: &Api) -> Value {
    api.try_send("GET", "/v1/node", &[], b"").map_or(Value::Null, |reply| reply.expect(200))
}

/// The name of the pair's other node.
pub fn other(node: &str) -> &'static str {
    if node == "a" { "b" } else { "a" }
}

impl Site {
    /// The command that builds a site whose nodes run `binary`. The caller may add the script's options.
    pub fn command(binary: impl AsRef<Path>) -> Command {
        let mut command =
            without_options(Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../../tools/deploy/site")));
        command.env("FLOORPLANE", binary.as_ref());
        command
    }

    /// Returns when the site is built. `timeout` applies to that, and to each later command or wait.
    #[track_caller]
    pub fn start(command: &mut Command, timeout: Duration) -> Self {
        let (input, commands) = std::io::pipe().unwrap();
        let mut site = Self { commands, process: Process::spawn_reading(command, input), bytes_read: 0, timeout };
        site.await_output("the start of the site");
        site
    }

    /// Runs one of the script's commands, which must succeed, and returns what it printed.
    #[track_caller]
    pub fn run(&mut self, command: &str) -> String {
        writeln!(self.commands, "{command}").unwrap();
        self.await_output(command)
    }

    /// The network namespace of a machine, or of the handsets if `machine` is `None`.
    pub fn namespace(&mut self, machine: Option<&str>) -> Namespace {
        let path = machine.map_or("/proc/1/ns/net".into(), |machine| self.run(&format!("namespace {machine}")));
        // That path is in the /proc of the script's PID namespace, which is mounted under the script's own root.
        Namespace::open(&format!("/proc/{}/root{path}", self.process.id()))
    }

    /// Waits until one node is active, the other is its standby, both have loaded the same epoch from etcd, and
    /// keepalived would give either of them the address. Returns the name of the active node.
    #[track_caller]
    pub fn await_healthy(&mut self) -> &'static str {
        let handsets = self.namespace(None);
        let active = poll(self.timeout, || {
            let [a, b] = handsets.enter(|| NODES.map(|node| status(&local_api(node))));
            let is_healthy = [&a, &b].iter().all(|node| node["loaded"] == true && node["store"] == "up")
                && (a["role"] != b["role"] && a["epoch"] == b["epoch"] && a["boot_id"] == b["boot_id"]);
            let active = if a["role"] == "active" { "a" } else { "b" };
            let is_fit = self.run("is_fit a && is_fit b; echo $?") == "0";
            (is_healthy && is_fit).then_some(active)
        });
        active.expect("gave up waiting for the pair to be healthy")
    }

    /// The nodes whose machines have sent a UDP datagram while `work` ran, by the switch's counters.
    pub fn senders_during(&mut self, work: impl FnOnce()) -> Vec<&'static str> {
        let before = NODES.map(|node| (node, self.run(&format!("sent {node}"))));
        work();
        let senders = before.into_iter().filter(|(node, before)| self.run(&format!("sent {node}")) != *before);
        senders.map(|(node, _)| node).collect()
    }

    #[track_caller]
    fn await_output(&mut self, what: &str) -> String {
        let output = poll(self.timeout, || {
            assert_eq!(self.process.status(), None, "the site has ended");
            self.take_output()
        });
        let Some((output, code)) = output else { panic!("gave up waiting for `{what}`") };
        assert_eq!(code, "0", "`{what}` has failed: {output}");
        output
    }

    /// The output and the exit status of the latest command, once it has ended.
    fn take_output(&mut self) -> Option<(String, String)> {
        let all = self.process.stdout();
        let new = all[self.bytes_read..].strip_suffix('\n')?;
        let (output, last) = new.rsplit_once('\n').unwrap_or(("", new));
        let code = last.strip_prefix("= ")?;
        self.bytes_read = all.len();
        Some((output.into(), code.into()))
    }
}

impl Drop for Site {
    /// Lets the script end by itself if it can, so that its processes are gone before their directories are removed.
    /// The nodes' logs go to its standard error first, which [`Process`] prints if the test has failed.
    fn drop(&mut self) {
        if writeln!(self.commands, "tail -n 60 a.log b.log >&2; exit").is_ok() {
            poll(Duration::from_secs(3), || self.process.status());
        }
    }
}
