//! Dual floor: a higher class talks over the holder (§6.3.6). The holder is the first talker, and the
//! overriding talker the second. They hear each other; for the rest, each leg says whom it hears.

use super::burst::Talker;
use super::{Call, Context};
use crate::fanout::{Audience, Filter};
use crate::{Hears, LegId};

impl Call {
    /// The holder and the one who talks over it.
    pub(super) fn overriding_pair(&self) -> Option<[LegId; 2]> {
        let [holder, second] = &self.talkers[..] else { return None };
        second.overriding.then(|| [holder.leg(), second.leg()])
    }

    /// Who gets a talker's media.
    pub(super) fn audience_of(&self, index: usize) -> Audience {
        let audience = match self.overriding_pair() {
            Some([_, second]) if index == 0 => Audience::of(Filter::Hearing(Hears::Overridden)).also(second),
            Some([holder, _]) => Audience::of(Filter::Hearing(Hears::Overriding)).also(holder),
            None => Audience::EVERYONE,
        };
        audience.except(self.talkers[index].leg())
    }

    /// §6.3.6.3.2.
    pub(super) fn announce_override(&mut self, cx: &mut Context<'_>) {
        let losing_holder = Audience::of(Filter::HearingOnly(Hears::Overriding));
        self.announce_idle(cx, losing_holder, false);
        self.announce_taken(cx, 1, self.audience_of(1));
    }

    /// One of the two has stopped, and the other is now an ordinary holder (§6.3.6.3.6, §6.3.6.3.9).
    ///
    /// Floor Taken goes to everyone, where the standard sends it only to those who did not hear the
    /// remaining talker. That ends the repeats of the one who released, and informs the queued, who are
    /// spared every Floor Idle.
    pub(super) fn end_override(&mut self, cx: &mut Context<'_>, gone: &Talker) {
        let stream = if gone.overriding { Hears::Overriding } else { Hears::Overridden };
        let remaining = self.talkers[0].leg();
        self.talkers[0].overriding = false;
        self.announce_idle(cx, Audience::of(Filter::Hearing(stream)).except(remaining), gone.overriding);
        self.send_stream_idle(cx, remaining, gone.overriding);
        self.announce_taken(cx, 0, Audience::EVERYONE.except(remaining));
    }
}
