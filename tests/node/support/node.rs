//! Runs `floorplane serve` in a process of its own.

use std::fs::Permissions;
use std::net::{IpAddr, Ipv4Addr};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use tempfile::TempDir;

use super::http::Api;
use super::process::{BINARY, without_options};
use super::veth::Veth;
use super::{Process, Value, floorplane, host, own_loopback, tool, wait_for, wait_until};

/// Sixteen port blocks, below the range of ephemeral ports that the clients get.
pub(crate) const PORTS: &str = "20000-20063";

/// Passing this as an option starts the node without `--ports`.
pub(crate) const DEFAULT_PORTS: (&str, &str) = ("--ports", "default");

/// The configurations in which each test of packet handling is run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Setup {
    /// This setup and the next send by UDP sockets.
    Uring,
    Epoll,
    /// A node with all rights, which chooses its own way out.
    Auto,
    /// A node with no options, no privileges, and the limits of a login shell. It uses the default ports, so it needs a
    /// network namespace of its own.
    UnprivilegedDefaults,
    /// A node that sends by AF_XDP, across a veth pair from its clients. The clients need a network namespace of
    /// their own.
    Xdp,
    /// The same, by the packet socket.
    Packet,
}

pub(crate) struct Node {
    pub(crate) api: Api,
    pub(crate) process: Process,
    /// The log's "ready" line.
    pub(crate) ready: Value,
    command: Command,
    _binary: Option<TempDir>,
    /// The link to the clients, with [`Setup::Xdp`] and [`Setup::Packet`].
    veth: Option<Veth>,
}

impl Setup {
    pub(crate) fn start(self) -> Node {
        self.start_with(&[])
    }

    /// Starts a node. `options` are flags with their values, and replace the setup's own flags of the same names.
    pub(crate) fn start_with(self, options: &[(&str, &str)]) -> Node {
        let io = match self {
            Self::Uring => "uring",
            Self::Epoll => "epoll",
            Self::UnprivilegedDefaults => return start_unprivileged(options),
            Self::Auto => return Node::start_with(options),
            Self::Xdp => return start_across_veth("xdp", options),
            Self::Packet => return start_across_veth("packet", options),
        };
        let node = Node::spawn(command("serve", &[&[("--io", io), ("--egress", "socket")], options].concat()));
        assert_eq!(node.ready["io"], io);
        node
    }
}

/// A `serve` or `check` command with two workers, on addresses that nothing else uses. `options` replace those
/// settings.
pub(crate) fn command(subcommand: &str, options: &[(&str, &str)]) -> Command {
    let ip = own_loopback().to_string();
    let ours = [("--http", "127.0.0.1:0"), ("--media-ip", &ip), ("--ports", PORTS), ("--workers", "2")];
    let kept = ours.iter().filter(|(flag, _)| options.iter().all(|(given, _)| given != flag));
    let mut command = floorplane();
    let given = options.iter().filter(|&&option| option != DEFAULT_PORTS);
    command.arg(subcommand).args(kept.chain(given).flat_map(|&(flag, value)| [flag, value]));
    command
}

fn start_unprivileged(options: &[(&str, &str)]) -> Node {
    // The binary is copied, because the checkout may be in a home directory that other users cannot enter.
    let directory = tempfile::Builder::new().permissions(Permissions::from_mode(0o755)).tempdir().unwrap();
    let binary = directory.path().join("floorplane");
    // Another process makes the copy. If this one had the file open for writing, another test's fork could inherit it,
    // and running the file would fail as "busy".
    Process::output(tool("install").args(["-m", "755", BINARY]).arg(&binary));
    // The kernel counts locked memory for each user, so nodes that run at the same time get different user ids from an
    // unassigned range.
    let user = 60_600 + host::serial() % 512;
    let mut command = without_options(tool("prlimit"));
    command.args(["--nofile=1024:", "--memlock=8388608:8388608"]).arg(tool("setpriv").get_program());
    command.args([format!("--reuid={user}"), format!("--regid={user}")]).args(["--clear-groups", "--no-new-privs"]);
    let given = options.iter().filter(|&&option| option != DEFAULT_PORTS);
    command.arg(&binary).arg("serve").args(given.flat_map(|&(flag, value)| [flag, value])).current_dir("/");
    let mut node = Node::spawn(command);
    node._binary = Some(directory);
    node
}

fn start_across_veth(way: &str, options: &[(&str, &str)]) -> Node {
    let http = own_loopback();
    let command = command("serve", &[&[("--egress", way), ("--http", &format!("{http}:0"))], options].concat());
    let words: Vec<_> = command.get_args().map(|word| word.to_str().unwrap()).collect();
    let bound = |media_ip: &str| media_ip.split(['/', '=']).find_map(|part| part.parse().ok()).unwrap();
    let media = words.windows(2).filter(|pair| pair[0] == "--media-ip").map(|pair| bound(pair[1]));
    let veth = Veth::with_loopback_addresses(&media.chain([http]).collect::<Vec<_>>());
    let mut node = veth.near.enter(|| Node::spawn(command));
    node.veth = Some(veth);
    node
}

