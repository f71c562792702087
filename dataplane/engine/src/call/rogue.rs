//! "Not permitted but sends media" (§6.3.5.7): Floor Revoke is repeated until the member releases or stops.

use serde::{Deserialize, Serialize};

use super::{Call, Context};
use crate::{EventKind, Instant, LegId, RevokeCause};

/// Call control is told when so many Floor Revoke messages have had no effect.
const REVOKES_BEFORE_REPORT: u8 = 3;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Rogue {
    pub(super) leg: LegId,
    /// T8.
    pub(super) due: Instant,
    revokes: u8,
}

impl Call {
    pub(super) fn rogue_heard(&mut self, cx: &mut Context<'_>, leg: LegId) {
        let Some(member) = self.members.get_mut(&leg) else { return };
        member.sent_since_revoke = member.rogue;
        if !std::mem::replace(&mut member.rogue, true) {
            self.revoke_rogue(cx, leg, 0);
        }
    }

    /// T8 has run out for the first rogue. If its media has ceased, that is as good as a Floor Release,
    /// except that a request of its stays queued: the client would not know that it was gone.
    pub(super) fn handle_rogue_timeout(&mut self, cx: &mut Context<'_>) {
        let Some(Rogue { leg, revokes, .. }) = self.rogues.pop_front() else { return };
        let Some(member) = self.members.get_mut(&leg) else { return };
        if std::mem::take(&mut member.sent_since_revoke) {
            if revokes == REVOKES_BEFORE_REPORT {
                self.report(cx, Some(leg), EventKind::Misbehaving);
            }
            self.revoke_rogue(cx, leg, revokes);
        } else {
            member.rogue = false;
            self.send_floor_state(cx, leg);
        }
    }

    /// Ends the state, if the member is in it.
    pub(super) fn pardon(&mut self, leg: LegId) {
        if self.members.get_mut(&leg).is_some_and(|member| std::mem::take(&mut member.rogue)) {
            self.rogues.retain(|rogue| rogue.leg != leg);
        }
    }

    fn revoke_rogue(&mut self, cx: &mut Context<'_>, leg: LegId, revokes: u8) {
        let due = cx.now + self.config.timers.repeat_revoke;
        self.rogues.push_back(Rogue { leg, due, revokes: revokes.saturating_add(1) });
        self.send_revoke(cx, leg.into(), RevokeCause::NO_PERMISSION);
    }
}
