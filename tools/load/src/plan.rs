//! A scenario with its dice thrown: each call's size and kind, and the thread that plays it.

use std::ops::Range;
use std::time::Duration;

use anyhow::ensure;
use fastrand::Rng;
use floorplane_handset::amr::FRAME_TIME;

use crate::scenario::{Group, Scenario};
use crate::units::Grouped;

const MOST_SEATS: usize = 4_000_000;
/// A seat that is being left is out of use for up to so long.
const TURNOVER_MINUTES: f64 = 3.0 / 60.0;
/// Talkers who never stop press one after another, at this pace for each leg and within a second. Otherwise
/// the run would begin with a storm that the scenario did not ask for.
const RAMP_PER_LEG: Duration = Duration::from_micros(50);
const LONGEST_RAMP: Duration = Duration::from_secs(1);

/// A seat is an address at which a handset can be. A call's are its first members', spare ones for those
/// who enter late, and one for its cell if it has a bearer.
#[derive(Clone, Debug)]
pub(crate) struct CallPlan {
    pub(crate) number: u32,
    pub(crate) group: Group,
    pub(crate) emergency: bool,
    pub(crate) members: usize,
    spares: usize,
    first_seat: usize,
    /// Where in each 20 ms its packets are due.
    pub(crate) phase: Duration,
    pub(crate) ramp: Duration,
    pub(crate) seed: u64,
}

/// The calls of one thread. Seats are numbered within it.
#[derive(Debug, Default)]
pub(crate) struct Part {
    pub(crate) calls: Vec<CallPlan>,
    pub(crate) seats: usize,
}

impl CallPlan {
    pub(crate) fn handsets(&self) -> Range<usize> {
        self.first_seat..self.first_seat + self.members + self.spares
    }

    pub(crate) fn first_members(&self) -> Range<usize> {
        self.first_seat..self.first_seat + self.members
    }

    pub(crate) fn cell(&self) -> Option<usize> {
        (self.group.mbms_share.0 > 0.0).then_some(self.handsets().end)
    }

    pub(crate) fn is_on_bearer(&self, seat: usize) -> bool {
        is_among(self.group.mbms_share.0, seat - self.first_seat)
    }

    fn seats(&self) -> usize {
        self.handsets().len() + usize::from(self.cell().is_some())
    }
}

/// Picks a share of a row evenly, so that a small row has its share too.
fn is_among(share: f64, index: usize) -> bool {
    (share * (index + 1) as f64).round() > (share * index as f64).round()
}

/// The calls are the same for any number of threads.
pub(crate) fn deal(scenario: &Scenario, seed: u64, duration: Duration, threads: usize) -> anyhow::Result<Vec<Part>> {
    let (mut dice, total) = (Rng::with_seed(seed), scenario.calls());
    let groups = scenario.groups.iter().flat_map(|group| (0..group.calls.0 as usize).map(move |index| (group, index)));
    let plan = |(number, (&group, index)): (u32, (&Group, usize))| CallPlan {
        number,
        group,
        emergency: is_among(group.emergency_share.0, index),
        members: dice.u32(group.members.0.0..=group.members.1.0) as usize,
        spares: match group.churn_per_minute.0 {
            0.0 => 0,
            rate => 4 + (rate * TURNOVER_MINUTES) as usize,
        },
        first_seat: 0,
        phase: FRAME_TIME * number / total,
        ramp: Duration::ZERO,
        seed: dice.u64(..),
    };
    let calls: Vec<_> = (0..).zip(groups).map(plan).collect();
    let seats: usize = calls.iter().map(CallPlan::seats).sum();
    ensure!(seats <= MOST_SEATS, "one generator plays at most {} handsets", Grouped(MOST_SEATS as u64));

    // A short run must still have them all talking at once for most of its time.
    let ramp = LONGEST_RAMP.min(RAMP_PER_LEG * seats as u32).min(duration / 10);
    let mut parts: Vec<_> = calls.iter().take(threads).map(|_| Part::default()).collect();
    for call in calls {
        let part = parts.iter_mut().min_by_key(|part| part.seats).expect("there is a call and a thread");
        let call = CallPlan { first_seat: part.seats, ramp: ramp * call.number / total, ..call };
        part.seats += call.seats();
        part.calls.push(call);
    }
    Ok(parts)
}
