//! The real binary against a bare relay, in two network namespaces: `cargo bench --bench lab`, as root.
//!
//! A *part* is one experiment with its table and its limits; a new one is a variant of [`Part`].
//! A *subject* is a program that copies packets; a new one implements [`subject::Subject`].

mod crowd;
mod interrupt;
mod lab;
mod memory;
mod node;
mod plan;
mod process;
mod race;
mod relay;
mod span;
mod statistics;
mod subject;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::ensure;
use clap::{Parser, ValueEnum};

use crate::lab::Cores;
use crate::plan::Shape;

/// Measures floorplane in two network namespaces of its own. Needs root and iproute2.
///
/// The exit status is 1 if a limit is missed, and 2 if nothing could be concluded.
#[derive(Debug, Parser)]
#[command(bin_name = "cargo bench --bench lab --")]
struct Options {
    /// Runs only this part [default: all]
    part: Option<Part>,
    /// How many times each subject or condition is measured
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// How long each measurement of time lasts, after a second of warm-up
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// Cargo adds this to every benchmark's arguments.
    #[arg(long = "bench", hide = true)]
    _bench: bool,
    /// Makes this process the bare relay.
    #[arg(long, hide = true)]
    relay: Option<Shape>,
    #[command(flatten)]
    field: race::Field,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Part {
    /// CPU per copy and delay, beside a bare io_uring relay
    Race,
    /// Resident memory and set-up rate with 100,000 legs
    Memory,
    /// A call of 3,000 on one worker and on two, and a call of ten beside it
    Span,
}

/// A measured value, and the most that it may be.
#[derive(Debug)]
struct Limit {
    what: String,
    measured: f64,
    most: f64,
}

impl Limit {
    fn is_met(&self) -> bool {
        self.measured <= self.most
    }
}

fn main() -> ExitCode {
    let options = Options::parse();
    let outcome = match options.relay {
        Some(shape) => relay::serve(shape).map(|never| match never {}),
        None => run(&options),
    };
    match outcome {
        Ok(limits) if limits.iter().all(Limit::is_met) => ExitCode::SUCCESS,
        Ok(_) => ExitCode::from(1),
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::from(2)
        }
    }
}

fn run(options: &Options) -> anyhow::Result<Vec<Limit>> {
    ensure!(
        rustix::process::geteuid().is_root(),
        "the lab makes network namespaces, which needs root: run it as root, or only `cargo bench --bench engine`"
    );
    interrupt::catch()?;
    let cores = Cores::choose()?;
    print_machine(cores);

    let duration = Duration::from_secs(options.seconds);
    let mut limits = Vec::new();
    for part in Part::value_variants().iter().filter(|&&part| options.part.is_none_or(|only| only == part)) {
        limits.extend(match part {
            Part::Race => race::run(cores, &options.field, options.rounds, duration)?,
            Part::Memory => memory::run(cores)?,
            Part::Span => span::run(cores, options.rounds, duration)?,
        });
    }
    println!();
    for limit @ Limit { what, measured, most } in &limits {
        println!("{}: {what} is {measured:.3}, limit {most}", if limit.is_met() { "met" } else { "MISSED" });
    }
    Ok(limits)
}

fn print_machine(cores: Cores) {
    let cpuinfo = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = cpuinfo.lines().find_map(|line| Some(line.strip_prefix("model name")?.split_once(':')?.1.trim()));
    let system = rustix::system::uname();
    println!(
        "Machine: {} ({}), Linux {}. Subject on CPU {}, talkers and listeners on CPU {}.",
        model.unwrap_or("unnamed CPU"),
        system.machine().to_string_lossy(),
        system.release().to_string_lossy(),
        cores.subject,
        cores.crowd,
    );
    if cfg!(debug_assertions) {
        println!("This is a debug build: its times say little about a release.");
    }
}
