//! `floorplane load`: simulated handsets that load a node, and measure the delay and loss that users would see.
//!
//! ```text
//! scenario ─► plan ─► provision ─HTTP─► node ◄─UDP─► sockets ◄─► shard (one for each thread)
//!                                        report ◄─ verdict ◄─ record ◄─ tallies ─┘
//! ```

#![forbid(unsafe_code)]

mod capture;
mod export;
mod files;
mod interrupt;
mod options;
mod plan;
mod progress;
mod provision;
mod record;
mod report;
mod run;
mod scenario;
mod search;
mod shard;
mod sockets;
mod source;
mod tally;
mod units;
mod verdict;

use std::io::{self, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, ensure};
use floorplane_client::Client;
use floorplane_runtime::host;

pub use capture::Capture;
pub use files::refuse_overwriting;
pub use options::Options;

use export::Export;
use interrupt::Interrupt;
use progress::say;
use report::Report;
use run::Bench;
use scenario::{MAX_CALLS, Scenario};

/// By the shell's convention, a command that a signal has ended exits with this number plus the signal's.
const BY_SIGNAL: u8 = 128;

/// Runs `floorplane load`. An error means that the run could not be set up, or could not be cleaned up.
///
/// If the options have no target, `start_node` must start a node on loopback, with one worker for each of the given
/// sets of CPUs, and return that node and its URL.
pub fn run<Node>(
    options: &Options,
    start_node: impl FnOnce(Vec<Vec<usize>>) -> anyhow::Result<(Node, String)>,
) -> anyhow::Result<ExitCode> {
    let mut scenario = options.read_scenario()?;
    let duration = options.duration(&scenario)?;
    check_files(options)?;
    let interrupt = Interrupt::catch().context("signals cannot be caught")?;

    let mut cpus = host::allowed_cpus();
    let usable = host::usable_cpu_count();
    let (_node, url, threads) = match &options.target {
        Some(url) => (None, url.clone(), usable),
        None => {
            ensure!(
                options.source_ip.is_none_or(|source| source.is_loopback() && source.ip(0).is_ipv4()),
                "--source-ip must be in 127.0.0.0/8, unless there is a --target"
            );
            // The node and the generator get separate CPUs, so that neither waits for the other.
            let of_node = cpus.len().div_ceil(2);
            let (node, url) = start_node(host::share_cpus(&cpus[..of_node], usable.div_ceil(2).min(of_node)))?;
            cpus.drain(..of_node.min(cpus.len() - 1));
            (Some(node), url, (usable / 2).max(1))
        }
    };
    let client = Client::new(&url, &options.credentials)?;
    let (node, source) = run::discover(&client, options.source_ip)?;
    let threads = if options.export.is_some() { 1 } else { options.threads.map_or(threads, usize::from) };
    let seed = options.seed(&scenario);
    let keep_log = options.hdr_log.is_some();
    let bench = Bench { client, node, source, threads, cpus, duration, seed, keep_log, interrupt };

    let export = options.export.as_deref().map(|directory| begin_export(directory, &bench, &mut scenario));
    let status = measure(options, &bench, &scenario, export.transpose()?);
    let Some(signal) = bench.interrupt.signal() else { return status };
    if let Err(error) = status {
        say(format_args!("{error:#}"));
    }
    Ok((BY_SIGNAL + signal).into())
}

fn check_files(options: &Options) -> anyhow::Result<()> {
    for (option, path) in
        [("--report", &options.report), ("--hdr-log", &options.hdr_log), ("--export", &options.export)]
    {
        ensure!(
            !path.as_deref().is_some_and(is_stdout),
            "{option} needs a name: only --json takes - for standard output"
        );
    }
    // Create the export's directory first, since the other output files may be in it.
    if let Some(directory) = &options.export {
        std::fs::create_dir_all(directory).with_context(|| format!("--export {}", directory.display()))?;
    }
    let json = options.json.clone().filter(|path| !is_stdout(path));
    let written = [("--json", &json), ("--report", &options.report), ("--hdr-log", &options.hdr_log)];
    let credentials = &options.credentials;
    let read =
        [("--scenario", &options.scenario), ("--token-file", &credentials.token_file), ("--ca", &credentials.ca)];
    refuse_overwriting(&[read, written].concat())?;
    for (option, path) in written {
        if let Some(path) = path {
            files::check_writable(option, path)?;
        }
    }
    Ok(())
}

fn begin_export(directory: &Path, bench: &Bench, scenario: &mut Scenario) -> anyhow::Result<Export> {
    let export = Export::create(directory)?;
    if scenario.groups.iter().any(|group| group.churn_per_minute.0 > 0.0) {
        say("note: --export leaves the scenario's churn out, since a pcap cannot join or leave a call");
        scenario.groups.iter_mut().for_each(|group| group.churn_per_minute.0 = 0.0);
    }
    if bench.source.is_loopback() {
        say("note: the export has loopback addresses; for one to play on a link, give a --target across that link");
    }
    Ok(export)
}

fn measure(options: &Options, bench: &Bench, scenario: &Scenario, export: Option<Export>) -> anyhow::Result<ExitCode> {
    let thresholds = options.thresholds();
    let (outcome, search) = if options.find_max {
        let (outcome, search) = search::find_max(bench, scenario, thresholds, options.max_calls.unwrap_or(MAX_CALLS))?;
        (outcome, Some(search))
    } else {
        (bench.run(scenario, export)?, None)
    };
    let verdict = thresholds.judge(&outcome);
    let name = scenario.name.as_deref();
    let own_node = options.target.is_none();
    let report = Report { name, own_node, bench, outcome: &outcome, thresholds, verdict: &verdict, search };

    // Write every output, even if another one fails.
    let save = |option: &str, path: Option<&Path>, content: &dyn Fn() -> anyhow::Result<Vec<u8>>| {
        let Some(path) = path else { return Ok(()) };
        content()
            .and_then(|bytes| Ok(std::fs::write(path, bytes)?))
            .with_context(|| format!("{option} {}", path.display()))
    };
    let json = || format!("{:#}\n", report.json());
    let json_file = options.json.as_deref().filter(|path| !is_stdout(path));
    let text = if json_file.is_none() && options.json.is_some() { json() } else { report.text() };
    let written = [
        save("--json", json_file, &|| Ok(json().into())),
        save("--report", options.report.as_deref(), &|| Ok(report.html()?.into())),
        save("--hdr-log", options.hdr_log.as_deref(), &|| Ok(outcome.record.hdr_log.clone())),
        match io::stdout().write_all(text.as_bytes()) {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error).context("standard output"),
            _ => Ok(()),
        },
    ];
    let finished = outcome.cleanup.and(written.into_iter().collect());
    if verdict.missed.is_empty() {
        return finished.map(|()| ExitCode::SUCCESS);
    }
    if let Err(error) = finished {
        say(format_args!("error: {error:#}"));
    }
    Ok(ExitCode::FAILURE)
}

fn is_stdout(path: &Path) -> bool {
    path == Path::new("-")
}
