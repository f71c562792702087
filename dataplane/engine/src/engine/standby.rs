//! The calls of a standby node, all of which must be served as soon as it becomes active.
//!
//! Sending Floor Idle to 100,000 members at once would delay speech by half a second. Each call therefore stays in the
//! restoring state until a member sends speech or a message, or until call control resumes it, which it does gradually.

use std::time::Duration;

use floorplane_wire::RtpView;

use super::Input;
use crate::id::Table;
use crate::{CallId, Engine, Instant, LegId, Ptt, ResumeState, Ssrc};

/// A talker sends a packet within this time, even with DTX.
const WAIT_FOR_TALKER: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug)]
pub(super) struct Waiting {
    state: ResumeState,
    /// When that state was given.
    since: Instant,
    /// When the first packet came from a phone that talks by key or by voice.
    phone_heard: Option<Instant>,
}

#[derive(Debug)]
pub(super) struct Standby {
    /// The calls that resume on demand.
    waiting: Table<CallId, Waiting>,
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

    pub(super) fn forget(&mut self, id: CallId) -> Option<Waiting> {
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
            let waiting = Waiting { state: resume_state, since: now, phone_heard: None };
            *self.standby.waiting.get_or_insert_with(id, || waiting) = waiting;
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
    /// would then end the burst. For the same reason a phone, which sends all the time, first waits for a talker.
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
            Input::Media if self.phone_must_wait(now, id, leg) => return false,
            Input::Media => self.resume_if_waiting(now, id, RtpView::parse(bytes).ok().map(|rtp| (leg, rtp.ssrc()))),
            Input::Unread(_) => self.resume_if_waiting(now, id, None),
            _ => {}
        }
        true
    }

    fn phone_must_wait(&mut self, now: Instant, id: CallId, leg: LegId) -> bool {
        let Some(waiting) = self.standby.waiting.get_mut(id) else { return false };
        self.calls.get(id).is_some_and(|call| call.ptt_of(leg) != Ptt::Api)
            && now.since(*waiting.phone_heard.get_or_insert(now)) < WAIT_FOR_TALKER
    }

    #[cold]
    pub(super) fn resume_if_waiting(&mut self, now: Instant, id: CallId, speaker: Option<(LegId, Ssrc)>) {
        let Some(Waiting { state: ResumeState { sequence, age }, since, .. }) = self.standby.forget(id) else { return };
        let sequence = sequence.wrapping_add(self.standby.sequence_offset);
        let age = age.saturating_add(now.since(since));
        self.with_call(now, id, |call, cx| call.resume(cx, ResumeState { sequence, age }, speaker));
    }
}
