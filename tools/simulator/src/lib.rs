//! A deterministic simulator. It runs the real control plane and real workers, with delay between the workers, and
//! simulated handsets on a network that loses, delays, duplicates and reorders packets. A controller makes requests at
//! random, and now and then a new process takes over. One seed decides everything.
//!
//! A run has three parts. In the first, *chaos*, all of that happens. In the second the network is healed, and
//! everything must come to rest. In the third, *probes* check that every request has an outcome and that all handsets
//! agree about who talks. Throughout, an *oracle* checks every input and every packet against the rules.

#![forbid(unsafe_code)]

mod bearers;
pub mod control_plane;
mod controller;
mod model;
mod network;
mod node;
mod oracle;
pub mod placements;
mod probe;
mod rng;
mod sessions;
mod take_over;
pub mod tree;
mod user;
pub mod worker;
mod world;

use std::fmt;

pub use oracle::Totals;

/// A rule that the node has broken.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation(String);

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

type Verdict = Result<(), Violation>;

/// Like `assert!`, but returns an error, so that the seed and its trace can still be printed.
macro_rules! require {
    ($condition:expr, $($message:tt)*) => {
        let holds: bool = $condition;
        if !holds {
            return Err(crate::Violation(format!($($message)*)));
        }
    };
}
use require;

/// Runs one seed. `trace` is given a line for everything that happens.
pub fn run(seed: u64, trace: Option<&mut dyn FnMut(fmt::Arguments<'_>)>) -> Result<Totals, Violation> {
    let mut world = world::World::new(seed, trace);
    world.chaos()?;
    world.heal()?;
    world.probe()?;
    world.tear_down()
}
