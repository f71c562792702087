//! CPU per copy and delay of each subject under the same load.
//!
//! A *subject* is a program that copies packets; a new one implements [`Subject`] and is a variant of [`Kind`].

mod chart;
mod peers;
pub(crate) mod relay;
mod subject;
mod targets;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::{Args, ValueEnum};

use self::peers::{Gstreamer, Rtpengine};
use self::relay::BareRelay;
use self::subject::{Floorplane, Running, Subject};
use crate::copies::{self, Sample};
use crate::crowd::Crowd;
use crate::lab::Lab;
use crate::plan::Shape;
use crate::statistics::{median_of, ratio, sorted, turns};
use crate::target::Target;
use crate::{Bench, rtpengine, table};

const LARGE_CALLS: Shape = Shape { calls: 10, listeners: 100 };
const SMALL_CALLS: Shape = Shape { calls: 50, listeners: 10 };
/// Long enough for the floor messages of the set-up to end, and the kernel to clear the last lab away.
const WARM_UP: Duration = Duration::from_millis(400);

/// Who races, and under which loads.
#[derive(Debug, Args)]
#[command(next_help_heading = "The race")]
pub(crate) struct Field {
    /// Only this load, as calls x listeners, such as 10x100 [default: 10x100 and 50x10]
    #[arg(long)]
    shape: Option<Shape>,
    /// The subjects. The table's ratios are to the first, and a target is judged if both of its subjects run
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    #[arg(default_value = "relay,uring,gstreamer,rtpengine,xdp,xdp-relay")]
    subjects: Vec<Kind>,
    /// Draws each subject's CPU per copy and p99 delay
    #[arg(long, value_name = "FILE.svg")]
    chart: Option<PathBuf>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Kind {
    /// A bare relay on io_uring: the least that sockets cost
    Relay,
    /// A bare relay that sends by AF_XDP: the least that that costs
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

    fn subject(self, binary: &Path) -> Box<dyn Subject> {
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

/// A subject and its results, one for each round.
#[derive(Debug)]
struct Entrant {
    kind: Kind,
    /// One that is not the binary under judgement.
    other_binary: Option<PathBuf>,
    samples: Vec<Sample>,
}

impl Entrant {
    fn name(&self) -> String {
        let name = self.kind.name();
        self.other_binary.as_ref().map_or(name.into(), |binary| format!("{name} ({})", binary.display()))
    }
}

impl Field {
    /// Finds what is missing before any time is spent.
    pub(crate) fn check(&self, other_binaries: &[PathBuf]) -> anyhow::Result<()> {
        if self.subjects.contains(&Kind::Rtpengine) {
            rtpengine::program()?;
        }
        if self.subjects.contains(&Kind::Gstreamer) {
            Gstreamer::check()?;
        }
        let has_floorplane = self.subjects.iter().any(|kind| kind.is_floorplane());
        ensure!(other_binaries.is_empty() || has_floorplane, "--binary needs uring, epoll or xdp among the --subjects");
        if let Some(directory) = self.chart.as_deref().and_then(Path::parent) {
            ensure!(directory == Path::new("") || directory.is_dir(), "--chart: {directory:?} is not a directory");
        }
        Ok(())
    }

    fn entrants(&self, other_binaries: &[PathBuf]) -> Vec<Entrant> {
        let mut entrants = Vec::new();
        for &kind in &self.subjects {
            let entrant = |other_binary| Entrant { kind, other_binary, samples: Vec::new() };
            entrants.push(entrant(None));
            if kind.is_floorplane() {
                entrants.extend(other_binaries.iter().map(|binary| entrant(Some(binary.clone()))));
            }
        }
        entrants
    }
}

pub(crate) fn run(bench: &Bench, field: &Field) -> anyhow::Result<Vec<Target>> {
    let mut results = Vec::new();
    for shape in field.shape.map_or(vec![LARGE_CALLS, SMALL_CALLS], |shape| vec![shape]) {
        let mut entrants = field.entrants(&bench.other_nodes);
        for round in 0..bench.rounds {
            for place in turns(round, entrants.len()) {
                let name = entrants[place].name();
                let sample = measure(bench, &entrants[place], shape).context(name.clone())?;
                let Sample { cpu_per_copy_us: cpu, p99_us: p99, .. } = sample;
                eprintln!("  {shape}, round {} of {}: {name}: {cpu:.2} µs, p99 {p99} µs", round + 1, bench.rounds);
                entrants[place].samples.push(sample);
            }
        }
        print_table(bench, shape, &entrants);
        results.push((shape, entrants));
    }
    if let Some(path) = &field.chart {
        chart::draw(path, &results).with_context(|| format!("{} cannot be written", path.display()))?;
    }
    Ok(results.iter().flat_map(|(shape, entrants)| targets::judge(*shape, entrants)).collect())
}

fn measure(bench: &Bench, entrant: &Entrant, shape: Shape) -> anyhow::Result<Sample> {
    let lab = Lab::new(bench.cores);
    let mut crowd = Crowd::new(&lab, shape)?;
    let subject = entrant.kind.subject(entrant.other_binary.as_ref().unwrap_or(&bench.node));
    let Running { mut process, ingress } = subject.start(&lab, &crowd)?;
    crowd.talk(&lab, &ingress, WARM_UP)?;
    copies::measure(&lab, &mut crowd, &mut process, &ingress, bench.duration)
}

fn print_table(bench: &Bench, Shape { calls, listeners }: Shape, entrants: &[Entrant]) {
    let cpu = |sample: &Sample| sample.cpu_per_copy_us;
    let row = |entrant @ Entrant { samples, .. }: &Entrant| {
        let (range, total) = (sorted(samples, cpu), |count: fn(&Sample) -> u64| samples.iter().map(count).sum::<u64>());
        [
            entrant.name(),
            format!("{:.2} µs", median_of(samples, cpu)),
            format!("{:.2}–{:.2}", range[0], range[range.len() - 1]),
            format!("{:.2}", ratio(samples, &entrants[0].samples, cpu)),
            format!("{:.0} µs", median_of(samples, |sample| sample.p50_us)),
            format!("{:.0} µs", median_of(samples, |sample| sample.p99_us)),
            format!("{} of {}", total(|sample| sample.copies_lost), total(|sample| sample.copies_expected)),
        ]
    };
    let Bench { rounds, duration, .. } = bench;
    let title = format!("{calls} calls × {listeners} listeners: medians of {rounds} × {duration:?}, and losses in all");
    let heads = ["Subject", "CPU per copy", "Range, µs", "Ratio", "p50 delay", "p99 delay", "Copies lost"];
    table::print(&title, heads, entrants.iter().map(row));
}
