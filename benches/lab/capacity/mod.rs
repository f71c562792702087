//! Finds the most calls that one core carries with nothing lost and a p99 delay under 5 ms, for several servers.
//!
//! Each round gives every server one short interval, and a [`Staircase`] moves that server's load up or down. So all
//! servers see the same changes in the machine's speed, and a stall of the machine costs only one step.

mod fixture;
mod generator;
mod staircase;

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::{Args, ValueEnum};
use floorplane_handset::amr::FRAME_TIME;

use self::fixture::{Fixture, Sample, Verdict};
use self::staircase::Staircase;
use crate::lab::Cores;
use crate::server::{Server, with_egress};
use crate::statistics::{median_of, round_order, sorted};
use crate::target::{Bound, Target};
use crate::{Bench, table};

pub(crate) const SERVERS: [Server; 4] = [Server::Auto, Server::Socket, Server::Rtpengine, Server::Gstreamer];
const MIN_MULTIPLE_OF_PEER: f64 = 2.0;
/// The packets per second, received and sent together, with which every search starts.
const FIRST_RATE: f64 = 150_000.0;
/// The rounds in which the loads approach the limits. They are not counted.
const APPROACH_ROUNDS: u32 = 12;
/// A server is started with this multiple of the calls that must talk, so that it is seldom started again.
const HEADROOM: f64 = 1.25;

#[derive(Debug, Args)]
#[command(next_help_heading = "Capacity")]
pub(crate) struct CapacityOptions {
    /// The calls to measure. `private` has two parties that both talk. A number stands for groups with one talker and
    /// that many listeners
    #[arg(long, value_name = "LIST", value_delimiter = ',', default_value = "private,10,100")]
    calls: Vec<CallKind>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum CallKind {
    Private,
    #[value(name = "10")]
    SmallGroup,
    #[value(name = "100")]
    LargeGroup,
}

impl CallKind {
    fn name(self) -> String {
        if self == Self::Private { "private calls".into() } else { format!("groups of {}", self.listeners()) }
    }

    /// How many members of a call talk.
    fn streams(self) -> u32 {
        if self == Self::Private { 2 } else { 1 }
    }

    /// How many copies are made of each packet.
    fn listeners(self) -> u32 {
        match self {
            Self::Private => 1,
            Self::SmallGroup => 10,
            Self::LargeGroup => 100,
        }
    }

    fn members(self) -> u32 {
        self.listeners() + 1
    }

    /// The packets per second that the talkers of one call send.
    fn packet_rate(self) -> f64 {
        f64::from(self.streams()) / FRAME_TIME.as_secs_f64()
    }
}

/// One server's search for its limit.
#[derive(Debug)]
struct Search {
    server: Server,
    kind: CallKind,
    staircase: Staircase,
    /// The most calls that the server has descriptors and ports for.
    max_calls: u32,
    fixture: Option<Fixture>,
    chosen_egress: BTreeSet<String>,
    samples: Vec<Sample>,
}

impl Search {
    fn new(server: Server, kind: CallKind) -> Self {
        let max_calls = server.max_streams(kind.members() / kind.streams()) / kind.streams();
        let first_calls = FIRST_RATE / (kind.packet_rate() * f64::from(kind.members()));
        let staircase = Staircase::new(first_calls as u32, max_calls);
        Self { server, kind, staircase, max_calls, fixture: None, chosen_egress: BTreeSet::new(), samples: Vec::new() }
    }

    /// Measures one interval, and chooses the load of the next.
    fn step(&mut self, cores: Cores, node: &Path, duration: Duration) -> anyhow::Result<Sample> {
        let calls = self.staircase.load();
        let fixture = match self.fixture.take().filter(|fixture| fixture.calls() >= calls) {
            Some(fixture) => fixture,
            None => {
                let calls = self.max_calls.min((f64::from(calls) * HEADROOM) as u32);
                Fixture::start(cores, self.server, node, self.kind, calls)?
            }
        };
        let fixture = self.fixture.insert(fixture);
        let sample = fixture.measure(calls, duration)?;
        self.chosen_egress.extend(fixture.chosen_egress.clone());
        self.staircase.step(sample.verdict == Verdict::Carried);
        Ok(sample)
    }

