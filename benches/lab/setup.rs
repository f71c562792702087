//! Legs set up per second. Each subject starts empty, and is given the same calls with as many requests in flight.

use std::time::Duration;

use anyhow::Context;
use clap::Args;

use crate::exchange::{self, Exchanged, Lane};
use crate::lab::Lab;
use crate::node::Node;
use crate::plan::Member;
use crate::request::{self, REQUESTS_PER_BATCH, put_group};
use crate::statistics::{median_of, ratio, sorted, turns};
use crate::target::{Bound, Target};
use crate::{Bench, rtpengine, table};
use floorplane_test_kit::process::Process;

/// rtpengine takes two file descriptors for each leg.
pub(crate) const CALLS: u32 = 32;
pub(crate) const CALL_SIZE: u32 = 100;
pub(crate) const LEGS: u32 = CALLS * CALL_SIZE;
/// Long enough for the subject's start to end, and the kernel to clear the last lab away.
pub(crate) const PAUSE: Duration = Duration::from_millis(200);

#[derive(Debug, Args)]
#[command(next_help_heading = "Set-up")]
pub(crate) struct Load {
    /// How many requests are in flight, each on a connection of its own. Each number is measured and judged
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "1,8")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(CALLS)))]
    in_flight: Vec<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Way {
    Single,
    Ng,
    Batch,
}

/// Each way, and the least that its rate may be over rtpengine's.
const WAYS: [(Way, &str, Option<f64>); 3] = [
    (Way::Single, "floorplane, single requests", Some(5.0)),
    (Way::Ng, "rtpengine, ng", None),
    (Way::Batch, "floorplane, /v1/batch", Some(40.0)),
];

/// The loads under which other parts measure floorplane alone: a name, the way, and how many requests are in flight.
pub(crate) const JOIN_LOADS: [(&str, Way, u32); 3] = [
    ("Single, 1 in flight", Way::Single, 1),
    ("Single, 8 in flight", Way::Single, 8),
    ("Batches, 1 in flight", Way::Batch, 1),
];

#[derive(Clone, Copy, Debug)]
struct Sample {
    legs_per_second: f64,
    cpu_per_leg_us: f64,
}

pub(crate) fn run(bench: &Bench, load: &Load) -> anyhow::Result<Vec<Target>> {
    let mut targets = Vec::new();
    for &in_flight in &load.in_flight {
        let mut samples = WAYS.map(|_| Vec::new());
        for round in 0..bench.rounds {
            for place in turns(round, WAYS.len()) {
                let (way, name, _) = WAYS[place];
                let sample = measure(bench, way, in_flight).context(name)?;
                let rate = sample.legs_per_second;
                eprintln!("  {in_flight} in flight, round {} of {}: {name}: {rate:.0}/s", round + 1, bench.rounds);
                samples[place].push(sample);
            }
        }
        let rate = |sample: &Sample| sample.legs_per_second;
        let mut rows = Vec::new();
        for ((_, name, least), own) in WAYS.into_iter().zip(&samples) {
            let (lead, rates) = (ratio(own, &samples[Way::Ng as usize], rate), sorted(own, rate));
            rows.push([
                name.into(),
                format!("{:.0}", median_of(own, rate)),
                format!("{:.0}–{:.0}", rates[0], rates[rates.len() - 1]),
                format!("{lead:.1}"),
                format!("{:.1} µs", median_of(own, |sample| sample.cpu_per_leg_us)),
            ]);
            let what = format!("Set-up, {in_flight} in flight: legs per second of {name}, over rtpengine's");
            targets.extend(least.map(|least| Target::new(what, lead, Bound::AtLeast(least))));
        }
        let title = format!("{CALLS} calls of {CALL_SIZE}, {in_flight} in flight: medians of {} rounds", bench.rounds);
        table::print(&title, ["Subject", "Legs per second", "Range", "Ratio", "CPU per leg"], rows);
    }
    Ok(targets)
}

fn measure(bench: &Bench, way: Way, in_flight: u32) -> anyhow::Result<Sample> {
    let lab = Lab::new(bench.cores);
    if way == Way::Ng {
        let process = rtpengine::start(&lab)?;
        let group =
            |call| rtpengine::group(call, Member::sink(call * CALL_SIZE), Member::sinks(call, CALL_SIZE).skip(1));
        let lanes = shares(in_flight).map(|calls| rtpengine::lane(&lab, calls.flat_map(group).collect()));
        let (sample, replies) = time(&lab, &process, &lanes.collect::<Result<Vec<_>, _>>()?)?;
        replies.iter().try_for_each(|reply| rtpengine::check(reply))?;
        return Ok(sample);
    }

    measure_node(&lab, &Node::start(&lab, &bench.node, &[])?, way, in_flight)
}

/// Sets all calls up on an empty node.
pub(crate) fn legs_per_second(lab: &Lab, node: &Node<'_>, way: Way, in_flight: u32) -> anyhow::Result<f64> {
    Ok(measure_node(lab, node, way, in_flight)?.legs_per_second)
}

/// The calls of each lane. A call's requests depend on each other, so they share one.
fn shares(in_flight: u32) -> impl Iterator<Item = impl Iterator<Item = u32>> {
    (0..in_flight).map(move |lane| (lane..CALLS).step_by(in_flight as usize))
}

fn measure_node(lab: &Lab, node: &Node<'_>, way: Way, in_flight: u32) -> anyhow::Result<Sample> {
    let lanes = shares(in_flight).map(|calls| {
        let requests: Vec<_> = calls.flat_map(|call| put_group(call, CALL_SIZE)).collect();
        node.lane(match way {
            Way::Batch => requests.chunks(REQUESTS_PER_BATCH).map(request::together).collect(),
            _ => requests.iter().map(request::alone).collect(),
        })
    });
    let (sample, replies) = time(lab, &node.process, &lanes.collect::<Result<Vec<_>, _>>()?)?;
    for reply in &replies {
        request::body_of(reply, if way == Way::Batch { 200 } else { 201 })?;
    }
    node.check_holds(CALLS, LEGS)?;
    Ok(sample)
}

fn time(lab: &Lab, process: &Process, lanes: &[Lane]) -> anyhow::Result<(Sample, Vec<Vec<u8>>)> {
    std::thread::sleep(PAUSE);
    let before = process.cpu_time()?;
    let Exchanged { elapsed, replies } = exchange::run(lab, lanes)?;
    // A thread's count is brought up to date when it leaves its CPU.
    std::thread::sleep(Duration::from_millis(10));
    let cpu = process.cpu_time()?.since(&before)?;
    let legs = f64::from(LEGS);
    Ok((
        Sample { legs_per_second: legs / elapsed.as_secs_f64(), cpu_per_leg_us: cpu.as_secs_f64() * 1e6 / legs },
        replies,
    ))
}
