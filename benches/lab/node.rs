//! The `floorplane` binary in the lab, driven through its control API as a controller would.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, ensure};
use floorplane_runtime::Io;
use serde_json::{Value, json};
use ureq::Agent;

use crate::crowd::Crowd;
use crate::interrupt;
use crate::lab::Lab;
use crate::plan::{Member, SUBJECT_IP};
use crate::process::Process;
use crate::subject::{Running, Subject};

/// On the loopback of the subject's namespace.
const HTTP: &str = "127.0.0.1:8380";
/// T2, beyond the longest measurement that can be asked for.
pub(crate) const LONGEST_BURST_MS: u64 = 3_600_000;
const REQUESTS_PER_BATCH: usize = 1000;

/// A node with one worker on each of the subject's CPUs, and otherwise its defaults.
#[derive(Debug)]
pub(crate) struct Node<'a> {
    pub(crate) process: Process,
    api: Api<'a>,
}

impl<'a> Node<'a> {
    pub(crate) fn start(lab: &'a Lab, io: Io) -> anyhow::Result<Self> {
        Self::start_binary(lab, Path::new(env!("CARGO_BIN_EXE_floorplane")), io)
    }

    fn start_binary(lab: &'a Lab, binary: &Path, io: Io) -> anyhow::Result<Self> {
        let cpus: Vec<_> = lab.subject_cpus().iter().map(usize::to_string).collect();
        let mut command = Command::new(binary);
        command.args(["serve", "--io", io.name(), "--http", HTTP, "--log", "warn"]);
        command.args(["--workers", &cpus.len().to_string(), "--cpus", &cpus.join(",")]);
        command.arg("--media-ip").arg(SUBJECT_IP.to_string());
        let mut process = Process::spawn(lab, &mut command)?;
        let config = Agent::config_builder().proxy(None).timeout_global(Some(Duration::from_secs(60)));
        let api = Api { lab, agent: config.build().into() };
        process.wait_until_ready(|_| api.send("/readyz", None).is_ok())?;
        Ok(Self { process, api })
    }

    pub(crate) fn get(&self, path: &str) -> anyhow::Result<Value> {
        Ok(serde_json::from_str(&self.api.send(path, None)?)?)
    }

    /// How many legs each worker has, by the metrics.
    pub(crate) fn legs_by_worker(&self) -> anyhow::Result<Vec<u32>> {
        let page = self.api.send("/metrics", None)?;
        let legs = |worker| {
            let series = format!("floorplane_legs{{worker=\"{worker}\"}} ");
            let value = page.lines().find_map(|line| line.strip_prefix(&series)?.parse().ok());
            value.with_context(|| format!("the metrics have no {series}"))
        };
        (0..self.api.lab.subject_cpus().len()).map(legs).collect()
    }

    /// Carries out requests that each create something, and hands the new resources to `created` in order.
    /// Returns how long the node was waited for, which leaves out our own work on JSON.
    pub(crate) fn create(
        &self,
        mut requests: impl Iterator<Item = Value>,
        mut created: impl FnMut(&Value),
    ) -> anyhow::Result<Duration> {
        let mut waited = Duration::ZERO;
        loop {
            interrupt::check()?;
            let batch: Vec<_> = requests.by_ref().take(REQUESTS_PER_BATCH).collect();
            if batch.is_empty() {
                return Ok(waited);
            }
            let body = json!({ "requests": batch }).to_string();
            let start = std::time::Instant::now();
            let reply = self.api.send("/v1/batch", Some(&body))?;
            waited += start.elapsed();
            let reply: Value = serde_json::from_str(&reply)?;
            for (index, request) in batch.iter().enumerate() {
                let response = &reply["responses"][index];
                ensure!(response["status"] == 201, "{request} was answered with {response}");
                created(&response["body"]);
            }
        }
    }
}

#[derive(Debug)]
struct Api<'a> {
    lab: &'a Lab,
    agent: Agent,
}

impl Api<'_> {
    /// A POST if there is a body, and otherwise a GET.
    fn send(&self, path: &str, body: Option<&str>) -> anyhow::Result<String> {
        let url = format!("http://{HTTP}{path}");
        self.lab.as_controller(|| {
            let response = match body {
                Some(body) => self.agent.post(&url).content_type("application/json").send(body),
                None => self.agent.get(&url).call(),
            };
            response.and_then(|mut response| response.body_mut().read_to_string()).context(url)
        })
    }
}

/// The batch request that creates a call.
pub(crate) fn put_call(call: u32) -> Value {
    json!({ "method": "PUT", "path": call_path(call), "body": { "timers_ms": { "t2": LONGEST_BURST_MS } } })
}

/// The batch request that creates a leg, named after its user as a SIP controller would name it.
pub(crate) fn put_leg(call: u32, member: Member) -> Value {
    let number = member.media.ip().to_bits() & 0x00ff_ffff;
    let user = format!("sip:responder-{number:08}@mcptt.county-fire.example.org");
    let path = format!("{}/legs/{}", call_path(call), escape(&user));
    json!({ "method": "PUT", "path": path, "body": { "user": user, "media": member.media, "floor": member.floor } })
}

fn call_path(call: u32) -> String {
    format!("/v1/calls/{}", escape(&format!("sip:talkgroup-{call:06}@mcptt.county-fire.example.org")))
}

fn escape(uri: &str) -> String {
    uri.replace(':', "%3A").replace('@', "%40")
}

/// floorplane on one of its drivers, as a subject of the race.
#[derive(Debug)]
pub(crate) enum Floorplane {
    ThisBuild(Io),
    /// It runs on io_uring.
    OtherBuild(PathBuf),
}

impl Subject for Floorplane {
    fn name(&self) -> String {
        match self {
            Self::ThisBuild(io) => format!("floorplane --io {}", io.name()),
            Self::OtherBuild(binary) => binary.display().to_string(),
        }
    }

    fn start(&self, lab: &Lab, crowd: &Crowd) -> anyhow::Result<Running> {
        let node = match self {
            Self::ThisBuild(io) => Node::start(lab, *io)?,
            Self::OtherBuild(binary) => Node::start_binary(lab, binary, Io::Uring)?,
        };
        let shape = crowd.shape();
        let calls = || 0..shape.calls;
        node.create(calls().map(put_call), |_| {})?;
        let mut locals = Vec::new();
        node.create(calls().map(|call| put_leg(call, shape.talker(call))), |leg| locals.push(leg["local"].clone()))?;
        let listeners = calls().flat_map(|call| shape.listeners_of(call).map(move |member| put_leg(call, member)));
        node.create(listeners, |_| {})?;

        let addresses = |channel: &str| -> anyhow::Result<Vec<SocketAddr>> {
            let address = |local: &Value| local[channel].as_str()?.parse().ok();
            locals.iter().map(address).collect::<Option<_>>().context("a talker's leg has no local address")
        };
        crowd.take_floors(&addresses("floor")?)?;
        Ok(Running { ingress: addresses("media")?, process: node.process })
    }
}
