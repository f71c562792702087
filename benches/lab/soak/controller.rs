//! A controller that sends each request once, and again only if the node was killed meanwhile.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use floorplane_test_kit::http::Api;
use serde_json::Value;

use super::outages::{Outages, Uptime};
use crate::interrupt;
use crate::lab::Lab;
use crate::request::{self, HTTP};

/// The ng address, on loopback in the server's namespace.
pub(super) const NG: &str = "127.0.0.1:2223";
const REPLY_TIMEOUT: Duration = Duration::from_secs(10);

/// A request to the node. Each must be safe to repeat.
#[derive(Debug)]
pub(super) enum Request {
    /// A single HTTP request, written in the form of a batch's item.
    Http(Value),
    Batch(Vec<Value>),
    Ng(Value),
}

/// The controller must be used in the server's namespace, because the API is on loopback there.
#[derive(Debug)]
pub(super) struct Controller {
    api: Api,
    /// The node's uptime period in which `api` opened its connection. After a kill, a new connection is needed.
    uptime: Option<Uptime>,
    ng: UdpSocket,
    pub(super) sent: u64,
    pub(super) repeated: u64,
    pub(super) failed: u64,
}

impl Controller {
    pub(super) fn new(lab: &Lab) -> anyhow::Result<Self> {
        let ng = lab.as_controller(|| Ok(UdpSocket::bind("127.0.0.1:0")?))?;
        ng.set_read_timeout(Some(Duration::from_millis(50)))?;
        Ok(Self { api: new_client(), uptime: None, ng, sent: 0, repeated: 0, failed: 0 })
    }

    /// Sends a request. A failure is printed and counted but not returned, so that one failure does not end a long run.
    pub(super) fn carry_out(&mut self, request: &Request, outages: &Outages) -> anyhow::Result<()> {
        loop {
            interrupt::check()?;
            let uptime = outages.wait_until_up();
            if self.uptime.replace(uptime) != Some(uptime) {
                self.api = new_client();
            }
            self.sent += 1;
            let outcome = match request {
                Request::Http(item) => self.alone(item),
                Request::Batch(items) => self.together(items),
                Request::Ng(command) => self.by_ng(command, || outages.has_ended(uptime)),
            };
            match outcome {
                Ok(()) => return Ok(()),
                Err(_) if outages.has_ended(uptime) => self.repeated += 1,
                Err(error) => {
                    eprintln!("  {request:?} failed: {error:#}");
                    self.failed += 1;
                    return Ok(());
                }
            }
        }
    }

    fn alone(&self, item: &Value) -> anyhow::Result<()> {
        let text = |key: &str| item[key].as_str().expect("every request has a method and a path");
        let body = item.get("body").map(Value::to_string).unwrap_or_default();
        self.api.try_text(text("method"), text("path"), &body).map(drop)
    }

    fn together(&self, items: &[Value]) -> anyhow::Result<()> {
        let reply: Value = serde_json::from_str(&self.api.try_text("POST", "/v1/batch", &request::batch(items))?)?;
        for response in (0..items.len()).map(|index| &reply["responses"][index]) {
            ensure!(matches!(response["status"].as_u64(), Some(200..300)), "an item was answered with {response}");
        }
        Ok(())
    }

    fn by_ng(&self, command: &Value, was_killed: impl Fn() -> bool) -> anyhow::Result<()> {
        let start = Instant::now();
        let cookie = format!("{} ", self.sent);
        self.ng.send_to(format!("{cookie}{command}").as_bytes(), NG)?;
        let mut buffer = [0; 4096];
        while start.elapsed() < REPLY_TIMEOUT && !was_killed() {
            let Ok(len) = self.ng.recv(&mut buffer) else { continue };
            let Some(reply) = buffer[..len].strip_prefix(cookie.as_bytes()) else { continue };
            let reply: Value = serde_json::from_slice(reply).context("the reply is not JSON")?;
            ensure!(reply["result"] == "ok", "it was answered with {reply}");
            return Ok(());
        }
        bail!("no reply came")
    }
}

fn new_client() -> Api {
    Api::with(&format!("http://{HTTP}"), None, REPLY_TIMEOUT)
}
