//! Measures a node with a million legs: their memory, and what they add to the cost of other operations.

mod costs;
pub(crate) mod memory;

use clap::Args;

use crate::Bench;
use crate::target::Target;

/// The call size to which the targets apply.
const CALL_SIZE: u32 = 100;
const FEW_LEGS: u32 = 10_000;

#[derive(Clone, Copy, Debug, Args)]
#[command(next_help_heading = "Scale")]
pub(crate) struct Size {
    /// How many legs the large node has, in whole thousands
    #[arg(long, value_name = "N", default_value_t = 1_000_000, value_parser = thousands)]
    pub(crate) legs: u32,
}

fn thousands(text: &str) -> Result<u32, &'static str> {
    // Each call needs one address in the lab's real network. That is a /16, which limits the number of calls.
    let fits = |legs: &u32| (FEW_LEGS..=5_000_000).contains(legs) && legs.is_multiple_of(1000);
    text.parse().ok().filter(fits).ok_or("give a multiple of 1000, from 10000 to 5000000")
}

pub(crate) fn run(bench: &Bench, size: Size) -> anyhow::Result<Vec<Target>> {
    let mut targets = memory::run(bench, size)?;
    targets.extend(costs::run(bench, size)?);
    Ok(targets)
}
