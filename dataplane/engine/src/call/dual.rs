//! Dual floor, in which a request of a higher class talks over the floor holder (§6.3.6).
//!
//! The holder is the first talker and the overriding talker is the second. These two hear each other. Every other leg
//! is configured to hear one of them or both.

use super::burst::Talker;
use super::{Call, Context};
use crate::fanout::{Audience, Filter};
use crate::{Hears, LegId};

impl Call {
    /// The legs of the holder and of the overriding talker, if both are talking.
    pub(super) fn overriding_pair(&self) -> Option<[LegId; 2]> {
        let [holder, second] = &self.talkers[..] else { return None };
        second.overriding.then(|| [holder.leg(), second.leg()])
    }

    /// The members who get this talker's media.
    pub(super) fn audience_of(&self, index: usize) -> Audience {
        let audience = match self.overriding_pair() {
            Some([_, second]) if index == 0 => Audience::of(Filter::Hearing(Hears::Overridden)).also(second),
            Some([holder, _]) => Audience::of(Filter::Hearing(Hears::Overriding)).also(holder),
            None => Audience::EVERYONE,
        };
        audience.except(self.talkers[index].leg())
    }

    /// Announces that a second talker has begun to talk over the holder (§6.3.6.3.2).
    pub(super) fn announce_override(&mut self, cx: &mut Context<'_>) {
        let losing_holder = Audience::of(Filter::HearingOnly(Hears::Overriding));
        self.announce_idle(cx, losing_holder, false);
        self.announce_taken(cx, 1, self.audience_of(1));
    }

    /// Announces that one of the two talkers has stopped, which makes the other an ordinary holder (§6.3.6.3.6,
    /// §6.3.6.3.9).
    ///
    /// The standard sends Floor Taken only to members who did not hear the remaining talker. We send it to everyone.
    /// That stops the talker who released from repeating Floor Release, and it informs queued members, who never get
    /// Floor Idle.
    pub(super) fn end_override(&mut self, cx: &mut Context<'_>, gone: &Talker) {
        let stream = if gone.overriding { Hears::Overriding } else { Hears::Overridden };
        let remaining = self.talkers[0].leg();
        self.talkers[0].overriding = false;
        self.announce_idle(cx, Audience::of(Filter::Hearing(stream)).except(remaining), gone.overriding);
        self.send_stream_idle(cx, remaining, gone.overriding);
        self.announce_taken(cx, 0, Audience::EVERYONE.except(remaining));
    }
}
