//! Measures the CPU time per copy and the delay of several servers under the same load.
//!
//! A server here is any program that copies packets. To add one, implement [`Server`] and add a variant to [`Kind`].

mod chart;
mod peers;
pub(crate) mod relay;
mod server;
mod targets;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::{Args, ValueEnum};

use self::peers::{Gstreamer, Rtpengine};
use self::relay::BareRelay;
use self::server::{Floorplane, Running, Server};
use crate::clients::Clients;
use crate::copies::{self, Sample};
use crate::lab::Lab;
use crate::plan::Shape;
use crate::statistics::{median_of, ratio, round_order, sorted};
use crate::target::Target;
use crate::{Bench, rtpengine, table};

const LARGE_CALLS: Shape = Shape { calls: 10, listeners: 100 };
const SMALL_CALLS: Shape = Shape { calls: 50, listeners: 10 };
/// This is long enough for the set-up's floor messages to end, and for the kernel to remove the previous namespaces.
const WARM_UP: Duration = Duration::from_millis(400);

/// The options that select the servers and the loads.
#[derive(Debug, Args)]
#[command(next_help_heading = "The race")]
pub(crate) struct RaceOptions {
    /// Only this load, as calls x listeners, such as 10x100 [default: 10x100 and 50x10]
    #[arg(long)]
    shape: Option<Shape>,
    /// The servers to measure. The table's ratios are to the first, and a target is checked if both of its servers run
    #[arg(long = "subjects", value_name = "LIST", value_delimiter = ',')]
    #[arg(default_value = "relay,uring,gstreamer,rtpengine,xdp,xdp-relay")]
    servers: Vec<Kind>,
    /// Draws each server's CPU per copy and p99 delay
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Kind {
    /// A bare relay on io_uring, which shows the minimum cost of sending by sockets
    Relay,
    /// A bare relay that sends by AF_XDP, which shows the minimum cost of that path
    XdpRelay,
    /// floorplane on io_uring
    Uring,
    /// floorplane on epoll
    Epoll,
    /// floorplane on io_uring, with --egress xdp
    Xdp,
    /// rtpengine in user space, with publish and subscribe
    Rtpengine,
    /// GStreamer's udpsrc ! multiudpsink
    Gstreamer,
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::Relay => "bare io_uring relay",
            Self::XdpRelay => "bare AF_XDP relay",
            Self::Uring => "floorplane, io_uring",
            Self::Epoll => "floorplane, epoll",
            Self::Xdp => "floorplane, AF_XDP",
            Self::Rtpengine => "rtpengine",
            Self::Gstreamer => "GStreamer",
        }
    }

    fn is_floorplane(self) -> bool {
        matches!(self, Self::Uring | Self::Epoll | Self::Xdp)
    }

    fn server(self, binary: &Path) -> Box<dyn Server> {
        let floorplane = |options| Box::new(Floorplane { binary: binary.into(), options });
        match self {
            Self::Relay | Self::XdpRelay => Box::new(BareRelay { sends_by_xdp: self == Self::XdpRelay }),
            Self::Uring => floorplane(&[]),
            Self::Epoll => floorplane(&["--io", "epoll"]),
            Self::Xdp => floorplane(&["--egress", "xdp"]),
            Self::Rtpengine => Box::new(Rtpengine),
            Self::Gstreamer => Box::new(Gstreamer),
        }
    }
}

/// A server and its results, one for each round.
#[derive(Debug)]
struct Candidate {
    kind: Kind,
    /// This is set for a binary given by `--binary`, to which the targets do not apply.
    other_binary: Option<PathBuf>,
    samples: Vec<Sample>,
}

impl Candidate {
    fn name(&self) -> String {
        let name = self.kind.name();
        self.other_binary.as_ref().map_or(name.into(), |binary| format!("{name} ({})", binary.display()))
    }
}

impl RaceOptions {
    /// Checks the options and the installed programs before anything is measured.
    pub(crate) fn check(&self, other_binaries: &[PathBuf]) -> anyhow::Result<()> {
        if self.servers.contains(&Kind::Rtpengine) {
            rtpengine::program()?;
        }
        if self.servers.contains(&Kind::Gstreamer) {
            Gstreamer::check()?;
        }
        let has_floorplane = self.servers.iter().any(|kind| kind.is_floorplane());
        ensure!(other_binaries.is_empty() || has_floorplane, "--binary needs uring, epoll or xdp among the --subjects");
        if let Some(directory) = self.chart.as_deref().and_then(Path::parent) {
            ensure!(directory == Path::new("") || directory.is_dir(), "--chart: {directory:?} is not a directory");
        }
        Ok(())
    }

    fn candidates(&self, other_binaries: &[PathBuf]) -> Vec<Candidate> {
        let mut candidates = Vec::new();
        for &kind in &self.servers {
            let candidate = |other_binary| Candidate { kind, other_binary, samples: Vec::new() };
            candidates.push(candidate(None));
            if kind.is_floorplane() {
                candidates.extend(other_binaries.iter().map(|binary| candidate(Some(binary.clone()))));
            }
        }
        candidates
    }
}

pub(crate) fn run(bench: &Bench, options: &RaceOptions) -> anyhow::Result<Vec<Target>> {
    let mut results = Vec::new();
    for shape in options.shape.map_or(vec![LARGE_CALLS, SMALL_CALLS], |shape| vec![shape]) {
        let mut candidates = options.candidates(&bench.other_nodes);
        for round in 0..bench.rounds {
            for index in round_order(round, candidates.len()) {
                let name = candidates[index].name();
                let sample = measure(bench, &candidates[index], shape).context(name.clone())?;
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

fn measure(bench: &Bench, candidate: &Candidate, shape: Shape) -> anyhow::Result<Sample> {
    let lab = Lab::new(bench.cores);
    let mut clients = Clients::new(&lab, shape)?;
    let server = candidate.kind.server(candidate.other_binary.as_ref().unwrap_or(&bench.node));
    let Running { mut process, ingress } = server.start(&lab, &clients)?;
    clients.talk(&lab, &ingress, WARM_UP)?;
    copies::measure(&lab, &mut clients, &mut process, &ingress, bench.duration)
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
