//! Notices that a client has vanished without leaving its call, so that it is not sent speech for ever.
//!
//! Silence alone proves nothing, because many clients send nothing while they listen, and a radio sleeps while its
//! group is quiet. A client has vanished only if it used to show signs of life unasked, and has now been silent both for
//! much longer than ever before and through a good deal of speech.

use std::time::Duration;

use floorplane_wire::Content;
use serde::{Deserialize, Serialize};

use super::Leg;
use crate::{Channel, Instant};

/// How many reports or keep-alives show that a client sends them regularly.
const SIGNS_NEEDED: u8 = 3;
/// Keep-alives that are closer together only open a NAT, and a report that is this close to RTP may be sent only by a
/// talker.
const MIN_SIGN_GAP: Duration = Duration::from_millis(900);
const MIN_SILENCE: Duration = Duration::from_secs(60);
/// The silence must also be this many times the client's longest earlier one.
const GAP_FACTOR: u32 = 4;
const GAP_UNIT: Duration = Duration::from_secs(2);
/// A leg is checked each time it has been sent this many packets, which is about 5 s of speech.
const PACKETS_PER_CHECK: u64 = 256;
const CHECKS_NEEDED: u8 = 6;

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Presence {
    signs: u8,
    /// The longest time between two of the client's packets, in [`GAP_UNIT`]s.
    longest_gap: u8,
    /// How many checks there have been since the client's latest packet, or [`Self::VANISHED`].
    checks: u8,
}

impl Presence {
    const VANISHED: u8 = u8::MAX;

    pub(crate) fn has_vanished(self) -> bool {
        self.checks == Self::VANISHED
    }

    pub(super) fn forget_habits(&mut self) {
        self.signs = 0;
        self.longest_gap = 0;
    }

    /// Counts the client as present. Returns whether it had vanished.
    pub(crate) fn renew(&mut self) -> bool {
        std::mem::take(&mut self.checks) == Self::VANISHED
    }
}

impl Leg {
    /// Notes a well-formed packet, before the rate limit has counted it. Returns whether the client had vanished.
    pub(crate) fn note_presence(&mut self, now: Instant, content: &Content<'_>, channel: Channel) -> bool {
        let gap = self.silence(now);
        let is_sign = match content {
            Content::KeepAlive => gap.is_none_or(|gap| gap >= MIN_SIGN_GAP),
            Content::Rtcp(rtcp) if channel == Channel::Media => {
                let listens = self.remote(Channel::Floor).is_none() && rtcp.reports_on_reception();
                listens || self.reception.last_arrival().is_none_or(|at| now.since(at) >= MIN_SIGN_GAP)
            }
            _ => false,
        };
        let presence = &mut self.presence;
        presence.signs = presence.signs.saturating_add(is_sign.into());
        if let Some(gap) = gap.filter(|_| presence.signs > 0 && !presence.has_vanished()) {
            let units = u8::try_from(gap.as_secs() / GAP_UNIT.as_secs()).unwrap_or(u8::MAX);
            presence.longest_gap = presence.longest_gap.max(units);
        }
        presence.renew()
    }

    /// Call this after each packet of speech for the leg. Returns whether the client has now vanished.
    pub(crate) fn check_presence(&mut self, now: Instant) -> bool {
        if !self.sent[Channel::Media as usize].packets.is_multiple_of(PACKETS_PER_CHECK)
            || self.presence.signs < SIGNS_NEEDED
            || self.presence.has_vanished()
            || self.rights.is_server()
        {
            return false;
        }
        let limit = MIN_SILENCE.max(GAP_UNIT * self.presence.longest_gap.into() * GAP_FACTOR);
        let is_silent = self.silence(now).is_some_and(|silence| silence >= limit);
        let checks = CHECKS_NEEDED.min(self.presence.checks + 1);
        self.presence.checks = if checks == CHECKS_NEEDED && is_silent { Presence::VANISHED } else { checks };
        self.presence.has_vanished()
    }

    /// The time since the client's latest packet, if it has sent any.
    fn silence(&self, now: Instant) -> Option<Duration> {
        self.heard(Channel::Media).max(self.heard(Channel::Floor)).map(|heard| now.since(heard))
    }
}
