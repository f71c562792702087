//! Measures a node with a store: the time to restart after a kill, the gap in speech during a take-over, and the rate
//! of joins.

mod joins;
mod restart;
mod take_over;

use anyhow::Context;
use clap::Args;
use serde_json::Value;

use crate::Bench;
use crate::plan::Member;
use crate::request::{put_leg, put_steady_call};
use crate::target::Target;

const CALL_SIZE: u32 = 100;
/// The number of calls to which the take-over's target applies.
const FEW_CALLS: u32 = 100;

#[derive(Clone, Copy, Debug, Args)]
#[command(next_help_heading = "State")]
pub(crate) struct StateOptions {
    /// How many calls of 100 the large node has
    #[arg(long, value_name = "N", default_value_t = 1000)]
    #[arg(value_parser = clap::value_parser!(u32).range(i64::from(FEW_CALLS)..=5000))]
    stored_calls: u32,
}

pub(crate) fn run(bench: &Bench, StateOptions { stored_calls }: StateOptions) -> anyhow::Result<Vec<Target>> {
    // The slower measurements get fewer rounds.
    let [half, third] = [2, 3].map(|share| bench.rounds.div_ceil(share));
    let mut targets = vec![restart::run(bench, stored_calls, half).context("the restart")?];
    targets.extend(take_over::run(bench, FEW_CALLS, bench.rounds).context("the take-over")?);
    if stored_calls > FEW_CALLS {
        targets.extend(take_over::run(bench, stored_calls, third).context("the large node's take-over")?);
    }
    joins::run(bench, half).context("the joins")?;
    Ok(targets)
}

/// The requests for a call that does not repeat Floor Idle. On a large node, those repeats would disturb a measurement.
fn put_steady_group(call: u32, members: impl Iterator<Item = Member>) -> impl Iterator<Item = Value> {
    [put_steady_call(call)].into_iter().chain(members.map(move |member| put_leg(call, member)))
}

/// The requests for a call whose members have no sockets.
fn put_silent_group(call: u32) -> impl Iterator<Item = Value> {
    put_steady_group(call, Member::sinks(call, CALL_SIZE))
}
