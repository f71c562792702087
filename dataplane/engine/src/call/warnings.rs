//! Warns call control some time before a talk burst reaches its limit, and before the hang time is over (TS 23.379 annex
//! A). The standard has no floor message for either.

use super::{Call, Context};
use crate::time::earliest;
use crate::{EventKind, Instant};

impl Call {
    pub(super) fn warning_due(&self) -> Option<Instant> {
        earliest([self.next_burst_warning().map(|(due, _)| due), self.inactivity_warning_due()])
    }

    /// Raises the warning that is due. A floor has either talkers or a running T4, so only one kind can be.
    pub(super) fn warn(&mut self, cx: &mut Context<'_>) {
        let now = cx.now;
        let remaining = |limit: Option<Instant>| limit.unwrap_or(now).since(now);
        if let Some((_, index)) = self.next_burst_warning() {
            self.talkers[index].is_warned = true;
            let talker = &self.talkers[index];
            self.report(cx, Some(talker.leg()), EventKind::RevokeSoon(remaining(talker.stop_talking)));
        } else if let Some(idle) = &mut self.idle {
            idle.is_warned = true;
            self.report(cx, None, EventKind::InactiveSoon(remaining(self.inactivity_due())));
        }
    }

    /// When the next warning about a talker is due, and that talker's index.
    fn next_burst_warning(&self) -> Option<(Instant, usize)> {
        let ahead = self.config.timers.stop_talking_warning?;
        let unwarned = self.talkers.iter().enumerate().filter(|(_, talker)| !talker.is_warned);
        unwarned.filter_map(|(index, talker)| Some((talker.stop_talking?.earlier_by(ahead), index))).min()
    }

    fn inactivity_warning_due(&self) -> Option<Instant> {
        let ahead = self.config.timers.inactivity_warning?;
        self.idle.filter(|idle| !idle.is_warned)?;
        Some(self.inactivity_due()?.earlier_by(ahead))
    }
}
