//! Lets one `recording.failed` through for each burst.
//!
//! A worker reports the packets that its recorder has refused, and the recorder reports what it cannot write. Neither
//! can ask the other, since a worker never waits and a recorder may hang. Their events meet only here.

use std::collections::{BTreeSet, VecDeque};

use floorplane_engine::{CallId, Event, EventKind, Instant, LegId};

/// The oldest are forgotten. This is far more than the bursts that a node can have under way.
const MAX_REMEMBERED: usize = 65_536;

type Burst = (CallId, LegId, Instant);

#[derive(Debug, Default)]
pub(super) struct FailedBursts {
    reported: BTreeSet<Burst>,
    oldest_first: VecDeque<Burst>,
}

impl FailedBursts {
    /// Whether the event tells of the failure of a burst whose failure has been told before.
    pub(super) fn is_repeat(&mut self, event: &Event) -> bool {
        let (EventKind::RecordingFailed { burst: Some(began), .. }, Some((call, _)), Some((leg, _))) =
            (event.kind, &event.call, &event.leg)
        else {
            return false;
        };
        let burst = (*call, *leg, began);
        if !self.reported.insert(burst) {
            return true;
        }
        self.oldest_first.push_back(burst);
        if self.oldest_first.len() > MAX_REMEMBERED
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.reported.remove(&oldest);
        }
        false
    }
}
