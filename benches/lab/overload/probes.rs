//! The measurements that are taken under each mix, besides the emergency call's speech: the time to an emergency grant,
//! the lateness of a timer, and the time of API requests.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::ensure;
use floorplane_wire::mcpt::MessageType;
use serde_json::json;

use super::fixture::{LISTENERS, add_member, add_quiet_listeners};
use crate::floor_port::FloorPort;
use crate::lab::Lab;
use crate::node::Node;
use crate::plan::Member;
use crate::request::{self, HTTP, delete_leg, put_leg, put_steady_call};
use crate::requester::Requester;
use crate::timetable::{every, prepare_for_exact_timing, wait_until};

/// The number of the first of the three calls that the probes use.
const FIRST_CALL: u32 = 5000;
/// The time between one member's requests. It is not a multiple of the frame time, and it is long enough for a request
/// and a release to stay within a leg's rate limit.
const INTERVAL: Duration = Duration::from_micros(41_300);
const HOLD: Duration = Duration::from_millis(12);
const T1: Duration = Duration::from_millis(10);
const API_INTERVAL: Duration = Duration::from_micros(13_700);

#[derive(Debug)]
pub(super) struct Probes {
    /// A member of a quiet emergency call.
    caller: Requester,
    /// A member of a quiet ordinary call. It takes the floor and sends no speech, so T1 ends its burst. Its class is
    /// `emergency`, so its Floor Granted is sent at once and shows when T1 started.
    silent: FloorPort,
}

/// The measured times, in microseconds.
#[derive(Debug, Default)]
pub(super) struct Times {
    pub(super) in_emergency_call: Vec<f64>,
    pub(super) in_flooded_call: Vec<f64>,
    pub(super) timer_lateness: Vec<f64>,
    pub(super) api: Vec<f64>,
}

impl Probes {
    pub(super) fn set_up(lab: &Lab, node: &Node<'_>) -> anyhow::Result<Self> {
        let numbers @ [emergency, timed, _] = [0, 1, 2].map(|index| FIRST_CALL + index);
        let mut calls = numbers.map(put_steady_call);
        calls[0]["body"]["urgency"] = "emergency".into();
        calls[1]["body"]["timers_ms"]["t1"] = json!(T1.as_millis());
        node.create(calls)?;
        for call in numbers {
            add_quiet_listeners(node, call)?;
        }
        Ok(Self {
            caller: Requester::new(add_member(lab, node, emergency, |_| {})?, MessageType::Granted),
            silent: add_member(lab, node, timed, |leg| leg["class"] = "emergency".into())?,
        })
    }

    /// Sends the probes' floor requests by a timetable. It must run in the clients' namespace.
    pub(super) fn ask(
        &mut self,
        emergency_member: &mut Requester,
        start: Instant,
        duration: Duration,
    ) -> anyhow::Result<()> {
        prepare_for_exact_timing()?;
        for time in every(INTERVAL, Duration::ZERO, duration - INTERVAL) {
            wait_until(start + time)?;
            self.silent.send(MessageType::Request)?;
            for (third, requester) in (1..).zip([&mut self.caller, &mut *emergency_member]) {
                wait_until(start + time + INTERVAL * third / 3)?;
                requester.send(MessageType::Request)?;
                wait_until(start + time + INTERVAL * third / 3 + HOLD)?;
                requester.send(MessageType::Release)?;
            }
        }
        Ok(())
    }

    /// Reads the answers that have arrived, and adds their times to `times`.
    pub(super) fn collect(&mut self, emergency_member: &mut Requester, times: &mut Times) -> anyhow::Result<()> {
        times.in_emergency_call.extend(self.caller.collect()?);
        times.in_flooded_call.extend(emergency_member.collect()?);
        while let Some(granted) = self.silent.receive(MessageType::Granted)? {
            let burst = self.silent.receive(MessageType::Idle)?.and_then(|idle| idle.duration_since(granted).ok());
            times
                .timer_lateness
                .push(burst.map_or(f64::INFINITY, |burst| burst.saturating_sub(T1).as_secs_f64() * 1e6));
        }
        Ok(())
    }
}

/// Times a join, its leave and a request for the metrics, in rotation. It must run in the server's namespace.
pub(super) fn use_api(start: Instant, duration: Duration) -> anyhow::Result<Vec<f64>> {
    prepare_for_exact_timing()?;
    let call = FIRST_CALL + 2;
    let mut stream = TcpStream::connect(HTTP)?;
    let mut times_us = Vec::new();
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(Duration::from_secs(60)))?;
    let member = Member::sink(call * LISTENERS);
    let metrics = json!({"method": "GET", "path": "/metrics"});
    let requests = [(put_leg(call, member), 201), (delete_leg(call, member), 204), (metrics, 200)]
        .map(|(request, status)| (request::alone(&request), status));
    let mut reply = Vec::new();
    let mut buffer = vec![0; 1 << 16];
    for time in every(3 * API_INTERVAL, Duration::ZERO, duration - 3 * API_INTERVAL) {
        for (step, (request, status)) in (0..).zip(&requests) {
            wait_until(start + time + API_INTERVAL * step)?;
            let asked = Instant::now();
            stream.write_all(request)?;
            reply.clear();
            while !request::is_complete_reply(&reply)? {
                let length = stream.read(&mut buffer)?;
                ensure!(length > 0, "the node has closed a connection");
                reply.extend_from_slice(&buffer[..length]);
            }
            times_us.push(asked.elapsed().as_secs_f64() * 1e6);
            request::body_of(&reply, *status)?;
        }
    }
    Ok(times_us)
}
