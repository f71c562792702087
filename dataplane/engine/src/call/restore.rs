//! Resumes a call after a restart. The standard has no procedure for this.
//!
//! While the call is being restored, its members are added without the messages that a joining member gets. When it
//! resumes, one Floor Idle is announced to all of them. After a take-over it continues from its [live
//! state](super::live) instead.

use std::time::Duration;

use super::timers::{Idle, Lifetime};
use super::{Call, Context, FloorAction};
use crate::fanout::Audience;
use crate::{LegId, Ssrc};

/// Call control is told each time the Message Sequence Number has risen by this much.
pub const SEQUENCE_STEP: u16 = 1024;

/// What call control has stored about a call, from which the call resumes after a restart.
#[derive(Clone, Copy, Debug)]
pub struct ResumeState {
    /// No member has been sent a later Message Sequence Number than this.
    pub sequence: u16,
    /// How long the call has lasted.
    pub age: Duration,
}

impl Call {
    /// Resumes a call that is being restored. `speaker` is a member whose speech has just arrived. A client sends
    /// speech only when it has the floor, so the floor is requested for it and its burst continues.
    pub(crate) fn resume(
        &mut self,
        cx: &mut Context<'_>,
        ResumeState { sequence, age }: ResumeState,
        speaker: Option<(LegId, Ssrc)>,
    ) {
        if !std::mem::take(&mut self.restoring) {
            return;
        }
        self.sequence = sequence;
        self.lifetime = Lifetime::since(cx.now, age);
        if self.members.len() > 1 {
            self.buffer.close();
        }
        self.buffer.resize(self.config.buffer);
        self.reserve();
        self.mappings.resume(cx);
        self.idle = self.config.arbitrates().then(|| Idle::since(cx.now));
        self.start_ambient(cx);
        // A member without a floor port, such as a console, sends whether or not it has the floor, so nothing is
        // requested for it.
        if let Some((leg, ssrc)) = speaker
            && let Some(member) = self.members.get_mut(&leg).filter(|member| member.has_floor_port)
        {
            member.rtp_ssrc = Some(ssrc);
            // The request is decided locally first. If it waited for an upstream's grant, the Floor Idle below would
            // end the burst.
            self.decide_locally_quietly();
            self.act(cx, FloorAction::Request { leg, priority: None });
            self.follow(cx);
        }
        if let Some(idle) = self.idle.as_mut().filter(|_| !self.members.is_empty()) {
            idle.announced(cx.now, &self.config.timers);
            self.announce_idle(cx, Audience::EVERYONE, false);
        }
    }

    /// Advances the Message Sequence Number past those that the other node of a pair may have sent.
    pub(crate) fn skip_ahead(&mut self, by: u16) {
        self.sequence = self.sequence.wrapping_add(by);
    }
}
