//! The generator's role as a call controller: creating its calls on the node, and removing them.

use std::net::{IpAddr, SocketAddr};
use std::sync::mpsc::{Receiver, Sender};
use std::time::Duration;

use anyhow::{Context, anyhow};
use floorplane_client::{Client, Request};
use floorplane_handset::Instant;
use floorplane_runtime::now;
use floorplane_wire::Ssrc;
use serde_json::{Value, json};

use crate::plan::CallPlan;
use crate::sockets::{Channel, Sockets};

/// A press with this priority pre-empts.
pub(crate) const PREEMPTING: u8 = 1;
/// The destination port of a bearer's speech, inside its tunnel.
pub(crate) const BEARER_MEDIA_PORT: u16 = 31_992;
/// Multicast addresses from the ranges for documentation (RFC 5771). They appear only inside the tunnel.
const BEARER_IPS: [&str; 2] = ["233.252.0.2", "[ff3e::db8:0:2]"];
/// The calls' T2. It is a day, so that it never ends a burst.
const MAX_BURST_MS: u64 = 86_400_000;
/// If the generator is killed, its calls expire once they have been idle for the run's duration plus this time.
const EXPIRY: Duration = Duration::from_secs(600);
const MAX_CHURN_BATCH: usize = 500;
const FIRST_SSRC: u32 = 0x1000_0000;

/// The node's media and floor addresses for one leg.
pub(crate) type Ports = [SocketAddr; 2];

/// Builds the API requests of one run. The run's ids begin with 64 random bits, so that they collide with no others.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Requests {
    pub(crate) run: u64,
    duration: Duration,
}

impl Requests {
    pub(crate) fn new(duration: Duration) -> anyhow::Result<Self> {
        let run = getrandom::u64().map_err(|error| anyhow!("the kernel gives no random numbers: {error}"))?;
        Ok(Self { run, duration })
    }

    fn prefix(&self) -> String {
        format!("load-{:016x}-", self.run)
    }

    /// The requests that create a call, and its bearer and mapping if it has them.
    fn call(&self, call: &CallPlan, sockets: &Sockets) -> Vec<Request> {
        let mut body = json!({
            "urgency": if call.emergency { "emergency" } else { "normal" },
            "timers_ms": {"t2": MAX_BURST_MS},
            "idle_expiry_s": (self.duration + EXPIRY).as_secs(),
        });
        if let Some(depth) = call.group.queue_depth {
            body["floor"] = json!({"queue_depth": depth.0});
        }
        if call.is_multiplexed() {
            // The handsets acknowledge their Connects only once all calls are set up, which may take long.
            body["timers_ms"]["t55"] = MAX_BURST_MS.into();
        }
        let mut requests = vec![Request::put(self.call_path(call), body)];
        if let Some(cell) = call.cell() {
            let tunnel = sockets.address(cell, Channel::Floor);
            let address = |port: u16| format!("{}:{port}", BEARER_IPS[usize::from(tunnel.is_ipv6())]);
            let bearer = json!({
                "tmgi": format!("{:06x}", (self.run as u32).wrapping_add(call.number) & 0xff_ffff),
                "tunnel": tunnel,
                "control": address(BEARER_MEDIA_PORT - 2),
                "subchannels": [{"media": address(BEARER_MEDIA_PORT), "floor": address(BEARER_MEDIA_PORT + 2)}],
            });
            requests.push(Request::put(self.bearer_path(call), bearer));
            requests.push(Request::put(format!("{}/bearers/{}", self.call_path(call), self.id(call)), json!({})));
        }
        requests
    }

    pub(crate) fn join(&self, call: &CallPlan, sockets: &Sockets, slot: usize) -> Request {
        let mut leg = if call.is_multiplexed() {
            json!({"session": self.session_id(call, slot), "local": {"floor_ssrc": ssrc(slot).0}})
        } else {
            client(call, sockets, slot)
        };
        leg["ssrc"] = ssrc(slot).0.into();
        if call.group.preempt_share() > 0.0 {
            leg["class"] = "preemptive".into();
            leg["priority"] = PREEMPTING.into();
            leg["preempt_from"] = PREEMPTING.into();
        }
        if call.is_on_bearer(slot) {
            leg["bearer"] = self.id(call).into();
        }
        Request::put(self.leg_path(call, slot), leg)
    }

