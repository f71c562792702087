//! Turns a scenario into a plan: draws each call's size and kind, and assigns the call to a thread.

use std::ops::Range;
use std::time::Duration;

use anyhow::ensure;
use fastrand::Rng;
use floorplane_handset::amr::FRAME_TIME;

use crate::scenario::{Group, Scenario};
use crate::units::Grouped;

const MAX_SLOTS: usize = 4_000_000;
/// The longest time for which a slot is unusable while its member leaves.
const TURNOVER_MINUTES: f64 = 3.0 / 60.0;
/// Members who talk throughout the run press one after another, over a period of this much for each leg, up to
/// [`MAX_RAMP`]. Otherwise the run would begin with a storm of requests that the scenario did not ask for.
const RAMP_PER_LEG: Duration = Duration::from_micros(50);
const MAX_RAMP: Duration = Duration::from_secs(1);

/// The plan of one call.
///
/// A *slot* is a pair of addresses that one handset at a time can use. A call has consecutive slots: one for each
/// initial member, some spare ones for members who join later, and one for the end of its bearer's tunnel (its *cell*)
/// if it has a bearer. Calls that are multiplexed together all use the addresses of the first one's handsets.
#[derive(Clone, Debug)]
pub(crate) struct CallPlan {
    pub(crate) number: u32,
    pub(crate) group: Group,
    pub(crate) emergency: bool,
    pub(crate) members: usize,
    spares: usize,
    first_slot: usize,
    /// The call's place among those that are multiplexed together, and the first slot of the first of those.
    place: usize,
    first_address: usize,
    /// The offset within each 20 ms at which the call's packets are due.
    pub(crate) phase: Duration,
    pub(crate) ramp: Duration,
    pub(crate) seed: u64,
}

/// The calls of one thread. Each thread numbers its slots from 0.
#[derive(Debug, Default)]
pub(crate) struct ThreadPlan {
    pub(crate) calls: Vec<CallPlan>,
    pub(crate) slots: usize,
}

impl CallPlan {
    pub(crate) fn handsets(&self) -> Range<usize> {
        self.first_slot..self.first_slot + self.members + self.spares
    }

    pub(crate) fn first_members(&self) -> Range<usize> {
        self.first_slot..self.first_slot + self.members
    }

    /// The member who talks throughout, if the call has one. In calls that share their handsets, those take turns.
    pub(crate) fn steady_talker(&self) -> usize {
        self.first_slot + self.place % self.members
    }

    pub(crate) fn is_multiplexed(&self) -> bool {
        self.group.multiplex.is_some()
    }

    /// Whether the call is the first of some that are multiplexed together, and so sets up their sessions.
    pub(crate) fn owns_sessions(&self) -> bool {
        self.is_multiplexed() && self.place == 0
    }

    /// The number of the first call that has this call's handsets.
    pub(crate) fn first_of_its_handsets(&self) -> u32 {
        self.number - self.place as u32
    }

    /// The slot whose addresses one of the call's handsets uses.
    pub(crate) fn address_of(&self, slot: usize) -> usize {
        slot - self.first_slot + self.first_address
    }

    /// The inverse of [`Self::address_of`].
    pub(crate) fn slot_at(&self, address: usize) -> Option<usize> {
        Some(address.checked_sub(self.first_address)? + self.first_slot).filter(|slot| self.handsets().contains(slot))
    }

    pub(crate) fn cell(&self) -> Option<usize> {
        (self.group.mbms_share.0 > 0.0).then_some(self.handsets().end)
    }

    pub(crate) fn is_on_bearer(&self, slot: usize) -> bool {
        is_in_share(self.group.mbms_share.0, slot - self.first_slot)
    }

    fn slots(&self) -> usize {
        self.handsets().len() + usize::from(self.cell().is_some())
    }
}

/// Whether the item at `index` is one of the given share of all items. The chosen items are evenly spaced, so that even
/// a short list has its share.
fn is_in_share(share: f64, index: usize) -> bool {
    (share * (index + 1) as f64).round() > (share * index as f64).round()
}

/// Plans the calls, and distributes them over the threads. The calls are the same for any number of threads.
pub(crate) fn plan_threads(
    scenario: &Scenario,
    seed: u64,
    duration: Duration,
    threads: usize,
) -> anyhow::Result<Vec<ThreadPlan>> {
    let mut rng = Rng::with_seed(seed);
    let total = scenario.calls();
    let groups = scenario.groups.iter().flat_map(|group| (0..group.calls.0 as usize).map(move |index| (group, index)));
    let plan = |(number, (&group, index)): (u32, (&Group, usize))| CallPlan {
        number,
        group,
        emergency: is_in_share(group.emergency_share.0, index),
        members: rng.u32(group.members.0.0..=group.members.1.0) as usize,
        spares: match group.churn_per_minute.0 {
            0.0 => 0,
            rate => 4 + (rate * TURNOVER_MINUTES) as usize,
        },
        first_slot: 0,
        place: index % group.multiplex.map_or(1, |calls| calls.0 as usize),
        first_address: 0,
        phase: FRAME_TIME * number / total,
        ramp: Duration::ZERO,
        seed: rng.u64(..),
    };
    let mut calls: Vec<_> = (0..).zip(groups).map(plan).collect();
    for index in 0..calls.len() {
        calls[index].members = calls[index - calls[index].place].members;
    }
    let slots: usize = calls.iter().map(CallPlan::slots).sum();
    ensure!(slots <= MAX_SLOTS, "one generator plays at most {} handsets", Grouped(MAX_SLOTS as u64));

    // In a short run, shorten the ramp, so that all talkers still talk together for most of the run.
    let ramp = MAX_RAMP.min(RAMP_PER_LEG * slots as u32).min(duration / 10);
    let sharing_handsets = calls.chunk_by(|_, next| next.place > 0);
    let mut parts: Vec<_> = sharing_handsets.clone().take(threads).map(|_| ThreadPlan::default()).collect();
    for calls in sharing_handsets {
        let part = parts.iter_mut().min_by_key(|part| part.slots).expect("there is a call and a thread");
        let first_address = part.slots;
        for call in calls {
            let ramp = ramp * call.number / total;
            part.calls.push(CallPlan { first_slot: part.slots, first_address, ramp, ..call.clone() });
            part.slots += call.slots();
        }
    }
    Ok(parts)
}
