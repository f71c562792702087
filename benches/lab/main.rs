//! Measures the real binary against its performance targets, in two network namespaces. Run it as root with `cargo
//! bench --bench lab`.
//!
//! A *part* is one experiment, with its own table and targets. To add one, add a variant to [`Part`]. The *server* is
//! the program that is being measured: floorplane, or another program that it is compared with.

mod call;
mod capacity;
mod clients;
mod compare;
mod copies;
mod directory;
mod exchange;
mod failover;
mod floor;
mod floor_port;
mod frames;
mod garbage;
mod interrupt;
mod junk;
#[expect(unsafe_code, reason = "the kernel is given pointers")]
mod kernel;
mod key;
mod lab;
mod log;
mod media;
mod node;
mod overload;
mod plan;
mod race;
mod request;
mod requester;
mod rtpengine;
mod scale;
mod server;
mod setup;
mod soak;
mod span;
mod state;
mod statistics;
mod stored;
mod table;
mod target;
mod timetable;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{anyhow, ensure};
use clap::{Parser, ValueEnum};

use crate::lab::Cores;
use crate::server::Server;
use crate::target::Target;

/// Measures floorplane in two network namespaces of its own. Needs root and iproute2, and for the races and the
/// set-up also the peers: Debian's rtpengine-daemon, gstreamer1.0-tools and gstreamer1.0-plugins-good.
///
/// The exit status is 1 if a target is missed, and 2 if a part could not be measured.
#[derive(Debug, Parser)]
#[command(bin_name = "cargo bench --bench lab --")]
struct Options {
    /// The parts to run
    #[arg(value_name = "PART", default_values = ["race", "capacity", "floor", "setup", "scale", "overload", "span", "state", "failover", "junk", "media"])]
    parts: Vec<Part>,
    /// How many times each server or condition is measured
    #[arg(long, value_name = "N", default_value_t = 9, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// How long each server is measured in one round of the race. The other parts' intervals are in proportion
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u64).range(1..=60))]
    seconds: u64,
    /// The floorplane binary that is measured against the targets [default: the one built with the lab]
    #[arg(long, value_name = "PATH", value_parser = |path: &str| std::fs::canonicalize(path))]
    node: Option<PathBuf>,
    /// Another floorplane binary, which `race` and `compare` also measure, without targets; may be repeated
    #[arg(long, value_name = "PATH", value_parser = |path: &str| std::fs::canonicalize(path))]
    binary: Vec<PathBuf>,
    /// The servers of `race` and `capacity`. The race's table has ratios to the first, and a target is checked if all
    /// of its servers run [default: all but epoll in `race`; auto, socket and the two peers in `capacity`]
    #[arg(long = "subjects", value_name = "LIST", value_delimiter = ',')]
    servers: Vec<Server>,
    /// Cargo adds this to every benchmark's arguments.
    #[arg(long = "bench", hide = true)]
    _bench: bool,
    #[command(flatten)]
    relay: server::relay::Role,
    #[command(flatten)]
    race: race::RaceOptions,
    #[command(flatten)]
    capacity: capacity::CapacityOptions,
    #[command(flatten)]
    setup: setup::Load,
    #[command(flatten)]
    scale: scale::Size,
    #[command(flatten)]
    state: state::StateOptions,
    #[command(flatten)]
    junk: junk::Rate,
    #[command(flatten)]
    soak: soak::Length,
}