    fn session(&self, call: &CallPlan, sockets: &Sockets, slot: usize) -> Request {
        let mut session = client(call, sockets, slot);
        session["multiplex"] = true.into();
        Request::put(self.session_path(call, slot), session)
    }

    pub(crate) fn leave(&self, call: &CallPlan, slot: usize) -> Request {
        Request::delete(self.leg_path(call, slot))
    }

    fn id(&self, call: &CallPlan) -> String {
        format!("{}{}", self.prefix(), call.number)
    }

    fn call_path(&self, call: &CallPlan) -> String {
        format!("/v1/calls/{}", self.id(call))
    }

    fn bearer_path(&self, call: &CallPlan) -> String {
        format!("/v1/bearers/{}", self.id(call))
    }

    fn session_id(&self, call: &CallPlan, slot: usize) -> String {
        format!("{}{}.{}", self.prefix(), call.first_of_its_handsets(), call.address_of(slot))
    }

    fn session_path(&self, call: &CallPlan, slot: usize) -> String {
        format!("/v1/sessions/{}", self.session_id(call, slot))
    }

    fn leg_path(&self, call: &CallPlan, slot: usize) -> String {
        format!("{}/legs/{slot}", self.call_path(call))
    }
}

/// The fields that describe a handset, in its leg or in its session.
fn client(call: &CallPlan, sockets: &Sockets, slot: usize) -> Value {
    json!({
        "user": format!("sip:{}.{slot}@load.invalid", call.number),
        "media": sockets.address(slot, Channel::Media),
        "floor": sockets.address(slot, Channel::Floor),
    })
}

pub(crate) fn ssrc(slot: usize) -> Ssrc {
    Ssrc(FIRST_SSRC + slot as u32)
}

pub(crate) fn slot_of(ssrc: Ssrc) -> Option<usize> {
    Some(ssrc.0.checked_sub(FIRST_SSRC)? as usize)
}

/// Creates a run's resources on the node, and remembers how to remove them.
///
/// Dropping it removes them too, so nothing is left behind after an error or a panic.
#[derive(Debug)]
pub(crate) struct Provisioner<'a> {
    client: &'a Client,
    requests: Requests,
    removals: Vec<Request>,
}

impl<'a> Provisioner<'a> {
    pub(crate) fn new(client: &'a Client, requests: Requests) -> Self {
        Self { client, requests, removals: Vec::new() }
    }

    /// Finds the node's media address. The API gives that only in a leg's `local`, so this creates a temporary leg.
    pub(crate) fn probe(&mut self, source: Option<IpAddr>) -> anyhow::Result<IpAddr> {
        let call = format!("/v1/calls/{}probe", self.requests.prefix());
        self.removals.push(Request::delete(&call));
        self.client.send(&Request::put(&call, json!({"idle_expiry_s": EXPIRY.as_secs()})))?;
        let mut leg = json!({"user": "sip:probe@load.invalid", "receive_only": true});
        match source {
            // The leg's address selects the IP family. The node sends nothing there, since the leg has no floor port
            // and the call has no talker.
            Some(ip) => leg["media"] = json!(SocketAddr::new(ip, 9)),
            None => leg["invite"] = true.into(),
        }
        let reply = self.client.send(&Request::put(format!("{call}/legs/probe"), leg))?;
        self.remove()?;
        Ok(ports(&reply)?[0].ip())
    }

