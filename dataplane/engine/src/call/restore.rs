//! A call that comes back after a restart. The standard has no procedure for that.
//!
//! It is dormant while its members are put in again, so that none is greeted as a joiner. Then its floor is
//! announced idle, once for all. After a hand-over it goes on from its [live state](super::live) instead.

use std::time::Duration;

use super::timers::{Idle, Lifetime};
use super::{Call, Context, FloorAction};
use crate::fanout::Audience;
use crate::{LegId, Ssrc};

/// Call control is told each time the Message Sequence Number has risen by so much.
pub const SEQUENCE_STEP: u16 = 1024;

/// What call control knows of a call's past.
#[derive(Clone, Copy, Debug)]
pub struct ResumeState {
    /// Members have had no Message Sequence Number beyond this one.
    pub sequence: u16,
    /// How long the call has lasted.
    pub age: Duration,
}

impl Call {
    /// A `speaker` is a member whose speech has just come. A client sends that only with the floor, so it is taken to
    /// ask for the floor again, and its burst goes on.
    pub(crate) fn wake(
        &mut self,
        cx: &mut Context<'_>,
        ResumeState { sequence, age }: ResumeState,
        speaker: Option<(LegId, Ssrc)>,
    ) {
        if !std::mem::take(&mut self.dormant) {
            return;
        }
        (self.sequence, self.lifetime) = (sequence, Lifetime::since(cx.now, age));
        if self.members.len() > 1 {
            self.buffer.close();
        }
        self.buffer.resize(self.config.buffer);
        self.reserve();
        self.mappings.wake(cx);
        self.idle = self.config.arbitrates().then(|| Idle::since(cx.now));
        self.start_ambient(cx);
        // A console sends whether it has the floor or not.
        if let Some((leg, ssrc)) = speaker
            && let Some(member) = self.members.get_mut(&leg).filter(|member| member.has_floor_port)
        {
            member.rtp_ssrc = Some(ssrc);
            // While it waited for an upstream's grant, the Floor Idle below would end its burst.
            self.stand_alone_quietly();
            self.act(cx, FloorAction::Request { leg, priority: None });
            self.follow(cx);
        }
        if let Some(idle) = self.idle.as_mut().filter(|_| !self.members.is_empty()) {
            idle.announced(cx.now, &self.config.timers);
            self.announce_idle(cx, Audience::EVERYONE, false);
        }
    }

    /// Past the numbers that another node may have sent meanwhile.
    pub(crate) fn leap(&mut self, by: u16) {
        self.sequence = self.sequence.wrapping_add(by);
    }
}
