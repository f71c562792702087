//! `tools/deploy/site`, which has namespaces of its own, and its pair's API.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::fd::AsFd;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
use serde_json::Value;
use ureq::Agent;

use crate::directory::Directory;
use crate::{Bench, interrupt, request};

pub(super) const ADDRESS: &str = "192.0.2.100";
pub(super) const HANDSETS: &str = "192.0.2.1";
pub(super) const NODES: [&str; 2] = ["a", "b"];
const PATIENCE: Duration = Duration::from_secs(120);

/// It is taken down when dropped.
#[derive(Debug)]
pub(super) struct Site {
    process: Child,
    output: BufReader<ChildStdout>,
    /// That of the script, as seen from here.
    root: String,
    _data: Directory,
}

impl Site {
    /// Each node has one worker, on the subject's CPU.
    pub(super) fn start(bench: &Bench) -> anyhow::Result<Self> {
        let (data, mut command) =
            (Directory::new()?, Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/tools/deploy/site")));
        command
            .env("FLOORPLANE", &bench.node)
            .env("SITE_DATA", data.path())
            .args(["--cpus", &bench.cores.subject.to_string()]);
        let mut process =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().context("the site cannot be started")?;
        let output = BufReader::new(process.stdout.take().expect("it is piped"));
        let mut site = Self { process, output, root: String::new(), _data: data };
        site.read()?;
        let script = fs::read_to_string(format!("/proc/{0}/task/{0}/children", site.process.id()))?;
        site.root = format!("/proc/{}/root", script.trim());
        Ok(site)
    }

    pub(super) fn run(&mut self, command: &str) -> anyhow::Result<String> {
        writeln!(self.process.stdin.as_ref().expect("it is piped"), "{command}")?;
        self.read().with_context(|| format!("`{command}`"))
    }

    /// Runs `work` in a machine's network namespace, or else where the handsets are. Sockets stay where they were made.
    pub(super) fn on<T: Send>(
        &mut self,
        machine: Option<&str>,
        work: impl FnOnce() -> anyhow::Result<T> + Send,
    ) -> anyhow::Result<T> {
        let path = machine.map_or(Ok("/proc/1/ns/net".into()), |machine| self.run(&format!("namespace {machine}")))?;
        let namespace = File::open(format!("{}{path}", self.root))?;
        let enter_and_work = || {
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network))?;
            work()
        };
        std::thread::scope(|scope| scope.spawn(enter_and_work).join().expect("it does not panic"))
    }

    /// Each request is a batch of its own, and all of them must end with `status`, durably. Returns the replies.
    pub(super) fn batches(
        &mut self,
        batches: impl Iterator<Item = Vec<Value>> + Send,
        status: u16,
    ) -> anyhow::Result<Vec<(Duration, String)>> {
        self.on(None, || {
            let agent: Agent = Agent::config_builder().proxy(None).timeout_global(Some(PATIENCE)).build().into();
            let send = |requests: Vec<Value>| {
                interrupt::check()?;
                let (body, began) = (request::batch(&requests), Instant::now());
                let post =
                    agent.post(format!("http://{ADDRESS}:8380/v1/batch")).header("Authorization", "Bearer site-token");
                let reply = post.send(&body)?.body_mut().read_to_string()?;
                let took = began.elapsed();
                request::check_batch(&reply, requests.len(), status)?;
                ensure!(!reply.contains("\"durable\":false"), "a change was not durable");
                Ok((took, if requests.len() == 1 { reply } else { String::new() }))
            };
            batches.map(send).collect()
        })
    }

    /// Waits until both nodes are fit and have so many legs, and one stands by. Returns the index of the active one.
    pub(super) fn await_calm(&mut self, legs: u32) -> anyhow::Result<usize> {
        let began = Instant::now();
        loop {
            let mut roles = Vec::new();
            for node in NODES {
                let ask = format!("ask --oauth2-bearer $token ${{address[{node}]}}:8381/v1/node");
                let reply = self.run(&format!("is_fit {node} && {ask}; echo"))?;
                let status: Value = serde_json::from_str(&reply).unwrap_or_default();
                roles.extend((status["legs"] == legs && status["loaded"] == true).then(|| status["role"] == "active"));
            }
            match roles[..] {
                [true, false] => return Ok(0),
                [false, true] => return Ok(1),
                _ => ensure!(began.elapsed() < PATIENCE, "the pair is not whole:\n{}", self.run("tail a.log b.log")?),
            }
            interrupt::check()?;
            std::thread::sleep(Duration::from_millis(50));
        }
    }

    fn read(&mut self) -> anyhow::Result<String> {
        let mut lines = Vec::new();
        for line in (&mut self.output).lines() {
            let line = line?;
            if let Some(status) = line.strip_prefix("= ") {
                ensure!(status == "0", "it has failed: {}", lines.join("\n"));
                return Ok(lines.join("\n"));
            }
            lines.push(line);
        }
        anyhow::bail!("the site has ended")
    }
}

impl Drop for Site {
    /// It ends with its input.
    fn drop(&mut self) {
        _ = self.process.wait();
    }
}