    fn with_verdict(&self, verdict: Verdict) -> Vec<Sample> {
        self.samples.iter().copied().filter(|sample| sample.verdict == verdict).collect()
    }

    fn has_result(&self) -> bool {
        !self.with_verdict(Verdict::Carried).is_empty()
    }

    fn calls(&self) -> f64 {
        median_of(&self.with_verdict(Verdict::Carried), |sample| sample.calls.into()).floor()
    }

    /// What held the load down, if it was not the server. The result is then only a lower bound.
    fn outer_limit(&self) -> Option<&'static str> {
        let behind = self.with_verdict(Verdict::GeneratorBehind).len();
        if self.calls() >= f64::from(self.max_calls) {
            Some("descriptors or ports")
        } else if behind > 0 && 2 * behind >= self.with_verdict(Verdict::Overloaded).len() {
            Some("the generator")
        } else {
            None
        }
    }
}

pub(crate) fn run(bench: &Bench, servers: &[Server], options: &CapacityOptions) -> anyhow::Result<Vec<Target>> {
    let duration = bench.duration / 4;
    let rounds = APPROACH_ROUNDS + 2 * bench.rounds;
    let mut targets = Vec::new();
    for &kind in &options.calls {
        let mut searches: Vec<_> = servers.iter().map(|&server| Search::new(server, kind)).collect();
        // A server that has carried nothing when the rounds are over has no result yet, so more rounds follow.
        for round in 0..rounds + APPROACH_ROUNDS {
            if round >= rounds && searches.iter().all(Search::has_result) {
                break;
            }
            for index in round_order(round, searches.len()) {
                let search = &mut searches[index];
                let name = search.server.name();
                let sample = search.step(bench.cores, &bench.node, duration).context(name)?;
                eprintln!("  {}, round {} of {rounds}: {name}: {sample}", kind.name(), round + 1);
                if round >= APPROACH_ROUNDS {
                    search.samples.push(sample);
                }
            }
        }
        for search in &searches {
            ensure!(search.has_result(), "{} carried none of the loads of {}", search.server.name(), kind.name());
        }
        print_table(kind, &searches, duration);
        targets.extend(check_target(kind, &searches)?);
    }
    Ok(targets)
}

/// There is a target only if floorplane with no option and both peers have run.
fn check_target(kind: CallKind, searches: &[Search]) -> anyhow::Result<Option<Target>> {
    let find = |server| searches.iter().find(|search| search.server == server);
    let (Some(own), [Some(one), Some(other)]) = (find(Server::Auto), Server::PEERS.map(find)) else { return Ok(None) };
    for peer in [one, other] {
        let name = peer.server.name();
        ensure!(peer.outer_limit().is_none(), "{name} was not driven to its own limit in {}", kind.name());
    }
    let peer = if one.calls() > other.calls() { one } else { other };
    let mut what = format!("Capacity: {} with no option, relative to {}'s", kind.name(), peer.server.name());
    if own.outer_limit().is_some() {
        what += " (a lower bound)";
    }
    Ok(Some(Target::new(what, own.calls() / peer.calls(), Bound::AtLeast(MIN_MULTIPLE_OF_PEER))))
}

fn print_table(kind: CallKind, searches: &[Search], duration: Duration) {
    let row = |search: &Search| {
        let carried = search.with_verdict(Verdict::Carried);
        let range = sorted(&carried, |sample| sample.calls.into());
        let at_least = if search.outer_limit().is_some() { "≥ " } else { "" };
        [
            with_egress(search.server.name(), &search.chosen_egress),
            format!("{at_least}{}", search.calls()),
            format!("{}–{}", range[0], range[range.len() - 1]),
            format!("{at_least}{:.0}", search.calls() * kind.packet_rate() * f64::from(kind.listeners())),
            format!("{:.0} µs", median_of(&carried, |sample| sample.p99_us)),
            search.outer_limit().unwrap_or("the server").into(),
        ]
    };
    let intervals = searches[0].samples.len();
    let title =
        format!("The most {} on one core: medians of the loads carried in {intervals} × {duration:?}", kind.name());
    let headings = ["Server", "Calls", "Range", "Copies a second", "p99 delay", "Limited by"];
    table::print(&title, headings, searches.iter().map(row));
}