/// Across the veth pair, every scenario ends by checking that no unicast packet was sent by a UDP socket.
impl Drop for Node {
    fn drop(&mut self) {
        if self.veth.is_some() && !std::thread::panicking() && self.process.status().is_none() {
            wait_until("all packets to be counted as sent by a faster way", || {
                let total = |name| self.metric(name, "");
                // After a take-over, copies go by socket until the old process has released the device's queue. Only
                // those are allowed.
                let early = self.metric("xdp_fallbacks_total", "reason=\"queue\"");
                assert_eq!(self.metric("xdp_fallbacks_total", ""), early, "copies that went by socket");
                let frames = total("xdp_packets_sent_total") + total("packet_socket_packets_sent_total");
                frames + early + total("bearer_packets_sent_total") == total("packets_sent_total")
            });
        }
    }
}

impl Node {
    /// Starts a node with the default I/O driver, for tests that do not depend on the driver.
    pub(crate) fn start() -> Self {
        Self::start_with(&[])
    }

    pub(crate) fn start_with(options: &[(&str, &str)]) -> Self {
        Self::spawn(command("serve", options))
    }

    pub(crate) fn spawn(mut command: Command) -> Self {
        command.args(["--log-format", "json"]);
        let mut process = Process::spawn(&mut command);
        let (ready, api) = await_ready(&mut process);
        Self { api, process, ready, command, _binary: None, veth: None }
    }

    /// Kills the node, and starts another process with the same options as soon as the old one has ended.
    pub(crate) fn kill_and_restart(&mut self) {
        self.kill();
        self.restart(&[]);
    }

    pub(crate) fn kill(&mut self) {
        self.process.kill();
    }

    /// Starts the node again after its process has ended. `options` replace the original ones of the same names.
    pub(crate) fn restart(&mut self, options: &[(&str, &str)]) {
        self.replace(self.start_again(options, &[]));
    }

    /// Starts another process with the node's options, changed by `options` and followed by `more`.
    pub(crate) fn start_again(&self, options: &[(&str, &str)], more: &[&str]) -> Process {
        let mut words: Vec<_> = self.command.get_args().map(|word| word.to_str().unwrap()).collect();
        for &(flag, value) in options {
            match words.iter().position(|&word| word == flag) {
                Some(at) => words[at + 1] = value,
                None => words.extend([flag, value]),
            }
        }
        let mut command = without_options(Command::new(self.command.get_program()));
        command.args(words).args(more).current_dir("/");
        command.envs(self.command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        match &self.veth {
            Some(veth) => veth.near.enter(|| Process::spawn(&mut command)),
            None => Process::spawn(&mut command),
        }
    }

    /// Waits until `process` is ready, and makes it the node's process. Returns the previous process.
    pub(crate) fn replace(&mut self, mut process: Process) -> Process {
        (self.ready, self.api) = await_ready(&mut process);
        std::mem::replace(&mut self.process, process)
    }

    /// Starts a process that takes over, and waits until the old one has exited with status 0.
    pub(crate) fn take_over(&mut self, options: &[(&str, &str)]) {
        self.replace(self.start_again(options, &["--take-over"])).succeed();
    }

    /// The first address that the node has bound for media.
    pub(crate) fn ip(&self) -> IpAddr {
        let first = self.ready["media"].as_str().unwrap().split([',', '=']).next().unwrap();
        first.parse().unwrap_or(Ipv4Addr::LOCALHOST.into())
    }

    #[track_caller]
    pub(crate) fn await_log(&self, words: &str) {
        wait_until(&format!("`{words}` in the log"), || self.process.stderr().contains(words));
    }

    /// The sum of a metric's samples that have `label`, such as `reason="malformed"`.
    #[track_caller]
    pub(crate) fn metric(&self, name: &str, label: &str) -> u64 {
        let values = self.samples(name, label);
        assert!(!values.is_empty(), "/metrics has no floorplane_{name} with {label}");
        values.iter().sum()
    }

    pub(crate) fn samples(&self, name: &str, label: &str) -> Vec<u64> {
        let page = self.api.get("/metrics").text;
        let name = format!("floorplane_{name}");
        let lines = page.lines().filter(|line| line.split(['{', ' ']).next() == Some(&name) && line.contains(label));
        lines.map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).collect()
    }

    pub(crate) fn drops(&self, reason: &str) -> u64 {
        self.metric("drops_total", &format!("reason=\"{reason}\""))
    }

    /// Waits until `count` packets have been dropped for this reason, and checks that no more have been.
    #[track_caller]
    pub(crate) fn await_drops(&self, reason: &str, count: u64) {
        wait_until(&format!("{count} drops as {reason}"), || self.drops(reason) >= count);
        assert_eq!(self.drops(reason), count, "drops as {reason}");
    }
}

fn await_ready(process: &mut Process) -> (Value, Api) {
    let ready = wait_for("the node's \"ready\" line", || {
        assert_eq!(process.status(), None, "the node has ended");
        let log = process.stderr();
        log.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok()).find(|line| line["message"] == "ready")
    });
    let api = Api::new(ready["url"].as_str().unwrap());
    (ready, api)
}
