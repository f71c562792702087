//! Real engines, with delay between them, and simulated handsets on a network that loses, delays, duplicates and reorders,
//! under a controller that changes things at random. Now and then new engines take over. One seed decides everything.
//!
//! A run has three parts: chaos; a healed network on which everything must come to rest; and probes,
//! in which every request must have an outcome and every handset must agree about who talks. The
//! oracle judges every input and every packet along the way.

#![forbid(unsafe_code)]

mod bearers;
mod controller;
mod dice;
mod model;
mod network;
mod node;
mod oracle;
pub mod placement;
mod probe;
mod sessions;
mod take_over;
pub mod tree;
mod user;
pub mod worker;
mod world;

use std::fmt;

pub use oracle::Totals;

/// A promise that the engine has broken.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Violation(String);

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

type Verdict = Result<(), Violation>;

/// Like `assert!`, but the seed and its trace are still there to be printed.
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
