//! Makes sure that only one `recording.failed` event is published for each talk burst.
//!
//! A worker reports the packets that its recorder has refused, and the recorder reports what it cannot write. Neither
//! can ask the other, since a worker never waits and a recorder may hang. So the duplicates are removed here.

use std::collections::{BTreeSet, VecDeque};

use floorplane_engine::{CallId, Event, EventKind, Instant, LegId};

/// The oldest bursts beyond this number are forgotten. It is far more than a node can have under way.
const MAX_REMEMBERED: usize = 65_536;

type Burst = (CallId, LegId, Instant);

#[derive(Debug, Default)]
pub(super) struct FailedBursts {
    reported: BTreeSet<Burst>,
    oldest_first: VecDeque<Burst>,
}

impl FailedBursts {
    /// Whether the event reports the failure of a burst that has already been reported.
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
