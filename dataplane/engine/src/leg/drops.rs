//! Why a leg's packets went no further, in the sixteen bytes that a leg has for it.

use std::borrow::Cow;

use crate::DropReason;

const REASONS_KEPT: usize = 3;
const COUNT_BITS: u32 = 24;
const HIGHEST_COUNT: u32 = (1 << COUNT_BITS) - 1;

/// A total, and the part of it for each of the latest reasons. Those are what someone who looks into a fault needs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Drops {
    total: u32,
    /// The latest first.
    latest: [Tally; REASONS_KEPT],
}

/// A reason's number above its count. It is unused while that is zero.
#[derive(Clone, Copy, Debug, Default)]
struct Tally(u32);

/// For a [hand-over](crate::engine::hand_over): by name, since another version may number the reasons otherwise.
pub(super) type LiveReasons = Vec<(Cow<'static, str>, u32)>;

impl Tally {
    fn new(reason: DropReason, count: u32) -> Self {
        Self(((reason as u32) << COUNT_BITS) | count.min(HIGHEST_COUNT))
    }

    fn reason(self) -> DropReason {
        DropReason::ALL[(self.0 >> COUNT_BITS) as usize]
    }

    fn count(self) -> u32 {
        self.0 & HIGHEST_COUNT
    }
}

impl Drops {
    /// Counts by the reasons' names, with the rest of the total as `other`. None is zero.
    pub fn by_reason(self) -> impl Iterator<Item = (&'static str, u32)> {
        let other = self.named().fold(self.total, |rest, (_, count)| rest.saturating_sub(count));
        self.named().chain((other > 0).then_some(("other", other)))
    }

    pub(super) fn total(self) -> u32 {
        self.total
    }

    pub(super) fn count(&mut self, reason: DropReason) {
        self.total = self.total.saturating_add(1);
        let known = self.latest.iter().position(|tally| tally.reason() == reason);
        let count = known.map_or(0, |place| self.latest[place].count());
        self.latest[..=known.unwrap_or(REASONS_KEPT - 1)].rotate_right(1);
        self.latest[0] = Tally::new(reason, count + 1);
    }

    pub(super) fn live_reasons(self) -> LiveReasons {
        self.named().map(|(name, count)| (name.into(), count)).collect()
    }

    pub(super) fn from_live(total: u32, reasons: &LiveReasons) -> Self {
        let known = reasons.iter().filter_map(|(name, count)| {
            DropReason::ALL.iter().find(|reason| *name == reason.name()).map(|&reason| Tally::new(reason, *count))
        });
        let mut latest = [Tally::default(); REASONS_KEPT];
        latest.iter_mut().zip(known).for_each(|(place, tally)| *place = tally);
        Self { total, latest }
    }

    fn named(self) -> impl Iterator<Item = (&'static str, u32)> {
        self.latest.into_iter().filter(|tally| tally.count() > 0).map(|tally| (tally.reason().name(), tally.count()))
    }
}
