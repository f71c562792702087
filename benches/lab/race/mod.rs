//! Measures the CPU time per copy and the delay of several servers under the same load.

mod chart;
mod targets;

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::Args;

use crate::clients::Clients;
use crate::copies::{self, Sample};
use crate::lab::Lab;
use crate::plan::Shape;
use crate::server::Server::{self, Auto, Gstreamer, Packet, Relay, Rtpengine, Socket, XdpRelay};
use crate::server::{Running, with_egress};
use crate::statistics::{median_of, ratio, round_order, sorted};
use crate::target::Target;
use crate::{Bench, table};

/// Servers whose figures are compared are close together here, and so in time.
pub(crate) const SERVERS: [Server; 7] = [XdpRelay, Auto, Packet, Gstreamer, Socket, Rtpengine, Relay];
const LARGE_CALLS: Shape = Shape { calls: 10, listeners: 100 };
const SMALL_CALLS: Shape = Shape { calls: 50, listeners: 10 };
/// This is long enough for the set-up's floor messages to end, and for the kernel to remove the previous namespaces.
const WARM_UP: Duration = Duration::from_millis(400);

#[derive(Debug, Args)]
#[command(next_help_heading = "The race")]
pub(crate) struct RaceOptions {
    /// Only this load, as calls x listeners, such as 10x100 [default: 10x100 and 50x10]
    #[arg(long)]
    shape: Option<Shape>,
    /// Draws each server's CPU per copy and p99 delay
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<PathBuf>,
}

/// A server and its results, one for each round.
#[derive(Debug)]
struct Candidate {
    server: Server,
    /// This is set for a binary given by `--binary`, to which the targets do not apply.
    other_binary: Option<PathBuf>,
    chosen_egress: BTreeSet<String>,
    samples: Vec<Sample>,
}

impl Candidate {
    fn name(&self) -> String {
        let name = with_egress(self.server.name(), &self.chosen_egress);
        self.other_binary.as_ref().map_or(name.clone(), |binary| format!("{name}, {}", binary.display()))
    }
}

impl RaceOptions {
    /// Checks the options before anything is measured.
    pub(crate) fn check(&self, servers: &[Server], other_binaries: &[PathBuf]) -> anyhow::Result<()> {
        let has_floorplane = servers.iter().any(|server| server.is_floorplane());
        ensure!(other_binaries.is_empty() || has_floorplane, "--binary needs a floorplane among the --subjects");
        if let Some(directory) = self.chart.as_deref().and_then(Path::parent) {
            ensure!(directory == Path::new("") || directory.is_dir(), "--chart: {directory:?} is not a directory");
        }
        Ok(())
    }
}

fn candidates(servers: &[Server], other_binaries: &[PathBuf]) -> Vec<Candidate> {
    let mut candidates = Vec::new();
    for &server in servers {
        let candidate =
            |other_binary| Candidate { server, other_binary, chosen_egress: BTreeSet::new(), samples: Vec::new() };
        candidates.push(candidate(None));
        if server.is_floorplane() {
            candidates.extend(other_binaries.iter().map(|binary| candidate(Some(binary.clone()))));
        }
    }
    candidates
}

pub(crate) fn run(bench: &Bench, servers: &[Server], options: &RaceOptions) -> anyhow::Result<Vec<Target>> {
    let mut results = Vec::new();
    for shape in options.shape.map_or(vec![LARGE_CALLS, SMALL_CALLS], |shape| vec![shape]) {
        let mut candidates = candidates(servers, &bench.other_nodes);
        for round in 0..bench.rounds {
            for index in round_order(round, candidates.len()) {
                let name = candidates[index].name();
                let sample = measure(bench, &mut candidates[index], shape).context(name.clone())?;
                let Sample { cpu_per_copy_us: cpu, p99_us: p99, .. } = sample;
                eprintln!("  {shape}, round {} of {}: {name}: {cpu:.2} µs, p99 {p99} µs", round + 1, bench.rounds);
                candidates[index].samples.push(sample);
            }
        }
        print_table(bench, shape, &candidates);
        results.push((shape, candidates));
    }
    if let Some(path) = &options.chart {
        chart::draw(path, &results).with_context(|| format!("{} cannot be written", path.display()))?;
    }
    Ok(results.iter().flat_map(|(shape, candidates)| targets::check_targets(*shape, candidates)).collect())
}

fn measure(bench: &Bench, candidate: &mut Candidate, shape: Shape) -> anyhow::Result<Sample> {
    let lab = Lab::new(bench.cores);
    let mut clients = Clients::new(&lab, shape)?;
    let node = candidate.other_binary.as_ref().unwrap_or(&bench.node);
    let Running { mut process, ingress } = candidate.server.start(&lab, node, &shape.plan())?;
    clients.talk(&lab, &ingress, WARM_UP)?;
    let sample = copies::measure(&lab, &mut clients, &mut process, &ingress, bench.duration)?;
    candidate.chosen_egress.extend(candidate.server.chosen_egress(&lab)?);
    Ok(sample)
}

fn print_table(bench: &Bench, Shape { calls, listeners }: Shape, candidates: &[Candidate]) {
    let cpu = |sample: &Sample| sample.cpu_per_copy_us;
    let row = |candidate @ Candidate { samples, .. }: &Candidate| {
        let range = sorted(samples, cpu);
        let total = |count: fn(&Sample) -> u64| samples.iter().map(count).sum::<u64>();
        [
            candidate.name(),
            format!("{:.2} µs", median_of(samples, cpu)),
            format!("{:.2}–{:.2}", range[0], range[range.len() - 1]),
            format!("{:.2}", ratio(samples, &candidates[0].samples, cpu)),
            format!("{:.0} µs", median_of(samples, |sample| sample.p50_us)),
            format!("{:.0} µs", median_of(samples, |sample| sample.p99_us)),
            format!("{} of {}", total(|sample| sample.copies_lost), total(|sample| sample.copies_expected)),
        ]
    };
    let Bench { rounds, duration, .. } = bench;
    let title = format!("{calls} calls × {listeners} listeners: medians of {rounds} × {duration:?}, and losses in all");
    let headings = ["Server", "CPU per copy", "Range, µs", "Ratio", "p50 delay", "p99 delay", "Copies lost"];
    table::print(&title, headings, candidates.iter().map(row));
}
