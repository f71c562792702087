//! Counts a leg's dropped packets by reason, in sixteen bytes.

use std::borrow::Cow;

use crate::DropReason;

const REASONS_KEPT: usize = 3;
const COUNT_BITS: u32 = 24;
const MAX_COUNT: u32 = (1 << COUNT_BITS) - 1;

/// The total of a leg's drops, and the counts for the three most recent reasons. The recent ones matter most to someone
/// who is looking into a fault.
#[derive(Clone, Copy, Debug, Default)]
pub struct Drops {
    total: u32,
    /// The most recent reason is first.
    latest: [Tally; REASONS_KEPT],
}

/// The number of a reason in the high byte, and its count below that. A count of zero marks an unused entry.
#[derive(Clone, Copy, Debug, Default)]
struct Tally(u32);

/// The counts as a [take-over](crate::engine::take_over) carries them. Reasons go by name, because another version may
/// number them differently.
pub(super) type LiveReasons = Vec<(Cow<'static, str>, u32)>;

impl Tally {
    fn new(reason: DropReason, count: u32) -> Self {
        Self(((reason as u32) << COUNT_BITS) | count.min(MAX_COUNT))
    }

    fn reason(self) -> DropReason {
        DropReason::ALL[(self.0 >> COUNT_BITS) as usize]
    }

    fn count(self) -> u32 {
        self.0 & MAX_COUNT
    }
}

impl Drops {
    /// The non-zero counts by the name of their reason. The rest of the total is listed as `other`.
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
