//! One floor across several calls, each joined to the next by a bad network or by a link.
//!
//! In the chaos, users talk while the ways between the calls lose packets, are cut, and are taken away and made again.
//! Then every way is cut, and each call must serve its own users. Then all heal, and must be one floor again.

mod chaos;
mod probe;
mod world;

use std::fmt;
use std::ops::AddAssign;

use crate::Violation;

/// What the runs have been through.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub grants: u64,
    pub preemptions: u64,
    pub silences: u64,
    /// Of a call from its upstream, while someone talked in it.
    pub partings_in_mid_burst: u64,
    pub take_overs: u64,
    /// Heard in another call than their talker's.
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
