//! Measures legs set up per second. Each server starts empty, and gets the same calls with the same number of requests
//! in flight.

pub(crate) mod private_calls;

use std::time::Duration;

use anyhow::Context;
use clap::Args;

use crate::exchange::{self, Connection, Exchanged};
use crate::lab::Lab;
use crate::node::Node;
use crate::plan::Member;
use crate::request::{self, REQUESTS_PER_BATCH, put_group};
use crate::statistics::{median_of, ratio, round_order, sorted};
use crate::target::{Bound, Target};
use crate::{Bench, rtpengine, table};
use floorplane_test_kit::process::Process;

/// The load is small, because rtpengine needs two file descriptors for each leg.
pub(crate) const CALLS: u32 = 32;
pub(crate) const CALL_SIZE: u32 = 100;
pub(crate) const LEGS: u32 = CALLS * CALL_SIZE;
/// This is long enough for the server to finish starting, and for the kernel to remove the previous namespaces.
pub(crate) const PAUSE: Duration = Duration::from_millis(200);

#[derive(Debug, Args)]
#[command(next_help_heading = "Set-up")]
pub(crate) struct Load {
    /// How many requests are in flight, each on a connection of its own. Each number is measured against the targets
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "1,8")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(CALLS)))]
    in_flight: Vec<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Method {
    Single,
    Ng,
    Batch,
}

/// Each method with its name, and the target for its rate as a multiple of rtpengine's.
const METHODS: [(Method, &str, Option<f64>); 3] = [
    (Method::Single, "floorplane, single requests", None),
    (Method::Ng, "rtpengine, ng", None),
    (Method::Batch, "floorplane, /v1/batch", Some(20.0)),
];

/// The loads under which other parts measure floorplane alone: a name, the method, and how many requests are in flight.
pub(crate) const JOIN_LOADS: [(&str, Method, u32); 3] = [
    ("Single, 1 in flight", Method::Single, 1),
    ("Single, 8 in flight", Method::Single, 8),
    ("Batches, 1 in flight", Method::Batch, 1),
];

/// How many legs or calls a server has set up in a second, and its CPU time for each.
#[derive(Clone, Copy, Debug)]
struct Sample {
    per_second: f64,
    cpu_us: f64,
}

pub(crate) fn run(bench: &Bench, load: &Load) -> anyhow::Result<Vec<Target>> {
    let mut targets = Vec::new();
    for &in_flight in &load.in_flight {
        let mut samples = METHODS.map(|_| Vec::new());
        for round in 0..bench.rounds {
            for index in round_order(round, METHODS.len()) {
                let (method, name, _) = METHODS[index];
                let sample = measure(bench, method, in_flight).context(name)?;
                let rate = sample.per_second;
                eprintln!("  {in_flight} in flight, round {} of {}: {name}: {rate:.0}/s", round + 1, bench.rounds);
                samples[index].push(sample);
            }
        }
        let rate = |sample: &Sample| sample.per_second;
        let mut rows = Vec::new();
        for ((_, name, min_multiple), own) in METHODS.into_iter().zip(&samples) {
            let multiple = ratio(own, &samples[Method::Ng as usize], rate);
            let rates = sorted(own, rate);
            rows.push([
                name.into(),
                format!("{:.0}", median_of(own, rate)),
                format!("{:.0}–{:.0}", rates[0], rates[rates.len() - 1]),
                format!("{multiple:.1}"),
                format!("{:.1} µs", median_of(own, |sample| sample.cpu_us)),
            ]);
            let what = format!("Set-up, {in_flight} in flight: legs per second of {name}, relative to rtpengine's");
            if let Some(min_multiple) = min_multiple {
                targets.push(Target::new(what, multiple, Bound::AtLeast(min_multiple)));
            }
        }
        let title = format!("{CALLS} calls of {CALL_SIZE}, {in_flight} in flight: medians of {} rounds", bench.rounds);
        table::print(&title, ["Server", "Legs per second", "Range", "Ratio", "CPU per leg"], rows);
    }
    targets.push(private_calls::run(bench)?);
    Ok(targets)
}

fn measure(bench: &Bench, method: Method, in_flight: u32) -> anyhow::Result<Sample> {
    let lab = Lab::new(bench.cores);
    if method == Method::Ng {
        let process = rtpengine::start(&lab)?;
        let group =
            |call| rtpengine::group(call, Member::sink(call * CALL_SIZE), Member::sinks(call, CALL_SIZE).skip(1));
        let connections =
            calls_by_connection(in_flight).map(|calls| rtpengine::connection(&lab, calls.flat_map(group).collect()));
        let (sample, replies) = time(&lab, &process, &connections.collect::<Result<Vec<_>, _>>()?, LEGS)?;
        replies.iter().try_for_each(|reply| rtpengine::check(reply))?;
        return Ok(sample);
    }

    measure_node(&lab, &Node::start(&lab, &bench.node, &[])?, method, in_flight)
}

/// Sets up all calls on an empty node, and returns the rate.
pub(crate) fn legs_per_second(lab: &Lab, node: &Node<'_>, method: Method, in_flight: u32) -> anyhow::Result<f64> {
    Ok(measure_node(lab, node, method, in_flight)?.per_second)
}

/// Divides the calls among the connections. A call's requests depend on each other, so they all use the same
/// connection.
fn calls_by_connection(in_flight: u32) -> impl Iterator<Item = impl Iterator<Item = u32>> {
    (0..in_flight).map(move |connection| (connection..CALLS).step_by(in_flight as usize))
}

fn measure_node(lab: &Lab, node: &Node<'_>, method: Method, in_flight: u32) -> anyhow::Result<Sample> {
    let connections = calls_by_connection(in_flight).map(|calls| {
        let requests: Vec<_> = calls.flat_map(|call| put_group(call, CALL_SIZE)).collect();
        node.connection(match method {
            Method::Batch => requests.chunks(REQUESTS_PER_BATCH).map(request::together).collect(),
            _ => requests.iter().map(request::alone).collect(),
        })
    });
    let (sample, replies) = time(lab, &node.process, &connections.collect::<Result<Vec<_>, _>>()?, LEGS)?;
    for reply in &replies {
        request::body_of(reply, if method == Method::Batch { 200 } else { 201 })?;
    }
    node.check_holds(CALLS, LEGS)?;
    Ok(sample)
}

fn time(
    lab: &Lab,
    process: &Process,
    connections: &[Connection],
    count: u32,
) -> anyhow::Result<(Sample, Vec<Vec<u8>>)> {
    std::thread::sleep(PAUSE);
    let before = process.cpu_time()?;
    let Exchanged { elapsed, replies } = exchange::run(lab, connections)?;
    // The kernel updates a thread's CPU time only when the thread leaves its CPU.
    std::thread::sleep(Duration::from_millis(10));
    let cpu = process.cpu_time()?.since(&before)?;
    let count = f64::from(count);
    Ok((Sample { per_second: count / elapsed.as_secs_f64(), cpu_us: cpu.as_secs_f64() * 1e6 / count }, replies))
}
