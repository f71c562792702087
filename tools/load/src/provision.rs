//! The generator as a call controller: its calls on the node, from their set-up to their removal.

use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, SocketAddr};
use std::sync::mpsc::{Receiver, Sender};
use std::time::Duration;

use anyhow::Context;
use floorplane_client::{Client, Request};
use floorplane_handset::Instant;
use floorplane_runtime::now;
use floorplane_wire::Ssrc;
use serde_json::{Value, json};

use crate::plan::CallPlan;
use crate::sockets::{Channel, Sockets};

/// A press with this priority pre-empts.
pub(crate) const PREEMPTING: u8 = 1;
/// The port of a bearer's speech, inside its tunnel.
pub(crate) const BEARER_MEDIA_PORT: u16 = 31_992;
/// From the range that RFC 5771 keeps for documentation. Nothing is sent there: it is only inside the tunnel.
const BEARER_IPS: [&str; 2] = ["233.252.0.2", "[ff3e::db8:0:2]"];
/// So that T2 cuts no burst short.
const LONGEST_BURST_MS: u64 = 86_400_000;
/// The calls of a generator that was killed go by themselves, this long after its run would have ended.
const EXPIRY: Duration = Duration::from_secs(600);
const MOST_ORDERS_AT_ONCE: usize = 500;

/// The node's media and floor addresses for one leg.
pub(crate) type Ports = [SocketAddr; 2];

/// Makes the requests of one run. Its ids begin with 64 random bits, so that they are nobody else's.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Requests {
    pub(crate) run: u64,
    duration: Duration,
}

impl Requests {
    pub(crate) fn new(duration: Duration) -> Self {
        Self { run: RandomState::new().hash_one(std::process::id()), duration }
    }

    fn prefix(&self) -> String {
        format!("load-{:016x}-", self.run)
    }

