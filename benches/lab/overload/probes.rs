//! What is timed under each mix, besides the emergency call's speech: emergency access, a timer, and the API.

use std::time::{Duration, Instant};

use anyhow::Context;
use floorplane_wire::mcpt::MessageType;
use serde_json::json;
use ureq::Agent;

use super::stage::{LISTENERS, QUIET_CALL_LISTENERS, add_member};
use crate::asker::Asker;
use crate::lab::Lab;
use crate::node::Node;
use crate::plan::Member;
use crate::request::{HTTP, leg_path, put_leg, put_steady_call};
use crate::timetable::{be_punctual, every, wait_until};

/// The first of the probes' three calls.
const FIRST_CALL: u32 = 5000;
/// It is no multiple of the frame time, and a request and its release in each keep to the limit on a leg's rate.
const INTERVAL: Duration = Duration::from_micros(41_300);
const HOLD: Duration = Duration::from_millis(5);
const T1: Duration = Duration::from_millis(10);
const API_INTERVAL: Duration = Duration::from_micros(13_700);

#[derive(Debug)]
pub(super) struct Probes {
    /// In a quiet emergency call.
    caller: Asker,
    /// In a quiet ordinary call. It takes the floor and is silent, so T1 ends its burst.
    silent: Asker,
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
            node.create(
                Member::sinks(call, LISTENERS)
                    .skip(1)
                    .take(QUIET_CALL_LISTENERS as usize)
                    .map(|sink| put_leg(call, sink)),
            )?;
        }
        Ok(Self {
            caller: add_member(lab, node, emergency, MessageType::Granted, |_| {})?,
            silent: add_member(lab, node, timed, MessageType::Idle, |_| {})?,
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

    /// Adds the answers that have come. A timer's lateness includes the time that its request took to be read.
    pub(super) fn collect(&mut self, chief: &mut Asker, times: &mut Times) -> anyhow::Result<()> {
        times.in_emergency_call.extend(self.caller.collect()?);
        times.in_flooded_call.extend(chief.collect()?);
        times.timer_lateness.extend(self.silent.collect()?.into_iter().map(|time| time - T1.as_secs_f64() * 1e6));
        Ok(())
    }
}

/// Times a join, its leave and the metrics by turns. For the controller's namespace.
pub(super) fn use_api(start: Instant, duration: Duration) -> anyhow::Result<Vec<f64>> {
    be_punctual()?;
    let agent: Agent = Agent::config_builder().proxy(None).timeout_global(Some(Duration::from_secs(60))).build().into();
    let (call, mut times_us) = (FIRST_CALL + 2, Vec::new());
    let member = Member::sink(call * LISTENERS);
    let (url, body) = (format!("http://{HTTP}{}", leg_path(call, member)), put_leg(call, member)["body"].to_string());
    for time in every(3 * API_INTERVAL, Duration::ZERO, duration - 3 * API_INTERVAL) {
        for step in 0..3 {
            wait_until(start + time + API_INTERVAL * step)?;
            let asked = Instant::now();
            let response = match step {
                0 => agent.put(&url).content_type("application/json").send(&body),
                1 => agent.delete(&url).call(),
                _ => agent.get(format!("http://{HTTP}/metrics")).call(),
            };
            response.and_then(|mut response| response.body_mut().read_to_vec()).context("a timed request failed")?;
            times_us.push(asked.elapsed().as_secs_f64() * 1e6);
        }
    }
    Ok(times_us)
}
