//! Remembers how the latest bursts ended, to decide what to do with packets that arrive after the end.

use serde::{Deserialize, Serialize};

use crate::fanout::Audience;
use crate::{Instant, LegId, MAX_TALKERS};

/// Enough for all simultaneous talkers and as many before them. A packet of an older burst counts as sent without
/// permission.
const MAX_RECENT_BURSTS: usize = 2 * MAX_TALKERS as usize;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct LastBurst {
    pub(super) leg: LegId,
    pub(super) ended: Instant,
    /// When the burst's Floor Release was received, and the audience that the burst had until then.
    pub(super) released: Option<(Instant, Audience)>,
    /// The call's count of grants when the burst ended.
    pub(super) grants: u32,
}

/// The latest bursts, oldest first, with at most one for each member.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Recent(Vec<LastBurst>);

impl Recent {
    pub(super) fn reserve(&mut self, members: usize) {
        super::reserve(&mut self.0, members.min(MAX_RECENT_BURSTS));
    }

    pub(super) fn add(&mut self, burst: LastBurst) {
        self.forget(burst.leg);
        if self.0.len() == MAX_RECENT_BURSTS {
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
