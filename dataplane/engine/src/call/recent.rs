//! How the latest bursts ended, by which their talkers' stray packets are judged.

use serde::{Deserialize, Serialize};

use crate::fanout::Audience;
use crate::{Instant, LegId, MAX_TALKERS};

/// All who talked together, and as many before them. Packets of an older burst are taken for a rogue's.
const REMEMBERED: usize = 2 * MAX_TALKERS as usize;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct LastBurst {
    pub(super) leg: LegId,
    pub(super) ended: Instant,
    /// When its Floor Release was received, and who heard it until then.
    pub(super) released: Option<(Instant, Audience)>,
    /// The call's count of grants at the time.
    pub(super) grants: u32,
}

/// One for each member at most, the oldest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Recent(Vec<LastBurst>);

impl Recent {
    pub(super) fn reserve(&mut self, members: usize) {
        super::reserve(&mut self.0, members.min(REMEMBERED));
    }

    pub(super) fn add(&mut self, burst: LastBurst) {
        self.forget(burst.leg);
        if self.0.len() == REMEMBERED {
            self.0.remove(0);
        }
        self.0.push(burst);
    }

    pub(super) fn last_talker(&self) -> Option<LegId> {
        self.0.last().map(|burst| burst.leg)
    }

    pub(super) fn of(&mut self, leg: LegId) -> Option<&mut LastBurst> {
        self.0.iter_mut().find(|burst| burst.leg == leg)
    }

    pub(super) fn forget(&mut self, leg: LegId) {
        self.0.retain(|burst| burst.leg != leg);
    }
}
