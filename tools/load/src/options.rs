//! The command line of `floorplane load`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::value_parser;
use floorplane_client::Credentials;
use floorplane_handset::amr::FRAME_TIME;

use crate::scenario::{MAX_CALLS, MAX_MEMBERS, MAX_MULTIPLEX, Scenario};
use crate::source::Source;
use crate::units::{parse_share, parse_time};
use crate::verdict::Thresholds;

#[derive(Debug, clap::Args)]
#[command(after_help = "Exit status: 0 done, 1 a threshold was missed, 2 the run could not be made.")]
#[command(mut_arg("token_file", |arg| arg.requires("target")), mut_arg("ca", |arg| arg.requires("target")))]
pub struct Options {
    /// A node's API, such as http://10.0.0.5:8380 [default: a node of its own]
    #[arg(long, value_name = "URL")]
    pub(crate) target: Option<String>,
    #[command(flatten)]
    pub(crate) credentials: Credentials,
    /// The handsets' address, or a network that is routed to this host [default: the address that faces the node]
    #[arg(long, value_name = "IP|CIDR", value_parser = Source::parse)]
    pub(crate) source_ip: Option<Source>,
    /// How many calls, each with a talker from start to end
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(1..=MAX_CALLS.into()))]
    calls: u32,
    /// How many members listen in each call
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u32).range(1..MAX_MEMBERS.into()))]
    listeners: u32,
    /// Puts each handset in this many of the calls, by one multiplexed session
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=MAX_MULTIPLEX.into()))]
    multiplex: Option<u32>,
    /// A scenario file, or one of busy-city, stadium-incident and request-storm
    #[arg(long, value_name = "FILE.toml", conflicts_with_all = ["calls", "listeners", "multiplex"])]
    pub(crate) scenario: Option<PathBuf>,
    /// How long to run [default: the scenario's, or 30s; with --find-max, 10s]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    duration: Option<Duration>,
    /// The seed for the scenario's call sizes, presses and churn [default: the scenario's, or 1]
    #[arg(long, value_name = "N", conflicts_with_all = ["calls", "listeners", "multiplex"], requires = "scenario")]
    seed: Option<u64>,
    /// Threads for the handsets [default: one for each usable CPU, or half of them beside a node of its own]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=256))]
    pub(crate) threads: Option<u16>,
    /// Fails if a greater share of copies, floor requests or joins is lost, such as 0.1% or 0.001
    #[arg(long, value_name = "SHARE", value_parser = parse_share)]
    max_loss: Option<f64>,
    /// Fails if the 99th percentile of access time or of speech delay is greater, such as 5ms
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    max_p99: Option<Duration>,
    /// Searches for the most calls within the thresholds, which are then 0 and 20ms unless given
    #[arg(long)]
    pub(crate) find_max: bool,
    /// The most calls that --find-max tries
    #[arg(long, value_name = "N", requires = "find_max", value_parser = value_parser!(u32).range(1..=MAX_CALLS.into()))]
    pub(crate) max_calls: Option<u32>,
    /// Writes the results as JSON; with -, to standard output in place of the table
    ///
    /// It has copies_expected, copies_received and floor_requests; and access_us, media_us, late_entry_us and setup_us, each
    /// with count, p50, p95, p99, p99_9 and max.
    #[arg(long, value_name = "FILE")]
    pub(crate) json: Option<PathBuf>,
    /// Writes a page with percentile curves and a timeline
    #[arg(long, value_name = "FILE.html")]
    pub(crate) report: Option<PathBuf>,
    /// Writes an HdrHistogram interval log, in microseconds
    #[arg(long, value_name = "FILE")]
    pub(crate) hdr_log: Option<PathBuf>,
    /// Saves the set-up and a pcap of what the handsets sent, for another packet generator to play again
    #[arg(long, value_name = "DIR", conflicts_with_all = ["find_max", "threads"])]
    pub(crate) export: Option<PathBuf>,
}

impl Options {
    pub(crate) fn read_scenario(&self) -> anyhow::Result<Scenario> {
        match &self.scenario {
            Some(path) => Scenario::read(path).with_context(|| format!("--scenario {}", path.display())),
            None => Ok(Scenario::steady(self.calls, self.listeners, self.multiplex)),
        }
    }

    pub(crate) fn duration(&self, scenario: &Scenario) -> anyhow::Result<Duration> {
        let usual = Duration::from_secs(if self.find_max { 10 } else { 30 });
        let duration = self.duration.or(scenario.duration.map(|time| time.0)).unwrap_or(usual);
        ensure!(duration >= FRAME_TIME, "the duration must be at least 20ms, the time of one packet");
        Ok(duration)
    }

    pub(crate) fn seed(&self, scenario: &Scenario) -> u64 {
        self.seed.or(scenario.seed).unwrap_or(1)
    }

    pub(crate) fn thresholds(&self) -> Thresholds {
        Thresholds {
            loss: self.max_loss.or(self.find_max.then_some(0.0)),
            p99: self.max_p99.or(self.find_max.then_some(FRAME_TIME)),
        }
    }
}
