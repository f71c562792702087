//! The `floorplane` command.

#![forbid(unsafe_code)]

mod check;
mod config_file;
mod ctl;
mod demo;
mod manual;
mod options;
mod own_node;
mod serve;
mod supervisor;

use std::io::Write;
use std::process::ExitCode;

use anyhow::anyhow;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use floorplane_control_api::{Predecessor, StartError};

use options::Options;

/// mimalloc suits calls and legs, which are many small allocations, often freed on another thread than made them.
#[global_allocator]
static ALLOCATOR: floorplane_runtime::Wiping<mimalloc::MiMalloc> = floorplane_runtime::Wiping(mimalloc::MiMalloc);

/// A media and floor-control data plane for 3GPP mission-critical push-to-talk (MCPTT).
#[derive(Debug, Parser)]
#[command(name = "floorplane", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Runs the node until SIGTERM or SIGINT.
    Serve(Options),
    /// Checks the options of `serve` and this host, and says how to fix each problem.
    Check(Options),
    /// Starts a node and a few handsets, and plays a group call.
    Demo(demo::Options),
    /// Loads a node with simulated handsets, and measures delay and loss.
    Load(floorplane_load::Options),
    /// Looks at a running node and acts on it, through its API.
    Ctl(ctl::Options),
    /// Prints the script that completes these commands in a shell.
    Completions {
        /// The shell for which to print the script
        shell: manual::Shell,
    },
    /// Prints the manual page, in roff.
    Manual,
}

/// The exit status for wrong options. It is the one that clap uses.
const WRONG_OPTIONS: u8 = 2;

fn main() -> ExitCode {
    floorplane_model::on_key_read(floorplane_runtime::wipe_freed_memory);
    let fail = |error: anyhow::Error, code| {
        let broken_pipe =
            error.downcast_ref::<std::io::Error>().is_some_and(|e| e.kind() == std::io::ErrorKind::BrokenPipe);
        if !broken_pipe {
            // Some errors already quote their source.
            let causes = error.chain().map(ToString::to_string);
            let text =
                causes.reduce(|text, cause| if text.contains(&cause) { text } else { format!("{text}: {cause}") });
            _ = writeln!(std::io::stderr(), "error: {}", text.unwrap_or_default());
        }
        code
    };
    let printed = |outcome: std::io::Result<()>| match outcome {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => fail(error.into(), ExitCode::FAILURE),
        _ => ExitCode::SUCCESS,
    };
    let matches = Cli::command().get_matches();
    let (options, serves) = match Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit()).command {
        Command::Serve(options) => (options, true),
        Command::Check(options) => (options, false),
        Command::Demo(options) => {
            return demo::run(&options).map_or_else(|error| fail(error, ExitCode::FAILURE), |()| ExitCode::SUCCESS);
        }
        Command::Ctl(options) => return ctl::run(options),
        Command::Completions { shell } => return printed(manual::print_completions(shell, Cli::command())),
        Command::Manual => return printed(manual::print_page(Cli::command())),
        Command::Load(options) => {
            let status = floorplane_load::run(&options, own_node::start_for_load);
            return status.unwrap_or_else(|error| fail(error, WRONG_OPTIONS.into()));
        }
    };
    let (_, given) = matches.subcommand().expect("clap demands a command");
    match options.complete(given).and_then(|options| run(options, serves)) {
        Ok(Ok(())) => ExitCode::SUCCESS,
        Ok(Err(error)) => fail(error, ExitCode::FAILURE),
        Err(error) => fail(error, WRONG_OPTIONS.into()),
    }
}

/// Runs `serve` if `serves` is set, or else `check`. The outer error means wrong options, and the inner one a failed
/// start.
fn run(options: Options, serves: bool) -> anyhow::Result<anyhow::Result<()>> {
    Ok(match options.to_take_over()? {
        None if serves => serve::run(options.resolve()?, None),
        None => check::run(options.resolve()?),
        Some(_) if !serves => {
            return Err(anyhow!("check cannot try --take-over, which is harmless if it fails: leave it out"));
        }
        Some(directory) => match Predecessor::find(directory) {
            Ok(running) => serve::run(options.inherit(running.options())?.resolve()?, Some(running)),
            Err(error) => Err(StartError::from(error).into()),
        },
    })
}