impl Options {
    /// The servers that a part compares.
    fn servers(&self, part: Part) -> &[Server] {
        match part {
            Part::Race | Part::Capacity if !self.servers.is_empty() => &self.servers,
            Part::Race => &race::SERVERS,
            Part::Capacity => &capacity::SERVERS,
            _ => &[],
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Part {
    /// CPU per copy and delay, beside rtpengine, GStreamer and the bare relays
    Race,
    /// The most calls that one core carries, beside rtpengine and GStreamer
    Capacity,
    /// The CPU of a floor message, clear and protected, beside that of a copy of speech
    Floor,
    /// Legs set up per second, beside rtpengine
    Setup,
    /// A million legs: their memory, and what they add to the cost of a copy, a join and a floor request
    Scale,
    /// Only the memory measurements of `scale`
    Memory,
    /// Floor requests and an emergency call, while a worker is overloaded with speech, floor messages and joins
    Overload,
    /// A call of 3,000 on one worker and on two, and a call of ten beside it
    Span,
    /// With a store: a restart, the gap in a take-over, and legs set up per second
    State,
    /// A pair with etcd and keepalived: the silence at a failover, and what etcd costs
    Failover,
    /// Speech and floor requests, clear and protected, under a flood of junk and of one member's requests
    Junk,
    /// The CPU of a transcoded, a mixed and a recorded call, beside a plain one
    Media,
    /// Churn, contention, bad packets, kills and take-overs together, for many minutes. It runs only if it is named
    Soak,
    /// Legs set up per second and bytes for each leg, as ratios to those of --binary. It runs only if it is named
    Compare,
}

/// The settings that every part is given.
#[derive(Debug)]
struct Bench {
    cores: Cores,
    /// The floorplane binary.
    node: PathBuf,
    /// The binaries given by `--binary`.
    other_nodes: Vec<PathBuf>,
    rounds: u32,
    duration: Duration,
}

fn main() -> ExitCode {
    let options = Options::parse();
    options.relay.run_if_relay().and_then(|()| run(&options)).unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::from(2)
    })
}

fn run(options: &Options) -> anyhow::Result<ExitCode> {
    ensure!(
        rustix::process::geteuid().is_root(),
        "the lab makes network namespaces, which needs root: run it as root, or only `cargo bench --bench engine`"
    );
    options.parts.iter().flat_map(|&part| options.servers(part)).try_for_each(|server| server.check_installed())?;
    if options.parts.contains(&Part::Race) {
        options.race.check(options.servers(Part::Race), &options.binary)?;
    }
    if options.parts.contains(&Part::Compare) {
        ensure!(!options.binary.is_empty(), "compare needs another build: name it with --binary");
    }
    if options.parts.contains(&Part::Setup) {
        rtpengine::program()?;
    }
    interrupt::catch()?;
    // The servers inherit this limit. rtpengine needs two descriptors for each leg.
    floorplane_runtime::host::raise_descriptor_limit();
    let bench = Bench {
        cores: Cores::choose()?,
        node: options.node.clone().unwrap_or_else(|| env!("CARGO_BIN_EXE_floorplane").into()),
        other_nodes: options.binary.clone(),
        rounds: options.rounds,
        duration: Duration::from_secs(options.seconds),
    };
    print_machine(bench.cores);
    println!("floorplane is {}.", bench.node.display());

    let mut targets = Vec::new();
    let mut failures = Vec::new();
    for part in &options.parts {
        let start = Instant::now();
        let measure = || match part {
            Part::Race => race::run(&bench, options.servers(*part), &options.race),
            Part::Capacity => capacity::run(&bench, options.servers(*part), &options.capacity),
            Part::Floor => floor::run(&bench),
            Part::Setup => setup::run(&bench, &options.setup),
            Part::Scale => scale::run(&bench, options.scale),
            Part::Memory => scale::memory::run(&bench, options.scale),
            Part::Overload => overload::run(&bench),
            Part::Span => span::run(&bench),
            Part::State => state::run(&bench, options.state),
            Part::Failover => failover::run(&bench),
            Part::Junk => junk::run(&bench, options.junk),
            Part::Media => media::run(&bench),
            Part::Soak => soak::run(&bench, options.soak),
            Part::Compare => compare::run(&bench, options.scale),
        };
        // The test kit reports a failure by a panic, whose message has been printed by now.
        let outcome = catch_unwind(AssertUnwindSafe(measure)).unwrap_or_else(|_| Err(anyhow!("see the message above")));
        interrupt::check()?;
        // If one part fails, the other parts still run and their results are still printed.
        match outcome {
            Ok(more) => targets.extend(more),
            Err(error) => failures.push(format!("{part:?} could not be measured: {error:#}")),
        }
        eprintln!("  {part:?} took {:.0?}", start.elapsed());
    }
    target::print(&targets);
    ensure!(failures.is_empty(), failures.join("\n"));
    Ok(ExitCode::from(u8::from(!targets.iter().all(Target::is_met))))
}

fn print_machine(cores: Cores) {
    let cpuinfo = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpuinfo.lines().find_map(|line| Some(line.strip_prefix("model name")?.split_once(':')?.1.trim()));
    let system = rustix::system::uname();
    println!(
        "Machine: {} ({}), Linux {}. Server on CPU {}, talkers and listeners on CPU {}.",
        model.unwrap_or("unnamed CPU"),
        system.machine().to_string_lossy(),
        system.release().to_string_lossy(),
        cores.server,
        cores.clients,
    );
    if cfg!(debug_assertions) {
        println!("The lab is a debug build, and the bare relays with it: its times say little about a release.");
    }
}
