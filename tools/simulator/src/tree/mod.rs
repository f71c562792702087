//! Simulates one floor across several calls, each joined to its upstream by a bad network or by a link.
//!
//! First, users talk while the connections between calls lose packets, are cut, and are removed and made again. Then
//! every network connection is cut, and each call must serve its own users. Finally all connections heal, and the calls
//! must share one floor again.

mod chaos;
mod probe;
mod world;

use std::fmt;
use std::ops::AddAssign;

use crate::Violation;

/// Counts of what has happened, to show that the runs cover the hard cases.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub grants: u64,
    pub preemptions: u64,
    pub silences: u64,
    /// How often a call was separated from its upstream while someone was talking in it.
    pub partings_in_mid_burst: u64,
    pub take_overs: u64,
    /// Packets that were heard in a call other than their talker's.
    pub copies_across: u64,
}

impl AddAssign for Totals {
    fn add_assign(&mut self, more: Self) {
        self.grants += more.grants;
        self.preemptions += more.preemptions;
        self.silences += more.silences;
        self.partings_in_mid_burst += more.partings_in_mid_burst;
        self.take_overs += more.take_overs;
        self.copies_across += more.copies_across;
    }
}

/// Runs one seed. `trace` is given a line for everything that happens.
pub fn run(seed: u64, trace: Option<&mut dyn FnMut(fmt::Arguments<'_>)>) -> Result<Totals, Violation> {
    let mut world = world::World::new(seed, trace);
    world.chaos()?;
    world.probe_apart()?;
    world.probe_together()?;
    world.tear_down()
}