    /// Creates a call with its initial members. Returns their ports on the node, the time that this took, and the
    /// requests that would create the call again on the same ports.
    pub(crate) fn set_up(
        &mut self,
        call: &CallPlan,
        sockets: &Sockets,
    ) -> anyhow::Result<(Vec<Ports>, Duration, Vec<Request>)> {
        self.removals.push(Request::delete(self.requests.call_path(call)));
        if call.cell().is_some() {
            self.removals.push(Request::delete(self.requests.bearer_path(call)));
        }
        let sessions = call.handsets().filter(|_| call.owns_sessions());
        self.removals.extend(sessions.clone().map(|slot| Request::delete(self.requests.session_path(call, slot))));
        let mut batch: Vec<_> = sessions.map(|slot| self.requests.session(call, sockets, slot)).collect();
        batch.extend(self.requests.call(call, sockets));
        let first_leg = batch.len();
        batch.extend(call.first_members().map(|slot| self.requests.join(call, sockets, slot)));

        let asked = now();
        let replies: Vec<Value> = self.client.batch(&batch)?.into_iter().collect::<Result<_, _>>()?;
        let took = now().since(asked);
        let all: Vec<Ports> = replies[first_leg..].iter().map(ports).collect::<Result<_, _>>()?;
        for (request, reply) in batch.iter_mut().zip(&replies) {
            if let Ok([media, floor]) = ports(reply) {
                request.body["local"]["media"] = json!(media);
                request.body["local"]["floor"] = json!(floor);
            }
        }
        Ok((all, took, batch))
    }

    pub(crate) fn removals(&self) -> &[Request] {
        &self.removals
    }

    pub(crate) fn remove(&mut self) -> anyhow::Result<()> {
        let removals = std::mem::take(&mut self.removals);
        let attempt = || anyhow::Ok(self.client.batch(&removals)?.into_iter().try_for_each(|reply| reply.map(drop))?);
        // Try twice, since the first attempt may use a connection that the node has just closed.
        attempt().or_else(|_| attempt()).with_context(|| {
            format!(
                "calls, sessions and bearers whose ids begin with {} may be left on the node",
                self.requests.prefix()
            )
        })
    }
}

impl Drop for Provisioner<'_> {
    fn drop(&mut self) {
        if let Err(error) = self.remove() {
            crate::progress::say(format_args!("warning: {error:#}"));
        }
    }
}

fn ports(leg: &Value) -> anyhow::Result<Ports> {
    let address = |channel| leg["local"][channel].as_str().and_then(|address| address.parse().ok());
    address("media").zip(address("floor")).map(Ports::from).context("the node's reply names no ports for a leg")
}

/// A slot, and the request for its join or leave during the run.
pub(crate) type ChurnRequest = (usize, Request);

#[derive(Debug)]
pub(crate) struct ChurnReply {
    pub(crate) slot: usize,
    pub(crate) at: Instant,
    /// The ports are `Some` for a join and `None` for a leave.
    pub(crate) outcome: Result<Option<Ports>, String>,
}

/// Sends joins and leaves to the node, until the shard drops its sender. This runs on its own thread, so that no packet
/// waits for HTTP.
pub(crate) fn send_churn_requests(
    client: &Client,
    churn_requests: &Receiver<ChurnRequest>,
    churn_replies: &Sender<ChurnReply>,
) {
    while let Ok(first) = churn_requests.recv() {
        let waiting = std::iter::once(first).chain(churn_requests.try_iter()).take(MAX_CHURN_BATCH);
        let (slots, batch): (Vec<_>, Vec<_>) = waiting.unzip();
        let replies = client.batch(&batch);
        let at = now();
        for (index, slot) in slots.into_iter().enumerate() {
            let outcome = match replies.as_ref().map(|replies| &replies[index]) {
                Ok(Ok(Value::Null)) => Ok(None),
                Ok(Ok(leg)) => ports(leg).map(Some).map_err(|error| error.to_string()),
                Ok(Err(refusal)) => Err(refusal.to_string()),
                Err(error) => Err(error.to_string()),
            };
            if churn_replies.send(ChurnReply { slot, at, outcome }).is_err() {
                return;
            }
        }
    }
}
