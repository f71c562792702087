//! A controller that sends each request once, and again only if the node was killed meanwhile.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use floorplane_test_kit::http::Api;
use serde_json::Value;

use super::outages::{Life, Outages};
use crate::interrupt;
use crate::lab::Lab;
use crate::request::{self, HTTP};

/// On the loopback of the subject's namespace.
pub(super) const NG: &str = "127.0.0.1:2223";
const LONGEST_REPLY: Duration = Duration::from_secs(10);

/// Each must be safe to repeat.
#[derive(Debug)]
pub(super) enum Request {
    /// In the form of a batch's item.
    Http(Value),
    Batch(Vec<Value>),
    Ng(Value),
}

/// It must be used in the subject's namespace.
#[derive(Debug)]
pub(super) struct Controller {
    api: Api,
    /// The one in which the agent made its connection.
    life: Option<Life>,
    ng: UdpSocket,
    pub(super) sent: u64,
    pub(super) repeated: u64,
    pub(super) failed: u64,
}

impl Controller {
    pub(super) fn new(lab: &Lab) -> anyhow::Result<Self> {
        let ng = lab.as_controller(|| Ok(UdpSocket::bind("127.0.0.1:0")?))?;
        ng.set_read_timeout(Some(Duration::from_millis(50)))?;
        Ok(Self { api: new_client(), life: None, ng, sent: 0, repeated: 0, failed: 0 })
    }

    /// A failure is printed and counted, so that one does not cost the rest of a long run.
    pub(super) fn carry_out(&mut self, request: &Request, outages: &Outages) -> anyhow::Result<()> {
        loop {
            interrupt::check()?;
            let life = outages.wait_for_life();
            if self.life.replace(life) != Some(life) {
                self.api = new_client();
            }
            self.sent += 1;
            let outcome = match request {
                Request::Http(item) => self.alone(item),
                Request::Batch(items) => self.together(items),
                Request::Ng(command) => self.by_ng(command, || outages.has_ended(life)),
            };
            match outcome {
                Ok(()) => return Ok(()),
                Err(_) if outages.has_ended(life) => self.repeated += 1,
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

    fn by_ng(&self, command: &Value, is_hopeless: impl Fn() -> bool) -> anyhow::Result<()> {
        let (start, cookie) = (Instant::now(), format!("{} ", self.sent));
        self.ng.send_to(format!("{cookie}{command}").as_bytes(), NG)?;
        let mut buffer = [0; 4096];
        while start.elapsed() < LONGEST_REPLY && !is_hopeless() {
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
    Api::with(&format!("http://{HTTP}"), None, LONGEST_REPLY)
}
