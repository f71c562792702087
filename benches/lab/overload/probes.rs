//! What is timed under each mix, besides the emergency call's speech: emergency access, a timer, and the API.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::ensure;
use floorplane_wire::mcpt::MessageType;
use serde_json::json;

use super::stage::{LISTENERS, add_member, add_quiet_listeners};
use crate::asker::Asker;
use crate::floor_port::FloorPort;
use crate::lab::Lab;
use crate::node::Node;
use crate::plan::Member;
use crate::request::{self, HTTP, delete_leg, put_leg, put_steady_call};
use crate::timetable::{be_punctual, every, wait_until};

/// The first of the probes' three calls.
const FIRST_CALL: u32 = 5000;
/// It is no multiple of the frame time, and a request and its release in each keep to the limit on a leg's rate.
const INTERVAL: Duration = Duration::from_micros(41_300);
const HOLD: Duration = Duration::from_millis(12);
const T1: Duration = Duration::from_millis(10);
const API_INTERVAL: Duration = Duration::from_micros(13_700);

#[derive(Debug)]
pub(super) struct Probes {
    /// In a quiet emergency call.
    caller: Asker,
    /// In a quiet ordinary call. It takes the floor and is silent, so T1 ends its burst. Its class is `emergency`, so that
    /// its Floor Granted comes at once and shows when T1 began.
    silent: FloorPort,
}

/// In microseconds.
#[derive(Debug, Default)]
pub(super) struct Times {
    pub(super) in_emergency_call: Vec<f64>,
    pub(super) in_flooded_call: Vec<f64>,
    pub(super) timer_lateness: Vec<f64>,
    pub(super) api: Vec<f64>,
}

impl Probes {
    pub(super) fn set_up(lab: &Lab, node: &Node<'_>) -> anyhow::Result<Self> {
        let numbers @ [emergency, timed, _] = [0, 1, 2].map(|place| FIRST_CALL + place);
        let mut calls = numbers.map(put_steady_call);
        calls[0]["body"]["urgency"] = "emergency".into();
        calls[1]["body"]["timers_ms"]["t1"] = json!(T1.as_millis());
        node.create(calls)?;
        for call in numbers {
            add_quiet_listeners(node, call)?;
        }
        Ok(Self {
            caller: Asker::new(add_member(lab, node, emergency, |_| {})?, MessageType::Granted),
            silent: add_member(lab, node, timed, |leg| leg["class"] = "emergency".into())?,
        })
    }

    /// For the crowd's namespace.
    pub(super) fn ask(&mut self, chief: &mut Asker, start: Instant, duration: Duration) -> anyhow::Result<()> {
        be_punctual()?;
        for time in every(INTERVAL, Duration::ZERO, duration - INTERVAL) {
            wait_until(start + time)?;
            self.silent.send(MessageType::Request)?;
            for (third, asker) in (1..).zip([&mut self.caller, &mut *chief]) {
                wait_until(start + time + INTERVAL * third / 3)?;
                asker.send(MessageType::Request)?;
                wait_until(start + time + INTERVAL * third / 3 + HOLD)?;
                asker.send(MessageType::Release)?;
            }
        }
        Ok(())
    }

    /// Adds the answers that have come.
    pub(super) fn collect(&mut self, chief: &mut Asker, times: &mut Times) -> anyhow::Result<()> {
        times.in_emergency_call.extend(self.caller.collect()?);
        times.in_flooded_call.extend(chief.collect()?);
        while let Some(granted) = self.silent.receive(MessageType::Granted)? {
            let burst = self.silent.receive(MessageType::Idle)?.and_then(|idle| idle.duration_since(granted).ok());
            times
                .timer_lateness
                .push(burst.map_or(f64::INFINITY, |burst| burst.saturating_sub(T1).as_secs_f64() * 1e6));
        }
        Ok(())
    }
}

/// Times a join, its leave and the metrics by turns. For the controller's namespace.
pub(super) fn use_api(start: Instant, duration: Duration) -> anyhow::Result<Vec<f64>> {
    be_punctual()?;
    let (call, mut stream, mut times_us) = (FIRST_CALL + 2, TcpStream::connect(HTTP)?, Vec::new());
    stream.set_nodelay(true)?;
    stream.set_read_timeout(Some(Duration::from_secs(60)))?;
    let member = Member::sink(call * LISTENERS);
    let metrics = json!({"method": "GET", "path": "/metrics"});
    let requests = [(put_leg(call, member), 201), (delete_leg(call, member), 204), (metrics, 200)]
        .map(|(request, status)| (request::alone(&request), status));
    let (mut reply, mut buffer) = (Vec::new(), vec![0; 1 << 16]);
    for time in every(3 * API_INTERVAL, Duration::ZERO, duration - 3 * API_INTERVAL) {
        for (step, (request, status)) in (0..).zip(&requests) {
            wait_until(start + time + API_INTERVAL * step)?;
            let asked = Instant::now();
            stream.write_all(request)?;
            reply.clear();
            while !request::is_whole_reply(&reply)? {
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
