//! Members who send media without the floor: the state "not permitted but sends media" (§6.3.5.7). Floor Revoke is
//! repeated until the member releases or stops sending.

use serde::{Deserialize, Serialize};

use super::{Call, Context};
use crate::{EventKind, Instant, LegId, RevokeCause};

/// Call control is told when this many Floor Revoke messages have had no effect.
const REVOKES_BEFORE_REPORT: u8 = 3;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct UnpermittedSender {
    pub(super) leg: LegId,
    /// When T8 expires, which repeats Floor Revoke.
    pub(super) due: Instant,
    revokes: u8,
}

impl Call {
    pub(super) fn note_unpermitted_media(&mut self, cx: &mut Context<'_>, leg: LegId) {
        let Some(member) = self.members.get_mut(&leg) else { return };
        member.sent_since_revoke = member.sends_unpermitted;
        if !std::mem::replace(&mut member.sends_unpermitted, true) {
            self.revoke_unpermitted(cx, leg, 0);
        }
    }

    /// Handles the expiry of T8 for the first sender in the list. If its media has stopped, that counts as a Floor
    /// Release. A queued request of that member stays queued, because its client would not know that it had been
    /// removed.
    pub(super) fn handle_unpermitted_timeout(&mut self, cx: &mut Context<'_>) {
        let Some(UnpermittedSender { leg, revokes, .. }) = self.unpermitted_senders.pop_front() else { return };
        let Some(member) = self.members.get_mut(&leg) else { return };
        if std::mem::take(&mut member.sent_since_revoke) {
            if revokes == REVOKES_BEFORE_REPORT {
                self.report(cx, Some(leg), EventKind::Misbehaving);
            }
            self.revoke_unpermitted(cx, leg, revokes);
        } else {
            member.sends_unpermitted = false;
            self.send_floor_state(cx, leg);
        }
    }

    /// Takes the member out of the state "not permitted but sends media", if it is in it.
    pub(super) fn clear_unpermitted(&mut self, leg: LegId) {
        if self.members.get_mut(&leg).is_some_and(|member| std::mem::take(&mut member.sends_unpermitted)) {
            self.unpermitted_senders.retain(|sender| sender.leg != leg);
        }
    }

    fn revoke_unpermitted(&mut self, cx: &mut Context<'_>, leg: LegId, revokes: u8) {
        let due = cx.now + self.config.timers.repeat_revoke;
        self.unpermitted_senders.push_back(UnpermittedSender { leg, due, revokes: revokes.saturating_add(1) });
        self.send_revoke(cx, leg.into(), RevokeCause::NO_PERMISSION);
    }
}
