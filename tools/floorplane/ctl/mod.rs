//! `floorplane ctl`: the API from a shell.

mod bearers;
mod calls;
mod drain;
mod escapes;
mod events;
mod findings;
mod floor;
mod leg;
mod list;
mod output;
mod sessions;
mod talkers;

use std::io;
use std::process::ExitCode;

use floorplane_client::{Client, Credentials, NoAnswer, Refusal, Request, encode};
use serde_json::Value;

use list::Paging;
use output::Output;

const FAILED: u8 = 1;
const NO_ANSWER: u8 = 3;

#[derive(Debug, clap::Args)]
#[command(after_help = "Exit status: 0 done, 1 refused or not found, 2 wrong options, 3 no answer from the node.")]
#[command(mut_arg("token_file", |arg| arg.global(true)), mut_arg("ca", |arg| arg.global(true)))]
pub(crate) struct Options {
    /// The node's API
    #[arg(long, global = true, value_name = "URL", default_value = "http://127.0.0.1:8380")]
    target: String,
    #[command(flatten)]
    credentials: Credentials,
    /// Prints the API's JSON in place of tables
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, clap::Subcommand)]
enum Command {
    /// Lists the calls, and who talks in each.
    Calls(Paging),
    /// Shows a call with its floor, its bearers and its legs.
    Call {
        /// The call's id
        call: String,
        #[command(flatten)]
        paging: Paging,
    },
    /// Finds a user's legs in all calls.
    Find {
        /// Any part of the user or of the leg's id, in either case
        text: String,
        #[command(flatten)]
        paging: Paging,
    },
    /// Shows one leg, and says what may keep its member from hearing or being heard.
    Leg {
        /// The call's id
        call: String,
        /// The leg's id
        leg: String,
    },
    /// Shows who talks and who waits in a call, or acts on its floor.
    Floor(floor::Options),
    /// Lists the pre-established sessions, and the calls that each is in.
    Sessions(Paging),
    /// Lists the MBMS bearers.
    Bearers(Paging),
    /// Prints events as they happen, and resumes when the connection breaks.
    Events(events::Options),
    /// Makes the node refuse new calls. Existing calls continue.
    Drain {
        /// Takes new calls again
        #[arg(long)]
        undo: bool,
    },
}

/// The client and the output that every command uses.
struct Ctl {
    client: Client,
    out: Output,
    json: bool,
}

impl Ctl {
    fn get(&self, path: &str) -> anyhow::Result<Value> {
        self.client.send(&Request::get(path))
    }

    /// Reads many resources at once. One that is gone is null.
    fn get_all(&self, paths: impl Iterator<Item = String>) -> anyhow::Result<Vec<Value>> {
        let requests: Vec<_> = paths.map(Request::get).collect();
        Ok(self.client.batch(&requests)?.into_iter().map(Result::unwrap_or_default).collect())
    }
}

fn call_path(call: &str) -> String {
    format!("/v1/calls/{}", encode(call))
}

fn leg_path(call: &str, leg: &str) -> String {
    format!("{}/legs/{}", call_path(call), encode(leg))
}

fn session_path(session: &str) -> String {
    format!("/v1/sessions/{}", encode(session))
}

fn is_not_found(error: &anyhow::Error) -> bool {
    error.downcast_ref::<Refusal>().is_some_and(|refusal| refusal.status == 404)
}

pub(crate) fn run(options: Options) -> ExitCode {
    let mut ctl = match Client::new(&options.target, &options.credentials) {
        Ok(client) => Ctl { client, out: Output::new(), json: options.json },
        Err(error) => {
            output::note(&format!("error: {error:#}"));
            return crate::WRONG_OPTIONS.into();
        }
    };
    let names_a_call = matches!(options.command, Command::Call { .. } | Command::Leg { .. } | Command::Floor(_));
    let outcome = match options.command {
        Command::Calls(paging) => calls::list(&mut ctl, &paging),
        Command::Call { call, paging } => calls::show(&mut ctl, &call, &paging),
        Command::Find { text, paging } => calls::find(&mut ctl, &text, &paging),
        Command::Leg { call, leg } => leg::show(&mut ctl, &call, &leg),
        Command::Floor(options) => floor::run(&mut ctl, &options),
        Command::Sessions(paging) => sessions::list(&mut ctl, &paging),
        Command::Bearers(paging) => bearers::list(&mut ctl, &paging),
        Command::Events(options) => events::follow(&mut ctl, &options),
        Command::Drain { undo } => drain::set(&mut ctl, !undo),
    };
    let flushed = ctl.out.flush();
    outcome.and_then(|()| Ok(flushed?)).map_or_else(|error| report(&error, names_a_call), |()| ExitCode::SUCCESS)
}

fn report(error: &anyhow::Error, names_a_call: bool) -> ExitCode {
    // A closed pipe means that the reader, such as `head`, wants no more. That is not an error.
    if error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    output::note(&format!("error: {error:#}"));
    if error.is::<NoAnswer>() {
        output::note("Is the node running? --target takes the URL in the `ready` line of its log.");
        return NO_ANSWER.into();
    }
    if names_a_call && is_not_found(error) {
        output::note("`floorplane ctl calls` lists the calls, and `floorplane ctl call CALL` the legs of one.");
    }
    FAILED.into()
}
