//! The calls of a standby node, all of which must be served as soon as it becomes active.
//!
//! Sending Floor Idle to 100,000 members at once would delay speech by half a second. Each call therefore stays in the
//! restoring state until a member sends speech or a message, or until call control resumes it, which it does gradually.

use floorplane_wire::RtpView;

use super::Input;
use crate::id::Table;
use crate::{CallId, Engine, Instant, LegId, ResumeState, Ssrc};

#[derive(Debug)]
pub(super) struct Standby {
    /// The calls that resume on demand. Each has its state, and the time at which that state was given.
    waiting: Table<CallId, (ResumeState, Instant)>,
    /// The amount that is added to a call's stored Message Sequence Number when it resumes.
    sequence_offset: u16,
    /// The engine is serving, and some calls have not resumed yet.
    pub(super) resumes_on_demand: bool,
    pub(super) serving_since: Instant,
}

impl Standby {
    pub(super) fn new() -> Self {
        Self { waiting: Table::new(), sequence_offset: 0, resumes_on_demand: false, serving_since: Instant::default() }
    }

    pub(super) fn forget(&mut self, id: CallId) -> Option<(ResumeState, Instant)> {
        let waiting = self.waiting.remove(id);
        self.resumes_on_demand &= self.waiting.len() > 0;
        waiting
    }
}

impl Engine {
    /// Gives a call that is being restored the state from which it resumes when it is first needed, once the engine
    /// [serves](Self::serve).
    pub fn resume_call_on_demand(&mut self, now: Instant, id: CallId, resume_state: ResumeState) {
        if self.calls.get(id).is_some_and(|call| call.restoring) {
            *self.standby.waiting.get_or_insert_with(id, || (resume_state, now)) = (resume_state, now);
        }
    }

    /// Stops resuming calls on demand. They stay in the restoring state, whatever commands they get.
    pub fn stand_by(&mut self) {
        self.standby.resumes_on_demand = false;
    }

    /// Starts resuming calls on demand, with `sequence_offset` added to their Message Sequence Numbers. Calls that have
    /// already resumed skip ahead by the change in the offset. Silence from before now does not count towards a leg's
    /// expiry.
    pub fn serve(&mut self, now: Instant, sequence_offset: u16) {
        let change =
            sequence_offset.wrapping_sub(std::mem::replace(&mut self.standby.sequence_offset, sequence_offset));
        if change != 0 && self.standby.waiting.len() < self.calls.len() {
            self.calls.values_mut().for_each(|call| call.skip_ahead(change));
        }
        self.standby.resumes_on_demand = self.standby.waiting.len() > 0;
        self.standby.serving_since = now;
    }

    /// Resumes a call if this input is speech. Returns whether the input should be given to the call.
    ///
    /// A keep-alive does not resume a call. It could arrive just before the talker's next packet, and the Floor Idle
    /// would then end the burst.
    #[cold]
    pub(super) fn resume_for_input(
        &mut self,
        now: Instant,
        id: CallId,
        leg: LegId,
        input: Input,
        bytes: &[u8],
    ) -> bool {
        match input {
            Input::KeepAlive | Input::Missed { .. } => return self.standby.waiting.get(id).is_none(),
            Input::Media => self.resume_if_waiting(now, id, RtpView::parse(bytes).ok().map(|rtp| (leg, rtp.ssrc()))),
            Input::Unread(_) => self.resume_if_waiting(now, id, None),
            _ => {}
        }
        true
    }

    #[cold]
    pub(super) fn resume_if_waiting(&mut self, now: Instant, id: CallId, speaker: Option<(LegId, Ssrc)>) {
        let Some((ResumeState { sequence, age }, at)) = self.standby.forget(id) else { return };
        let sequence = sequence.wrapping_add(self.standby.sequence_offset);
        let age = age.saturating_add(now.since(at));
        self.with_call(now, id, |call, cx| call.resume(cx, ResumeState { sequence, age }, speaker));
    }
}