    /// What comes before the call's legs.
    fn call(&self, call: &CallPlan, sockets: &Sockets) -> Vec<Request> {
        let mut body = json!({
            "urgency": if call.emergency { "emergency" } else { "normal" },
            "timers_ms": {"t2": LONGEST_BURST_MS},
            "idle_expiry_s": (self.duration + EXPIRY).as_secs(),
        });
        if let Some(depth) = call.group.queue_depth {
            body["floor"] = json!({"queue_depth": depth.0});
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

    pub(crate) fn join(&self, call: &CallPlan, sockets: &Sockets, seat: usize) -> Request {
        let mut leg = json!({
            "user": format!("sip:{}.{seat}@load.invalid", call.number),
            "media": sockets.address(seat, Channel::Media),
            "floor": sockets.address(seat, Channel::Floor),
            "ssrc": ssrc(seat).0,
        });
        if call.group.preempt_share() > 0.0 {
            (leg["class"], leg["priority"]) = ("preemptive".into(), PREEMPTING.into());
            leg["preempt_from"] = PREEMPTING.into();
        }
        if call.is_on_bearer(seat) {
            leg["bearer"] = self.id(call).into();
        }
        Request::put(self.leg_path(call, seat), leg)
    }

    pub(crate) fn leave(&self, call: &CallPlan, seat: usize) -> Request {
        Request::delete(self.leg_path(call, seat))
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

    fn leg_path(&self, call: &CallPlan, seat: usize) -> String {
        format!("{}/legs/{seat}", self.call_path(call))
    }
}

pub(crate) fn ssrc(seat: usize) -> Ssrc {
    Ssrc(0x1000_0000 + seat as u32)
}

/// What a run has put on the node, or may have. It is removed on a drop too, so also after an error or a panic.
#[derive(Debug)]
pub(crate) struct Tenancy<'a> {
    client: &'a Client,
    requests: Requests,
    removals: Vec<Request>,
}

impl<'a> Tenancy<'a> {
    pub(crate) fn new(client: &'a Client, requests: Requests) -> Self {
        Self { client, requests, removals: Vec::new() }
    }

    /// The address that the node announces for media, which it tells only to a leg.
    pub(crate) fn probe(&mut self, source: Option<IpAddr>) -> anyhow::Result<IpAddr> {
        let call = format!("/v1/calls/{}probe", self.requests.prefix());
        self.removals.push(Request::delete(&call));
        self.client.send(&Request::put(&call, json!({"idle_expiry_s": EXPIRY.as_secs()})))?;
        let mut leg = json!({"user": "sip:probe@load.invalid", "receive_only": true});
        match source {
            // Its address picks the IP family. With no floor port and no talker, nothing is sent there.
            Some(ip) => leg["media"] = json!(SocketAddr::new(ip, 9)),
            None => leg["invite"] = true.into(),
        }
        let reply = self.client.send(&Request::put(format!("{call}/legs/probe"), leg))?;
        self.remove()?;
        Ok(ports(&reply)?[0].ip())
    }

    /// Sets a call up with its first members. Returns their ports, the time that it took, and the
    /// requests that would do the same again on the same ports.
    pub(crate) fn set_up(
        &mut self,
        call: &CallPlan,
        sockets: &Sockets,
    ) -> anyhow::Result<(Vec<Ports>, Duration, Vec<Request>)> {
        self.removals.push(Request::delete(self.requests.call_path(call)));
        self.removals.extend(call.cell().map(|_| Request::delete(self.requests.bearer_path(call))));
        let mut batch = self.requests.call(call, sockets);
        let first_leg = batch.len();
        batch.extend(call.first_members().map(|seat| self.requests.join(call, sockets, seat)));

        let asked = now();
        let replies: Vec<Value> = self.client.batch(&batch)?.into_iter().collect::<Result<_, _>>()?;
        let took = now().since(asked);
        let all: Vec<Ports> = replies[first_leg..].iter().map(ports).collect::<Result<_, _>>()?;
        for (request, [media, floor]) in batch[first_leg..].iter_mut().zip(&all) {
            request.body["local"] = json!({"media": media, "floor": floor});
        }
        Ok((all, took, batch))
    }

    pub(crate) fn removals(&self) -> &[Request] {
        &self.removals
    }

    pub(crate) fn remove(&mut self) -> anyhow::Result<()> {
        let removals = std::mem::take(&mut self.removals);
        let attempt = || anyhow::Ok(self.client.batch(&removals)?.into_iter().try_for_each(|reply| reply.map(drop))?);
        // The first may meet a connection that the node has just closed.
        attempt().or_else(|_| attempt()).with_context(|| {
            format!("calls and bearers whose ids begin with {} may be left on the node", self.requests.prefix())
        })
    }
}

impl Drop for Tenancy<'_> {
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

/// A seat's join or leave in mid-run.
pub(crate) type Order = (usize, Request);

#[derive(Debug)]
pub(crate) struct Confirmation {
    pub(crate) seat: usize,
    pub(crate) at: Instant,
    /// A join's has ports.
    pub(crate) outcome: Result<Option<Ports>, String>,
}

/// Carries orders out until their sender is gone, so that no packet waits for HTTP.
pub(crate) fn serve_orders(client: &Client, orders: &Receiver<Order>, confirmations: &Sender<Confirmation>) {
    while let Ok(first) = orders.recv() {
        let waiting = std::iter::once(first).chain(orders.try_iter()).take(MOST_ORDERS_AT_ONCE);
        let (seats, requests): (Vec<_>, Vec<_>) = waiting.unzip();
        let (replies, at) = (client.batch(&requests), now());
        for (index, seat) in seats.into_iter().enumerate() {
            let outcome = match replies.as_ref().map(|replies| &replies[index]) {
                Ok(Ok(Value::Null)) => Ok(None),
                Ok(Ok(leg)) => ports(leg).map(Some).map_err(|error| error.to_string()),
                Ok(Err(refusal)) => Err(refusal.to_string()),
                Err(error) => Err(error.to_string()),
            };
            if confirmations.send(Confirmation { seat, at, outcome }).is_err() {
                return;
            }
        }
    }
}
