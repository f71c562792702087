//! Runs the `floorplane` binary in the lab, and drives it through its control API as a controller would.

use std::collections::BTreeMap;
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, ensure};
use floorplane_client::Metrics;
use floorplane_test_kit::http::Api;
use serde_json::Value;

use crate::clients::Clients;
use crate::exchange::Connection;
use crate::interrupt;
use crate::lab::Lab;
use crate::plan::SERVER_IP;
use crate::request::{self, HTTP, REQUESTS_PER_BATCH, put_leg, put_steady_call};
use floorplane_test_kit::process::Process;

/// The way out that the node in this lab uses at present, by its name in `--egress`.
pub(crate) fn egress(lab: &Lab) -> anyhow::Result<String> {
    let status = lab.as_controller(|| Api::new(&format!("http://{HTTP}")).try_text("GET", "/v1/node", ""))?;
    Ok(serde_json::from_str::<Value>(&status)?["egress"].as_str().context("/v1/node has no egress")?.into())
}

/// A node with one worker on each of the server's CPUs. Its other settings are the defaults.
#[derive(Debug)]
pub(crate) struct Node<'a> {
    pub(crate) process: Process,
    lab: &'a Lab,
    api: Api,
}

/// The node's ports for one member.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Local {
    pub(crate) media: SocketAddr,
    pub(crate) floor: SocketAddr,
}

impl<'a> Node<'a> {
    /// Starts a node and waits until it is ready. It runs on io_uring, unless `options` has `--io`.
    pub(crate) fn start(lab: &'a Lab, binary: &Path, options: &[&str]) -> anyhow::Result<Self> {
        let mut node = Self::spawn(lab, binary, &[&["--log", "warn"], options].concat(), Stdio::inherit())?;
        node.wait_until_ready()?;
        Ok(node)
    }

    /// Like [`Self::start`], but returns without waiting for the node to be ready.
    pub(crate) fn spawn(lab: &'a Lab, binary: &Path, options: &[&str], log: Stdio) -> anyhow::Result<Self> {
        let cpus: Vec<_> = lab.server_cpus().iter().map(usize::to_string).collect();
        let mut command = Command::new(binary);
        command.args(["serve", "--http", HTTP]).args(options).stderr(log);
        if !options.contains(&"--io") {
            command.args(["--io", "uring"]);
        }
        command.args(["--workers", &cpus.len().to_string(), "--cpus", &cpus.join(",")]);
        command.arg("--media-ip").arg(SERVER_IP.to_string());
        let process = lab.spawn(&mut command)?;
        Ok(Self { process, lab, api: Api::new(&format!("http://{HTTP}")) })
    }

    pub(crate) fn wait_until_ready(&mut self) -> anyhow::Result<()> {
        self.process.wait_until_ready(|_| self.lab.as_controller(|| self.api.try_text("GET", "/readyz", "")).is_ok())
    }

    pub(crate) fn status(&self) -> anyhow::Result<Value> {
        Ok(serde_json::from_str(&self.get("/v1/node")?)?)
    }

    pub(crate) fn check_holds(&self, calls: u32, legs: u32) -> anyhow::Result<()> {
        let status = self.status()?;
        ensure!(status["calls"] == calls && status["legs"] == legs, "{calls} calls and {legs} legs became {status}");
        Ok(())
    }

    /// How many legs each worker has, by the metrics.
    pub(crate) fn legs_by_worker(&self) -> anyhow::Result<Vec<u64>> {
        let legs = self.metrics()?.by_label("legs", "worker");
        let of = |worker: usize| legs.get(&worker.to_string()).copied().context("the metrics lack a worker's legs");
        (0..self.lab.server_cpus().len()).map(of).collect()
    }

    /// How many times this process has committed to its store.
    pub(crate) fn commits(&self) -> anyhow::Result<u64> {
        Ok(self.metrics()?.total("store_commit_seconds_count"))
    }

    /// The number of dropped packets for each reason, summed over all workers.
    pub(crate) fn drops(&self) -> anyhow::Result<BTreeMap<String, u64>> {
        let drops = self.metrics()?.by_label("drops_total", "reason");
        ensure!(!drops.is_empty(), "the metrics have no floorplane_drops_total");
        Ok(drops)
    }

    fn metrics(&self) -> anyhow::Result<Metrics> {
        self.get("/metrics").map(Metrics::from)
    }

    /// Carries out requests that each create something.
    pub(crate) fn create(&self, requests: impl IntoIterator<Item = Value>) -> anyhow::Result<()> {
        self.carry_out(requests, 201)
    }

    pub(crate) fn carry_out(&self, requests: impl IntoIterator<Item = Value>, status: u16) -> anyhow::Result<()> {
        let mut requests = requests.into_iter();
        loop {
            interrupt::check()?;
            let batch: Vec<_> = requests.by_ref().take(REQUESTS_PER_BATCH).collect();
            if batch.is_empty() {
                return Ok(());
            }
            request::check_batch(&self.post_batch(&batch)?, batch.len(), status)?;
        }
    }

    /// Creates one leg.
    pub(crate) fn join(&self, leg: Value) -> anyhow::Result<Local> {
        Ok(self.join_all([leg])?[0])
    }

    /// Creates the legs by one batch request, and returns the node's ports for each.
    pub(crate) fn join_all(&self, legs: impl IntoIterator<Item = Value>) -> anyhow::Result<Vec<Local>> {
        let legs = Vec::from_iter(legs);
        let reply: Value = serde_json::from_str(&self.post_batch(&legs)?)?;
        let local = |response: &Value| {
            let address = |channel: &str| response["body"]["local"][channel].as_str()?.parse().ok();
            let addresses = address("media").zip(address("floor"));
            addresses.map(|(media, floor)| Local { media, floor }).with_context(|| format!("a join got {response}"))
        };
        (0..legs.len()).map(|index| local(&reply["responses"][index])).collect()
    }

    /// Sets up one of the clients' calls, and gives its talker the floor. Returns the address for the talker's media.
    pub(crate) fn host(&self, clients: &Clients, call: u32) -> anyhow::Result<SocketAddr> {
        self.create([put_steady_call(call)])?;
        let local = self.join(put_leg(call, clients.shape().talker(call)))?;
        self.create(clients.shape().listeners_of(call).map(|member| put_leg(call, member)))?;
        clients.take_floor(call as usize, local.floor)?;
        Ok(local.media)
    }

    /// Opens a separate connection to the API for requests that are to be timed.
    pub(crate) fn connection(&self, requests: Vec<Vec<u8>>) -> anyhow::Result<Connection> {
        let stream = self.lab.as_controller(|| Ok(TcpStream::connect(HTTP)?))?;
        stream.set_nodelay(true)?;
        Connection::new(stream.into(), requests, request::is_complete_reply)
    }

    fn get(&self, path: &str) -> anyhow::Result<String> {
        self.lab.as_controller(|| self.api.try_text("GET", path, ""))
    }

    fn post_batch(&self, requests: &[Value]) -> anyhow::Result<String> {
        let body = request::batch(requests);
        self.lab.as_controller(|| self.api.try_text("POST", "/v1/batch", &body))
    }
}
