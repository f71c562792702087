//! The calls of a standby, which must all be served at once when it becomes active.
//!
//! To tell 100,000 members that their floor is idle would keep speech waiting for half a second. So each call sleeps on
//! until it is needed: by a member's speech or message, or by call control, which wakes the quiet ones at leisure.

use floorplane_wire::RtpView;

use super::Input;
use crate::id::Table;
use crate::{CallId, Engine, Instant, LegId, ResumeState, Ssrc};

#[derive(Debug)]
pub(super) struct Standby {
    /// Each is a dormant call's, as it was at that time.
    sleepers: Table<CallId, (ResumeState, Instant)>,
    /// What is added to the sleepers' Message Sequence Numbers.
    lead: u16,
    /// The engine serves, and some calls still sleep.
    pub(super) is_waking: bool,
    pub(super) serving_since: Instant,
}

impl Standby {
    pub(super) fn new() -> Self {
        Self { sleepers: Table::new(), lead: 0, is_waking: false, serving_since: Instant::default() }
    }

    pub(super) fn forget(&mut self, id: CallId) -> Option<(ResumeState, Instant)> {
        let sleeper = self.sleepers.remove(id);
        self.is_waking &= self.sleepers.len() > 0;
        sleeper
    }
}

impl Engine {
    /// Leaves with a dormant call what it needs to wake by itself, once the engine [serves](Self::serve).
    pub fn resume_call_on_demand(&mut self, now: Instant, id: CallId, resume_state: ResumeState) {
        if self.calls.get(id).is_some_and(|call| call.dormant) {
            *self.standby.sleepers.get_or_insert_with(id, || (resume_state, now)) = (resume_state, now);
        }
    }

    /// Calls that sleep stay asleep, whatever is done to them.
    pub fn stand_by(&mut self) {
        self.standby.is_waking = false;
    }

    /// Sleeping calls wake as they are needed, with their numbers `lead` ahead. Those of other calls leap by as much as
    /// `lead` has changed. No leg expires for a silence from before now.
    pub fn serve(&mut self, now: Instant, lead: u16) {
        let leap = lead.wrapping_sub(std::mem::replace(&mut self.standby.lead, lead));
        if leap != 0 && self.standby.sleepers.len() < self.calls.len() {
            self.calls.values_mut().for_each(|call| call.leap(leap));
        }
        (self.standby.is_waking, self.standby.serving_since) = (self.standby.sleepers.len() > 0, now);
    }

    /// Returns whether the call is to have the input. A sign of life wakes nothing, since it could come just ahead of
    /// the talker's next packet.
    #[cold]
    pub(super) fn rouse_by(&mut self, now: Instant, id: CallId, leg: LegId, input: Input, bytes: &[u8]) -> bool {
        match input {
            Input::KeepAlive | Input::Missed { .. } => return self.standby.sleepers.get(id).is_none(),
            Input::Media => self.rouse(now, id, RtpView::parse(bytes).ok().map(|rtp| (leg, rtp.ssrc()))),
            _ => {}
        }
        true
    }

    #[cold]
    pub(super) fn rouse(&mut self, now: Instant, id: CallId, speaker: Option<(LegId, Ssrc)>) {
        let Some((ResumeState { sequence, age }, at)) = self.standby.forget(id) else { return };
        let (sequence, age) = (sequence.wrapping_add(self.standby.lead), age.saturating_add(now.since(at)));
        self.with_call(now, id, |call, cx| call.wake(cx, ResumeState { sequence, age }, speaker));
    }
}
