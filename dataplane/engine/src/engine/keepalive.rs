//! The node's own RTCP reports, which tell a client in a quiet call that the node is still there, and the packets
//! that tell the node the same of a client.

use std::time::Duration;

use floorplane_wire::Content;

use crate::time::is_due;
use crate::{Channel, Engine, EventKind, Instant, LegId};

/// Reports are sent on multiples of this, so that the worker wakes once for several.
const TICK: Duration = Duration::from_millis(10);
/// A report that is later than this is left out. The worker has been standing by, and all reports are overdue at once.
const MAX_LATENESS: Duration = Duration::from_millis(500);

impl Engine {
    /// Notes a well-formed packet from a leg. A client's first report may make it one that gets the node's.
    pub(super) fn note_presence(&mut self, now: Instant, id: LegId, content: &Content<'_>, channel: Channel) {
        let Some(leg) = self.legs.get_mut(id) else { return };
        let has_returned = leg.note_presence(now, content, channel);
        if matches!((content, channel), (Content::Rtcp(_), Channel::Media)) {
            leg.reports_received = leg.reports_received.wrapping_add(1);
            self.schedule_report(now, id);
        }
        if has_returned {
            self.report_leg(now, id, EventKind::Returned);
        }
    }

    /// Sets the time of a leg's next report, unless an earlier one is set.
    pub(super) fn schedule_report(&mut self, now: Instant, id: LegId) {
        let next = self.legs.get(id).and_then(|leg| leg.keepalive()).map(|interval| next_report(now, id, interval));
        let earlier = self.report_deadlines.get(id).filter(|&at| next.is_some_and(|next| at < next));
        self.report_deadlines.set(id, earlier.or(next));
    }

    pub(super) fn handle_report_timeout(&mut self, now: Instant, id: LegId) {
        let is_overdue = is_due(self.report_deadlines.get(id).map(|at| at + MAX_LATENESS), now);
        self.report_deadlines.set(id, None);
        self.schedule_report(now, id);
        if let Some(leg) = self.legs.get_mut(id)
            && let Some(call) = leg.active_call()
            && self.fanout.summary(call).is_some_and(|summary| leg.take_turn_to_report(summary))
            && !is_overdue
        {
            self.fanout.send_report(call, id);
        }
    }
}

/// Each leg has its own phase within the interval, so the reports for legs that were set up together are spread evenly.
/// The result is the first such time that is at least half an interval away.
fn next_report(now: Instant, id: LegId, interval: Duration) -> Instant {
    // The multiples of the golden ratio are evenly spread for any run of ids.
    let fraction = id.0.wrapping_mul(0x9e37_79b9);
    let phase = ((interval.as_nanos() * u128::from(fraction)) >> u32::BITS) as u64;
    let shifted = (now + interval / 2 + Duration::from_nanos(phase)).rounded_up(interval);
    Instant::from_nanos(shifted.as_nanos() - phase).rounded_up(TICK)
}
